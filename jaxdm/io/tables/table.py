"""The interface of a table of numbers, and the table whose columns are already arrays."""

import abc
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxdm.core.errors import InputError
from jaxdm.experiment.dataset import MAX_EVENTS
from jaxdm.io.tables.cells import Line

Floats = NDArray[np.float64]
MAX_BYTES = 4 * 10**9
HEAD_ROWS = 500
"""The rows from which a table's layout and meaning are judged."""


def too_large(path: object) -> InputError:
    return InputError(
        f"{path} is past the limit of {MAX_EVENTS:,} rows or {MAX_BYTES / 1e9:g} GB. Keep only "
        "the events in the window, and the columns that are needed."
    )


def require_few_enough(path: object, rows: int) -> None:
    if rows > MAX_EVENTS:
        raise too_large(path)


def as_head(values: Any) -> Floats:
    """NaN stands in for what is too large to square, as arithmetic on it gives no warning."""
    values = np.asarray(values, np.float64)
    return np.where(abs(values) < 1e100, values, np.nan)


class Table(abc.ABC):
    """Columns are counted from 0 here, and from 1 in options and messages."""

    path: Path | str
    names: list[str]
    numeric: list[int]
    unnamed_text: Sequence[int] = ()
    """Columns that have neither a name nor numbers, and may be a damaged one that is wanted."""
    notes: Sequence[Line] = ()
    """What the file says besides its header and its numbers."""
    labels: Sequence[str] = ()
    """The names by which this table can be chosen among those of its file."""
    axis_of: Mapping[int, int] = {}
    """Where curves stand side by side: each one's column of values, with that of its axis."""
    header_line: int | None = None

    @abc.abstractmethod
    def read(self, columns: Sequence[int]) -> Floats:
        """The finite numbers in these columns, with shape (columns, rows)."""

    @abc.abstractmethod
    def head(self, column: int) -> Floats:
        """A column's first rows, with NaN for a cell that is no number."""

    def place(self, row: int) -> str:
        """The file and the line of a row that has been read, for a message."""
        return f"{self.path}, row {row + 1}"

    @property
    def header_place(self) -> str:
        return f"{self.path}, line {self.header_line}" if self.header_line else str(self.path)


class ColumnTable(Table):
    """Columns of one length, each an array or a view of one on disk."""

    def __init__(
        self, path: Path | str, columns: Sequence[tuple[str, Any]], labels: Sequence[str] = ()
    ) -> None:
        self.path, self.labels = path, labels
        self.names = [name for name, _ in columns]
        self._columns = [np.asarray(values) for _, values in columns]
        self.numeric = [
            i
            for i, values in enumerate(self._columns)
            if values.dtype.kind in "iuf" and values.ndim == 1
        ]
        require_few_enough(path, max(map(len, self._columns), default=0))

    def _values(self, column: int, rows: int | None) -> Any:
        return self._columns[column][:rows]

    def head(self, column: int) -> Floats:
        return as_head(self._values(column, HEAD_ROWS))

    def read(self, columns: Sequence[int]) -> Floats:
        for column in set(columns) - set(self.numeric):
            raise InputError(
                f"{self.path}: the column {self.names[column] or column + 1!r} does not hold one "
                "real number in each row. Choose another, or save it as a flat list of floats."
            )
        values = np.array([self._values(i, None) for i in columns], dtype=np.float64)
        finite = np.isfinite(values).all(axis=0)
        if not finite.all():
            raise InputError(f"{self.place(int(finite.argmin()))}: no finite number. Remove it.")
        return values
