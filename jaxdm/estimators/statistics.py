"""One data set's statistics, the moments of the WIMP speed, and the speeds that it covers."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxdm.core.estimate import ONE_SIGMA, Estimate, Status, first_failure, sigmas
from jaxdm.core.validation import Numbers, positive, probability, whole_number
from jaxdm.estimators.applicability import check_datasets
from jaxdm.estimators.bins import MIN_EVENTS, first_bin_width, fit_first_bin
from jaxdm.estimators.mass_fit import reported
from jaxdm.estimators.mass_methods import checked_order
from jaxdm.estimators.moments import probe_index, weighted_integrals
from jaxdm.estimators.sums import Sums
from jaxdm.experiment.batches import map_runs
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.detector import Detector, checked_detector
from jaxdm.physics.kinematics import speed_factor


class Statistics(eqx.Module):
    """What the paper's estimators take from a data set. Counts are not divided by the exposure.

    ``covariance`` is that of (r(Q_min), I_0, I_1, …). What the first bin cannot give is NaN.
    """

    first_bin_width: Numbers
    first_bin_slope: Numbers
    """k₁ in 1/keV."""
    shifted_point: Numbers
    """Q_s,1 in keV."""
    threshold_rate: Numbers
    """r(Q_min) in events/keV."""
    integrals: Numbers
    """I_0, I_1, … along the last axis."""
    covariance: Numbers
    status: Numbers


def statistics(dataset: Dataset, *, max_order: int = 2) -> Statistics:
    """k₁, Q_s,1, r(Q_min) and I_0 to I_max_order, with their covariance by autodiff."""
    check_datasets([dataset])
    return map_runs(_statistics, [dataset], max_order=whole_number("max_order", max_order))


def _statistics(datasets: Sequence[Dataset], *, max_order: int) -> Statistics:
    (dataset,) = datasets
    cutoff = dataset.detector.window[1]
    fit, sums = fit_first_bin(dataset), Sums(dataset, max_order)
    values, covariance = sums.below(cutoff)
    known = jnp.where(fit.status == Status.OK.value, 1.0, jnp.nan)
    mask = jnp.ones(len(values)).at[0].set(known)
    return Statistics(
        first_bin_width=first_bin_width(dataset),
        first_bin_slope=known * fit.slope,
        shifted_point=known * fit.shifted_point,
        threshold_rate=known * values[0],
        integrals=values[1:],
        covariance=jnp.outer(mask, mask) * covariance,
        status=sums.status(cutoff, min_events=MIN_EVENTS, needs_rate=True),
    )


def estimate_moment(
    dataset: Dataset, mass: Numbers, order: int = 1, *, confidence: float = ONE_SIGMA
) -> Estimate:
    """⟨vⁿ⟩ in (km/s)ⁿ of the WIMPs above the threshold speed, for an exactly known mass in GeV."""
    check_datasets([dataset])
    mass = positive("The WIMP mass (GeV)", mass, scalar=False)
    level = probability("The confidence", confidence)
    return map_runs(_moment, [dataset], (mass,), order=checked_order(order), confidence=level)


def _moment(datasets: Sequence[Dataset], mass: Array, *, order: int, confidence: float) -> Estimate:
    detector, sums = datasets[0].detector, Sums(datasets[0], max(order, 0))
    cutoff = detector.window[1]

    def moment(values: Array) -> Array:
        integrals = weighted_integrals(detector, values)
        return integrals[probe_index(order), None] / integrals[1]

    (ratio,), ((variance,),) = sums.below(cutoff).map(moment)
    factor = speed_factor(mass, detector.target.mass) ** order
    value, variance = factor * ratio, factor**2 * variance
    error = sigmas(confidence) * jnp.sqrt(jnp.maximum(variance, 0.0))
    status = first_failure(
        (~(mass > 0), Status.INVALID_INPUT),
        sums.status(cutoff, min_events=MIN_EVENTS, needs_rate=order == -1),
    )
    return reported(value, value - error, value + error, status, "moment", confidence)


def speed_range(detector: Detector, mass: Numbers) -> tuple[Numbers, Numbers]:
    """The lowest WIMP speeds (km/s) that reach the threshold and the cut-off.

    Slower WIMPs are unseen, and faster ones are seen only in part.
    """
    mass = positive("The WIMP mass (GeV)", mass, scalar=False)
    factor = speed_factor(mass, checked_detector(detector).target.mass)
    return factor * detector.window[0] ** 0.5, factor * detector.window[1] ** 0.5
