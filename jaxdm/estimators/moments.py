"""The mass at which two targets agree on one moment of the speed, or on the total rate."""

from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxdm.core.correlated import total
from jaxdm.core.estimate import sigmas
from jaxdm.core.validation import Numbers
from jaxdm.estimators.mass_axis import mass_status
from jaxdm.estimators.method import reported
from jaxdm.estimators.one_nucleus import MassFit
from jaxdm.estimators.pair import Cutoffs, Pair, PairMethod, Probes
from jaxdm.estimators.sums import probe_index, probe_power


class MomentMethod(PairMethod):
    name: ClassVar[str] = "moment"
    variants: ClassVar[dict[str, int]] = {"moment_-1": -1, "moment": 1, "moment_2": 2}

    @property
    def probes(self) -> Probes:
        return (self.order,)

    def solve(self, pair: Pair, cutoffs: Cutoffs, data_status: Array) -> MassFit:
        (probe,) = self.probes

        def position_from(values: Sequence[Numbers]) -> Array:
            light, heavy = (values[k][probe_index(probe)] for k in (pair.lighter, 1 - pair.lighter))
            return pair.axis.position_of_ratio((light / heavy) ** (1 / probe_power(probe)))

        probed = pair.probed(cutoffs)
        position = position_from([own.values for own in probed])
        influences = pair.influences(position_from, cutoffs)
        scatter = jnp.sqrt(total((influence**2).sum() for influence in influences))
        # Events that all have one energy give a moment with no scatter at all.
        position = jnp.where(scatter > 1e-9, position, jnp.nan)
        mass, error = jax.jvp(pair.axis.mass, (position,), (sigmas(self.confidence) * scatter,))
        status = mass_status(position, data_status)
        estimate = reported(mass, mass - error, mass + error, status, self.name, self.confidence)
        return MassFit(estimate, pair.chi_square(probed, (probe,)), lambda: influences)


class RateMethod(MomentMethod):
    name: ClassVar[str] = "rate"
    variants: ClassVar[dict[str, int]] = {}

    @property
    def probes(self) -> Probes:
        return ("rate",)
