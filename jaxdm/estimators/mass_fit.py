"""What every mass method returns for one run, and the steps that they share."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxdm.core.estimate import Estimate, Status, first_failure
from jaxdm.core.search import Bracket, Curve


class MassFit(NamedTuple):
    """``curve`` is the method's test statistic along the mass axis.

    ``influences`` gives, for each data set, how the estimate responds to 1σ of each event's weight
    and of the background, up to one positive factor. Its correlation with other results follows.
    """

    estimate: Estimate
    curve: Curve
    influences: Callable[[], list[Array]]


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


def reported(
    value: Array, lower: Array, upper: Array, status: Array, method: str, confidence: float
) -> Estimate:
    """An estimate with NaN for whatever its status leaves undefined.

    A best mass beyond zero or infinity has no value, but may still have a one-sided interval.
    """
    has_value = (status == Status.OK.value) | (status == Status.SEPARATE_RANGES.value)
    at_edge = (status == Status.NEGATIVE_MASS.value) | (status == Status.UNBOUNDED_MASS.value)
    has_bounds = has_value | (at_edge & (lower < upper))
    lower, upper = (jnp.where(has_bounds, bound, jnp.nan) for bound in (lower, upper))
    return Estimate(jnp.where(has_value, value, jnp.nan), lower, upper, status, method, confidence)
