"""The integral forms: data sets made from a spectrum, on which every estimator works unchanged.

A sum over events becomes an integral when the events are quadrature nodes, each weighted by the
count expected there. Results are then expected values, and errors expected errors.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdm.core.errors import InputError
from jaxdm.core.quadrature import gauss_legendre_in_root, safe_sqrt
from jaxdm.core.validation import Numbers, non_negative
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.detector import DEFAULT_FIRST_BIN, AdaptiveBin, Detector, checked_detector
from jaxdm.experiment.response import recorded_rate
from jaxdm.physics.backgrounds import Background, LineBackground, components, placed_background
from jaxdm.physics.halos import Halo
from jaxdm.physics.wimp import Wimp

_PANELS = (256, 768)
# With two nodes a panel, the cells that they stand for meet halfway between neighbours.
_ORDER = 2


def spectrum_dataset(detector: Detector, spectrum: Callable[[Array], Numbers]) -> Dataset:
    """The data set of a recorded ``spectrum``: events per keV as a function of energy in keV.

    A sum over its events is the integral of the spectrum over the detector's window.
    """
    if not callable(spectrum):
        raise InputError("The spectrum must be a function from energies in keV to events per keV.")
    energies, widths = _nodes(checked_detector(detector))
    rates = non_negative("The spectrum (events/keV)", spectrum(energies), scalar=False)
    if np.shape(rates) not in ((), energies.shape):
        raise InputError("The spectrum must give one rate for each energy. For many, use jax.vmap.")
    return Dataset.from_arrays(detector, energies, *_weights(detector, energies, widths, rates))


def expected_dataset(
    detector: Detector,
    wimp: Wimp,
    halo: Halo | None = None,
    *,
    undeclared: Background | None = None,
) -> Dataset:
    """What ``simulate`` would give on average, with no noise: signal and background.

    Its events are weighted, and estimators give their expected values and errors for it. It is the
    ``spectrum_dataset`` of ``recorded_rate`` plus the declared and the ``undeclared`` backgrounds.

    Examples:
        >>> import jaxdm
        >>> detector, wimp = jaxdm.Detector("Ge76", 4e4, (2, 100)), jaxdm.Wimp(50, 1e-44)
        >>> expected = jaxdm.expected_dataset(detector, wimp)
        >>> round(float(expected.count / jaxdm.expected_counts(detector, wimp)), 4)
        1.0
    """
    backgrounds = [checked_detector(detector).background]
    if undeclared is not None:
        mass_number = detector.target.mass_number
        backgrounds.append(placed_background(undeclared, detector.window, mass_number))

    def spectrum(energies: Array) -> Array:
        signal = recorded_rate(energies, detector, wimp, halo)
        parts = (part for own in backgrounds for part in components(own).values())
        return signal + sum(_rate_at_nodes(part, detector, energies) for part in parts)

    return spectrum_dataset(detector, spectrum)


def _rate_at_nodes(background: Background, detector: Detector, energies: Array) -> Array:
    """A line can fall between the nodes, so it gets its mean over the cell of each."""
    if not isinstance(background, LineBackground):
        return background.rate(energies)
    widths = _nodes(detector)[1]
    edges = detector.window[0] + jnp.pad(jnp.cumsum(widths), (1, 0))
    return jnp.maximum(jnp.diff(background.cumulative(edges)), 0.0) / widths


@jax.jit
def _nodes(detector: Detector) -> tuple[Array, Array]:
    """Panels even in √Q, that is in speed, with an edge where the first bin ends."""
    threshold, cutoff = detector.window
    width = DEFAULT_FIRST_BIN if isinstance(detector.first_bin, AdaptiveBin) else detector.first_bin
    split = jnp.where(threshold + width < cutoff, threshold + width, (3 * threshold + cutoff) / 4)
    low, middle, high = (safe_sqrt(jnp.asarray(edge)) for edge in (threshold, split, cutoff))
    first = jnp.linspace(low, middle, _PANELS[0], endpoint=False)
    edges = jnp.concatenate([first, jnp.linspace(middle, high, _PANELS[1] + 1)]) ** 2
    # Nodes that moved with the window would miss, in a derivative, each step that they slide over.
    is_end = np.isin(np.arange(len(edges)), [0, _PANELS[0], sum(_PANELS)])
    edges = jnp.where(is_end, edges, jax.lax.stop_gradient(edges))
    energies, widths = gauss_legendre_in_root(edges, _ORDER)
    return energies.ravel(), widths.ravel()


@jax.jit
def _weights(
    detector: Detector, energies: Array, widths: Array, rates: Numbers
) -> tuple[Array, Array]:
    """At zero threshold the variance of I_0 is ∫ dQ/Q, which diverges only through recoils far
    below a typical run's lowest. It is cut off there: at exp(−γ) expected events."""
    weights = widths * rates
    typical_lowest = jnp.interp(
        np.exp(-np.euler_gamma), jnp.cumsum(weights) - weights / 2, energies
    )
    damping = jnp.where(detector.window[0] > 0, 1.0, jnp.minimum(1.0, energies / typical_lowest))
    return weights, weights * damping
