"""Dark-matter direct detection in JAX: the WIMP mass and coupling from recoil energies.

Importing jaxdm switches JAX to float64, and does nothing else. Each public name is loaded when it
is first used; ``__init__.pyi`` lists them.
"""

import importlib
from typing import Any

import lazy_loader

from jaxdm.core.precision import request_float64

__version__ = "0.1.0"

_LAYERS = "physics experiment estimators likelihood limits studies io plots"
_public_name, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    if name in _LAYERS.split():
        return importlib.import_module(f"{__name__}.{name}")
    return _public_name(name)


request_float64()
