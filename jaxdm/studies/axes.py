"""The axes of a study's grid: from what a user gives to checked values with unique labels."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxdm.core.errors import InputError, unknown_name
from jaxdm.core.validation import energy_window
from jaxdm.experiment.detector import Detector
from jaxdm.experiment.naming import named_detectors
from jaxdm.physics.targets import Target
from jaxdm.studies.scenario import COUPLING_SET
from jaxdm.studies.shapes import checked_shapes, shapes_label

MAX_POINTS = 100_000
OTHER_SETS = "default"
"""In settings given by data set, the key for those that have no entry of their own."""

Axis = dict[Any, Any]
"""Labels, which become a result's coordinate, with the values that they stand for."""


def usual(value: Any) -> Any:
    """A default argument that ``is`` tells from the same value given by the user."""
    return type("Usual", (type(value),), {})(value)


def as_list(values: Any) -> list[Any]:
    """A single value counts as a list of one."""
    is_list = isinstance(values, Sequence) and not isinstance(values, str)
    if not is_list and getattr(values, "ndim", 0) == 0:
        return [values]
    require_few_points(len(values))
    return list(values)


def require_few_points(points: int) -> None:
    if points > MAX_POINTS:
        raise InputError(
            f"The grid has at least {points:,} points, past the limit of {MAX_POINTS:,}. Shorten "
            "an axis, or split the study."
        )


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
    if not entries:
        raise InputError(f"The study's {name} are empty. Give at least one.")
    for key, count in Counter(key for key, _ in entries).items():
        if isinstance(key, str) and not key.isprintable():
            raise InputError(f"The label {key!r} in {name} is not plain text. Choose another.")
        if count > 1:
            remedy = "Name each one" if can_be_labelled or name == "methods" else "Remove one"
            raise InputError(f"The study's {name} hold {key!r} twice. {remedy}.")
    return dict(entries)


def target_name(target: Any) -> str:
    return Target.parse(target).name


def targets_axis(targets: Any) -> Axis:
    """``["Si28", "Ge76"]`` is one set of targets; a list of such lists is several."""
    sets = as_list(targets)
    if any(str(entry).endswith(".toml") for entry in sets):
        raise InputError("Read the file first: detectors=jaxdm.read_analysis(path).")
    if sets and all(isinstance(entry, str | Target) for entry in sets):
        sets = [sets]

    def check(names: Any) -> tuple[str, ...]:
        return tuple(axis("targets", names, target_name))

    return axis("targets", sets, check, "+".join)


def _is_detector(value: Any) -> bool:
    """Or a data set, which stands for its detector."""
    return isinstance(getattr(value, "detector", value), Detector)


def _entries(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return list(value.values())
    return list(value) if isinstance(value, list | tuple) else []


def holds_detectors(value: Any) -> bool:
    is_analysis = hasattr(value, "detectors") or hasattr(value, "datasets")
    return is_analysis or _is_detector(value) or any(map(holds_detectors, _entries(value)))


def of_files(detectors: Any, what: str, argument: str) -> Any:
    """The halo or the interaction of the analysis files among the set-ups, if they have one."""
    found = [getattr(own, what) for own in (detectors, *_entries(detectors)) if hasattr(own, what)]
    if not eqx.tree_equal(*found or [None]):
        raise InputError(f"The analysis files differ in their {what}. Give the study {argument}.")
    return found[0] if found else None


def detectors_axis(detectors: Any) -> Axis:
    """Detectors by name for each set-up. A list or a dict of detectors is one set-up."""
    entries = _entries(detectors)
    if not entries or any(map(_is_detector, entries)):
        detectors = [detectors]

    def check(setup: Any) -> dict[str, Detector]:
        return named_detectors(getattr(setup, "detectors", setup))  # of an analysis file

    return axis("detectors", detectors, check, "+".join, can_be_labelled=True)


def windows_axis(windows: Any, names: Sequence[str]) -> Axis:
    if not isinstance(windows, Mapping) and all(map(np.isscalar, as_list(windows))):
        windows = [windows]

    def check(window: Any) -> Any:
        return energy_window("The window", window)

    return _axis_by_dataset("windows", windows, names, check, "{0[0]:g}-{0[1]:g}".format)


def backgrounds_axis(backgrounds: Any, names: Sequence[str]) -> Axis:
    return _axis_by_dataset("backgrounds", backgrounds, names, checked_shapes, shapes_label)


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

    if isinstance(values, Mapping) and _goes_by_dataset(values, names):
        values = [values]
    return axis(name, values, check_entry, label_entry, can_be_labelled=True)


def _goes_by_dataset(values: Mapping[Any, Any], names: Sequence[str]) -> bool:
    """Tells one entry that goes by data set from several that go by label.

    Keys that are all targets are no labels, even if the study has none of them.
    """
    if any(isinstance(value, Mapping) for value in values.values()):
        return False
    targets = [key if key in names else _target_or_none(key) for key in values if key != OTHER_SETS]
    in_study = COUPLING_SET in values or any(target in names for target in targets)
    return in_study or (bool(targets) and all(targets))


def _target_or_none(key: Any) -> str | None:
    try:
        return target_name(key)
    except InputError:
        return None


def by_target(settings: Mapping[str, Any], known: Sequence[str]) -> dict[str, Any]:
    """The settings under each target's standard name."""
    renamed: dict[str, Any] = {}
    for key, value in settings.items():
        name = key if key in known else _target_or_none(key)
        if name is None or name not in known:
            raise unknown_name("data set", key, known)
        if name in renamed:
            raise InputError(f"There are two entries for {name}. Remove one.")
        renamed[name] = value
    return renamed
