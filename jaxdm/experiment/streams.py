"""The random numbers of simulated runs."""

import functools
import zlib
from collections.abc import Hashable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxdm.core.errors import InputError
from jaxdm.core.prefix_sums import prefix_sums
from jaxdm.core.validation import is_traced, whole_number

GENERATOR = "threefry2x32"
"""JAX's usual one, whatever its settings say. The others give a run other numbers under vmap."""

Drawn: TypeAlias = dict[Hashable, Array]
"""What the streams of one seed have drawn. It is the same whatever the spectrum."""


class RandomStream:
    """One data set's random numbers. Other targets and other stream numbers get independent ones.

    Args:
        drawn: where to keep them, if they will be asked for again.
    """

    def __init__(
        self, seed: int | PRNGKeyArray, target_name: str, number: int, drawn: Drawn | None = None
    ) -> None:
        if not (isinstance(seed, jax.Array) and (seed.ndim or not jnp.issubdtype(seed.dtype, int))):
            if not is_traced(seed) and whole_number("The seed", np.asarray(seed).item()) >= 2**63:
                raise InputError(f"The seed must be below 2**63, not {seed}.")
            seed = jax.random.key(seed, impl=GENERATOR)
        self._name, self._drawn = (zlib.crc32(target_name.encode()), number), drawn
        self.key = functools.reduce(jax.random.fold_in, self._name, seed)

    def branch(self, number: int) -> "RandomStream":
        """Another stream, independent of this one."""
        return RandomStream(self.key, "branch", number)

    def normals(self, runs: range) -> Float[Array, " runs"]:
        """One standard normal number for each run."""
        return _normals(self.key, np.arange(runs.start, runs.stop))

    def arrivals(self, runs: range, capacity: int) -> Float[Array, "runs capacity"]:
        """Each run's first arrival times in a unit Poisson process, whatever the capacity."""
        drawn, entry = {} if self._drawn is None else self._drawn, (self._name, runs, capacity)
        if entry not in drawn:
            with jax.threefry_partitionable(True):  # or a longer draw would start differently
                drawn[entry] = _arrivals(self.key, np.arange(runs.start, runs.stop), capacity)
        return drawn[entry]


@functools.partial(jax.jit, static_argnames="capacity")
def _arrivals(key: PRNGKeyArray, runs: Int[Array, " runs"], capacity: int) -> Array:
    def gaps(run: Array) -> Array:
        return jax.random.exponential(jax.random.fold_in(key, run), (capacity,))

    return prefix_sums(jax.vmap(gaps)(runs))


@jax.jit
def _normals(key: PRNGKeyArray, runs: Int[Array, " runs"]) -> Array:
    return jax.vmap(lambda run: jax.random.normal(jax.random.fold_in(key, run)))(runs)
