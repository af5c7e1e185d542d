"""The mass at which the score z vanishes, with the interval in which |z| stays small."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array

from jaxdm.core.correlated import total
from jaxdm.core.estimate import Status, first_failure, sigmas
from jaxdm.core.quadrature import running_total
from jaxdm.core.search import as_root, excess, find_roots
from jaxdm.estimators.bins import MIN_EVENTS
from jaxdm.estimators.mass_fit import MassFit, accepted_ranges, cell_brackets, mass_status, reported
from jaxdm.estimators.score import Score
from jaxdm.estimators.sums import is_invalid
from jaxdm.experiment.dataset import Dataset

_GRID_POINTS = 16
_STEPS = 4


def score_mass(datasets: Sequence[Dataset], confidence: float) -> MassFit:
    score, limit = Score.of(datasets), sigmas(confidence)
    points = jnp.linspace(0, 1, _GRID_POINTS)
    raw = jax.lax.map(score, points)
    values = jnp.nan_to_num(raw)
    sides = jnp.sign(values) * (jnp.abs(values) > limit)
    ranges = accepted_ranges(sides)
    # z rises through its root. Of several roots, take the one where its integral is lowest.
    first_above = jnp.argmin(running_total(values))
    root_cell = jnp.clip(first_above - 1, 0, _GRID_POINTS - 2)

    cells = jnp.append(ranges.cells, root_cell)
    levels = limit * jnp.stack([sides[cells[0]], sides[cells[1] + 1], 0.0])
    distance = Partial(excess, Partial(_informed, score), levels)
    found = find_roots(distance, cell_brackets(points, values, cells, levels), _STEPS)
    found = as_root(distance, found)

    best = jnp.where(first_above == 0, 0.0, jnp.where(first_above == _GRID_POINTS, 1.0, found[2]))
    bounds = jnp.where(ranges.open_ends, jnp.array([0.0, 1.0]), found[:2])
    # Where z is ragged, the three searches can end on different teeth.
    bounds = jnp.stack([jnp.minimum(bounds[0], best), jnp.maximum(bounds[1], best)])
    bounds = jnp.where(ranges.count > 0, bounds, jnp.nan)
    blind = jnp.isnan(raw[root_cell] + raw[root_cell + 1])

    status = mass_status(best, _data_status(datasets, blind), separate=ranges.count > 1)
    masses = score.axis.mass(best), *score.axis.mass(bounds)
    estimate = reported(*masses, status, "score", confidence)
    return MassFit(estimate, score, lambda: score.influences(best))


def _informed(score: Score, positions: Array) -> Array:
    """A mass about which no event tells anything cannot be excluded."""
    return jnp.nan_to_num(jax.lax.map(score, positions))


def _data_status(datasets: Sequence[Dataset], blind: Array) -> Array:
    counts = jnp.stack([(dataset.weights > 0).sum() for dataset in datasets])
    backgrounds = [d.detector.background for d in datasets if d.detector.background is not None]
    signal = total(d.count for d in datasets) - sum(background.events for background in backgrounds)
    invalid = jnp.stack([is_invalid(dataset.detector) for dataset in datasets]).any()
    return first_failure(
        (invalid | jnp.isnan(signal), Status.INVALID_INPUT),
        ((counts >= MIN_EVENTS).sum() < 2, Status.TOO_FEW_EVENTS),
        (signal <= 0, Status.BACKGROUND_EXCEEDS_SIGNAL),
        (blind, Status.NO_SHARED_SPEEDS),
    )
