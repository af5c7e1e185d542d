"""Profile-likelihood limits over all masses, with the power constraint."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxdm.core.errors import InputError, warn
from jaxdm.core.estimate import Status
from jaxdm.core.validation import Numbers
from jaxdm.limits.profile import Intervals, construction
from jaxdm.limits.results import UpperLimits, quantile_of
from jaxdm.limits.runs import Observed, Runs
from jaxdm.limits.search import Search, require_concrete
from jaxdm.limits.settings import Runner, ToySettings
from jaxdm.limits.toys import Spectra, Toys
from jaxdm.physics.halos import Halo
from jaxdm.physics.rates import checked_wimp
from jaxdm.physics.wimp import Wimp

_ASYMPTOTIC_EVENTS = 10


class _Task(NamedTuple):
    """``runs`` of ``None`` stands for the background-only toys themselves."""

    toys: Toys
    runs: Runs | None
    confidence: float
    settings: ToySettings


class _Outcome(NamedTuple):
    intervals: Intervals
    unconstrained: NDArray
    deciding_events: float
    drawn_toys: int
    failed_toys: int


def _solve(task: _Task) -> _Outcome:
    belt = construction(task.toys, task.confidence, task.settings.asymptotic)
    found = belt.background_only if task.runs is None else belt.intervals(task.runs)
    unconstrained = found.upper
    if (power := task.settings.power_constraint) is not None:
        toys = belt.background_only
        floor, sampling = quantile_of(toys.upper, power)
        calibration = np.mean(toys.error[np.abs(toys.upper - floor) <= 2 * sampling])
        raised = found.upper < floor * (1 - 1e-4)
        found = found._replace(
            upper=np.where(raised, floor, found.upper),
            error=np.where(raised, np.hypot(sampling, calibration), found.error),
        )
    deciding = belt.events_like_signal(np.median(found.upper)) + np.median(found.lower)
    return _Outcome(found, unconstrained, float(deciding), belt.drawn_toys, belt.failed_toys)


def profile_limits(
    search: Search,
    confidence: float,
    settings: ToySettings,
    runner: Runner,
    *,
    of_toys: bool = False,
) -> UpperLimits:
    """A row for each run of the search or, if ``of_toys``, for each background-only toy."""
    spectra, observed = Spectra(search), None if of_toys else Observed(search)
    groups = observed.groups() if observed else [(spectra.declared_sizes, np.arange(settings.toys))]
    totals = search.total_signals()
    reached = np.flatnonzero(totals > 0)
    left_out = {name: np.zeros(len(totals)) for name in search.datasets}

    def tasks() -> Iterator[_Task]:
        for column in reached:
            signal = spectra.signal(search.masses[column])
            runs, lost = observed.runs(search.masses[column]) if observed else (None, {})
            for name, events in lost.items():
                left_out[name][column] = events
            for sizes, rows in groups:
                toys = spectra.toys(signal, sizes, settings.toys, settings.seed)
                yield _Task(toys, runs and runs.select(rows), confidence, settings)

    places = [(rows, column) for column in reached for _, rows in groups]
    with runner.results(_solve, tasks(), len(places)) as results:
        outcomes: list[_Outcome] = list(results)
    shape = (settings.toys if of_toys else search.runs, len(totals))
    events, converged = np.full((4, *shape), np.nan), np.ones(shape, bool)
    too_few = np.zeros(len(totals), bool)
    for (rows, column), (found, unconstrained, deciding, *_) in zip(places, outcomes, strict=True):
        events[:, rows, column] = found.upper, found.lower, found.error, unconstrained
        converged[rows, column] = found.converged
        too_few[column] |= settings.asymptotic and deciding < _ASYMPTOTIC_EVENTS
    upper, lower, error, unconstrained = events / totals
    limits = UpperLimits(
        search.masses,
        upper,
        signal_events=events[0],
        method="profile",
        confidence=confidence,
        interaction=search.interaction,
        halo=search.halo,
        lower=lower,
        error=error,
        unconstrained=unconstrained,
        converged=converged,
        settings=settings,
        drawn_toys=sum(outcome.drawn_toys for outcome in outcomes),
        failed_toys=sum(outcome.failed_toys for outcome in outcomes),
    )
    _warn_of_doubts(search, limits, left_out, too_few)
    return limits


def profile_statistic(datasets: Any, wimp: Wimp, halo: Halo | None = None) -> Numbers:
    """q(σ) = 2 [ln L(best σ ≥ 0) − ln L(σ)] at the WIMP's mass and cross section, for each run.

    The backgrounds are profiled in both terms. It is NaN where a fit did not converge.
    """
    require_concrete(wimp)
    search = Search.checked(datasets, [checked_wimp(wimp).mass], halo, wimp.interaction)
    (total,) = search.total_signals()
    if np.isnan(total):
        raise InputError(Status.OUT_OF_REACH.explanation)
    runs, _ = Observed(search).runs(search.masses[0])
    best, held = runs.fit(), runs.fit(total * wimp.cross_section)
    gain = np.subtract(best.log_likelihood, held.log_likelihood).clip(min=0)
    statistic = np.where(best.converged & held.converged, 2 * gain, np.nan)
    return statistic if search.is_batch else float(statistic[0])


def warn_of_failed_toys(count: int, kind: str = "toys") -> None:
    if count:
        warn(f"The fits of {count:,} {kind} did not converge. Their last values stand in for them.")


def _warn_of_doubts(
    search: Search, limits: UpperLimits, left_out: dict[str, NDArray], too_few: NDArray
) -> None:
    for name, events in left_out.items():
        if events.any():
            warn(
                f"Up to {events.max():.4g} events of {name} can come neither from a declared "
                f"background nor from a WIMP {search.at(events > 0)}, and are left out there. "
                "Declare a background that covers them, or use the maximum gap."
            )
    if too_few.any():
        warn(
            f"Fewer than {_ASYMPTOTIC_EVENTS} events decide the limit {search.at(too_few)}. The "
            "asymptotic form is not valid there, and its limit is usually too strong: use toys."
        )
    if (failed := (limits.status == Status.NOT_CONVERGED).any(axis=0)).any():
        warn(
            f"A fit did not converge {search.at(failed)}, and its limit has the status "
            "not_converged. Constrain free backgrounds that look like each other or the signal."
        )
    warn_of_failed_toys(limits.failed_toys)
