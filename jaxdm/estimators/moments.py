"""The moments of the speed distribution and its normalisation, as functions of the statistics."""

from typing import Literal, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdm.core.quadrature import safe_sqrt
from jaxdm.core.validation import Numbers
from jaxdm.estimators.weighting import form_factor
from jaxdm.experiment.detector import Detector

Probe: TypeAlias = int | Literal["rate"]
"""Something that two targets must agree on: the moment of this order, or the total rate."""


def probe_index(probe: Probe) -> int:
    """Probes line up with the statistics (r, I_0, I_1, …): −1, the rate, 1, 2, …"""
    return 1 if probe == "rate" else probe + 1


def probe_power(probe: Probe) -> int:
    return -1 if probe == "rate" else probe


def _column(coefficients: Numbers, statistics: Array) -> Array:
    return coefficients.reshape(-1, *[1] * (statistics.ndim - 1))


def weighted_integrals(
    detector: Detector, statistics: Float[Array, "n ..."]
) -> Float[Array, "n ..."]:
    """2 Q_min^((n+1)/2) r(Q_min) / F²(Q_min) + (n+1) I_n for n = −1, 0, 1, …

    The entry for n = 0 is the paper's 1/N_m.
    """
    threshold = jnp.asarray(detector.window[0])
    powers = np.arange(len(statistics), dtype=float)
    boundary = 2 * safe_sqrt(threshold) ** powers / form_factor(detector, threshold)
    return _column(boundary, statistics) * statistics[:1] + _column(powers, statistics) * statistics


def probe_values(detector: Detector, statistics: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    """The paper's f_i without their factors that depend on the WIMP mass.

    Multiplied by (m + m_N) to the ``probe_power``, each is the same for every target.
    """
    target, orders = detector.target, np.arange(len(statistics)) - 1
    integrals = weighted_integrals(detector, statistics)
    moments = integrals * _column(target.mass ** (-orders / 2), statistics)
    rate = detector.exposure * target.mass_number**2 * target.mass**0.5
    return jnp.where(_column(orders == 0, statistics), rate, moments) * (1 / integrals[1:2])
