"""A data set's signal in a fixed halo, tabulated over the mass once for all runs."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdm.core.correlated import total
from jaxdm.core.quadrature import gauss_legendre
from jaxdm.core.validation import Numbers, Scalar
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.detector import Detector
from jaxdm.experiment.response import Response, groups
from jaxdm.likelihood.compiling import compiled
from jaxdm.physics.halos import Halo
from jaxdm.physics.interactions import Interaction
from jaxdm.physics.wimp import Wimp

REFERENCE = 1e-44
"""Signals are computed at this cross section, in cm², and scaled."""
_CELLS = 384
_MASSES_AT_ONCE = 32
# Lagrange's weights of four evenly spaced points, as cubics in the place between the middle two.
_LAGRANGE = np.array([[0, 6, 0, 0], [-2, -3, 6, -1], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


class Stencil(NamedTuple):
    """The first of four rows of a table, their weights, and the weights' slopes in ln(mass)."""

    row: Array
    weights: Array
    slopes: Array

    def mix(self, table: Array, weights: Array | None = None) -> Array:
        weights = self.weights if weights is None else weights
        rows = jax.lax.dynamic_slice_in_dim(table, self.row, 4)
        return total(weights[k] * rows[k] for k in range(4))


class Places(NamedTuple):
    """Where one run's events lie in a table: for each group, a column and factors from it on."""

    columns: tuple[Array, ...]
    factors: tuple[tuple[Array, ...], ...]


class SignalTable(eqx.Module):
    """Rows of masses, evenly spaced in the logarithm. Shapes are those of one recorded event."""

    log_masses: Float[Array, " 2"]
    nodes: Float[Array, " nodes"] | None
    shapes: Float[Array, "columns masses"]
    """Before the efficiency at the ``nodes``, group after group; or the share of each bin.

    It is transposed, so that the four rows that an event needs lie side by side in memory.
    """
    edges: Float[Array, " edges"]
    shares: Float[Array, "masses edges"]
    """Of the events below each of the ``edges``."""
    roots: Float[Array, " masses"]
    """Cube roots of the events at ``REFERENCE``: nearly linear where a WIMP comes into reach."""

    def stencil(self, log_mass: Scalar) -> Stencil:
        (low, high), count = self.log_masses, len(self.roots)
        spacing = jnp.maximum(high - low, 1e-9) / (count - 1)
        position = jnp.clip((log_mass - low) / spacing, -1, count)
        row = jnp.clip(position.astype(jnp.int32) - 1, 0, count - 4)
        x, (a, b, c, d) = position - row - 1, _LAGRANGE
        return Stencil(row, a + x * (b + x * (c + x * d)), (b + x * (2 * c + 3 * x * d)) / spacing)

    def places(self, dataset: Dataset) -> Places:
        if self.nodes is None:
            return Places((jnp.arange(len(self.shapes)),), ((jnp.ones(len(self.shapes)),),))
        energies, count = dataset.energies, len(self.nodes)
        left = jnp.clip(jnp.searchsorted(self.nodes, energies) - 1, 0, count - 2)
        share = (energies - self.nodes[left]) / (self.nodes[left + 1] - self.nodes[left])
        columns, factors = [], []
        for number, group in enumerate(groups(dataset.detector)):
            efficiency = group.efficiency(energies)
            columns.append(left + number * count)
            factors.append((efficiency * (1 - share), efficiency * share))
        return Places(tuple(columns), tuple(factors))

    def shape(self, places: Places, row: Array, weights: Array) -> Array:
        """At the events, from four rows with these weights. It can be a little below zero."""
        terms = []
        for columns, factors in zip(*places, strict=True):
            block = functools.partial(
                jax.lax.dynamic_slice,
                self.shapes,
                slice_sizes=(len(factors), 4),
                allow_negative_indices=False,
            )
            blocks = jax.vmap(block, ((0, None),))((columns.astype(row.dtype), row))
            terms += [
                factor * total(weights[k] * blocks[:, n, k] for k in range(4))
                for n, factor in enumerate(factors)
            ]
        return total(terms)

    def roughness(self, mass: float) -> float:
        """About the greatest error, near this mass, of the share of events below an energy."""
        (low, high), shares = np.asarray(self.log_masses), np.asarray(self.shares)
        if low == high:
            return 0.0
        row = round((np.log(mass) - low) / (high - low) * (len(shares) - 1))
        first = np.clip(row - 2, 0, len(shares) - 5)
        return 3 / 128 * np.abs(np.diff(shares[first : first + 5], 4, axis=0)).max()

    def events(self, stencil: Stencil) -> tuple[Array, Array]:
        """The expected events per cm², and their slope in ln(mass)."""
        root = jnp.maximum(stencil.mix(self.roots), 0.0)
        return root**3 / REFERENCE, 3 * root**2 * stencil.mix(
            self.roots, stencil.slopes
        ) / REFERENCE


def tabulate(
    detector: Detector,
    bins: Numbers | None,
    halo: Halo,
    interaction: Interaction,
    log_masses: Numbers,
    rows: int,
) -> SignalTable:
    """The table from the first of ``log_masses`` to the second, for events or for these bins."""
    return _tabulate(rows, detector.for_signal(), bins, halo, interaction, log_masses)


@compiled
def _tabulate(
    rows: int,
    detector: Detector,
    bins: Array | None,
    halo: Halo,
    interaction: Interaction,
    log_masses: Array,
) -> SignalTable:
    response = Response.of(detector, _CELLS)
    nodes: Any = gauss_legendre(response.edges, 2)[0].ravel() if bins is None else None

    def of_mass(log_mass: Array) -> tuple[Array, Array]:
        signal = response.signal(Wimp(jnp.exp(log_mass), REFERENCE, interaction), halo)
        if bins is not None:
            return (signal.counts(bins),) * 2
        at_nodes = (response.acceptance * signal.smeared).sum(axis=0)
        return _for_chords(nodes, signal.smeared).ravel(), at_nodes[::2] + at_nodes[1::2]

    masses = log_masses[0] + (log_masses[1] - log_masses[0]) * np.linspace(0, 1, rows)
    shapes, counts = jax.lax.map(of_mass, masses, batch_size=min(rows, _MASSES_AT_ONCE))
    below = jnp.pad(jnp.cumsum(counts, axis=1), ((0, 0), (1, 0)))
    events = jnp.where(below[:, -1] < 1e-100, 0.0, below[:, -1])
    # Masses that are out of reach take the shape of the lightest that is not.
    source = jnp.maximum(jnp.arange(rows), jnp.argmax(events > 0))
    scale = jnp.where(events > 0, 1 / events, 0.0)[source, None]
    edges = response.edges if bins is None else bins
    return SignalTable(
        log_masses,
        nodes,
        (shapes[source] * scale).T,
        edges,
        below[source] * scale,
        jnp.cbrt(events),
    )


def _for_chords(nodes: Array, values: Array) -> Array:
    """Values between which straight lines are right on average, and not above a convex curve."""
    gaps = jnp.diff(nodes)[None]
    left, right = gaps[:, :-1], gaps[:, 1:]
    excess = jnp.diff(jnp.diff(values) / gaps) * (left**3 + right**3) / (6 * (left + right) ** 2)
    return jnp.maximum(values - jnp.pad(excess, ((0, 0), (1, 1))), values / 2).clip(max=2 * values)
