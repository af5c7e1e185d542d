"""Working out from a text table's first lines how to read all of it."""

import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from jaxdm.core.errors import InputError
from jaxdm.io.quantities import ENERGY
from jaxdm.io.tables import cells
from jaxdm.io.tables.cells import SPACES, Line
from jaxdm.io.tables.headers import find_header, is_rule, is_units_row, names_an_axis
from jaxdm.io.units import is_unit

_DELIMITERS = (";", "\t", "|", ",", SPACES)


@dataclass(frozen=True)
class Layout:
    """``names`` has an entry for each column, empty where there is no header.

    ``numeric`` lists the columns that hold numbers, and ``notes`` the titles and comments.
    """

    delimiter: str
    names: list[str]
    header_line: int | None
    numeric: list[int]
    first_row: Line
    notes: list[Line]
    axis_of: dict[int, int] = field(default_factory=dict)


def find_layout(path: Path, head: list[Line], columns: int, decimal: str | None) -> Layout | None:
    """The layout of a table of at least this many columns, or ``None`` if it has no numbers."""
    content = [line for line in head if cells.comment_text(line.text) is None]
    if digitised := _digitiser_layout(content):
        return digitised
    body = _typical_rows(content)
    if not body:
        return None
    delimiter = _delimiter(body, decimal)
    if delimiter == "," and columns == 1 and decimal is None:
        delimiter = _comma_or_spaces(path, head, body)
    rows = [cells.split(line.text, delimiter) for line in body]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    numeric = [i for i in range(width) if 2 * sum(_has_number(row, i) for row in rows) >= len(rows)]
    if not numeric:
        return None
    widths = {width, max(map(len, rows))}
    first_row = _first_row(content, delimiter, numeric, widths)
    above = [line for line in head if line.number < first_row.number]
    header = find_header(above, delimiter, widths)
    header_line, names = header or (None, [""] * width)
    names = names + [""] * (width - len(names))
    notes = [line for line in above if line.number != header_line]
    return Layout(delimiter, names, header_line, numeric, first_row, notes)


def _digitiser_layout(content: list[Line]) -> Layout | None:
    """A plot digitiser's export: a line of the curves' names, then X,Y for each, then rows."""
    for titles, axes, first in zip(content[:5], content[1:], content[2:], strict=False):
        for delimiter in ",;\t":
            pairs, names = cells.split(axes.text, delimiter), cells.split(titles.text, delimiter)
            curves = len(pairs) // 2
            if curves > 1 and pairs == ["X", "Y"] * curves and len(names) == 2 * curves - 1:
                names = [name for title in names[::2] for name in ("X", title)]
                axis_of = {column: column - 1 for column in range(1, 2 * curves, 2)}
                notes = [line for line in content if line.number < titles.number]
                numeric = list(range(2 * curves))
                return Layout(delimiter, names, titles.number, numeric, first, notes, axis_of)
    return None


def _typical_rows(content: list[Line]) -> list[Line]:
    """Lines that are surely rows: those without words, or else the later half."""
    with_digits = [line for line in content if re.search(r"\d", line.text)]
    later = with_digits[len(with_digits) // 2 :]
    wordless = [line for line in with_digits if not re.search(r"[^\W\deEdD]|[eEdD]\d*$", line.text)]
    return wordless if 2 * len(wordless) >= len(later) else later


def _has_number(row: list[str], column: int) -> bool:
    return column < len(row) and cells.is_number(row[column])


def _delimiter(body: list[Line], decimal: str | None) -> str:
    """The delimiter that makes most of the cells numbers, and the rows equally long."""

    def merit(delimiter: str) -> tuple[float, bool]:
        rows = [cells.split(line.text, delimiter) for line in body]
        filled = [cell for row in rows for cell in row if cell]
        share = sum(map(cells.is_number, filled)) / max(len(filled), 1)
        return share, delimiter != "\t" or len(set(map(len, rows))) == 1

    if 2 * sum(bool(re.fullmatch(r"\*.*\*", line.text.strip())) for line in body) > len(body):
        return "*"
    present = [d for d in _DELIMITERS if d == SPACES or any(d in line.text for line in body)]
    if ";" in present and all(";" in line.text for line in body):
        return ";"
    if "," in present and (decimal == "," or _commas_are_decimal(body)):
        present.remove(",")
    return max(present, key=merit)


def _commas_are_decimal(body: list[Line]) -> bool:
    """Whether tabs part the cells, and every comma stands inside a number."""
    return all(
        "\t" in line.text.strip()
        and all(cells.is_number(cell) for cell in cells.split(line.text, "\t") if "," in cell)
        for line in body
    )


def _comma_or_spaces(path: Path, head: list[Line], body: list[Line]) -> str:
    """Whether rows such as ``8,2`` are two columns or one number. Only a header can tell."""
    texts = [line.text.strip() for line in body]
    if not all(map(cells.is_number, texts)):
        return ","
    above = [line for line in head if line.number < body[0].number]
    header = find_header(above, SPACES, {1})
    name = header[1][0] if header else ""
    parts = cells.split(name, ",")
    if (
        parts
        and ENERGY.is_named(parts[0])
        and all(map(is_unit, parts[1:]))
        and not is_unit(parts[0])
    ):
        return SPACES
    written = next((line.text for line in above if header and line.number == header[0]), "")
    if "," in written and ", " not in written:
        return ","
    example = next(line for line in body if "," in line.text)
    raise InputError(
        f"{path}, line {example.number}: {example.text.strip()!r} could be one number with a "
        'decimal comma, or two columns. Add a header, or set the option decimal to "," or ".".'
    )


def _first_row(content: list[Line], delimiter: str, numeric: list[int], widths: set[int]) -> Line:
    """The first line of numbers, or a damaged row above it, which must not pass for a title."""
    lines = [line for line in content if not is_rule(line.text)]
    rows = [cells.split(line.text, delimiter) for line in lines]
    model = next((row for row in reversed(rows) if _is_complete(row, numeric)), rows[-1])
    starts = (
        i
        for i, row in enumerate(rows)
        if _is_complete(row, numeric) and _is_row(row, numeric, model)
    )
    start = next(starts, len(rows) - 1)
    while start and _is_row(rows[start - 1], numeric, model):
        start -= 1
    named = [i for i in range(start) if not is_units_row(rows[i])]
    headers = [i for i in named if _is_header(lines[i], delimiter, widths)]
    return lines[min([start, *(i for i in named if headers and i > headers[-1])])]


def _is_complete(row: list[str], numeric: list[int]) -> bool:
    return all(_has_number(row, i) for i in numeric)


def _is_header(line: Line, delimiter: str, widths: set[int]) -> bool:
    """Whether the line names the columns, so that whatever follows it is a row."""
    header = find_header([line], delimiter, widths)
    return header is not None and names_an_axis(header[1])


def _is_row(row: list[str], numeric: list[int], model: list[str]) -> bool:
    """Whether the cells are a row like the model, though perhaps with a mistyped number."""
    if is_units_row(row) or (len(row) > 1 and row == ["", *map(str, range(len(row) - 1))]):
        return False  # the second is how pandas heads columns that have no name
    starts_with_decimal = bool(row) and re.match(r"\d*[.,]\d", row[0])
    has_words = len(re.findall(r"[^\W\d]{3,}", " ".join(row))) > 1
    if has_words and len(model) == len(numeric) and not starts_with_decimal:
        return False  # a title such as "2013 silicon run"
    values = [row[i] for i in numeric if i < len(row)]
    if len(model) == 1:
        values.append(" ".join(row) or "-")
    return any(map(cells.resembles_number, values))
