"""Data sets as Yellin's methods see them: each event's place in the expected signal."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from jaxdm.core.errors import InputError, warn
from jaxdm.experiment.dataset import checked_dataset
from jaxdm.limits.max_gap import max_gap_limit
from jaxdm.limits.optimum_interval import optimum_interval_limit
from jaxdm.limits.search import Search


def by_max_gap(search: Search, names: Iterable[str], mass: float, confidence: float) -> NDArray:
    """Each run's limit on the signal events of these data sets together."""
    gaps = np.diff(_positions(search, list(names), mass), prepend=0.0, append=1.0)
    return max_gap_limit(gaps.max(axis=1), confidence)


def by_optimum_interval(
    search: Search, names: Iterable[str], mass: float, confidence: float
) -> NDArray:
    """Each run's limit on the signal events of these data sets together."""
    return optimum_interval_limit(_positions(search, list(names), mass), confidence)


def require_single_events(search: Search) -> None:
    for name, dataset in search.datasets.items():
        if checked_dataset(dataset).is_weighted:
            raise InputError(
                f"{name} holds weighted or expected events, which have no gaps between them. The "
                'methods "poisson" and "profile" take weights, and jaxdm.sensitivity gives the '
                "limit to expect of any method."
            )


def _positions(search: Search, names: list[str], mass: float) -> NDArray[np.float64]:
    """For each run's pooled events in order, the share of the signal below; 1 for padding."""
    datasets = [search.datasets[name] for name in names]
    cutoff = max(float(own.detector.window[1]) for own in datasets)
    pooled = [search.by_run(np.where(own.weights > 0, own.energies, cutoff)) for own in datasets]
    energies = np.sort(np.hstack([*pooled, np.full((search.runs, 1), cutoff)]), axis=1)
    inside = energies < cutoff
    wanted = np.r_[energies[inside], cutoff]
    below = np.sum([search.signal_below(wanted, name, mass) for name in names], axis=0)
    positions = np.ones(energies.shape)
    positions[inside] = np.clip(below[:-1] / below[-1], 0, 1)
    positions = np.maximum.accumulate(positions, axis=1)
    _warn_of_rounding(energies, positions, cutoff)
    return positions[:, : inside.sum(axis=1).max()]


def _warn_of_rounding(energies: NDArray, positions: NDArray, cutoff: float) -> None:
    """Rounding piles events up at a few energies, and so opens gaps that were not in the data."""
    runs, gap = np.arange(len(energies)), np.diff(positions, prepend=0.0).argmax(axis=1)
    ends = np.stack([energies[runs, gap - 1], energies[runs, gap]])
    # The first gap starts at no event: the index wraps round to the cut-off.
    is_event, piled = ends < cutoff, (energies[None] == ends[..., None]).sum(axis=-1) >= 3
    if np.any(is_event.any(axis=0) & (piled | ~is_event).all(axis=0)):
        warn(
            "The largest gap ends at energies that many events share. If they were rounded or "
            "binned, the limit is too strong: give more digits, or use the method poisson."
        )
