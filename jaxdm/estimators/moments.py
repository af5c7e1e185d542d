"""The moments of the speed distribution and its normalisation, as functions of the statistics."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

from jaxtyping import Array

from jaxdm.core.correlated import Vector
from jaxdm.core.quadrature import safe_sqrt
from jaxdm.estimators.weighting import form_factor
from jaxdm.experiment.detector import Detector

Probe: TypeAlias = int | Literal["rate"]
"""Something that two targets must agree on: the moment of this order, or the total rate."""


def needed_orders(probes: Sequence[Probe]) -> tuple[int, ...]:
    """The I_n that these probes use, I_0 first."""
    return (0, *(probe for probe in probes if probe != "rate" and probe > 0))


def weighted_integral(
    detector: Detector, statistics: Vector, orders: Sequence[int], order: int
) -> Array:
    """2 Q_min^((n+1)/2) r(Q_min) / F²(Q_min) + (n+1) I_n. For n = 0 this is the paper's 1/N_m."""
    threshold = detector.window[0]
    rate, *integrals = statistics
    boundary = rate * (2 * safe_sqrt(threshold) ** (order + 1) / form_factor(detector, threshold))
    return boundary if order == -1 else boundary + (order + 1) * integrals[orders.index(order)]


def probe_values(detector: Detector, probes: Sequence[Probe], statistics: Vector) -> Vector:
    """The paper's f_i without their factors that depend on the WIMP mass.

    Multiplied by (m + m_N) to the ``probe_power``, each is the same for every target.
    """
    orders, target = needed_orders(probes), detector.target
    normalisation = 1 / weighted_integral(detector, statistics, orders, 0)

    def value(probe: Probe) -> Array:
        if probe == "rate":
            return normalisation * (detector.exposure * target.mass_number**2 * target.mass**0.5)
        moment = normalisation * weighted_integral(detector, statistics, orders, probe)
        return moment * target.mass ** (-probe / 2)

    return tuple(map(value, probes))


def probe_power(probe: Probe) -> int:
    return -1 if probe == "rate" else probe
