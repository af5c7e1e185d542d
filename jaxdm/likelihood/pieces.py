"""The pieces from which models are built: see the files in ``models/``."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpyro
from jaxtyping import Array

from jaxdm.core.correlated import total
from jaxdm.core.errors import InputError
from jaxdm.core.validation import Scalar
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.response import expected_counts, recorded_rate
from jaxdm.likelihood.priors import Fixed, Priors
from jaxdm.physics.backgrounds import Background, placed_background
from jaxdm.physics.halos import Halo
from jaxdm.physics.wimp import Wimp

Datasets: TypeAlias = Mapping[str, Dataset]
Backgrounds: TypeAlias = Mapping[str, Background]

CELLS = 16
"""Cells in the integral for the expected count, which is then good to 0.1%."""
# Signals are computed at this cross section, in cm², and scaled.
_REFERENCE = 1e-44


class Hypothesis(NamedTuple):
    """What ``observe`` was given. Fits read it from the cross section's site."""

    halo: Halo
    backgrounds: Backgrounds
    events_per_cross_section: Array


def sample(name: str, priors: Priors, hypothesis: Hypothesis | None = None) -> Array:
    """The parameter of this name, as a NumPyro site with the prior that the user can set."""
    if name not in priors:
        raise InputError(
            f"The model needs a prior for {name!r}. Add it to the model's default_priors, or to "
            "the priors of the fit."
        )
    prior = priors[name]
    if isinstance(prior, Fixed):
        return numpyro.deterministic(name, jnp.asarray(prior.value))
    return numpyro.sample(name, prior.distribution(), infer={"hypothesis": hypothesis})


def sample_backgrounds(datasets: Datasets, priors: Priors) -> dict[str, Background]:
    """Each declared background, with its events as the parameter ``background_NAME``."""
    return {
        name: dataset.detector.background.with_events(sample(f"background_{name}", priors))
        for name, dataset in datasets.items()
        if dataset.detector.background is not None
    }


def events_per_cross_section(datasets: Datasets, mass: Scalar, halo: Halo) -> Array:
    """The signal events that all data sets together expect, per cm²."""
    wimp = Wimp(mass, _REFERENCE)
    counts = [expected_counts(d.detector, wimp, halo, cells=CELLS) for d in datasets.values()]
    return total(counts) / _REFERENCE


def observe(
    datasets: Datasets,
    mass: Scalar,
    halo: Halo,
    priors: Priors,
    backgrounds: Backgrounds | None = None,
) -> None:
    """Sample the cross section, and add the extended unbinned likelihood of all data sets.

    ln L = Σ over events of ln(signal rate + background rate) − expected events.
    ``backgrounds`` go by the data sets' names, and default to ``sample_backgrounds``.
    """
    if backgrounds is None:
        backgrounds = sample_backgrounds(datasets, priors)
    backgrounds = {name: _placed(b, datasets[name]) for name, b in backgrounds.items()}
    sensitivity = events_per_cross_section(datasets, mass, halo)
    cross_section = sample("cross_section", priors, Hypothesis(halo, backgrounds, sensitivity))
    log_likelihood = -numpyro.deterministic("signal_events", cross_section * sensitivity)
    for name, dataset in datasets.items():
        rates = recorded_rate(dataset.energies, dataset.detector, Wimp(mass, _REFERENCE), halo)
        rates *= cross_section / _REFERENCE
        if name in backgrounds:
            rates += backgrounds[name].rate(dataset.energies)
            log_likelihood -= backgrounds[name].events
        rates = jnp.where(dataset.weights > 0, rates, 1.0)
        log_likelihood += jnp.sum(dataset.weights * jnp.log(rates))
    numpyro.factor("events", log_likelihood)


def _placed(background: Background, dataset: Dataset) -> Background:
    detector = dataset.detector
    return placed_background(background, detector.window, detector.target.mass_number)
