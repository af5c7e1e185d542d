"""A model with its detectors, halo, priors and events: what every kind of fit starts from."""

import math
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from traceback import extract_tb
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray
from numpyro import handlers

from jaxdm.core.errors import InputError, unknown_name, warn
from jaxdm.core.names import unused_name
from jaxdm.core.precision import require_float64
from jaxdm.core.validation import Numbers, is_traced, no_derivative, under_jit
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.detector import Detector
from jaxdm.experiment.naming import named_datasets
from jaxdm.experiment.response import Response
from jaxdm.likelihood.compiling import compiled
from jaxdm.likelihood.coordinates import Coordinates, Layout
from jaxdm.likelihood.density import background_parameters, plain_name
from jaxdm.likelihood.models import Model, WithKnownMass, checked_model, common_priors, fixed_halo
from jaxdm.likelihood.pieces import CONTEXT, Context, Datasets, Hypothesis, Prepared
from jaxdm.likelihood.priors import (
    WIMP_PARAMETERS,
    Fixed,
    Free,
    LogUniform,
    Normal,
    Prior,
    Uniform,
    as_prior,
    lowest_value,
)
from jaxdm.likelihood.tables import SignalTable, tabulate
from jaxdm.physics.halos import Halo, checked_halo
from jaxdm.physics.interactions import Interaction, checked_interaction, require_felt

Events: TypeAlias = tuple[tuple[Any, Any], ...]
"""The energies and the weights of each data set."""
Sites: TypeAlias = dict[str, dict[str, Any]]

_BACKGROUND_MODES = ("declared", "ignore")
_HALO_PARAMETERS = ("v0", "v_escape", "v_max", "density", "shells")
# For each eight e-folds of mass, which the default range spans: the masses in the scan of a fixed
# halo and of any other model, and the rows of a table.
_SCANNED, _SCANNED_IF_FLEXIBLE, _ROWS = 20, 32, 256
_RESPONSE_CELLS = 128
_NO_GRADIENT = (
    "A best fit cannot be differentiated. Differentiate jaxdm.log_likelihood, or use "
    'jaxdm.forecast(..., method="fixed-halo") for how the errors depend on the detectors.'
)
# NumPyro keeps one stack of handlers for all threads, so only one may run a model at a time.
# Models run only while JAX traces them: compiled code never waits here.
_HANDLER_STACK = threading.RLock()


class Plan(NamedTuple):
    """What decides the code of a fit, beside the model."""

    masses: int = 1
    """In the scan."""
    is_concave: bool = False
    """Whether the mass is the only parameter that is not a number of events."""
    observes: bool = True
    has_own_interaction: bool = False


class Setup(eqx.Module):
    """All that the runs of a batch share. Compiled functions take it as an argument."""

    model: Model = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    detectors: tuple[Detector, ...]
    bins: tuple[Numbers | None, ...]
    halo: Halo
    interaction: Interaction
    priors: dict[str, Prior]
    plan: Plan = eqx.field(static=True, default=Plan())
    layout: Any = None
    """A ``Layout``. The best fit of a concave plan needs none."""
    ranges: Numbers = None
    """[logarithm of the mass and of the cross section, lower and upper end]"""
    tables: tuple[SignalTable, ...] = ()
    responses: tuple[Response | None, ...] = ()


class Run:
    """One run inside compiled code."""

    def __init__(self, setup: Setup, events: Events, places: Sequence[Any] = ()) -> None:
        self.setup, self.datasets, self.prepared = setup, {}, {}
        for number, (name, arrays) in enumerate(zip(setup.names, events, strict=True)):
            dataset = Dataset.from_arrays(
                setup.detectors[number], *arrays, edges=setup.bins[number]
            )
            table = setup.tables[number] if setup.tables else None
            response = setup.responses[number] if setup.responses else None
            self.datasets[name] = dataset
            own = places[number] if places else None if table is None else table.places(dataset)
            self.prepared[name] = Prepared(table, own, response)

    def context(self) -> Context:
        return Context(dict(self.datasets), self.setup.halo, self.setup.interaction, self.prepared)

    def trace(self, value_of: Any, priors: Any = None, context: Context | None = None) -> Sites:
        """The model's sites, with each parameter set to ``value_of(site)``."""

        def substitute(site: dict[str, Any]) -> Any:
            return value_of(site) if site["type"] == "sample" and not site["is_observed"] else None

        model = handlers.substitute(self.setup.model.function, substitute_fn=substitute)
        priors = self.setup.priors if priors is None else priors
        token = CONTEXT.set(context or self.context())
        try:
            with _HANDLER_STACK:
                return handlers.trace(model).get_trace(dict(self.datasets), self.setup.halo, priors)
        finally:
            CONTEXT.reset(token)


def log_density(site: dict[str, Any]) -> Array:
    """A sample site's term in the logarithm of the joint density."""
    scale = 1.0 if site["scale"] is None else site["scale"]
    return jnp.sum(scale * site["fn"].log_prob(site["value"]))


def named_values(sites: Sites) -> dict[str, Any]:
    """The values of a trace's parameters and derived quantities."""
    return {
        name: site["value"]
        for name, site in sites.items()
        if site["type"] == "deterministic" or (site["type"] == "sample" and not site["is_observed"])
    }


def value_and_gradient(
    function: Callable[[dict[str, Array]], tuple[Array, Any]], position: dict[str, Array]
) -> tuple[tuple[Array, Any], dict[str, Array]]:
    """``jax.value_and_grad`` with ``has_aux``, taken forward in the mass and backward in the rest.

    In a fixed halo the costly spectrum depends on the mass alone, and so needs no backward pass.
    """
    if "mass" not in position:
        return jax.value_and_grad(function, has_aux=True)(position)

    def of_others(others: dict[str, Array]) -> tuple[Array, Any]:
        value, slope, extra = jax.jvp(
            lambda mass: function(others | {"mass": mass}),
            (position["mass"],),
            (jnp.ones_like(position["mass"]),),
            has_aux=True,
        )
        return value, (slope, extra)

    (value, (slope, extra)), gradient = jax.value_and_grad(of_others, has_aux=True)(position)
    return (value, extra), gradient | {"mass": slope}


@dataclass(frozen=True)
class Problem:
    """One run, or a batch, ready to be fitted. ``priors`` are those that the model uses."""

    setup: Setup
    datasets: dict[str, Dataset]
    priors: dict[str, Prior | str]
    batch_shape: tuple[int, ...]

    @property
    def runs(self) -> int:
        return self.batch_shape[0] if self.batch_shape else 1

    @property
    def is_traced(self) -> bool:
        return is_traced(self.setup, self.datasets) or under_jit()

    @property
    def slots(self) -> int:
        """The padded events, or the bins, of one run."""
        return sum(dataset.energies.shape[-1] for dataset in self.datasets.values())

    def hypothesis(self, values: Mapping[str, Any]) -> Hypothesis:
        """What the model gives to ``observe`` in the first run, for these parameters."""
        run = Run(replace(self.setup, tables=()), self.events(0))
        context = replace(run.context(), is_survey=True)
        sites = run.trace(lambda site: np.asarray(values[site["name"]]), context=context)
        return sites["cross_section"]["infer"]["hypothesis"]

    def events(self, runs: NDArray | int) -> Events:
        return _events(self.datasets, runs)

    def with_layout(self) -> "Problem":
        if self.setup.layout is not None:
            return self
        return replace(
            self, setup=replace(self.setup, layout=_survey(self.setup, self.datasets)[0])
        )


def make_problem(
    datasets: Sequence[Any],
    model: Any,
    halo: Halo | None,
    priors: Mapping[str, Any] | None,
    background: str,
    interaction: Interaction | None = None,
) -> Problem:
    require_float64()
    if background not in _BACKGROUND_MODES:
        raise unknown_name("treatment of background", background, _BACKGROUND_MODES)
    model, halo, declared = checked_model(model), checked_halo(halo), by_name(datasets)
    interaction = checked_interaction(interaction, *declared.values())
    of_file = getattr(datasets[0], "priors", None)
    batch_shape, given = _batch_shape(declared), _checked_priors(of_file) | _checked_priors(priors)
    names, fitted = tuple(declared), [_as_fitted(own, background) for own in declared.values()]
    fitted, halo, interaction, given = no_derivative(
        (fitted, halo, interaction, given), _NO_GRADIENT
    )
    named = dict(zip(names, fitted, strict=True))
    with _blaming(model):
        own = model.default_priors(named, halo) if model.default_priors else {}
        chosen = common_priors(named) | _checked_priors(own) | given
        detectors, bins = zip(*((own.detector, own.edges) for own in fitted), strict=True)
        # As arrays, so that Python's and NumPy's floats share one compiled function.
        setup = jax.tree.map(
            _as_array, Setup(model, names, detectors, bins, halo, interaction, chosen)
        )
        layout, read, notes = _concave_survey(setup, named) or _survey(setup, named)
    for name in given.keys() - set(read):
        _refuse_unused(name, read, model, common_priors(declared), background)
    if "given interaction" in notes:
        require_felt(interaction, *(detector.target for detector in detectors))
    elif not is_traced(interaction) and str(interaction) != str(checked_interaction(None)):
        raise InputError(
            f"The model {model.name} sets its own interaction, so {interaction} would be ignored. "
            "Leave that out, or build the model's Wimp with jaxdm.likelihood.pieces."
            "given_interaction()."
        )
    used: dict[str, Prior | str] = {name: chosen[name] for name in read}
    for site in () if layout is None else layout.sites:
        if site.name != "shell_shape":
            used.setdefault(site.name, f"{site.distribution}, set in the model")
    used = {name: used[name] for name in (*WIMP_PARAMETERS, *used) if name in used}
    setup = replace(setup, priors={name: setup.priors[name] for name in read}, layout=layout)
    return Problem(_prepared(setup, notes), named, used, batch_shape)


def _as_array(leaf: Any) -> Any:
    return leaf if is_traced(leaf) else np.asarray(leaf)


def _log_range(prior: Prior | None) -> tuple[float, float] | None:
    """That of a mass or a cross section, if it is plain and known."""
    if is_traced(prior):
        return None
    if isinstance(prior, Fixed):
        return math.log(prior.value), math.log(prior.value)
    if isinstance(prior, Uniform | LogUniform) and prior.low > 0:
        return math.log(prior.low), math.log(prior.high)
    return None


def _prepared(setup: Setup, notes: frozenset[str]) -> Setup:
    """With the plan, and with the tables or the responses that the model turned out to need."""
    masses, layout = _log_range(setup.priors.get("mass")), setup.layout
    if layout is None:
        ranges: Any = np.array([masses, _log_range(setup.priors["cross_section"])])
        is_fixed = ranges[0, 0] == ranges[0, 1]
    else:
        stack = jnp.stack if is_traced(layout) else np.stack
        ranges = stack([layout.box.lower[:2], layout.box.upper[:2]], axis=1)
        is_fixed = layout.sites[0].distribution == "Delta"
    spans = 1 if masses is None else math.ceil((masses[1] - masses[0]) / 8.1)
    scanned = 1 if is_fixed else spans * (_SCANNED if layout is None else _SCANNED_IF_FLEXIBLE)
    observes = bool(notes & {"table", "response"})
    plan = Plan(scanned, layout is None, observes, "own interaction" in notes)
    tables: tuple[SignalTable, ...] = ()
    responses: tuple[Response | None, ...] = ()
    if "table" in notes and masses is not None:
        shared = setup.halo, setup.interaction, ranges[0], 4 if is_fixed else spans * _ROWS
        tables = tuple(
            tabulate(detector, bins, *shared)
            for detector, bins in zip(setup.detectors, setup.bins, strict=True)
        )
    if "response" in notes or (observes and not tables):
        responses = tuple(
            None if own.resolution is None else Response.of(own, _RESPONSE_CELLS)
            for own in setup.detectors
        )
    return replace(setup, plan=plan, ranges=ranges, tables=tables, responses=responses)


def _concave_survey(setup: Setup, datasets: Datasets) -> tuple[None, tuple[str, ...], Any] | None:
    """What ``_survey`` would find of ``fixed-halo``, if its priors leave ln L concave."""
    function, priors = setup.model.function, setup.priors
    sizes = [
        key for name, own in datasets.items() for key in background_parameters(name, own.detector)
    ]
    is_concave = (
        function in (fixed_halo, WithKnownMass(fixed_halo))
        and all(_log_range(priors[name]) for name in WIMP_PARAMETERS)
        and not isinstance(priors["cross_section"], Fixed)
        and all(isinstance(priors[key], Fixed | Normal | Uniform | Free) for key in sizes)
    )
    read = *WIMP_PARAMETERS, *sizes, *["known_mass"] * isinstance(function, WithKnownMass)
    return (None, read, frozenset({"table", "given interaction"})) if is_concave else None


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


class _Survey(eqx.Module):
    layout: Layout
    priors_read: tuple[str, ...] = eqx.field(static=True)
    notes: frozenset[str] = eqx.field(static=True)


def _survey(setup: Setup, datasets: Datasets) -> tuple[Layout, tuple[str, ...], frozenset[str]]:
    """The model's parameters, the priors that it reads, and how it calls ``observe``."""
    found = _run_survey((), replace(setup, tables=()), _events(datasets, 0))
    return jax.tree.map(_as_array, found.layout), found.priors_read, found.notes


@compiled
def _run_survey(_: tuple[()], setup: Setup, events: Events) -> _Survey:
    run, coordinates, priors = Run(setup, events), Coordinates(), _ReadPriors(setup.priors)
    context = replace(run.context(), is_survey=True)
    sites = run.trace(coordinates.add, priors, context)
    read = tuple(priors.read)
    return _Survey(coordinates.layout(sites, read), read, frozenset(context.notes))


def _events(datasets: Datasets, runs: NDArray | int) -> Events:
    def pick(array: Any) -> Any:
        return array.reshape(-1, array.shape[-1]).take(runs, axis=0, mode="clip")

    return tuple((pick(dataset.energies), pick(dataset.weights)) for dataset in datasets.values())


def by_name(datasets: Sequence[Any]) -> dict[str, Dataset]:
    """The data sets as a model sees them."""
    named: dict[str, Dataset] = {}
    for name, dataset in named_datasets(datasets).items():
        named[unused_name(plain_name(name), named)] = dataset
    return named


def _as_fitted(dataset: Dataset, background: str) -> Dataset:
    detector = dataset.detector
    if background == "ignore":
        detector = detector.replace(background=None)
    return Dataset.from_arrays(detector, *jax.tree.map(_as_array, (*dataset.arrays, dataset.edges)))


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
        if is_traced(prior):
            continue
        is_positive = name in WIMP_PARAMETERS + _HALO_PARAMETERS
        if (is_positive or name.startswith("background_")) and lowest_value(prior) < 0:
            raise InputError(f"The prior of {name} is {prior}. Keep it from going below zero.")
        if is_positive and isinstance(prior, Fixed) and prior.value == 0:
            raise InputError(f"The prior of {name} is {prior}. Give a value above zero.")
    return priors


def _refuse_unused(
    name: str, read: Sequence[str], model: Model, common: Mapping[str, Prior], background: str
) -> None:
    if name not in common and name not in _HALO_PARAMETERS:
        raise unknown_name(f"parameter of the model {model.name}:", name, read)
    if not (name.startswith("background_") and background == "ignore"):
        warn(f"The model {model.name} does not use the prior that was given for {name}.")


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
