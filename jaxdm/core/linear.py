"""Positive definite systems, safe under ``vmap``.

JAX spreads a large batch of LAPACK calls over XLA's threads, and waits for them in one of those
threads. With as many such calls at once as there are threads, it waits for ever. So a batch is
taken one matrix at a time.
"""

from typing import NamedTuple

import jax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import cho_solve, cholesky
from jaxtyping import Array, Float


@sequential_vmap
def _factor(matrix: Array) -> Array:
    return cholesky(matrix, lower=True)


@sequential_vmap
def _solve(factor: Array, right: Array) -> Array:
    return cho_solve((factor, True), right)


class Factored(NamedTuple):
    """A matrix with its Cholesky factor."""

    matrix: Float[Array, "n n"]
    factor: Float[Array, "n n"]

    @classmethod
    def of(cls, matrix: Array) -> "Factored":
        return cls(matrix, _factor(jax.lax.stop_gradient(matrix)))

    def solve(self, right: Array) -> Array:
        """It has the derivative of the solution, not that of the factorisation."""
        return jax.lax.custom_linear_solve(
            lambda x: self.matrix @ x, right, lambda _, b: _solve(self.factor, b), symmetric=True
        )
