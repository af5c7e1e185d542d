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
    points, levels = jnp.linspace(0, 1, _GRID_POINTS), jnp.array([-limit, 0.0, limit])
    raw = jax.lax.map(score, points)
    values, blind = jnp.nan_to_num(raw), jnp.isnan(raw)

    # z rises with the mass, but can be ragged. Its best monotonic fit crosses a level where the
    # integral of (z − level) is lowest. The outermost crossings would cover too often.
    integrals = jax.vmap(running_total)(values[None] - levels[:, None])
    first_above = jnp.argmin(integrals, axis=1)
    cells = jnp.clip(first_above - 1, 0, _GRID_POINTS - 2)
    distance = Partial(excess, Partial(_informed, score), levels)
    found = find_roots(distance, cell_brackets(points, values, cells, levels), _STEPS)
    found = jnp.where(first_above == _GRID_POINTS, 1.0, as_root(distance, found))
    lower, best, upper = jnp.where(first_above == 0, 0.0, found)
    # Within one cell, the three searches can end on different teeth.
    lower = jnp.where(blind[0], 0.0, jnp.minimum(lower, best))
    upper = jnp.where(blind[-1], 1.0, jnp.maximum(upper, best))

    ranges = accepted_ranges(jnp.sign(values) * (jnp.abs(values) > limit))
    data_status = _data_status(datasets, blind[cells[1]] | blind[cells[1] + 1])
    status = mass_status(best, data_status, separate=ranges.number > 1)
    value, lower, upper = score.axis.mass(jnp.stack([best, lower, upper]))
    estimate = reported(value, lower, upper, status, "score", confidence)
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
