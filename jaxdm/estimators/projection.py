"""The projection method: a halo-free mass and cross section for any detectors.

    U = Σ w (n − b),    V = Σ P[w²] (n − b) + Σ w² b + Σ (δb_k Σ w B_k)²,    z = −U / √V

is standard normal at the true mass, for weights w from which everything has been projected out
that a change of η or of a background's size could mimic. docs/projection.md derives it.
"""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxdm.core.errors import InputError, warn
from jaxdm.core.estimate import Estimate, Status, first_failure, sigmas
from jaxdm.core.quadrature import safe_sqrt
from jaxdm.core.validation import Numbers
from jaxdm.estimators.agreement import (
    POSITIONS,
    Contrasts,
    degrees_of_freedom,
    disagrees,
    least_chi_square,
)
from jaxdm.estimators.mass_axis import MassAxis, mass_status, z_interval
from jaxdm.estimators.method import CouplingFit, MassMethod, coupling_fit, reported
from jaxdm.estimators.projection_checks import warn_of_gap, warn_of_weak_signal
from jaxdm.estimators.projection_runs import Model, Reading, Run, over_runs
from jaxdm.estimators.projection_views import (
    Nuclei,
    View,
    cross_section_unit,
    mass_axis,
    reference_factor,
    view_of,
)
from jaxdm.estimators.projection_weights import FEW_EVENTS, HATS, Trial
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.detector import Detector
from jaxdm.physics.constants import LOCAL_DENSITY
from jaxdm.physics.interactions import Interaction, require_felt

_LEAST_VARIANCE = 0.05
"""The signal's part of V is kept above this share of what the working model expects."""


class Projection(MassMethod):
    """Neyman's C(α) test for the mass, with η and the backgrounds as its nuisance parameters."""

    name: ClassVar[str] = "projection"
    takes_bins: ClassVar[bool] = True
    is_joint: ClassVar[bool] = True

    def check(self, detectors: Sequence[Detector], interaction: Interaction) -> None:
        require_two_targets(detectors, interaction)

    def check_couplings(self, detectors: Sequence[Detector], interaction: Interaction) -> None:
        require_felt(interaction, *(detector.target for detector in detectors))

    def review(self, datasets: Sequence[Dataset], interaction: Interaction, mass: Estimate) -> None:
        for dataset in datasets:
            if dataset.is_binned and (bins := np.shape(dataset.weights)[-1]) < HATS:
                warn(
                    f"The {dataset.detector.target} spectrum has only {bins} bins. With η free, "
                    "they hold little of the mass. Use finer bins if there are any, or a fit."
                )
        warn_of_gap(datasets, interaction, mass)
        warn_of_weak_signal(datasets, interaction, mass)

    def review_at_known_mass(self, datasets: Sequence[Dataset], interaction: Interaction) -> None:
        warn_of_weak_signal(datasets, interaction)

    def estimate(self, datasets: Sequence[Dataset], interaction: Interaction) -> Estimate:
        return self._everything(datasets, interaction, LOCAL_DENSITY)[0]

    def curve(
        self, datasets: Sequence[Dataset], interaction: Interaction, masses: Numbers
    ) -> tuple[Numbers, Estimate]:
        values = over_runs(Reading(tabulate, _read_curve), datasets, interaction, shared=masses)
        return values, self.estimate(datasets, interaction)

    def reconstruct(
        self, datasets: Sequence[Dataset], interaction: Interaction, density: Numbers
    ) -> tuple[Estimate, Sequence[CouplingFit]]:
        mass, fit = self._everything(datasets, interaction, density)
        return mass, [fit] * len(datasets)

    def couplings(
        self,
        datasets: Sequence[Dataset],
        interaction: Interaction,
        density: Numbers,
        mass: Estimate,
    ) -> Sequence[CouplingFit]:
        analysis = Reading(tabulate, _read_at_mass)
        fit = over_runs(analysis, datasets, interaction, (density, mass), interaction)
        return [fit] * len(datasets)

    def slowest_speed(
        self, detectors: Sequence[Detector], interaction: Interaction, mass: float
    ) -> float:
        views = [view_of(detector) for detector in detectors]
        return float(_slowest_speed(mass_axis(detectors), views, interaction, float(mass)))

    def _everything(
        self, datasets: Sequence[Dataset], interaction: Interaction, density: Numbers
    ) -> tuple[Estimate, CouplingFit]:
        analysis = Reading(tabulate, _read, self.confidence)
        return over_runs(analysis, datasets, interaction, (density,), interaction)


@functools.partial(jax.jit, static_argnums=0)
def _slowest_speed(
    axis: MassAxis, views: list[View], interaction: Interaction, mass: Array
) -> Array:
    slowest, _ = Nuclei.of(views, interaction, axis).seen(axis.position(mass))
    return reference_factor(axis, mass) * slowest


def require_two_targets(detectors: Sequence[Detector], interaction: Interaction) -> None:
    targets = [detector.target for detector in detectors]
    require_felt(interaction, *targets)
    felt = [target for target in targets if interaction.feels(target)]
    if len({target.nuclei for target in felt}) < 2:
        only = f" that feel the interaction, {interaction}" if len(felt) < len(targets) else ""
        raise InputError(
            f"With no halo model, the mass needs data sets of two different targets{only}, and "
            f"here is only {felt[0]}. Add another, give the mass, or use a likelihood fit."
        )


class _Table(NamedTuple):
    """What one working model gives at each trial mass. Pairs are for U and the cross section."""

    weights: Float[Array, "positions 2 bins"]
    squares: Float[Array, "positions 2 bins"]
    """P[w²], whose sum over the signal is its variance."""
    variance_per_event: Float[Array, "positions 2"]
    added_variance: Float[Array, "positions 2"]
    correlation: Float[Array, " positions"]
    seen: Float[Array, "positions 2"]
    size: Array
    contrasts: Contrasts


def tabulate(model: Model) -> _Table:
    def at(trial: Trial) -> _Table:
        known, projector = trial.backgrounds.known, trial.projector()
        score = trial.mass_weights(projector)[0]
        amount, shifts = trial.cross_section_weights()
        weights, working = jnp.stack([score, amount]), trial.mean - known
        shifts = jnp.stack([trial.shifts(score[:, None])[:, 0], shifts])
        covariance = (weights * trial.mean[None]) @ weights.T + shifts @ shifts.T
        return _Table(
            weights,
            projector.mimicked(weights.T**2).T,
            weights**2 @ working / working.sum(),
            weights**2 @ known + (shifts**2).sum(axis=1),
            covariance[0, 1] * jax.lax.rsqrt(covariance[0, 0] * covariance[1, 1] + 1e-200),
            jnp.stack(trial.nuclei.seen(trial.position)),
            trial.size,
            Contrasts.of(trial, projector),
        )

    return model.trials(at, model.interactions, POSITIONS)


def _sums(table: _Table, run: Run) -> tuple[Array, Array]:
    """U and the cross section's sum along the mass axis, and their variances."""
    events = jnp.maximum(run.excess.sum(), 1.0)
    working = events * table.variance_per_event
    observed = jnp.maximum(table.squares @ run.excess, _LEAST_VARIANCE * working)
    variances = (events * observed + FEW_EVENTS * working) / (events + FEW_EVENTS)
    return (table.weights @ run.excess).T, (variances + table.added_variance).T


def _z(table: _Table, run: Run) -> Array:
    (score, _), (variance, _) = _sums(table, run)
    # A faint signal's working model is fitted to the background's noise, which widens U.
    faintness = run.backgrounds.known.sum() / jnp.maximum(run.excess.sum(), 1.0) ** 2
    variance *= 1 + jnp.minimum(2 * faintness, 1.0)
    z = -score / jnp.sqrt(jnp.where(variance > 0, variance, jnp.inf))
    return jnp.where(variance > 0, z, jnp.nan)


def _between_ends(z: Array) -> Array:
    """z in Feldman and Cousins's ordering, for a mass that cannot pass zero or infinity.

    It is for a run that lies so far beyond an end of the axis that plain z accepts no mass. For
    other runs plain z covers better, as the distances to the ends are noisy with few events.
    """
    known = jnp.nan_to_num(z)
    room_below, room_above = (
        jnp.maximum(own, 0.05) for own in (known - known[0], known[-1] - known)
    )
    ahead, behind = (
        jnp.where(known > 0, room_below, room_above),
        jnp.where(known > 0, room_above, room_below),
    )
    size = abs(known)
    ratio = jnp.where(size < ahead, known**2, ahead * (2 * size - ahead))
    # The deviation to the other side that is as unlikely, by the likelihood ratio.
    opposite = jnp.where(ratio < behind**2, safe_sqrt(ratio), (ratio + behind**2) / (2 * behind))
    tail = jnp.maximum(ndtr(-size) + ndtr(-opposite), 1e-300)
    return jnp.where((size < 30) & ~jnp.isnan(z), -jnp.sign(known) * ndtri(tail / 2), z)


def _along(values: Array, position: Numbers) -> Array:
    """Linear between the trial masses."""
    place = jnp.clip(position, 0, 1) * (len(values) - 1)
    cell = jnp.clip(jnp.nan_to_num(place).astype(int), 0, len(values) - 2)
    return values[cell] + (place - cell) * (values[cell + 1] - values[cell])


def _disagree(table: _Table, run: Run, given: Estimate | None = None) -> Any:
    """Whether no mass gives all the data sets. A ``given`` one is one more measurement."""
    if len(run.views) == 1:
        return False
    pulls = table.contrasts.pulls(run)
    if given is not None:
        masses = jnp.maximum(jnp.stack([given.lower, given.value, given.upper]), 0.0)
        lower, centre, upper = run.axis.position(masses)
        error = jnp.maximum(centre - lower, upper - centre) / sigmas(given.confidence)
        pulls = jnp.vstack([pulls, jnp.nan_to_num((POSITIONS - centre) / (error + 1e-6))])
    degrees = degrees_of_freedom(len(run.views), fitted=int(given is None))
    return disagrees(least_chi_square(pulls)[0], degrees)[0]


def _read(
    table: _Table, run: Run, interaction: Interaction, density: Array, options: float
) -> tuple[Estimate, CouplingFit]:
    z, limit = _z(table, run), sigmas(options)
    z = jnp.where((z[0] > limit) | (z[-1] < -limit), _between_ends(z), z)
    lower, best, upper, blind, separate = z_interval(Partial(_along, z), options)
    status = first_failure(run.status(table.size.max()), (blind, Status.NO_SHARED_SPEEDS))
    found = mass_status(best, status, separate=separate)
    value, lower, upper = run.axis.mass(jnp.stack([best, lower, upper]))
    mass = reported(value, lower, upper, found, Projection.name, options)
    fit = _cross_section(table, run, interaction, density, mass, own_mass=True)
    return _judged((mass, fit), _disagree(table, run) & (status == Status.OK.value))


def _read_at_mass(
    table: _Table, run: Run, interaction: Interaction, density: Array, mass: Estimate, options: None
) -> CouplingFit:
    fit = _cross_section(table, run, interaction, density, mass)
    return _judged(fit, _disagree(table, run, mass) & (run.status(table.size.max()) == 0))


def _read_curve(table: _Table, run: Run, masses: Array, options: None) -> Array:
    values = _along(_z(table, run), run.axis.position(masses))
    return jnp.where(run.status(table.size.max()) == Status.OK.value, values, jnp.nan)


def _judged(results: Any, disagree: Array) -> Any:
    """The same numbers, with the status that matters most where the data sets disagree."""

    def judged(own: Any) -> Any:
        if not isinstance(own, Estimate):
            return own
        status = first_failure((disagree, Status.DATA_DISAGREE), own.status)
        return Estimate(own.value, own.lower, own.upper, status, own.method, own.confidence)

    return jax.tree.map(judged, results, is_leaf=lambda own: isinstance(own, Estimate))


def _cross_section(
    table: _Table,
    run: Run,
    interaction: Interaction,
    density: Array,
    mass: Estimate,
    own_mass: bool = False,
) -> CouplingFit:
    (_, amounts), (_, variances) = _sums(table, run)
    edge = 1.0 * (mass.status == Status.UNBOUNDED_MASS.value)
    centre = jnp.where(
        jnp.isnan(mass.value), edge, run.axis.position(jnp.nan_to_num(mass.value, nan=1.0))
    )
    amount, error = _along(amounts, centre), jnp.sqrt(_along(variances, centre))

    def cross_section_at(masses: Array) -> Array:
        # At a bound of the mass, noise may take all of the signal: that leaves the interval open.
        own = jnp.maximum(_along(amounts, run.axis.position(masses)), 1e-3 * amount)
        return own * cross_section_unit(run.axis, masses, density)

    def speeds_at(own: Array) -> tuple[Array, Array]:
        factor = reference_factor(run.axis, own)
        return factor * _along(table.seen[:, 0], centre), factor * _along(table.seen[:, 1], centre)

    lacking = jnp.where(
        len(run.backgrounds.free) > 0,
        Status.BACKGROUND_EXCEEDS_SIGNAL.value,
        Status.TOO_FEW_EVENTS.value,
    )
    status = first_failure(
        (~(density > 0), Status.INVALID_INPUT), run.status(table.size.max()), (amount <= 0, lacking)
    )
    correlation = _along(table.correlation, centre) if own_mass else 0.0
    share = 1 - _along(table.added_variance[:, 1], centre) / error**2
    given = cross_section_at, error / amount, status, mass, interaction, speeds_at, correlation
    return coupling_fit(*given, signal_share=share)
