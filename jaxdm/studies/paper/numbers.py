"""Each number that the paper quotes, beside ours."""

from typing import Any, NamedTuple

import xarray as xr

from jaxdm.studies.acceptance import acceptable_background
from jaxdm.studies.paper.reproduction import Reproduction
from jaxdm.studies.paper.setups import (
    GERMANIUM,
    HEADLINE_MASS,
    KNOWN,
    LARGE,
    RECONSTRUCTED,
    SILICON,
    Family,
)


class Deviation(NamedTuple):
    """The median |f_p| less the truth, with its errors, all in percent of the truth."""

    deviation: float
    upper: float
    lower: float


class Headline(NamedTuple):
    target: str
    setup: Family
    background_fraction: float
    paper: Deviation
    jaxdm: Deviation
    monte_carlo_error: float
    coverage: float

    def to_dict(self) -> dict[str, Any]:
        row = self._asdict() | {"paper": self.paper._asdict(), "jaxdm": self.jaxdm._asdict()}
        del row["setup"]
        return self.setup._asdict() | row


class Quoted(NamedTuple):
    what: str
    paper: str
    jaxdm: str


_HEADLINES = (
    (GERMANIUM, KNOWN, 0.2, Deviation(11, 9, 9)),
    (GERMANIUM, RECONSTRUCTED, 0.0, Deviation(-3.3, 18, 13)),
    (GERMANIUM, RECONSTRUCTED, 0.2, Deviation(13, 21, 14)),
    (SILICON, RECONSTRUCTED, 0.0, Deviation(-3, 23, 17)),
    (SILICON, RECONSTRUCTED, 0.1, Deviation(8, 26, 17)),
    (GERMANIUM, LARGE, 0.05, Deviation(2, 5, 5)),
    (SILICON, LARGE, 0.05, Deviation(5, 7, 7)),
)


def _at_headline_mass(run: Reproduction, setup: Family, target: str, fraction: float) -> xr.Dataset:
    return run.curves(setup, target).sel(mass=HEADLINE_MASS, background_fraction=fraction)


def _deviation(point: xr.Dataset, quantity: str = "fp") -> Deviation:
    true, median, lower, upper = (
        float(point[f"{quantity}_{part}"]) for part in ("true", "median", "lower", "upper")
    )
    return Deviation(*(100 * gap / true for gap in (median - true, upper - median, median - lower)))


def headlines(run: Reproduction) -> list[Headline]:
    """|f_p| at 100 GeV, with the exponential background."""
    rows = []
    for target, setup, fraction, paper in _HEADLINES:
        point = _at_headline_mass(run, setup, target, fraction)
        error, coverage = 100 * float(point.fp_deviation_error), float(point.fp_coverage)
        rows.append(Headline(target, setup, fraction, paper, _deviation(point), error, coverage))
    return rows


def other_numbers(run: Reproduction) -> list[Quoted]:
    def mass(fraction: float) -> str:
        point = _at_headline_mass(run, RECONSTRUCTED, GERMANIUM, fraction)
        median = float(point.mass_median)
        up, down = (float(bound) / median - 1 for bound in (point.mass_upper, point.mass_lower))
        return f"{median:.0f} GeV {up:+.0%} {down:+.0%}"

    def error(quantity: str) -> str:
        found = _deviation(_at_headline_mass(run, RECONSTRUCTED, GERMANIUM, 0.0), quantity)
        return f"{(found.upper + found.lower) / 2:.0f}%"

    def largest_deviation() -> str:
        setups = [KNOWN._replace(shape=shape) for shape in ("low", "high", "constant")]
        found = max(_deviation(_at_headline_mass(run, s, GERMANIUM, 0.2)) for s in setups)
        return "{:+.1f}% +{:.1f} -{:.1f}".format(*found)

    def acceptable(setup: Family, target: str) -> str:
        fractions = acceptable_background(run.curves(setup, target))
        at_headline, passing = float(fractions.sel(mass=HEADLINE_MASS)), fractions.dropna("mass")
        span = (
            f"{float(passing.min()):.0%} to {float(passing.max()):.0%}" if passing.size else "none"
        )
        failing = ", ".join(f"{mass:g}" for mass in fractions.mass.values[fractions.isnull()])
        return f"{at_headline:.0%} at 100 GeV; {span} by mass" + (
            f"; none at {failing} GeV" if failing else ""
        )

    def shrinkage(target: str) -> str:
        few, many = (
            _at_headline_mass(run, setup, target, 0.05) for setup in (RECONSTRUCTED, LARGE)
        )
        return f"{float(few.fp_width / many.fp_width):.1f}"

    hump = run.curves(KNOWN).fp2_median.sel(background_fraction=0.4, mass=slice(25, None))
    constant, high = (RECONSTRUCTED._replace(shape=shape) for shape in ("constant", "high"))
    return [
        Quoted("Mass, no background (arXiv:1003.5277)", "94 GeV +55% -33%", mass(0.0)),
        Quoted("Mass, 20% background (arXiv:1003.5277)", "97 GeV +61% -35%", mass(0.2)),
        Quoted("Error of |f_p| from 50 events", "about 15%", error("fp")),
        Quoted("Error of the cross section from 50 events", "about 30%", error("cross_section")),
        Quoted("Fig. 3: the hump at 40%", "about 60 GeV", f"{float(hump.idxmax('mass')):g} GeV"),
        Quoted("Fig. 4: the peak", "about 75 GeV", f"{run.rate_products[GERMANIUM].peak:.0f} GeV"),
        Quoted("Fig. 6: largest deviation of |f_p| at 20%", "+11% +9 -9", largest_deviation()),
        Quoted("Fig. 5: acceptable background", "about 20%", acceptable(RECONSTRUCTED, GERMANIUM)),
        Quoted("Fig. 7: the same, 50-100 keV", "up to 10%", acceptable(high, GERMANIUM)),
        Quoted("Fig. 7: the same, constant", "up to 10%", acceptable(constant, GERMANIUM)),
        Quoted("Fig. 8: the same, Si28", "10% to 20%", acceptable(RECONSTRUCTED, SILICON)),
        Quoted("Fig. 10: the same, 500 events, Ge76", "about 5%", acceptable(LARGE, GERMANIUM)),
        Quoted("Fig. 10: the same, 500 events, Si28", "about 5%", acceptable(LARGE, SILICON)),
        Quoted("Fig. 10: errors shrink by, Ge76", "3 or more", shrinkage(GERMANIUM)),
        Quoted("Fig. 10: errors shrink by, Si28", "3 or more", shrinkage(SILICON)),
    ]
