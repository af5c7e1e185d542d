"""Tables of numbers in text, .npy, HEPData and ROOT files, behind one interface."""

import re
from pathlib import Path

import numpy as np

from jaxdm.core.errors import InputError
from jaxdm.io.encodings import existing_file, first_bytes, open_text
from jaxdm.io.tables.npy import npy_table
from jaxdm.io.tables.root import root_tables
from jaxdm.io.tables.table import Table
from jaxdm.io.tables.text import text_tables

_HEPDATA = re.compile(r'(?:^|[{,]\s*")(?:in)?dependent_variables"?\s*:', re.MULTILINE)
_SAVE_AS_CSV = "Save its numbers as columns of text, such as CSV."
_NO_TABLES = {
    r'\{\s*["}]|\[\s*[\[{"]|\[\s*-?\d[\d.eE+-]*\s*(?:,[\s\d.,eE+-]*)?(?:\]\s*)?\Z': (
        f"JSON, not a table. {_SAVE_AS_CSV}"
    ),
    r"(?i)<!doctype html|<html": "a web page. Download the raw file that the page shows.",
    r"<\?xml": f"XML, not a table. {_SAVE_AS_CSV}",
    r"version https://git-lfs": "a Git LFS pointer. Fetch the file itself with git lfs pull.",
    r"(?ms).*^\[\[dataset\]\]": "an analysis file, not a table. Read it with read_analysis.",
}


def open_tables(path: str | Path, *, columns: int, decimal: str | None = None) -> list[Table]:
    """The tables in a file, from one of which this many columns are wanted.

    ``"file.root:name"`` is one object of a ROOT file.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    inside = re.fullmatch(r"(.*\.root):(.+)", str(path))
    path = existing_file(inside[1] if inside else path)
    start = first_bytes(path)
    if start.startswith(b"root\0"):
        return root_tables(path, inside[2] if inside else None, prefer_trees=columns == 1)
    if start.startswith(np.lib.format.MAGIC_PREFIX):
        return [npy_table(path, columns)]
    with open_text(path) as file:
        text = file.read(len(start)).lstrip()
    if _HEPDATA.search(text):
        from jaxdm.io.tables.hepdata import hepdata_tables  # YAML takes time to import

        if tables := hepdata_tables(path):
            return tables
    for pattern, description in _NO_TABLES.items():
        if re.match(pattern, text):
            raise InputError(f"{path} is {description}")
    return text_tables(path, columns, decimal)


def choose_table(
    tables: list[Table], choice: str | int | None, option: str
) -> tuple[Table, str | int | None]:
    """The table that a label or a number from 1 names, and the choice if it is still to be used."""
    wanted = str(choice).strip().casefold()
    shared = set.intersection(*(set(table.labels) for table in tables))
    titles = [", ".join(x for x in table.labels if x and x not in shared) for table in tables]
    matches = [
        table
        for table, title in zip(tables, titles, strict=True)
        if isinstance(choice, str) and wanted in (x.casefold() for x in (*table.labels, title))
    ]
    if len(matches) == 1:
        return matches[0], choice if wanted in map(str.casefold, matches[0].names) else None
    if len(tables) == 1:
        return tables[0], choice
    if wanted.isdecimal() and 0 < int(wanted) <= len(tables):
        return tables[int(wanted) - 1], None
    listing = ", ".join(
        f"{n} ({title!r})" if title else str(n) for n, title in enumerate(titles, 1)
    )
    missed = "" if choice is None else f", and no single one is called {choice!r}"
    raise InputError(
        f"{tables[0].header_place}: the file holds {len(tables)} tables{missed}. Choose one with "
        f"the option {option}, by its name or number: {listing:.600}."
    )
