"""The exponential ansatz in the first bin, or any other: dR/dQ = r_n exp(k_n (Q − Q_s,n))."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array

from jaxdm.core.estimate import Status, first_failure
from jaxdm.core.quadrature import gauss_legendre
from jaxdm.core.search import as_root, excess
from jaxdm.core.validation import Scalar
from jaxdm.estimators.weighting import efficiency, is_spectrum, reciprocal, share_below
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.detector import DEFAULT_FIRST_BIN, AdaptiveBin

MIN_EVENTS = 2
"""One event gives a slope or a moment, but no error for it."""
BACKGROUND_POINTS = 129
_SMALL = 0.05


class BinFit(NamedTuple):
    """``rate`` is r_n, ``slope`` k_n and ``shifted_point`` Q_s,n. Finite whatever the status."""

    rate: Array
    slope: Array
    shifted_point: Array
    lower_edge_rate: Array
    status: Array


def first_bin_width(dataset: Dataset) -> Scalar:
    threshold, cutoff = dataset.detector.window
    width = dataset.detector.first_bin
    if isinstance(width, AdaptiveBin):
        below = jnp.cumsum(dataset.weights)
        median = jnp.asarray(dataset.energies)[jnp.argmax(below >= below[-1] / 2)]
        width = jax.lax.stop_gradient(1.5 * (median - threshold))
        width = jnp.where(width > 0, jnp.minimum(width, DEFAULT_FIRST_BIN), DEFAULT_FIRST_BIN)
    return jnp.minimum(width, cutoff - threshold)


def fit_first_bin(dataset: Dataset) -> BinFit:
    threshold = dataset.detector.window[0]
    top = threshold + first_bin_width(dataset)
    return _fit(dataset, threshold, top, _inside(dataset, threshold, top))


def fit_bin(dataset: Dataset, low: Scalar, high: Scalar) -> BinFit:
    """The ansatz with the bin's count and mean energy, less those of declared backgrounds."""
    if is_spectrum(dataset):
        return _fit(dataset, low, high, share_below(dataset, high) - share_below(dataset, low))
    return _fit(dataset, low, high, _inside(dataset, low, high))


def _inside(dataset: Dataset, low: Scalar, high: Scalar) -> Array:
    energies, cutoff = dataset.energies, dataset.detector.window[1]
    return (energies >= low) & ((energies < high) | (high >= cutoff))


def _fit(dataset: Dataset, low: Scalar, high: Scalar, shares: Array) -> BinFit:
    detector, energies = dataset.detector, dataset.energies
    centre, half_width = (low + high) / 2, (high - low) / 2

    def sums(energy: Array, weights: Array) -> tuple[Array, Array]:
        recoils = weights * reciprocal(efficiency(detector)(energy), weights)
        return recoils.sum(), (recoils * (energy - centre)).sum()

    weights = shares * dataset.weights
    events = (weights > 0).sum(dtype=float)
    count, offset = sums(energies, weights)
    for background in detector.backgrounds.values():
        nodes, widths = gauss_legendre(jnp.clip(background.grid(BACKGROUND_POINTS), low, high), 2)
        expected_count, expected_offset = sums(nodes, widths * background.rate(nodes))
        count, offset = count - expected_count, offset - expected_offset

    solvable, steepness, shift = _solve_shape(offset / half_width, count)
    rate = count / (2 * half_width)
    unsolvable = Status.BACKGROUND_EXCEEDS_SIGNAL if detector.backgrounds else Status.TOO_FEW_EVENTS
    return BinFit(
        rate=rate,
        slope=steepness / half_width,
        shifted_point=centre + half_width * shift,
        lower_edge_rate=rate * jnp.exp(-steepness * (1 + shift)),
        status=first_failure(
            (events == 0, Status.EMPTY_FIRST_BIN),
            (events < MIN_EVENTS, Status.TOO_FEW_EVENTS),
            (~solvable, unsolvable),
        ),
    )


def _langevin(t: Array) -> Array:
    """coth t − 1/t: the mean of x on [−1, 1] under the weight exp(t·x)."""
    small = jnp.abs(t) < _SMALL
    safe = jnp.where(small, 1.0, t)
    series = t * (1 / 3 - t**2 * (1 / 45 - t**2 * (2 / 945 - t**2 / 4725)))
    return jnp.where(small, series, 1 / jnp.tanh(safe) - 1 / safe)


@jax.jit
def _solve_shape(offset: Array, count: Array) -> tuple[Array, Array, Array]:
    """Whether there is a slope, the slope and the shifted point, for a bin from −1 to 1."""
    solvable = jnp.abs(offset) < count * (1 - 1e-9)
    mean = jnp.where(solvable, offset / jnp.where(solvable, count, 1.0), 0.0)
    target = jax.lax.stop_gradient(mean)

    def newton_step(_: int, t: Array) -> Array:
        value, slope = jax.jvp(_langevin, (t,), (jnp.ones_like(t),))
        return t - (value - target) / slope

    # Cohen's approximation is within 5%, from which four steps reach rounding error.
    steepness = jax.lax.fori_loop(0, 4, newton_step, target * (3 - target**2) / (1 - target**2))
    steepness = as_root(Partial(excess, Partial(_langevin), mean), steepness)
    return solvable, steepness, _log_sinhc_per_unit(steepness)


def _log_sinhc_per_unit(t: Array) -> Array:
    """ln(sinh t / t) / t."""
    small = jnp.abs(t) < _SMALL
    safe = jnp.where(small, 1.0, t)
    size = jnp.abs(safe)
    series = t * (1 / 6 - t**2 * (1 / 180 - t**2 * (1 / 2835 - t**2 / 37800)))
    return jnp.where(small, series, (size + jnp.log(-jnp.expm1(-2 * size) / (2 * size))) / safe)
