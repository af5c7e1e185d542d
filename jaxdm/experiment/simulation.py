"""Simulated runs."""

import functools
import math
import zlib
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxdm.core.errors import InputError
from jaxdm.core.prefix_sums import prefix_sums
from jaxdm.core.threads import map_in_threads
from jaxdm.core.validation import Scalar, is_traced, whole_number
from jaxdm.experiment.batches import chunk_size_for
from jaxdm.experiment.dataset import Dataset, bucket_size, require_within_limits
from jaxdm.experiment.detector import Detector, checked_detector
from jaxdm.experiment.response import cumulative_counts, signal_grid
from jaxdm.physics.backgrounds import Background, placed_background
from jaxdm.physics.halos import Halo, checked_halo
from jaxdm.physics.rates import checked_wimp
from jaxdm.physics.wimp import Wimp

_BACKGROUND_POINTS = 513


class Source(eqx.Module):
    """The expected number of events, signal and background together, below each energy.

    A sum of independent Poisson processes is one Poisson process, so drawing from the total gives
    independent Poisson counts of signal and of background.
    """

    energies: Float[Array, " points"]
    cumulative: Float[Array, " points"]

    @property
    def expected(self) -> Array:
        return self.cumulative[-1]

    def draw(self, key: PRNGKeyArray, capacity: int, padding: Scalar) -> tuple[Array, Array]:
        """One run's sorted energies and weights. The weights are NaN if it did not fit.

        Sums of exponential gaps are a unit Poisson process, already sorted. A larger capacity
        gives the same events.
        """
        arrivals = prefix_sums(jax.random.exponential(key, (capacity,)))
        happened = arrivals < self.expected
        energies = jnp.interp(arrivals, self.cumulative, self.energies)
        weights = jnp.where(happened[-1], jnp.nan, happened.astype(float))
        return jnp.where(happened, jnp.minimum(energies, padding), padding), weights


def make_source(
    detector: Detector, wimp: Wimp, halo: Halo, backgrounds: Sequence[Background]
) -> Source:
    """In two steps, so that a new kind of background does not compile the signal's again."""
    without_background = eqx.tree_at(lambda d: d.background, detector, None, is_leaf=_is_none)
    signal = _signal_source(without_background, wimp, halo)
    return _with_backgrounds(signal, backgrounds) if backgrounds else signal


def _is_none(leaf: Any) -> bool:
    return leaf is None


@jax.jit
def _signal_source(detector: Detector, wimp: Wimp, halo: Halo) -> Source:
    energies = jnp.sort(signal_grid(detector, wimp, halo))
    return Source(energies, jax.lax.cummax(cumulative_counts(energies, detector, wimp, halo)))


@jax.jit
def _with_backgrounds(signal: Source, backgrounds: Sequence[Background]) -> Source:
    grids = [background.grid(_BACKGROUND_POINTS) for background in backgrounds]
    energies = jnp.sort(jnp.concatenate([signal.energies, *grids]))
    cumulative = jnp.interp(energies, signal.energies, signal.cumulative)
    for background in backgrounds:
        cumulative += background.cumulative(energies)
    return Source(energies, jax.lax.cummax(cumulative))


def capacity_for(expected: float) -> int:
    """A padded length that a Poisson count with this mean fills about once in 1e8 runs."""
    return bucket_size(math.ceil(expected + 6 * math.sqrt(expected) + 3.5))


def _stream_key(seed: int | PRNGKeyArray, target_name: str, stream: int) -> PRNGKeyArray:
    """The key of one data set. Other targets and other streams get independent ones."""
    if not (isinstance(seed, jax.Array) and (seed.ndim or not jnp.issubdtype(seed.dtype, int))):
        if not is_traced(seed) and whole_number("The seed", np.asarray(seed).item()) >= 2**63:
            raise InputError(f"The seed must be below 2**63, not {seed}.")
        seed = jax.random.key(seed)
    return jax.random.fold_in(jax.random.fold_in(seed, zlib.crc32(target_name.encode())), stream)


@functools.partial(jax.jit, static_argnames="capacity")
def _draw_runs(
    source: Source, key: PRNGKeyArray, runs: Int[Array, " runs"], padding: Scalar, capacity: int
) -> tuple[Array, Array]:
    return jax.vmap(lambda run: source.draw(jax.random.fold_in(key, run), capacity, padding))(runs)


def simulate(
    detector: Detector,
    wimp: Wimp,
    halo: Halo | None = None,
    *,
    seed: int | PRNGKeyArray,
    runs: int | None = None,
    undeclared: Background | None = None,
    stream: int = 0,
    first_run: int = 0,
    capacity: int | None = None,
) -> Dataset:
    """Draw one run, or a batch of ``runs``, of signal and background.

    Args:
        seed: a whole number or a JAX key. Run ``i`` is the same however many runs are drawn.
        undeclared: background that the analysis is not told about. The detector's declared
            background is drawn too, at its nominal size.
        stream: different targets get independent events from one seed; a second data set of the
            same target needs another ``stream``.
        first_run: the number of the first run, for drawing a large batch in parts.
        capacity: the padded length. Needed only under ``jit``, where a run that does not fit
            gets the status ``invalid_input`` from every estimator.
    """
    detector = checked_detector(detector)
    backgrounds = [] if detector.background is None else [detector.background]
    if undeclared is not None:
        mass_number = detector.target.mass_number
        backgrounds.append(placed_background(undeclared, detector.window, mass_number))
    count = 1 if runs is None else whole_number("The number of runs", runs, minimum=1)
    source = make_source(detector, checked_wimp(wimp), checked_halo(halo), backgrounds)
    key = _stream_key(seed, detector.target.name, whole_number("The stream", stream))
    if capacity is None:
        if is_traced(source):
            raise InputError(
                "Under jit or vmap the number of events is not known in advance. Give simulate a "
                "capacity well above the expected count."
            )
        require_within_limits(float(source.expected), count)
        capacity = capacity_for(float(source.expected))
    capacity = whole_number("The capacity", capacity, minimum=1)
    first = whole_number("first_run", first_run)
    if first + count > 2**32:
        raise InputError("One stream holds 2**32 runs. Use another seed or stream for more.")
    if is_traced(source, key):
        arrays = _draw_runs(source, key, first + jnp.arange(count), detector.window[1], capacity)
    else:
        arrays = _draw_all(source, key, range(first, first + count), detector.window[1], capacity)
    batch = Dataset.from_arrays(detector, *arrays)
    return batch[0] if runs is None else batch


def _draw_all(
    source: Source, key: PRNGKeyArray, runs: range, padding: Scalar, capacity: int
) -> tuple[Any, Any]:
    # Drawing is so light that in an estimator's chunks the calls would cost as much as the work.
    size, count = 4 * chunk_size_for(capacity), len(runs)
    energies, weights = np.empty((count, capacity)), np.empty((count, capacity))

    def fill(start: int) -> bool:
        drawn = _draw_runs(source, key, runs[start] + np.arange(size), padding, capacity)
        rows = slice(start, start + size)
        energies[rows], weights[rows] = (np.asarray(array)[: count - start] for array in drawn)
        return not np.isnan(weights[rows, 0]).any()

    if all(list(map_in_threads(fill, range(0, count, size)))):
        return energies, weights
    return _draw_all(source, key, runs, padding, bucket_size(2 * capacity))
