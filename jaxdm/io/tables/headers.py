"""The names of a text table's columns, from the lines above its first row."""

import re
from collections.abc import Iterator

from jaxdm.io.quantities import ENERGY, SPEED
from jaxdm.io.tables import cells
from jaxdm.io.tables.cells import SPACES, Line
from jaxdm.io.units import is_unit

_RULE = re.compile(r"[-=_+|:*#\s]{3,}")


def is_rule(text: str) -> bool:
    """Whether the line only underlines or frames the header."""
    return _RULE.fullmatch(text) is not None


def find_header(
    above: list[Line], delimiter: str, widths: set[int]
) -> tuple[int, list[str]] | None:
    """The header's line and its names, for rows that have one of these numbers of cells.

    The header is the last line that is no comment, or else the last comment that names an energy
    or a speed. A line of units below it is joined to it.
    """
    above = [line for line in above if not is_rule(line.text)]
    plain = [line for line in above if cells.comment_text(line.text) is None]
    comments = [line for line in above if cells.comment_text(line.text) is not None]
    found = _named_row(plain[-2:], delimiter, widths)
    if found and names_an_axis(found[1]):
        return found
    for end in range(len(comments), 0, -1):
        commented = _named_row(comments[max(end - 2, 0) : end], delimiter, widths)
        if commented and names_an_axis(commented[1]) and (not found or found[0] < commented[0]):
            return commented
    return found


def is_units_row(row: list[str]) -> bool:
    """Whether each cell is a unit, or a mark that the column has none."""
    others = [cell for cell in row if not is_unit(cell) and not re.fullmatch(r"[(\[].*[)\]]", cell)]
    return len(others) < len(row) and set(others) <= {"", "-", "1"}


def names_an_axis(names: list[str]) -> bool:
    return any(quantity.is_named(name) for name in names for quantity in (ENERGY, SPEED))


def _named_row(lines: list[Line], delimiter: str, widths: set[int]) -> tuple[int, list[str]] | None:
    """The names on the last of one or two lines, or on the first if the last holds their units."""
    if not lines:
        return None
    units = cells.split(_uncommented(lines[-1]), delimiter)
    if len(lines) == 2 and is_units_row(units):
        names = _names(lines[0], delimiter, widths)
        if names and (
            len(units) == len(names) or (delimiter != SPACES and len(units) < len(names))
        ):
            units = [unit.removeprefix("-") for unit in units] + [""] * (len(names) - len(units))
            joined = [f"{name} {unit}".strip() for name, unit in zip(names, units, strict=True)]
            return lines[0].number, joined
    names = _names(lines[-1], delimiter, widths)
    return (lines[-1].number, names) if names else None


def _uncommented(line: Line) -> str:
    comment = cells.comment_text(line.text)
    return line.text if comment is None else comment


def _names(line: Line, delimiter: str, widths: set[int]) -> list[str] | None:
    text = _uncommented(line)
    if delimiter == SPACES and widths == {1}:
        return [text.strip(' \t",;')]
    if delimiter != SPACES and delimiter in text:
        names = cells.split(text, delimiter)
        # Rows may leave their last cells empty. With tabs, those may also be mere alignment.
        is_longer = len(names) > min(widths) and all(names[1:]) and delimiter != "*"
        if len(names) in widths or is_longer:
            return names
    return next((names for names in _splittings(text) if len(names) in widths), None)


def _splittings(text: str) -> Iterator[list[str]]:
    """Ways to part a header that does not use the rows' delimiter, the most telling first."""
    text = text.strip()
    for separator in (
        r"\s*\|\s*",
        r"\s*;\s*",
        r"\s*\t\s*",
        r"\s{2,}",
        r"\s*,\s*",
        r"(?<=[)\]])\s+",
    ):
        yield _units_attached(re.split(separator, text))
    yield _units_attached(cells.split(text, SPACES))


def _units_attached(parts: list[str]) -> list[str]:
    names: list[str] = []
    for part in parts:
        if names and (is_unit(part) or part.startswith(("(", "[")) or _is_open(names[-1])):
            names[-1] += f" {part}"
        else:
            names.append(part)
    return names


def _is_open(name: str) -> bool:
    return re.search(r"[(\[][^)\]]*$|\b(?:in|recoil)$|/$", name, re.IGNORECASE) is not None
