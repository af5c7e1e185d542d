"""BFGS in a trust region, inside a box."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdm.core.linear import Factored
from jaxdm.likelihood.search import choose

Objective: TypeAlias = Callable[[Array], tuple[Array, Array, Array]]
"""The value, the gradient, and one more number to keep."""

LARGEST_STEP = 2.0
_SMALLEST_STEP = 1e-8
_ROUNDS_PER_DIMENSION = 40


class Minimum(NamedTuple):
    point: Array
    value: Array
    gradient: Array
    extra: Array
    hessian: Array
    converged: Array


def minimise(
    objective: Objective,
    start: Array,
    box: tuple[Array, Array],
    hessian: Array,
    tolerance: Callable[[Array], Any],
    aim: Callable[[Array, Array], Array] = lambda point, extra: point,
) -> Minimum:
    """Descend until the value is expected to fall by less than ``tolerance(value)``.

    ``aim`` may move the start once the objective's extra number is known there. A start with an
    infinite value stays. The objective is called in one place, and so compiled once.
    """
    lower, upper = box

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        here, step, gain, radius, rounds = state
        trial = jnp.clip(here.point + step, lower, upper)
        value, gradient, extra = objective(trial)
        usable = jnp.isfinite(value + gradient.sum())
        value, gradient = jnp.where(usable, value, jnp.inf), jnp.where(usable, gradient, 0.0)
        is_first, fall, length = jnp.isinf(here.value), here.value - value, jnp.abs(step).max()
        learns = ~is_first & (fall > -10 * (1 + gain))
        hessian = jnp.where(
            learns, _bfgs(here.hessian, step, gradient - here.gradient), here.hessian
        )
        grown = jnp.minimum(jnp.maximum(radius, 3 * length), LARGEST_STEP)
        radius = jnp.where(is_first | (fall > 0.1 * gain), grown, length / 3)
        point, value, gradient, extra = choose(
            is_first | (fall > 0), (trial, value, gradient, extra), here[:4]
        )
        low, high = lower - point, upper - point
        step = box_step(hessian, gradient, jnp.maximum(low, -radius), jnp.minimum(high, radius))
        change = hessian @ step
        gain, goal = -step @ (gradient + change / 2), tolerance(value)
        # A Hessian that is too large promises little gain, so the slope must be small as well.
        steepest = jnp.abs(jnp.clip(-gradient, 1e3 * low, 1e3 * high)).max()
        done = ((gain < goal) & (steepest**2 < 30 * goal)) | (radius < _SMALLEST_STEP)
        last = jnp.clip(point + step, lower, upper), value - gain, gradient + change
        found = Minimum(*choose(done, last, (point, value, gradient)), extra, hessian, done)
        aimed = jnp.clip(aim(point, extra), lower, upper)
        moves = (rounds == 0) & jnp.any(aimed != point)
        found = choose(moves, here._replace(point=aimed), found)
        found = found._replace(converged=found.converged | (jnp.isinf(value) & ~moves))
        return found, jnp.where(moves, 0.0, step), gain, radius, rounds + 1

    zero, nothing = jnp.zeros(()), jnp.zeros_like(start)
    first = Minimum(start, zero + jnp.inf, nothing, zero, hessian, jnp.asarray(False))
    return jax.lax.while_loop(
        lambda state: ~state[0].converged & (state[4] < _ROUNDS_PER_DIMENSION * len(start)),
        advance,
        (first, nothing, zero, zero + LARGEST_STEP, jnp.zeros((), int)),
    )[0]


def box_step(hessian: Array, gradient: Array, low: Array, high: Array) -> Array:
    """A step from ``low`` to ``high`` down the quadratic model, sliding along walls it meets."""

    def slide(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, pinned, _ = state
        move = -solve_free(hessian, gradient + hessian @ step, ~pinned)
        wall = jnp.where(move > 0, high, low)
        room = jnp.where(move != 0, (wall - step) / move, 1.0)
        share = jnp.minimum(room.min(), 1.0)
        hit = (room <= share) & (share < 1)
        return jnp.where(hit, wall, step + share * move), pinned | hit, hit.any()

    pinned = (low == high) | ((low == 0) & (gradient > 0)) | ((high == 0) & (gradient < 0))
    first = jnp.clip(0.0, low, high), pinned, jnp.asarray(True)
    return jax.lax.while_loop(lambda state: state[2], slide, first)[0]


def solve_free(hessian: Array, vector: Array, free: Array) -> Array:
    """The solution among the free coordinates, with the others at zero."""
    identity = np.eye(len(vector))
    # The factor keeps the matrix invertible along directions that the data leave flat.
    matrix = jnp.where(free[:, None] & free[None, :], hessian, identity) * (1 + 1e-10 * identity)
    return jnp.nan_to_num(Factored.of(matrix).solve(jnp.where(free, vector, 0.0)))


def _bfgs(hessian: Array, step: Array, difference: Array) -> Array:
    """The update with Powell's damping, which keeps the matrix positive definite."""
    expected = hessian @ step
    modelled, seen = step @ expected, step @ difference
    weight = jnp.where(seen < 0.2 * modelled, 0.8 * modelled / (modelled - seen), 1.0)
    mixed = weight * difference + (1 - weight) * expected
    change = jnp.outer(mixed, mixed) / (step @ mixed) - jnp.outer(expected, expected) / modelled
    return jnp.where(modelled > 1e-30, hessian + change, hessian)
