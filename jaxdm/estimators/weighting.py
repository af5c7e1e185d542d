"""How the closed forms see a data set: weighted recoils of one mean nucleus."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxdm.core.validation import Numbers
from jaxdm.experiment.bins import cell_shares
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.detector import Detector
from jaxdm.experiment.efficiency import Efficiency, TabulatedEfficiency
from jaxdm.physics.interactions import Interaction


def efficiency(detector: Detector) -> Efficiency:
    given = detector.efficiency
    return next(iter(given.values())) if isinstance(given, dict) else given


def strength(detector: Detector, interaction: Interaction, energy: Numbers) -> Array:
    """A² F² of the mean nucleus, or what another interaction has in its place."""
    return interaction.mean_strength(jnp.asarray(energy), detector.target, detector.form_factor)


def is_blind(detector: Detector) -> Array | bool:
    """Whether the efficiency is zero somewhere in the window, which ``jit`` cannot refuse."""
    curve, (low, high) = efficiency(detector), detector.window
    if not isinstance(curve, TabulatedEfficiency):
        return False
    inside = (curve.table.x > low) & (curve.table.x < high)
    at_ends = curve(jnp.stack([low, high * (1 - 1e-15)])) <= 1e-9
    return (inside & (curve.table.y <= 0)).any() | at_ends.any()


def reciprocal(values: Array, weights: Array) -> Array:
    """1 / values, kept finite for padding, which may sit where the efficiency or F² is zero."""
    return 1 / jnp.where(weights == 0, 1.0, values)


def weight_variances(dataset: Dataset) -> Array:
    return dataset.weights if dataset.variances is None else dataset.variances


def is_spectrum(dataset: Dataset) -> bool:
    """Whether its energies are quadrature nodes, as in ``expected_dataset``, and not events."""
    return dataset.variances is not None


def share_below(dataset: Dataset, energy: Numbers) -> Array:
    """How much of each event lies at or below an energy: all of it, or none.

    A node of a spectrum stands for a cell, which the energy may cut. If it counted as an event, a
    derivative would miss the recoils that a moving cut gains.
    """
    if not is_spectrum(dataset):
        return (dataset.energies <= energy).astype(float)
    return cell_shares(dataset.energies, dataset.detector.window, energy)


def no_pulls(dataset: Dataset) -> Array:
    return jnp.zeros(len(dataset.detector.backgrounds))


def varied(dataset: Dataset, weights: Array, pulls: Array) -> Dataset:
    """The data set with other weights, and each declared background moved by so many σ."""
    detector = dataset.detector
    if detector.backgrounds:
        sizes = [
            background.events * (1 + pull * (0.0 if background.free else background.uncertainty))
            for background, pull in zip(detector.backgrounds.values(), pulls, strict=True)
        ]
        detector = eqx.tree_at(
            lambda d: [b.events for b in d.backgrounds.values()], detector, sizes
        )
    return eqx.tree_at(lambda d: (d.detector, d.weights), dataset, (detector, weights))
