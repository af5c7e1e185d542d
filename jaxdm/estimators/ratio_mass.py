"""The mass at which two targets agree on one moment, or on the total rate."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array

from jaxdm.core.correlated import Correlated, Vector
from jaxdm.core.estimate import sigmas
from jaxdm.estimators.mass_fit import MassFit, mass_status, reported
from jaxdm.estimators.moments import probe_power
from jaxdm.estimators.pair import Cutoffs, Pair
from jaxdm.experiment.dataset import Dataset


def ratio_mass(pair: Pair, cutoffs: Cutoffs, matching_status: Array, confidence: float) -> MassFit:
    (probe,) = pair.probes

    def position_from(values: Vector) -> Array:
        return pair.axis.position_of_ratio((values[0] / values[1]) ** (1 / probe_power(probe)))

    def pull(datasets: Sequence[Dataset]) -> Array:
        return position_from(_both(Pair(datasets, pair.probes), cutoffs).values)

    both = _both(pair, cutoffs)
    (mass,), ((variance,),) = both.map(lambda values: (pair.axis.mass(position_from(values)),))
    error = sigmas(confidence) * jnp.sqrt(variance)
    # Events that all have one energy give a moment with no scatter at all.
    degenerate = jnp.isfinite(mass) & (mass > 0) & ~(error > 1e-7 * mass)
    position = jnp.where(degenerate, jnp.nan, position_from(both.values))
    status = mass_status(position, matching_status, *pair.statuses(cutoffs))
    method = "rate" if probe == "rate" else "moment"
    estimate = reported(mass, mass - error, mass + error, status, method, confidence)
    return MassFit(estimate, pair.chi_square(cutoffs), pull)


def _both(pair: Pair, cutoffs: Cutoffs) -> Correlated:
    light, heavy = pair.probed(cutoffs)
    zero = jnp.zeros(())
    covariance = ((light.covariance[0][0], zero), (zero, heavy.covariance[0][0]))
    return Correlated((*light.values, *heavy.values), covariance)
