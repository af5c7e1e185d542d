"""A finite coordinate for the WIMP mass, and the search for an interval along it.

Two targets see the mass only through ρ = (m + m_heavy) / (m + m_light). The position
1 − ln ρ / ln ρ(0) runs from 0 at zero mass to 1 at infinite mass, and the estimators' curves are
nearly straight or parabolic in it. So one small grid covers every mass, with no arbitrary limits.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jaxdm.core.estimate import Status, first_failure, sigmas
from jaxdm.core.quadrature import running_total
from jaxdm.core.search import Bracket, Curve, as_root, excess, find_roots
from jaxdm.core.validation import Numbers
from jaxdm.experiment.dataset import Dataset

_GRID_POINTS = 16
_STEPS = 4


class MassAxis(NamedTuple):
    light: float
    heavy: float

    @classmethod
    def of(cls, datasets: Sequence[Dataset]) -> "MassAxis":
        masses = [dataset.detector.target.mass for dataset in datasets]
        return cls(min(masses), max(masses))

    @property
    def span(self) -> float:
        return math.log(self.heavy / self.light)

    def ratio(self, position: Numbers) -> Array:
        """ρ. Without the barrier, XLA would turn each of its powers into another exponential."""
        return jax.lax.optimization_barrier(jnp.exp(self.span * (1 - position)))

    def position_of_ratio(self, ratio: Numbers) -> Array:
        return 1 - jnp.log(ratio) / self.span

    def position(self, mass: Numbers) -> Array:
        return self.position_of_ratio(1 + (self.heavy - self.light) / (mass + self.light))

    def mass(self, position: Numbers) -> Array:
        """0 at or below position 0, and ``inf`` at or above 1."""
        inside = (position > 0) & (position < 1)
        safe = jnp.where(inside, position, 0.5)
        mass = -self.heavy * jnp.expm1(-self.span * safe) / jnp.expm1(self.span * (1 - safe))
        edge = jnp.where(position >= 1, jnp.inf, jnp.where(position <= 0, 0.0, jnp.nan))
        return jnp.where(inside, mass, edge)

    def energy_per_squared_speed(self, ratio: Array, nucleus_mass: float) -> Array:
        """1/α² for a nucleus, up to a factor that all nuclei share."""
        share = (nucleus_mass - self.light) / (self.heavy - self.light)
        if share == 0:
            return jnp.full_like(ratio, nucleus_mass)
        return nucleus_mass / (1 + share * (ratio - 1)) ** 2


class Ranges(NamedTuple):
    """Where a sampled curve is accepted: the cells in which it first enters and last leaves."""

    cells: Int[Array, " 2"]
    open_ends: Array
    number: Array


def accepted_ranges(sides: Int[Array, " n"]) -> Ranges:
    """From each point's side of the accepted band: −1 below, 0 inside, +1 above.

    A curve that goes from one side to the other within a cell has passed through the band.
    """
    changes = sides[1:] != sides[:-1]
    cells = jnp.stack([jnp.argmax(changes), len(changes) - 1 - jnp.argmax(changes[::-1])])
    open_ends = jnp.stack([sides[0] == 0, sides[-1] == 0])
    return Ranges(cells, open_ends, open_ends[0] + (changes & (sides[:-1] != 0)).sum())


def cell_brackets(
    points: Float[Array, " n"], values: Float[Array, " n"], cells: Array, levels: Array
) -> Bracket:
    """Brackets for the crossing of a level within each of these cells."""
    return Bracket(
        points[cells], points[cells + 1], values[cells] - levels, values[cells + 1] - levels
    )


def mass_status(position: Array, data_status: Array, *, separate: Array | bool = False) -> Array:
    """The data's failure if there is one, else what the position itself says."""
    return first_failure(
        data_status,
        (jnp.isnan(position), Status.SINGULAR_COVARIANCE),
        (position <= 0, Status.NEGATIVE_MASS),
        (position >= 1, Status.UNBOUNDED_MASS),
        (separate, Status.SEPARATE_RANGES),
    )


class ZInterval(NamedTuple):
    """Positions, whether no event tells anything at the best one, and whether there is a gap."""

    lower: Array
    best: Array
    upper: Array
    blind: Array
    separate: Array


def z_interval(z: Curve, confidence: float) -> ZInterval:
    """Where a standard normal statistic that rises with the mass crosses zero and its limits.

    ``z`` takes one position, holds its numbers as a pytree, and is NaN where no event tells.
    """
    limit = sigmas(confidence)
    points, levels = jnp.linspace(0, 1, _GRID_POINTS), jnp.array([-limit, 0.0, limit])
    raw = jax.lax.map(z, points)
    values, blind = jnp.nan_to_num(raw), jnp.isnan(raw)

    # z rises with the mass, but can be ragged. Its best monotonic fit crosses a level where the
    # integral of (z − level) is lowest. The outermost crossings would cover too often.
    integrals = jax.vmap(running_total)(values[None] - levels[:, None])
    first_above = jnp.argmin(integrals, axis=1)
    cells = jnp.clip(first_above - 1, 0, _GRID_POINTS - 2)
    distance = Partial(excess, Partial(_informed, z), levels)
    found = find_roots(distance, cell_brackets(points, values, cells, levels), _STEPS)
    found = jnp.where(first_above == _GRID_POINTS, 1.0, as_root(distance, found))
    lower, best, upper = jnp.where(first_above == 0, 0.0, found)
    # Within one cell, the three searches can end on different teeth.
    lower = jnp.where(blind[0], 0.0, jnp.minimum(lower, best))
    upper = jnp.where(blind[-1], 1.0, jnp.maximum(upper, best))

    ranges = accepted_ranges(jnp.sign(values) * (jnp.abs(values) > limit))
    return ZInterval(lower, best, upper, blind[cells[1]] | blind[cells[1] + 1], ranges.number > 1)


def _informed(z: Curve, positions: Array) -> Array:
    """A mass about which no event tells anything cannot be excluded."""
    return jnp.nan_to_num(jax.lax.map(z, positions))
