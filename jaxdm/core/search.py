"""Roots and minima of scalar functions in a fixed number of steps, for use under ``vmap``.

A solver that loops until it converges would make every run of a batch wait for the slowest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdm.core.validation import Numbers, Scalar

Curve = Callable[[Numbers], Array]

_HUGE, _INDEX_BITS = 1e300, 0xFF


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
    """Up to 256 values, none negative, at evenly spaced points from ``start`` to ``stop``."""

    start: Scalar
    stop: Scalar
    values: Numbers

    def point(self, index: Numbers) -> Array:
        """Exact at both ends, which mean a mass of zero or infinity."""
        last = len(self.values) - 1
        inside = self.start + (self.stop - self.start) / last * jnp.maximum(index, 0)
        return jnp.where(index >= last, self.stop, inside)

    def _least(self) -> Array:
        """The lowest value, with its index in its last bits.

        XLA would fuse the function into the loop of ``argmin``, which it does not vectorise.
        """
        bounded = jnp.clip(jax.lax.stop_gradient(self.values), 1 / _HUGE, _HUGE)
        bits = bounded.view(jnp.int64) & ~_INDEX_BITS | np.arange(len(self.values))
        return bits.view(jnp.float64).min()

    def _lowest_index(self) -> Array:
        return self._least().view(jnp.int64) & _INDEX_BITS

    def lowest(self) -> Array:
        """NaN if no value is finite."""
        return jnp.where(self._least() < _HUGE / 2, self.point(self._lowest_index()), jnp.nan)

    def around_lowest(self) -> tuple[Array, Array]:
        index = self._lowest_index()
        return self.point(index - 1), self.point(index + 1)

    def vertex(self) -> Array:
        """The minimum of the parabola through the three lowest points, kept within the range."""
        lowest = self._lowest_index()
        middle = jnp.clip(lowest, 1, len(self.values) - 2)
        before, at, after = jax.lax.dynamic_slice_in_dim(self.values, middle - 1, 3)
        curvature = before - 2 * at + after
        vertex = middle + (before - after) / (2 * curvature)
        usable = (curvature > 0) & jnp.isfinite(vertex)
        return self.point(jnp.where(usable, vertex, lowest))


def zoom_to_minimum(
    function: Curve, start: Scalar, stop: Scalar, *, points: int, passes: int, unroll: bool = False
) -> tuple[Samples, Samples]:
    """Sample a range, then the two cells around the lowest point, and so on. NaN counts as high.

    The samples of the first and of the last pass are returned.
    """
    shares = np.linspace(0, 1, points)

    def step(ends: tuple[Scalar, Scalar], _: None) -> tuple[tuple[Scalar, Scalar], Samples]:
        values = function(ends[0] * (1 - shares) + ends[1] * shares)
        samples = Samples(*ends, jnp.where(jnp.isnan(values), jnp.inf, values))
        return samples.around_lowest(), samples

    every: Any = jax.lax.scan(step, (start, stop), length=passes, unroll=unroll)[1]
    return Samples(start, stop, every.values[0]), Samples(*(own[-1] for own in every))
