"""HEPData's YAML tables. Its CSV files are text tables with several blocks."""

from pathlib import Path
from typing import Any

import numpy as np
import yaml

from jaxdm.core.errors import InputError
from jaxdm.io.encodings import open_text
from jaxdm.io.tables import cells
from jaxdm.io.tables.table import ColumnTable, Floats, Table

# This loader builds only text, lists and dicts. It also leaves 1e-3 to us, which YAML 1.1 does not
# take for a number.
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_MAX_BYTES = 50 * 10**6


def hepdata_tables(path: Path) -> list[Table]:
    """One table for each dependent variable, or the independent one alone if there is none."""
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(
            f"{path} is past the limit of {_MAX_BYTES / 1e6:g} MB for a YAML file. Download the "
            "table as CSV."
        )
    try:
        with open_text(path) as file:
            documents = [d for d in yaml.load_all(file, _LOADER) if "dependent_variables" in d]
        return [table for document in documents for table in _tables(path, document)]
    except yaml.YAMLError as error:
        problem = " ".join(str(error).split())
        raise InputError(f"{path} is not valid YAML: {problem}. Download it again.") from None
    except (KeyError, TypeError, AttributeError):
        raise InputError(
            f"{path} is not laid out as a HEPData table, in which each variable has a header with "
            "a name, and values. Download the table as YAML or CSV."
        ) from None


def _tables(path: Path, document: dict[str, Any]) -> list[Table]:
    independent = document.get("independent_variables") or []
    if len(independent) > 1:
        raise InputError(
            f"{path} is a table in {', '.join(map(_name, independent))}. Give one against a "
            "single variable, summed over the others."
        )
    axis = [column for variable in independent for column in _columns(variable)]
    tables: list[Table] = []
    for variable in document["dependent_variables"]:
        columns = axis + _columns(variable)
        if len({len(values) for _, values in columns}) > 1:
            raise InputError(f"{path}: its variables differ in length. Download it again.")
        qualifiers = [qualifier["value"] for qualifier in variable.get("qualifiers") or []]
        labels = [document.get("name", ""), variable["header"]["name"], *qualifiers]
        tables.append(ColumnTable(path, columns, labels))
    return tables or [ColumnTable(path, axis)]


def _name(variable: dict[str, Any]) -> str:
    header = variable["header"]
    return f"{header['name']} [{header['units']}]" if header.get("units") else header["name"]


def _columns(variable: dict[str, Any]) -> list[tuple[str, Floats]]:
    """Its values and its bins' edges, named as in HEPData's CSV."""
    rows, name = variable["values"], _name(variable)
    names = {"value": name, "low": f"{name} LOW", "high": f"{name} HIGH"}
    return [
        (name, np.array([_number(row.get(key, "")) for row in rows]))
        for key, name in names.items()
        if any(key in row for row in rows) or (key == "value" and not rows)
    ]


def _number(cell: str) -> float:
    return cells.to_float(cell) if cells.is_number(cell) and not set(cell) & set("%,") else np.nan
