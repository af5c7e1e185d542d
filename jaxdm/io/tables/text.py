"""Tables in text files: one, several below each other, or curves side by side."""

import array
import math
import re
from collections import deque
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from jaxdm.core.errors import InputError
from jaxdm.experiment.dataset import MAX_EVENTS
from jaxdm.io.encodings import open_text
from jaxdm.io.quantities import ENERGY
from jaxdm.io.tables import cells
from jaxdm.io.tables.cells import SPACES, Line
from jaxdm.io.tables.headers import find_header, is_rule
from jaxdm.io.tables.layout import Layout, find_layout
from jaxdm.io.tables.table import (
    HEAD_ROWS,
    MAX_BYTES,
    ColumnTable,
    Floats,
    Table,
    as_head,
    require_few_enough,
    too_large,
)
from jaxdm.io.units import is_unit

MAX_LINE_LENGTH = 100_000
_SPARE_LINES = 10_000
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_WHOLE_FILE = range(1, 2**62)
_SUMMARY = re.compile(
    r"(?:(?:grand |sub)?totals?|sum|summe|gesamt|mean|average|avg|median|min|max|std(?:ev)?):?",
    re.IGNORECASE,
)
_SUMMARY_ROWS = 10
_ROOT_PROMPT = re.compile(r"==> \d+ selected|\((?:long long|Long64_t)\)|Type <CR>|root \[")


def text_tables(path: Path, columns: int, decimal: str | None) -> list[Table]:
    """A file's table, or each of its blocks if two or more columns are wanted."""
    _require_small_enough(path)
    blocks = _blocks(path) if columns > 1 else [_WHOLE_FILE]
    return [_table(path, block, columns, decimal) for block in blocks]


def _table(path: Path, block: range, columns: int, decimal: str | None) -> Table:
    head = _head(path, block)
    layout = find_layout(path, head, columns, decimal)
    return _empty_table(path, head) if layout is None else TextTable(path, block, layout, decimal)


def _blocks(path: Path) -> list[range]:
    """The file's lines, parted wherever the header's first name returns below some rows."""
    starts, first_name, above, last_row = [1], None, "", 0
    for number, text in _lines(path, _WHOLE_FILE):
        if cells.comment_text(text) is not None or is_rule(text):
            continue
        name = re.sub(r"\W", "", re.split(r"[,;\t]|\s\s", text.strip())[0]).casefold()
        if re.match(r'[\s,;"]*[-+]?\.?\d', text):
            first_name, last_row = above if first_name is None else first_name, number
        elif name == first_name and last_row >= starts[-1]:
            starts.append(last_row + 1)
        above = name
    return [range(*ends) for ends in pairwise([*starts, _WHOLE_FILE.stop])]


def _require_small_enough(path: Path) -> None:
    """Count line ends, which takes a small part of the time that parsing would."""
    if path.stat().st_size > MAX_BYTES:
        raise too_large(path)
    lines = 0
    with path.open("rb") as file:
        while block := file.read(2**20):
            lines += block.count(b"\n") or block.count(b"\r")
            if lines > MAX_EVENTS + _SPARE_LINES:
                raise too_large(path)


def _lines(path: Path, block: range) -> Iterator[tuple[int, str]]:
    with open_text(path) as file:
        lines = enumerate(iter(partial(file.readline, MAX_LINE_LENGTH), ""), 1)
        for number, text in islice(lines, block.start - 1, block.stop - 1):
            if len(text) == MAX_LINE_LENGTH:
                raise InputError(
                    f"{path}, line {number}: longer than the limit of {MAX_LINE_LENGTH:,} "
                    "characters. Put each row on a line of its own."
                )
            if not cells.is_blank(text):
                yield number, text


def _head(path: Path, block: range) -> list[Line]:
    head, rows = [], 0
    for number, text in _lines(path, block):
        head.append(Line(number, text.rstrip("\n")))
        rows += cells.comment_text(text) is None
        if rows == HEAD_ROWS:
            break
    return head


def _empty_table(path: Path, head: list[Line]) -> Table:
    """A header that names an energy, and no rows: a run that saw nothing."""
    content = [line for line in head if cells.comment_text(line.text) is None]
    header = find_header(head, SPACES, {1})
    if header and ENERGY.is_named(header[1][0]) and not _has_rows(content, header[0]):
        return ColumnTable(path, [("energy", np.empty(0))])
    if content:
        line = next((x for x in content if re.search(r"\d", x.text)), content[-1])
        raise InputError(
            f"{path}, line {line.number}: {line.text.strip()!r:.60} is no row of numbers, and the "
            "file has none. Write plain numbers, with their unit in the header."
        )
    raise InputError(
        f"{path} is empty. An event list with no events needs a header, such as energy_keV."
    )


def _has_rows(content: list[Line], header_line: int) -> bool:
    return len(content) > 1 or any(
        line.number != header_line or re.search(r"\d[.,]\d|^\W*\d", line.text) for line in content
    )


class TextTable(Table):
    def __init__(self, path: Path, block: range, layout: Layout, decimal: str | None) -> None:
        self.path, self._file, self._layout, self._decimal = path, path, layout, decimal
        self._block, self.axis_of = range(layout.first_row.number, block.stop), layout.axis_of
        self.numeric, self.header_line = layout.numeric, layout.header_line
        first = cells.split(layout.first_row.text, layout.delimiter)
        self._percent = {i for i, cell in enumerate(first) if cell.endswith("%")}
        self.names = [
            f"{name} %" if i in self._percent else name for i, name in enumerate(layout.names)
        ]
        text = (
            i
            for i, cell in enumerate(first)
            if cell and i not in self.numeric and not is_unit(cell)
        )
        self.unnamed_text = [] if any(layout.names) else [i for i in text if i < len(self.names)]
        units = [Line(layout.first_row.number, cell) for cell in first if is_unit(cell)]
        self.notes = layout.notes + units
        self.labels = [*map(_label, layout.notes), *filter(None, self.names)]
        self._line_numbers = array.array("q", [layout.first_row.number])

    def place(self, row: int) -> str:
        return f"{self.path}, line {self._line_numbers[row]}"

    @property
    def header_place(self) -> str:
        return f"{self.path}, line {self.header_line or self._layout.first_row.number}"

    def _rows(self) -> Iterator[tuple[int, str, list[str]]]:
        delimiter = self._layout.delimiter
        has_frame = delimiter in "*|"
        for number, text in _lines(self._file, self._block):
            is_frame = has_frame and (is_rule(text) or _ROOT_PROMPT.match(text))
            if not is_frame and cells.comment_text(text) is None:
                yield number, text, cells.split(text, delimiter)

    @cached_property
    def _head_rows(self) -> list[list[str]]:
        return [row for _, _, row in islice(self._rows(), HEAD_ROWS)]

    def head(self, column: int) -> Floats:
        texts = (row[column] if column < len(row) else "" for row in self._head_rows)
        return as_head([cells.to_float(x) if cells.is_number(x) else np.nan for x in texts])

    def read(self, columns: Sequence[int]) -> Floats:
        values, self._line_numbers = array.array("d"), array.array("q")
        marks = _DecimalMarks(self._file, self._decimal)
        fewest = max(*columns, *self.numeric) + 1 if self._layout.delimiter == SPACES else 0
        is_curve, most, ended = len(columns) > 1, len(self.names), None
        last_rows: deque[tuple[int, list[str]]] = deque(maxlen=_SUMMARY_ROWS)
        for number, text, row in self._rows():
            if not fewest <= len(row) <= most:
                raise self._misshapen(number, text, len(row))
            if len(row) < most:
                row += [""] * (most - len(row))
            if is_curve and not any(row[column] for column in columns):
                ended = ended or number  # a curve that is shorter than the one beside it
                continue
            if ended:
                self._number("", columns[0], ended)
            for column in columns:
                values.append(self._number(row[column], column, number))
                marks.note(row[column], number)
            self._line_numbers.append(number)
            last_rows.append((number, row))
        for number, row in last_rows:
            self._refuse_summary(number, row)
        require_few_enough(self.path, len(self._line_numbers))
        marks.require_clear(commas_are_usual=self._layout.delimiter == ";")
        return np.frombuffer(values).reshape(-1, len(columns)).T

    def _refuse_summary(self, line: int, row: list[str]) -> None:
        """A word that the first row has too is a label of the data."""
        for cell in row:
            if _SUMMARY.fullmatch(cell) and cell not in self._head_rows[0]:
                raise InputError(
                    f"{self.path}, line {line}: {cell!r} marks a summary of the rows above, not "
                    "one of them. Start the line with # to leave it out, or change that word."
                )

    def _number(self, cell: str, column: int, line: int) -> float:
        if cells.is_number(cell) and math.isfinite(value := cells.to_float(cell)):
            if cell.endswith("%") == (column in self._percent):
                return value
            problem = f"{cell!r} and the first row differ in having a percent sign"
        else:
            problem = f"{cell!r:.60} is no finite number" if cell else "the value is missing"
        raise InputError(
            f"{self.path}, line {line}, column {column + 1}: {problem}. Correct it, or start the "
            "line with # to leave it out."
        )

    def _misshapen(self, line: int, text: str, width: int) -> InputError:
        return InputError(
            f"{self.path}, line {line}: {text.strip()!r:.60} does not fit the table, whose rows "
            f"have {len(self.names)} cell(s), not {width}. Keep one table in a file, and start "
            "any other line with #."
        )


def _label(note: Line) -> str:
    """What a line above the header calls its table: a title, or a HEPData qualifier's value."""
    text = (cells.comment_text(note.text) or note.text).strip()
    if re.match(r"(?:table_doi|name|description|data_file|keyword[^:]*):", text):
        return ""
    return (cells.split(text, ",") or [""])[-1]


class _DecimalMarks:
    """Holds a file to one decimal mark, so that a thousands separator cannot pass for one."""

    def __init__(self, path: Path, declared: str | None) -> None:
        self._path, self._declared, self._mark = path, declared, declared
        self._first: Line | None = None
        self._could_be_thousands = True

    def note(self, number: str, line: int) -> None:
        mark = "." if "." in number else "," if "," in number else None
        if mark is None:
            return
        if self._mark is None:
            self._mark, self._first = mark, Line(line, number)
        if mark != self._mark:
            source = f"line {self._first.number} has" if self._first else "the option decimal is"
            raise InputError(
                f"{self._path}, line {line}: {number!r} has {mark!r}, but {source} {self._mark!r}. "
                "Use one decimal mark, and no thousands separators."
            )
        if mark == "," and self._could_be_thousands:
            self._could_be_thousands = _THOUSANDS.fullmatch(number) is not None

    def require_clear(self, *, commas_are_usual: bool) -> None:
        if self._first and self._mark == "," and self._could_be_thousands and not commas_are_usual:
            raise InputError(
                f"{self._path}, line {self._first.number}: the comma in {self._first.text!r} could "
                'mark decimals or thousands. Set the option decimal to ",", or remove the commas.'
            )
