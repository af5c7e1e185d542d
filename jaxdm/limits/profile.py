"""Profile-likelihood intervals for the number of signal events s, at one WIMP mass.

    q(s) = 2 [ln L(best s ≥ 0) − ln L(s)],    with the backgrounds profiled in both.

The interval holds each s at which q is below its critical value, which comes from toys at that s.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from jaxdm.likelihood.concave import Maximum
from jaxdm.limits.bisection import bisect
from jaxdm.limits.runs import Runs
from jaxdm.limits.toys import Toys

TIE = 1e-3
"""Values of q this close count as equal. Runs with the same count can have the very same q."""
# Toys are drawn at signals one Poisson σ apart up to 100 events. Beyond, the critical value is
# smooth, and each signal is √2 times the last.
_NEAR_NODES = 20
_SMOOTH_FROM = (_NEAR_NODES / 2) ** 2
_MOST_ROUNDS = 8
_SMALL_CHANGE = 0.3  # of q
_ROWS = 512


class _Nearby(NamedTuple):
    """Each run's q near a signal: that of a counting experiment with its slope and curvature.

    ln L(s) = A ln(s + B) − s is exact for a known background that looks like the signal, or none.
    """

    signal: NDArray
    statistic: NDArray
    pull: NDArray
    scale: NDArray

    @classmethod
    def of(cls, held: Maximum, best: Maximum) -> "_Nearby":
        signal, pull = np.asarray(held.signal), np.maximum(np.asarray(held.slope) + 1, 0.0)
        scale = np.clip(pull / np.maximum(held.curvature, 1e-200), signal, 1e15)
        return cls(signal, 2 * np.subtract(best.log_likelihood, held.log_likelihood), pull, scale)

    @property
    def least(self) -> NDArray:
        """The signal at which this q is least. A free background can put the best fit elsewhere."""
        return self.signal + self.scale * (self.pull - 1)

    def __call__(self, signal: NDArray) -> NDArray:
        step = signal - self.signal
        growth = np.log1p(np.maximum(step / self.scale, 1e-15 - 1))
        return self.statistic + 2 * (step - self.pull * self.scale * growth)


class _Critical(NamedTuple):
    """Three rows at rising ``signals``: the critical q, and its Monte Carlo bounds."""

    signals: NDArray
    values: NDArray


class Intervals(NamedTuple):
    """In signal events, for each run. ``error`` is the Monte Carlo error of ``upper``."""

    lower: NDArray
    upper: NDArray
    error: NDArray
    converged: NDArray


class Construction:
    """The confidence belt of one model, built as far as the runs given to it need."""

    def __init__(self, toys: Toys, confidence: float, asymptotic: bool) -> None:
        self.toys, self._confidence, self._asymptotic = toys, confidence, asymptotic
        self._nodes: dict[int, _Critical] = {}
        self._failures: dict[int, int] = {}

    @property
    def failed_toys(self) -> int:
        return sum(self._failures.values())

    @property
    def drawn_toys(self) -> int:
        return self.toys.count * len(self._failures)

    @functools.cached_property
    def background_only(self) -> Intervals:
        found = self.intervals(self.toys.background_only, with_lower=False)
        self._failures[-1] = int(np.sum(~found.converged))
        return found

    def intervals(self, runs: Runs, *, with_lower: bool = True) -> Intervals:
        best = runs.fit()
        fitted = np.asarray(best.signal)
        # No critical value is this high, so the belt is needed only up to where q passes it.
        ceiling = (special.ndtri((1 + self._confidence) / 2) + 0.75) ** 2
        flat = _Critical(np.geomspace(1e-6, 1e12, 30), np.full((3, 30), ceiling))
        guess = fitted + ceiling / 2 + np.sqrt(ceiling * fitted)
        top, _, settled = _settle(runs, best, guess, functools.partial(_upper, flat, fitted))
        belt = self._up_to(np.max(top, where=settled, initial=1.0))
        ends = [functools.partial(_upper, belt, fitted, row=row) for row in range(3)]
        upper, nearby, converged = _settle(runs, best, top, ends[0])
        lower = np.zeros_like(upper)
        if with_lower:
            lower, _, found = _settle(
                runs, best, fitted / 2, functools.partial(_lower, belt, fitted)
            )
            converged &= found
        error = (ends[2](nearby) - ends[1](nearby)) / 2
        return Intervals(lower, upper, error, converged & settled & best.converged)

    def _up_to(self, top: float) -> _Critical:
        for index in itertools.count():
            if index not in self._nodes:
                self._nodes[index] = self._node(index)
            if self._nodes[index].signals[-1] > top:
                break
        nodes = [self._nodes[own] for own in range(index + 1)]
        return _Critical(*(np.hstack(parts) for parts in zip(*nodes, strict=True)))

    def _node(self, index: int) -> _Critical:
        if index < _NEAR_NODES:
            steps = min(64, 160 // (index + 1))
            centre = ((index + 0.5) / 2) ** 2
            signals = ((index + (np.arange(steps) + 0.5) / steps) / 2) ** 2
        else:
            centre = _SMOOTH_FROM * 2.0 ** ((index - _NEAR_NODES + 1) / 2)
            signals = np.array([centre])
        if self._asymptotic:
            return _Critical(signals, np.tile(self._asymptotic_values(signals), (3, 1)))
        runs, events = self.toys.fitted_to(centre).with_signal(centre, stream=2 + index)
        best, held = runs.fit(), runs.fit(centre)
        self._failures[index] = int(np.sum(~(best.converged & held.converged)))
        nearby = _Nearby.of(held, best)
        spread = math.sqrt(self._confidence * (1 - self._confidence) / self.toys.count)
        levels = self._confidence + np.array([0, -spread, spread])
        # A toy with n signal events is a toy of any signal, with the Poisson weight of that n.
        values = [
            _weighted_quantiles(nearby(own), (own / centre) ** (events - centre), levels)
            for own in signals
        ]
        # Only a free background that mimics the signal takes the value below the one-sided χ²'s,
        # and then it changes too abruptly for nodes this far apart.
        least = special.ndtri(levels[:, None]) ** 2 if centre > _SMOOTH_FROM else 0.0
        return _Critical(signals, np.maximum(np.transpose(values), least))

    def _asymptotic_values(self, signals: NDArray) -> NDArray:
        """χ² with one degree of freedom, but for the best fits that the bound s ≥ 0 holds up."""
        runs = self.toys.expected(len(signals) + 1)
        log_likelihood = runs.fit(np.r_[0.0, signals]).log_likelihood
        distance = np.sqrt(np.maximum(2 * (log_likelihood[0] - log_likelihood[1:]), 1e-12))

        def is_above(root: NDArray) -> NDArray:
            deficit = np.where(root > distance, (root**2 + distance**2) / (2 * distance), root)
            return special.ndtr(root) - special.ndtr(-deficit) > self._confidence

        return bisect(is_above, np.zeros(len(signals)), 10.0, 30) ** 2

    def events_like_signal(self, signal: float) -> float:
        """How many background events decide a limit of this size: the A of its counting form."""
        shares = self.toys.sizes @ self.toys.backgrounds
        odds = self.toys.signal / np.maximum(shares + signal * self.toys.signal, 1e-300)
        return float((shares @ odds) ** 2 / (shares @ odds**2 + 1e-300))


construction = functools.lru_cache(maxsize=64)(Construction)
"""A limit and its expected band, or a loop over runs, share their toys through this."""


def _weighted_quantiles(values: NDArray, weights: NDArray, levels: NDArray) -> NDArray:
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    return values[order[np.searchsorted(below, levels * below[-1]).clip(max=len(order) - 1)]]


def _settle(
    runs: Runs, best: Maximum, start: NDArray, end_of: Callable[[_Nearby], NDArray]
) -> tuple[NDArray, _Nearby, NDArray]:
    """Fit at the end of the interval that the last fit gave, until it stays where it is."""
    point, rounds = np.maximum(start, 1e-6), []
    for _ in range(_MOST_ROUNDS):
        held = runs.fit(point)
        nearby = _Nearby.of(held, best)
        end = end_of(nearby)
        rounds.append((nearby, end))
        # Over a twentieth of the way to the best fit, the counting form is as good as a fit.
        step = np.maximum(end, 1e-6) - point
        is_near = np.abs(step) <= np.abs(point - best.signal) / 20 + 1e-6
        settled = is_near & (np.abs(nearby(point + step) - nearby.statistic) < _SMALL_CHANGE)
        if settled.all():
            return end, nearby, np.asarray(held.converged)
        point = np.where(settled, point, point + step)
    # Where q grazes the critical value, fits can alternate between two ends. Take the outer one.
    earlier, other = rounds[-2]
    grazes = np.abs(nearby(earlier.signal) - earlier.statistic) < _SMALL_CHANGE
    is_outer = settled | (np.abs(end - best.signal) >= np.abs(other - best.signal))
    return np.where(is_outer, end, other), nearby, held.converged & (settled | grazes)


def _upper(belt: _Critical, fitted: NDArray, nearby: _Nearby, row: int = 0) -> NDArray:
    inside = np.maximum(fitted, np.minimum(nearby.least, nearby.signal))
    highest = np.maximum(_allowed_range(belt, nearby, row)[1], inside)
    above = np.searchsorted(belt.signals, highest, side="right").clip(max=len(belt.signals) - 1)
    return _crossing(belt, nearby, row, highest, belt.signals[above])


def _lower(belt: _Critical, fitted: NDArray, nearby: _Nearby) -> NDArray:
    inside = np.minimum(fitted, np.maximum(nearby.least, nearby.signal))
    lowest = np.minimum(_allowed_range(belt, nearby, 0)[0], inside).clip(min=belt.signals[0])
    below = np.searchsorted(belt.signals, lowest) - 1
    return np.where(below < 0, 0.0, _crossing(belt, nearby, 0, lowest, belt.signals[below]))


def _allowed_range(belt: _Critical, nearby: _Nearby, row: int) -> tuple[NDArray, NDArray]:
    """The lowest and the highest of the belt's signals that each run allows; it may have holes."""
    signals, ends = belt.signals[:, None], []
    for start in range(0, len(nearby.signal), _ROWS):
        some = _Nearby(*(own[None, start : start + _ROWS] for own in nearby))
        allowed = some(signals) <= belt.values[row][:, None] + TIE
        first, last = allowed.argmax(axis=0), -1 - allowed[::-1].argmax(axis=0)
        ends.append(np.where(allowed.any(axis=0), belt.signals[[first, last]], [[np.inf], [0.0]]))
    return tuple(np.hstack(ends))


def _crossing(
    belt: _Critical, nearby: _Nearby, row: int, allowed: NDArray, excluded: NDArray
) -> NDArray:
    def excess(signal: NDArray) -> NDArray:
        return nearby(signal) - np.interp(signal, belt.signals, belt.values[row])

    smooth = bisect(lambda signal: excess(signal) > TIE, allowed, excluded, 24)
    # Where the critical value is the run's own q, it jumps away somewhere before the next signal.
    jumps = (np.abs(excess(allowed)) < TIE / 100) & (np.maximum(allowed, excluded) < _SMOOTH_FROM)
    return np.where(jumps, (allowed + excluded) / 2, smooth)
