"""Profile-likelihood intervals of the mass, the cross section and the coupling."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxdm.likelihood.coordinates import CROSS_SECTION, MASS
from jaxdm.likelihood.crossings import Quantity, find_crossings
from jaxdm.likelihood.minimise import Minima
from jaxdm.likelihood.scan import Scan, descend
from jaxdm.likelihood.surface import Surface
from jaxdm.physics.wimp import cross_section_per_fp2

_RESTARTS = 4
# A point this far below the best fit shows that it was not the best.
_DEEPER = 5e-3
_MASS, _CROSS_SECTION = Quantity(MASS), Quantity(CROSS_SECTION)
_COUPLING = Quantity(CROSS_SECTION, per_coupling=True)


class Profile(NamedTuple):
    """One row for each run."""

    point: NDArray
    value: NDArray
    bounds: NDArray
    """Lower and upper, for the mass, the cross section and fp2."""
    separate: NDArray
    converged: NDArray
    settled: NDArray
    """Whether the bounds converged, which they must even where there is no best mass."""


def profile_intervals(
    surface: Surface,
    runs: NDArray,
    scan: Scan,
    dips: tuple[NDArray, NDArray],
    without_wimp: NDArray,
    deviations: float,
    restarts: int = _RESTARTS,
) -> Profile:
    """The best fit, and the outermost values that are within ``deviations`` of it."""
    search = _Search(surface, runs, scan, dips, deviations)
    needs_no_wimp = without_wimp <= search.level
    masses, separate = search.mass_bounds(needs_no_wimp)
    unbounded = (masses[:, 0] == 0) | np.isinf(masses[:, 1])
    strengths = [
        search.strength_bounds(quantity, needs_no_wimp, unbounded)
        for quantity in (_CROSS_SECTION, _COUPLING)
    ]
    bounds = np.stack([masses, strengths[0], strengths[1] / cross_section_per_fp2(np.inf)], axis=1)
    wrong = search.lowest_value < search.best.value - _DEEPER
    profile = Profile(
        *search.best[:2], bounds, separate, search.best.converged & ~wrong, search.settled
    )
    if restarts and wrong.any():
        deeper = (
            np.concatenate([dips[0], search.lowest_point[:, None]], axis=1)[wrong],
            np.column_stack([dips[1], search.lowest_value])[wrong],
        )
        scan = Scan(scan.points[wrong], scan.values[wrong], scan.sensitivity)
        again = profile_intervals(
            surface, runs[wrong], scan, deeper, without_wimp[wrong], deviations, restarts - 1
        )
        for field, new in zip(profile, again, strict=True):
            field[wrong] = new
    return profile


class _Search:
    """Finds bounds from the outermost accepted points that are known, and adds to them."""

    def __init__(
        self,
        surface: Surface,
        runs: NDArray,
        scan: Scan,
        dips: tuple[NDArray, NDArray],
        deviations: float,
    ) -> None:
        self.surface, self.runs, self.scan, self.deviations = surface, runs, scan, deviations
        self.best = descend(surface, runs, dips[0][np.arange(len(runs)), dips[1].argmin(axis=1)])
        self.level = self.best.value + deviations**2 / 2
        self.points = np.concatenate([self.best.point[:, None], dips[0], scan.points], axis=1)
        self.values = np.column_stack([self.best.value, dips[1], scan.values])
        self.lowest_point, self.lowest_value = self.best.point.copy(), self.best.value.copy()
        self.settled = np.ones(len(runs), bool)
        self.is_mass_fixed = surface.lower[MASS] == surface.upper[MASS]

    def mass_bounds(self, needs_no_wimp: NDArray) -> tuple[NDArray, NDArray]:
        """The bounds, and whether masses between them are rejected."""
        if self.is_mass_fixed:
            return np.exp(self.best.point[:, [MASS, MASS]]), np.zeros(len(self.runs), bool)
        ends = [self._end(_MASS, sign, ~needs_no_wimp[:, None]) for sign in (-1, 1)]
        (low, _), (high, _) = ends
        scanned = self.scan.points[:, :, MASS]
        between = (scanned > low[:, [MASS]]) & (scanned < high[:, [MASS]])
        separate = np.any(between & (self.scan.values > self.level[:, None] + 0.05), axis=1)
        for point, found in ends:
            self.points = np.concatenate([self.points, point[:, None]], axis=1)
            self.values = np.column_stack([self.values, np.where(found, self.level, np.inf)])
        lower = np.where(ends[0][1], np.exp(low[:, MASS]), 0.0)
        upper = np.where(ends[1][1], np.exp(high[:, MASS]), np.inf)
        return np.column_stack([lower, upper]), separate

    def strength_bounds(
        self, quantity: Quantity, needs_no_wimp: NDArray, unbounded: NDArray
    ) -> NDArray:
        """The bounds of the cross section or the coupling."""
        lower = self._strength(quantity, -1, ~needs_no_wimp[:, None])
        # The cross section for a given count grows toward both light and heavy WIMPs, so the
        # upper bound can lie on either side of the mass to which the detectors are most sensitive.
        turn = self.scan.points[:, [self.scan.sensitivity.argmax()], MASS]
        is_light = self.points[:, :, MASS] < turn
        upper = np.full(len(self.runs), -np.inf)
        for side in (is_light, ~is_light):
            side = side & (self.values <= self.level[:, None])
            found = self._strength(quantity, 1, side & ~unbounded[:, None])
            upper = np.where(side.any(axis=1), np.maximum(upper, found), upper)
        return np.exp(np.column_stack([lower, upper]))

    def _strength(self, quantity: Quantity, sign: int, allowed: NDArray) -> NDArray:
        point, found = self._end(quantity, sign, allowed)
        if not self.is_mass_fixed:  # a bound that the range of masses sets is open
            mass = point[:, MASS]
            found &= (mass > self.surface.lower[MASS]) & (mass < self.surface.upper[MASS])
        return np.where(found, (point - quantity.shift(point))[:, CROSS_SECTION], sign * np.inf)

    def _end(self, quantity: Quantity, sign: int, allowed: NDArray) -> tuple[NDArray, NDArray]:
        """The point at one end of the interval, and whether there is one."""
        slack = self.level[:, None] - self.values
        reach = sign * (self.points - quantity.shift(self.points))[:, :, quantity.axis]
        if quantity.axis == CROSS_SECTION:
            counts = self.surface.problem.counts(self.runs)[:, None]
            reach = reach + np.sqrt(2 * np.maximum(slack, 0.0) / (1 + counts))
        usable = allowed & (slack >= 0)
        rows = np.flatnonzero(usable.any(axis=1))
        chosen = rows, np.where(usable, reach, -np.inf).argmax(axis=1)[rows]
        anchors = Minima(self.points[chosen], self.values[chosen], *self.best.rows(rows)[2:])
        floor = self.best.value[rows]
        crossings = find_crossings(
            self.surface, self.runs[rows], quantity, sign, anchors, floor, self.deviations
        )
        self.settled[rows] &= crossings.converged
        deeper = crossings.lowest_value < self.lowest_value[rows]
        self.lowest_point[rows[deeper]] = crossings.lowest_point[deeper]
        self.lowest_value[rows[deeper]] = crossings.lowest_value[deeper]
        point, found = self.best.point.copy(), np.zeros(len(self.runs), bool)
        point[rows], found[rows] = crossings.point, ~crossings.is_open
        return point, found
