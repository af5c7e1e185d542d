"""What a detector records of a WIMP signal. Simulation, fits and limits all take it from here.

A recoil is smeared by the resolution, then kept with the efficiency at its measured energy, then
cut by the window. No function here includes background.

The recorded spectrum is a straight line in each of a few hundred cells, against which the
efficiency is integrated exactly. ``Response`` fixes the cells, so that smearing is one matrix for
every mass and halo. The functions of one WIMP move them to its end points, for the last digits.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdm.core.correlated import total
from jaxdm.core.errors import InputError
from jaxdm.core.piecewise import cubic_interpolation, cubic_stencil
from jaxdm.core.quadrature import gauss_legendre, running_total
from jaxdm.core.validation import Numbers, Scalar, is_traced, non_negative, positive, whole_number
from jaxdm.experiment.detector import Detector, checked_detector
from jaxdm.experiment.efficiency import Efficiency
from jaxdm.experiment.resolution import REACH
from jaxdm.physics.halos import Halo, checked_halo
from jaxdm.physics.interactions import require_felt
from jaxdm.physics.kinematics import max_energy
from jaxdm.physics.nuclei import Nuclide, nuclides, sum_over_nuclei
from jaxdm.physics.rates import checked_wimp, nucleus_rate
from jaxdm.physics.wimp import Wimp

CELLS = 256
"""Cells in a grid of recorded energy."""
# For more energies than this, a smeared spectrum is tabulated at so many, and interpolated.
_TABLE = 2048


class Group(NamedTuple):
    """Nuclei that share an efficiency, each with its mass fraction."""

    efficiency: Efficiency
    members: list[tuple[float, Nuclide]]


def groups(detector: Detector) -> list[Group]:
    if not isinstance(detector.efficiency, dict):
        return [Group(detector.efficiency, nuclides(detector.target))]
    elements = detector.target.elements
    return [Group(detector.efficiency[own], nuclides(detector.target, own)) for own in elements]


class _Lines(NamedTuple):
    """A spectrum before the efficiency, as a straight line in each cell."""

    start: Array
    stop: Array
    mean: Array
    slope: Array

    @classmethod
    def through(cls, edges: Array, lower: Array, upper: Array) -> "_Lines":
        """From its values at each cell's two Gauss nodes."""
        widths = jnp.diff(edges)
        slope = math.sqrt(3) * (upper - lower) / jnp.where(widths > 0, widths, 1.0)
        return cls(edges[:-1], edges[1:], (lower + upper) / 2, slope)

    def above_zero(self) -> "_Lines":
        widths = self.stop - self.start
        steepest = 2 * self.mean / jnp.where(widths > 0, widths, 1.0)
        return self._replace(slope=jnp.clip(self.slope, -steepest, steepest))

    def recorded(self, efficiency: Efficiency, up_to: Array) -> Array:
        """Events from each cell's start up to an energy in it, exact in the efficiency."""
        midway = self.mean + self.slope * (up_to - self.stop) / 2
        kept, tilt = efficiency.moments(self.start, up_to)
        return midway * kept + self.slope * tilt

    def below(self, efficiency: Efficiency, energies: Array) -> Array:
        clipped = jnp.clip(energies, self.start[0], self.stop[-1])
        # At the grid's own ends, a plain clip would split the derivative between the two.
        clipped = jnp.where(clipped == energies, energies, clipped)
        cell = jnp.searchsorted(self.start, clipped, side="right") - 1
        whole_cells = running_total(self.recorded(efficiency, self.stop))
        own = _Lines(*(field[cell] for field in self))
        return whole_cells[cell] + own.recorded(efficiency, clipped)


def _nodes(edges: Array) -> Float[Array, "cells 2"]:
    return gauss_legendre(edges, 2)[0]


def _geometric(start: Scalar, stop: Scalar, scale: Scalar, steps: int) -> Array:
    """Points whose spacing grows with their distance from ``scale`` below the start."""
    shares = np.linspace(0, 1, steps + 1)
    points = start + scale * jnp.expm1(jnp.log1p((stop - start) / scale) * shares)
    return jnp.where(shares == 1, stop, points)


class Response(eqx.Module):
    """A detector's smearing and efficiency, prepared once for every mass, interaction and halo.

    The recorded spectrum is linear in the recoil spectrum at ``true_energies``, and so in η.

    Examples:
        >>> import jaxdm
        >>> xenon = jaxdm.Detector("Xe", "1 tonne year", (4, 70), resolution=0.8, efficiency=0.5)
        >>> wimp = jaxdm.Wimp(50, 1e-45)
        >>> signal = jaxdm.Response.of(xenon).signal(wimp)
        >>> print(f"{signal.total / jaxdm.expected_counts(xenon, wimp):.4f}")
        1.0000
    """

    detector: Detector
    edges: Float[Array, " cells+1"]
    true_energies: Float[Array, " true"]
    smearing: Float[Array, "2*cells true"] | None
    acceptance: Float[Array, "groups 2*cells"]

    @staticmethod
    def of(detector: Detector, cells: int = CELLS) -> "Response":
        return _prepare(checked_detector(detector).for_signal(), _checked_cells(cells))

    def recoils(self, wimp: Wimp, halo: Halo) -> Float[Array, "groups true"]:
        """Recoils per keV in the whole exposure, before smearing and efficiency."""
        return _recoils(self.true_energies, self.detector, wimp, halo)

    def signal(self, wimp: Wimp, halo: Halo | None = None) -> "Signal":
        """What the detector records of a WIMP."""
        halo = checked_halo(halo)
        rates = self.recoils(wimp, halo)
        if self.smearing is not None:
            rates = jnp.maximum(rates @ self.smearing.T, 0.0)
        return Signal(self.detector, wimp, halo, self.edges, rates, (self.acceptance * rates).sum())

    def binned(self, edges: Numbers) -> Float[Array, "groups bins true"]:
        """The matrix from ``recoils`` to the counts in bins of recorded energy."""
        weights = _node_weights(self.detector, self.edges, jnp.asarray(edges, float))
        return weights if self.smearing is None else weights @ self.smearing


@functools.partial(jax.jit, static_argnames="cells")
def _prepare(detector: Detector, cells: int) -> Response:
    threshold, cutoff = detector.window
    onsets = [group.efficiency.onset(threshold) for group in groups(detector)]
    bottom = functools.reduce(jnp.minimum, onsets)
    edges = _geometric(bottom, cutoff, 0.02 * bottom + 2e-5 * cutoff, cells)
    measured = _nodes(edges).ravel()
    acceptance = _node_weights(detector, edges, jnp.array([bottom, cutoff]))[:, 0]
    if detector.resolution is None:
        return Response(detector, edges, measured, None, acceptance)
    sources, shares = detector.resolution.sources(measured, jnp.inf, 32)
    lowest, highest = sources.min(), sources.max()
    true = _geometric(lowest, highest, lowest + 1e-4 * highest, 3 * cells // 2 - 1)
    points, weights = cubic_stencil(true, sources)
    rows = np.arange(len(measured))[None, :, None]
    smearing = jnp.zeros((len(measured), len(true))).at[rows, points].add(weights * shares[None])
    return Response(detector, edges, true, smearing, acceptance)


def _node_weights(
    detector: Detector, cells: Array, bins: Array
) -> Float[Array, "groups bins nodes"]:
    """What the spectrum at each Gauss node of the ``cells`` adds to the count in each bin."""
    clipped = jnp.clip(bins, cells[0], cells[-1])
    bins = jnp.where(clipped == bins, bins, clipped)
    holder = jnp.searchsorted(cells[:-1], bins, side="right") - 1
    place = np.arange(len(cells) - 1)[None, :, None] - holder[:, None, None]
    widths = jnp.diff(cells)

    def up_to(efficiency: Efficiency, cell: Numbers, energy: Array) -> Array:
        kept, tilt = efficiency.moments(cells[cell], energy)
        lean = math.sqrt(3) * (tilt + kept * (energy - cells[cell + 1]) / 2) / widths[cell]
        return jnp.stack([kept / 2 - lean, kept / 2 + lean], axis=-1)

    def of_group(efficiency: Efficiency) -> Array:
        # One call for the whole cells and the bins' parts of cells, as it is slow to compile.
        index = jnp.concatenate([jnp.arange(len(widths)), holder])
        both = up_to(efficiency, index, jnp.concatenate([cells[1:], bins]))
        whole, part = both[None, : len(widths)], both[len(widths) :, None]
        below = jnp.where(place < 0, whole, jnp.where(place == 0, part, 0.0))
        return jnp.diff(below, axis=0).reshape(len(bins) - 1, -1)

    return jnp.stack([of_group(group.efficiency) for group in groups(detector)])


def _recoils(energies: Array, detector: Detector, wimp: Wimp, halo: Halo) -> Array:
    def rate(nuclide: Nuclide) -> Array:
        return nucleus_rate(energies, wimp, nuclide, halo, detector.form_factor)

    return detector.exposure * jnp.stack(
        [sum_over_nuclei(rate, g.members) for g in groups(detector)]
    )


class Signal(eqx.Module):
    """One WIMP's recorded spectrum. ``total`` is the number of events in the window."""

    detector: Detector
    wimp: Wimp
    halo: Halo
    edges: Float[Array, " cells+1"]
    smeared: Float[Array, "groups 2*cells"]
    total: Array

    def rate(self, energies: Numbers) -> Array:
        """Events per keV at recorded energies; zero outside the window."""
        energies, detector = jnp.asarray(energies, float), self.detector
        if detector.resolution is None:
            rates = _recoils(energies, detector, self.wimp, self.halo)
        else:
            points, weights = cubic_stencil(_nodes(self.edges).ravel(), energies)
            rates = jnp.maximum((self.smeared[:, points] * weights[None]).sum(axis=1), 0.0)
        kept = (
            g.efficiency(energies) * own for g, own in zip(groups(detector), rates, strict=True)
        )
        return _in_window(total(kept), energies, detector)

    def cumulative(self, energies: Numbers) -> Array:
        """Events from the threshold up to each recorded energy."""
        lines = (_Lines.through(self.edges, own[::2], own[1::2]) for own in self.smeared)
        pairs = zip(groups(self.detector), lines, strict=True)
        return total(
            own.below(group.efficiency, jnp.asarray(energies, float)) for group, own in pairs
        )

    def counts(self, edges: Numbers) -> Array:
        """Events in each bin."""
        return jnp.maximum(jnp.diff(self.cumulative(edges)), 0.0)


def _in_window(rates: Array, energies: Array, detector: Detector) -> Array:
    outside = (energies < detector.window[0]) | (energies > detector.window[1])
    return jnp.where(outside, 0.0, rates)


class _Channel(NamedTuple):
    """One part of the halo scattering on one isotope, with cells up to its own end point."""

    detector: Detector
    wimp: Wimp
    halo: Halo
    efficiency: Efficiency
    nuclide: Nuclide

    def energy_at(self, speed: Scalar) -> Scalar:
        return max_energy(speed, self.wimp.mass, self.nuclide.mass)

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

        def spectrum(true: Array) -> Array:
            return nucleus_rate(true, self.wimp, self.nuclide, self.halo, self.detector.form_factor)

        if (resolution := self.detector.resolution) is None:
            return spectrum(energy)
        order = 16 * max(1, round((cells / CELLS) ** 0.5))
        breaks = [self.energy_at(speed) for speed in self.halo.breaks]
        end_point = self.energy_at(self.halo.max_speed)
        smeared = resolution.smear(spectrum, end_point, energy, order, breaks)
        return self._within_span(smeared, energy)

    def _within_span(self, rate: Array, energy: Array) -> Array:
        bottom, top = self.span()
        return jnp.where((energy > top) | (top == bottom), 0.0, rate)

    def recorded_rate(self, energies: Array) -> Array:
        if self.detector.resolution is None or energies.size <= _TABLE:
            return self.efficiency(energies) * self.smeared_rate(energies, CELLS)
        # The logarithm follows a Gaussian tail through its many decades.
        grid = self.grid(_TABLE)[:-1]
        logarithm = jnp.log(jnp.maximum(self.smeared_rate(grid, CELLS), 1e-150))
        rate = jnp.exp(cubic_interpolation(jnp.clip(energies, *self.span()), grid, logarithm))
        return self.efficiency(energies) * self._within_span(
            jnp.where(rate < 1e-140, 0.0, rate), energies
        )

    def lines(self, cells: int) -> _Lines:
        edges = self.grid(cells)
        return _Lines.through(edges, *self.smeared_rate(_nodes(edges).T, cells)).above_zero()


def _sum_over_channels(
    function: Callable[[_Channel], Array], detector: Detector, wimp: Wimp, halo: Halo
) -> Array:
    """Exposure × ``function``, summed with the weights of the nuclei and the halo's parts."""

    def of_nucleus(part: Halo, efficiency: Efficiency, nuclide: Nuclide) -> Array:
        return function(_Channel(detector, wimp, part, efficiency, nuclide))

    terms = (
        weight * sum_over_nuclei(functools.partial(of_nucleus, part, efficiency), members)
        for weight, part in halo.parts
        for efficiency, members in groups(detector)
    )
    return detector.exposure * total(terms)


def recorded_rate(
    energies: Numbers, detector: Detector, wimp: Wimp, halo: Halo | None = None
) -> Array:
    """Signal events per keV at measured energies E in keV; zero outside the window.

    It is exposure × ε(E) ∫ dR/dQ · N(E; Q, σ(Q)) dQ, summed over the nuclei.
    """
    energies = non_negative("Each energy (keV)", energies, scalar=False)
    return _recorded_rate(jnp.asarray(energies), *_checked(detector, wimp, halo))


@jax.jit
def _recorded_rate(energies: Array, detector: Detector, wimp: Wimp, halo: Halo) -> Array:
    rates = _sum_over_channels(lambda own: own.recorded_rate(energies), detector, wimp, halo)
    return _in_window(rates, energies, detector)


def expected_counts(
    detector: Detector, wimp: Wimp, halo: Halo | None = None, *, cells: int = CELLS
) -> Array:
    """The expected number of signal events: ``recorded_rate`` integrated over the window.

    Examples:
        >>> import jaxdm
        >>> detector = jaxdm.Detector("Ge76", 12202.8, (0, 100), form_factor="woods-saxon")
        >>> wimp, halo = jaxdm.Wimp(100, 1e-44), jaxdm.ShiftedMaxwellian()
        >>> print(f"{jaxdm.expected_counts(detector, wimp, halo):.1f}")
        50.0
    """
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
    """The expected number of signal events from the threshold up to each measured energy (keV).

    It is the integral of ``recorded_rate``, on a grid of so many ``cells``.
    """
    energies = non_negative("Each energy (keV)", energies, scalar=False)
    cells = _checked_cells(cells)
    return _cumulative_counts(jnp.asarray(energies), *_checked(detector, wimp, halo), cells)


@functools.partial(jax.jit, static_argnames="cells")
def _cumulative_counts(
    energies: Array, detector: Detector, wimp: Wimp, halo: Halo, cells: int
) -> Array:
    def below(channel: _Channel) -> Array:
        return channel.lines(cells).below(channel.efficiency, energies)

    return _sum_over_channels(below, detector, wimp, halo)


def signal_grid(detector: Detector, wimp: Wimp, halo: Halo) -> Array:
    """Energies, in no order, between which the recorded signal is smooth and nearly flat."""
    grids = []
    for element in detector.target.elements:
        efficiency = detector.efficiency_of(element)
        isotopes = [nuclide for _, nuclide in nuclides(detector.target, element)]
        extremes = isotopes if len(isotopes) == 1 else (min(isotopes), max(isotopes))
        grids += [
            _Channel(detector, wimp, part, efficiency, nuclide).grid(CELLS)
            for _, part in halo.parts
            for nuclide in extremes
        ]
        grids.append(jnp.clip(efficiency.knots, *detector.window))
    return jnp.minimum(jnp.concatenate(grids), detector.window[1])


def exposure_for(
    events: Scalar, detector: Detector, wimp: Wimp, halo: Halo | None = None
) -> Scalar:
    """The exposure in kg·day at which the detector expects this many signal events.

    It is ``events`` over the ``expected_counts`` of 1 kg·day.
    """
    events = positive("The number of signal events", events)
    counts = expected_counts(detector, wimp, halo)
    if is_traced(counts):
        return events * detector.exposure / counts
    if not float(counts) > 0:
        require_felt(wimp.interaction, detector.target)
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
    wimp = checked_wimp(wimp, checked_detector(detector))
    return detector.for_signal(), wimp, checked_halo(halo)
