"""What a detector records of a WIMP signal. Simulation, fits and limits all use this.

A recoil is smeared by the resolution, then kept with the efficiency at its measured energy, then
cut by the window. No function here includes background.
"""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdm.core.errors import InputError
from jaxdm.core.quadrature import gauss_legendre, running_total
from jaxdm.core.validation import Numbers, Scalar, is_traced, non_negative, positive
from jaxdm.experiment.detector import Detector, checked_detector
from jaxdm.experiment.efficiency import Efficiency
from jaxdm.experiment.resolution import REACH
from jaxdm.physics.constants import ATOMIC_MASS_UNIT
from jaxdm.physics.halos import Halo, checked_halo
from jaxdm.physics.kinematics import max_energy
from jaxdm.physics.rates import checked_wimp, nucleus_rate, sum_over_nuclei
from jaxdm.physics.wimp import Wimp

CELLS = 256
"""Cells in the grid of each nucleus. It ends at the end point, so it narrows with the spectrum."""


def _end_point(wimp: Wimp, halo: Halo, mass_number: Numbers) -> Scalar:
    return max_energy(halo.max_speed, wimp.mass, mass_number * ATOMIC_MASS_UNIT)


def _smeared_rate(
    energy: Array, detector: Detector, wimp: Wimp, halo: Halo, mass_number: Numbers, cells: int
) -> Array:
    def spectrum(true_energy: Array) -> Array:
        return nucleus_rate(true_energy, wimp, mass_number, halo, detector.form_factor)

    if detector.resolution is None:
        return spectrum(energy)
    order = 16 * max(1, round((cells / CELLS) ** 0.5))
    return detector.resolution.smear(spectrum, _end_point(wimp, halo, mass_number), energy, order)


def _grid(
    detector: Detector,
    wimp: Wimp,
    halo: Halo,
    mass_number: Numbers,
    efficiency: Efficiency,
    cells: int,
) -> Float[Array, " edges"]:
    threshold, cutoff = detector.window
    top = _end_point(wimp, halo, mass_number)
    if detector.resolution is not None:
        top += REACH * detector.resolution(top)
    bottom = jnp.minimum(efficiency.onset(threshold), cutoff)
    # Cells widen upward: spectra fall, and efficiencies change fastest near the threshold.
    steps = np.linspace(0, 1, cells + 1)
    return bottom + (jnp.clip(top, bottom, cutoff) - bottom) * (steps * (1 + 3 * steps) / 4)


def _binned(
    detector: Detector,
    wimp: Wimp,
    halo: Halo,
    mass_number: Numbers,
    efficiency: Efficiency,
    cells: int,
) -> tuple[Float[Array, " edges"], Float[Array, " cells"], Float[Array, " cells"]]:
    """The grid, each cell's mean rate before the efficiency, and its recorded count per kg·day."""
    edges = _grid(detector, wimp, halo, mass_number, efficiency, cells)
    nodes, _ = gauss_legendre(edges, 2)
    means = _smeared_rate(nodes.T, detector, wimp, halo, mass_number, cells).mean(axis=0)
    return edges, means, means * jnp.diff(efficiency.integral(edges))


def _sum_over_target(detector: Detector, function: Callable[[Efficiency, Numbers], Array]) -> Array:
    """Exposure × Σ mass fraction × ``function(efficiency, mass_number)``."""
    nuclei = detector.target.nuclei
    if isinstance(detector.efficiency, dict):
        groups = [
            (efficiency, [nucleus for nucleus in nuclei if nucleus.element == element])
            for element, efficiency in detector.efficiency.items()
        ]
    else:
        groups = [(detector.efficiency, list(nuclei))]
    parts = (
        sum_over_nuclei(functools.partial(function, efficiency), members)
        for efficiency, members in groups
    )
    return detector.exposure * functools.reduce(operator.add, parts)


def recorded_rate(
    energies: Numbers, detector: Detector, wimp: Wimp, halo: Halo | None = None
) -> Array:
    """Signal events per keV at these measured energies; zero outside the window."""
    energies = non_negative("Each energy (keV)", energies, scalar=False)
    return _recorded_rate(jnp.asarray(energies), *_checked(detector, wimp, halo))


@jax.jit
def _recorded_rate(energies: Array, detector: Detector, wimp: Wimp, halo: Halo) -> Array:
    def recorded(efficiency: Efficiency, mass_number: Numbers) -> Array:
        smeared = _smeared_rate(energies, detector, wimp, halo, mass_number, CELLS)
        return efficiency(energies) * smeared

    inside = (energies >= detector.window[0]) & (energies <= detector.window[1])
    return jnp.where(inside, _sum_over_target(detector, recorded), 0.0)


def expected_counts(
    detector: Detector, wimp: Wimp, halo: Halo | None = None, *, cells: int = CELLS
) -> Array:
    """The expected number of signal events in the window."""
    return _expected_counts(*_checked(detector, wimp, halo), cells)


@functools.partial(jax.jit, static_argnames="cells")
def _expected_counts(detector: Detector, wimp: Wimp, halo: Halo, cells: int) -> Array:
    def total(efficiency: Efficiency, mass_number: Numbers) -> Array:
        return _binned(detector, wimp, halo, mass_number, efficiency, cells)[2].sum()

    return _sum_over_target(detector, total)


def cumulative_counts(
    energies: Numbers,
    detector: Detector,
    wimp: Wimp,
    halo: Halo | None = None,
    *,
    cells: int = CELLS,
) -> Array:
    """The expected number of signal events from the threshold up to each measured energy."""
    energies = non_negative("Each energy (keV)", energies, scalar=False)
    return _cumulative_counts(jnp.asarray(energies), *_checked(detector, wimp, halo), cells)


@functools.partial(jax.jit, static_argnames="cells")
def _cumulative_counts(
    energies: Array, detector: Detector, wimp: Wimp, halo: Halo, cells: int
) -> Array:
    def below(efficiency: Efficiency, mass_number: Numbers) -> Array:
        edges, means, counts = _binned(detector, wimp, halo, mass_number, efficiency, cells)
        clipped = jnp.clip(energies, edges[0], edges[-1])
        cell = jnp.clip(jnp.searchsorted(edges, clipped, side="right") - 1, 0, cells - 1)
        within = efficiency.integral(clipped) - efficiency.integral(edges)[cell]
        return running_total(counts)[cell] + means[cell] * within

    return _sum_over_target(detector, below)


def signal_grid(detector: Detector, wimp: Wimp, halo: Halo) -> Array:
    """Energies, in no order, between which the recorded signal is smooth and nearly flat."""
    grids = []
    for element in detector.target.elements:
        efficiency = detector.efficiency_of(element)
        lightest = min(n.mass_number for n in detector.target.nuclei if n.element == element)
        heaviest = max(n.mass_number for n in detector.target.nuclei if n.element == element)
        grids += [_grid(detector, wimp, halo, a, efficiency, CELLS) for a in {lightest, heaviest}]
        grids.append(jnp.clip(efficiency.knots, *detector.window))
    return jnp.concatenate(grids)


def exposure_for(
    events: Scalar, detector: Detector, wimp: Wimp, halo: Halo | None = None
) -> Scalar:
    """The exposure in kg·day at which the detector expects this many signal events."""
    events = positive("The number of signal events", events)
    counts = expected_counts(detector, wimp, halo)
    if is_traced(counts):
        return events * detector.exposure / counts
    if not float(counts) > 0:
        low, high = detector.window
        raise InputError(
            f"A WIMP of {wimp.mass:g} GeV and {wimp.cross_section:g} cm² gives {detector.target} "
            f"no recoil from {low:g} to {high:g} keV, whatever the exposure. Lower the threshold, "
            "or raise the mass or the cross section."
        )
    return events * detector.exposure / float(counts)


def _checked(detector: Detector, wimp: Wimp, halo: Halo | None) -> tuple[Detector, Wimp, Halo]:
    return checked_detector(detector), checked_wimp(wimp), checked_halo(halo)
