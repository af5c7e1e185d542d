"""Each trend that the paper describes, checked at every mass to which it applies."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxdm.studies.paper.reproduction import Reproduction
from jaxdm.studies.paper.setups import GERMANIUM, KNOWN, LARGE, RECONSTRUCTED, SILICON, Spectrum

_LIGHT, _HEAVY = slice(None, 70), slice(200, None)
# What "nearly the same" is taken to mean: a fraction of the distance between the two bounds.
_ALIKE = 0.25


class Trend(NamedTuple):
    figure: int
    claim: str
    exceptions: list[float]
    """The masses in GeV at which the claim does not hold."""


def trends(run: Reproduction) -> list[Trend]:
    return [
        Trend(figure, claim, holds.mass.values[~holds.all(_other_dims(holds)).values].tolist())
        for checks in (_spectra, _masses, _germanium, _windows, _silicon)
        for figure, claim, holds in checks(run)
    ]


Checks = Iterator[tuple[int, str, xr.DataArray]]


def _other_dims(array: xr.DataArray) -> list[str]:
    return [str(dim) for dim in array.dims if dim != "mass"]


def _at(result: xr.Dataset, *fractions: float) -> xr.Dataset:
    return result.sel(background_fraction=list(fractions))


def _shift(result: xr.Dataset, quantity: str) -> xr.DataArray:
    """What each step of the background fraction adds to the median."""
    return result[f"{quantity}_median"].diff("background_fraction")


def _alike(first: xr.Dataset, second: xr.Dataset) -> xr.DataArray:
    first, second = xr.align(first, second)
    same = abs(first.fp_median - second.fp_median) <= _ALIKE * (first.fp_upper - first.fp_lower)
    return same | (first.fp_median == second.fp_median)


def _spectra(run: Reproduction) -> Checks:
    def excess(spectrum: Spectrum) -> float:
        """The background's mean energy less the signal's."""
        background, signal = (
            np.average(spectrum.energies, weights=own)
            for own in (spectrum.background, spectrum.signal)
        )
        return background - signal

    masses = {"mass": [spectrum.mass for spectrum in run.spectra]}
    flatter = xr.DataArray([excess(spectrum) > 0 for spectrum in run.spectra], masses)
    yield 1, "The background is flatter than the signal of light WIMPs", flatter.sel(mass=_LIGHT)
    yield 1, "It is steeper than that of heavy ones", ~flatter.sel(mass=_HEAVY)


def _masses(run: Reproduction) -> Checks:
    exponential = run.curves(RECONSTRUCTED)
    shift = _shift(exponential, "mass")
    yield 2, "Exponential background raises a light mass", shift.sel(mass=_LIGHT) > 0
    yield 2, "It lowers a heavy mass", shift.sel(mass=_HEAVY) < 0
    constant = run.curves(RECONSTRUCTED._replace(shape="constant")).mass_median
    raised = constant.isel(background_fraction=slice(1, None)) > constant.sel(background_fraction=0)
    yield 2, "Constant background raises every mass", raised
    band = _at(exponential, 0.1)
    covers = (band.mass_lower <= band.mass_true) & (band.mass_upper >= band.mass_true)
    yield 2, "With 10% exponential background the median band holds the true mass", covers


def _germanium(run: Reproduction) -> Checks:
    known, reconstructed = run.curves(KNOWN), run.curves(RECONSTRUCTED)
    yield 3, "More background gives a larger coupling", _shift(known, "fp") > 0
    clean = known.fp_deviation.sel(background_fraction=0, drop=True)
    added = _at(known, 0.1, 0.2).fp_deviation - clean
    yield (
        3,
        "Up to 20%, it adds more for heavy WIMPs than at 10 GeV",
        (added.sel(mass=_HEAVY) > added.sel(mass=10, drop=True)),
    )
    yield (
        3,
        "Without background the coupling falls with the mass",
        (clean.sel(mass=_HEAVY) < clean.sel(mass=10, drop=True)),
    )
    gap = _at(reconstructed, 0.2, 0.4).fp_median - known.fp_median
    yield 5, "A reconstructed light mass gives a larger coupling", gap.sel(mass=_LIGHT) > 0
    yield 5, "A reconstructed heavy mass gives a smaller one", gap.sel(mass=_HEAVY) < 0
    yield 5, "Its errors are larger", reconstructed.fp_width > known.fp_width


def _windows(run: Reproduction) -> Checks:
    low, high, constant = (
        _at(run.curves(KNOWN._replace(shape=shape)), 0.1, 0.2)
        for shape in ("low", "high", "constant")
    )
    yield (
        6,
        "With a known mass the three backgrounds act alike",
        (_alike(low, high) & _alike(low, constant)),
    )
    low, high, constant = (
        run.curves(RECONSTRUCTED._replace(shape=shape)) for shape in ("low", "high", "constant")
    )
    exponential = run.curves(RECONSTRUCTED)
    yield 7, "Background in 0-50 keV acts like that in 0-100 keV", _alike(exponential, low)
    yield 7, "That in 50-100 keV acts like the constant one", _alike(high, constant)
    yield (
        7,
        "Both raise the coupling more than the exponential one",
        (
            (_at(high, 0.1).fp_median > exponential.fp_median)
            & (_at(constant, 0.1).fp_median > exponential.fp_median)
        ),
    )


def _silicon(run: Reproduction) -> Checks:
    silicon, germanium = (_at(run.curves(RECONSTRUCTED, t), 0.1, 0.2) for t in (SILICON, GERMANIUM))
    yield (
        8,
        "For heavy WIMPs silicon gives a larger coupling than germanium",
        (silicon.fp_median > germanium.fp_median).sel(mass=_HEAVY),
    )
    yield 8, "Its errors are larger", silicon.fp_width > germanium.fp_width
    product = run.rate_products[SILICON]
    masses = germanium.mass.values
    values = xr.DataArray(np.interp(masses, product.masses, product.values), {"mass": masses})
    yield 9, "For silicon the product rises with the mass", values.diff("mass") > 0
    yield (
        10,
        "With 500 events the errors are about three times smaller (2.5 or more)",
        (run.curves(RECONSTRUCTED).fp_width >= 2.5 * run.curves(LARGE).fp_width),
    )
