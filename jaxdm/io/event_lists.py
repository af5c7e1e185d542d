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
_OTHER_CONTENT = (
    r"weights?|spectrum|hist|histogram|background|bkg|eff|efficiency|acceptance|values?"
)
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
    if has_word(name, "bins?") and len(table.names) == 1 and len(words(name)) < 4:
        raise _binned(table, "may be", f"its column is called {name!r}")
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
    if len(table.numeric) == 2:
        first, second = map(table.head, table.numeric)
        if len(first) > 3 and _is_sorted(first) and _are_counts(second):
            otherwise = "If each row is one event, give the energies as the option column."
            reason = "whole numbers stand beside a sorted column"
            raise _binned(table, "may be", reason, otherwise) from None


def _doubt(table: Table, column: int, *, confirmed: bool) -> str | None:
    """Refuse what looks like a spectrum, and say what is odd about one that only might be."""
    energies = table.head(column)
    others = [i for i in table.numeric if i != column and not is_error_bar(table.names[i])]
    if _is_sorted(energies):
        doubts = [_beside_sorted(table, energies, other, confirmed=confirmed) for other in others]
    else:
        named = [table.names[i] for i in others if has_word(table.names[i], _SURELY_BINNED)]
        doubts = [
            f"the column {name!r} stands beside the energies" for name in named if not confirmed
        ]
    if not table.names[column] and column and _is_grid(table.head(table.numeric[0])):
        is_curve = _is_smooth(energies) or (len(others) == 1 and _are_counts(energies))
        doubts.append("the first column is evenly spaced" if is_curve else None)
    if len(energies) > 5 and _is_grid(energies):
        doubts.append("the energies are evenly spaced")
    if not _is_sorted(energies) and _are_counts(energies) and _is_smooth(energies):
        doubts.append("they are whole numbers that change little from row to row")
    return next(filter(None, doubts), None)


def _beside_sorted(table: Table, energies: Floats, column: int, *, confirmed: bool) -> str | None:
    """Events are seldom in order of energy, and never evenly spaced."""
    name, values = table.names[column], table.head(column)
    is_content, is_grid = _is_content(name), _is_grid(energies)
    is_index = _counts_rows(values) and not has_word(name, _SURELY_BINNED)
    if is_index or (np.all(values == 1) and not is_grid) or (not is_content and _is_label(name)):
        return None
    beside = f"the column {name or column + 1!r} stands beside"
    # A time or a serial number rises, whatever it is called.
    if is_grid and (is_content or (len(energies) > 3 and np.any(np.diff(values) <= 0))):
        otherwise = "If each row is one event, keep only the column of energies."
        raise _binned(
            table, "is" if is_content else "may be", f"{beside} evenly spaced energies", otherwise
        )
    if is_content and len(energies) > 3 and not confirmed:
        otherwise = "If each row is one event, confirm the energies with the option column."
        raise _binned(table, "may be", f"{beside} sorted energies", otherwise)
    is_round = len(energies) > 3 and (is_grid or not np.any(4 * energies % 1))
    return f"{beside} sorted energies" if is_content or (is_round and _are_counts(values)) else None


def _is_content(name: str) -> bool:
    """Whether the name is one that the content of a bin goes by."""
    is_named = COUNTS.has_word(name) or RATE.has_word(name) or has_word(name, _OTHER_CONTENT)
    is_other = has_word(name, "id|index|set|time|hits?|photons?|pixels?|adc")
    return (is_named and not is_other) or bool(re.search(r"(?i)(?:/|per)\W*(?:bin|keV)", name))


def _is_label(name: str) -> bool:
    """Whether the name is that of a fact about one event. "Detector 2" heads a spectrum."""
    is_named = has_word(name, _OF_ONE_EVENT) and not re.search(r"[a-z]{3}[\W_]*\d+$", name.lower())
    return is_named or ENERGY.has_word(name) or (name != "" and is_index_name(name))


def _is_sorted(values: Floats) -> bool:
    steps = np.diff(values)
    return len(values) > 1 and bool(steps.any() and (np.all(steps >= 0) or np.all(steps <= 0)))


def _are_counts(values: Floats) -> bool:
    return bool(np.all((values >= 0) & (values % 1 == 0)))


def _counts_rows(values: Floats) -> bool:
    return len(values) > 1 and bool(np.all(np.diff(values) == 1)) and values[0] in (0, 1)


def _is_grid(points: Floats) -> bool:
    """Whether most steps equal the one before, on a linear or a logarithmic scale."""
    if len(points) < 3 or not _is_sorted(points):
        return False
    steps = np.diff(points)
    # Rounding makes a fine grid's steps unequal. Sorted events stray from a line by √n steps.
    strays = abs(points - np.linspace(points[0], points[-1], len(points)))
    if len(points) >= 30 and strays.max() < 0.75 * abs(steps.mean()):
        return True
    scales = [steps, np.diff(np.log(points))] if points.min() > 0 else [steps]
    return any(np.mean(abs(np.diff(s)) < 0.03 * abs(s[1:])) > 0.7 for s in scales)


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
