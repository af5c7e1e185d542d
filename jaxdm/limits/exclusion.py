"""Upper limits on the cross section against the WIMP mass."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from jaxdm.core.errors import InputError, unknown_name, warn
from jaxdm.core.estimate import Status
from jaxdm.core.validation import Numbers, positive, probability
from jaxdm.experiment.dataset import Dataset, bucket_size, single_run
from jaxdm.experiment.detector import Detector
from jaxdm.experiment.response import cumulative_counts
from jaxdm.limits.counting import poisson_limit
from jaxdm.limits.max_gap import max_gap_limit
from jaxdm.limits.optimum_interval import optimum_interval_limit, require_feasible
from jaxdm.physics.constants import ATOMIC_MASS_UNIT
from jaxdm.physics.halos import Halo, checked_halo
from jaxdm.physics.kinematics import max_energy
from jaxdm.physics.wimp import Wimp

METHODS = {
    "max-gap": "maximum gap",
    "optimum-interval": "optimum interval",
    "poisson": "Poisson counting",
}

_REFERENCE = 1e-40  # cm²; counts are proportional to the cross section
_CHUNK = 65536
_DEFAULT_MASSES = np.array([float(f"{mass:.3g}") for mass in np.geomspace(0.1, 1000, 49)])
_TRUSTED_TAIL = 2.0  # standard deviations of the resolution

Datasets: TypeAlias = Dataset | Iterable[Dataset] | Mapping[str, Dataset]


@dataclass(frozen=True)
class UpperLimits:
    """For each of the ``masses`` (GeV), the limit on the ``cross_section`` per nucleon (cm²).

    ``signal_events`` is the signal that the window expects at the limit. Both are NaN where the
    ``status`` is ``OUT_OF_REACH``.
    """

    masses: NDArray[np.float64]
    cross_section: NDArray[np.float64]
    signal_events: NDArray[np.float64]
    method: str
    confidence: float

    @property
    def status(self) -> NDArray[np.int_]:
        return np.where(np.isnan(self.cross_section), Status.OUT_OF_REACH, Status.OK)

    @property
    def status_name(self) -> list[str]:
        return [Status(status).label for status in self.status]

    @property
    def description(self) -> str:
        return f"{100 * self.confidence:.10g}% upper limit, {METHODS[self.method]}"


def upper_limits(
    datasets: Datasets,
    masses: Numbers | None = None,
    *,
    method: str = "max-gap",
    confidence: float = 0.9,
    halo: Halo | None = None,
) -> UpperLimits:
    """Upper limits on the spin-independent cross section, from one data set or several together.

    Args:
        datasets: several count as one experiment, with events pooled and spectra added. At each
            mass, those that expect no signal are left out.
        masses: in GeV. By default 12 a decade, from the lightest within reach to 1 TeV.
        method: ``"max-gap"`` holds for any background, and ignores a declared one. So does
            ``"optimum-interval"``, which is stronger where there are many events. ``"poisson"``
            counts the whole window, and subtracts a declared background by the CLs rule.
        confidence: from 0.5 to below 1.
        halo: by default the standard one.
    """
    runs, halo = _checked_runs(datasets), checked_halo(halo)
    if not isinstance(method, str) or method not in METHODS:
        raise unknown_name("method", method, METHODS)
    confidence = probability("The confidence", confidence)
    if confidence < 0.5:
        raise InputError(f"The confidence must be 0.5 or more (90% is 0.9), not {confidence:g}.")
    masses = _default_masses(runs, halo) if masses is None else _checked_masses(masses)
    if method == "poisson":
        limit_at = _by_counting(runs, halo, confidence)
    else:
        limit_at = _by_gaps(runs, halo, confidence, optimum=method == "optimum-interval")
    allowed, expected = np.array([limit_at(Wimp(mass, _REFERENCE)) for mass in masses]).T
    limits = UpperLimits(masses, _REFERENCE * allowed / expected, allowed, method, confidence)
    _warn_of_reach(limits, runs, halo)
    return limits


_Limit: TypeAlias = Callable[[Wimp], tuple[float, float]]
"""The signal events that the data allow, and those that this WIMP gives."""
_NO_LIMIT = (math.nan, math.nan)


def _by_gaps(runs: list[Dataset], halo: Halo, confidence: float, *, optimum: bool) -> _Limit:
    if optimum:
        require_feasible(sum(len(run.events) for run in runs), confidence)

    @functools.lru_cache(maxsize=1)
    def gap_edges(members: tuple[int, ...]) -> tuple[NDArray, NDArray]:
        # Only the outermost edges bound a gap: one may run on from a window into the next.
        windows = np.array([runs[i].detector.window for i in members])
        events = [runs[i].events for i in members]
        return np.unique(
            np.concatenate([[windows.min(), windows.max()], *events]), return_counts=True
        )

    def limit_at(wimp: Wimp) -> tuple[float, float]:
        members = tuple(_signals(runs, wimp, halo)) if len(runs) > 1 else (0,)
        if not members:
            return _NO_LIMIT
        edges, repeats = gap_edges(members)
        gaps = np.diff(sum(_counts_below(edges, runs[i].detector, wimp, halo) for i in members))
        expected = gaps.sum()
        if not expected > 0:
            return _NO_LIMIT
        _warn_of_rounding(repeats, int(gaps.argmax()))
        if optimum:
            positions = np.repeat(np.r_[0.0, gaps.cumsum()] / expected, repeats)[1:-1]
            return optimum_interval_limit(positions, confidence), expected
        return max_gap_limit(gaps.max() / expected, confidence), expected

    return limit_at


def _warn_of_rounding(repeats: NDArray, gap: int) -> None:
    """Rounding piles events up at a few energies, and so opens gaps that were not in the data."""
    at_ends = [repeats[edge] for edge in (gap, gap + 1) if 0 < edge < len(repeats) - 1]
    if at_ends and min(at_ends) >= 3:
        warn(
            "The largest gap ends at energies that many events share. If they were rounded or "
            "binned, the limit is too strong: give more digits, or use the method poisson."
        )


def _by_counting(runs: list[Dataset], halo: Halo, confidence: float) -> _Limit:
    @functools.cache
    def allowed(members: tuple[int, ...]) -> float:
        backgrounds = [b for i in members if (b := runs[i].detector.background) is not None]
        return poisson_limit(
            sum(len(runs[i].events) for i in members),
            confidence,
            sum(float(b.events) for b in backgrounds),
            math.hypot(*(b.events * b.uncertainty for b in backgrounds)),
        )

    def limit_at(wimp: Wimp) -> tuple[float, float]:
        signals = _signals(runs, wimp, halo)
        return (allowed(tuple(signals)), sum(signals.values())) if signals else _NO_LIMIT

    return limit_at


def _signals(runs: list[Dataset], wimp: Wimp, halo: Halo) -> dict[int, float]:
    """The expected signal of each run that expects any, by the run's position."""
    totals = (
        _counts_below(np.array(run.detector.window), run.detector, wimp, halo) for run in runs
    )
    return {position: total for position, (_, total) in enumerate(totals) if total > 0}


def _counts_below(energies: NDArray, detector: Detector, wimp: Wimp, halo: Halo) -> NDArray:
    """In chunks of one size, so that memory does not grow with energies × nuclei."""
    size = min(bucket_size(len(energies)), _CHUNK)
    chunks = np.pad(energies, (0, -len(energies) % size), mode="edge").reshape(-1, size)
    parts = [np.asarray(cumulative_counts(c, detector, wimp, halo)) for c in chunks]
    counts = np.concatenate(parts)[: len(energies)]
    if not np.isfinite(counts).all():
        raise InputError(
            f"The signal that {detector.target} expects at {wimp.mass:g} GeV is not finite. Check "
            "the mass, and any form factor, halo or resolution of your own."
        )
    return counts


def _checked_runs(datasets: Any) -> list[Dataset]:
    if isinstance(datasets, Mapping):
        datasets = datasets.values()
    several = isinstance(datasets, Iterable) and not isinstance(datasets, str)
    runs = [single_run(dataset) for dataset in (datasets if several else [datasets])]
    if not runs:
        raise InputError(
            "A limit needs a data set. For a run with no events: Dataset(detector, [])."
        )
    if len(set(map(id, runs))) < len(runs):
        raise InputError(
            "A data set is given twice, which would double its exposure. Give it once."
        )
    return runs


def _checked_masses(masses: Numbers) -> NDArray[np.float64]:
    masses = np.array(positive("Each WIMP mass (GeV)", masses, scalar=False), ndmin=1)
    if masses.ndim != 1 or not masses.size:
        raise InputError("The masses must be a flat list of one or more, such as [10, 100].")
    return masses


def _within_reach(masses: NDArray, runs: list[Dataset], halo: Halo) -> NDArray[np.bool_]:
    """Whether some recoil comes near enough to a window for a Gaussian resolution to be trusted."""
    reached = np.zeros(len(masses), bool)
    for detector in (run.detector for run in runs):
        for nucleus in detector.target.nuclei:
            top = max_energy(float(halo.max_speed), masses, nucleus.mass_number * ATOMIC_MASS_UNIT)
            if detector.resolution is not None:
                top = top + _TRUSTED_TAIL * np.asarray(detector.resolution(top))
            reached |= top > float(
                detector.efficiency_of(nucleus.element).onset(detector.window[0])
            )
    return reached


def _default_masses(runs: list[Dataset], halo: Halo) -> NDArray[np.float64]:
    reached = _within_reach(_DEFAULT_MASSES, runs, halo)
    return _DEFAULT_MASSES[reached.argmax() :].copy()


def _warn_of_reach(limits: UpperLimits, runs: list[Dataset], halo: Halo) -> None:
    unreached = limits.status == Status.OUT_OF_REACH
    if unreached.any():
        warn(f"No limit {_at(limits.masses[unreached])}. {Status.OUT_OF_REACH.explanation}")
    in_tail = ~unreached & ~_within_reach(limits.masses, runs, halo)
    if in_tail.any():
        warn(
            f"The limit {_at(limits.masses[in_tail])} rests on recoils measured over "
            f"{_TRUSTED_TAIL:g}σ too high. Quote it only if the resolution's tail is Gaussian."
        )


def _at(masses: NDArray) -> str:
    low, high = masses.min(), masses.max()
    return f"at {low:g} GeV" if low == high else f"from {low:g} to {high:g} GeV"
