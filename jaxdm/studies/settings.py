"""A study's settings as JSON: saved with its result, and compared before it is resumed."""

import dataclasses
import functools
import hashlib
import inspect
import json
import math
import numbers
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

from jaxdm.studies.study import Study


def settings_text(study: Study, *, timed: bool = False) -> str:
    axes = {name: list(axis.items()) for name, axis in study.axes.items()}
    settings = {**vars(study), "axes": axes, "methods": list(study.methods.items())}
    if timed:
        settings["timed"] = True
    # A float would not hold every seed.
    return json.dumps({**_described(settings), "seed": study.seed, "toys": study.toys})


def differences(first: str, second: str) -> list[str]:
    """The names of the settings that differ between two texts."""
    one, other = ({**own.pop("axes", {}), **own} for own in map(json.loads, (first, second)))
    return sorted(key for key in one.keys() | other.keys() if one.get(key) != other.get(key))


def _described(value: Any, parents: tuple[int, ...] = ()) -> Any:
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, numbers.Real):
        return float(value) if math.isfinite(value) else str(value)
    if isinstance(value, PurePath):
        return str(value)
    if id(value) in parents:
        return "itself"
    parents = (*parents, id(value))
    if isinstance(value, Mapping):
        return {str(key): _described(item, parents) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_described(item, parents) for item in value]
    if inspect.isfunction(value) and not hasattr(value, "__wrapped__"):
        return _described_function(value, parents)
    return _described(_content(value), parents)


def _content(value: Any) -> Any:
    """What tells an object from others."""
    if inspect.isclass(value) or inspect.ismodule(value):
        return value.__name__
    if hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"type": type(value).__name__, **fields}
    if hasattr(value, "__wrapped__"):
        return value.__wrapped__
    return {"type": type(value).__name__, **getattr(value, "__dict__", {})}


def _described_function(function: Any, parents: tuple[int, ...]) -> Any:
    """Its name, with a digest of its code and of the data and helpers that it refers to."""
    name = f"{function.__module__}.{function.__qualname__}"
    if name.startswith("jaxdm."):
        return {"function": name}
    used = set(_names(function.__code__)) & function.__globals__.keys()
    scope = {key: function.__globals__[key] for key in used}
    scope |= inspect.getclosurevars(function).nonlocals
    referred = {key: scope[key] for key in sorted(scope) if _is_own(scope[key], function)}
    data = _described([referred, function.__defaults__, function.__kwdefaults__], parents)
    digest = hashlib.sha256(repr([_code(function.__code__), data]).encode()).hexdigest()
    return {"function": name, "digest": digest[:16]}


def _is_own(value: Any, function: Any) -> bool:
    """Data and the user's own helpers, but not a library, whose state may change."""
    is_data = isinstance(value, numbers.Real | str | list | tuple | Mapping | functools.partial)
    is_neighbour = getattr(value, "__module__", None) == function.__module__
    return is_data or is_neighbour or hasattr(value, "__array__") or dataclasses.is_dataclass(value)


def _names(code: Any) -> Iterator[str]:
    yield from code.co_names
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _names(inner)


def _code(code: Any) -> Any:
    if not inspect.iscode(code):
        return sorted(map(repr, code)) if isinstance(code, frozenset) else code
    return code.co_code, code.co_names, [_code(constant) for constant in code.co_consts]
