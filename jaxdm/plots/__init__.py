"""Figures. Each function takes a result and an optional ``ax``."""

import importlib
import pkgutil
from types import ModuleType


def __dir__() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(__path__)]


def __getattr__(name: str) -> ModuleType:
    """Load a module on first use, so that ``jaxdm.plots.limits`` works after ``import jaxdm``."""
    if name not in __dir__():
        raise AttributeError(f"module 'jaxdm.plots' has no attribute {name!r}")
    return importlib.import_module(f"jaxdm.plots.{name}")
