"""Yellin's optimum interval (arXiv:physics/0203002), calibrated by Monte Carlo as it is needed."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from jaxdm.core.errors import InputError
from jaxdm.limits.max_gap import max_gap_limit

MAX_EVENTS = 5000
MAX_CONFIDENCE = 0.99
# Intervals with neighbouring counts are so alike that the rest would add time and no power.
_COUNTS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_TRIALS = 10_000
_STEP = 1.15


def require_feasible(events: int, confidence: float) -> None:
    if events > MAX_EVENTS or confidence > MAX_CONFIDENCE:
        raise InputError(
            f"The optimum interval takes up to {MAX_EVENTS:,} events and a confidence up to "
            f"{MAX_CONFIDENCE}, not {events:,} and {confidence:g}. Use the method max-gap."
        )


def optimum_interval_limit(positions: NDArray, confidence: float) -> float:
    """The limit on the expected signal events.

    ``positions`` holds, for each event in order of energy, the share of the signal below it.
    """
    longest = _longest_intervals(np.r_[0.0, positions, 1.0][None].astype(np.float32))

    def excess(step: int) -> float:
        """ln of the chance that signal alone leaves so unlikely an interval, over that allowed."""
        ranked, scores = _calibration(step)
        as_unlikely = float(np.sum(scores >= _scores(ranked, longest)[0]))
        return math.log(max(as_unlikely, 0.5) / _TRIALS / (1 - confidence))

    step = round(math.log(max_gap_limit(float(longest[0, 0]), confidence), _STEP))
    while excess(step) <= 0:
        step -= 1
    while excess(step + 1) > 0:
        step += 1
    below, above = excess(step), excess(step + 1)
    return _STEP**step * (1 + (_STEP - 1) * below / (below - above))


def _longest_intervals(edges: NDArray) -> NDArray:
    """For rows that rise from 0 to 1, the longest interval with at most each count inside it."""
    spans = (min(count + 1, edges.shape[1] - 1) for count in _COUNTS)
    return np.stack([(edges[:, span:] - edges[:, :-span]).max(axis=1) for span in spans])


def _scores(ranked: NDArray, longest: NDArray) -> NDArray:
    """Yellin's C_max, in trials: how many have a shorter interval, for the most telling count."""
    return np.max(list(map(np.searchsorted, ranked, longest)), axis=0)


@functools.lru_cache(maxsize=128)
def _calibration(step: int) -> tuple[NDArray, NDArray]:
    """The sorted longest intervals of runs with signal alone, and those runs' own scores."""
    expected = _STEP**step
    slots = math.ceil(expected + 6 * math.sqrt(expected) + 6)
    random = np.random.default_rng(0)

    def block() -> NDArray:
        edges = np.zeros((100, slots + 2), np.float32)
        edges[:, 1:] = random.standard_exponential((100, slots + 1)).cumsum(axis=1) / expected
        return _longest_intervals(np.minimum(edges, 1))

    longest = np.concatenate([block() for _ in range(_TRIALS // 100)], axis=1)
    ranked = np.sort(longest, axis=1)
    return ranked, _scores(ranked, longest)
