"""The mass that minimises the χ² of all moments and the rate together (Drees and Shan)."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxdm.core.estimate import sigmas
from jaxdm.core.search import Curve, Samples, as_root, find_roots, zoom_to_minimum
from jaxdm.estimators.mass_fit import MassFit, accepted_ranges, cell_brackets, mass_status, reported
from jaxdm.estimators.pair import Cutoffs, Pair
from jaxdm.experiment.dataset import Dataset

_GRID_POINTS = 31


def chi_square_mass(
    pair: Pair, cutoffs: Cutoffs, matching_status: Array, confidence: float
) -> MassFit:
    curve = pair.chi_square(cutoffs)
    points = jnp.linspace(0, 1, _GRID_POINTS)
    coarse = Samples(points, curve(points))
    best = zoom_to_minimum(curve, *coarse.around_lowest(), points=8, passes=4).vertex()
    best = jnp.where(jnp.isfinite(coarse.values).all(), best, jnp.nan)
    best = jnp.where(
        (best > 0) & (best < 1), as_root(jax.grad(curve), best), jax.lax.stop_gradient(best)
    )
    minimum = curve(best)
    bounds, separate = _interval(curve, coarse, best, minimum, sigmas(confidence) ** 2)

    def pull(datasets: Sequence[Dataset]) -> Array:
        varied_curve = Pair(datasets, pair.probes).chi_square(cutoffs)
        return -jax.grad(varied_curve)(jax.lax.stop_gradient(best))

    status = mass_status(best, matching_status, *pair.statuses(cutoffs), separate=separate)
    masses = pair.axis.mass(best), *pair.axis.mass(bounds)
    return MassFit(reported(*masses, status, "chi2", confidence), curve, pull)


def _interval(
    curve: Curve, coarse: Samples, best: Array, minimum: Array, rise: float
) -> tuple[Array, Array]:
    """The outermost positions at which the curve is ``rise`` above its minimum."""
    # The minimum joins the grid, since with many events no other point may be accepted.
    index = jnp.arange(_GRID_POINTS + 1)
    place = (coarse.points < best).sum()
    source = index - (index > place)
    points = jnp.where(index == place, best, coarse.points[source])
    values = jnp.where(index == place, minimum, coarse.values[source])

    def depth(chi_square: Array) -> Array:
        """Nearly linear in the position on each side, so that few steps find the crossing."""
        return jnp.sqrt(jnp.maximum(chi_square - minimum, 0.0)) - rise**0.5

    ranges = accepted_ranges((depth(values) > 0).astype(int))
    brackets = cell_brackets(points, depth(values), ranges.cells, jnp.zeros(2))
    found = find_roots(lambda position: depth(curve(position)), brackets, steps=6)
    found = jax.vmap(lambda root: as_root(lambda x: curve(x) - minimum - rise, root))(found)
    return jnp.where(ranges.open_ends, jnp.array([0.0, 1.0]), found), ranges.count > 1
