"""Applying a function that is written for one run to a batch, on all cores."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdm.core.errors import InputError
from jaxdm.core.executables import call_stored, quick_compilation
from jaxdm.core.precision import require_float64
from jaxdm.core.threads import map_in_threads
from jaxdm.core.validation import is_traced, under_jit
from jaxdm.experiment.dataset import Dataset, checked_dataset

# Chunks of about this many padded events stay in a core's cache.
_CHUNK_SLOTS = 2**15
_QUICK_SLOTS = 4096


def chunk_size_for(slots: int) -> int:
    """How many runs of this padded length to take at once: a power of two.

    It does not depend on the size of the batch, so each padded length compiles once.
    """
    return 2 ** max(0, min(10, (_CHUNK_SLOTS // slots).bit_length() - 1))


def aligned_empty(runs: int, slots: int) -> np.ndarray:
    """Doubles that start on a multiple of 64 bytes, which JAX then reads without a copy."""
    spare = np.empty(runs * slots + 8)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + runs * slots].reshape(runs, slots)


def batch_shape(datasets: Sequence[Dataset], per_run: Any = ()) -> tuple[int, ...]:
    """``()`` or ``(runs,)``, on which the data sets and the leaves of ``per_run`` must agree."""
    shapes = [dataset.batch_shape for dataset in datasets]
    shapes += [np.shape(leaf) for leaf in jax.tree.leaves(per_run)]
    batches = {shape for shape in shapes if shape}
    if len(batches) > 1 or any(len(shape) > 1 for shape in batches):
        raise InputError(
            f"The batches have different or nested sizes: {sorted(batches)}. Give every data set "
            "and every array of masses one entry for each run."
        )
    if (0,) in batches:
        raise InputError("The batch holds no runs. Check how it was selected.")
    return batches.pop() if batches else ()


def map_runs(
    function: Callable[..., Any],
    datasets: Sequence[Dataset],
    per_run: tuple[Any, ...] = (),
    shared: tuple[Any, ...] = (),
    *,
    takes_bins: bool = False,
    quick: bool = False,
    **options: Hashable,
) -> Any:
    """``function(datasets, *per_run, *shared, **options)`` for each run, compiled.

    The leaves of ``per_run`` are scalars, or hold one number for each run. A data set of one run
    is used with every run of the others. ``options`` are static: new ones compile again.

    ``quick`` is for a function that takes about a millisecond. For one run of up to a few thousand
    events it is then compiled without optimisation, in a third to a half of the time.
    """
    require_float64()
    datasets = [checked_dataset(dataset, takes_bins=takes_bins) for dataset in datasets]
    detectors = tuple((dataset.detector, dataset.edges) for dataset in datasets)
    batch = batch_shape(datasets, per_run)
    static = (function, tuple(sorted(options.items())))
    arrays = tuple(dataset.arrays for dataset in datasets)
    slots = max((dataset.energies.shape[-1] for dataset in datasets), default=1)
    if not batch:
        with quick_compilation(quick and slots <= _QUICK_SLOTS):
            return call_stored(_one_run, static, detectors, shared, (arrays, per_run))

    (runs,) = batch
    traced = is_traced(datasets, per_run, shared) or under_jit()
    broadcast = jnp.broadcast_to if traced else np.broadcast_to
    arrays = tuple(
        own
        if dataset.batch_shape
        else jax.tree.map(lambda leaf: broadcast(leaf, (runs, *np.shape(leaf))), own)
        for dataset, own in zip(datasets, arrays, strict=True)
    )
    varying = (arrays, jax.tree.map(lambda leaf: broadcast(leaf, (runs,)), per_run))
    if traced:
        return _many_runs(static, detectors, shared, varying)
    size = chunk_size_for(slots)
    compiled = functools.partial(_many_runs, static, *jax.device_put((detectors, shared)))
    return _in_chunks(compiled, jax.tree.map(np.asarray, varying), runs, size)


def _in_chunks(compiled: Callable[[Any], Any], varying: Any, runs: int, size: int) -> Any:
    def one_chunk(start: int) -> Any:
        # The last chunk repeats its final run, so that every chunk has the compiled shape.
        whole = start + size <= runs
        rows: Any = slice(start, start + size) if whole else np.arange(start, start + size)
        chunk = jax.tree.map(
            lambda leaf: leaf[rows] if whole else leaf.take(rows, axis=0, mode="clip"), varying
        )
        return jax.tree.map(np.asarray, compiled(chunk))

    chunks = list(map_in_threads(one_chunk, range(0, runs, size)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:runs], *chunks)


def _apply(static: Any, detectors: Any, shared: Any, varying: Any) -> Any:
    (function, options), (arrays, per_run) = static, varying
    datasets = tuple(
        Dataset.from_arrays(detector, energies, weights, variances, outside, edges)
        for (detector, edges), (energies, weights, variances, outside) in zip(
            detectors, arrays, strict=True
        )
    )
    return function(datasets, *per_run, *shared, **dict(options))


_one_run = jax.jit(_apply, static_argnums=0)


@functools.partial(jax.jit, static_argnums=0)
def _many_runs(static: Any, detectors: Any, shared: Any, varying: Any) -> Any:
    return jax.vmap(functools.partial(_apply, static, detectors, shared))(varying)
