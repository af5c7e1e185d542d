"""Linear interpolation of very many values in one table, with no search for most of them."""

import numpy as np
from numpy.typing import NDArray

_CELLS = 2**15
# A knot this near to the edge of a cell may lie on either side of it, by rounding.
_MARGIN = 1e-6


class Lookup:
    """``np.interp(values, x, y, right=right)`` for values from zero up, but faster.

    The range is cut into even cells. Nearly all hold no knot, and are one straight line.
    """

    def __init__(self, x: NDArray, y: NDArray, right: float) -> None:
        self._table, self._right = (x, y), right
        self._cells_per_unit = _CELLS / max(x[-1], 1.0)
        self._starts = self._searched(np.arange(_CELLS + 3) / self._cells_per_unit)
        self._rises = np.diff(self._starts)
        knots = np.add.outer(x * self._cells_per_unit, [-_MARGIN, _MARGIN])
        self._rises[knots.astype(int)] = np.nan

    def __call__(self, values: NDArray) -> NDArray:
        found = values * self._cells_per_unit
        cells = found.astype(np.intp)
        found -= cells
        found *= self._rises.take(cells, mode="clip")
        found += self._starts.take(cells, mode="clip")
        at_knots = np.flatnonzero(np.isnan(found))
        found.put(at_knots, self._searched(values.take(at_knots)))
        return found

    def _searched(self, values: NDArray) -> NDArray:
        return np.interp(values, *self._table, right=self._right)
