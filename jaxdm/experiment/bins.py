"""Counts in bins of recorded energy."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdm.core.errors import InputError, warn
from jaxdm.core.quadrature import safe_sqrt
from jaxdm.core.validation import Numbers, Window, is_traced, non_negative, require

# A window's end is an edge if rounding has moved them apart by less than this share of the bin.
_ROUNDING = 1e-3


def bins_in_window(
    window: Window, edges: Numbers, counts: Numbers
) -> tuple[Numbers, Numbers, Numbers]:
    """The edges and counts inside a window, checked, and the sum of the counts outside it."""
    edges = non_negative("Each bin edge (keV)", edges, scalar=False)
    counts = non_negative("Each bin's count", counts, scalar=False)
    if (
        np.ndim(edges) != 1
        or np.ndim(counts) not in (1, 2)
        or np.shape(counts)[-1] + 1 != len(edges)
        or len(edges) < 2
    ):
        raise InputError(
            f"Bins need one more edge than counts, but the edges have the shape {np.shape(edges)} "
            f"and the counts {np.shape(counts)}. Give edges, not centres, and a row for each run."
        )
    widths = edges[1:] - edges[:-1]
    counts = require(
        (widths > 0).all(), counts, "The bin edges must rise. Sort the bins by energy."
    )
    if not is_traced(counts) and np.any(abs(counts - np.round(counts)) > 1e-6 * (1 + counts)):
        warn(
            "Some bins' counts are not whole numbers. They are taken as numbers of events, with "
            "Poisson errors. If they are rates, or corrected for efficiency or background, give "
            "the counts as recorded instead."
        )
    if is_traced(edges, window):
        low, high = (abs(edges[end] - window[end]) <= _ROUNDING * widths[end] for end in (0, -1))
        return edges, jnp.where(low & high, counts, jnp.nan), 0 * counts.sum(axis=-1)
    first, last = (_edge_at(edges, float(end), window) for end in window)
    inside = counts[..., first:last]
    edges = np.r_[window[0], edges[first + 1 : last], window[1]]
    return edges, inside.copy(), counts.sum(axis=-1) - inside.sum(axis=-1)


def _edge_at(edges: Numbers, energy: float, window: Window) -> int:
    nearest = int(np.argmin(abs(edges - energy)))
    width = np.diff(edges)[max(nearest - 1, 0) : nearest + 1].min()
    if abs(edges[nearest] - energy) > _ROUNDING * min(width, window[1] - window[0]):
        where = "cuts through a bin" if edges[0] < energy < edges[-1] else "lies beyond the bins"
        raise InputError(
            f"The window's end at {energy:g} keV {where}. The bins run from {edges[0]:g} to "
            f"{edges[-1]:g} keV. Move it to an edge; the nearest is {edges[nearest]:g} keV."
        )
    return nearest


def histogram(edges: Numbers, energies: Numbers, weights: Numbers) -> Numbers:
    """The summed weights in each bin, for one run or a batch. The last bin holds its upper edge."""
    bins, shape = len(edges) - 1, np.shape(energies)
    if is_traced(edges, energies, weights):
        if len(shape) > 1:
            return jax.vmap(histogram, (None, 0, 0))(edges, energies, weights)
        return jnp.zeros(bins).at[jnp.searchsorted(edges[1:-1], energies, "right")].add(weights)
    # The events are sorted, so each edge is found by bisection, in all runs at once.
    energies, inner = np.asarray(energies).ravel(), np.asarray(edges)[None, 1:-1]
    starts = np.arange(0, energies.size, shape[-1])[:, None]
    found, size = np.repeat(starts, bins - 1, axis=1), shape[-1]
    while size > 1:
        found += (size // 2) * (energies[found + size // 2] < inner)
        size -= size // 2
    found = np.concatenate([starts, found + (energies[found] < inner)], axis=1).ravel()
    filled = np.diff(found, append=energies.size) > 0
    counts = np.zeros(len(found))
    counts[filled] = np.add.reduceat(np.asarray(weights).ravel(), found[filled])
    return counts.reshape(*shape[:-1], bins)


def cell_shares(nodes: Numbers, window: Window, energy: Numbers) -> Array:
    """How much lies below an energy, of the cell that each node of a spectrum stands for."""
    roots, ends = safe_sqrt(nodes), safe_sqrt(jnp.asarray(window))
    # Nodes come in pairs, a pair to a panel. Two panels share a gap in the ratio of their widths.
    gaps = jnp.diff(roots)
    before, after = jnp.roll(gaps, 1), jnp.roll(gaps, -1)
    joins = (np.arange(len(gaps)) % 2 == 1) & (before + after > 0)
    inner = roots[:-1] + gaps * jnp.where(joins, before / jnp.where(joins, before + after, 1), 0.5)
    edges = jnp.concatenate([ends[:1], inner, ends[1:]])
    past, widths = safe_sqrt(energy) - edges[:-1], jnp.diff(edges)
    share = past / jnp.where(widths > 0, widths, 1.0)
    return jnp.where(past >= widths, 1.0, jnp.where(past <= 0, 0.0, share))


@jax.jit
def spectrum_histogram(edges: Array, nodes: Array, weights: Array, window: Window) -> Array:
    """The same as ``histogram`` for one spectrum, whose cells are cut by the edges."""
    below = jax.vmap(lambda edge: cell_shares(nodes, window, edge) @ weights)(edges[1:-1])
    return jnp.maximum(jnp.diff(below, prepend=0.0, append=weights.sum()), 0.0)
