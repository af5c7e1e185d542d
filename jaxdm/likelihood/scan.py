"""The search for the best fit: a scan over the mass, then a descent from each of its dips."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.stats import qmc

from jaxdm.likelihood.coordinates import CROSS_SECTION, MASS
from jaxdm.likelihood.minimise import Minima, Objective, measured_hessian, minimise
from jaxdm.likelihood.surface import Surface

PRECISION = 1e-5
"""Of −ln L at a best fit."""
# In the logarithm of the mass. A spectrum of flexible shape gives a profile with narrow dips.
_SCAN_STEP, _FLEXIBLE_SCAN_STEP = 0.35, 0.08
_FEWEST_MASSES = 8
_DIPS = 4
_SCATTERED_STARTS, _SCATTERED_STARTS_PER_MASS = 16, 4
# A dip in the scan that lies this far above the lowest point is not followed.
_HOPELESS = 30.0
_NO_WIMP = np.log(1e-90)


class Scan(NamedTuple):
    """The best point at each mass, with one row for each run."""

    points: NDArray
    values: NDArray
    sensitivity: NDArray
    """Signal events per cm² at each mass, with typical values of the other parameters."""


def objective_of(surface: Surface, runs: NDArray) -> Objective:
    return lambda rows, points: surface(runs[rows], points)[:2]


def box_with(surface: Surface, points: NDArray, fixed: list[int]) -> tuple[NDArray, NDArray]:
    """The surface's box, closed around some of these points' coordinates."""
    is_fixed = np.isin(np.arange(points.shape[1]), fixed)
    return np.where(is_fixed, points, surface.lower), np.where(is_fixed, points, surface.upper)


def rough_hessian(counts: NDArray, size: int) -> NDArray:
    """The curvature from a Poisson count of signal, and from constraints of unit width."""
    hessian = np.tile(np.eye(size), (len(counts), 1, 1))
    hessian[:, CROSS_SECTION, CROSS_SECTION] += counts
    return hessian


def mass_grid(surface: Surface) -> NDArray:
    low, high = surface.lower[MASS], surface.upper[MASS]
    others = (site.name for site in surface.problem.layout.sites[CROSS_SECTION + 1 :])
    is_rigid = all(name.startswith("background_") for name in others)
    step = _SCAN_STEP if is_rigid else _FLEXIBLE_SCAN_STEP
    size = 1 if low == high else max(_FEWEST_MASSES, round((high - low) / step))
    return np.linspace(low, high, size)


def scan_masses(surface: Surface, runs: NDArray, log_masses: NDArray) -> Scan:
    """From heavy to light, each mass starting at the signal count that the last one found."""
    typical = np.tile(surface.start, (len(log_masses), 1))
    typical[:, MASS] = log_masses
    sensitivity = np.nan_to_num(surface(np.full(len(typical), runs[0]), typical).sensitivity)
    log_sensitivity = np.log(np.maximum(sensitivity, 1e-100))
    counts = np.nan_to_num(surface.problem.counts(runs))
    points = np.empty((len(runs), *typical.shape))
    values = np.full((len(runs), len(typical)), np.inf)
    hessian = rough_hessian(counts, typical.shape[1])
    last, log_signal = np.tile(surface.start, (len(runs), 1)), np.log1p(counts)
    for index in reversed(range(len(typical))):
        # Off the walls of the box, where a parameter can hide from its gradient.
        on_wall = (last <= surface.lower) | (last >= surface.upper)
        start = np.where(on_wall, 0.8 * last + 0.2 * surface.start, last)
        start[:, MASS] = log_masses[index]
        start[:, CROSS_SECTION] = log_signal - log_sensitivity[index]
        turn = (index * _SCATTERED_STARTS_PER_MASS) % _SCATTERED_STARTS
        others = _scattered(surface, start)[:, turn : turn + _SCATTERED_STARTS_PER_MASS]
        starts = np.concatenate([start[:, None], others], axis=1)
        found = _best_at_mass(surface, runs, starts, hessian, values.min(axis=1))
        points[:, index], values[:, index] = found.point, found.value
        last, log_signal = found.point, found.point[:, CROSS_SECTION] + log_sensitivity[index]
        # A signal that has faded has no gradient left to bring it back.
        faded = (log_signal < np.log(0.5 + 0.05 * counts)) | ~found.converged
        log_signal = np.where(faded, np.log(0.5 + 0.05 * counts), log_signal)
        fresh = rough_hessian(np.exp(log_signal), typical.shape[1])
        hessian = np.where(faded[:, None, None], fresh, found.hessian)
    return Scan(points, values, sensitivity)


def _best_at_mass(
    surface: Surface, runs: NDArray, starts: NDArray, hessian: NDArray, lowest: NDArray
) -> Minima:
    """The best from each run's starts, found only roughly where it lies far above ``lowest``."""
    owner, flat = np.repeat(np.arange(len(runs)), starts.shape[1]), np.concatenate(starts)

    def tolerance(rows: NDArray, value: NDArray) -> NDArray:
        return np.maximum(0.01, 0.1 * (value - lowest[owner[rows]] - 3))

    objective, box = objective_of(surface, runs[owner]), box_with(surface, flat, [MASS])
    found = minimise(objective, flat, box, hessian[owner], tolerance)
    best = found.value.reshape(starts.shape[:2]).argmin(axis=1)
    return found.rows(np.arange(len(runs)) * starts.shape[1] + best)


def fit_without_wimp(surface: Surface, runs: NDArray) -> NDArray:
    """The lowest −ln L of the background alone; infinite if it cannot give every event."""
    start = np.tile(surface.start, (len(runs), 1))
    start[:, MASS], start[:, CROSS_SECTION] = surface.upper[MASS], _NO_WIMP
    box = box_with(surface, start, [MASS, CROSS_SECTION])
    hessian = rough_hessian(np.zeros(len(runs)), start.shape[1])
    found = minimise(objective_of(surface, runs), start, box, hessian, PRECISION)
    # The slope in ln σ counts the events that even this faint a WIMP has to explain.
    uncovered = -surface(runs, found.point).gradient[:, CROSS_SECTION]
    return np.where(uncovered > PRECISION, np.inf, found.value)


def descend(surface: Surface, runs: NDArray, start: NDArray) -> Minima:
    """The nearest minimum in all parameters."""
    objective = objective_of(surface, runs)
    hessian = measured_hessian(objective, start, surface.upper)
    return minimise(objective, start, (surface.lower, surface.upper), hessian, PRECISION)


def follow_dips(surface: Surface, runs: NDArray, scan: Scan) -> tuple[NDArray, NDArray]:
    """The points and values of the minima under the scan's lowest dips; spare ones are infinite."""
    padded = np.pad(scan.values, ((0, 0), (1, 1)), constant_values=np.inf)
    is_dip = (scan.values < padded[:, :-2]) & (scan.values <= padded[:, 2:])
    is_dip &= scan.values < scan.values.min(axis=1, keepdims=True) + _HOPELESS
    order = np.argsort(np.where(is_dip, scan.values, np.inf), axis=1)[:, :_DIPS]
    points = np.take_along_axis(scan.points, order[:, :, None], axis=1)
    values = np.full(order.shape, np.inf)
    chosen = np.nonzero(np.take_along_axis(is_dip, order, axis=1))
    found = descend(surface, runs[chosen[0]], points[chosen])
    points[chosen], values[chosen] = found.point, found.value
    starts = _scattered(surface, points[np.arange(len(runs)), values.argmin(axis=1)])
    more = descend(surface, np.repeat(runs, starts.shape[1]), starts.reshape(-1, starts.shape[2]))
    points = np.concatenate([points, more.point.reshape(starts.shape)], axis=1)
    return points, np.concatenate([values, more.value.reshape(starts.shape[:2])], axis=1)


def _scattered(surface: Surface, points: NDArray) -> NDArray:
    """Copies of each point all over the ranges of parameters such as a stream's speed, if any."""
    ranged = np.isfinite(surface.upper - surface.lower)
    ranged[[MASS, CROSS_SECTION]] = False
    starts = np.repeat(points[:, None], _SCATTERED_STARTS * ranged.any(), axis=1)
    if ranged.any():
        shares = qmc.Sobol(ranged.sum(), scramble=False).random(_SCATTERED_STARTS)
        shares += 0.5 / _SCATTERED_STARTS
        starts[:, :, ranged] = qmc.scale(shares, surface.lower[ranged], surface.upper[ranged])
    return starts
