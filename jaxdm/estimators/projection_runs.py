"""From runs to the projection's weights: binning, the working model, and sharing it in a batch.

Each run picks its working model from a coarse grid. A poor one costs width, not coverage, and the
runs of a batch that pick the same one share its weights. A run then costs two matrix products.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdm.core.estimate import Status, first_failure
from jaxdm.core.executables import call_stored
from jaxdm.core.threads import map_in_threads
from jaxdm.core.validation import Numbers, is_traced, no_derivative, under_jit
from jaxdm.estimators.mass_axis import MassAxis
from jaxdm.estimators.projection_views import BinnedBackgrounds, Nuclei, View, mass_axis, view_of
from jaxdm.estimators.projection_weights import HATS, Trial, working_eta
from jaxdm.estimators.weighting import is_spectrum
from jaxdm.experiment.batches import batch_shape
from jaxdm.experiment.bins import histogram
from jaxdm.experiment.dataset import Dataset
from jaxdm.physics.interactions import Interaction

MIN_EVENTS = 4
_SLOPES = 20
_POSITIONS = np.linspace(0.1, 0.9, 5)
_CHUNK = 256
_NO_DERIVATIVE = (
    "The projection counts events in bins, so autodiff cannot see what moving a window's edge or "
    "an event does. Differentiate jaxdm.forecast, or use jaxdm.expected_dataset."
)


class Reading(NamedTuple):
    """A use of the projection, as two pure functions.

    ``tabulate(model)`` makes weights from a working model, and
    ``read(table, run, shared, *per_run, options=options)`` applies them to one run.
    """

    tabulate: Callable[..., Any]
    read: Callable[..., Any]
    options: Hashable = None


class Scan(NamedTuple):
    """Interactions along a first axis of their leaves, and the value that each stands for."""

    values: Array
    interactions: Interaction


class Run(NamedTuple):
    """One run's counts, and what it shares with the others."""

    counts: Float[Array, " bins"]
    views: tuple[View, ...]
    axis: MassAxis

    @property
    def backgrounds(self) -> BinnedBackgrounds:
        return BinnedBackgrounds.of(self.views)

    @property
    def excess(self) -> Array:
        return self.counts - self.backgrounds.known

    def status(self, reaches: Array) -> Array:
        """What the counts alone can fail by. ``reaches`` is whether any signal can be recorded."""
        valid = jnp.stack([view.valid for view in self.views]).all() & (self.counts >= 0).all()
        return first_failure(
            (~valid | jnp.isnan(reaches), Status.INVALID_INPUT),
            (reaches <= 0, Status.OUT_OF_REACH),
            (self.counts.sum() < MIN_EVENTS, Status.TOO_FEW_EVENTS),
            (self.excess.sum() <= 0, Status.BACKGROUND_EXCEEDS_SIGNAL),
        )


class Model(eqx.Module):
    """A working model: the halo's slope, and the events of the signal and of free backgrounds."""

    views: tuple[View, ...]
    axis: MassAxis = eqx.field(static=True)
    interactions: Any
    slope: Array
    events: Array
    free_events: Array

    def trials(
        self,
        function: Callable[[Trial], Any],
        interaction: Interaction,
        positions: Numbers,
        hats: int = HATS,
    ) -> Any:
        """A function of the model at each position on the mass axis."""
        nuclei, backgrounds = (
            Nuclei.of(self.views, interaction, self.axis),
            BinnedBackgrounds.of(self.views),
        )
        eta = functools.partial(working_eta, self.slope)

        @jax.checkpoint
        def at(position: Array) -> Any:
            sizes = self.events, self.free_events
            return function(Trial.at(nuclei, backgrounds, position, eta, *sizes, hats))

        return jax.lax.map(at, positions)


def _slopes(views: Sequence[View]) -> Array:
    thresholds, cutoffs = jnp.concatenate([view.seen for view in views]).T
    return jnp.geomspace(thresholds.min() / 10 + 2e-4 * cutoffs.min(), 2 * cutoffs.max(), _SLOPES)


@functools.partial(jax.jit, static_argnums=0)
def _candidates(axis: MassAxis, views: tuple[View, ...], interactions: Interaction | Scan) -> Array:
    """The signal's share in each bin, for a few masses and interactions and every slope."""

    def shapes(interaction: Interaction) -> Array:
        nuclei = Nuclei.of(views, interaction, axis)
        slopes = _slopes(views)[None, None]
        return jax.lax.map(
            lambda p: nuclei.counts(working_eta(slopes, nuclei.speeds(p)[..., None])).T, _POSITIONS
        )

    if isinstance(interactions, Scan):
        counts = jax.lax.map(
            shapes, jax.tree.map(lambda leaf: leaf[::16], interactions.interactions)
        )
    else:
        counts = shapes(interactions)
    counts = jnp.maximum(counts.reshape(-1, counts.shape[-1]), 0.0)
    return counts / jnp.maximum(counts.sum(axis=1, keepdims=True), 1e-300)


def _choose(views: tuple[View, ...], candidates: Array, counts: Array) -> Int[Array, " choices"]:
    """The slope's index, then the signal's and each background's events as powers of two."""
    backgrounds = BinnedBackgrounds.of(views)
    # This only picks from a grid, so single precision will do, and its logarithm is much faster.
    shapes, known, candidates, counts = (
        jax.lax.stop_gradient(own).astype(jnp.float32)
        for own in (backgrounds.shapes, backgrounds.known, candidates, counts)
    )
    free = backgrounds.free
    excess = jnp.maximum(counts.sum() - known.sum(), jnp.sqrt(known.sum()) + 1)
    sizes = jnp.full((len(candidates), 1 + free.sum()), excess / (1 + int(free.sum())))
    shapes = shapes[:, free]

    def means(sizes: Array) -> Array:
        return sizes[:, :1] * candidates + sizes[:, 1:] @ shapes.T + known[None] + 1e-30

    def shared_out(_: int, sizes: Array) -> Array:
        ratio = counts[None] / means(sizes)
        ratio = jnp.where(ratio < 1e20, ratio, 0.0)
        return sizes * jnp.concatenate(
            [(ratio * candidates).sum(1, keepdims=True), ratio @ shapes], 1
        )

    if free.any():
        sizes = jax.lax.fori_loop(0, 12, shared_out, sizes)
    logarithms = jnp.log(means(sizes) if len(free) else candidates + 1e-30)
    best = jnp.argmax(logarithms @ counts - (sizes.sum(axis=1) if free.any() else 0.0))
    levels = jnp.round(jnp.log2(jnp.maximum(jnp.nan_to_num(sizes[best]), 1.0)))
    return jnp.append(best % _SLOPES, levels.astype(int))


@functools.partial(jax.jit, static_argnums=0)
def _choices(_: None, views: tuple[View, ...], candidates: Array, counts: Array) -> Array:
    choose = functools.partial(_choose, views, candidates)
    return choose(counts) if counts.ndim == 1 else jax.vmap(choose)(counts)


@functools.partial(jax.jit, static_argnums=0)
def _table(
    static: Any, views: tuple[View, ...], interactions: Interaction | Scan, choice: Array
) -> Any:
    tabulate, axis = static
    free = BinnedBackgrounds.of(views).free
    sizes = 2.0 ** choice[1:]
    free_events = jnp.matmul(np.eye(len(free))[:, free], sizes[1:])
    return tabulate(
        Model(views, axis, interactions, _slopes(views)[choice[0]], sizes[0], free_events)
    )


@functools.partial(jax.jit, static_argnums=0)
def _read(static: Any, views: Any, table: Any, shared: Any, counts: Array, per_run: Any) -> Any:
    read, options, axis = static

    def one(counts: Array, per_run: Any) -> Any:
        return read(table, Run(counts, views, axis), shared, *per_run, options=options)

    return one(counts, per_run) if counts.ndim == 1 else jax.vmap(one)(counts, per_run)


def _counts(dataset: Dataset, view: View) -> Numbers:
    if not (dataset.is_binned or is_spectrum(dataset)):
        window, energies = no_derivative(
            (dataset.detector.window, dataset.energies), _NO_DERIVATIVE
        )
        # The sum keeps the window's refusal alive under jit, which drops what is not used.
        energies = energies + 0 * (window[0] + window[1]) if is_traced(window) else energies
        return histogram(view.edges, energies, dataset.weights)
    return dataset.counts_in(view.edges)


class Binned(NamedTuple):
    """All data sets' counts in one row for each run, and the working signals to choose from."""

    axis: MassAxis
    views: tuple[View, ...]
    counts: Numbers
    candidates: Float[Array, "signals bins"]
    is_traced: bool

    @classmethod
    def of(
        cls,
        datasets: Sequence[Dataset],
        interactions: Interaction | Scan,
        per_run: tuple[Any, ...] = (),
        shared: Any = None,
    ) -> "Binned":
        axis = mass_axis([dataset.detector for dataset in datasets])
        views = tuple(view_of(dataset.detector, dataset.edges) for dataset in datasets)
        batch = batch_shape(datasets, per_run)
        traced = is_traced(datasets, interactions, per_run, shared) or under_jit()
        library: Any = jnp if traced else np
        parts = (_counts(dataset, view) for dataset, view in zip(datasets, views, strict=True))
        counts = library.concatenate(
            [library.broadcast_to(n, (*batch, n.shape[-1])) for n in parts], -1
        )
        return cls(axis, views, counts, call_stored(_candidates, axis, views, interactions), traced)


def over_runs(
    analysis: Reading,
    datasets: Sequence[Dataset],
    interactions: Interaction | Scan,
    per_run: tuple[Any, ...] = (),
    shared: Any = None,
) -> Any:
    """The analysis of each run. The leaves of ``per_run`` are scalars, or hold one for each run."""
    axis, views, counts, candidates, traced = Binned.of(datasets, interactions, per_run, shared)
    batch, broadcast = counts.shape[:-1], jnp.broadcast_to if traced else np.broadcast_to
    per_run = jax.tree.map(lambda leaf: broadcast(leaf, batch), per_run)

    def choose(counts: Numbers) -> Array:
        return call_stored(_choices, None, views, candidates, counts)

    def table_for(choice: Numbers) -> Any:
        return call_stored(_table, (analysis.tabulate, axis), views, interactions, choice)

    def read(table: Any, counts: Numbers, per_run: Any) -> Any:
        static = analysis.read, analysis.options, axis
        return call_stored(_read, static, views, table, shared, counts, per_run)

    def one_run(own: tuple[Numbers, Any]) -> Any:
        return read(table_for(choose(own[0])), *own)

    if not batch:
        return one_run((counts, per_run))
    if traced:
        return jax.lax.map(one_run, (counts, per_run))

    def in_chunks(function: Callable[..., Any], rows: np.ndarray) -> list[Any]:
        """Every chunk has the compiled shape: the last repeats its final run."""
        padded = np.pad(rows, (0, -len(rows) % _CHUNK), mode="edge").reshape(-1, _CHUNK)
        return [jax.tree.map(np.asarray, function(own)) for own in padded]

    def joined(chunks: Sequence[Any], runs: Any) -> Any:
        return jax.tree.map(lambda *parts: np.concatenate(parts)[runs], *chunks)

    def of_group(choice: np.ndarray, rows: np.ndarray) -> Any:
        table = table_for(choice)
        chunks = in_chunks(
            lambda own: read(table, counts[own], jax.tree.map(lambda x: x[own], per_run)), rows
        )
        return joined(chunks, slice(len(rows)))

    choices = joined(
        in_chunks(lambda own: choose(counts[own]), np.arange(batch[0])), slice(batch[0])
    )
    order = np.lexsort(choices.T)
    changes = np.flatnonzero(np.diff(choices[order], axis=0).any(axis=1)) + 1
    groups = np.split(order, changes)
    results = map_in_threads(lambda rows: of_group(choices[rows[0]], rows), groups)
    return joined(list(results), np.argsort(order))
