"""Yellin's optimum interval (arXiv:physics/0203002), calibrated by Monte Carlo as it is needed.

Each interval is scored by a formula, and only the score that signal alone passes as rarely as the
confidence allows comes from trials. So the coverage does not rest on the formula, only the power.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from jaxdm.core.errors import InputError
from jaxdm.limits.bisection import bisect
from jaxdm.limits.max_gap import max_gap_limit

MAX_EVENTS = 5000
MAX_CONFIDENCE = 0.99
# Past 32 events, intervals within 6% of each other are so alike that one stands for all.
_COUNTS = np.unique(np.r_[0:32, np.round(32 * 1.06 ** np.arange(100))]).astype(int)
# The critical score has a kink wherever one more count can exclude. They fade as counts grow.
_SIGNALS = np.r_[np.geomspace(0.5, 12, 108), 14, 17, 20, 25, 32, 45, 64 * 2.0 ** np.arange(8)]
_TRIAL_SLOTS = 4_000_000
_TRIALS = (10_000, 20_000)
_BLOCK_SLOTS = 2**16


def require_feasible(events: int, confidence: float) -> None:
    if events > MAX_EVENTS or confidence > MAX_CONFIDENCE:
        raise InputError(
            f"The optimum interval takes up to {MAX_EVENTS:,} events and a confidence up to "
            f"{MAX_CONFIDENCE}, not {events:,} and {confidence:g}. Use the method max-gap."
        )


def optimum_interval_limit(positions: NDArray, confidence: float) -> NDArray[np.float64]:
    """The limit on the expected signal events, for one run or for rows of runs.

    ``positions`` holds, for each event in order of energy, the share of the signal below it. Short
    rows are filled up with 1.
    """
    rows = np.atleast_2d(positions)
    longest, counts = _longest_intervals(np.pad(rows, ((0, 0), (1, 1)), constant_values=(0, 1)))
    limits = max_gap_limit(longest[:, 0], confidence)
    # Below the Poisson limit for one event only empty intervals can exclude.
    one_event = special.gammaincinv(2, confidence)
    if (beyond := limits > one_event).any():
        limits[beyond] = _search(longest[beyond], counts[beyond], one_event, confidence)
    return limits.reshape(np.shape(positions)[:-1])


def _search(longest: NDArray, counts: NDArray, least: float, confidence: float) -> NDArray:
    def crossing(critical: Callable[[NDArray], Any], low: Any, high: Any, steps: int) -> NDArray:
        runs, columns = np.nonzero(longest > 0)

        def is_excluded(log_signal: NDArray) -> NDArray:
            nonlocal runs, columns
            signal = np.exp(log_signal)
            scores = log_chance(counts[runs, columns], longest[runs, columns], signal[runs])
            telling = scores < np.broadcast_to(critical(signal), signal.shape)[runs]
            excluded = np.bincount(runs[telling], minlength=len(signal)) > 0
            # An interval that allows an excluded signal cannot be the one that sets the limit.
            kept = telling | ~excluded[runs]
            runs, columns = runs[kept], columns[kept]
            return excluded

        return bisect(is_excluded, low, high, steps)

    # A score far beyond any critical one bounds the limit, and needs no trials.
    certain, start = math.log((1 - confidence) / 200), np.full(len(longest), math.log(least))
    top = crossing(lambda _: certain, start, math.log(_SIGNALS[-1]), 8) + 0.02
    calibrated = functools.partial(_critical_scores, confidence=confidence)
    return np.exp(crossing(calibrated, np.maximum(start, top - 2), top, 24))


def log_chance(count: NDArray, share: NDArray, signal: NDArray | float) -> NDArray:
    """ln(−ln Cₙ): about the log of the chance of so long an interval with so few events, anywhere.

    An interval that expects x events and can slide by s holds n or fewer at its first place, or
    later drops to n for the first time. Such drops come at the Poisson rate p(n; x) at first, and
    at 1 − n/x times that once the interval has forgotten its start; between the two, the count
    wanders like a Brownian motion.
    """
    inside = share * signal
    slide = np.maximum(signal - inside, 0.0)
    drift = np.maximum(1 - count / inside, 1e-9)
    forgotten = -np.expm1(-drift * slide / np.sqrt(1 + np.pi * slide / 4))
    places = slide * drift + (1 / drift - 1) * forgotten
    exactly = np.exp(special.xlogy(count, inside) - inside - special.gammaln(count + 1))
    at_first = np.minimum(special.pdtr(count, inside), 1 - 1e-12)
    hazard = -np.log1p(-at_first) + exactly * places / (1 - at_first)
    return np.where(inside > count, np.log(hazard + 1e-300), np.inf)


def _longest_intervals(edges: NDArray) -> tuple[NDArray, NDArray]:
    """For rows that rise from 0 to 1, the longest interval with each count, and those counts."""
    events = edges.shape[1] - 2
    spans = np.minimum(_COUNTS[: np.searchsorted(_COUNTS, events) + 1], events) + 1
    # NumPy is fastest along the longer axis.
    columns = np.ascontiguousarray(edges.T) if len(edges) > events else edges.T
    longest = np.stack([(columns[span:] - columns[:-span]).max(axis=0) for span in spans], axis=1)
    return longest, np.minimum(spans[None] - 1, np.sum(edges[:, 1:] < 1, axis=1, keepdims=True))


def _critical_scores(signals: NDArray, confidence: float) -> NDArray:
    above = np.searchsorted(_SIGNALS, signals).clip(1, len(_SIGNALS) - 1)
    nodes = _SIGNALS[np.union1d(above - 1, above)]
    scores = [_critical_score(float(node), confidence) for node in nodes]
    # The chord lies below the score of a whole empty-looking window, which so stays allowed.
    return np.interp(signals, nodes, scores) - 1e-9


@functools.lru_cache(maxsize=1024)
def _critical_score(signal: float, confidence: float) -> float:
    """Yellin's C̄_max: signal alone scores lower in at most 1 − confidence of all trials."""
    slots = math.ceil(signal + 5 * math.sqrt(signal) + 5)
    trials, block = int(np.clip(_TRIAL_SLOTS // slots, *_TRIALS)), max(_BLOCK_SLOTS // slots, 1)

    def draw(index: int) -> tuple[NDArray, NDArray]:
        random = np.random.default_rng(index)
        edges = np.ones((block, slots + 2), np.float32)
        gaps = random.standard_exponential((slots, block), np.float32)
        edges[:, 0], edges[:, 1:-1] = 0, np.minimum(gaps.cumsum(axis=0).T / signal, 1)
        return _longest_intervals(edges)

    blocks = map(draw, range(math.ceil(trials / block)))
    longest, counts = map(np.concatenate, zip(*blocks, strict=True))
    allowed = int((1 - confidence) * len(longest))
    # Only the longest few for each count can be among the lowest scores.
    shortest = np.partition(longest, -allowed - 1, axis=0)[-allowed - 1]
    runs, columns = np.nonzero((longest >= shortest) & (np.diff(counts, prepend=-1) > 0))
    scores = np.full(len(longest), np.inf)
    found = log_chance(counts[runs, columns], longest[runs, columns].astype(float), signal)
    np.minimum.at(scores, runs, found)
    return float(np.partition(scores, allowed)[allowed])
