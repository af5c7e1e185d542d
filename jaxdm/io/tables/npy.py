"""NumPy's .npy files."""

from pathlib import Path

import numpy as np

from jaxdm.core.errors import InputError
from jaxdm.io.tables.table import ColumnTable, Table

_MAX_COLUMNS = 100_000


def npy_table(path: Path, columns: int) -> Table:
    """A list, rows of columns, a pair of columns, or named fields."""
    try:
        stored = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(
            f"{path} is damaged, or holds Python objects, which could run code ({error}). "
            "Save an array of floats with numpy.save."
        ) from error
    if stored.ndim not in (1, 2) or (stored.dtype.names and stored.ndim != 1):
        raise InputError(f"{path} has shape {stored.shape}. Save a list, or rows of columns.")
    if stored.dtype.names:
        return ColumnTable(path, [(name, stored[name]) for name in stored.dtype.names])
    if columns == 2 and stored.ndim == 2 and len(stored) == 2 and stored.shape[1] > 2:
        stored = stored.T
    if stored.ndim == 2 and stored.shape[1] > _MAX_COLUMNS:
        raise InputError(f"{path} has shape {stored.shape}. Save its transpose.")
    return ColumnTable(path, [("", values) for values in np.atleast_2d(stored.T)])
