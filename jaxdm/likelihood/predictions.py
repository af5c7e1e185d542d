"""What fitted parameters predict: binned spectra, the speed distribution, and the terms of ln L."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.scipy.special import gammaln
from jaxtyping import Array
from numpy.typing import NDArray

from jaxdm.experiment.dataset import Dataset
from jaxdm.likelihood.compiling import compiled
from jaxdm.likelihood.density import Spectrum, background_spectrum, event_terms
from jaxdm.likelihood.pieces import Datasets
from jaxdm.likelihood.problem import Events, Problem, Run, Setup

_BINS = 20
_DRAWS_PER_CHAIN, _DRAWS_AT_ONCE = 250, 200
_MOST_OBSERVATIONS = 256
_SPEEDS = np.linspace(0.0, 1000.0, 201)


def bin_edges(dataset: Dataset) -> NDArray:
    """Bins from the threshold to a little beyond the last event: equal ones, or the data's own.

    A spectrum with few bins ends in some of no width.
    """
    low, high = map(float, dataset.detector.window)
    reach = dataset.events.max(initial=low) - low
    top = min(high, low + 2 * reach) if reach else high
    if dataset.edges is None:
        return np.linspace(low, top, _BINS + 1)
    count = min(np.searchsorted(dataset.edges, top), len(dataset.edges) - 1)
    index = np.arange(_BINS + 1) * -(-count // _BINS)
    return np.asarray(dataset.edges)[np.minimum(index, count)]


def observed_counts(datasets: Datasets) -> xr.Dataset:
    """The events of each data set in bins, as ArviZ's group ``observed_data``."""
    edges = np.array([bin_edges(dataset) for dataset in datasets.values()])
    counts = [
        np.histogram(dataset.energies, own, weights=dataset.weights)[0]
        for dataset, own in zip(datasets.values(), edges, strict=True)
    ]
    return xr.Dataset(
        {"counts": (("dataset", "bin"), np.array(counts))},
        {
            "dataset": list(datasets),
            "bin": np.arange(_BINS),
            "bin_start": (("dataset", "bin"), edges[:, :-1], {"units": "keV"}),
            "bin_stop": (("dataset", "bin"), edges[:, 1:], {"units": "keV"}),
        },
    )


def predictive_groups(
    problem: Problem, datasets: Datasets, values: Mapping[str, NDArray], seed: int
) -> dict[str, xr.Dataset]:
    """ArviZ's groups ``predictions``, ``posterior_predictive`` and ``log_likelihood``.

    ``datasets`` are those that the model gives to ``observe``, and ``values`` go by [chain, draw].
    """
    chains, draws = values["mass"].shape
    edges = {name: bin_edges(dataset) for name, dataset in datasets.items()}
    ends = {name: _last_slots(dataset) for name, dataset in datasets.items()}
    used = np.concatenate([np.diff(own, prepend=-1) > 0 for own in ends.values()])
    is_kept = np.tile(np.arange(draws) % -(-draws // _DRAWS_PER_CHAIN) == 0, chains)
    flat = {name: x.reshape(-1, *x.shape[2:]) for name, x in values.items()}
    parts = []
    for first in range(0, chains * draws, _DRAWS_AT_ONCE):
        rows = np.arange(first, min(first + _DRAWS_AT_ONCE, chains * draws))
        some = {name: x[np.resize(rows, _DRAWS_AT_ONCE)] for name, x in flat.items()}
        found = _predict((), problem.setup, problem.events(0), edges, ends, some)
        *spectra, terms = (np.asarray(x)[: len(rows)] for x in found)
        parts.append([*(x[is_kept[rows]] for x in spectra), terms[:, used]])
    signal, background, speeds, terms = (
        np.concatenate(x).reshape(chains, -1, *x[0].shape[1:]) for x in zip(*parts, strict=True)
    )
    axes, kept = ("chain", "draw", "dataset", "bin"), np.flatnonzero(is_kept[:draws])
    labels = {"chain": np.arange(chains), "draw": kept, **observed_counts(datasets).coords}
    predictions = {
        "signal": (axes, signal),
        "background": (axes, background),
        "speed_distribution": (("chain", "draw", "speed"), speeds, {"units": "s/km"}),
    }
    counts = np.random.default_rng(seed).poisson(np.maximum(signal + background, 0.0))
    owners = np.repeat(list(ends), [len(own) for own in ends.values()])[used]
    pointwise = xr.Dataset(
        {"events": (("chain", "draw", "observation"), terms)},
        {
            "chain": np.arange(chains),
            "draw": np.arange(draws),
            "observation": np.arange(len(owners)),
            "dataset": ("observation", owners),
        },
    )
    return {
        "predictions": xr.Dataset(predictions, {**labels, "speed": _SPEEDS}),
        "posterior_predictive": xr.Dataset({"counts": (axes, counts)}, labels),
        "log_likelihood": pointwise,
    }


def _last_slots(dataset: Dataset) -> NDArray:
    """The last slot of each observation: an event or a bin, or a few neighbours if there are many.

    The array has a length that depends only on the padded one, and ends in repeats.
    """
    slots = np.arange(len(dataset.weights))
    filled = slots if dataset.is_binned else slots[np.asarray(dataset.weights) > 0]
    if not filled.size:
        filled = slots[-1:]
    stride = -(-filled.size // _MOST_OBSERVATIONS)
    places = stride * np.arange(1, min(len(slots), _MOST_OBSERVATIONS) + 1) - 1
    return filled[np.minimum(places, filled.size - 1)]


def _pointwise(dataset: Dataset, spectrum: Spectrum, ends: Array) -> Array:
    """ln L in independent terms: each event with the empty stretch below it, or each bin."""
    terms = event_terms(dataset, spectrum)
    if dataset.edges is None:
        below = spectrum.cumulative(jnp.asarray(dataset.energies)[ends])
    else:
        terms -= gammaln(dataset.weights + 1.0)
        below = jnp.cumsum(spectrum.at_data)[ends]
    below = jnp.where(ends == ends[-1], spectrum.total, below)
    return jnp.diff(jnp.cumsum(terms)[ends] - below, prepend=0.0)


@compiled
def _predict(
    _: tuple[()], setup: Setup, events: Events, edges: Any, ends: Any, values: dict[str, Array]
) -> Any:
    run = Run(setup, events)

    def of_draw(draw: dict[str, Array]) -> tuple[Array, ...]:
        sites = run.trace(lambda site: draw[site["name"]])
        hypothesis, cross_section = (
            sites["cross_section"]["infer"]["hypothesis"],
            draw["cross_section"],
        )
        signal, background, terms = [], [], []
        for name, dataset in hypothesis.datasets.items():
            fitted = background_spectrum(dataset, hypothesis.backgrounds.get(name))
            signal.append(cross_section * hypothesis.signals[name].cumulative(edges[name]))
            background.append(fitted.cumulative(edges[name]))
            terms.append(_pointwise(dataset, hypothesis.spectrum(name, cross_section), ends[name]))
        spectra = (jnp.diff(jnp.stack(own)) for own in (signal, background))
        return *spectra, hypothesis.halo.speed_distribution(_SPEEDS), jnp.concatenate(terms)

    return jax.lax.map(of_draw, values)
