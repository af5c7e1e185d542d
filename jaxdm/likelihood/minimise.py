"""Many small minimisations at once: BFGS in a trust region, inside a box.

The steps are taken in NumPy, so that each round evaluates only the problems that are unfinished
and the likelihood is compiled once. Under ``vmap``, every problem would wait for the slowest.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Objective: TypeAlias = Callable[[NDArray, NDArray], tuple[NDArray, NDArray]]
"""The values and gradients of the problems with these row numbers, at these points."""

_LARGEST_STEP = 2.0
_SMALLEST_STEP = 1e-8
_ROUNDS_PER_DIMENSION = 40


class Minima(NamedTuple):
    """One row for each problem."""

    point: NDArray
    value: NDArray
    gradient: NDArray
    hessian: NDArray
    converged: NDArray

    def rows(self, index: NDArray) -> "Minima":
        return Minima(*(field[index] for field in self))

    def put(self, index: NDArray, other: "Minima") -> None:
        for field, new in zip(self, other, strict=True):
            field[index] = new


def minimise(
    objective: Objective,
    start: NDArray,
    box: tuple[NDArray, NDArray],
    hessian: NDArray,
    tolerance: Callable[[NDArray, NDArray], NDArray] | float,
) -> Minima:
    """Descend until the value is expected to fall by less than ``tolerance``.

    That may be a function of the row numbers and their values. A problem whose start has an
    infinite value stays there.
    """
    lower, upper = (np.broadcast_to(side, start.shape) for side in box)
    point, hessian, rows = np.clip(start, lower, upper), hessian.copy(), np.arange(len(start))
    value, gradient = objective(rows, point)
    radius, rows = np.full(len(start), _LARGEST_STEP), rows[np.isfinite(value)]
    for _ in range(_ROUNDS_PER_DIMENSION * start.shape[1]):
        low, high, reach = lower[rows] - point[rows], upper[rows] - point[rows], radius[rows, None]
        slope, curvature = gradient[rows], hessian[rows]
        step = box_step(curvature, slope, np.maximum(low, -reach), np.minimum(high, reach))
        change = np.einsum("nij,nj->ni", curvature, step)
        gain = -np.sum(step * (slope + change / 2), axis=1)
        goal = tolerance(rows, value[rows]) if callable(tolerance) else tolerance
        # A Hessian that is too large promises little gain, so the slope must be small as well.
        steepest = np.abs(np.clip(-slope, 1e3 * low, 1e3 * high)).max(axis=1)
        done = ((gain < goal) & (steepest**2 < 30 * goal)) | (reach[:, 0] < _SMALLEST_STEP)
        gradient[rows[done]] += change[done]
        value[rows[done]] -= gain[done]
        point[rows[done]] += step[done]
        rows, step, gain = rows[~done], step[~done], gain[~done]
        if not rows.size:
            break
        trial_value, trial_gradient = objective(rows, point[rows] + step)
        fall, length = value[rows] - trial_value, np.abs(step).max(axis=1)
        informative = fall > -10 * (1 + gain)
        learners, difference = rows[informative], (trial_gradient - gradient[rows])[informative]
        hessian[learners] = _bfgs(hessian[learners], step[informative], difference)
        grown = np.minimum(np.maximum(radius[rows], 3 * length), _LARGEST_STEP)
        radius[rows] = np.where(fall > 0.1 * gain, grown, length / 3)
        moved = rows[fall > 0]
        point[moved] += step[fall > 0]
        value[moved], gradient[moved] = trial_value[fall > 0], trial_gradient[fall > 0]
    converged = ~np.isin(np.arange(len(start)), rows)
    return Minima(np.clip(point, lower, upper), value, gradient, hessian, converged)


def box_step(hessian: NDArray, gradient: NDArray, low: NDArray, high: NDArray) -> NDArray:
    """A step from ``low`` to ``high`` down the quadratic model, sliding along walls it meets."""
    step = np.clip(0.0, low, high)
    pinned = (low == high) | ((low == 0) & (gradient > 0)) | ((high == 0) & (gradient < 0))
    rows, identity = np.arange(len(step)), np.eye(step.shape[1])
    while rows.size:
        free = ~pinned[rows]
        slope = gradient[rows] + np.einsum("nij,nj->ni", hessian[rows], step[rows])
        # The factor keeps the matrix invertible along directions that the data leave flat.
        matrix = np.where(free[:, :, None] & free[:, None, :], hessian[rows], identity)
        move = np.linalg.solve(matrix * (1 + 1e-10 * identity), -(slope * free)[..., None])[..., 0]
        wall = np.where(move > 0, high[rows], low[rows])
        room = np.divide(wall - step[rows], move, out=np.ones_like(move), where=move != 0)
        share = np.minimum(room.min(axis=1, keepdims=True), 1.0)
        hit = (room <= share) & (share < 1)
        step[rows] = np.where(hit, wall, step[rows] + share * move)
        pinned[rows] |= hit
        rows = rows[hit.any(axis=1)]
    return step


def _bfgs(hessian: NDArray, step: NDArray, difference: NDArray) -> NDArray:
    """The update with Powell's damping, which keeps the matrix positive definite."""
    expected = np.einsum("nij,nj->ni", hessian, step)
    modelled, seen = (np.sum(step * y, axis=1, keepdims=True) for y in (expected, difference))
    usable = modelled > 1e-30
    damped = usable & (seen < 0.2 * modelled)
    weight = np.divide(0.8 * modelled, modelled - seen, out=np.ones_like(seen), where=damped)
    mixed = weight * difference + (1 - weight) * expected

    def projector(vector: NDArray) -> NDArray:
        norm = np.where(usable, np.sum(step * vector, axis=1, keepdims=True), np.inf)
        return vector[:, :, None] * (vector / norm)[:, None, :]

    return hessian - projector(expected) + projector(mixed)


def measured_hessian(objective: Objective, point: NDArray, upper: NDArray) -> NDArray:
    """From differences of the gradient, with every curvature made positive."""
    count, size = point.shape
    shifts = np.where(point + 1e-5 > upper, -1e-5, 1e-5)[:, :, None] * np.eye(size)
    points = np.concatenate([point[:, None], point[:, None] + shifts], axis=1)
    _, gradients = objective(np.repeat(np.arange(count), size + 1), points.reshape(-1, size))
    gradients = gradients.reshape(points.shape)
    slopes = (gradients[:, 1:] - gradients[:, :1]) / shifts.sum(axis=2, keepdims=True)
    curvatures, axes = np.linalg.eigh((slopes + slopes.transpose(0, 2, 1)) / 2)
    return np.einsum("nik,nk,njk->nij", axes, np.maximum(np.abs(curvatures), 1e-3), axes)
