"""Recognising bins: their edges among a table's columns, or from their centres."""

from itertools import pairwise, permutations
from typing import NamedTuple

import numpy as np

from jaxdm.io.quantities import Quantity, edge_side, is_error_bar, is_index_name
from jaxdm.io.tables.table import Floats, Table

_ROUNDING = 0.02
"""How far a printed edge or centre may be from its place, as a share of the bin's width."""
_SIDES = ("low", "high")
# How far a bin reaches below and above its point, in widths. Even bins would tile in any way.
_REACHES: dict[str | None, tuple[tuple[float, float], ...]] = {
    None: ((0.5, 0.5), (1, 1), (0, 1)),
    "low": ((0, 1), (0, 2)),
    "high": ((1, 0), (2, 0)),
}


class EdgeColumns(NamedTuple):
    low: int
    high: int
    centre: int | None

    @property
    def all(self) -> list[int]:
        return [column for column in self if column is not None]


def tiles(low: Floats, high: Floats) -> bool:
    """Whether each bin starts where another ends, in whatever order they stand."""
    order = np.argsort(low)
    low, high = low[order], high[order]
    widths = high - low
    return bool(np.all(widths > 0) and np.all(abs(low[1:] - high[:-1]) <= _ROUNDING * widths[:-1]))


def is_even(widths: Floats) -> bool:
    return bool(widths.min() > 0 and np.ptp(widths) <= 4 * _ROUNDING * widths.mean())


def even_edges(centres: Floats) -> Floats | None:
    """The edges around rising, evenly spaced centres, or ``None`` for any others."""
    if len(centres) < 2 or not is_even(np.diff(centres)):
        return None
    half = np.ptp(centres) / (len(centres) - 1) / 2
    edges: Floats = np.linspace(centres[0] - half, centres[-1] + half, len(centres) + 1)
    if np.any(abs(edges[:-1] + half - centres) > 10 * _ROUNDING * half):
        return None
    # So that 0.15 − 0.05 is the 0.1 at which the user's window starts.
    return np.round(edges, 10 - int(np.log10(half)))


def edges_from_widths(points: Floats, widths: Floats, side: str | None) -> Floats | None:
    """For centres, or the edges on one ``side``, with whole or half widths: whichever tiles."""
    for below, above in _REACHES[side]:
        low, high = points - below * widths, points + above * widths
        if tiles(low, high) and low[0] >= -_ROUNDING * widths[0]:
            return np.append(low, high[-1])
    return None


def find_edge_columns(table: Table, axis: Quantity) -> EdgeColumns | None:
    """The columns of the bins' edges, known by their names or because their numbers tile."""
    names = table.names
    columns = [i for i in table.numeric[:50] if not is_error_bar(names[i])]
    heads = {i: table.head(i) for i in columns if not (names[i] and is_index_name(names[i]))}
    sides = {i: edge_side(names[i]) for i in heads}
    named_pairs = [(i, j) for i, j in permutations(heads, 2) if (sides[i], sides[j]) == _SIDES]
    # From the right, because an index to the left of bins of width 1 tiles as well.
    for low, high in [*named_pairs, *reversed(list(pairwise(heads)))]:
        named = (low, high) in named_pairs
        alike = len({(bool(names[i]), axis.is_named(names[i])) for i in (low, high)}) == 1
        touching = (named or (alike and len(heads[low]) > 2)) and tiles(heads[low], heads[high])
        if not touching and not (named and axis.is_named(names[low])):
            continue
        others = [i for i in heads if i not in (low, high)]
        on_axis = [i for i in others if axis.is_named(names[i]) and not sides[i]]
        inside = [
            i
            for i in on_axis or others[: len(others) > 1]
            if np.all((heads[low] <= heads[i]) & (heads[i] <= heads[high]))
        ]
        # Otherwise they are error bars on the axis, or the start and end of something else.
        if (touching and inside) or not on_axis or (touching and axis.is_named(names[low])):
            return EdgeColumns(low, high, inside[0] if inside else None)
    return None
