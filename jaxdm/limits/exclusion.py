"""Upper limits on the cross section against the WIMP mass."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from jaxdm.core.errors import InputError, unknown_name, warn
from jaxdm.core.progress import Progress, progress_reporter
from jaxdm.core.validation import Numbers, probability
from jaxdm.experiment.dataset import Dataset
from jaxdm.limits.counting import by_counting, warn_of_deficits
from jaxdm.limits.gaps import by_max_gap, by_optimum_interval, require_single_events
from jaxdm.limits.optimum_interval import require_feasible
from jaxdm.limits.profile_scan import profile_limits
from jaxdm.limits.results import METHODS, UpperLimits
from jaxdm.limits.search import Search, require_concrete, split_arguments
from jaxdm.limits.settings import Runner, ToySettings
from jaxdm.physics.halos import Halo
from jaxdm.physics.interactions import Interaction

Datasets: TypeAlias = Dataset | Iterable[Dataset] | Mapping[str, Dataset]

_POOLING = {"max-gap": by_max_gap, "optimum-interval": by_optimum_interval, "poisson": by_counting}
_WORST_DILUTION = 2.0


def upper_limits(
    datasets: Datasets,
    *more: Dataset | Numbers,
    masses: Numbers | None = None,
    method: str = "max-gap",
    confidence: float = 0.9,
    halo: Halo | None = None,
    interaction: Interaction | None = None,
    power_constraint: float | None = 0.16,
    toys: int | None = None,
    seed: int = 0,
    asymptotic: bool = False,
    progress: bool | Progress = False,
    workers: int | None = None,
    client: Any = None,
) -> UpperLimits:
    """Upper limits on the cross section per nucleon in cm², from one data set or several together.

    ``"max-gap"`` and ``"optimum-interval"`` (Yellin, arXiv:physics/0203002) hold for any
    background, and ignore a declared one. ``"poisson"`` counts the whole window, and subtracts a
    declared background by the CLs rule. ``"profile"`` fits the declared backgrounds, and excludes
    σ where q(σ) = 2 [ln L(best σ ≥ 0) − ln L(σ)] exceeds its critical value from toys at σ.
    With no background, that is the construction of Feldman and Cousins (arXiv:physics/9711021).

    The maximum gap solves C₀(x, μ) = confidence, where the largest gap expects x of the μ signal
    events. Counting solves P(N ≤ n | s + b) / P(N ≤ n | b) = 1 − confidence for the signal s,
    given n events and the background b.

    Args:
        datasets: one by one, as a list or as a dict; runs or batches. ``"profile"`` gives each its
            own likelihood, and the other methods pool them.
        *more: further data sets, then the masses if they are not given by name.
        masses: in GeV. By default 12 a decade, from the lightest within reach to 1 TeV.
        method: one of the four above.
        confidence: from 0.5 to below 1.
        halo: by default the standard one, or that of an analysis file given as ``datasets``.
        interaction: by default spin-independent, with equal couplings; or that file's.
        power_constraint: no limit falls below this quantile of the background-only limits;
            ``None`` for no constraint. This and all that follow concern ``"profile"``.
        toys: for each signal tested. By default 4,000, or more above a confidence of 0.975.
        seed: fixes the toys.
        asymptotic: take the critical values from the formula for many events, not from toys.
        progress: show a bar; or a function of the work done and the work in all.
        workers: threads; by default one for each core.
        client: a Dask ``Client`` or a scheduler's address, to run there with the same result.

    Examples:
        >>> import jaxdm
        >>> empty = jaxdm.Dataset(jaxdm.Detector("Ge76", 1000, (10, 100)), [])
        >>> limits = jaxdm.upper_limits(empty, [50])
        >>> print(f"{limits.signal_events[0]:.2f} events")
        2.30 events
    """
    confidence = checked_confidence(method, confidence)
    settings = ToySettings.checked(method, confidence, toys, seed, power_constraint, asymptotic)
    search = Search.checked(*split_arguments(datasets, more, masses), halo, interaction)
    if method == "profile":
        limits = profile_limits(search, confidence, settings, Runner(progress, workers, client))
    else:
        limits = pooled_limits(search, method, confidence, progress)
    if method in ("poisson", "profile"):
        warn_of_deficits(search)
    search.warn_of_reach(np.isnan(search.total_signals()))
    return limits if search.is_batch else limits[0]


def checked_confidence(method: str, confidence: float) -> float:
    require_concrete(confidence)
    if not isinstance(method, str) or method not in METHODS:
        raise unknown_name("method", method, METHODS)
    confidence = probability("The confidence", confidence)
    if confidence < 0.5:
        raise InputError(f"The confidence must be 0.5 or more (90% is 0.9), not {confidence:g}.")
    return confidence


def pooled_limits(
    search: Search, method: str, confidence: float, progress: bool | Progress
) -> UpperLimits:
    """A row for each run, with the data sets as one experiment."""
    if method != "poisson":
        require_single_events(search)
    if method == "optimum-interval":
        require_feasible(
            int(np.max(sum(own.count for own in search.datasets.values()))), confidence
        )
    allowed = _POOLING[method]
    events, cross_section = np.full((2, search.runs, len(search.masses)), np.nan)
    dilution = {name: np.zeros(len(search.masses)) for name in search.datasets}
    with progress_reporter(progress, "Masses") as report:
        for column, mass in enumerate(search.masses):
            if signals := search.signals(mass):
                events[:, column] = allowed(search, signals, mass, confidence)
                cross_section[:, column] = events[:, column] / sum(signals.values())
            for name, signal in signals.items() if len(signals) > 1 else ():
                alone = allowed(search, [name], mass, confidence) / signal
                dilution[name][column] = np.median(cross_section[:, column] / alone)
            report(column + 1, len(search.masses))
    _warn_of_dilution(search, dilution)
    assumed = search.interaction, search.halo
    return UpperLimits(search.masses, cross_section, events, method, confidence, *assumed)


def _warn_of_dilution(search: Search, dilution: dict[str, NDArray]) -> None:
    for name, ratios in dilution.items():
        if (diluted := ratios > _WORST_DILUTION).any():
            warn(
                f"The combined limit {search.at(diluted)} is up to {ratios.max():.2g} times weaker "
                f"than that of {name} alone, as this method pools it with the events of the other "
                'data sets. Declare the backgrounds and use the method "profile", or give each '
                "data set a limit of its own."
            )
