"""Roots and minima of scalar functions in a fixed number of steps, for use under ``vmap``.

A solver that loops until it converges would make every run of a batch wait for the slowest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Curve = Callable[[Array], Array]


@jax.custom_jvp
def as_root(function: Any, root: Array) -> Array:
    """``root``, with the derivative of the solution of ``function = 0``, not that of its search.

    ``function`` is an elementwise callable that holds its numbers as a pytree, like a ``Partial``.
    Unlike ``jax.lax.custom_root``, this traces it only if a derivative is asked for.
    """
    return root


@as_root.defjvp
def _root_derivative(
    primals: tuple[Any, Array], tangents: tuple[Any, Array]
) -> tuple[Array, Array]:
    function, root = primals
    root = as_root(function, root)
    _, slope = jax.jvp(function, (root,), (jnp.ones_like(root),))
    _, change = jax.jvp(lambda varied: varied(root), (function,), (tangents[0],))
    return root, -change / jnp.where(jnp.abs(slope) > 0, slope, jnp.inf)


def excess(function: Curve, level: Array, x: Array) -> Array:
    return function(x) - level


class Bracket(NamedTuple):
    """Two points, and a function's values there, which differ in sign."""

    left: Array
    right: Array
    at_left: Array
    at_right: Array

    def secant_root(self) -> Array:
        share = self.at_left / (self.at_left - self.at_right)
        share = jnp.where((share >= 0) & (share <= 1), share, 0.5)
        return self.left + share * (self.right - self.left)


def find_roots(function: Curve, bracket: Bracket, steps: int) -> Array:
    """A root, or a jump through zero, in each bracket, by the method of Anderson and Björck."""

    def step(_: int, old: Bracket) -> Bracket:
        point = old.secant_root()
        value = function(point)
        crossed = (value > 0) != (old.at_right > 0)
        damping = 1 - value / old.at_right
        # Next to a jump the damping tends to 0, and would throw the next point to the far end.
        kept = old.at_left * jnp.where(damping > 0.25, damping, 0.5)
        left, at_left = (
            jnp.where(crossed, old.right, old.left),
            jnp.where(crossed, old.at_right, kept),
        )
        return Bracket(left, point, at_left, value)

    return jax.lax.fori_loop(0, steps, step, bracket).secant_root()


class Samples(NamedTuple):
    """A function's values at evenly spaced points."""

    points: Float[Array, " n"]
    values: Float[Array, " n"]

    def lowest(self) -> Array:
        return self.points[jnp.argmin(self.values)]

    def around_lowest(self) -> tuple[Array, Array]:
        centre, spacing = self.lowest(), self.points[1] - self.points[0]
        start, stop = self.points[0], self.points[-1]
        return jnp.maximum(centre - spacing, start), jnp.minimum(centre + spacing, stop)

    def vertex(self) -> Array:
        """The minimum of the parabola through the three lowest points, kept within the range."""
        middle = jnp.clip(jnp.argmin(self.values), 1, len(self.values) - 2)
        before, at, after = (self.values[middle + shift] for shift in (-1, 0, 1))
        curvature, spacing = before - 2 * at + after, self.points[1] - self.points[0]
        vertex = self.points[middle] + spacing * (before - after) / (2 * curvature)
        usable = (curvature > 0) & jnp.isfinite(vertex)
        return jnp.where(usable, jnp.clip(vertex, self.points[0], self.points[-1]), self.lowest())


def zoom_to_minimum(
    function: Curve, start: Array, stop: Array, *, points: int, passes: int
) -> Samples:
    """Sample a range, then the two cells around the lowest point, and so on. NaN counts as high."""
    shares = np.linspace(0, 1, points)

    def step(_: int, state: tuple[tuple[Array, Array], Samples]) -> tuple:
        (low, high), _samples = state
        grid = low * (1 - shares) + high * shares
        values = function(grid)
        samples = Samples(grid, jnp.where(jnp.isnan(values), jnp.inf, values))
        return samples.around_lowest(), samples

    nothing = Samples(jnp.zeros(points), jnp.zeros(points))
    return jax.lax.fori_loop(0, passes, step, ((start, stop), nothing))[1]
