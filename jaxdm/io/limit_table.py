"""Limits as CSV files, and other people's limit curves."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxdm.core.errors import InputError, unknown_name
from jaxdm.core.estimate import status_names, table
from jaxdm.core.files import require_writable, write_text
from jaxdm.io.columns import Request, choose_columns
from jaxdm.io.encodings import first_bytes
from jaxdm.io.quantities import Quantity
from jaxdm.io.tables import choose_table, open_tables
from jaxdm.limits.results import ExpectedLimits, UpperLimits, require_own_band, require_same_masses

_MASS = Quantity("mass", r"mass(?:es)?|m|mchi|mdm|mwimp|mx")
_CROSS_SECTION = Quantity("cross section", r"cross|sigma|σ|xs|xsec|limit|ul", option="value_")
_MASS_UNITS = {"GeV": 1.0, "MeV": 1e-3, "TeV": 1e3}
_AREA_UNITS = {"cm2": 1.0, "pb": 1e-36, "fb": 1e-39, "zb": 1e-45}
_LARGEST_CM2 = 1e-20
"""No limit in cm² is above this, and none in pb is below."""
_OWN_HEADER = re.compile(rb"mass_GeV,(?:cross_section_cm2,signal_events,)?status,method,")


def plain_cell(text: str) -> str:
    """A user's name as a cell that no spreadsheet takes for a formula, however it splits rows."""
    text = "".join(c if c.isprintable() and c != ";" else " " for c in text).strip()
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text


def write_limits(
    limits: UpperLimits | ExpectedLimits,
    path: str | Path,
    *,
    name: str = "",
    overwrite: bool = False,
    expected: ExpectedLimits | None = None,
) -> None:
    """One row for each mass of each run, with the settings. Where there is no limit, no number."""
    path = require_writable(path, overwrite=overwrite)
    columns: dict[str, Any] = {"mass_GeV": limits.masses}
    later: dict[str, Any] = {}
    if isinstance(limits, ExpectedLimits):
        expected = limits
    else:
        later = {_with_unit(key): values for key, values in limits.columns().items()}
        columns |= {key: later.pop(key) for key in ("cross_section_cm2", "signal_events")}
        if np.ndim(limits.cross_section) > 1:
            later["run"] = np.arange(len(limits))[:, None]
    if expected is not None:
        require_own_band(limits, expected)
        require_same_masses(limits, expected)
        later |= {f"expected_{key}_cm2": values for key, values in expected.columns().items()}
    toys = limits.settings or (expected and expected.settings)
    rows = table(**columns, status=status_names(limits.status), **later)
    settings = {"method": limits.method, "confidence": limits.confidence, "data": plain_cell(name)}
    for place, (key, value) in enumerate(settings.items(), len(columns) + 1):
        rows.insert(place, key, value)
    rows = rows.assign(
        interaction=plain_cell(str(limits.interaction)),
        halo=plain_cell(" ".join(repr(limits.halo).split())),
        **(toys._asdict() if toys else {}),
    )
    write_text(path, rows.to_csv(index=False, lineterminator="\n"))


def _with_unit(column: str) -> str:
    return column if column in ("signal_events", "power_constrained") else f"{column}_cm2"


def read_limit_curve(
    path: str | Path,
    *,
    column: str | int | None = None,
    value_column: str | int | None = None,
    unit: str | None = None,
    value_unit: str | None = None,
    decimal: str | None = None,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Masses in GeV and cross sections in cm², in the file's order, so that a contour stays one.

    Args:
        path: a table in any format that `read_efficiency` takes, or a file of `write_limits`.
        column: the column of masses: its name, or its number counted from 1.
        value_column: the column of cross sections, or one of the file's several curves.
        unit: ``"GeV"``, ``"MeV"`` or ``"TeV"``; by default what the file says, or else GeV.
        value_unit: ``"cm2"``, ``"pb"``, ``"fb"`` or ``"zb"``; by default what the file says, or
            else cm² if the numbers can be nothing else.
        decimal: ``"."`` or ``","``, for a file that leaves it open.
    """
    if value_column is None and Path(path).is_file() and _OWN_HEADER.match(first_bytes(Path(path))):
        return _own_curve(path)
    tables = open_tables(path, columns=2, decimal=decimal)
    found, choice = choose_table(tables, value_column, "value_column")
    chosen = choose_columns(found, [Request(_MASS, column), Request(_CROSS_SECTION, choice)])
    masses, values = found.read(chosen)
    if not len(masses) or min(masses.min(), values.min()) <= 0 or masses.max() < _LARGEST_CM2:
        raise InputError(
            f"{path}: a limit curve is masses, then cross sections, all above zero. Undo any "
            "logarithm, and check the order of the columns."
        )
    notes = " ".join(note.text for note in found.notes)
    mass_name, value_name = (found.names[own] for own in chosen)
    unit = unit or _stated(path, _MASS_UNITS, mass_name, notes) or "GeV"
    value_unit = value_unit or _stated(path, _AREA_UNITS, value_name, notes)
    for given, known in ((unit, _MASS_UNITS), (value_unit or "cm2", _AREA_UNITS)):
        if given not in known:
            raise unknown_name("unit", given, known)
    if (value_unit in (None, "cm2")) != (np.median(values) < _LARGEST_CM2):
        raise InputError(
            f"{path}: values near {np.median(values):.2g} are not in {value_unit or 'cm2'}. "
            "Name their unit in the header, or with --overlay-unit (value_unit in Python): "
            f"{', '.join(_AREA_UNITS)}. Undo any other scale first."
        )
    return masses * _MASS_UNITS[unit], values * _AREA_UNITS[value_unit or "cm2"]


def _own_curve(path: str | Path) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The observed limit, or else the median expected one."""
    import pandas as pd

    try:
        rows = pd.read_csv(path).sort_values("mass_GeV")
        name = "cross_section_cm2" if "cross_section_cm2" in rows else "expected_median_cm2"
        masses, values = rows[["mass_GeV", name]].dropna().to_numpy(float).T
    except (KeyError, ValueError) as error:
        raise InputError(f"{path} starts like a file of limits, but is damaged: {error}") from error
    if "run" in rows:
        raise InputError(f"{path} holds a batch's limits, not one run's. Save limits[0] instead.")
    return masses, values


def _stated(path: str | Path, units: dict[str, float], name: str, notes: str) -> str | None:
    """The unit that a column's name states, or else the rest of the file."""
    # In a comment, a unit after a number is that number's, as in "LHC at 13 TeV".
    for text in (name, re.sub(r"(?i)(?<![^\W_])\d+\s?(?:[MGT]eV|[pfz]b)\b", "", notes)):
        plain = re.sub(r"\\(?:mathrm|text|rm)|[${}^*]", "", text).replace("²", "2")
        stated = [own for own in units if re.search(rf"(?i)(?<![a-z]){own}(?![a-z])", plain)]
        if len(stated) > 1:
            raise InputError(f"{path} mentions {' and '.join(stated)}. Name one in its header.")
        if stated:
            return stated[0]
    return None
