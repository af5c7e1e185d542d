"""The profile likelihood over mass and cross section, on a grid for contours."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxdm.likelihood.problem import Problem
from jaxdm.likelihood.solution import profile_along

_POINTS, _MASSES = 48, 144
# The grid spans the masses up to this rise in −ln L.
_MARGIN = 5.0


class Region(NamedTuple):
    """A grid that bends with the likelihood's valley: arrays [mass, cross section]."""

    mass: NDArray
    cross_section: NDArray
    delta_chi2: NDArray
    """−2 Δ ln L from the best fit."""


def profile_region(problem: Problem, best_mass: float, log_likelihood: float) -> Region:
    """The region of the first run, around its best fit."""
    (low, high), (weakest, strongest) = problem.setup.ranges
    free = np.full(_POINTS, np.nan)
    for _ in range(3):
        masses = np.linspace(low, high, _POINTS)
        values = profile_along(problem, masses, free).value
        near = np.append(masses[values < _MARGIN - log_likelihood], np.log(best_mass))
        step = masses[1] - masses[0]
        low, high = max(low, np.nanmin(near) - step), min(high, np.nanmax(near) + step)
    rows = []
    for some in np.linspace(low, high, _MASSES).reshape(-1, _POINTS):
        valley = profile_along(problem, some, free)
        for point in map(valley.pick, range(_POINTS)):
            signal = float(np.exp(point.log_cross_section + point.log_sensitivity))
            spread = max(point.signal_error, np.sqrt(signal + 1))
            skew = 6 + 8 * spread**2 / (signal + spread**2)
            ends = np.sqrt(
                [
                    max(signal - 4 * spread, 0.0),
                    signal + 4 * spread + skew + 0.5 * signal * (spread > 0.1 * signal),
                ]
            )
            roots = ends[0] + (ends[1] - ends[0]) * np.linspace(0.002, 1, _POINTS - 1)
            held = np.clip(2 * np.log(roots) - point.log_sensitivity, weakest, strongest)
            mass = np.full(_POINTS, point.log_mass)
            # From strong to faint, since a faint signal is a poor start.
            values = profile_along(problem, mass, np.append(np.nan, held[::-1])).value[:0:-1]
            rows.append((np.exp(mass[1:]), np.exp(held), 2 * (values + log_likelihood)))
    return Region(*np.transpose(rows, (1, 0, 2)))
