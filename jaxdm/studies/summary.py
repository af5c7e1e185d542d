"""From the toys at one point to medians, scatter and coverage, each with its Monte Carlo error."""

import math

import numpy as np
from numpy.typing import NDArray

from jaxdm.core.estimate import ONE_SIGMA, Status

STATISTICS = {
    "median": "median of the estimates",
    "lower": "median of the lower bounds",
    "upper": "median of the upper bounds",
    "deviation": "median / truth - 1",
    "scatter": "half the central 68% range of the estimates, over the truth",
    "width": "median of (upper - lower), over the truth",
    "coverage": "share of all toys whose interval holds the truth; no interval is a miss",
    "strict_coverage": "share of all toys whose status is ok and whose interval holds the truth",
    "failed": "share of all toys that failed, and so enter no median",
}
WITH_UNITS = ("median", "lower", "upper")

# With any other status a toy's numbers cannot be trusted, whatever they are.
_USABLE = (
    Status.OK,
    Status.SEPARATE_RANGES,
    Status.NEGATIVE_MASS,
    Status.UNBOUNDED_MASS,
    Status.AT_BOUNDARY,
    Status.NO_SIGNAL,
    Status.DATA_DISAGREE,
)


def summarise(
    numbers: NDArray, status: NDArray, truth: float, mass_status: NDArray
) -> NDArray[np.float64]:
    """Rows of (value, error) in the order of ``STATISTICS``, from (value, lower, upper) by toy.

    A toy that ran off an end of the scale is ranked at that end. To leave it out would bias the
    medians. Other failures have no rank, and enter only the coverage and the counts.
    """
    # A mass that drowned in background passes its status on, but says nothing of the coupling.
    drowned = (status == Status.BACKGROUND_EXCEEDS_SIGNAL) & (status != mass_status)
    too_low = drowned | (status == Status.NEGATIVE_MASS)
    end = np.select([too_low, status == Status.UNBOUNDED_MASS], [0.0, np.inf], np.nan)
    usable = np.isin(status, _USABLE) & ~(np.isnan(numbers[0]) & np.isnan(end))
    _, lower, upper = numbers = np.where(usable, numbers, np.nan)
    covered = (lower <= truth) & (truth <= upper)
    values, lowers, uppers = (_ranked(np.where(np.isnan(row), end, row)) for row in numbers)

    median = _quantile(values, 0.5)
    low, high = (_quantile(values, (1 + sign * ONE_SIGMA) / 2) for sign in (-1, 1))
    # The two quantiles' ranks are correlated by p / (1 − p), with p the share in each tail.
    correlation = (1 - ONE_SIGMA) / (1 + ONE_SIGMA)
    range_error = math.sqrt(abs(low[1] ** 2 + high[1] ** 2 - 2 * correlation * low[1] * high[1]))
    rows = [
        median,
        _quantile(lowers, 0.5),
        _quantile(uppers, 0.5),
        (median[0] / truth - 1, median[1] / truth),
        ((high[0] - low[0]) / (2 * truth), range_error / (2 * truth)),
        _quantile(_ranked((upper - lower) / truth), 0.5),
        _share(covered),
        _share(covered & (status == Status.OK)),
        _share(~usable & ~drowned),
    ]
    return np.array(rows)


def _ranked(values: NDArray) -> NDArray:
    return np.sort(values[~np.isnan(values)])


def _quantile(ranked: NDArray, level: float) -> tuple[float, float]:
    """The quantile, with the error that the binomial scatter of its rank gives it."""
    count = len(ranked)
    if count == 0:
        return math.nan, math.nan

    def at(share: float) -> float:
        rank = min(max(share, 0.0), 1.0) * (count - 1)
        below, above = float(ranked[math.floor(rank)]), float(ranked[math.ceil(rank)])
        return below if below == above else below + (rank % 1) * (above - below)

    step = math.sqrt(level * (1 - level) / count)
    return at(level), (at(level + step) - at(level - step)) / 2 if count > 1 else math.nan


def _share(flags: NDArray) -> tuple[float, float]:
    """The share, with half the width of Wilson's 1σ interval, which is not zero at 0 or 1."""
    share, count = float(flags.mean()), len(flags)
    return share, math.sqrt(count * share * (1 - share) + 0.25) / (count + 1)
