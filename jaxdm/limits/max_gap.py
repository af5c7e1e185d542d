"""Yellin's maximum gap: S. Yellin, Phys. Rev. D 66, 032005 (2002), arXiv:physics/0203002."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from jaxdm.limits.bisection import bisect

# Near any limit of 50% or more the k-th term is below 1 / k!, so later ones are lost in rounding.
_ORDERS = np.arange(1, 17)
_LOG_FACTORIALS = special.gammaln(_ORDERS + 1)


def _terms(gap: NDArray, expected: NDArray) -> NDArray:
    """Of 1 − C₀ = Σ (−1)^(k+1) e^(−kx) (μ − kx)^(k−1) (μ − kx + k) / k!, for k from 1 to μ/x.

    That is the chance that signal alone leaves a gap that expects x = ``gap`` events or more.
    """
    k, gap = _ORDERS, gap[..., None]
    rest = expected[..., None] - k * gap
    room = np.maximum(rest, 0.0)
    sizes = np.exp(special.xlogy(k - 1, room) - k * gap - _LOG_FACTORIALS) * (room + k)
    return np.where(rest >= 0, (-1.0) ** (k + 1) * sizes, 0.0)


def max_gap_limit(share: ArrayLike, confidence: float) -> NDArray[np.float64]:
    """The limit on the expected signal events, if the largest gap holds this share of them."""
    share = np.minimum(share, 1.0)
    no_events = -math.log(1 - confidence)

    def is_excluded(gap: NDArray) -> NDArray:
        terms = _terms(gap, gap / share)
        # The terms cancel badly once the first is well above 1, where C₀ is below any confidence.
        return (terms[..., 0] < 1.5) & (terms.sum(axis=-1) < 1 - confidence)

    return bisect(is_excluded, no_events, 2 * (no_events - np.log(share)) + 2, 50) / share
