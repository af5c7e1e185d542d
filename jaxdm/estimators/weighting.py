"""How the closed forms see a data set: weighted recoils of one mean nucleus."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdm.core.quadrature import safe_sqrt
from jaxdm.core.validation import Numbers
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
    roots, window = safe_sqrt(dataset.energies), safe_sqrt(jnp.asarray(dataset.detector.window))
    # Nodes come in pairs, a pair to a panel. Two panels share a gap in the ratio of their widths.
    gaps = jnp.diff(roots)
    before, after = jnp.roll(gaps, 1), jnp.roll(gaps, -1)
    joins = (np.arange(len(gaps)) % 2 == 1) & (before + after > 0)
    inner = roots[:-1] + gaps * jnp.where(joins, before / jnp.where(joins, before + after, 1), 0.5)
    edges = jnp.concatenate([window[:1], inner, window[1:]])
    past, widths = safe_sqrt(energy) - edges[:-1], jnp.diff(edges)
    share = past / jnp.where(widths > 0, widths, 1.0)
    return jnp.where(past >= widths, 1.0, jnp.where(past <= 0, 0.0, share))


def no_pulls(dataset: Dataset) -> Array:
    return jnp.zeros(len(dataset.detector.backgrounds))


def varied(dataset: Dataset, weights: Array, pulls: Array) -> Dataset:
    """The data set with other weights, and each declared background moved by so many σ."""
    detector = dataset.detector
    if detector.backgrounds:
        sizes = [
            background.events * (1 + pull * background.uncertainty)
            for background, pull in zip(detector.backgrounds.values(), pulls, strict=True)
        ]
        detector = eqx.tree_at(
            lambda d: [b.events for b in d.backgrounds.values()], detector, sizes
        )
    return eqx.tree_at(lambda d: (d.detector, d.weights), dataset, (detector, weights))
