"""Poisson counting, with a known background subtracted by the CLs rule."""

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from jaxdm.core.errors import warn

_SURPRISING_DEFICIT = 1e-3


def poisson_limit(
    observed: int, confidence: float, background: float = 0.0, background_error: float = 0.0
) -> float:
    """The limit s on the expected signal events: P(N ≤ n | s + b) / P(N ≤ n | b) = 1 − confidence.

    The ratio keeps the limit from falling below that of an empty run, however few events are seen.
    An uncertain b is averaged over a gamma distribution with this mean and standard deviation.
    """
    unsubtracted = float(special.gammaincinv(observed + 1, confidence))
    if background == 0:
        return unsubtracted
    log_chances = _log_chances(observed, background, background_error)
    log_total = special.logsumexp(log_chances)
    if log_total < np.log(_SURPRISING_DEFICIT):
        warn(
            f"{observed} events are far fewer than the declared background of {background:g}. The "
            "limit subtracts it all the same: check its size, or use the maximum gap."
        )
    weights = np.exp(log_chances - log_total)
    (counts,) = np.nonzero(weights > 1e-30)

    def excess(signal: float) -> float:
        return weights[counts] @ special.pdtr(observed - counts, signal) - (1 - confidence)

    return optimize.brentq(excess, 0.0, unsubtracted + 1, xtol=1e-12)


def _log_chances(observed: int, mean: float, error: float) -> NDArray[np.float64]:
    """ln P(k background events) for k up to the observed count: a negative binomial.

    It is built from the ratios of neighbours, which pass smoothly into Poisson's as the error
    vanishes.
    """
    k, spread = np.arange(observed), error**2 / mean
    log_none = -mean * (np.log1p(spread) / spread if spread else 1.0)
    ratios = (mean + k * spread) / ((1 + spread) * (k + 1))
    return log_none + np.r_[0.0, np.cumsum(np.log(ratios))]
