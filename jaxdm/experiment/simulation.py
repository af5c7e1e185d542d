"""Simulated runs."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxdm.core.errors import InputError
from jaxdm.core.lookup import Lookup
from jaxdm.core.threads import map_in_threads
from jaxdm.core.validation import Numbers, Scalar, is_traced, no_derivative, whole_number
from jaxdm.experiment.batches import aligned_empty, chunk_size_for
from jaxdm.experiment.dataset import Dataset, bucket_size, require_within_limits
from jaxdm.experiment.detector import Detector, checked_detector
from jaxdm.experiment.source import Source, background_source, signal_source
from jaxdm.experiment.streams import RandomStream
from jaxdm.physics.backgrounds import Background, Backgrounds, components, placed_background
from jaxdm.physics.halos import Halo, checked_halo
from jaxdm.physics.rates import checked_wimp
from jaxdm.physics.wimp import Wimp

_NO_DERIVATIVE = (
    "simulate has no derivative: the number of events changes in jumps, which autodiff cannot see. "
    "Differentiate jaxdm.forecast or jaxdm.expected_counts instead."
)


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
    undeclared: Backgrounds | None = None,
    stream: int = 0,
    first_run: int = 0,
    capacity: int | None = None,
    fluctuate: bool = False,
) -> Dataset:
    """Draw one run, or a batch of ``runs``, of signal and background.

    The signal has a Poisson count with the mean ``expected_counts``, and energies in keV that
    follow ``recorded_rate``. Each background adds an independent Poisson count of its own shape.

    Args:
        seed: a whole number or a JAX key. Run ``i`` is the same however many runs are drawn.
        undeclared: background that the analysis is not told about. The detector's declared
            background is drawn too.
        stream: different targets get independent events from one seed; a second data set of the
            same target needs another ``stream``.
        first_run: the number of the first run, for drawing a large batch in parts.
        capacity: the padded length. Needed only under ``jit``, where a run that does not fit
            gets the status ``invalid_input`` from every estimator.
        fluctuate: draw each background's size anew for each run, from a Gaussian of its stated
            uncertainty, with zero in place of a negative size. Otherwise, and for a free
            background, the size is the nominal one.

    Examples:
        >>> import jaxdm
        >>> detector = jaxdm.Detector("Ge76", 1.2e4, (0, 100))
        >>> len(jaxdm.simulate(detector, jaxdm.Wimp(100, 1e-44), seed=1, runs=20))
        20
    """
    detector = checked_detector(detector)
    undeclared = placed_background(undeclared, detector.window, detector.target.mass_number)
    count = 1 if runs is None else whole_number("The number of runs", runs, minimum=1)
    source = signal_source(detector, checked_wimp(wimp, detector), checked_halo(halo))
    fluctuating = []
    for part in (*detector.backgrounds.values(), *components(undeclared).values()):
        if fluctuate and not part.free and (is_traced(part.uncertainty) or part.uncertainty > 0):
            fluctuating.append(part)
        else:
            source = source.with_background(part)
    source, fluctuating = no_derivative((source, fluctuating), _NO_DERIVATIVE)
    numbers = RandomStream(seed, detector.target.name, whole_number("The stream", stream))
    if capacity is None:
        if is_traced(source, fluctuating):
            raise InputError(
                "Under jit or vmap the number of events is not known in advance. Give simulate a "
                "capacity well above the expected count."
            )
        most = float(source.expected + sum(b.events * (1 + 4 * b.uncertainty) for b in fluctuating))
        require_within_limits(most, count)
        capacity = capacity_for(most)
    capacity = whole_number("The capacity", capacity, minimum=1)
    first = whole_number("first_run", first_run)
    if first + count > 2**32:
        raise InputError("One stream holds 2**32 runs. Use another seed or stream for more.")
    chosen = range(first, first + count)
    arrays = draw_runs(source, numbers, chosen, detector.window[1], capacity, fluctuating)
    batch = Dataset.from_arrays(detector, *arrays)
    return batch[0] if runs is None else batch


def draw_runs(
    source: Source,
    stream: RandomStream,
    runs: range,
    padding: Scalar,
    capacity: int,
    fluctuating: Sequence[Background] = (),
) -> tuple[Numbers, Numbers]:
    """Energies and weights by run, from the source and from backgrounds of uncertain size.

    The capacity grows if a run does not fit. Under ``jit`` it cannot, and the run gets NaN weights.
    """
    traced = is_traced(source, stream.key, fluctuating)
    library, draw = (jnp, _draw_traced) if traced else (np, _draw)
    energies, weights = draw(source, stream, runs, padding, capacity, None)
    for index, background in enumerate(fluctuating):
        sizes = 1 + background.uncertainty * library.asarray(stream.branch(2 * index).normals(runs))
        own = background_source(background), stream.branch(2 * index + 1)
        more, counted = draw(*own, runs, padding, capacity, library.maximum(sizes, 1e-9)[:, None])
        energies = library.sort(library.concatenate([energies, more], axis=1))[:, :capacity]
        counts = (weights + counted).sum(axis=1, keepdims=True)
        weights = 1.0 * (np.arange(capacity)[None] < counts)
    if traced:
        valid = (weights[:, -1:] == 0) & jnp.isfinite(source.expected + energies)
        return energies, jnp.where(valid, weights, jnp.nan)
    if weights[:, -1].any():
        return draw_runs(source, stream, runs, padding, bucket_size(2 * capacity), fluctuating)
    return energies, weights


def _draw(
    source: Source,
    stream: RandomStream,
    runs: range,
    padding: Scalar,
    capacity: int,
    sizes: Numbers,
) -> tuple[Numbers, Numbers]:
    """An arrival time is the expected count below its event, so the events come out sorted."""
    energy_at = Lookup(source.cumulative, source.energies, right=float(padding))
    # Drawing is so light that in an estimator's chunks the calls would cost as much as the work.
    size, count = 4 * chunk_size_for(capacity), len(runs)
    energies, weights = aligned_empty(count, capacity), aligned_empty(count, capacity)

    def fill(start: int) -> None:
        drawn = stream.arrivals(range(runs[start], runs[start] + size), capacity)
        rows, arrivals = slice(start, start + size), np.asarray(drawn)[: count - start]
        if sizes is not None:
            arrivals = np.minimum(arrivals / sizes[rows], source.expected + 1)
        np.minimum(energy_at(arrivals), float(padding), out=energies[rows])
        np.less_equal(arrivals, source.expected, out=weights[rows])

    list(map_in_threads(fill, range(0, count, size)))
    return energies, weights


def _draw_traced(
    source: Source,
    stream: RandomStream,
    runs: range,
    padding: Scalar,
    capacity: int,
    sizes: Numbers,
) -> tuple[Numbers, Numbers]:
    arrivals = stream.arrivals(runs, capacity) / (1.0 if sizes is None else sizes)
    energies = jnp.interp(arrivals, source.cumulative, source.energies, right=padding)
    return jnp.minimum(energies, padding), 1.0 * (arrivals <= source.expected)
