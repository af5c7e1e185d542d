"""Yellin's maximum gap: S. Yellin, Phys. Rev. D 66, 032005 (2002), arXiv:physics/0203002."""

import math

import numpy as np
from scipy import optimize, special

# Near any limit of 50% or more the k-th term is below 2^k / k!, so later ones are lost in rounding.
_TERMS = 40


def chance_of_larger_gap(gap: float, expected: float) -> float:
    """1 − C₀(x, μ): the chance that signal alone leaves a gap that expects ``gap`` events or more.

    1 − C₀ = Σ (−1)^(k+1) e^(−kx) (μ − kx)^(k−1) (μ − kx + k) / k!, for k from 1 to μ/x. The terms
    cancel badly once μe^(−x) is well above 1, where C₀ is far below any confidence level.
    """
    k = np.arange(1, min(math.floor(expected / gap), _TERMS) + 1)
    rest = np.maximum(expected - k * gap, 0.0)
    logarithms = special.xlogy(k - 1, rest) + np.log(rest + k) - k * gap - special.gammaln(k + 1)
    return math.fsum((-1.0) ** (k + 1) * np.exp(logarithms))


def max_gap_limit(share: float, confidence: float) -> float:
    """The limit on the expected signal events, if the largest gap holds this share of them."""
    chance = 1 - confidence
    no_events = -math.log(chance)
    if share >= 1 - 1e-12:
        return no_events

    def first_term_excess(gap: float) -> float:
        return math.log1p(gap / share - gap) - gap + no_events

    def excess(gap: float) -> float:
        return chance_of_larger_gap(gap, gap / share) / chance - 1

    # The first term alone bounds the chance from above. Stepping down from its root keeps the
    # search where the series is accurate.
    bound = optimize.brentq(first_term_excess, no_events, 2 * (no_events - math.log(share)) + 2)
    low = bound
    while excess(low) < 0:
        low -= 0.25
    return optimize.brentq(excess, low, bound + 0.25, xtol=1e-13) / share
