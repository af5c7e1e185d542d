"""A model with its detectors, halo, priors and events: what every kind of fit starts from."""

import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from traceback import extract_tb
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
from numpy.typing import NDArray
from numpyro import handlers

from jaxdm.core.errors import InputError, unknown_name, warn
from jaxdm.core.precision import require_float64
from jaxdm.core.validation import is_traced, under_jit
from jaxdm.experiment.dataset import Dataset, checked_dataset
from jaxdm.experiment.detector import Detector
from jaxdm.likelihood.coordinates import Coordinates, Layout
from jaxdm.likelihood.models import Model, checked_model, common_priors
from jaxdm.likelihood.pieces import Datasets
from jaxdm.likelihood.priors import WIMP_PARAMETERS, Fixed, Prior, as_prior, lowest_value
from jaxdm.physics.halos import Halo, checked_halo

Events: TypeAlias = tuple[tuple[Any, Any], ...]
"""The energies and the weights of each data set."""

_BACKGROUND_MODES = ("declared", "ignore")
_HALO_PARAMETERS = ("v0", "v_escape", "v_max", "density", "shells")
# NumPyro keeps one stack of handlers for all threads, so only one may run a model at a time.
# Models run only while JAX traces them: compiled code never waits here.
_HANDLER_STACK = threading.RLock()


class Setup(eqx.Module):
    """All that the runs of a batch share. Compiled functions take it as an argument."""

    model: Model = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    detectors: tuple[Detector, ...]
    halo: Halo
    priors: dict[str, Prior]

    def datasets(self, events: Events) -> dict[str, Dataset]:
        parts = zip(self.names, self.detectors, events, strict=True)
        return {name: Dataset.from_arrays(detector, *arrays) for name, detector, arrays in parts}

    def trace(self, events: Events, value_of: Any, priors: Any = None) -> dict[str, Any]:
        """The model's sites, with each parameter set to ``value_of(site)``."""

        def substitute(site: dict[str, Any]) -> Any:
            return value_of(site) if site["type"] == "sample" and not site["is_observed"] else None

        model = handlers.substitute(self.model.function, substitute_fn=substitute)
        priors = self.priors if priors is None else priors
        with _HANDLER_STACK:
            return handlers.trace(model).get_trace(self.datasets(events), self.halo, priors)


@dataclass(frozen=True)
class Problem:
    """One run, or a batch, ready to be fitted. ``priors`` are those that the model uses."""

    setup: Setup
    datasets: dict[str, Dataset]
    layout: Layout
    priors: dict[str, Prior | str]
    batch_shape: tuple[int, ...]

    @property
    def runs(self) -> int:
        return self.batch_shape[0] if self.batch_shape else 1

    def events(self, runs: NDArray | int) -> Events:
        return _events(self.datasets, runs)

    def counts(self, runs: NDArray) -> NDArray:
        """The events in all data sets together, for each of these runs."""
        return np.sum([weights.sum(axis=-1) for _, weights in self.events(runs)], axis=0)


def make_problem(
    datasets: Sequence[Any],
    model: Any,
    halo: Halo | None,
    priors: Mapping[str, Any] | None,
    background: str,
) -> Problem:
    require_float64()
    if is_traced(datasets, halo) or under_jit():
        raise InputError("Fits compile and batch themselves. Call them outside jit and vmap.")
    if background not in _BACKGROUND_MODES:
        raise unknown_name("treatment of background", background, _BACKGROUND_MODES)
    model, halo, declared = checked_model(model), checked_halo(halo), by_name(datasets)
    batch_shape = _batch_shape(declared)
    named = {name: _as_fitted(dataset, background) for name, dataset in declared.items()}
    given = _checked_priors(priors)
    with _blaming(model):
        own = model.default_priors(named, halo) if model.default_priors else {}
        chosen = common_priors(named) | _checked_priors(own) | given
        detectors = tuple(dataset.detector for dataset in named.values())
        # As arrays, so that Python's and NumPy's floats share one compiled function.
        setup = jax.tree.map(np.asarray, Setup(model, tuple(named), detectors, halo, chosen))
        layout = jax.tree.map(np.asarray, _survey(setup, _events(named, 0)))
    for name in given.keys() - set(layout.priors_read):
        _refuse_unused(name, layout, model, common_priors(declared))
    used: dict[str, Prior | str] = {name: chosen[name] for name in layout.priors_read}
    for site in layout.sites:
        used.setdefault(site.name, f"{site.distribution}, set in the model")
    used = {name: used[name] for name in (*WIMP_PARAMETERS, *used) if name in used}
    setup = replace(setup, priors={name: setup.priors[name] for name in layout.priors_read})
    return Problem(jax.device_put(setup), named, layout, used, batch_shape)


class _ReadPriors(Mapping[str, Prior]):
    """Remembers which priors a model asks for."""

    def __init__(self, priors: dict[str, Prior]) -> None:
        self._priors = priors
        self.read: dict[str, Prior] = {}

    def __getitem__(self, name: str) -> Prior:
        return self.read.setdefault(name, self._priors[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._priors)

    def __len__(self) -> int:
        return len(self._priors)


@jax.jit
def _survey(setup: Setup, events: Events) -> Layout:
    coordinates, priors = Coordinates(), _ReadPriors(setup.priors)
    sites = setup.trace(events, coordinates.add, priors)
    return coordinates.layout(sites, tuple(priors.read))


def _events(datasets: Datasets, runs: NDArray | int) -> Events:
    def pick(array: Any) -> NDArray:
        return np.atleast_2d(array).take(runs, axis=0, mode="clip")

    return tuple((pick(dataset.energies), pick(dataset.weights)) for dataset in datasets.values())


def by_name(datasets: Sequence[Any]) -> dict[str, Dataset]:
    """The data sets as a model sees them, from several or from one dict of them."""
    if len(datasets) == 1 and isinstance(datasets[0], Mapping):
        pairs = [(str(name), checked_dataset(dataset)) for name, dataset in datasets[0].items()]
    else:
        pairs = [(checked_dataset(dataset).detector.target.name, dataset) for dataset in datasets]
    if not pairs:
        raise InputError("A fit needs at least one data set.")
    named: dict[str, Dataset] = {}
    for given, dataset in pairs:
        # Names become those of NetCDF variables, which cannot hold a slash.
        stem = "".join(c if c.isprintable() and c != "/" else "_" for c in given)
        candidates = (f"{stem}_{n}" if n > 1 else stem for n in range(1, len(pairs) + 1))
        named[next(name for name in candidates if name not in named)] = dataset
    return named


def _as_fitted(dataset: Dataset, background: str) -> Dataset:
    detector = dataset.detector
    if background == "ignore":
        detector = detector.replace(background=None)
    return Dataset.from_arrays(detector, *jax.tree.map(np.asarray, dataset.arrays))


def _batch_shape(datasets: Datasets) -> tuple[int, ...]:
    shapes = {dataset.batch_shape for dataset in datasets.values()} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 or shape == (0,) for shape in shapes):
        raise InputError(
            f"The batches are empty, or have different or nested sizes: {sorted(shapes)}. Give "
            "every data set one entry for each run."
        )
    return shapes.pop() if shapes else ()


def _checked_priors(given: Mapping[str, Any] | None) -> dict[str, Prior]:
    if not isinstance(given, Mapping | None):
        raise InputError('The priors must be a dict, such as {"mass": (1, 100)}.')
    priors = {name: as_prior(name, prior) for name, prior in (given or {}).items()}
    for name, prior in priors.items():
        is_positive = name in WIMP_PARAMETERS + _HALO_PARAMETERS
        if (is_positive or name.startswith("background_")) and lowest_value(prior) < 0:
            raise InputError(f"The prior of {name} is {prior}. Keep it from going below zero.")
        if is_positive and isinstance(prior, Fixed) and prior.value == 0:
            raise InputError(f"The prior of {name} is {prior}. Give a value above zero.")
    return priors


def _refuse_unused(name: str, layout: Layout, model: Model, common: Mapping[str, Prior]) -> None:
    if name in _HALO_PARAMETERS or name in WIMP_PARAMETERS:
        warn(f"The model {model.name} does not use the prior that was given for {name}.")
    elif name not in common:
        raise unknown_name(f"parameter of the model {model.name}:", name, layout.priors_read)


@contextmanager
def _blaming(model: Model) -> Iterator[None]:
    """Report an error in a model file by its line, as bad input."""
    try:
        yield
    except Exception as error:
        if model.source is None or isinstance(error, InputError):
            raise
        raise model_file_error(model.source[1], error) from error


def model_file_error(path: str, error: Exception) -> InputError:
    lines = [frame.lineno for frame in extract_tb(error.__traceback__) if frame.filename == path]
    where = f"{path}, line {lines[-1]}" if lines else path
    reason = str(error).partition("\n")[0]
    return InputError(
        f"{where}: {type(error).__name__}: {reason}. A model file defines "
        "model(datasets, halo, priors), written with NumPyro and jax.numpy."
    )
