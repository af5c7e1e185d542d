"""Tables of numbers in text and .npy files, behind one interface."""

import abc
import array
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jaxdm.core.errors import InputError
from jaxdm.experiment.dataset import MAX_EVENTS
from jaxdm.io import cells
from jaxdm.io.cells import SPACES, Line
from jaxdm.io.encodings import existing_file, first_bytes, open_text
from jaxdm.io.headers import find_header
from jaxdm.io.layout import Layout, find_layout
from jaxdm.io.quantities import ENERGY
from jaxdm.io.units import is_unit

MAX_BYTES = 4 * 10**9
MAX_LINE_LENGTH = 100_000
_HEAD_ROWS = 500
_SPARE_LINES = 10_000
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


class Table(abc.ABC):
    """Columns are counted from 0 here, and from 1 in options and messages."""

    path: Path
    names: list[str]
    numeric: list[int]
    unnamed_text: Sequence[int] = ()
    """Columns that have neither a name nor numbers, and may be a damaged one that is wanted."""
    notes: Sequence[Line] = ()
    """What the file says besides its header and its numbers."""
    header_line: int | None = None

    @abc.abstractmethod
    def read(self, columns: Sequence[int]) -> NDArray[np.float64]:
        """The finite numbers in these columns, with shape (columns, rows)."""

    @abc.abstractmethod
    def place(self, row: int) -> str:
        """The file and the line of a row that has been read, for a message."""

    @property
    def header_place(self) -> str:
        return f"{self.path}, line {self.header_line}" if self.header_line else self.place(0)


def open_table(path: str | Path, *, columns: int, decimal: str | None = None) -> Table:
    """The table in a file, from which this many columns are wanted."""
    path = existing_file(path)
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    if first_bytes(path).startswith(np.lib.format.MAGIC_PREFIX):
        return ArrayTable(path, columns)
    _require_small_enough(path)
    head = _head(path)
    layout = find_layout(path, head, columns, decimal)
    return EmptyTable(path, head) if layout is None else TextTable(path, layout, decimal)


def _too_large(path: Path) -> InputError:
    return InputError(
        f"{path} is past the limit of {MAX_EVENTS:,} rows or {MAX_BYTES / 1e9:g} GB. Keep only "
        "the events in the window, and the columns that are needed."
    )


def _require_small_enough(path: Path) -> None:
    """Count line ends, which takes a small part of the time that parsing would."""
    if path.stat().st_size > MAX_BYTES:
        raise _too_large(path)
    lines = 0
    with path.open("rb") as file:
        while block := file.read(2**20):
            lines += block.count(b"\n") or block.count(b"\r")
            if lines > MAX_EVENTS + _SPARE_LINES:
                raise _too_large(path)


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    with open_text(path) as file:
        for number, text in enumerate(iter(lambda: file.readline(MAX_LINE_LENGTH), ""), 1):
            if len(text) == MAX_LINE_LENGTH:
                raise InputError(
                    f"{path}, line {number}: longer than the limit of {MAX_LINE_LENGTH:,} "
                    "characters. Put each row on a line of its own."
                )
            if not cells.is_blank(text):
                yield number, text


def _head(path: Path) -> list[Line]:
    head, rows = [], 0
    for number, text in _lines(path):
        head.append(Line(number, text.rstrip("\n")))
        rows += cells.comment_text(text) is None
        if rows == _HEAD_ROWS:
            break
    return head


class EmptyTable(Table):
    """A header that names an energy, and no rows: a run that saw nothing."""

    def __init__(self, path: Path, head: list[Line]) -> None:
        content = [line for line in head if cells.comment_text(line.text) is None]
        header = find_header(head, SPACES, {1})
        if header is None or not ENERGY.is_named(header[1][0]) or _has_rows(content, header[0]):
            if content:
                line = next((x for x in content if re.search(r"\d", x.text)), content[-1])
                raise InputError(
                    f"{path}, line {line.number}: {line.text.strip()!r:.60} is no row of numbers, "
                    "and the file has none. Write plain numbers, with their unit in the header."
                )
            raise InputError(
                f"{path} is empty. An event list with no events needs a header, such as energy_keV."
            )
        self.path, self.names, self.numeric, self.header_line = path, ["energy"], [0], header[0]

    def read(self, columns: Sequence[int]) -> NDArray[np.float64]:
        return np.empty((len(columns), 0))

    def place(self, row: int) -> str:
        return str(self.path)


def _has_rows(content: list[Line], header_line: int) -> bool:
    return len(content) > 1 or any(
        line.number != header_line or re.search(r"\d[.,]\d|^\W*\d", line.text) for line in content
    )


class TextTable(Table):
    def __init__(self, path: Path, layout: Layout, decimal: str | None) -> None:
        self.path, self._layout, self._decimal = path, layout, decimal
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
        self._line_numbers = array.array("q", [layout.first_row.number])

    def place(self, row: int) -> str:
        return f"{self.path}, line {self._line_numbers[row]}"

    def read(self, columns: Sequence[int]) -> NDArray[np.float64]:
        values, self._line_numbers = array.array("d"), array.array("q")
        marks = _DecimalMarks(self.path, self._decimal)
        fewest = max(*columns, *self.numeric) + 1 if self._layout.delimiter == SPACES else 0
        for number, text in _lines(self.path):
            if number < self._layout.first_row.number or cells.comment_text(text) is not None:
                continue
            row = cells.split(text, self._layout.delimiter)
            if not fewest <= len(row) <= len(self.names):
                raise self._misshapen(number, text, len(row))
            for column in columns:
                cell = row[column] if column < len(row) else ""
                values.append(self._number(cell, column, number))
                marks.note(cell, number)
            self._line_numbers.append(number)
        if len(self._line_numbers) > MAX_EVENTS:
            raise _too_large(self.path)
        marks.require_clear(commas_are_usual=self._layout.delimiter == ";")
        return np.frombuffer(values).reshape(-1, len(columns)).T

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


class ArrayTable(Table):
    """A .npy file: a list, rows of columns, a pair of columns, or named fields."""

    def __init__(self, path: Path, columns: int) -> None:
        try:
            stored = np.load(path, mmap_mode="r", allow_pickle=False)
        except (ValueError, EOFError) as error:
            raise InputError(
                f"{path} is damaged, or holds Python objects, which could run code ({error}). "
                "Save an array of floats with numpy.save."
            ) from error
        if stored.ndim not in (1, 2) or (stored.dtype.names and stored.ndim != 1):
            raise InputError(f"{path} has shape {stored.shape}. Save a list, or rows of columns.")
        if columns == 2 and stored.ndim == 2 and len(stored) == 2 and stored.shape[1] > 2:
            stored = stored.T
        if len(stored) > MAX_EVENTS:
            raise _too_large(path)
        if stored.ndim == 2 and stored.shape[1] > MAX_LINE_LENGTH:
            raise InputError(f"{path} has shape {stored.shape}. Save its transpose.")
        fields = stored.dtype.names or ()
        self._columns = [stored[name] for name in fields] or list(np.atleast_2d(stored.T))
        self.path, self.names = path, list(fields) or [""] * len(self._columns)
        self.numeric = [
            i
            for i, column in enumerate(self._columns)
            if column.dtype.kind in "iuf" and column.ndim == 1
        ]

    def place(self, row: int) -> str:
        return f"{self.path}, row {row + 1}"

    @property
    def header_place(self) -> str:
        return str(self.path)

    def read(self, columns: Sequence[int]) -> NDArray[np.float64]:
        if not set(columns) <= set(self.numeric):
            raise InputError(f"{self.path}: the column holds no real numbers. Save it as floats.")
        values = np.array([self._columns[i] for i in columns], dtype=np.float64)
        finite = np.isfinite(values).all(axis=0)
        if not finite.all():
            raise InputError(f"{self.place(int(finite.argmin()))}: no finite number. Remove it.")
        return values
