"""The profile likelihood over the plane of mass and cross section."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxdm.likelihood.coordinates import CROSS_SECTION, MASS
from jaxdm.likelihood.minimise import minimise
from jaxdm.likelihood.scan import box_with, objective_of, rough_hessian, scan_masses
from jaxdm.likelihood.surface import Surface

_MASSES, _CROSS_SECTIONS = 60, 30
# The grid spans the masses up to this rise in −ln L.
_MARGIN = 6.0


class Region(NamedTuple):
    """A grid that bends with the likelihood's valley: arrays [mass, cross section]."""

    mass: NDArray
    cross_section: NDArray
    delta_chi2: NDArray
    """−2 Δ ln L from the best fit."""


def profile_region(surface: Surface, best_mass: float, log_likelihood: float) -> Region:
    """The region of the first run, around its best fit."""
    run = np.zeros(1, int)
    low, high = surface.lower[MASS], surface.upper[MASS]
    for _ in range(2):
        masses = np.linspace(low, high, _MASSES)
        values = scan_masses(surface, run, masses).values[0]
        near = np.append(masses[values < _MARGIN - log_likelihood], np.log(best_mass))
        step = masses[1] - masses[0]
        low, high = max(low, np.nanmin(near) - step), min(high, np.nanmax(near) + step)
    valley = scan_masses(surface, run, np.linspace(low, high, _MASSES)).points[0]
    sensitivity = surface(np.zeros(_MASSES, int), valley).sensitivity[:, None]
    signal = np.exp(valley[:, [CROSS_SECTION]]) * sensitivity
    counts = surface.problem.counts(run)
    # Poisson errors, with room for the other parameters.
    spread = np.sqrt(counts + 1) + 0.3 * signal * (valley.shape[1] > 2)
    roots = np.sqrt(np.maximum(signal - 4 * spread, 0.0)), np.sqrt(signal + 5 * spread)
    signals = (roots[0] + (roots[1] - roots[0]) * np.linspace(0.01, 1, _CROSS_SECTIONS)) ** 2
    start = np.repeat(valley, _CROSS_SECTIONS, axis=0)
    strengths = np.log(signals / np.maximum(sensitivity, 1e-100)).ravel()
    start[:, CROSS_SECTION] = np.minimum(strengths, surface.upper[CROSS_SECTION])
    runs = np.zeros(len(start), int)
    box = box_with(surface, start, [MASS, CROSS_SECTION])
    found = minimise(
        objective_of(surface, runs), start, box, rough_hessian(runs, len(box[0].T)), 0.01
    )
    columns = *np.exp(start[:, [MASS, CROSS_SECTION]].T), 2 * (found.value + log_likelihood)
    return Region(*(column.reshape(signals.shape) for column in columns))
