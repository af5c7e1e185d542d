"""Whether a run can bear the projection's numbers: a signal above the background, shared speeds."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdm.core.errors import warn
from jaxdm.core.estimate import BatchResult, Estimate, batch_length, has_numbers, table
from jaxdm.core.executables import call_stored, quick_compilation
from jaxdm.core.validation import Numbers, is_traced, no_derivative, positive, under_jit
from jaxdm.estimators.projection_runs import Binned, Scan
from jaxdm.estimators.projection_views import BinnedBackgrounds, View, view_of
from jaxdm.experiment.batches import batch_shape
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.naming import named_datasets
from jaxdm.physics.interactions import Interaction, checked_interaction, require_felt
from jaxdm.physics.kinematics import speed_factor
from jaxdm.physics.nuclei import nuclides

if TYPE_CHECKING:
    import pandas as pd

_CLEAR = 3.0
"""Standard deviations above the background from which a signal is not weak."""
# A run's excess takes a hundred times as long as its mass, so a batch is judged by a sample.
_SAMPLED_RUNS = 16
_NO_DERIVATIVE = "check_projection has no derivative. Give it jax.lax.stop_gradient of its inputs."
_BY_RUN = " check_projection tells which."


class ProjectionChecks(BatchResult):
    """What the projection warns of: scalars for one run, arrays for a batch.

    Attributes:
        excess: roughly by how many σ the events exceed the declared backgrounds, with no allowance
            for the search over masses; ``inf`` if none is declared.
        has_gap: whether no two different targets see any WIMP speed in common.
    """

    excess: Numbers
    has_gap: Numbers

    @property
    def is_weak(self) -> Numbers:
        """Whether the excess is below 3σ, so that background alone could well have given it."""
        return self.excess < _CLEAR

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each run."""
        return table(excess=self.excess, is_weak=self.is_weak, has_gap=self.has_gap)

    def __len__(self) -> int:
        return batch_length(self.excess)

    def __repr__(self) -> str:
        if not has_numbers(self.excess, self.has_gap):
            return super().__repr__()
        if np.ndim(self.excess):
            counts = f"{np.sum(self.is_weak)} weak, {np.sum(self.has_gap)} with a gap"
            return f"ProjectionChecks({len(self)} runs: {counts})"
        flags = f"is_weak={self.is_weak}, has_gap={self.has_gap}"
        return f"ProjectionChecks(excess={self.excess:.1f}σ, {flags})"


def check_projection(
    *datasets: Any, mass: Numbers | Estimate, interaction: Interaction | None = None
) -> ProjectionChecks:
    """The projection's two warnings as numbers, for each run of a batch and under ``jit``.

    The excess is √(2 [ln L(best signal) − ln L(no signal)]) for the projection's bins and working
    halos, with the backgrounds profiled (docs/projection.md). A target sees the speeds
    v_min(Q), in km/s, of the energies at which its efficiency reaches 5% of its peak.

    Args:
        datasets: one by one, as a list or as a dict; runs or batches.
        mass: the projection's ``Estimate``, or a mass in GeV, at which the speeds are compared.
        interaction: by default spin-independent, and the same for protons and neutrons.

    Examples:
        >>> import jaxdm
        >>> flat = jaxdm.ConstantBackground(events=8)
        >>> detector = jaxdm.Detector("Ge76", 1e4, (2, 50), background=flat)
        >>> data = jaxdm.Dataset(detector, [3, 9, 14, 20, 27, 33, 38, 44, 49])
        >>> print(jaxdm.check_projection(data, mass=50).is_weak)
        True
    """
    runs = list(named_datasets(datasets).values())
    interaction = checked_interaction(interaction, *runs)
    require_felt(interaction, *(run.detector.target for run in runs))
    if isinstance(mass, Estimate):
        masses = mass.value
    else:
        masses = positive("The WIMP mass (GeV)", mass, scalar=False)
    runs, masses, interaction = no_derivative((runs, masses, interaction), _NO_DERIVATIVE)
    batch = batch_shape(runs, masses)
    library: Any = jnp if is_traced(runs, masses, interaction) or under_jit() else np
    gaps = _has_gap(runs, interaction, masses, library)
    found = _excess(runs, interaction), gaps
    return ProjectionChecks(*(library.broadcast_to(own, batch)[()] for own in found))


def warn_of_gap(datasets: Sequence[Dataset], interaction: Interaction, mass: Estimate) -> None:
    if is_traced(datasets, interaction, mass) or under_jit():
        return
    masses = np.ravel(mass.value)[np.isfinite(np.ravel(mass.value))]
    gaps = _has_gap(datasets, interaction, masses, np)
    if masses.size and gaps.mean() >= 0.5:
        is_batch = np.ndim(mass.value) > 0
        place = f"In {gaps.sum():,} runs" if is_batch else f"At {masses[0]:.3g} GeV"
        pointer = _BY_RUN if is_batch else ""
        warn(
            f"{place} the windows share no WIMP speeds, so the projection's mass rests on η being "
            f"smooth across the gap. Lower a threshold or raise a cut-off.{pointer}"
        )


def warn_of_weak_signal(
    datasets: Sequence[Dataset], interaction: Interaction | Scan, result: Estimate | None = None
) -> None:
    """Runs for which the ``result`` has no interval have a status that says enough."""
    if is_traced(datasets, interaction, result) or under_jit():
        return
    batch = batch_shape(datasets)
    rows = np.flatnonzero(np.ones(batch) if result is None else np.isfinite(result.lower))
    if not rows.size or not any(dataset.detector.backgrounds for dataset in datasets):
        return
    if batch:
        rows = rows[:: -(-len(rows) // _SAMPLED_RUNS)]
        datasets = [own[rows] if own.batch_shape else own for own in datasets]
    excess = _excess(datasets, interaction)
    if np.mean(excess < _CLEAR) < 0.5:
        return
    found = (
        f"In {np.sum(excess < _CLEAR)} of {len(rows)} runs that were looked at, the events exceed "
        f"the declared background by less than {_CLEAR:g}σ"
        if batch
        else f"The events exceed the declared background by only about {excess:.1f}σ"
    )
    warn(
        f"{found}, so these may be the numbers of no WIMP at all. See significance, and set an "
        f"upper limit.{_BY_RUN if batch else ''}"
    )


def _has_gap(
    datasets: Sequence[Dataset], interaction: Interaction, mass: Numbers, library: Any
) -> Numbers:
    """Data sets of one target always share speeds, and learn nothing of the mass from it."""
    ranges = []
    for dataset in datasets:
        seen = view_of(dataset.detector, dataset.edges).seen
        target, roots = dataset.detector.target, library.sqrt(library.asarray(seen))
        ends = [
            [speed_factor(mass, nuclide.mass) * root for root in roots[row]]
            for row, element in enumerate(target.elements)
            for part in [tuple(own for own in target.nuclei if own.element == element)]
            if interaction.feels(replace(target, nuclei=part))
            for _, nuclide in nuclides(target, element)
        ]
        if ends:
            slowest, fastest = library.moveaxis(library.array(ends), 1, 0)
            ranges.append((target.nuclei, slowest.min(axis=0), fastest.max(axis=0)))
    apart = [
        (a[1] >= b[2]) | (b[1] >= a[2])
        for a, b in itertools.combinations(ranges, 2)
        if a[0] != b[0]
    ]
    return library.array(apart).all(axis=0) if apart else library.zeros(np.shape(mass), bool)


def _excess(datasets: Sequence[Dataset], interaction: Interaction | Scan) -> Numbers:
    if not any(dataset.detector.backgrounds for dataset in datasets):
        return np.float64(np.inf)
    binned = Binned.of(datasets, interaction)

    def of_run(counts: Numbers) -> Array:
        with quick_compilation():
            return call_stored(_excess_of_run, None, binned.views, binned.candidates, counts)

    if binned.counts.ndim == 1:
        return of_run(binned.counts)
    if binned.is_traced:
        return jax.lax.map(of_run, binned.counts)
    return np.array([of_run(counts) for counts in binned.counts])


@functools.partial(jax.jit, static_argnums=0)
def _excess_of_run(_: None, views: tuple[View, ...], candidates: Array, counts: Array) -> Array:
    """Each candidate signal, and none, is fitted by sharing out the counts again and again."""
    shapes, events, errors, free = BinnedBackgrounds.of(views)
    # A constraint acts like a second count, of so many events.
    worth = jnp.where(free, 0.0, events**2 / (errors**2 + 1e-8 * events**2 + 1e-30))
    per_event = worth / jnp.maximum(events, 1e-30)
    signals = jnp.pad(candidates, ((1, 0), (0, 0)))

    def means(signal: Array, sizes: Array) -> Array:
        return signal * signals + sizes @ shapes.T + 1e-30

    def shared_out(_: int, fitted: tuple[Array, Array]) -> tuple[Array, Array]:
        (signal, sizes), ratios = fitted, counts[None] / means(*fitted)
        signal = signal * (ratios * signals).sum(axis=1, keepdims=True)
        return signal, (sizes * (ratios @ shapes) + worth[None]) / (1 + per_event[None])

    first = (
        jnp.full((len(signals), 1), counts.sum() / 2),
        jnp.tile(jnp.where(free, counts.sum(), events), (len(signals), 1)),
    )
    signal, sizes = jax.lax.fori_loop(0, 200, shared_out, first)
    best, constraints = means(signal, sizes), jnp.log(sizes + 1e-30) @ worth - sizes @ per_event
    heights = jnp.log(best) @ counts - best.sum(axis=1) + constraints
    return jnp.sqrt(2 * (heights.max() - heights[0]))
