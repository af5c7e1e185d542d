"""Finding the energies of an event list, and telling such a list from a binned spectrum."""

import re
from pathlib import Path

import numpy as np

from jaxdm.core.errors import InputError, warn
from jaxdm.io.bins import find_edge_columns
from jaxdm.io.columns import Request, choose_columns, in_units, refuse_rival
from jaxdm.io.quantities import (
    COUNTS,
    ENERGY,
    RATE,
    has_word,
    is_error_bar,
    is_index_name,
    is_side_column,
    words,
)
from jaxdm.io.tables import choose_table, open_tables
from jaxdm.io.tables.table import Floats, Table

_SURELY_BINNED = r"counts?|entries|weights?|rate|dru"
_OTHER_CONTENT = r"weights?|spectrum|hist|histogram|background|bkg|eff|efficiency|values?"
_OF_ONE_EVENT = (
    r"det|detector|module|crystal|channel|ch|run|id|index|row|instance|event|evt|t|time|timestamp|"
    r"date|day|x|z|r|radius|depth|hits?|s|cs|flag|multiplicity|yield"
)
_AS_SPECTRUM = (
    'Give a binned spectrum as spectrum = "..." in an analysis file, or read it with '
    "jaxdm.read_spectrum."
)


def read_event_list(path: str | Path, request: Request, decimal: str | None) -> Floats:
    table, request = _table(open_tables(path, columns=1, decimal=decimal), request)
    edges = find_edge_columns(table, ENERGY)
    try:
        (column,) = choose_columns(table, [request])
    except InputError:
        if request.column is None:
            _refuse_possible_spectrum(table, has_edges=edges is not None)
        raise
    name = table.names[column]
    if edges and column in edges:
        raise _binned(table, "is", "its rows are bins with a lower and an upper edge")
    if request.column is None and has_word(name, _SURELY_BINNED) and not ENERGY.has_word(name):
        raise _binned(table, "may be", f"it has the column {name!r}, and none of energies")
    doubt = _doubt(table, column, confirmed=request.column is not None)
    energies = in_units(table, name, request, table.read([column])[0])
    refuse_rival(table, name, request)
    if np.any(energies < 0):
        row = int(np.argmax(energies < 0))
        raise InputError(
            f"{table.place(row)}: the energy {energies[row]:g} keV is negative. Remove the "
            "event, or check that this is the energy column."
        )
    if doubt:
        warn(
            f"{table.header_place}: each row is read as one event, though {doubt}, as in a "
            f"histogram. {_AS_SPECTRUM}"
        )
    if request.column is None:
        _warn_of_other_name(table, name)
    return energies


def _table(tables: list[Table], request: Request) -> tuple[Table, Request]:
    """Of several trees, ``column="tree/branch"`` names one."""
    tree, _, branch = str(request.column).rpartition("/")
    for table in tables:
        if tree and tree in table.labels and branch in table.names:
            return table, request._replace(column=branch)
    if len(tables) > 1 and find_edge_columns(tables[0], ENERGY):
        return tables[0], request
    if len(tables) > 1 and all(table.path != tables[0].path for table in tables[1:]):
        raise InputError(
            "The file holds several trees or graphs. Name one in the path: "
            f"{', '.join(str(table.path) for table in tables):.600}."
        )
    table, column = choose_table(tables, request.column, "column")
    return table, request._replace(column=column)


def _binned(table: Table, verb: str, reason: str, otherwise: str = "") -> InputError:
    return InputError(
        f"{table.header_place}: this {verb} a binned spectrum, not a list of events: {reason}. "
        f"{_AS_SPECTRUM} {otherwise}".rstrip()
    )


def _refuse_possible_spectrum(table: Table, *, has_edges: bool) -> None:
    """Where the energy column is not clear, advice to choose one must not lead to bin centres."""
    if has_edges:
        raise _binned(table, "is", "its rows are bins with a lower and an upper edge") from None
    for column in table.numeric[:2]:
        points = table.head(column)
        counts_rows = _counts_rows(points)
        if _is_grid(points) and (len(table.numeric) == 2 or not counts_rows):
            otherwise = (
                "If that column only numbers the rows, give the other as the option column."
                if counts_rows
                else "If each row is one event, keep only the column of energies."
            )
            reason = f"column {column + 1} is evenly spaced"
            raise _binned(table, "may be", reason, otherwise) from None


def _doubt(table: Table, column: int, *, confirmed: bool) -> str | None:
    """Refuse what looks like a spectrum, and say what is odd about one that only might be."""
    energies, doubt = table.head(column), None
    steps = np.diff(energies)
    is_sorted = len(energies) > 1 and (np.all(steps > 0) or np.all(steps < 0))
    for other in table.numeric:
        name = table.names[other]
        if other == column or is_error_bar(name):
            continue
        shown = f"the column {name or other + 1!r}"
        if not is_sorted:
            if has_word(name, _SURELY_BINNED) and not confirmed:
                doubt = doubt or f"{shown} stands beside the energies"
            continue
        values, is_content = table.head(other), _is_content(name)
        if _counts_rows(values) or (not is_content and _describes_one_event(name, values)):
            continue
        if _is_grid(energies) and len(energies) > (2 if is_content else 3):
            reason = f"{shown} stands beside evenly spaced energies"
            otherwise = "If each row is one event, keep only the column of energies."
            raise _binned(table, "is" if is_content else "may be", reason, otherwise)
        if is_content and len(energies) > 3 and not confirmed:
            otherwise = "If each row is one event, confirm the energies with the option column."
            raise _binned(table, "may be", f"{shown} stands beside sorted energies", otherwise)
        if is_content:
            doubt = doubt or f"{shown} stands beside sorted energies"
    if not table.names[column] and column and _is_grid(table.head(table.numeric[0])):
        is_curve = _is_smooth(energies) or (len(table.numeric) == 2 and not np.any(energies % 1))
        doubt = doubt or ("the first column is evenly spaced" if is_curve else None)
    return doubt


def _is_content(name: str) -> bool:
    """Whether the name is one that the content of a bin goes by."""
    is_named = COUNTS.has_word(name) or RATE.has_word(name) or has_word(name, _OTHER_CONTENT)
    is_label = has_word(name, "id|index|run|set|time|hits?|photons?|pixels?|adc")
    return (is_named and not is_label) or bool(re.search(r"(?i)(?:/|per)\W*(?:bin|keV)", name))


def _describes_one_event(name: str, values: Floats) -> bool:
    """A time or a serial number rises, whatever it is called."""
    is_named = (
        has_word(name, _OF_ONE_EVENT)
        or ENERGY.has_word(name)
        or (name != "" and is_index_name(name))
    )
    return is_named or bool(np.all(np.diff(values) > 0))


def _counts_rows(values: Floats) -> bool:
    return len(values) > 1 and bool(np.all(np.diff(values) == 1)) and values[0] in (0, 1)


def _is_grid(points: Floats) -> bool:
    """Whether most steps equal the one before, on a linear or a logarithmic scale."""
    steps = np.diff(points)
    if len(points) < 3 or not (np.all(steps > 0) or np.all(steps < 0)):
        return False
    scales = [steps, np.diff(np.log(points))] if points.min() > 0 else [steps]
    return any(np.mean(abs(s[1:] / s[:-1] - 1) < 0.03) > 0.7 for s in scales)


def _is_smooth(values: Floats) -> bool:
    """Whether neighbours are far more alike than independent events are, unless they are sorted."""
    steps = np.diff(values)
    if len(values) < 6 or np.all(steps >= 0):
        return False
    # Von Neumann's ratio is 2 ± 2/√n for independent values.
    least = 2 * (1 - 3.5 / np.sqrt(len(values)))
    return bool(np.all(steps <= 0) or np.mean(steps**2) < least * values.var())


def _warn_of_other_name(table: Table, name: str) -> None:
    """An event list has no second column whose range would give a wrong choice away."""
    may_be_title = len(table.names) == 1 and len(name.split()) > 1
    if words(name) and not may_be_title and (is_side_column(name) or not ENERGY.is_named(name)):
        warn(
            f"{table.header_place}: {name!r} is not the name of an energy, but is read as one. "
            "If that is right, confirm it with the option column."
        )
