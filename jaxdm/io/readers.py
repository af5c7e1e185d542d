"""Event lists, efficiencies, backgrounds and halos from text, CSV, TSV and .npy files.

Every reader takes the same options. ``column`` and ``value_column`` are a name from the header or
a number counted from 1. ``unit`` is that of the energies or speeds, where no header gives it.
``decimal`` is ``"."`` or ``","``, for a file that leaves it open.
"""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jaxdm.core.errors import InputError, warn
from jaxdm.core.validation import Window
from jaxdm.experiment.efficiency import TabulatedEfficiency
from jaxdm.io.columns import Request, read_columns
from jaxdm.io.messages import located
from jaxdm.io.quantities import DISTRIBUTION, EFFICIENCY, ENERGY, SPECTRUM, SPEED, words
from jaxdm.io.tables import Table, open_table
from jaxdm.physics.backgrounds import TabulatedBackground
from jaxdm.physics.constants import LOCAL_DENSITY
from jaxdm.physics.halos import TabulatedHalo

_DIGITISING_NOISE = 0.01
"""How far a curve may stray out of its range and be clipped, as a share of its largest value."""
_BINNED = {"count", "counts", "entries", "weight", "weights", "rate", "dru"}


def read_events(
    path: str | Path,
    *,
    column: str | int | None = None,
    unit: str | None = None,
    decimal: str | None = None,
) -> NDArray[np.float64]:
    """The recoil energies in keV, one from each row, in the file's order."""
    table = open_table(path, columns=1, decimal=decimal)
    (energies,) = read_columns(table, [Request(ENERGY, column, unit)])
    if np.any(energies < 0):
        row = int(np.argmax(energies < 0))
        raise InputError(
            f"{table.place(row)}: the energy {energies[row]:g} keV is negative. Remove the "
            "event, or check that this is the energy column."
        )
    binned = [name for name in table.names if _BINNED & set(words(name))]
    if binned and column is None and len(table.names) > 1:
        warn(
            f"{table.header_place}: each row is read as one event, and {binned[0]!r} is ignored. "
            "If the file is no histogram, confirm the energies with the option column."
        )
    return energies


def read_efficiency(
    path: str | Path,
    *,
    column: str | int | None = None,
    value_column: str | int | None = None,
    unit: str | None = None,
    value_unit: str | None = None,
    decimal: str | None = None,
) -> TabulatedEfficiency:
    """An efficiency against energy. ``value_unit`` is ``"fraction"`` or ``"percent"``."""
    requests = Request(ENERGY, column, unit), Request(EFFICIENCY, value_column, value_unit)
    table = open_table(path, columns=2, decimal=decimal)
    energies, values = _read_curve(table, *requests, ceiling=1.0)
    with located(path):
        return TabulatedEfficiency(energies, values)


def read_background(
    path: str | Path,
    *,
    events: float,
    uncertainty: float = 0.0,
    window: Window | None = None,
    column: str | int | None = None,
    value_column: str | int | None = None,
    unit: str | None = None,
    decimal: str | None = None,
) -> TabulatedBackground:
    """A background's shape against energy, scaled to ``events`` in the detector's window."""
    requests = Request(ENERGY, column, unit), Request(SPECTRUM, value_column)
    curve = _read_curve(open_table(path, columns=2, decimal=decimal), *requests)
    with located(path):
        return TabulatedBackground(*curve, events=events, uncertainty=uncertainty, window=window)


def read_halo(
    path: str | Path,
    *,
    density: float = LOCAL_DENSITY,
    column: str | int | None = None,
    value_column: str | int | None = None,
    unit: str | None = None,
    decimal: str | None = None,
) -> TabulatedHalo:
    """The distribution f₁ of speeds in the laboratory, in any normalisation."""
    requests = Request(SPEED, column, unit), Request(DISTRIBUTION, value_column)
    table = open_table(path, columns=2, decimal=decimal)
    named = {word for name in table.names for word in words(name)}
    if (
        named & {"eta", "η"}
        and not any(map(DISTRIBUTION.has_word, table.names))
        and value_column is None
    ):
        raise InputError(
            f"{table.header_place}: this is a table of η(v_min). Give f₁(v) = −v dη/dv instead."
        )
    speeds, values = _read_curve(table, *requests)
    with located(path):
        return TabulatedHalo(speeds, values, density)


def _read_curve(
    table: Table, axis: Request, value: Request, ceiling: float = np.inf
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    x, y = read_columns(table, [axis, value])
    if len(x) < 2:
        raise InputError(f"{table.path} has {len(x)} row(s). A curve needs two or more.")
    order = _rising_order(table, axis.quantity.name, x, y)
    x = _clipped(table, axis.quantity.name, x, np.inf)
    return x[order], _clipped(table, value.quantity.name, y, ceiling)[order]


def _clipped(table: Table, name: str, values: NDArray, ceiling: float) -> NDArray[np.float64]:
    clipped = np.clip(values, 0.0, ceiling)
    excess = abs(values - clipped)
    if not excess.any():
        return values
    too_far = excess > _DIGITISING_NOISE * clipped.max()
    row = int(too_far.argmax() if too_far.any() else excess.argmax())
    found = f"{table.place(row)}: the {name} {values[row]:g} is"
    if too_far.any() and values[row] < 0:
        raise InputError(f"{found} negative. Correct it, or check the choice of columns.")
    if too_far.any():
        raise InputError(
            f"{found} above {ceiling:g}. If it is in percent, put % in the header, or set the "
            'option value_unit to "percent".'
        )
    warn(
        f"{found} just out of range, as in a digitised curve, and is clipped to "
        f"{clipped[row]:g} ({np.count_nonzero(excess)} such value(s) in all)."
    )
    return clipped


def _rising_order(table: Table, name: str, x: NDArray, y: NDArray) -> NDArray[np.intp]:
    rows, steps = np.arange(len(x)), np.diff(x)
    if np.all(steps >= 0):
        return rows
    if np.all(steps <= 0):
        return rows[::-1]
    order = np.argsort(x, kind="stable")
    found = f"{table.place(int(np.argmax(steps < 0)) + 1)}: the {name} falls here"
    if np.any((np.diff(x[order]) == 0) & (np.diff(y[order]) != 0)):
        raise InputError(
            f"{found}, and one {name} has two values. Keep one curve in a file, and sort it."
        )
    warn(f"{found}, so the rows were sorted. Check that the file holds only one curve.")
    return order
