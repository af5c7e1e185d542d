"""Fixed Gauss–Legendre rules, for integrals that JAX can differentiate."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def gauss_legendre(
    edges: Float[Array, "... edges"], order: int
) -> tuple[Float[Array, "... panels order"], Float[Array, "... panels order"]]:
    """Nodes and weights for each panel between neighbouring edges."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    start, width = edges[..., :-1, None], jnp.diff(edges)[..., None]
    shape = (1,) * edges.ndim + (order,)
    return start + width * ((nodes + 1) / 2).reshape(shape), width * (weights / 2).reshape(shape)


def gauss_legendre_in_root(
    edges: Float[Array, "... edges"], order: int
) -> tuple[Float[Array, "... panels order"], Float[Array, "... panels order"]]:
    """The same rule taken in √x, which integrates a factor 1/√x exactly."""
    roots, weights = gauss_legendre(safe_sqrt(edges), order)
    return roots**2, 2 * roots * weights


def safe_sqrt(x: Array) -> Array:
    """√x, with value and gradient zero where x ≤ 0."""
    return jnp.where(x <= 0, 0.0, jnp.sqrt(jnp.where(x <= 0, 1.0, x)))


def running_total(terms: Float[Array, " n"]) -> Float[Array, " n+1"]:
    """Cumulative sums that start from zero."""
    return jnp.concatenate([jnp.zeros(1), jnp.cumsum(terms)])
