"""−ln L and its gradient at many points of many runs, through one compiled function."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from numpy.typing import NDArray

from jaxdm.likelihood.coordinates import Layout, unwrapped
from jaxdm.likelihood.gradients import value_and_gradient
from jaxdm.likelihood.pieces import events_per_cross_section
from jaxdm.likelihood.priors import WIMP_PARAMETERS
from jaxdm.likelihood.problem import Events, Problem, Setup

_MAX_LANES = 32
# The recoil rates in one call, and those that smearing needs for each measured energy.
_RATES_PER_CALL = 2**15
_RATES_PER_SMEARING = 48


class Heights(NamedTuple):
    value: NDArray
    """−ln L; infinite where the events are impossible."""
    gradient: NDArray
    sensitivity: NDArray
    """Signal events per cm² of cross section."""


class Surface:
    """The likelihood with its constraint terms, in coordinates whose natural scale is 1."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        box = problem.layout.box
        self.scale = box.scale
        self.start, self.lower, self.upper = (
            vector / box.scale for vector in (box.start, box.lower, box.upper)
        )
        rates = sum(
            dataset.energies.shape[-1]
            * len(dataset.detector.target.nuclei)
            * (1 if dataset.detector.resolution is None else _RATES_PER_SMEARING)
            for dataset in problem.datasets.values()
        )
        self._lanes = int(np.clip(_RATES_PER_CALL // rates, 1, _MAX_LANES))
        # Flattened once, as that takes about as long as a call.
        self._numbers, self._structure = jax.tree.flatten(
            jax.device_put((problem.setup, problem.layout))
        )

    def __call__(self, runs: NDArray, points: NDArray) -> Heights:
        """The surface of run ``runs[i]`` at ``points[i]``."""
        table = np.empty((len(runs), points.shape[1] + 2))
        for first in range(0, len(runs), self._lanes):
            # The last call repeats its final point, so that every call has the compiled shape.
            rows = np.minimum(np.arange(first, first + self._lanes), len(runs) - 1)
            events, vectors = self.problem.events(runs[rows]), points[rows] * self.scale
            table[rows] = _evaluate(self._structure, self._numbers, events, vectors)
        usable = np.isfinite(table.sum(axis=1))
        gradient = np.where(usable[:, None], table[:, 2:], 0.0) * self.scale
        return Heights(np.where(usable, table[:, 0], np.inf), gradient, table[:, 1])


def log_density(site: dict[str, Any]) -> Array:
    """A sample site's term in the logarithm of the joint density."""
    scale = 1.0 if site["scale"] is None else site["scale"]
    return jnp.sum(scale * site["fn"].log_prob(site["value"]))


def _likelihood_term(site: dict[str, Any]) -> Array | float:
    """Observations count, and so do priors that stand for a measurement. Ranges do not."""
    if site["is_observed"]:
        return log_density(site)
    prior = unwrapped(site["fn"])
    is_range = isinstance(prior, dist.Uniform | dist.LogUniform | dist.Dirichlet)
    if is_range or site["name"] in WIMP_PARAMETERS:
        return 0.0
    if isinstance(prior, dist.LogNormal):  # a measurement of the logarithm
        return log_density(site) + jnp.sum(jnp.log(site["value"]))
    return log_density(site)


def _height(
    setup: Setup, layout: Layout, events: Events, parts: dict[str, Array]
) -> tuple[Array, Array]:
    sites = setup.trace(events, layout.reader(parts))
    total = sum(_likelihood_term(site) for site in sites.values() if site["type"] == "sample")
    if (hypothesis := sites["cross_section"]["infer"].get("hypothesis")) is not None:
        sensitivity = hypothesis.events_per_cross_section
    else:
        datasets = setup.datasets(events)
        sensitivity = events_per_cross_section(datasets, sites["mass"]["value"], setup.halo)
    return jnp.asarray(layout.gauge_penalty(parts) - total), sensitivity


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(structure: Any, numbers: list[Array], events: Events, vectors: Array) -> Array:
    """A row for each point: −ln L, the sensitivity and the gradient."""
    setup, layout = jax.tree.unflatten(structure, numbers)

    def row(vector: Array, own: Events) -> Array:
        height = functools.partial(_height, setup, layout, own)
        heights, slopes = value_and_gradient(height, layout.split(vector))
        return jnp.hstack([*heights, *(slopes[site.name].ravel() for site in layout.sites)])

    return jax.vmap(row)(vectors, events)
