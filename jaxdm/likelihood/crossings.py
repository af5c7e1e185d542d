"""Following the profile likelihood outward until it has risen by a given amount."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxdm.likelihood.coordinates import CROSS_SECTION, MASS
from jaxdm.likelihood.minimise import Minima, Objective, box_step, minimise
from jaxdm.likelihood.scan import box_with
from jaxdm.likelihood.surface import Surface
from jaxdm.physics.constants import PROTON_MASS

_ROUNDS = 60
_LARGEST_STEP = 1.0  # in the logarithm
_PRECISION = 1e-4  # of −ln L
# Newton's last step starts within this share of the wanted number of standard deviations.
_CLOSE = 0.01


class Quantity(NamedTuple):
    """What is profiled: a coordinate, after ``per_coupling`` has made the second one ln fp2."""

    axis: int
    per_coupling: bool = False

    def shift(self, points: NDArray) -> NDArray:
        """The surface's coordinates minus these: 2 ln(μ_p / m_p), or nothing."""
        shift = np.zeros_like(points)
        if self.per_coupling:
            shift[..., CROSS_SECTION] = -2 * np.log1p(PROTON_MASS * np.exp(-points[..., MASS]))
        return shift

    def objective(self, surface: Surface, runs: NDArray) -> Objective:
        def evaluate(rows: NDArray, points: NDArray) -> tuple[NDArray, NDArray]:
            value, gradient, _ = surface(runs[rows], points + self.shift(points))
            if self.per_coupling:
                slope = 2 / (1 + np.exp(points[:, MASS]) / PROTON_MASS)
                gradient[:, MASS] += slope * gradient[:, CROSS_SECTION]
            return value, gradient

        return evaluate


class Crossings(NamedTuple):
    point: NDArray
    """Where the profile crosses the level, in the surface's coordinates."""
    is_open: NDArray
    converged: NDArray
    lowest_point: NDArray
    lowest_value: NDArray
    """The lowest that was met on the way, which shows up a false best fit."""


def find_crossings(
    surface: Surface,
    runs: NDArray,
    quantity: Quantity,
    sign: int,
    anchors: Minima,
    floor: NDArray,
    deviations: float,
) -> Crossings:
    """From each anchor, go up (``sign`` 1) or down to where √(2 (−ln L − floor)) = deviations.

    That root is linear in the parameter for a Gaussian likelihood, so Newton's method on it takes
    few steps. Bisection guards it.
    """
    axis, rows = quantity.axis, np.arange(len(runs))
    base = anchors.rows(rows)._replace(point=anchors.point - quantity.shift(anchors.point))
    lowest, accepted = base.rows(rows), base.rows(rows)
    # Positions are measured outward: the coordinate times the sign.
    edge = surface.upper[axis] if sign > 0 else -surface.lower[axis]
    inside, outside = sign * base.point[:, axis], np.full(len(runs), np.inf)
    width = np.sqrt(np.linalg.inv(base.hessian)[:, axis, axis])
    remaining = np.maximum(deviations - _height(base.value, floor), _CLOSE)
    target = np.minimum(inside + np.minimum(width * remaining, _LARGEST_STEP / 2), edge)
    is_open = inside >= edge
    rows = rows[~is_open]
    for _ in range(_ROUNDS):
        if not rows.size:
            break
        here = target[rows]
        found = _profile_at(surface, runs[rows], quantity, base.rows(rows), sign * here)
        height = _height(found.value, floor[rows])
        within, near = height <= deviations, height < 2 * deviations + 1
        base.put(rows[near], found.rows(near))
        accepted.put(rows[within], found.rows(within))
        better = found.value < lowest.value[rows]
        lowest.put(rows[better], found.rows(better))
        inside[rows[within]], outside[rows[~within]] = here[within], here[~within]
        # A point that was judged from far away may have been judged in the wrong valley.
        outside[rows[outside[rows] - inside[rows] < 1e-3]] = np.inf
        newton = here + _newton_step(height, sign * found.gradient[:, axis], deviations)
        close = (np.abs(height - deviations) < _CLOSE * deviations) & (np.abs(newton - here) < 0.02)
        bracketed = (newton > inside[rows]) & (newton < outside[rows])
        # Where Newton's step fails, the last point may lie in another valley than the accepted one.
        astray = rows[~close & (~bracketed | np.isinf(outside[rows]))]
        base.put(astray, accepted.rows(astray))
        guarded = np.where(bracketed | close, newton, (inside[rows] + outside[rows]) / 2)
        target[rows] = np.minimum(np.minimum(guarded, inside[rows] + _LARGEST_STEP), edge)
        is_open[rows] = inside[rows] >= edge
        rows = rows[~(is_open[rows] | (close & found.converged))]
    base.point[:, axis] = sign * target
    points = [point + quantity.shift(point) for point in (base.point, lowest.point)]
    converged = ~np.isin(np.arange(len(runs)), rows)
    return Crossings(points[0], is_open, converged, points[1], lowest.value)


def _height(value: NDArray, floor: NDArray) -> NDArray:
    return np.sqrt(2 * np.maximum(value - floor, 0.0))


def _newton_step(height: NDArray, slope: NDArray, deviations: float) -> NDArray:
    """Infinite where the profile does not rise."""
    rises = (slope > 1e-12) & (height > 0) & np.isfinite(height)
    step = np.full(len(height), np.inf)
    step[rises] = (deviations - height[rises]) * height[rises] / slope[rises]
    return step


def _profile_at(
    surface: Surface, runs: NDArray, quantity: Quantity, base: Minima, position: NDArray
) -> Minima:
    moved = base.point.copy()
    moved[:, quantity.axis] = position
    lower, upper = box_with(surface, moved, [quantity.axis])
    step = box_step(base.hessian, np.zeros_like(moved), lower - base.point, upper - base.point)
    guess = base.point + np.clip(step, -2 * _LARGEST_STEP, 2 * _LARGEST_STEP)
    objective = quantity.objective(surface, runs)
    found = minimise(objective, guess, (lower, upper), base.hessian, _PRECISION)
    # The guess may have left the masses that can give every event.
    if (lost := np.flatnonzero(np.isinf(found.value))).size:
        objective, box = quantity.objective(surface, runs[lost]), (lower[lost], upper[lost])
        found.put(lost, minimise(objective, moved[lost], box, base.hessian[lost], _PRECISION))
    return found
