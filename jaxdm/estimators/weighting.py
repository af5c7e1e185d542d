"""How estimators see a detector: one mean nucleus, and events weighted by 1/efficiency."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxdm.core.validation import Numbers
from jaxdm.experiment.detector import Detector
from jaxdm.experiment.efficiency import Efficiency
from jaxdm.physics.form_factors import squared_form_factor


def efficiency(detector: Detector) -> Efficiency:
    return detector.efficiency_of(detector.target.elements[0])


def form_factor(detector: Detector, energy: Numbers) -> Array:
    """F² of the mean nucleus."""
    return squared_form_factor(detector.form_factor, energy, detector.target.mass_number)


def reciprocal(values: Array, weights: Array) -> Array:
    """1 / values, kept finite for padding, which may sit where the efficiency or F² is zero."""
    return 1 / jnp.where(weights == 0, 1.0, values)
