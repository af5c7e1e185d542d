"""Finding the wanted columns of a table, and their units."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxdm.core.errors import InputError, warn
from jaxdm.io.quantities import ENERGY, Quantity, is_error_bar, is_index_name, is_side_column, words
from jaxdm.io.tables.table import Floats, Table
from jaxdm.io.units import is_electron_equivalent

_REMARKS = re.compile(r"|[-1]|nr|recoil|measured|reconstructed|true|0\W+1|e|q", re.IGNORECASE)
_RESCALED = re.compile(
    r"(?<![a-z])(?:log|ln|lg)(?![a-z])|[(\[/]\W*\d+[^)\]]*(?:eV|m/s)|\b10\^|[x×*]\s?10|\b1e-?\d",
    re.IGNORECASE,
)
_RESCALED_VALUES = re.compile(r"^\W*(?:log|ln|lg)(?![a-z])", re.IGNORECASE)


class Request(NamedTuple):
    """A quantity to read, with the user's choice of column and unit."""

    quantity: Quantity
    column: str | int | None = None
    unit: str | None = None


def in_units(table: Table, name: str, request: Request, values: Floats) -> Floats:
    """The values of the column of this name, in jaxdm's units."""
    if units := request.quantity.units:
        size = units.size(_unit(table, name, request))
        values = values * size.numerator / size.denominator
    elif _RESCALED_VALUES.search(name):
        raise InputError(
            f"{table.header_place}: the column {name!r} holds logarithms. Give the "
            f"{request.quantity.name} itself."
        )
    if request.quantity is ENERGY:
        _warn_of_electron_equivalent(table, name, request.unit)
    return np.ascontiguousarray(values)


def choose_columns(
    table: Table, requests: Sequence[Request], taken: Sequence[int] = ()
) -> list[int]:
    """A column for each request, among those that are not taken."""
    chosen = [None if r.column is None else asked_for(table, r.column) for r in requests]
    if table.axis_of and len(requests) == 2:
        return _side_by_side(table, requests[1].quantity, *chosen)
    # Values go first: the name "f(v)" or "rate per keV" also mentions the axis.
    for position, request in reversed(list(enumerate(requests))):
        if chosen[position] is None:
            chosen[position] = _by_name(table, request.quantity, [*chosen, *taken])
    missing = [r.quantity for r, column in zip(requests, chosen, strict=True) if column is None]
    remaining = iter(_by_position(table, missing, [*chosen, *taken]) if missing else ())
    columns = [next(remaining) if column is None else column for column in chosen]
    if len({*columns, *taken}) < len(columns) + len(taken):
        raise InputError(f"{table.path}: column and value_column are the same. Choose two.")
    return columns


def _side_by_side(
    table: Table, quantity: Quantity, axis: int | None, value: int | None
) -> list[int]:
    if value is None or (axis is None and value not in table.axis_of):
        raise _undecided(table, quantity, list(table.axis_of))
    return [table.axis_of[value] if axis is None else axis, value]


def refuse_rival(table: Table, name: str, request: Request) -> None:
    """Refuse a column whose name says that it is something else, unless it was asked for."""
    quantity = request.quantity
    plain = re.sub(r"[_\\${}]+", " ", name).strip()
    is_rival = any(re.search(quantity.rivals, text, re.IGNORECASE) for text in (name, plain))
    if is_rival and request.column is None and not _is_sentence(name):
        raise InputError(
            f"{table.header_place}: the column {name!r} does not look like the {quantity.name}. "
            f"Check the file, or confirm the column with the option {quantity.option}column."
        )


def _listing(table: Table, columns: Sequence[int]) -> str:
    shown = [f"{i + 1} ({table.names[i]!r})" if table.names[i] else str(i + 1) for i in columns]
    return ", ".join(shown[:12]) + (", …" if len(shown) > 12 else "")


def asked_for(table: Table, column: str | int) -> int:
    text, everything = str(column).strip(), range(len(table.names))
    if isinstance(column, str):
        for spelling in (str, str.casefold, _without_unit):
            matches = [i for i in everything if spelling(table.names[i]) == spelling(text)]
            if len(matches) == 1 and spelling(text):
                return matches[0]
    if text.isdecimal() and int(text) - 1 in everything:
        return int(text) - 1
    raise InputError(
        f"{table.header_place}: no single column is called {column!r}. Give a name, or a number "
        f"counted from 1: {_listing(table, everything)}."
    )


def _without_unit(name: str) -> str:
    return re.sub(r"\[.*?\]|\(.*?\)", "", name).strip().casefold()


def _by_name(table: Table, quantity: Quantity, taken: Sequence[int | None]) -> int | None:
    named = [i for i, name in enumerate(table.names) if i not in taken and quantity.is_named(name)]
    if len(named) > 1:
        named = [i for i in named if not is_side_column(table.names[i])] or named
        named = [i for i in named if quantity.has_word(table.names[i])] or named
    if len(named) > 1 and quantity.option:
        return None
    if len(named) > 1:
        raise _undecided(table, quantity, named)
    if named and len(table.names) > 1 and is_side_column(table.names[named[0]]):
        return None
    return named[0] if named else None


def _undecided(table: Table, quantity: Quantity, candidates: Sequence[int]) -> InputError:
    return InputError(
        f"{table.header_place}: the {quantity.name} could be in any of the columns "
        f"{_listing(table, candidates)}. Choose one with the option {quantity.option}column, or "
        "name it in a header. Each row goes on a line of its own."
    )


def _by_position(table: Table, missing: list[Quantity], taken: Sequence[int | None]) -> list[int]:
    """The columns that are left, if they are just as many as are still wanted."""
    free = [i for i in sorted([*table.numeric, *table.unnamed_text]) if i not in taken]
    free = [i for i in free if not is_error_bar(table.names[i])] or free
    free = [i for i in free if not (table.names[i] and is_index_name(table.names[i]))] or free
    if len(free) == len(missing) + 1 and _is_index(table, free):
        if len(missing) > 1 and not any(table.names):
            warn(f"{table.path}: column {free[0] + 1} counts the rows, and is taken as an index.")
        free = free[1:]
    if len(free) > len(missing):
        raise _undecided(table, missing[0], free)
    if len(free) < len(missing):
        raise InputError(
            f"{table.header_place}: no column of numbers is left for the {missing[-1].name}. "
            "Give each row its numbers, parted by a comma, a semicolon, a tab or spaces"
            + (", or name a second file with the option value_file." if missing[-1].option else ".")
        )
    return free


def _is_index(table: Table, free: list[int]) -> bool:
    """Whether the first free column has no name and counts the rows."""
    if table.names[free[0]]:
        return False
    if free[0] == 0 and all(table.names[1:]):
        return True
    first, second = map(table.head, free[:2])
    counts_rows = len(first) > 1 and first[0] in (0, 1) and np.all(np.diff(first) == 1)
    # Whole numbers beside 1, 2, 3 may be a histogram.
    return bool(counts_rows and (len(free) > 2 or np.any(second % 1 > 0)))


def _unit(table: Table, name: str, request: Request) -> str:
    units, option = request.quantity.units, f"{request.quantity.option}unit"
    assert units is not None
    stated = units.mentioned(name)
    remedy = f"Set the option {option} to one of {', '.join(units.known)}."
    if request.unit is not None:
        unit = units.named(request.unit)
        if stated and unit not in stated:
            raise InputError(
                f"{table.header_place}: the column {name!r} is in {stated[0]}, but the option "
                f"{option} says {unit}. Correct one of them."
            )
        return unit
    if len(stated) > 1 or _RESCALED.search(name) or (not stated and _has_other_unit(name)):
        raise InputError(
            f"{table.header_place}: the unit of the column {name!r} is not clear. {remedy} "
            "Convert any other scale first."
        )
    unit = stated[0] if stated else units.default
    if stated and request.quantity.has_word(name) and not _is_sentence(name):
        return unit
    # With no plain header to go by, every unit that the file mentions must agree.
    is_declared = re.search(rf"(?i)(?:[(\[]|\bin |units?\W+){re.escape(unit)}", name)
    if unit != units.default and _is_sentence(name) and not is_declared:
        raise InputError(f"{table.header_place} mentions {unit}, but is no header. {remedy}")
    for note in table.notes:
        if others := set(units.mentioned(note.text.lstrip("% "))) - {unit}:
            raise InputError(
                f"{table.path}, line {note.number} mentions {min(others)}, and no header settles "
                f"the unit of the {request.quantity.name}. {remedy}"
            )
    return unit


def _is_sentence(name: str) -> bool:
    return len(words(name)) > 4


def _has_other_unit(name: str) -> bool:
    """Whether a name, rather than a sentence, ends in brackets or in a detector's own unit."""
    if {"pe", "phe", "phd", "adc", "adu", "tev", "channel"} & set(words(name)):
        return True
    bracket = re.search(r"[(\[]([^)\]]*)[)\]]\s*$", name)
    if not bracket or _REMARKS.fullmatch(bracket[1].strip()):
        return False
    return bracket[0].startswith("[") or len(words(name)) < 3


def _warn_of_electron_equivalent(table: Table, name: str, unit: str | None) -> None:
    states_unit = ENERGY.units and ENERGY.units.mentioned(name)
    texts = [name, unit or "", *(() if states_unit else (note.text for note in table.notes))]
    if any(map(is_electron_equivalent, texts)):
        warn(
            f"{table.path} holds electron-equivalent energies, which are not recoil energies. "
            "They are used as they are: convert them with the detector's quenching factor first."
        )
