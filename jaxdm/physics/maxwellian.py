"""Speed distributions of a Gaussian in velocity, seen by a moving observer.

Speeds here are in units of v0: ``x`` is the WIMP's, ``y`` the observer's and ``z`` the cut.
Everything stays accurate for an observer at rest and at the cut.
"""

import math

import jax.numpy as jnp
from jax.scipy.special import erf, erfc
from jaxtyping import Array

from jaxdm.core.validation import Numbers

_ROOT_PI = math.sqrt(math.pi)
# Below this half-width a difference of error functions loses more digits than the series does.
_SHORT = 5e-3


def _mean_above(centre: Numbers, half_width: Numbers, cut: Numbers | None = None) -> Array:
    """The mean of exp(−t²) − exp(−cut²) over an interval of t."""
    short = half_width < _SHORT
    wide = jnp.where(short, 1.0, half_width)
    exact = _ROOT_PI / 4 * (erfc(centre - wide) - erfc(centre + wide)) / wide
    c2, h2 = centre**2, half_width**2
    curvature = h2 * ((2 * c2 - 1) / 3 + h2 * (4 * c2**2 - 12 * c2 + 3) / 30)
    if cut is None:
        return jnp.where(short, jnp.exp(-c2) * (1 + curvature), exact)
    series = jnp.exp(-c2) * (curvature - jnp.expm1(jnp.where(short, c2 - cut**2, 0.0)))
    return jnp.where(short, series, exact - jnp.exp(-(cut**2)))


def _saturation(t: Numbers) -> Array:
    """(1 − exp(−t)) / t."""
    tiny = jnp.abs(t) < 1e-6
    safe = jnp.where(tiny, 1.0, t)
    return jnp.where(tiny, 1 - t / 2 + t**2 / 6, -jnp.expm1(-safe) / safe)


def _allowed_interval(x: Numbers, y: Numbers, z: Numbers) -> tuple[Array, Array, Array]:
    """The part of [x − y, x + y] within ±z: its centre, half-width and share of the whole."""
    whole = x + y <= z
    low = jnp.clip(x - y, -z, z)
    half_width = jnp.where(whole, y, (z - low) / 2)
    share = jnp.where(whole, 1.0, half_width / jnp.where(y > 0, y, 1.0))
    return jnp.where(whole, x, (z + low) / 2), half_width, share


def _share_below(z: Numbers) -> Array:
    return erf(z) - 2 / _ROOT_PI * z * jnp.exp(-(z**2))


def rest_frame_cut_distribution(x: Numbers, y: Numbers, z: Numbers) -> Array:
    """v0·f₁ for a Gaussian that is cut at ``z`` in its own rest frame."""
    centre, half_width, share = _allowed_interval(x, y, z)
    difference = jnp.exp(-((centre - half_width) ** 2)) * _saturation(4 * centre * half_width)
    return 4 / _ROOT_PI * x * centre * share * difference / _share_below(z)


def rest_frame_cut_eta(x: Numbers, y: Numbers, z: Numbers) -> Array:
    """v0·η for the same."""
    centre, half_width, share = _allowed_interval(x, y, z)
    return 2 / _ROOT_PI * share * _mean_above(centre, half_width, z) / _share_below(z)


def _uncut_distribution(x: Numbers, y: Numbers) -> Array:
    return 4 / _ROOT_PI * x**2 * jnp.exp(-((x - y) ** 2)) * _saturation(4 * x * y)


def _laboratory_share_below(y: Numbers, z: Numbers) -> Array:
    return (erf(z + y) + erf(z - y) - _uncut_distribution(z, y) / z) / 2


def laboratory_cut_distribution(x: Numbers, y: Numbers, z: Numbers) -> Array:
    """v0·f₁ for a Gaussian that is cut at ``z`` in the observer's frame."""
    return jnp.where(x <= z, _uncut_distribution(x, y), 0.0) / _laboratory_share_below(y, z)


def laboratory_cut_eta(x: Numbers, y: Numbers, z: Numbers) -> Array:
    """v0·η for the same."""
    difference = _mean_above(x, y) - _mean_above(z, y)
    difference = jnp.where((x >= z) | (difference < 0), 0.0, difference)
    return 2 / _ROOT_PI * difference / _laboratory_share_below(y, z)
