"""The detectors as the projection sees them: in bins, with their nuclei and their backgrounds."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdm.core.executables import call_stored
from jaxdm.core.quadrature import running_total, safe_sqrt
from jaxdm.core.validation import Numbers
from jaxdm.estimators.mass_axis import MassAxis
from jaxdm.experiment.detector import Detector
from jaxdm.experiment.response import Response
from jaxdm.physics.interactions import Interaction
from jaxdm.physics.kinematics import speed_factor
from jaxdm.physics.nuclei import nuclides, stacked
from jaxdm.physics.rates import spectrum_scale

BINS = 48
_CELLS = 128
_TAIL = 1e-3
"""The share of the signal below the first knot, and above the last."""
_SEEN = 0.05
"""An energy counts as seen from this share of the peak efficiency, and an isotope from this share
of its element's rate."""


class View(eqx.Module):
    """One detector in bins. Its rows are its elements, and its backgrounds hold one event each."""

    detector: Detector
    edges: Float[Array, " bins+1"]
    matrix: Float[Array, "elements bins nodes"]
    energies: Float[Array, " nodes"]
    seen: Float[Array, "elements 2"]
    shapes: Float[Array, "backgrounds bins"]
    events: Float[Array, " backgrounds"]
    errors: Float[Array, " backgrounds"]
    valid: Array
    free: tuple[bool, ...] = eqx.field(static=True)


def view_of(detector: Detector, given_edges: Numbers = None, bins: int = BINS) -> View:
    """A binned data set's own edges are kept, and joined where they are finer than needed."""
    return call_stored(_view, bins, detector.for_any_isotope(), given_edges)


@functools.partial(jax.jit, static_argnums=0)
def _view(bins: int, detector: Detector, given_edges: Array | None) -> View:
    response = Response.of(detector, _CELLS * bins // BINS)
    bottom, top = response.edges[0], response.edges[-1]
    # Even in the cube root, which leaves a light WIMP some bins in a wide window.
    steps = np.linspace(0, 1, bins + 1)[1:-1]
    low, high = jnp.cbrt(jnp.maximum(bottom, 1e-9 * top)), jnp.cbrt(top)
    inner = (low + (high - low) * steps) ** 3
    if given_edges is not None:
        inner = given_edges[jnp.argmin(abs(given_edges[None] - inner[:, None]), axis=1)]
    edges = jnp.concatenate([jnp.stack([detector.window[0]]), inner, top[None]])

    def seen(element: str) -> Array:
        kept = detector.efficiency_of(element)(response.edges)
        level = _SEEN * kept.max()
        cell = jnp.maximum(jnp.argmax(kept >= level) - 1, 0)
        rise = kept[cell + 1] - kept[cell]
        share = jnp.where(
            kept[0] >= level, 0.0, (level - kept[cell]) / jnp.where(rise > 0, rise, 1)
        )
        first = response.edges[cell] + share * (response.edges[cell + 1] - response.edges[cell])
        return jnp.stack([first, response.edges[-1 - jnp.argmax(kept[::-1] >= level)]])

    elements, parts = detector.target.elements, detector.backgrounds.values()
    matrix = response.binned(edges)
    padding = 2 * (len(response.edges) - 1) - len(response.true_energies)
    matrix = jnp.pad(matrix, ((0, 0), (0, 0), (0, padding)))
    return View(
        detector=detector.for_signal(),
        edges=edges,
        matrix=jnp.broadcast_to(matrix, (len(elements), *matrix.shape[1:])),
        energies=jnp.pad(response.true_energies, (0, padding), mode="edge"),
        seen=jnp.stack([seen(element) for element in elements]),
        shapes=jnp.array([jnp.diff(b.with_events(1).cumulative(edges)) for b in parts]).reshape(
            -1, bins
        ),
        events=jnp.array([0.0 if b.free else b.events for b in parts]),
        errors=jnp.array([0.0 if b.free else b.events * b.uncertainty for b in parts]),
        valid=detector.is_valid,
        free=tuple(b.free for b in parts),
    )


class BinnedBackgrounds(NamedTuple):
    """Those of all data sets. A free one has no ``events`` and no ``errors``."""

    shapes: Float[Array, "bins backgrounds"]
    events: Array
    errors: Array
    free: np.ndarray

    @classmethod
    def of(cls, views: Sequence[View]) -> "BinnedBackgrounds":
        bins, last = views[0].shapes.shape[1], len(views) - 1
        shapes = [
            jnp.pad(v.shapes, ((0, 0), (k * bins, (last - k) * bins))) for k, v in enumerate(views)
        ]
        return cls(
            jnp.maximum(jnp.concatenate(shapes).T, 0.0),
            jnp.concatenate([view.events for view in views]),
            jnp.concatenate([view.errors for view in views]),
            np.array([free for view in views for free in view.free], bool),
        )

    @property
    def known(self) -> Float[Array, " bins"]:
        return self.shapes @ self.events


def mass_axis(detectors: Sequence[Detector]) -> MassAxis:
    """From the lightest nucleus to the heaviest, with some length even for one nucleus."""
    masses = [own.mass for detector in detectors for _, own in nuclides(detector.target)]
    return MassAxis(min(masses), max(*masses, 1.5 * min(masses)))


def reference_factor(axis: MassAxis, mass: Numbers) -> Numbers:
    """α_ref: the speed in km/s of a recoil with x = 1 √keV."""
    return (speed_factor(mass, axis.light) * speed_factor(mass, axis.heavy)) ** 0.5


def cross_section_unit(axis: MassAxis, mass: Numbers, density: Numbers) -> Numbers:
    """The cross section in cm² for which ``cross_section_weights`` sum to 1."""
    return reference_factor(axis, mass) / spectrum_scale(mass, density)


class Nuclei(NamedTuple):
    """Every nucleus of every detector, with its recoils per unit η at its detector's nodes."""

    axis: MassAxis
    masses: Float[Array, " nuclei"]
    roots: Float[Array, "nuclei nodes"]
    strengths: Float[Array, "nuclei nodes"]
    matrix: Float[Array, "elements bins nodes"]
    seen_roots: Float[Array, "nuclei 2"]
    element_of: np.ndarray
    dataset_of: np.ndarray

    @classmethod
    def of(cls, views: Sequence[View], interaction: Interaction, axis: MassAxis) -> "Nuclei":
        masses, roots, strengths, element_of = [], [], [], []
        dataset_of: list[int] = []
        for index, view in enumerate(views):
            detector, target = view.detector, view.detector.target
            fractions, members = stacked(nuclides(target))
            each = eqx.filter_vmap(interaction.strength, in_axes=(None, 0, None))(
                view.energies, members, detector.form_factor
            )
            masses.append(members.mass)
            roots.append(jnp.broadcast_to(safe_sqrt(view.energies), each.shape))
            strengths.append(detector.exposure * fractions[:, None] * each)
            element_of += [
                len(dataset_of) + target.elements.index(n.element) for n in target.nuclei
            ]
            dataset_of += [index] * len(target.elements)
        seen = safe_sqrt(jnp.concatenate([view.seen for view in views]))
        matrix = jnp.concatenate([view.matrix for view in views])
        mass, root, strength = map(jnp.concatenate, (masses, roots, strengths))
        rows = np.array(element_of)
        return cls(axis, mass, root, strength, matrix, seen[rows], rows, np.array(dataset_of))

    def scales(self, position: Numbers) -> Float[Array, " nuclei"]:
        """α / α_ref, which turns √Q into the scale-free speed x."""
        light, heavy = self.axis
        ratio, share = self.axis.ratio(position), (self.masses - light) / (heavy - light)
        return (1 + share * (ratio - 1)) * (light * heavy) ** 0.25 / jnp.sqrt(ratio * self.masses)

    def speeds(self, position: Numbers) -> Float[Array, "nuclei nodes"]:
        return self.scales(position)[:, None] * self.roots

    def counts(self, etas: Float[Array, "nuclei nodes k"]) -> Float[Array, "bins k"]:
        """The counts in all bins, for each of several η."""
        by_element = _sum_rows(self.element_of, self.strengths[..., None] * etas)
        by_dataset = _sum_rows(self.dataset_of, self.matrix @ by_element)
        return by_dataset.reshape(-1, etas.shape[-1])

    def seen(self, position: Numbers) -> tuple[Array, Array]:
        """The lowest and the highest x that a detector sees."""
        rates = self.strengths.sum(axis=1)
        matters = rates > _SEEN * _sum_rows(self.element_of, rates)[self.element_of]
        slowest, fastest = (self.scales(position)[:, None] * self.seen_roots).T
        return jnp.where(matters, slowest, jnp.inf).min(), jnp.where(matters, fastest, 0.0).max()

    def knot_range(self, speeds: Array, eta: Array) -> tuple[Array, Array]:
        """The x between which nearly all of the recorded signal lies."""
        cells = 256
        signal = jnp.maximum(self.matrix.sum(axis=1)[self.element_of] * self.strengths * eta, 0.0)
        top = speeds.max()
        place = safe_sqrt(speeds / top).ravel() * (cells - 1)
        cell = jnp.minimum(place.astype(int), cells - 2)
        upper = signal.ravel() * (place - cell)
        heights = jnp.zeros(cells).at[cell].add(signal.ravel() - upper).at[cell + 1].add(upper)
        below = running_total(heights) / jnp.maximum(heights.sum(), 1e-300)
        edges = np.clip(np.arange(cells + 1) - 0.5, 0, cells - 1) / (cells - 1)
        low, high = top * jnp.interp(np.array([_TAIL, 1 - _TAIL]), below, edges) ** 2
        return low, jnp.maximum(high, low + 1e-6 * top)


def _sum_rows(owners: np.ndarray, rows: Array) -> Array:
    """Sum the rows that have one owner. They are neighbours."""
    ends = np.r_[0, np.cumsum(np.bincount(owners))]
    if len(ends) > len(owners):
        return rows
    return jnp.stack([rows[start:stop].sum(axis=0) for start, stop in itertools.pairwise(ends)])
