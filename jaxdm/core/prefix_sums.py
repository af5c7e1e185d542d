"""Cumulative sums along the last axis, faster on a CPU than ``jnp.cumsum``."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_BLOCK = 16


def prefix_sums(terms: Float[Array, "... n"]) -> Float[Array, "... n"]:
    """Products with a triangle of ones, block by block. A NaN or inf spoils its whole row."""
    *leading, size = terms.shape
    if size <= 3 * _BLOCK:
        return jnp.tensordot(terms, np.triu(np.ones((size, size))), axes=1)
    padded = jnp.pad(terms, [(0, 0)] * len(leading) + [(0, -size % _BLOCK)])
    within = prefix_sums(padded.reshape(-1, _BLOCK)).reshape(*leading, -1, _BLOCK)
    through = prefix_sums(within[..., -1])
    before = jnp.pad(through[..., :-1], [(0, 0)] * len(leading) + [(1, 0)])
    return (within + before[..., None]).reshape(*leading, -1)[..., :size]
