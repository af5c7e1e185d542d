"""Histograms, graphs and trees in ROOT files, through the optional uproot."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jaxdm.core.errors import InputError
from jaxdm.io.tables.table import ColumnTable, Table, require_few_enough

_TREES = ("TTree", "TNtuple", "ROOT::RNTuple")
_CURVES = ("TH1", "TGraph")
_NUMBER_TYPES = ("float", "double", "int", "uint")


def root_tables(path: Path, name: str | None, *, prefer_trees: bool) -> list[Table]:
    """The named object, or else the file's trees, or its histograms and graphs."""
    try:
        import uproot
    except ImportError:
        raise InputError(
            f'{path} is a ROOT file, which needs uproot. Install it: pip install "jaxdm[root]".'
        ) from None
    with _reading(path):
        file = uproot.open({path: None}, handler=uproot.MemmapSource, array_cache=None)
        classes = file.classnames(cycle=False)
        trees, curves = (
            [key for key, kind in classes.items() if kind.startswith(kinds) and name in (None, key)]
            for kinds in (_TREES, _CURVES)
        )
        if not trees and not curves:
            held = ", ".join(f"{key} ({kind})" for key, kind in classes.items()) or "nothing"
            raise InputError(
                f"{path} has no tree, one-dimensional histogram or graph"
                f"{f' called {name!r}' if name else ''}. It holds {held:.400}. Save one of those."
            )
        if trees and (prefer_trees or not curves):
            return [_Tree(f"{path}:{key}", key, file[key]) for key in trees]
        return [_curve(f"{path}:{key}", key, file[key]) for key in curves]


@contextmanager
def _reading(path: object) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # uproot and its decompressors share no type of error
        problem = " ".join(str(error).split())
        raise InputError(
            f"{path} cannot be read as a ROOT file ({problem:.120}). Check that it was closed and "
            "copied whole."
        ) from error


def _curve(place: str, key: str, stored: Any) -> Table:
    labels = [key]
    if stored.classname.startswith("TGraph"):
        frame = stored.member("fHistogram", none_if_missing=True)
        # Until a graph is drawn, its axes' titles stand in its own: "title;x;y".
        titles = _titles(frame) if frame else [*stored.member("fTitle").split(";"), "", ""][1:3]
        return ColumnTable(place, list(zip(titles, stored.values(), strict=True)), labels)
    (x, y), edges = _titles(stored), stored.axis().edges()
    columns = [(f"{x} LOW", edges[:-1]), (f"{x} HIGH", edges[1:]), (y, stored.values())]
    return ColumnTable(place, columns, labels)


def _titles(histogram: Any) -> list[str]:
    return [str(histogram.member(axis).member("fTitle")) for axis in ("fXaxis", "fYaxis")]


class _Tree(ColumnTable):
    """A tree's branches as columns, each read only if it is wanted."""

    def __init__(self, place: str, key: str, tree: Any) -> None:
        types = tree.typenames()
        self.path, self.labels, self.names, self._tree = place, [key], list(types), tree
        self.numeric = [
            i
            for i, kind in enumerate(types.values())
            if kind.removeprefix("std::").lower().startswith(_NUMBER_TYPES) and "[" not in kind
        ]

    def _values(self, column: int, rows: int | None) -> Any:
        require_few_enough(self.path, self._tree.num_entries)
        with _reading(self.path):
            return np.asarray(self._tree[self.names[column]].array(entry_stop=rows))
