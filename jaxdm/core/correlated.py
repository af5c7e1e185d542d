"""A few correlated numbers, with error propagation by autodiff."""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

# A pivot this far below its diagonal entry has lost nearly all its digits.
_SINGULAR = 1e-11


def total(terms: Iterable[Array]) -> Array:
    """Like ``sum``, without a leading zero to compile."""
    return functools.reduce(operator.add, terms)


class Correlated(NamedTuple):
    """A few numbers, and the lower triangle of their covariance, row by row.

    Each is an array of its own, over independent cases. XLA then fuses a whole formula into one
    loop over the cases, where small matrices would each get a slow loop of their own.
    """

    values: Sequence[Array] | Array
    triangle: Sequence[Array] | Array

    @classmethod
    def of(cls, values: Sequence[Array], covariance: Callable[[int, int], Array]) -> "Correlated":
        return cls(values, [covariance(i, j) for i in range(len(values)) for j in range(i + 1)])

    def covariance(self, i: int, j: int) -> Array:
        row = max(i, j)
        return self.triangle[row * (row + 1) // 2 + min(i, j)]

    def matrix(self) -> Array:
        rows = range(len(self.values))
        return jnp.array([[self.covariance(i, j) for j in rows] for i in rows])

    def map(self, function: Callable[[Sequence[Array]], list[Array]]) -> "Correlated":
        """The function's results, with their covariance J C Jᵀ."""
        results, jacobian_times = jax.linearize(function, list(self.values))
        rows = range(len(self.values))
        columns = [jacobian_times([self.covariance(i, j) for i in rows]) for j in rows]
        both = [jacobian_times(list(row)) for row in zip(*columns, strict=True)]
        return Correlated.of(results, lambda i, j: both[j][i])

    def stacked(self) -> "Correlated":
        """The same in two arrays, so that two kernels compute what would take one a number."""
        return jax.lax.optimization_barrier(Correlated(*map(jnp.stack, self)))


def chi_square(values: Sequence[Array], covariance: Callable[[int, int], Array]) -> Array:
    """xᵀ C⁻¹ x, or NaN where C is singular.

    Gaussian elimination is written out, since for sizes near 4 that is many times faster than a
    batched call to LAPACK. It runs on C bordered by x, whose corner ends as −xᵀ C⁻¹ x. XLA would
    start a new loop at each division, so rows are scaled instead, and the scale divided out last.
    """
    size = len(values)
    rows: list[list[Any]] = [[covariance(i, j) for j in range(i + 1)] for i in range(size)]
    floors = [_SINGULAR * row[-1] for row in rows]
    rows.append([*values, 0.0])
    scale: Any = 1.0
    for k, floor in enumerate(floors):
        inverse = jnp.where(rows[k][k] > floor * scale, _rough_inverse(rows[k][k]), jnp.nan)
        growth = rows[k][k] * inverse
        scale *= growth
        for i in range(k + 1, size + 1):
            factor = rows[i][k] * inverse
            for j in range(k + 1, i + 1):
                rows[i][j] = rows[i][j] * growth - factor * rows[j][k]
    return -rows[size][size] / scale


def _rough_inverse(x: Array) -> Array:
    """1/x to within 13%, from the bits of a positive double. To a derivative it is a constant."""
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x), jnp.int64)
    return jax.lax.bitcast_convert_type(0x7FE0_0000_0000_0000 - bits, jnp.float64)
