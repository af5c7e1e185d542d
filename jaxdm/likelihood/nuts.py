"""One chain of NumPyro's NUTS, compiled once for all seeds, events and numbers.

The sampler works in NumPyro's unconstrained coordinates, which are logarithms away from the ends
of a range. The cross section's is shifted by the logarithm of the signal that it gives, so that
the chain moves in the expected number of events, which hardly depends on the other parameters.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, UInt32
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from jaxdm.core.correlated import total
from jaxdm.core.validation import Numbers
from jaxdm.experiment.streams import GENERATOR
from jaxdm.likelihood.best_fits import named_values
from jaxdm.likelihood.coordinates import CROSS_SECTION, Layout
from jaxdm.likelihood.gradients import value_and_gradient
from jaxdm.likelihood.problem import Events, Setup
from jaxdm.likelihood.surface import log_density

_MAX_TREE_DEPTH = 8


class Chain(NamedTuple):
    values: dict[str, Numbers]
    statistics: dict[str, Numbers]
    """By ArviZ's names."""


def _shift(site: dict[str, Any], layout: Layout, sensitivity: Array | None = None) -> Array | float:
    """It depends on the other parameters alone, so it adds nothing to the Jacobian."""
    if (hypothesis := site["infer"].get("hypothesis")) is None:
        return 0.0
    if sensitivity is None:
        sensitivity = hypothesis.events_per_cross_section
    return jnp.log1p(sensitivity * jnp.exp(layout.box.upper[CROSS_SECTION]))


def _run_model(
    setup: Setup, layout: Layout, events: Events, position: dict[str, Array]
) -> tuple[Array, dict[str, Array]]:
    """The potential energy and the model's values."""
    terms = []

    def value_of(site: dict[str, Any]) -> Array:
        transform = dist.biject_to(site["fn"].support)
        free = position[site["name"]] - _shift(site, layout)
        value = transform(free)
        terms.append(jnp.sum(transform.log_abs_det_jacobian(free, value)))
        return value

    sites = setup.trace(events, value_of)
    terms += [log_density(site) for site in sites.values() if site["type"] == "sample"]
    return -total(terms), named_values(sites)


def _position_at(
    setup: Setup, layout: Layout, events: Events, vector: Array, sensitivity: Array
) -> dict[str, Array]:
    sites = setup.trace(events, layout.reader(layout.split(vector)))
    return {
        name: dist.biject_to(site["fn"].support).inv(site["value"])
        + _shift(site, layout, sensitivity)
        for name, site in sites.items()
        if site["type"] == "sample" and not site["is_observed"]
    }


def _first_metric(position: dict[str, Array], events: Events) -> Array:
    """Rough variances, which spare the warm-up its longest trajectories."""
    count = sum(weights.sum() for _, weights in events)
    rough = {"mass": 20 / (20 + count), "cross_section": 2 / (2 + count)}
    variances = {name: jnp.full_like(x, rough.get(name, 0.1)) for name, x in position.items()}
    return jnp.diag(ravel_pytree(variances)[0])


@functools.partial(jax.jit, static_argnames=("warmup", "draws"))
def run_chain(
    setup: Setup,
    layout: Layout,
    events: Events,
    start: tuple[Array, Array],
    key: UInt32[Array, " 2"],
    target_acceptance: float,
    *,
    warmup: int,
    draws: int,
) -> Chain:
    """``start`` is a point inside the layout's box, and its signal events per cm²."""
    by_name = _position_at(setup, layout, events, *start)
    position, unravel = ravel_pytree(by_name)
    run_model = functools.partial(_run_model, setup, layout, events)

    @jax.custom_jvp
    def potential(flat: Array) -> Array:
        return run_model(unravel(flat))[0]

    @potential.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        (energy, _), gradient = value_and_gradient(run_model, unravel(primals[0]))
        return energy, ravel_pytree(gradient)[0] @ tangents[0]

    initialise, advance = hmc(potential, algo="NUTS")
    # The true energy and gradient here would compile the likelihood a second time. With these
    # the first short step of the warm-up leaves the start for good.
    first = ParamInfo(position, jnp.asarray(1e30), jnp.zeros_like(position))
    state = initialise(
        first,
        warmup,
        step_size=0.02,
        inverse_mass_matrix=_first_metric(by_name, events),
        dense_mass=True,
        target_accept_prob=target_acceptance,
        max_tree_depth=_MAX_TREE_DEPTH,
        trajectory_length=None,
        rng_key=jax.random.wrap_key_data(key, impl=GENERATOR),
    )

    def step(state: Any, _: None) -> tuple[Any, Chain]:
        state = advance(state)
        statistics = {
            "diverging": state.diverging,
            "energy": state.energy,
            "lp": -state.potential_energy,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
        }
        return state, Chain(run_model(unravel(state.z))[1], statistics)

    _, chain = jax.lax.scan(step, state, length=warmup + draws)
    return jax.tree.map(lambda leaf: leaf[warmup:], chain)
