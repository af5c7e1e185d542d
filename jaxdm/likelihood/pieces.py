"""The pieces from which models are built: see the files in ``models/``."""

from collections.abc import Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpyro
from jaxtyping import Array

from jaxdm.core.correlated import total
from jaxdm.core.errors import InputError, unknown_name
from jaxdm.core.validation import Scalar
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.response import Response
from jaxdm.likelihood.density import (
    Spectrum,
    background_parameters,
    background_spectrum,
    data_term,
    signal_spectrum,
)
from jaxdm.likelihood.priors import Fixed, Normal, Priors
from jaxdm.likelihood.tables import REFERENCE, Places, SignalTable
from jaxdm.physics.backgrounds import AnyBackground, BackgroundSum, placed_background
from jaxdm.physics.halos import Halo
from jaxdm.physics.interactions import Interaction, SpinIndependent
from jaxdm.physics.wimp import Wimp

Datasets: TypeAlias = Mapping[str, Dataset]
Backgrounds: TypeAlias = Mapping[str, AnyBackground]

CELLS = 16
"""Cells in the integral for the expected count, which is then good to 0.1%."""


class Hypothesis(NamedTuple):
    """What ``observe`` was given, and what follows. Fits read it from the cross section's site."""

    datasets: Datasets
    halo: Halo
    interaction: Interaction
    backgrounds: Backgrounds
    signals: dict[str, Spectrum]
    """For 1 cm²."""
    is_changed: bool
    """Whether the data sets are other than the fit's."""

    @property
    def events_per_cross_section(self) -> Array:
        return total(signal.total for signal in self.signals.values())

    def spectrum(self, name: str, cross_section: Scalar) -> Spectrum:
        background = background_spectrum(self.datasets[name], self.backgrounds.get(name))
        return self.signals[name].times(cross_section).plus(background)


class Prepared(NamedTuple):
    """What a fit has worked out for a data set, whatever the parameters."""

    table: SignalTable | None = None
    places: Places | None = None
    response: Response | None = None


@dataclass
class Context:
    """The fit that is running a model. What is prepared holds only for these very objects."""

    datasets: Datasets = field(default_factory=dict)
    halo: Halo | None = None
    interaction: Interaction = field(default_factory=SpinIndependent)
    prepared: Mapping[str, Prepared] = field(default_factory=dict)
    is_survey: bool = False
    """Only the parameters are wanted, so ``observe`` computes nothing."""
    mass: Any = None
    notes: set[str] = field(default_factory=set)


CONTEXT: ContextVar[Context] = ContextVar("fit")


def sample(name: str, priors: Priors, hypothesis: Hypothesis | None = None) -> Array:
    """The parameter of this name, as a NumPyro site with the prior that the user can set."""
    if name not in priors:
        raise InputError(
            f"The model needs a prior for {name!r}. Add it to the model's default_priors, or to "
            "the priors of the fit."
        )
    prior = priors[name]
    if isinstance(prior, Fixed):
        value = numpyro.deterministic(name, jnp.asarray(prior.value))
    else:
        value = numpyro.sample(name, prior.distribution(), infer={"hypothesis": hypothesis})
    if isinstance(prior, Normal):
        value = jnp.where(prior.sigma > 0, value, prior.mean)
    if name == "mass":
        CONTEXT.get(Context()).mass = value
    return value


def sample_backgrounds(datasets: Datasets, priors: Priors) -> dict[str, AnyBackground]:
    """Each data set's declared background, with its events as the parameter ``background_NAME``.

    Several backgrounds of one data set have the parameters ``background_NAME_PART``.
    """
    backgrounds: dict[str, AnyBackground] = {}
    for name, dataset in datasets.items():
        declared = background_parameters(name, dataset.detector)
        parts = tuple(own.with_events(sample(key, priors)) for key, own in declared.items())
        if parts:
            names = tuple(dataset.detector.backgrounds)
            backgrounds[name] = parts[0] if len(parts) == 1 else BackgroundSum(parts, names)
    return backgrounds


def given_interaction() -> Interaction:
    """The interaction that the fit was given, for a model that builds a ``Wimp`` of its own."""
    context = CONTEXT.get(Context())
    context.notes.add("given interaction")
    return context.interaction


def observe(
    datasets: Datasets,
    mass: Scalar,
    halo: Halo,
    priors: Priors,
    backgrounds: Backgrounds | None = None,
    interaction: Interaction | None = None,
) -> None:
    """Sample the cross section, and add the terms of ``log_likelihood`` for all data sets.

    ``backgrounds`` go by the data sets' names, and default to ``sample_backgrounds``.
    ``interaction`` defaults to the one that the fit was given.
    """
    context = CONTEXT.get(Context())
    if backgrounds is None:
        backgrounds = sample_backgrounds(datasets, priors)
    for name in backgrounds.keys() - datasets.keys():
        raise unknown_name("data set", name, datasets)
    backgrounds = {name: _placed(own, datasets[name]) for name, own in backgrounds.items()}
    interaction = given_interaction() if interaction is None else interaction
    if interaction is not context.interaction:
        context.notes.add("own interaction")
    wimp = Wimp(mass, REFERENCE, interaction)
    is_fixed = halo is context.halo and interaction is context.interaction and mass is context.mass
    signals = {
        name: _signal(context, name, own, wimp, halo, is_fixed) for name, own in datasets.items()
    }
    is_changed = any(datasets.get(name) is not own for name, own in context.datasets.items())
    hypothesis = Hypothesis(datasets, halo, interaction, backgrounds, signals, is_changed)
    cross_section = sample("cross_section", priors, hypothesis)
    numpyro.deterministic("signal_events", cross_section * hypothesis.events_per_cross_section)
    if not context.is_survey:
        terms = (data_term(d, hypothesis.spectrum(n, cross_section)) for n, d in datasets.items())
        numpyro.factor("events", total(terms))


def _signal(
    context: Context, name: str, dataset: Dataset, wimp: Wimp, halo: Halo, is_fixed: bool
) -> Spectrum:
    """For 1 cm², by the cheapest way that holds."""
    is_given = dataset is context.datasets.get(name)
    if context.is_survey:
        context.notes.add("table" if is_given and is_fixed else "response")
        return Spectrum(1.0, 0.0, jnp.zeros_like)
    table, places, response = context.prepared.get(name, Prepared()) if is_given else Prepared()
    if is_fixed and table is not None and places is not None:
        stencil = table.stencil(jnp.log(wimp.mass))
        shape = jnp.maximum(table.shape(places, stencil.row, stencil.weights), 0.0)
        one = Spectrum(1.0, shape, lambda x: jnp.interp(x, table.edges, stencil.mix(table.shares)))
        return one.times(table.events(stencil)[0])
    if response is None:
        return signal_spectrum(dataset, wimp, halo, CELLS).times(1 / REFERENCE)
    signal = response.signal(wimp, halo)
    at_data = signal.counts(dataset.edges) if dataset.is_binned else signal.rate(dataset.energies)
    return Spectrum(signal.total, at_data, signal.cumulative).times(1 / REFERENCE)


def _placed(background: AnyBackground, dataset: Dataset) -> AnyBackground:
    detector = dataset.detector
    return placed_background(background, detector.window, detector.target.mass_number)
