"""Events, spectra, efficiencies, backgrounds and halos from text, .npy, HEPData and ROOT files."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jaxdm.core.errors import InputError, located, warn
from jaxdm.core.validation import Window
from jaxdm.experiment.efficiency import TabulatedEfficiency
from jaxdm.io.columns import Request
from jaxdm.io.curves import read_curve
from jaxdm.io.event_lists import read_event_list
from jaxdm.io.halo_tables import speed_distribution
from jaxdm.io.quantities import BACKGROUND, COUNTS, DISTRIBUTION, EFFICIENCY, ENERGY, SPEED
from jaxdm.io.spectra import bin_counts, bin_edges
from jaxdm.physics.backgrounds import TabulatedBackground
from jaxdm.physics.constants import LOCAL_DENSITY
from jaxdm.physics.halos import TabulatedHalo

_LEAST_EFFICIENCY = 1e-12
"""A curve that stays below this is something else, such as cross sections."""


def read_events(
    path: str | Path,
    *,
    column: str | int | None = None,
    unit: str | None = None,
    decimal: str | None = None,
) -> NDArray[np.float64]:
    """The recoil energies in keV, one from each row, in the file's order.

    A table that is, or may be, a binned spectrum is refused: `read_spectrum` reads those.

    Args:
        path: a text, .npy, HEPData or ROOT file. ``"file.root:name"`` is one tree of several.
        column: the column or branch of energies: its name, or its number counted from 1.
        unit: ``"meV"``, ``"eV"``, ``"keV"``, ``"MeV"`` or ``"GeV"``, where no header gives it.
        decimal: ``"."`` or ``","``, for a file that leaves it open.
    """
    return read_event_list(path, Request(ENERGY, column, unit), decimal)


def read_spectrum(
    path: str | Path,
    *,
    column: str | int | None = None,
    value_column: str | int | None = None,
    value_file: str | Path | None = None,
    unit: str | None = None,
    value_unit: str | None = None,
    decimal: str | None = None,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The n + 1 edges in keV and the n counts of a binned spectrum, for `Dataset.binned`.

    The file gives the bins' edges, or their evenly spaced centres. Counts per keV are multiplied by
    the widths. Rates, and counts that are not whole, are refused unless ``value_unit`` is set.

    Args:
        path: a text, .npy, HEPData or ROOT file. ``"file.root:name"`` is one histogram of several.
        column: the column of energies: its name, or its number counted from 1.
        value_column: the column of counts, or one of the file's several curves or histograms.
        value_file: a second file with the counts, if ``path`` holds only the centres or edges.
        unit: of the energies, where no header gives it.
        value_unit: ``"per bin"`` or ``"per keV"``, in place of what the header says.
        decimal: ``"."`` or ``","``, for a file that leaves it open.

    Examples:
        >>> import jaxdm, pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "spectrum.csv")
        ...     _ = path.write_text("Energy [eV],Events\\n1500,58\\n2500,53\\n")
        ...     jaxdm.read_spectrum(path)
        (array([1., 2., 3.]), array([58., 53.]))
    """
    requests = Request(ENERGY, column, unit), Request(COUNTS, value_column)
    curve = read_curve(path, *requests, value_file=value_file, decimal=decimal)
    edges = bin_edges(curve)
    return edges, bin_counts(curve, edges, value_unit)


def read_efficiency(
    path: str | Path,
    *,
    column: str | int | None = None,
    value_column: str | int | None = None,
    value_file: str | Path | None = None,
    unit: str | None = None,
    value_unit: str | None = None,
    decimal: str | None = None,
) -> TabulatedEfficiency:
    """An efficiency against energy: linear between points, or steps between the edges of bins.

    ``value_unit`` is ``"fraction"`` or ``"percent"``. The other options are those of
    `read_spectrum`.
    """
    requests = Request(ENERGY, column, unit), Request(EFFICIENCY, value_column, value_unit)
    curve = read_curve(path, *requests, value_file=value_file, decimal=decimal, ceiling=1.0)
    if 0 < curve.values.max() < _LEAST_EFFICIENCY:
        raise InputError(
            f"{curve.place}: the values reach only {curve.values.max():g}, which is no efficiency. "
            "Check the file and the choice of columns."
        )
    if 0 < curve.values.max() <= 0.01 and "%" in curve.value_name and value_unit is None:
        warn(
            f"{curve.place}: the efficiency is in percent, and reaches only "
            f"{100 * curve.values.max():g}%. If these are fractions, take the % out of the header."
        )
    with located(path):
        return TabulatedEfficiency(*curve.line())


def read_background(
    path: str | Path,
    *,
    events: float,
    uncertainty: float | str = 0.0,
    window: Window | None = None,
    name: str | None = None,
    column: str | int | None = None,
    value_column: str | int | None = None,
    value_file: str | Path | None = None,
    unit: str | None = None,
    value_unit: str | None = None,
    decimal: str | None = None,
) -> TabulatedBackground:
    """A background's shape against energy, scaled to ``events`` in the detector's window.

    Counts in bins are divided by the bins' widths. ``events``, ``uncertainty``, ``window`` and
    ``name`` are those of `TabulatedBackground`, the other options those of `read_spectrum`.
    """
    requests = Request(ENERGY, column, unit), Request(BACKGROUND, value_column)
    curve = read_curve(path, *requests, value_file=value_file, decimal=decimal)
    corners = curve.as_density(value_unit).line()
    with located(path):
        return TabulatedBackground(
            *corners, events=events, uncertainty=uncertainty, window=window, name=name
        )


def read_halo(
    path: str | Path,
    *,
    density: float = LOCAL_DENSITY,
    column: str | int | None = None,
    value_column: str | int | None = None,
    value_file: str | Path | None = None,
    unit: str | None = None,
    value_unit: str | None = None,
    decimal: str | None = None,
) -> TabulatedHalo:
    """A halo from the distribution f₁ of speeds in the laboratory, in any normalisation.

    A table whose header names η(v_min) = ∫ f₁(v)/v dv, in s/km, is read as that.

    ``density`` is in GeV/cm³, ``unit`` is ``"km/s"``, ``"m/s"`` or ``"cm/s"``, and ``value_unit``
    is ``"per bin"`` or ``"per km/s"``. The other options are those of `read_spectrum`.
    """
    requests = Request(SPEED, column, unit), Request(DISTRIBUTION, value_column)
    curve = read_curve(path, *requests, value_file=value_file, decimal=decimal)
    corners = speed_distribution(curve, value_unit)
    with located(path):
        return TabulatedHalo(*corners, density)
