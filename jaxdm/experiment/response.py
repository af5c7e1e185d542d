"""What a detector records of a WIMP signal. Simulation, fits and limits all use this.

A recoil is smeared by the resolution, then kept with the efficiency at its measured energy, then
cut by the window. No function here includes background.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdm.core.correlated import total
from jaxdm.core.errors import InputError
from jaxdm.core.quadrature import gauss_legendre, running_total
from jaxdm.core.validation import Numbers, Scalar, is_traced, non_negative, positive, whole_number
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


class _Channel(NamedTuple):
    """One part of the halo scattering on one isotope. Each has a grid of its own."""

    detector: Detector
    wimp: Wimp
    halo: Halo
    efficiency: Efficiency
    mass_number: Numbers

    def energy_at(self, speed: Scalar) -> Scalar:
        return max_energy(speed, self.wimp.mass, self.mass_number * ATOMIC_MASS_UNIT)

    def span(self) -> tuple[Array, Array]:
        """The measured energies between which anything is recorded; equal ones if nothing is."""
        threshold, cutoff = self.detector.window
        bottom = jnp.minimum(self.efficiency.onset(threshold), cutoff)
        top = self.energy_at(self.halo.max_speed)
        if self.detector.resolution is not None:
            # A tail that reaches the window at all is followed until it is a small part of itself.
            tail = REACH * self.detector.resolution(top)
            top = jnp.where(top + tail > bottom, jnp.maximum(top, bottom) + tail, top)
        return bottom, jnp.clip(top, bottom, cutoff)

    def grid(self, cells: int) -> Float[Array, " edges"]:
        # Cells narrow toward the threshold, where spectra are steep, and toward the end point,
        # where a stream's falls to zero.
        steps = np.linspace(0, 1, cells + 1)
        shares = 0.02 * steps + 0.98 * steps**3 * (4 - 3 * steps)
        bottom, top = self.span()
        return bottom + (top - bottom) * shares

    def smeared_rate(self, energy: Array, cells: int) -> Array:
        """Events/(kg·day·keV) at measured energies, before the efficiency."""
        resolution, form_factor = self.detector.resolution, self.detector.form_factor

        def spectrum(true_energy: Array) -> Array:
            return nucleus_rate(true_energy, self.wimp, self.mass_number, self.halo, form_factor)

        if resolution is None:
            return spectrum(energy)
        order = 16 * max(1, round((cells / CELLS) ** 0.5))
        breaks = [self.energy_at(speed) for speed in self.halo.breaks]
        smeared = resolution.smear(
            spectrum, self.energy_at(self.halo.max_speed), energy, order, breaks
        )
        bottom, top = self.span()
        return jnp.where((energy > top) | (top == bottom), 0.0, smeared)

    def lines(self, cells: int) -> "_Lines":
        edges = self.grid(cells)
        lower, upper = self.smeared_rate(gauss_legendre(edges, 2)[0].T, cells)
        mean = (lower + upper) / 2
        rise = jnp.clip(math.sqrt(3) * (upper - lower), -2 * mean, 2 * mean)
        widths = jnp.diff(edges)
        slope = rise / jnp.where(widths > 0, widths, 1.0)
        return _Lines(edges[:-1], edges[1:], mean, slope)


class _Lines(NamedTuple):
    """The smeared rate as a straight line in each cell, nowhere below zero."""

    start: Array
    stop: Array
    mean: Array
    slope: Array

    def recorded(self, efficiency: Efficiency, up_to: Array) -> Array:
        """Events/(kg·day) from each cell's start up to an energy in it, exact in the efficiency."""
        midway = self.mean + self.slope * (up_to - self.stop) / 2
        kept, tilt = efficiency.moments(self.start, up_to)
        return midway * kept + self.slope * tilt


def _sum_over_channels(
    function: Callable[[_Channel], Array], detector: Detector, wimp: Wimp, halo: Halo
) -> Array:
    """Exposure × ``function``, summed with the weights of the nuclei and the halo's parts."""
    nuclei = detector.target.nuclei
    if isinstance(detector.efficiency, dict):
        groups = [
            (efficiency, [nucleus for nucleus in nuclei if nucleus.element == element])
            for element, efficiency in detector.efficiency.items()
        ]
    else:
        groups = [(detector.efficiency, list(nuclei))]

    def of_nucleus(part: Halo, efficiency: Efficiency, mass_number: Numbers) -> Array:
        return function(_Channel(detector, wimp, part, efficiency, mass_number))

    terms = (
        weight * sum_over_nuclei(functools.partial(of_nucleus, part, efficiency), members)
        for weight, part in halo.parts
        for efficiency, members in groups
    )
    return detector.exposure * total(terms)


def recorded_rate(
    energies: Numbers, detector: Detector, wimp: Wimp, halo: Halo | None = None
) -> Array:
    """Signal events per keV at these measured energies; zero outside the window."""
    energies = non_negative("Each energy (keV)", energies, scalar=False)
    return _recorded_rate(jnp.asarray(energies), *_checked(detector, wimp, halo))


@jax.jit
def _recorded_rate(energies: Array, detector: Detector, wimp: Wimp, halo: Halo) -> Array:
    def recorded(channel: _Channel) -> Array:
        return channel.efficiency(energies) * channel.smeared_rate(energies, CELLS)

    inside = (energies >= detector.window[0]) & (energies <= detector.window[1])
    return jnp.where(inside, _sum_over_channels(recorded, detector, wimp, halo), 0.0)


def expected_counts(
    detector: Detector, wimp: Wimp, halo: Halo | None = None, *, cells: int = CELLS
) -> Array:
    """The expected number of signal events in the window."""
    return _expected_counts(*_checked(detector, wimp, halo), _checked_cells(cells))


@functools.partial(jax.jit, static_argnames="cells")
def _expected_counts(detector: Detector, wimp: Wimp, halo: Halo, cells: int) -> Array:
    def in_window(channel: _Channel) -> Array:
        lines = channel.lines(cells)
        return lines.recorded(channel.efficiency, lines.stop).sum()

    return _sum_over_channels(in_window, detector, wimp, halo)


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
    cells = _checked_cells(cells)
    return _cumulative_counts(jnp.asarray(energies), *_checked(detector, wimp, halo), cells)


@functools.partial(jax.jit, static_argnames="cells")
def _cumulative_counts(
    energies: Array, detector: Detector, wimp: Wimp, halo: Halo, cells: int
) -> Array:
    def below(channel: _Channel) -> Array:
        lines = channel.lines(cells)
        clipped = jnp.clip(energies, lines.start[0], lines.stop[-1])
        cell = jnp.searchsorted(lines.start, clipped, side="right") - 1
        whole_cells = running_total(lines.recorded(channel.efficiency, lines.stop))
        own = _Lines(*(field[cell] for field in lines))
        return whole_cells[cell] + own.recorded(channel.efficiency, clipped)

    return _sum_over_channels(below, detector, wimp, halo)


def signal_grid(detector: Detector, wimp: Wimp, halo: Halo) -> Array:
    """Energies, in no order, between which the recorded signal is smooth and nearly flat."""
    grids = []
    for element in detector.target.elements:
        efficiency = detector.efficiency_of(element)
        isotopes = [n.mass_number for n in detector.target.nuclei if n.element == element]
        extremes = isotopes if len(isotopes) == 1 else (min(isotopes), max(isotopes))
        grids += [
            _Channel(detector, wimp, part, efficiency, mass_number).grid(CELLS)
            for _, part in halo.parts
            for mass_number in extremes
        ]
        grids.append(jnp.clip(efficiency.knots, *detector.window))
    return jnp.minimum(jnp.concatenate(grids), detector.window[1])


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


def _checked_cells(cells: int) -> int:
    return whole_number("The number of cells", cells, minimum=1)


def _checked(detector: Detector, wimp: Wimp, halo: Halo | None) -> tuple[Detector, Wimp, Halo]:
    return checked_detector(detector).for_any_isotope(), checked_wimp(wimp), checked_halo(halo)
