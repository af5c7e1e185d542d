"""A few correlated numbers, with error propagation by autodiff.

Matrices are tuples of scalars. For sizes near 4 that compiles to one loop over the batch, which
is many times faster than batched linear algebra.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

Vector = tuple[Array, ...]
Matrix = tuple[Vector, ...]

# A pivot this far below its diagonal entry has lost nearly all its digits.
_SINGULAR = 1e-11


def total(terms: Iterable[Array]) -> Array:
    """Like ``sum``, without a leading zero to compile."""
    return functools.reduce(operator.add, terms)


def symmetric(size: int, entry: Callable[[int, int], Array]) -> Matrix:
    """The matrix with ``entry(i, j)``, which is called once for each i ≥ j."""
    lower = {(i, j): entry(i, j) for i in range(size) for j in range(i + 1)}
    return tuple(tuple(lower[max(i, j), min(i, j)] for j in range(size)) for i in range(size))


def _dot(first: Sequence[Array], second: Sequence[Array]) -> Array:
    return total(a * b for a, b in zip(first, second, strict=True))


class Correlated(NamedTuple):
    values: Vector
    covariance: Matrix

    def map(self, function: Callable[[Vector], Vector]) -> "Correlated":
        """The results of an elementwise function, with their covariance J C Jᵀ."""
        values = tuple(jnp.broadcast_arrays(*self.values))

        def partials(index: int) -> Vector:
            def along(value: Array) -> Vector:
                return function((*values[:index], value, *values[index + 1 :]))

            return jax.jvp(along, (values[index],), (jnp.ones_like(values[index]),))[1]

        jacobian = list(zip(*map(partials, range(len(values))), strict=True))
        spread = [[_dot(row, column) for column in self.covariance] for row in jacobian]
        covariance = symmetric(len(jacobian), lambda i, j: _dot(spread[i], jacobian[j]))
        return Correlated(function(values), covariance)

    def scaled(self, factors: Sequence[Array]) -> "Correlated":
        values = tuple(f * value for f, value in zip(factors, self.values, strict=True))
        return Correlated(
            values,
            symmetric(len(values), lambda i, j: factors[i] * factors[j] * self.covariance[i][j]),
        )

    def minus(self, other: "Correlated") -> "Correlated":
        """The difference from independent numbers."""
        values = tuple(a - b for a, b in zip(self.values, other.values, strict=True))
        return Correlated(
            values,
            symmetric(len(values), lambda i, j: self.covariance[i][j] + other.covariance[i][j]),
        )

    def chi_square(self) -> Array:
        """xᵀ C⁻¹ x by Gaussian elimination, or NaN where C is singular."""
        values, rows = list(self.values), [list(row) for row in self.covariance]
        terms = []
        for k in range(len(values)):
            regular = rows[k][k] > _SINGULAR * self.covariance[k][k]
            inverse = 1 / jnp.where(regular, rows[k][k], jnp.nan)
            terms.append(values[k] ** 2 * inverse)
            for i in range(k + 1, len(values)):
                factor = rows[i][k] * inverse
                values[i] -= factor * values[k]
                for j in range(k + 1, i + 1):
                    rows[i][j] -= factor * rows[j][k]
        return total(terms)
