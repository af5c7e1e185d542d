"""A study's settings as JSON: saved with its result, and compared before it is resumed."""

import dataclasses
import functools
import hashlib
import inspect
import json
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxdm.studies.study import Study


def settings_text(study: Study) -> str:
    axes = {name: list(axis.items()) for name, axis in study.axes.items()}
    settings = {**vars(study), "axes": axes, "methods": list(study.methods.items())}
    # A float would not hold every seed.
    return json.dumps({**_described(settings), "seed": study.seed, "toys": study.toys})


def differences(first: str, second: str) -> list[str]:
    """The names of the settings that differ between two texts."""
    one, other = ({**own.pop("axes", {}), **own} for own in map(json.loads, (first, second)))
    return sorted(key for key in one.keys() | other.keys() if one.get(key) != other.get(key))


def _described(value: Any) -> Any:
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, numbers.Real):
        return float(value) if np.isfinite(float(value)) else str(value)
    if isinstance(value, Mapping):
        return {str(key): _described(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_described(item) for item in value]
    if hasattr(value, "__array__"):
        return _described(np.asarray(value).tolist())
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"type": type(value).__name__, **_described(fields)}
    if callable(value):
        return _described_function(value)
    return {"type": type(value).__name__, **_described(getattr(value, "__dict__", {}))}


def _described_function(function: Callable[..., Any]) -> Any:
    """Its name, with a digest of its code and of the numbers that it refers to."""
    if isinstance(function, functools.partial):
        return _described([function.func, function.args, function.keywords])
    function = inspect.unwrap(function)
    if not inspect.isfunction(function):
        return {
            "function": type(function).__name__,
            **_described(getattr(function, "__dict__", {})),
        }
    name = f"{function.__module__}.{function.__qualname__}"
    if name.startswith("jaxdm."):
        return {"function": name}
    scope = inspect.getclosurevars(function)
    referred = {
        key: value
        for key, value in sorted({**scope.globals, **scope.nonlocals}.items())
        if isinstance(value, numbers.Real | str | np.ndarray | jax.Array)
    }
    content = [_code(function.__code__), _described([referred, function.__defaults__])]
    return {"function": name, "digest": hashlib.sha256(repr(content).encode()).hexdigest()[:16]}


def _code(code: Any) -> Any:
    if not inspect.iscode(code):
        return sorted(map(repr, code)) if isinstance(code, frozenset) else code
    return code.co_code, code.co_names, [_code(constant) for constant in code.co_consts]
