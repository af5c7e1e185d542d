"""The mass that minimises the χ² of all moments and the rate together (Drees and Shan)."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from jaxdm.core.estimate import sigmas
from jaxdm.core.search import Curve, Samples, as_root, excess, find_roots, zoom_to_minimum
from jaxdm.estimators.mass_axis import accepted_ranges, cell_brackets, mass_status
from jaxdm.estimators.method import reported
from jaxdm.estimators.one_nucleus import MassFit
from jaxdm.estimators.pair import Cutoffs, Pair, PairMethod, Probes

_GRID_POINTS = 32


class ChiSquareMethod(PairMethod):
    name: ClassVar[str] = "chi2"

    @property
    def probes(self) -> Probes:
        return self.all_probes

    def solve(self, pair: Pair, cutoffs: Cutoffs, data_status: Array) -> MassFit:
        probed = pair.probed(cutoffs)
        curve = pair.chi_square(probed, self.probes)
        coarse, fine = zoom_to_minimum(curve, 0.0, 1.0, points=_GRID_POINTS, passes=3)
        best = jnp.where(jnp.isfinite(coarse.values).all(), fine.vertex(), jnp.nan)
        best = jnp.where(
            (best > 0) & (best < 1),
            as_root(Partial(_slope, curve), best),
            jax.lax.stop_gradient(best),
        )
        minimum = curve(best)
        bounds, separate = _interval(curve, coarse, best, minimum, sigmas(self.confidence) ** 2)

        def descent(values: list[Array]) -> Array:
            """The minimum moves the way that the curve falls."""
            varied = [own._replace(values=value) for own, value in zip(probed, values, strict=True)]
            return -_slope(pair.chi_square(varied, self.probes), best)

        status = mass_status(best, data_status, separate=separate)
        value, lower, upper = pair.axis.mass(jnp.append(best, bounds))
        estimate = reported(value, lower, upper, status, self.name, self.confidence)
        return MassFit(estimate, curve, lambda: pair.influences(descent, cutoffs))


def _slope(curve: Curve, position: Array) -> Array:
    return jax.jvp(curve, (position,), (jnp.ones_like(position),))[1]


def _interval(
    curve: Curve, coarse: Samples, best: Array, minimum: Array, rise: float
) -> tuple[Array, Array]:
    """The outermost positions at which the curve is ``rise`` above its minimum."""
    # The minimum joins the grid, since with many events no other point may be accepted.
    grid = coarse.point(np.arange(_GRID_POINTS))
    below, above = jnp.pad(grid < best, (0, 1)), jnp.pad(grid >= best, (1, 0))

    def joined(on_grid: Array, at_best: Array) -> Array:
        early, late = jnp.pad(on_grid, (0, 1)), jnp.pad(on_grid, (1, 0))
        return jnp.where(below, early, jnp.where(above, late, at_best))

    points, values = joined(grid, best), joined(coarse.values, minimum)

    def depth(chi_square: Array) -> Array:
        """Nearly linear in the position on each side, so that few steps find the crossing."""
        return jnp.sqrt(jnp.maximum(chi_square - minimum, 0.0)) - rise**0.5

    ranges = accepted_ranges((depth(values) > 0).astype(int))
    brackets = cell_brackets(points, depth(values), ranges.cells, jnp.zeros(2))
    found = find_roots(lambda position: depth(curve(position)), brackets, steps=6)
    found = as_root(Partial(excess, curve, minimum + rise), found)
    return jnp.where(ranges.open_ends, jnp.array([0.0, 1.0]), found), ranges.number > 1
