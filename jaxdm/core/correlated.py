"""A few correlated numbers, with error propagation by autodiff."""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# A pivot this far below its diagonal entry has lost nearly all its digits.
_SINGULAR = 1e-11


def total(terms: Iterable[Array]) -> Array:
    """Like ``sum``, without a leading zero to compile."""
    return functools.reduce(operator.add, terms)


class Correlated(NamedTuple):
    """Trailing axes hold independent cases. Having them last lets a CPU vectorise over them."""

    values: Float[Array, "n ..."]
    covariance: Float[Array, "n n ..."]

    def map(self, function: Callable[[Array], Array]) -> "Correlated":
        """The function's results, with their covariance J C Jᵀ."""
        results, jacobian_times = jax.linearize(function, self.values)
        on_columns = jax.vmap(jacobian_times, in_axes=1, out_axes=1)
        return Correlated(results, jax.vmap(jacobian_times)(on_columns(self.covariance)))


def chi_square(values: Sequence[Array], covariance: Callable[[int, int], Array]) -> Array:
    """xᵀ C⁻¹ x, or NaN where C is singular.

    Gaussian elimination is written out, since for sizes near 4 that is many times faster than a
    batched call to LAPACK.
    """
    values = list(values)
    rows = [[covariance(i, j) for j in range(i + 1)] for i in range(len(values))]
    floors = [_SINGULAR * row[-1] for row in rows]
    terms = []
    for k, floor in enumerate(floors):
        inverse = 1 / jnp.where(rows[k][k] > floor, rows[k][k], jnp.nan)
        terms.append(values[k] ** 2 * inverse)
        for i in range(k + 1, len(values)):
            factor = rows[i][k] * inverse
            values[i] -= factor * values[k]
            for j in range(k + 1, i + 1):
                rows[i][j] -= factor * rows[j][k]
    return total(terms)
