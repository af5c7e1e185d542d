"""Values at points or in bins: the start of every reader but that of events."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jaxdm.core.errors import InputError, unknown_name, warn
from jaxdm.io import bins
from jaxdm.io.columns import Request, asked_for, choose_columns, in_units, refuse_rival
from jaxdm.io.quantities import (
    COUNTS,
    ENERGY,
    RATE,
    Quantity,
    edge_side,
    has_word,
    is_error_bar,
    words,
)
from jaxdm.io.tables import choose_table, open_tables
from jaxdm.io.tables.table import Floats, Table

_DIGITISING_NOISE = 0.01
"""How far a curve may stray out of its range and be clipped, as a share of its largest value."""
_PER_AXIS = re.compile(
    r"(?:/|\bper\b|_per_).*(?:eV|km)|(?:eV|km)\W*(?:-1|⁻¹)|(?<![a-z])(?:dru|pdf|density)"
    r"|d[RNf]\W*d[EQv]|differential|^\W*f_?[1₁]?\W*(?:v|$)",
    re.IGNORECASE,
)
_PER_BIN = re.compile(r"(?:/|per)[\s_]*bin", re.IGNORECASE)
GIVE_EDGES = "Give the bins' edges in two columns, such as E_low and E_high."


@dataclass(frozen=True)
class Curve:
    """Rising ``points``, ``edges`` around them, or both, with a value for each point or bin."""

    table: Table
    axis: Quantity
    axis_name: str
    value_name: str
    values: Floats
    points: Floats | None
    edges: Floats | None = None
    has_widths: bool = False
    unfit_widths: str | None = None
    """The name of a column of widths that gives no bins which touch."""

    @property
    def place(self) -> str:
        return self.table.header_place

    def line(self) -> tuple[Floats, Floats]:
        """The corners of a line through the points and out to the edges, or else of steps."""
        if self.points is None:
            assert self.edges is not None
            return np.repeat(self.edges, 2)[1:-1], np.repeat(self.values, 2)
        if self.edges is None:
            return self.points, self.values
        return np.r_[self.edges[0], self.points, self.edges[-1]], np.pad(self.values, 1, "edge")

    def is_per_bin(self, option: str | None) -> bool | None:
        """Whether the values are each bin's content, not a density; ``None`` if nothing says."""
        assert self.axis.units is not None
        choices = {"per bin": True, f"per {self.axis.units.default}": False}
        if option is not None:
            if option not in choices:
                raise unknown_name("value_unit", option, choices)
            return choices[option]
        name = self.value_name
        if _PER_AXIS.search(name) and not _PER_BIN.search(name):
            return False
        is_count = COUNTS.has_word(re.sub(r"(?i)data", "", name)) and not RATE.has_word(name)
        return True if _PER_BIN.search(name) or is_count or "count" in name.lower() else None

    def as_density(self, option: str | None) -> "Curve":
        """The curve per unit of its axis, in any normalisation."""
        per_bin = self.is_per_bin(option)
        assert self.axis.units is not None
        if_density = f'set the option value_unit to "per {self.axis.units.default}"'
        if self.edges is not None:
            widths = np.diff(self.edges)
            if per_bin is None and not bins.is_even(widths):
                raise InputError(
                    f"{self.place}: the bins are uneven, and nothing says whether the values are "
                    f'counts or a density. For counts, set the option value_unit to "per bin"; '
                    f"for a density, {if_density}."
                )
            return replace(self, values=self.values / widths, points=None) if per_bin else self
        assert self.points is not None
        edges = bins.even_edges(self.points)
        uneven = f"{self.place}: the rows are unevenly spaced, and"
        remedy = f"{GIVE_EDGES} If the values are a density, {if_density}."
        if per_bin and edges is None:
            raise InputError(f"{uneven} counts need the widths of their bins. {remedy}")
        if per_bin is None and edges is None and self._may_be_counts:
            warn(f"{uneven} their whole numbers are read as a density, not as counts. {remedy}")
        return (
            replace(self, edges=edges) if per_bin and edges is not None and edges[0] >= 0 else self
        )

    @property
    def _may_be_counts(self) -> bool:
        is_whole = len(self.values) > 4 and not np.any(self.values % 1)
        return is_whole and not RATE.has_word(self.value_name)


def read_curve(
    path: str | Path,
    axis: Request,
    value: Request,
    *,
    value_file: str | Path | None,
    decimal: str | None,
    ceiling: float = np.inf,
) -> Curve:
    """The curve in a file, or in two: one of the axis, and one of the values."""
    tables = open_tables(value_file or path, columns=1 if value_file else 2, decimal=decimal)
    value_table, choice = choose_table(tables, value.column, "value_column")
    table = value_table
    if value_file:
        table, _ = choose_table(open_tables(path, columns=1, decimal=decimal), None, "column")
    axis_columns, value_column = _columns(table, value_table, axis, value._replace(column=choice))
    axis_name = _axis_name([table.names[i] for i in axis_columns], axis.quantity)
    value_name = value_table.names[value_column]
    refuse_rival(table, axis_name, axis)
    refuse_rival(value_table, value_name, value)
    _warn_of_names(table, axis, axis_name, value._replace(column=choice), value_name)
    x, values = _rows(table, axis_columns, value_table, value_column)
    x, values = (
        in_units(table, axis_name, axis, x),
        in_units(value_table, value_name, value, values),
    )
    order = _rising_order(table, axis.quantity.name, x[0], values)
    x = np.array([_clipped(table, axis.quantity.name, row, np.inf)[order] for row in x])
    values = _clipped(value_table, value.quantity.name, values, ceiling)[order]
    curve = Curve(table, axis.quantity, axis_name, value_name, values, None)
    return _at_points(curve, x[0], axis, order) if len(x) == 1 else _in_bins(curve, x, order)


def _axis_name(names: list[str], axis: Quantity) -> str:
    """Of the edges and the centre, perhaps only one states the unit."""
    return next((n for n in reversed(names) if axis.units and axis.units.mentioned(n)), names[-1])


def _warn_of_names(table: Table, axis: Request, axis_name: str, value: Request, name: str) -> None:
    """Columns are taken in order where their names say nothing, but some names do say something."""
    is_other = has_word(axis_name, "t|time|days?|date|index|z|r") or words(axis_name) == ["bin"]
    for request, own, is_odd in ((axis, axis_name, is_other), (value, name, is_error_bar(name))):
        is_axis = request is axis and axis.quantity.is_named(own)
        if is_odd and request.column is None and not is_axis:
            warn(
                f"{table.header_place}: {own!r} is read as the {request.quantity.name}. If that is "
                f"right, confirm it with the option {request.quantity.option}column."
            )


def _rows(
    table: Table, axis_columns: list[int], value_table: Table, value_column: int
) -> tuple[Floats, Floats]:
    """The axis's columns and the values. An axis with one row more than the values is edges."""
    if table is value_table:
        both = table.read([*axis_columns, value_column])
        x, values = both[:-1], both[-1]
    else:
        x, values = table.read(axis_columns), value_table.read([value_column])[0]
    if x.shape == (1, len(values) + 1):
        x = np.array([x[0, :-1], x[0, 1:]])
    if x.shape[1] != len(values):
        raise InputError(
            f"{table.path} has {x.shape[1]} rows, but {value_table.path} has {len(values)}. Give "
            "one value for each row, or for each bin between two rows."
        )
    if len(values) < (2 if len(x) == 1 else 1):
        raise InputError(f"{table.path} has {len(values)} row(s). A curve needs two or more.")
    return x, values


def _columns(
    table: Table, value_table: Table, axis: Request, value: Request
) -> tuple[list[int], int]:
    """The axis as [points] or [low, high] or [low, high, centres], and the column of values."""
    edges = None if table.axis_of else bins.find_edge_columns(table, axis.quantity)
    if edges and axis.column is not None and asked_for(table, axis.column) not in edges:
        edges = None
    if edges and table is value_table:
        asked = value.column is not None and asked_for(table, value.column) in edges
        edges = None if asked or set(table.numeric) <= set(edges) else edges
    if table is not value_table:
        columns = edges.all if edges else choose_columns(table, [axis])
        return columns, choose_columns(value_table, [value])[0]
    if edges:
        return edges.all, choose_columns(table, [value], edges.all)[0]
    column, value_column = choose_columns(table, [axis, value])
    return [column], value_column


def _in_bins(curve: Curve, x: Floats, order: NDArray[np.intp]) -> Curve:
    low, high, *centres = x
    if not bins.tiles(low, high):
        row = next(i for i in range(len(low)) if not bins.tiles(low[: i + 1], high[: i + 1]))
        raise InputError(
            f"{curve.table.place(order[row])}: the bin from {low[row]:g} to {high[row]:g} is "
            "reversed, or does not start where the one before it ends. List every bin once, the "
            "empty ones too."
        )
    return replace(curve, points=centres[0] if centres else None, edges=np.append(low, high[-1]))


def _at_points(curve: Curve, x: Floats, axis: Request, order: NDArray[np.intp]) -> Curve:
    """One column of the axis may still give bins: with their widths, or by its name."""
    table, name = curve.table, curve.axis_name
    side = edge_side(name) if curve.axis is ENERGY else None
    for column in table.numeric:
        other = table.names[column]
        if has_word(other, "width|binwidth") or re.match(r"(?:[dΔ]|delta_?)[EQ]\b", other):
            widths = in_units(table, name, axis, table.read([column])[0])
            edges = (
                bins.edges_from_widths(x, widths[order], side) if len(widths) == len(x) else None
            )
            if edges is not None:
                points = None if side or edges[0] == x[0] else x
                return replace(
                    curve, edges=edges, points=points, has_widths=True, unfit_widths=None
                )
            curve = replace(curve, unfit_widths=other)
    if side is None and not has_word(name, "edges?"):
        return replace(curve, points=x)
    if side is None or not bins.is_even(np.diff(x)):
        raise InputError(f"{curve.place}: {name!r} holds only one edge of each bin. {GIVE_EDGES}")
    width = np.ptp(x) / (len(x) - 1)
    return replace(
        curve, edges=np.r_[x, x[-1] + width] if side == "low" else np.r_[x[0] - width, x]
    )


def _clipped(table: Table, name: str, values: Floats, ceiling: float) -> Floats:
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


def _rising_order(table: Table, name: str, x: Floats, y: Floats) -> NDArray[np.intp]:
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
    runs = [run for run in np.split(y, np.flatnonzero(steps < 0) + 1) if len(run) > 2]
    if len(runs) > 1 and _variation(y[order]) > 1.5 * max(map(_variation, runs)):
        raise InputError(
            f"{found}, and a second curve seems to start. Keep one curve in a file, and sort it."
        )
    warn(f"{found}, so the rows were sorted. Check that the file holds only one curve.")
    return order


def _variation(values: Floats) -> float:
    """It grows where two curves are sorted into one zigzag."""
    return float(abs(np.diff(values)).sum())
