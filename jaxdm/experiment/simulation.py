"""Simulated runs."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxdm.core.errors import InputError
from jaxdm.core.lookup import Lookup
from jaxdm.core.threads import map_in_threads
from jaxdm.core.validation import Numbers, Scalar, is_traced, whole_number
from jaxdm.experiment.batches import chunk_size_for
from jaxdm.experiment.dataset import Dataset, bucket_size, require_within_limits
from jaxdm.experiment.detector import Detector, checked_detector
from jaxdm.experiment.source import Source, signal_source
from jaxdm.experiment.streams import Stream
from jaxdm.physics.backgrounds import Background, placed_background
from jaxdm.physics.halos import Halo, checked_halo
from jaxdm.physics.rates import checked_wimp
from jaxdm.physics.wimp import Wimp


def capacity_for(expected: float) -> int:
    """A padded length that a Poisson count with this mean fills about once in 1e8 runs."""
    return bucket_size(math.ceil(expected + 6 * math.sqrt(expected) + 3.5))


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
    if undeclared is not None:
        undeclared = placed_background(undeclared, detector.window, detector.target.mass_number)
    count = 1 if runs is None else whole_number("The number of runs", runs, minimum=1)
    source = signal_source(detector, checked_wimp(wimp), checked_halo(halo))
    source = source.with_background(detector.background).with_background(undeclared)
    numbers = Stream(seed, detector.target.name, whole_number("The stream", stream))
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
    draw = _draw_traced if is_traced(source, numbers.key) else draw_runs
    arrays = draw(source, numbers, range(first, first + count), detector.window[1], capacity)
    batch = Dataset.from_arrays(detector, *arrays)
    return batch[0] if runs is None else batch


def draw_runs(
    source: Source, stream: Stream, runs: range, padding: Scalar, capacity: int
) -> tuple[Numbers, Numbers]:
    """Energies and weights by run. The capacity grows if a run does not fit.

    An arrival time is the expected count below its event, so the events come out sorted.
    """
    energy_at = Lookup(source.cumulative, source.energies, right=float(padding))
    # Drawing is so light that in an estimator's chunks the calls would cost as much as the work.
    size, count = 4 * chunk_size_for(capacity), len(runs)
    energies, weights = np.empty((count, capacity)), np.empty((count, capacity))

    def fill(start: int) -> None:
        drawn = stream.arrivals(range(runs[start], runs[start] + size), capacity)
        rows, arrivals = slice(start, start + size), np.asarray(drawn)[: count - start]
        np.minimum(energy_at(arrivals), float(padding), out=energies[rows])
        np.less_equal(arrivals, source.expected, out=weights[rows])

    list(map_in_threads(fill, range(0, count, size)))
    if weights[:, -1].any():
        return draw_runs(source, stream, runs, padding, bucket_size(2 * capacity))
    return energies, weights


def _draw_traced(
    source: Source, stream: Stream, runs: range, padding: Scalar, capacity: int
) -> tuple[Numbers, Numbers]:
    """The same where the capacity cannot grow: a run that fills it gets NaN weights."""
    arrivals = stream.arrivals(runs, capacity)
    energies = jnp.interp(arrivals, source.cumulative, source.energies, right=padding)
    happened = arrivals <= source.expected
    return jnp.minimum(energies, padding), jnp.where(
        happened[:, -1:], jnp.nan, happened.astype(float)
    )
