"""The mass at which two targets agree on one moment, or on the total rate."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxdm.core.correlated import total
from jaxdm.core.estimate import sigmas
from jaxdm.estimators.mass_fit import MassFit, mass_status, reported
from jaxdm.estimators.moments import Probe, probe_index, probe_power
from jaxdm.estimators.pair import Cutoffs, Pair


def ratio_mass(
    pair: Pair, probe: Probe, cutoffs: Cutoffs, data_status: Array, confidence: float
) -> MassFit:
    def position_from(values: list[Array]) -> Array:
        light, heavy = (values[k][probe_index(probe)] for k in (pair.lighter, 1 - pair.lighter))
        return pair.axis.position_of_ratio((light / heavy) ** (1 / probe_power(probe)))

    probed = pair.probed(cutoffs)
    position = position_from([own.values for own in probed])
    influences = pair.influences(position_from, cutoffs)
    scatter = jnp.sqrt(total((influence**2).sum() for influence in influences))
    # Events that all have one energy give a moment with no scatter at all.
    position = jnp.where(scatter > 1e-9, position, jnp.nan)
    mass, error = jax.jvp(pair.axis.mass, (position,), (sigmas(confidence) * scatter,))
    status = mass_status(position, data_status)
    method = "rate" if probe == "rate" else "moment"
    estimate = reported(mass, mass - error, mass + error, status, method, confidence)
    return MassFit(estimate, pair.chi_square(probed, (probe,)), lambda: influences)
