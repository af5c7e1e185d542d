"""What posterior draws predict: binned spectra, and the speed distribution."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array
from numpy.typing import NDArray

from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.response import cumulative_counts
from jaxdm.likelihood.problem import Events, Problem, Setup
from jaxdm.physics.wimp import Wimp

_BINS = 20
_DRAWS_PER_CHAIN = 250
_SPEEDS = np.linspace(0.0, 1000.0, 201)


def bin_edges(dataset: Dataset) -> NDArray:
    """Equal bins from the threshold to a little beyond the last event."""
    low, high = map(float, dataset.detector.window)
    reach = dataset.events.max(initial=low) - low
    return np.linspace(low, min(high, low + 2 * reach) if reach else high, _BINS + 1)


def observed_counts(problem: Problem) -> xr.Dataset:
    """The events of each data set in bins, as ArviZ's group ``observed_data``."""
    edges = np.array([bin_edges(dataset) for dataset in problem.datasets.values()])
    counts = [
        np.histogram(dataset.energies, own, weights=dataset.weights)[0]
        for dataset, own in zip(problem.datasets.values(), edges, strict=True)
    ]
    return xr.Dataset(
        {"counts": (("dataset", "bin"), np.array(counts))},
        {
            "dataset": list(problem.datasets),
            "bin": np.arange(_BINS),
            "bin_start": (("dataset", "bin"), edges[:, :-1], {"units": "keV"}),
            "bin_stop": (("dataset", "bin"), edges[:, 1:], {"units": "keV"}),
        },
    )


def predictive_groups(
    problem: Problem, values: dict[str, NDArray], seed: int
) -> dict[str, xr.Dataset]:
    """ArviZ's groups ``predictions`` and ``posterior_predictive``, from some of the draws.

    There are none for a model that does not call ``observe``.
    """
    chains, draws = values["mass"].shape
    kept = np.arange(0, draws, -(-draws // _DRAWS_PER_CHAIN))
    flat = {name: x[:, kept].reshape(-1, *x.shape[2:]) for name, x in values.items()}
    edges = np.array([bin_edges(dataset) for dataset in problem.datasets.values()])
    predicted = _predict(problem.setup, problem.events(0), edges, flat)
    if predicted is None:
        return {}
    signal, background, speeds = (
        np.asarray(x).reshape(chains, len(kept), *x.shape[1:]) for x in predicted
    )
    axes = ("chain", "draw", "dataset", "bin")
    labels = {"chain": np.arange(chains), "draw": kept, **observed_counts(problem).coords}
    predictions = {
        "signal": (axes, signal),
        "background": (axes, background),
        "speed_distribution": (("chain", "draw", "speed"), speeds, {"units": "s/km"}),
    }
    counts = np.random.default_rng(seed).poisson(np.maximum(signal + background, 0.0))
    return {
        "predictions": xr.Dataset(predictions, {**labels, "speed": _SPEEDS}),
        "posterior_predictive": xr.Dataset({"counts": (axes, counts)}, labels),
    }


@jax.jit
def _predict(setup: Setup, events: Events, edges: Array, values: dict[str, Array]) -> Any:
    def of_draw(draw: dict[str, Array]) -> tuple[Array, Array, Array] | None:
        sites = setup.trace(events, lambda site: draw[site["name"]])
        if (hypothesis := sites["cross_section"]["infer"].get("hypothesis")) is None:
            return None
        wimp, halo = Wimp(draw["mass"], draw["cross_section"]), hypothesis.halo
        signal, background = [], []
        for name, detector, own in zip(setup.names, setup.detectors, edges, strict=True):
            signal.append(cumulative_counts(own, detector, wimp, halo, cells=64))
            fitted = hypothesis.backgrounds.get(name)
            background.append(jnp.zeros_like(own) if fitted is None else fitted.cumulative(own))
        speeds = halo.speed_distribution(_SPEEDS)
        return jnp.diff(jnp.stack(signal)), jnp.diff(jnp.stack(background)), speeds

    return jax.lax.map(of_draw, values)
