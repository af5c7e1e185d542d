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

# What version 0.1.0 recorded. A later field is recorded only while it differs from its default,
# so that the checkpoints of that version still match.
_FIRST_FIELDS = {
    "Background": "events uncertainty window scale table",
    "BackgroundShape": "kind window scale table fraction",
    "ConstantEfficiency": "value",
    "Dataset": "detector energies weights outside",
    "Detector": "target exposure window form_factor first_bin efficiency resolution background",
    "Estimator": "method order max_order matching name",
    "Halo": "v0 v_earth v_escape v_max speed dispersion table components fractions density",
    "Likelihood": "model sample halo priors background sampler name",
    "Model": "name function default_priors note source",
    "PiecewiseLinear": "x y",
    "Prior": "value low high mean sigma median size concentration",
    "Resolution": "constant statistical proportional function",
    "TabulatedEfficiency": "table",
    "Target": "name nuclei",
    "Wimp": "mass cross_section",
}
_USUAL_INTERACTION = {"type": "SpinIndependent", "proton": 1.0, "neutron": 1.0}


def settings_text(study: Study, *, timed: bool = False) -> str:
    axes = {name: list(axis.items()) for name, axis in study.axes.items()}
    settings = {**vars(study), "axes": axes, "methods": list(study.methods.items())}
    if _described(study.interaction) == _USUAL_INTERACTION:
        del settings["interaction"]
    if not study.fluctuate:
        del settings["fluctuate"]
    if timed:
        settings["timed"] = True
    # A float would not hold every seed.
    return json.dumps({**_described(settings), "seed": study.seed, "toys": study.toys})


def differences(first: str, second: str) -> list[str]:
    """The names of the settings that differ between two texts."""
    both = (json.loads(text, object_hook=_essence) for text in (first, second))
    one, other = ({**own.pop("axes", {}), **own} for own in both)
    return sorted(key for key in one.keys() | other.keys() if one.get(key) != other.get(key))


def _essence(record: dict[str, Any]) -> dict[str, Any]:
    """A record without what changes no result: the module of one of our functions, and a note."""
    if record.keys() == {"function"} and str(record["function"]).startswith("jaxdm."):
        return {"function": record["function"].rpartition(".")[2]}
    return {**record, "note": ""} if record.get("type") == "Model" else record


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
        return {"type": type(value).__name__, **dict(_fields(value))}
    if hasattr(value, "__wrapped__"):
        return value.__wrapped__
    return {"type": type(value).__name__, **getattr(value, "__dict__", {})}


def _fields(value: Any) -> Iterator[tuple[str, Any]]:
    ours = [base for base in type(value).__mro__ if base.__module__.startswith("jaxdm.")]
    first = next((_FIRST_FIELDS[b.__name__] for b in ours if b.__name__ in _FIRST_FIELDS), None)
    declared = {name for base in ours for name in inspect.get_annotations(base)}
    later = set() if first is None else declared - set(first.split())
    for field in dataclasses.fields(value):
        own = getattr(value, field.name)
        # "confined" only steers a warning.
        if field.name not in later or not (field.name == "confined" or _is_default(own, field)):
            yield field.name, own


def _is_default(value: Any, field: dataclasses.Field[Any]) -> bool:
    described = _described(value)
    if field.default is not dataclasses.MISSING and field.default is not None:
        return bool(described == _described(field.default))
    return described is False or described in (None, [], {}, _USUAL_INTERACTION)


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
