"""Draws as ArviZ data, for ArviZ 0.23 and for 1.x."""

import functools
import importlib
import tempfile
import warnings
from collections.abc import Mapping
from types import ModuleType
from typing import Any
from unittest import mock

import numpy as np
import xarray as xr
from numpy.typing import NDArray


@functools.cache
def arviz() -> ModuleType:
    """The module, without the notice about its next version that 0.23 gives at import."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        try:
            return importlib.import_module("arviz")
        except OSError:
            # 0.23 notes the day of that notice in the user's cache, which may be read-only.
            with (
                tempfile.TemporaryDirectory() as folder,
                mock.patch("platformdirs.user_cache_dir", return_value=folder),
            ):
                return importlib.import_module("arviz")


def as_arviz(groups: Mapping[str, xr.Dataset]) -> Any:
    """An ``InferenceData`` for ArviZ 0.23, and a ``DataTree`` for 1.x."""
    if arviz().__version__.startswith("0."):
        return arviz().InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))


def by_chain_and_draw(arrays: Mapping[str, NDArray]) -> xr.Dataset:
    """A group of ArviZ data, from arrays whose first axes are the chain and the draw."""
    variables = {
        name: (("chain", "draw", *(f"{name}_dim_{i}" for i in range(array.ndim - 2))), array)
        for name, array in arrays.items()
    }
    group = xr.Dataset(variables)
    return group.assign_coords({name: np.arange(size) for name, size in group.sizes.items()})
