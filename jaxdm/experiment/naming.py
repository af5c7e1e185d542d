"""The ways in which every function takes data sets: one by one, as a list, or as a dict."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxdm.core.errors import InputError
from jaxdm.core.names import unused_name
from jaxdm.experiment.dataset import Dataset, checked_dataset
from jaxdm.experiment.detector import Detector, checked_detector


def named_datasets(items: Any) -> dict[str, Dataset]:
    """Data sets by name. Those without one are called after their targets: Ge76, Ge76_2, …"""
    named = _by_name(items, "datasets", "data set")
    return {name: checked_dataset(own, takes_bins=True) for name, own in named.items()}


def named_detectors(items: Any) -> dict[str, Detector]:
    """The same for detectors, or for those of data sets."""
    named = _by_name(items, "detectors", "detector")
    return {name: checked_detector(getattr(own, "detector", own)) for name, own in named.items()}


def _by_name(items: Any, attribute: str, what: str) -> dict[str, Any]:
    if isinstance(items, list | tuple) and len(items) == 1:
        return _by_name(items[0], attribute, what)
    items = getattr(items, attribute, items)  # of an analysis file
    if isinstance(items, Mapping):
        named = {str(name): own for name, own in items.items()}
    else:
        named = {}
        several = isinstance(items, Iterable) and not isinstance(items, str | Dataset | np.ndarray)
        for own in items if several else [items]:
            target = getattr(getattr(own, "detector", own), "target", "")
            named[unused_name(str(target), named)] = own
    if not named:
        raise InputError(f"At least one {what} is needed, and none was given.")
    return named
