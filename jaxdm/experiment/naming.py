"""The ways in which every function takes data sets: one by one, as a list, or as a dict."""

from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import numpy as np

from jaxdm.core.errors import InputError, warn
from jaxdm.core.names import unused_name
from jaxdm.experiment.dataset import Dataset, checked_dataset
from jaxdm.experiment.detector import Detector, checked_detector
from jaxdm.physics.halos import StandardHalo
from jaxdm.physics.interactions import SpinIndependent

_REPEATED = "A data set is given twice, which doubles its exposure. Give it once."


def named_datasets(items: Any, *, refuses_repeats: bool = False) -> dict[str, Dataset]:
    """Data sets by name. Those without one are called after their targets: Ge76, Ge76_2, …"""
    named = _by_name(items, "datasets", "data set")
    named = {name: checked_dataset(own, takes_bins=True) for name, own in named.items()}
    # An expected spectrum can stand for two like detectors.
    recorded = [id(own) for own in named.values() if own.variances is None or refuses_repeats]
    if len(set(recorded)) < len(recorded):
        if refuses_repeats:
            raise InputError(_REPEATED)
        warn(_REPEATED)
    return named


def named_detectors(items: Any) -> dict[str, Detector]:
    """The same for detectors, or for those of data sets."""
    named = _by_name(items, "detectors", "detector")
    return {name: checked_detector(getattr(own, "detector", own)) for name, own in named.items()}


def datasets_among(items: Any) -> dict[str, Dataset]:
    """Those that are data sets, by the names of ``named_detectors``."""
    if not items:
        return {}
    named = _by_name(items, "detectors", "detector")
    return {name: own for name, own in named.items() if isinstance(own, Dataset)}


def _by_name(items: Any, attribute: str, what: str) -> dict[str, Any]:
    if isinstance(items, list | tuple) and len(items) == 1:
        return _by_name(items[0], attribute, what)
    if hasattr(items, attribute):
        _require_defaults(items, attribute)
        items = getattr(items, attribute)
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


def _require_defaults(analysis: Any, attribute: str) -> None:
    """Only its data sets are taken from an analysis file, so its other settings would be lost."""
    for name, usual in (("halo", StandardHalo()), ("interaction", SpinIndependent())):
        if not eqx.tree_equal(getattr(analysis, name, usual), usual):
            raise InputError(
                f"This analysis file has its own {name}. Pass analysis.{attribute}, with "
                f"{name}=analysis.{name} where the function takes one."
            )
