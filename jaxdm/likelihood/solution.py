"""The compiled best fit of one run, its map over a batch, and its calibration on toys."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jaxdm.core.errors import InputError
from jaxdm.core.estimate import DISAGREEMENT, Status, first_failure, sigmas
from jaxdm.core.progress import Progress
from jaxdm.core.threads import map_in_threads
from jaxdm.core.validation import Numbers, whole_number
from jaxdm.experiment.dataset import bucket_size
from jaxdm.experiment.simulation import simulate
from jaxdm.likelihood.compiling import compiled
from jaxdm.likelihood.goodness import p_value
from jaxdm.likelihood.model_surface import ModelSurface
from jaxdm.likelihood.models import MASS_PRIOR
from jaxdm.likelihood.priors import WIMP_PARAMETERS, LogNormal, Normal, unchecked
from jaxdm.likelihood.problem import Events, Problem, Run, Setup
from jaxdm.likelihood.search import NO_GAIN, NO_SENSITIVITY, Found, Point, Request, search
from jaxdm.likelihood.table_surface import TableSurface
from jaxdm.physics.wimp import Wimp

# Runs go through the tables side by side, as many as keep this many events in a core's cache.
_SLOTS_AT_ONCE, _MOST_LANES = 2**15, 64
# Toys beyond the quantile, which then moves a bound by about a tenth of its distance or less.
_FEWEST_IN_TAIL = 20
_MOST_ROUNDS, _PRECISION = 12, 0.01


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


def calibrated(
    problem: Problem, confidence: float, toys: int, seed: int, report: Progress
) -> Solution:
    """Each bound where toys drawn at it reject it: Feldman and Cousins's way, with profiling."""
    fewest = math.ceil(_FEWEST_IN_TAIL / min(confidence, 1 - confidence))
    whole_number(f"For a confidence of {confidence:.4g}, the number of toys", toys, minimum=fewest)
    whole_number("The seed", seed)
    if problem.is_traced:
        raise InputError("Intervals are calibrated outside jit and vmap. Leave toys out here.")
    if not problem.setup.plan.observes:
        raise InputError("Toys can be drawn only from a model that calls observe.")
    solutions = []
    for run in range(problem.runs):
        datasets = {name: d[run] if d.batch_shape else d for name, d in problem.datasets.items()}
        single = replace(problem, datasets=datasets, batch_shape=())
        usual = solve(single, sigmas(confidence))
        bounds = usual.bounds.copy()
        for end, (axis, side) in enumerate(np.ndindex(2, 2)):
            if np.isfinite(usual.log_likelihood) and (axis or problem.setup.plan.masses > 1):
                deviations = _deviations(single, usual, end, confidence, toys, seed)
                # fp2 takes the cross section's limit.
                rows = slice(1, None) if axis else slice(1)
                bounds[rows, side] = solve(single, deviations).bounds[rows, side]
            report(4 * run + end + 1, 4 * problem.runs)
        solutions.append(usual._replace(bounds=bounds))
    if not problem.batch_shape:
        return solutions[0]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *solutions)


def _deviations(
    problem: Problem, usual: Solution, end: int, confidence: float, toys: int, seed: int
) -> float:
    """√(−2 Δ ln L) at which toys that are drawn at this end of the interval begin to reject it."""
    (axis, side), deviations = divmod(end, 2), sigmas(confidence)

    def limit(values: dict[str, Any]) -> float:
        return np.quantile(_rises(problem, values, axis, toys, seed), confidence, method="higher")

    if not 0 < usual.bounds[axis, side] < np.inf and usual.values[1] > 0:
        # The toys at the best fit may close an open end.
        deviations = min(deviations, math.sqrt(max(limit(usual.parameters), 0.01)))
    accepted, rejected = 0.0, math.inf
    for _ in range(_MOST_ROUNDS):
        trial = solve(problem, deviations)
        if 0 < trial.bounds[axis, side] < np.inf:
            values = {name: column[end] for name, column in trial.at_bounds.items()}
            # With few events many toys tie with the data, and a tie accepts.
            is_accepted = 0.995 * deviations**2 <= limit(values)
        else:  # no toys can be drawn at an open end
            return deviations
        accepted, rejected = (deviations, rejected) if is_accepted else (accepted, deviations)
        if rejected < (1 + _PRECISION) * accepted:
            break
        middle = (accepted + rejected) / 2
        deviations = min(middle, 1.2 * accepted) if accepted else rejected / 1.2
    return (accepted + rejected) / 2 if accepted and rejected < math.inf else deviations


def _rises(problem: Problem, values: dict[str, Any], axis: int, toys: int, seed: int) -> NDArray:
    """−2 Δ ln L at the true mass or cross section, for toys that are drawn with these values."""
    setup, hypothesis = problem.setup, problem.hypothesis(values)
    if hypothesis.is_changed:
        raise InputError("Toys cannot be drawn for a model that changes its data sets.")
    wimp = Wimp(values["mass"], values["cross_section"], hypothesis.interaction)
    datasets = {}
    for stream, (name, dataset) in enumerate(problem.datasets.items()):
        detector = dataset.detector.replace(background=hypothesis.backgrounds.get(name))
        # Room for any likely toy, so that all bounds share one compiled fit.
        most = 1.5 * float(values["signal_events"]) + getattr(detector.background, "events", 0.0)
        slots = 2 ** (bucket_size(int(most + 8 * math.sqrt(most) + 8)) - 1).bit_length()
        drawn = simulate(
            detector, wimp, hypothesis.halo, seed=seed, runs=toys, stream=stream, capacity=slots
        )
        drawn = drawn if dataset.edges is None else drawn.to_bins(dataset.edges)
        datasets[name] = dataset.with_arrays(*drawn.arrays)
    batch = replace(problem, datasets=datasets, batch_shape=(toys,))
    measured = _measurements(problem, values, toys, seed)
    ranges = np.array(setup.ranges)
    ranges[axis] = np.log(values[WIMP_PARAMETERS[axis]])
    held = replace(batch, setup=replace(setup, ranges=ranges))
    best, true = (solve(own, 1.0, measured).log_likelihood for own in (batch, held))
    # A toy that cannot be fitted counts as rejected, which can only widen the interval.
    return np.nan_to_num(2 * np.maximum(best - true, 0.0), nan=1e4)


def _measurements(problem: Problem, values: dict[str, Any], toys: int, seed: int) -> dict[str, Any]:
    """Each toy measures the constrained parameters anew."""
    generator, measured = np.random.default_rng(seed), {}
    for name, prior in problem.priors.items():
        if name not in WIMP_PARAMETERS and isinstance(prior, Normal | LogNormal):
            true = values["mass" if name == "known_mass" else name]
            noise = prior.sigma * generator.normal(size=toys)
            measured[name] = true + noise if isinstance(prior, Normal) else true * np.exp(noise)
    return measured
