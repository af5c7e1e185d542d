"""Goodness of fit: the deviance of a few bins, less what the fitted parameters can absorb."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc
from jaxtyping import Array, Float
from scipy import special

from jaxdm.core.validation import Numbers
from jaxdm.experiment.dataset import Dataset

_FEWEST_BINS, _MOST_BINS = 4, 24
_LOG_COUNTS = np.linspace(np.log(1e-4), np.log(100), 61)


class Rows(NamedTuple):
    """Terms of the statistic, each near a standard normal if the model holds."""

    residuals: Float[Array, " rows"]
    slopes: Float[Array, "rows parameters"]
    """Their fall over the step in each parameter for which the model is about linear."""
    means: Float[Array, " rows"]
    variances: Float[Array, " rows"]
    """Both are those of the squares: 1 and 2 for a Gaussian."""


def rows_of_bins(dataset: Dataset, edges: Array, below: Array, slopes: Array) -> Rows:
    """Bins of equal expected counts, from the events ``below`` fine edges and their slopes."""
    events = jnp.maximum(below[-1], dataset.count)
    count = jnp.clip(jnp.round(1.5 * events**0.4), _FEWEST_BINS, _MOST_BINS)
    shares = np.arange(_MOST_BINS + 1) / count
    index = jnp.searchsorted(below, shares * below[-1], method="compare_all")
    is_end = (shares >= 1) | (index >= len(edges) - 1)
    index = jnp.where(is_end, len(edges) - 1, index)
    cuts = jnp.where(is_end, jnp.inf, jnp.where(index == 0, -jnp.inf, edges[index]))
    is_below = dataset.energies[None] < cuts[:, None]
    observed = jnp.diff(jnp.where(is_below, dataset.weights[None], 0.0).sum(axis=1))
    expected = jnp.maximum(jnp.diff(below[index]), 1e-12)
    ratio = jnp.where(observed > 0, observed / expected, 1.0)
    deviance = jnp.maximum(2 * (observed * jnp.log(ratio) - observed + expected), 0.0)
    if not dataset.is_binned:  # weighted events do not scatter as counts do
        deviance += jnp.where(jnp.all(dataset.weights * (dataset.weights - 1) == 0), 0.0, jnp.nan)
    return Rows(
        jnp.sign(observed - expected) * jnp.sqrt(deviance),
        jnp.diff(slopes[index], axis=0) / jnp.sqrt(jnp.maximum(expected, 0.1))[:, None],
        *(jnp.interp(jnp.log(expected), _LOG_COUNTS, own, left=0.0) for own in _deviance_moments()),
    )


def p_value(parts: Sequence[Rows]) -> Array:
    """The rows' χ² after one more, linear, fit to them (Dzhaparidze and Nikulin's statistic).

    A fit to single events is not the best fit to their bins, so without that step the degrees of
    freedom would be unknown.
    """
    residuals, slopes, means, variances = map(jnp.concatenate, zip(*parts, strict=True))
    # The unit matrix keeps a parameter that has hardly any effect from going far.
    directions = _orthonormal(jnp.hstack([slopes.T, np.eye(slopes.shape[1])]))[:, : len(slopes)]
    statistic = residuals @ residuals - jnp.sum((directions @ residuals) ** 2)
    left = 1 - jnp.sum(directions**2, axis=0)
    mean = jnp.maximum(means @ left, 1.0)
    # A gamma distribution of the right mean and variance, but never with a much lighter tail.
    scale = jnp.where(mean > 1, jnp.maximum(variances @ left / mean, 1.5), 2.0)
    return gammaincc(mean / scale, jnp.clip(statistic, 0.0, 1e4) / scale)


def _orthonormal(rows: Array) -> Array:
    """By Gram and Schmidt. For a batch LAPACK is either slow or unsafe: see ``core.linear``."""

    def take(rest: Array, index: Numbers) -> tuple[Array, Array]:
        unit = rest[index] / jnp.linalg.norm(rest[index])
        return rest - jnp.outer((rest * unit[None]).sum(axis=1), unit), unit

    return jax.lax.scan(take, rows, np.arange(len(rows)))[1]


@functools.cache
def _deviance_moments() -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of a Poisson count's deviance, for each of ``_LOG_COUNTS``."""
    expected, seen = np.exp(_LOG_COUNTS)[:, None], np.arange(250)
    chances = np.exp(special.xlogy(seen, expected) - expected - special.gammaln(seen + 1))
    deviances = 2 * special.kl_div(seen, expected)
    mean, square = (np.sum(chances * deviances**power, axis=1) for power in (1, 2))
    return mean, square - mean**2
