"""The axes of a study's grid: from what a user gives to checked values with unique labels."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxdm.core.errors import InputError, unknown_name
from jaxdm.core.validation import energy_window
from jaxdm.physics.targets import Target
from jaxdm.studies.scenario import COUPLING_SET
from jaxdm.studies.shapes import checked_shape

OTHER_SETS = "default"
"""In settings given by data set, the key for those that have no entry of their own."""

Axis = dict[Any, Any]
"""Labels, which become a result's coordinate, with the values that they stand for."""


def as_list(values: Any) -> list[Any]:
    """A single value counts as a list of one."""
    is_list = isinstance(values, Sequence) and not isinstance(values, str)
    return list(values) if is_list or getattr(values, "ndim", 0) else [values]


def axis(
    name: str,
    values: Any,
    check: Callable[[Any], Any],
    label: Callable[[Any], Any] = lambda value: value,
    *,
    can_be_labelled: bool = False,
) -> Axis:
    if isinstance(values, Mapping) and can_be_labelled:
        entries = [(str(key), check(value)) for key, value in values.items()]
    else:
        entries = [(label(checked), checked) for checked in map(check, as_list(values))]
    labels = [key for key, _ in entries]
    if not entries:
        raise InputError(f"The study's {name} are empty. Give at least one.")
    if len(set(labels)) < len(labels):
        twice = next(key for key in labels if labels.count(key) > 1)
        remedy = "Name each one" if can_be_labelled or name == "methods" else "Remove one"
        raise InputError(f"The study's {name} hold {twice!r} twice. {remedy}.")
    return dict(entries)


def target_name(target: Any) -> str:
    return Target.parse(target).name


def targets_axis(targets: Any) -> Axis:
    """``["Si28", "Ge76"]`` is one set of targets; a list of such lists is several."""
    sets = as_list(targets)
    if sets and all(isinstance(entry, str | Target) for entry in sets):
        sets = [sets]

    def check(names: Any) -> tuple[str, ...]:
        return tuple(axis("targets", names, target_name))

    return axis("targets", sets, check, "+".join)


def windows_axis(windows: Any, names: Sequence[str]) -> Axis:
    if not isinstance(windows, Mapping) and all(map(np.isscalar, as_list(windows))):
        windows = [windows]

    def check(window: Any) -> Any:
        return energy_window("The window", window)

    return _axis_by_dataset("windows", windows, names, check, "{0[0]:g}-{0[1]:g}".format)


def backgrounds_axis(backgrounds: Any, names: Sequence[str]) -> Axis:
    def check(shape: Any) -> Any:
        return (
            None
            if shape is None or (isinstance(shape, str) and shape == "none")
            else checked_shape(shape)
        )

    def label(shape: Any) -> str:
        return "none" if shape is None else shape.label

    return _axis_by_dataset("backgrounds", backgrounds, names, check, label)


def _axis_by_dataset(
    name: str,
    values: Any,
    names: Sequence[str],
    check: Callable[[Any], Any],
    label: Callable[[Any], str],
) -> Axis:
    """An axis whose entries are one setting for all data sets, or a dict of one for each."""

    def check_entry(entry: Any) -> dict[str, Any]:
        if not isinstance(entry, Mapping):
            return dict.fromkeys(names, check(entry))
        given = by_target(entry, [*names, COUPLING_SET, OTHER_SETS])
        if OTHER_SETS in given:
            given = dict.fromkeys(names, given.pop(OTHER_SETS)) | given
        if missing := [target for target in names if target not in given]:
            raise InputError(f"One of the {name} has no entry for {missing[0]}. Add one.")
        return {key: check(value) for key, value in given.items()}

    def label_entry(entry: dict[str, Any]) -> str:
        labels = {key: label(value) for key, value in entry.items()}
        if len(set(labels.values())) == 1:
            return labels[names[0]]
        return ", ".join(f"{key} {text}" for key, text in labels.items())

    if isinstance(values, Mapping) and any(_is_dataset(key, names) for key in values):
        values = [values]
    return axis(name, values, check_entry, label_entry, can_be_labelled=True)


def _is_dataset(key: Any, names: Sequence[str]) -> bool:
    """Tells one entry that goes by data set from several that go by label."""
    try:
        return key == COUPLING_SET or target_name(key) in names
    except InputError:
        return False


def by_target(settings: Mapping[str, Any], known: Sequence[str]) -> dict[str, Any]:
    """The settings under each target's standard name."""
    renamed = {key if key in known else target_name(key): value for key, value in settings.items()}
    for key in renamed:
        if key not in known:
            raise unknown_name("data set", key, known)
    return renamed
