"""A model's parameters as one vector in a box, for the minimiser.

Unlike the sampler's coordinates these reach the ends of a range, where best fits often lie. The
first two are the logarithms of the mass and the cross section.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions import constraints

from jaxdm.core.errors import InputError
from jaxdm.core.validation import Numbers
from jaxdm.likelihood.models import CROSS_SECTION_PRIOR, MASS_PRIOR
from jaxdm.likelihood.priors import WIMP_PARAMETERS

MASS, CROSS_SECTION = 0, 1
# The share of a parameter's scale by which its box stops short of a density's singular end.
_MARGIN = 1e-9
_QUANTILES = np.array([0.16, 0.5, 0.84])
_DEFAULT_RANGES = {"mass": MASS_PRIOR, "cross_section": CROSS_SECTION_PRIOR}


class Site(NamedTuple):
    name: str
    distribution: str
    chart: str
    """How the coordinates give the value: "linear", "log", "count", "simplex", "unconstrained"."""
    shape: tuple[int, ...]
    is_ranged: bool = False


class Box(NamedTuple):
    start: Numbers
    scale: Numbers
    lower: Numbers
    upper: Numbers


class Layout(eqx.Module):
    """Where each parameter lies in the vector. A fixed mass has a box of no width."""

    sites: tuple[Site, ...] = eqx.field(static=True)
    box: Box

    @property
    def ranged(self) -> np.ndarray:
        """Which coordinates have two ends, but for the mass and the cross section."""
        flags = [site.is_ranged and site.name not in WIMP_PARAMETERS for site in self.sites]
        return np.repeat(flags, [math.prod(site.shape) for site in self.sites])

    def split(self, vector: Numbers) -> dict[str, Numbers]:
        ends = np.cumsum([0, *(math.prod(site.shape) for site in self.sites)])
        parts = zip(self.sites, itertools.pairwise(ends), strict=True)
        return {site.name: vector[start:stop].reshape(site.shape) for site, (start, stop) in parts}

    def reader(self, parts: dict[str, Array]) -> Callable[[dict[str, Any]], Array]:
        """A function that gives a NumPyro site its value at this point."""
        charts = {site.name: site.chart for site in self.sites}
        return lambda site: _value(charts[site["name"]], parts[site["name"]], site["fn"])

    def gauge_penalty(self, parts: dict[str, Array]) -> Array | float:
        """Zero at any best fit. It fixes the sum of a simplex's coordinates, which is arbitrary."""
        sums = (parts[site.name].sum(-1) for site in self.sites if site.chart == "simplex")
        return sum(10 * jnp.sum((total - 1) ** 2) for total in sums)


class Coordinates:
    """Collects the layout while a model runs."""

    def __init__(self) -> None:
        self._found: dict[str, tuple[Site, Box]] = {}

    def add(self, site: dict[str, Any]) -> Array:
        """Note a parameter, and give it a typical value."""
        name, prior = site["name"], site["fn"]
        if prior.support.is_discrete:
            raise InputError(f"The parameter {name} is discrete. Sum over it in the model.")
        if name in WIMP_PARAMETERS and prior.shape():
            raise InputError(f"The prior of {name} must be that of one number.")
        chart, box = ("log", _wimp_box(name, prior)) if name in WIMP_PARAMETERS else _chart(prior)
        if site["infer"].get("smooths"):  # the data, and not the prior, set the scale
            box = box._replace(scale=jnp.minimum(box.scale, 0.5))
        box = Box(*jnp.broadcast_arrays(*box))
        kind = type(unwrapped(prior)).__name__
        is_ranged = isinstance(unwrapped(prior).support, constraints.interval)
        self._found[name] = Site(name, kind, chart, box.start.shape, is_ranged), box
        return _value(chart, box.start, prior)

    def layout(self, sites: dict[str, Any], priors_read: tuple[str, ...]) -> Layout:
        found = dict(self._found)
        if "mass" in sites and "mass" not in found and "mass" in priors_read:
            fixed = jnp.log(sites["mass"]["value"])
            found["mass"] = Site("mass", "Delta", "log", ()), Box(fixed, 1.0, fixed, fixed)
        for name in WIMP_PARAMETERS:
            if name not in found:
                raise InputError(
                    f"A fit needs {name!r} as a sampled parameter. Give it a range as its prior, "
                    "and in a model of your own draw it with sample, observe or numpyro.sample."
                )
        ordered = [found.pop(name) for name in WIMP_PARAMETERS] + list(found.values())
        columns = zip(*(box for _, box in ordered), strict=True)
        box = Box(*(jnp.concatenate([jnp.ravel(part) for part in column]) for column in columns))
        return Layout(tuple(site for site, _ in ordered), box)


def unwrapped(prior: dist.Distribution) -> dist.Distribution:
    """The distribution without the wrappers that only change its shape."""
    while isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        prior = prior.base_dist
    return prior


def _value(chart: str, coordinates: Array, prior: dist.Distribution) -> Array:
    if chart == "simplex":
        return coordinates / coordinates.sum(-1, keepdims=True)
    if chart == "unconstrained":
        return dist.biject_to(prior.support)(coordinates)
    if chart == "count":
        return jnp.expm1(coordinates)
    return jnp.exp(coordinates) if chart == "log" else coordinates


def ends_of(prior: dist.Distribution) -> tuple[Numbers, Numbers]:
    support = unwrapped(prior).support
    return getattr(support, "lower_bound", -jnp.inf), getattr(support, "upper_bound", jnp.inf)


def _wimp_box(name: str, prior: dist.Distribution) -> Box:
    """The prior's range, with the default one's ends where it has none."""
    (low, high), default = ends_of(prior), _DEFAULT_RANGES[name]
    if not isinstance(prior, dist.Uniform | dist.LogUniform):
        typical = _quantiles(prior)[1]
        high = jnp.where(jnp.isfinite(high), high, jnp.maximum(default.high, 10 * typical))
    else:
        typical = high
    low = jnp.where(low > 0, low, jnp.minimum(default.low, typical / 100))
    return Box(jnp.log(low * high) / 2, 1.0, jnp.log(low), jnp.log(high))


def _chart(prior: dist.Distribution) -> tuple[str, Box]:
    support = unwrapped(prior).support
    if isinstance(support, type(constraints.simplex)):
        even = jnp.full(prior.shape(), 1 / prior.shape()[-1])
        return "simplex", Box(even, even, _MARGIN * even, jnp.inf)
    if support.event_dim:
        shape = dist.biject_to(prior.support).inverse_shape(prior.shape())
        return "unconstrained", Box(jnp.zeros(shape), 1.0, -jnp.inf, jnp.inf)
    if isinstance(unwrapped(prior), dist.ImproperUniform) and support is constraints.positive:
        return "count", Box(jnp.full(prior.shape(), 2.0), 1.0, _MARGIN, jnp.inf)
    numbers = (*_quantiles(prior), *ends_of(prior))
    chart = "log" if isinstance(unwrapped(prior), dist.LogUniform | dist.LogNormal) else "linear"
    below, middle, above, low, high = map(jnp.log, numbers) if chart == "log" else numbers
    scale = (above - below) / 2
    return chart, Box(middle, scale, low + _MARGIN * scale, high - _MARGIN * scale)


def _quantiles(prior: dist.Distribution) -> Array:
    """Three that span the prior's bulk, for each element of the parameter."""
    base = unwrapped(prior)
    if isinstance(base, dist.LeftTruncatedDistribution):
        # Roughly, since the exact ones are slow to compile.
        centre, width = (
            jnp.maximum(base.base_dist.loc, base.low + base.base_dist.scale / 3),
            base.base_dist.scale,
        )
        return jnp.stack([jnp.broadcast_to(centre + k * width, prior.shape()) for k in (-1, 0, 1)])
    if isinstance(base, dist.Normal):
        return jnp.stack(
            [jnp.broadcast_to(base.loc + k * base.scale, prior.shape()) for k in (-1, 0, 1)]
        )
    try:
        found = base.icdf(_QUANTILES.reshape((3,) + (1,) * len(base.shape())))
    except (NotImplementedError, ImportError):
        found = jnp.quantile(base.sample(jax.random.key(0), (64,)), _QUANTILES, axis=0)
    return jnp.stack([jnp.broadcast_to(quantile, prior.shape()) for quantile in found])
