"""Upper limits as a CSV file."""

import csv
import math
from pathlib import Path

from jaxdm.core.files import atomic_write, require_writable
from jaxdm.limits.exclusion import UpperLimits

_HEADER = (
    "mass_GeV",
    "cross_section_cm2",
    "signal_events",
    "status",
    "method",
    "confidence",
    "data",
)


def plain_cell(text: str) -> str:
    """A user's name as a cell that no spreadsheet takes for a formula, however it splits rows."""
    text = "".join(c if c.isprintable() and c != ";" else " " for c in text).strip()
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text


def write_limits(
    limits: UpperLimits, path: str | Path, *, name: str = "", overwrite: bool = False
) -> None:
    """One row for each mass. The cells of a mass with no limit are empty."""
    path = require_writable(path, overwrite=overwrite)
    settings = limits.method, limits.confidence, plain_cell(name)
    columns = limits.masses, limits.cross_section, limits.signal_events, limits.status_name
    with atomic_write(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(_HEADER)
        for *numbers, status in zip(*columns, strict=True):
            cells = ("" if math.isnan(number) else float(number) for number in numbers)
            writer.writerow([*cells, status, *settings])
