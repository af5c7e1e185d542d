"""Poisson counting, with a known background subtracted by the CLs rule."""

import functools
import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from jaxdm.core.errors import InputError, warn
from jaxdm.experiment.dataset import MAX_EVENTS
from jaxdm.limits.search import Search

_SURPRISING_DEFICIT = 1e-3
_MOST_COUNTS = 200


def by_counting(search: Search, names: Iterable[str], mass: float, confidence: float) -> NDArray:
    """Each run's limit on the signal events of these data sets together."""
    counts, *background = _totals(search, list(names))
    if background[0] and counts.max() > MAX_EVENTS:
        raise InputError(
            f"Counting subtracts a background from up to {MAX_EVENTS:,} events, not "
            f'{counts.max():,.0f}. Use the method "profile".'
        )
    # The limit is smooth in the count. That serves weighted events, and wide batches.
    whole = np.union1d(np.floor(counts), np.ceil(counts))
    whole = np.union1d(whole[:: math.ceil(len(whole) / _MOST_COUNTS)], whole[-1:])
    return np.interp(counts, whole, [poisson_limit(int(n), confidence, *background) for n in whole])


def warn_of_deficits(search: Search) -> None:
    """A batch is judged by its median run."""
    for name in search.datasets:
        counts, background, error = _totals(search, [name])
        seen = round(float(np.median(counts)))
        if _chance_of_so_few(seen, background, error) < _SURPRISING_DEFICIT:
            warn(
                f"The {seen} events of {name} are far fewer than its declared background of "
                f"{background:g}. The limit relies on it all the same: check its size, or use the "
                "maximum gap."
            )


def _chance_of_so_few(seen: int, mean: float, error: float) -> float:
    if error**2 <= 1e-6 * mean:
        return float(special.pdtr(seen, mean))
    return float(special.betainc((mean / error) ** 2, seen + 1, mean / (mean + error**2)))


def _totals(search: Search, names: list[str]) -> tuple[NDArray, float, float]:
    """Each run's count, and the background that can be subtracted, with its error."""
    datasets = [search.datasets[name] for name in names]
    known = [b for own in datasets for b in own.detector.backgrounds.values() if not b.free]
    return (
        np.sum([search.by_run(own.weights).sum(axis=1) for own in datasets], axis=0),
        sum(float(b.events) for b in known),
        math.hypot(*(b.events * b.uncertainty for b in known)),
    )


@functools.lru_cache(maxsize=4 * _MOST_COUNTS)
def poisson_limit(
    observed: int, confidence: float, background: float = 0.0, background_error: float = 0.0
) -> float:
    """The limit s on the expected signal events: P(N ≤ n | s + b) / P(N ≤ n | b) = 1 − confidence.

    The ratio keeps the limit from falling below that of an empty run, however few events are seen.
    An uncertain b is averaged over a gamma distribution with this mean and standard deviation.
    """
    unsubtracted = float(special.gammaincinv(observed + 1, confidence))
    if background == 0:
        return unsubtracted
    log_chances = _log_chances(observed, background, background_error)
    weights = np.exp(log_chances - special.logsumexp(log_chances))
    (counts,) = np.nonzero(weights > 1e-30)

    def excess(signal: float) -> float:
        return weights[counts] @ special.pdtr(observed - counts, signal) - (1 - confidence)

    return optimize.brentq(excess, 0.0, unsubtracted + 1, xtol=1e-12)


def _log_chances(observed: int, mean: float, error: float) -> NDArray[np.float64]:
    """ln P(k background events) for k up to the observed count: a negative binomial.

    It is built from the ratios of neighbours, which pass smoothly into Poisson's as the error
    vanishes.
    """
    k, spread = np.arange(observed), error**2 / mean
    log_none = -mean * (np.log1p(spread) / spread if spread else 1.0)
    ratios = (mean + k * spread) / ((1 + spread) * (k + 1))
    return log_none + np.r_[0.0, np.cumsum(np.log(ratios))]
