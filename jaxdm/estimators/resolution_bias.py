"""What a finite resolution does to the estimators, which assume a perfect one."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxdm.estimators.normalisation import normalisation
from jaxdm.estimators.spectra import spectrum_dataset
from jaxdm.experiment.dataset import Dataset, checked_dataset
from jaxdm.experiment.detector import Detector
from jaxdm.experiment.efficiency import ConstantEfficiency


def resolution_bias(dataset: Dataset) -> float:
    """Roughly the relative bias of |f_p|² that the detector's resolution causes in these data.

    It is that of an exponential spectrum with the events' mean energy, so it needs no halo.
    """
    detector = checked_dataset(dataset).detector
    events = float(dataset.weights.sum())
    if detector.resolution is None or not events > 0:
        return 0.0
    mean_excess = float((dataset.weights * dataset.energies).sum()) / events - detector.window[0]
    return float(_exponential_bias(detector, mean_excess)) if mean_excess > 0 else 0.0


@jax.jit
def _exponential_bias(detector: Detector, scale: Array) -> Array:
    resolution, threshold = detector.resolution, detector.window[0]
    assert resolution is not None
    ideal = eqx.tree_at(
        lambda d: (d.efficiency, d.background),
        detector,
        (ConstantEfficiency(1.0), None),
        is_leaf=lambda leaf: leaf is None,
    )

    def true(energy: Array) -> Array:
        return jnp.exp(jnp.minimum((threshold - energy) / scale, 300.0))

    smeared = spectrum_dataset(ideal, lambda energy: resolution.smear(true, jnp.inf, energy, 16))
    return normalisation(smeared).value / normalisation(spectrum_dataset(ideal, true)).value - 1
