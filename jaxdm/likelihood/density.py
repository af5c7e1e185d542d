"""ln L itself."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxdm.core.errors import InputError, unknown_name
from jaxdm.core.validation import Numbers, Scalar, non_negative
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.detector import Detector
from jaxdm.experiment.naming import named_datasets
from jaxdm.experiment.response import CELLS, cumulative_counts, expected_counts, recorded_rate
from jaxdm.physics.backgrounds import AnyBackground
from jaxdm.physics.halos import Halo
from jaxdm.physics.wimp import Wimp


class Spectrum(NamedTuple):
    """What a signal, a background or their sum expects of one data set."""

    total: Numbers
    at_data: Numbers
    """Events per keV at each event, or events in each bin."""
    cumulative: Callable[[Array], Numbers]
    """The events below each energy."""

    def times(self, factor: Scalar) -> "Spectrum":
        return Spectrum(
            factor * self.total, factor * self.at_data, lambda x: factor * self.cumulative(x)
        )

    def plus(self, other: "Spectrum") -> "Spectrum":
        return Spectrum(
            self.total + other.total,
            self.at_data + other.at_data,
            lambda x: self.cumulative(x) + other.cumulative(x),
        )


def log_likelihood(
    *datasets: Any,
    wimp: Wimp,
    halo: Halo | None = None,
    backgrounds: Mapping[str, Scalar] | None = None,
) -> Array:
    """The extended likelihood of events or bins, as a pure JAX function.

        ln L = Σ w ln λ − expected events − Σ (b − declared)² / 2σ²

    λ is the rate of signal and background at each event in 1/keV, or their count in each bin, and
    w the event's weight or the bin's count. The last sum is over the backgrounds that have an
    uncertainty σ. Constants such as ln w! are left out. It works under ``jit``, ``vmap`` and
    ``grad``, and a batch gives one number for each run.

    Args:
        datasets: one by one, as a list, or as a dict by name.
        wimp: the mass in GeV, the cross section in cm², and the interaction.
        halo: the standard one by default.
        backgrounds: events b in place of the declared ones. A key is the name of a data set that
            has one background, a background's own name, or the parameter's name in a fit.

    Examples:
        >>> import jaxdm
        >>> flat = jaxdm.ConstantBackground(events=2, uncertainty=0.5)
        >>> run = jaxdm.Dataset(jaxdm.Detector("Ge76", 1e3, (0, 1), background=flat), [0.3])
        >>> none = jaxdm.Wimp(50, 0)
        >>> print(f"{jaxdm.log_likelihood(run, wimp=none, backgrounds={'Ge76': 1}):.2f}")
        -1.50
    """
    named = named_datasets(datasets)
    sizes = _sizes_by_parameter(named, backgrounds or {})
    value = jnp.zeros(())
    for name, dataset in named.items():
        spectrum = signal_spectrum(dataset, wimp, halo)
        for parameter, declared in background_parameters(name, dataset.detector).items():
            events = sizes.get(parameter, declared.events)
            spectrum = spectrum.plus(background_spectrum(dataset, declared.with_events(events)))
            if parameter in sizes and not declared.free:
                sigma = declared.events * declared.uncertainty
                pull = (events - declared.events) / jnp.where(sigma > 0, sigma, jnp.inf)
                value -= pull**2 / 2
        value += data_term(dataset, spectrum)
    return value


def data_term(dataset: Dataset, spectrum: Spectrum) -> Array:
    """Σ w ln λ − expected events."""
    return event_terms(dataset, spectrum).sum(axis=-1) - spectrum.total


def event_terms(dataset: Dataset, spectrum: Spectrum) -> Array:
    return dataset.weights * jnp.log(jnp.where(dataset.weights > 0, spectrum.at_data, 1.0))


def signal_spectrum(
    dataset: Dataset, wimp: Wimp, halo: Halo | None, cells: int = CELLS
) -> Spectrum:
    detector = dataset.detector

    def cumulative(energies: Array) -> Array:
        return cumulative_counts(energies, detector, wimp, halo, cells=max(cells, 64))

    if dataset.edges is not None:
        below = cumulative(dataset.edges)
        return Spectrum(below[-1], jnp.maximum(jnp.diff(below), 0.0), cumulative)
    rates = recorded_rate(dataset.energies, detector, wimp, halo)
    return Spectrum(expected_counts(detector, wimp, halo, cells=cells), rates, cumulative)


def background_spectrum(dataset: Dataset, background: AnyBackground | None) -> Spectrum:
    if background is None:
        return Spectrum(0.0, 0.0, jnp.zeros_like)
    if dataset.edges is None:
        return Spectrum(background.events, background.rate(dataset.energies), background.cumulative)
    counts = jnp.maximum(jnp.diff(background.cumulative(dataset.edges)), 0.0)
    return Spectrum(background.events, counts, background.cumulative)


def background_parameters(name: str, detector: Detector) -> dict[str, Any]:
    """A data set's backgrounds by parameter: ``background_NAME``, then ``_PART`` for several."""
    parts = detector.backgrounds
    return {
        plain_name(f"background_{name}_{own}" if len(parts) > 1 else f"background_{name}"): part
        for own, part in parts.items()
    }


def plain_name(name: str) -> str:
    """Names become those of NetCDF variables, which cannot hold a slash."""
    return "".join(c if c.isprintable() and c != "/" else "_" for c in name)


def _sizes_by_parameter(datasets: Mapping[str, Dataset], given: Any) -> dict[str, Scalar]:
    if not isinstance(given, Mapping):
        raise InputError('backgrounds is a dict of events by name, such as {"Ge76": 12.5}.')
    meanings: dict[str, set[str]] = {}
    for name, dataset in datasets.items():
        parameters = background_parameters(name, dataset.detector)
        for parameter, own in zip(parameters, dataset.detector.backgrounds, strict=True):
            for key in (parameter, parameter.removeprefix("background_"), name, own):
                meanings.setdefault(key, set()).add(parameter)
    sizes = {}
    for key, events in given.items():
        if key not in meanings:
            raise unknown_name("declared background", key, meanings)
        parameter, *others = sorted(meanings[key])
        if others:
            raise InputError(
                f"{key!r} can mean several backgrounds. Name one of {[parameter, *others]}."
            )
        sizes[parameter] = non_negative(f"The events of the background {key}", events)
    return sizes
