"""The compiled best fit of one run, and its map over a batch."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdm.core.estimate import DISAGREEMENT, Status, first_failure
from jaxdm.core.progress import Progress
from jaxdm.core.threads import map_in_threads
from jaxdm.core.validation import Numbers
from jaxdm.likelihood.compiling import compiled
from jaxdm.likelihood.goodness import p_value
from jaxdm.likelihood.model_surface import ModelSurface
from jaxdm.likelihood.models import MASS_PRIOR
from jaxdm.likelihood.priors import LogNormal, unchecked
from jaxdm.likelihood.problem import Events, Problem, Run, Setup
from jaxdm.likelihood.search import NO_GAIN, NO_SENSITIVITY, Found, Point, Request, search
from jaxdm.likelihood.table_surface import TableSurface

# Runs go through the tables side by side, as many as keep this many events in a core's cache.
_SLOTS_AT_ONCE, _MOST_LANES = 2**15, 64


class Solution(NamedTuple):
    values: Numbers
    """The mass, the cross section and fp2."""
    bounds: Numbers
    """Theirs, lower and upper."""
    status: Numbers
    separate: Numbers
    log_likelihood: Numbers
    gain: Numbers
    p_value: Numbers
    expected: Numbers
    """The events of each data set."""
    parameters: dict[str, Numbers]
    at_bounds: dict[str, Numbers]
    """The parameters at the bounds of the mass and of the cross section."""
    scan: dict[str, Numbers]
    """The parameters at each mass of the scan."""
    scan_values: Numbers


def solve(
    problem: Problem,
    deviations: Numbers,
    measured: Mapping[str, Numbers] | None = None,
    report: Progress = lambda done, total: None,
) -> Solution:
    """Each run's solution. ``measured`` gives each run a centre of its own for some priors."""
    setup, measured = problem.setup, dict(measured or {})
    if not problem.batch_shape:
        found = _solve_one((), setup, deviations, (problem.events(0), measured))
        return found if problem.is_traced else jax.device_get(found)
    if problem.is_traced:
        return _solve_many(setup, deviations, (problem.events(np.arange(problem.runs)), measured))
    lanes = min(_MOST_LANES, 2 ** max(0, (_SLOTS_AT_ONCE // problem.slots).bit_length() - 1))
    # A flexible model's runs take very different times, so none is made to wait for another.
    lanes, setup = lanes if setup.plan.is_concave else 1, jax.device_put(setup)

    def chunk(first: int) -> Solution:
        # The last chunk repeats its final run, so that every chunk has the compiled shape.
        runs: Any = first if lanes == 1 else np.arange(first, first + lanes)
        own = problem.events(runs), {k: np.take(x, runs, mode="clip") for k, x in measured.items()}
        if lanes > 1:
            return jax.device_get(_solve_many(setup, deviations, own))
        found = jax.device_get(_solve_one((), setup, deviations, own))
        return jax.tree.map(lambda leaf: leaf[None], found)

    chunks = [chunk(0)]  # alone, so that the threads do not each compile
    for found in map_in_threads(chunk, range(lanes, problem.runs, lanes)):
        report(len(chunks) * lanes, problem.runs)
        chunks.append(found)
    report(problem.runs, problem.runs)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: problem.runs], *chunks)


@compiled
def _solve_one(_: tuple[()], setup: Setup, deviations: Array, run: Any) -> Solution:
    return _solve_run(setup, deviations, *run)


@jax.jit
def _solve_many(setup: Setup, deviations: Array, runs: Any) -> Solution:
    def one(run: tuple[Events, dict[str, Array]]) -> Solution:
        return _solve_run(setup, deviations, *run)

    return jax.vmap(one)(runs) if setup.plan.is_concave else jax.lax.map(one, runs)


def _surface(setup: Setup, events: Events) -> TableSurface | ModelSurface:
    return (TableSurface if setup.plan.is_concave else ModelSurface)(Run(setup, events))


def _solve_run(
    setup: Setup, deviations: Array, events: Events, measured: dict[str, Array]
) -> Solution:
    for name, centre in measured.items():
        prior = setup.priors[name]
        moved = unchecked(prior, **{"median" if isinstance(prior, LogNormal) else "mean": centre})
        setup = replace(setup, priors=setup.priors | {name: moved})
    valid = _is_valid(setup, events)
    surface = _surface(setup, tuple((e, jnp.where(valid, w, 0.0)) for e, w in events))
    found = search(surface, deviations)
    best, gain = found.best, jnp.maximum(found.without_wimp - found.best.value, 0.0)
    expected, rows = surface.goodness(best)
    chance = p_value(rows) if rows else jnp.nan
    status = _status(setup, found, valid, gain, chance)
    is_empty = status == Status.NO_SIGNAL.value
    mass, cross_section = (
        jnp.exp(best.log_mass),
        jnp.where(is_empty, 0.0, jnp.exp(best.log_cross_section)),
    )
    per_cross_section = map(setup.interaction.fp2_per_cross_section, (mass, 1e30))
    couplings = [jnp.nan if own is None else own for own in per_cross_section]
    mass = jnp.where(is_empty & (surface.masses > 1), jnp.nan, mass)
    bounds = jnp.exp(found.bounds)
    numbers = (
        jnp.array([mass, cross_section, cross_section * couplings[0]]),
        bounds.at[2].set(jnp.where(jnp.isinf(bounds[2]), jnp.inf, bounds[2] * couplings[1])),
        -best.value,
        2 * gain,
        chance,
        jnp.array([expected.get(number, jnp.nan) for number in range(len(events))]),
    )
    failed = (status == Status.INVALID_INPUT.value) | (status == Status.OUT_OF_REACH.value)
    values, bounds, *rest = (jnp.where(failed, jnp.nan, own) for own in numbers)
    points = Point(jnp.vstack([best.row, found.ends.row[:4], found.scan.row]))
    named = jax.vmap(surface.values)(points)
    parts = ({key: x[own] for key, x in named.items()} for own in (0, slice(1, 5), slice(5, None)))
    return Solution._make([values, bounds, status, found.separate, *rest, *parts, found.scan.value])


def _is_valid(setup: Setup, events: Events) -> Array:
    """Under tracing, the checks of the arguments leave NaN where they would have raised."""
    checks = [detector.is_valid for detector in setup.detectors]
    checks += [~jnp.isnan(x).any() for x in jax.tree.leaves((setup.halo, setup.interaction))]
    checks += [
        jnp.all(jnp.isfinite(energies + weights) & (weights >= 0)) for energies, weights in events
    ]
    return jnp.array(checks).all()


def _status(setup: Setup, found: Found, valid: Array, gain: Array, chance: Numbers) -> Array:
    best, ranges = found.best, setup.ranges
    place = jnp.array([best.log_mass, best.log_cross_section])[:, None]
    on_wall = (jnp.abs(place - ranges) < 1e-6) & (ranges[:, :1] < ranges[:, 1:])
    is_blind = found.scan.log_sensitivity.max() < math.log(1e13 * NO_SENSITIVITY)
    is_unreached = jnp.isinf(found.scan.value).all() | is_blind
    no_signal = ~(gain >= NO_GAIN)
    # A range that the user has narrowed is a likelier cause of a bad fit than the data are.
    narrowed = np.array([1, -1]) * (ranges[0] - np.log([MASS_PRIOR.low, MASS_PRIOR.high])) > 1e-6
    is_confined = (on_wall[0] & narrowed).any() | on_wall[1].any()
    return first_failure(
        (~valid, Status.INVALID_INPUT),
        (is_unreached, Status.OUT_OF_REACH),
        (~found.settled, Status.NOT_CONVERGED),
        (no_signal & found.hidden_signal, Status.AT_BOUNDARY),
        (no_signal, Status.NO_SIGNAL),
        ((chance < DISAGREEMENT) & ~is_confined, Status.DATA_DISAGREE),
        (on_wall.any(), Status.AT_BOUNDARY),
    )


def profile_along(problem: Problem, log_masses: Numbers, log_cross_sections: Numbers) -> Point:
    """The first run's best points at these places, where NaN frees the cross section."""
    return jax.device_get(
        _profile((), problem.setup, problem.events(0), log_masses, log_cross_sections)
    )


@compiled
def _profile(_: tuple[()], setup: Setup, events: Events, log_masses: Array, held: Array) -> Point:
    surface = _surface(setup, events)

    def step(last: Point, place: tuple[Array, Array]) -> tuple[Point, Point]:
        request = Request(*place, scan_step=jnp.where(jnp.isnan(place[1]), 0.0, -1.0))
        point = surface.at(Request(*jnp.array(request)), last)
        return Point(jnp.where(jnp.isfinite(point.value), point.row, last.row)), point

    return jax.lax.scan(step, surface.first_point(), (log_masses, held))[1]
