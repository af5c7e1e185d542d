"""A model's chains: where they start, and the coordinates in which NUTS moves them.

The sampler works in NumPyro's unconstrained coordinates, which are logarithms away from the ends
of a range. The cross section's is shifted by the logarithm of the signal that it gives, so that
the chain moves in the expected number of events, which hardly depends on the other parameters.
"""

import contextvars
import functools
import itertools
import math
import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree
from jaxtyping import Array
from numpy.typing import NDArray

from jaxdm.core.correlated import total
from jaxdm.core.errors import InputError
from jaxdm.core.estimate import Status
from jaxdm.core.progress import Progress
from jaxdm.core.threads import map_in_threads
from jaxdm.core.validation import probability, whole_number
from jaxdm.likelihood.best_fits import (
    has_fp2,
)
from jaxdm.likelihood.compiling import compiled
from jaxdm.likelihood.coordinates import CROSS_SECTION, ends_of, unwrapped
from jaxdm.likelihood.nuts import Chain, Chains, Noise, Tuning, run_stage
from jaxdm.likelihood.priors import WIMP_PARAMETERS
from jaxdm.likelihood.problem import (
    Events,
    Problem,
    Run,
    Setup,
    log_density,
    named_values,
    value_and_gradient,
)
from jaxdm.likelihood.solution import Solution

MOST_STEPS = 20_000_000
"""In all chains of a run. Their results take some gigabytes."""
_SLOTS_AT_ONCE = 2**13


@dataclass(frozen=True)
class Sampler:
    """The settings of NUTS. None of them compiles it again."""

    seed: int
    chains: int
    warmup: int
    draws: int
    target_acceptance: float

    def __post_init__(self) -> None:
        whole_number("The seed", self.seed)
        whole_number("The number of chains", self.chains, minimum=2)
        whole_number("The number of warm-up steps", self.warmup, minimum=20)
        whole_number("The number of draws", self.draws, minimum=10)
        probability("The target acceptance", self.target_acceptance)
        if self.chains * (self.warmup + self.draws) > MOST_STEPS:
            raise InputError(
                f"{self.chains:,} chains of {self.warmup:,} warm-up steps and {self.draws:,} draws "
                f"are past the limit of {MOST_STEPS:,} steps, which keeps them in memory. Take "
                "fewer: some thousand draws settle an interval to a few percent."
            )


def require_concrete(problem: Problem, function: str) -> None:
    if problem.is_traced:
        raise InputError(
            f"Call {function} outside jit and vmap. Inside them, use best_fit or log_likelihood; "
            "for many runs, give sample_posteriors a batch."
        )


def chains_of(problem: Problem, *arguments: Any) -> Iterator[tuple[Status, Chain | None]]:
    """``sample_runs``, with fp2 among the values where there is one."""
    for status, chain in sample_runs(problem, *arguments):
        if chain is not None and has_fp2(problem):
            coupling = problem.setup.interaction.fp2_per_cross_section(chain.values["mass"])
            chain.values["fp2"] = chain.values["cross_section"] * np.asarray(coupling)
        yield status, chain


def sample_runs(
    problem: Problem,
    solution: Solution,
    sampler: Sampler,
    run_numbers: NDArray,
    most_lanes: int,
    report: Progress,
) -> Iterator[tuple[Status, Chain | None]]:
    """Each run's chains, or the reason why it has none."""
    if not problem.batch_shape:
        solution = jax.tree.map(lambda leaf: leaf[None], solution)
    failed = np.isin(solution.status, [Status.INVALID_INPUT, Status.OUT_OF_REACH])
    tasks = list(itertools.product(np.flatnonzero(~failed).tolist(), range(sampler.chains)))
    lanes = min(most_lanes, 2 ** max(0, (_SLOTS_AT_ONCE // problem.slots).bit_length() - 1))
    setup, lengths = jax.device_put(problem.setup), (sampler.warmup, sampler.draws)
    groups, steps = [tasks[n : n + lanes] for n in range(0, len(tasks), lanes)], itertools.count(1)

    def advanced(length: int) -> None:
        report(max(itertools.islice(steps, length)), len(groups) * sum(lengths))

    def begin(group: list[tuple[int, int]]) -> tuple[Chains, dict[str, Array]]:
        # The last group repeats its final chain, so that every group has the compiled shape.
        padded = group + group[-1:] * (lanes - len(group))
        generators = [np.random.default_rng([sampler.seed, run_numbers[r], c]) for r, c in padded]
        runs = np.array([run for run, _ in padded])
        values = [_start(solution, run, own) for run, own in zip(runs, generators, strict=True)]
        values = jax.tree.map(lambda *leaves: _rounded(np.stack(leaves)), *values)
        data, starts, variances, named = _begin((), setup, problem.events(runs), values)
        stage = functools.partial(_stage, (), setup, data)
        return Chains(stage, np.asarray(starts), np.asarray(variances), generators), named

    def run_group(group: list[tuple[int, int]]) -> list[Chain]:
        chains, named = begin(group)
        statistics, numbers = chains.sample(*lengths, float(sampler.target_acceptance), advanced)
        found = Chain(_unravelled(numbers, named), statistics)
        return [jax.tree.map(operator.itemgetter(n), found) for n in range(len(group))]

    if groups:  # so that the threads do not each compile
        begin(groups[0])[0].advance(1, 0.0, lambda length: None)
    context = contextvars.copy_context()  # which holds the store of compiled code
    done = map_in_threads(lambda group: context.copy().run(run_group, group), groups)
    finished = itertools.chain.from_iterable(done)
    for status, has_failed in zip(solution.status, failed, strict=True):
        if has_failed:
            yield Status(status), None
        else:
            own = itertools.islice(finished, sampler.chains)
            yield Status.OK, jax.tree.map(lambda *leaves: np.stack(leaves), *own)


def _start(solution: Solution, run: int, generator: np.random.Generator) -> dict[str, NDArray]:
    """A point of the mass scan, drawn more widely than the likelihood so that R-hat can tell."""
    heights = np.append(solution.scan_values[run], -solution.log_likelihood[run])
    chosen = np.argmax(generator.gumbel(size=len(heights)) - heights / 2)
    if chosen == len(heights) - 1:
        return {name: column[run] for name, column in solution.parameters.items()}
    return {name: column[run, chosen] for name, column in solution.scan.items()}


def _rounded(values: NDArray) -> NDArray:
    """To five digits. A fit's last ones differ alone and in a batch, and chains magnify that."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(mantissa * 2**16), exponent - 16)


def _inside(site: dict[str, Any], value: Array) -> Array:
    """A little away from the ends of the range, which the sampler never reaches."""
    if isinstance(unwrapped(site["fn"]), dist.Dirichlet):
        return 0.98 * value + 0.02 / value.shape[-1]
    low, high = ends_of(site["fn"])
    sizes = (jnp.abs(end) + 0.1 * (site["name"] not in WIMP_PARAMETERS) for end in (low, high))
    margins = [jnp.nan_to_num(0.02 * jnp.minimum(size, high - low)) for size in sizes]
    return jnp.clip(value, low + margins[0], high - margins[1])


def _unravelled(numbers: NDArray, like: dict[str, Array]) -> dict[str, NDArray]:
    shapes = {name: like[name].shape[1:] for name in sorted(like)}
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    parts = zip(shapes.items(), np.split(numbers, ends[:-1], axis=2), strict=True)
    return {name: part.reshape(*part.shape[:2], *shape) for (name, shape), part in parts}


def _shift(setup: Setup, site: dict[str, Any], sensitivity: Array | None = None) -> Array | float:
    """It depends on the other parameters alone, so it adds nothing to the Jacobian."""
    if (hypothesis := site["infer"].get("hypothesis")) is None:
        return 0.0
    if sensitivity is None:
        sensitivity = hypothesis.events_per_cross_section
    return jnp.log(1 + sensitivity * jnp.exp(setup.ranges[CROSS_SECTION, 1]))


@compiled
def _begin(_: tuple[()], setup: Setup, events: Events, values: dict[str, Array]) -> Any:
    """For each chain: its data, its position, rough variances, and the model's values."""

    def one(events: Events, values: dict[str, Array]) -> Any:
        run, position = Run(setup, events), {}
        sensitivity = values.get("signal_events", 0.0) / values["cross_section"]

        def value_of(site: dict[str, Any]) -> Array:
            free = dist.biject_to(site["fn"].support).inv(_inside(site, values[site["name"]]))
            position[site["name"]] = free + _shift(setup, site, sensitivity)
            return values[site["name"]]

        sites = run.trace(value_of, context=replace(run.context(), is_survey=True))
        count = total(weights.sum() for _, weights in events)
        rough = {"mass": 10 / (20 + count), "cross_section": 2 / (2 + count)}
        variances = {name: jnp.full_like(x, rough.get(name, 0.1)) for name, x in position.items()}
        data = events, [own.places for own in run.prepared.values()], position
        return data, ravel_pytree(position)[0], ravel_pytree(variances)[0], named_values(sites)

    return jax.vmap(one)(events, values)


@compiled
def _stage(
    _: tuple[()],
    setup: Setup,
    data: Any,
    tuning: Tuning,
    noise: Noise,
    length: Array,
    target: Array,
) -> tuple[Array, Array]:
    @jax.jit
    def potential(data: Any, flat: Array) -> tuple[Array, Array, Array]:
        events, places, like = data
        energy = functools.partial(_energy, Run(setup, events, places))
        (value, named), gradient = value_and_gradient(energy, ravel_pytree(like)[1](flat))
        return value, ravel_pytree(gradient)[0], ravel_pytree(named)[0]

    return run_stage(potential, data, tuning, noise, length, target)


def _energy(run: Run, position: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
    """The potential energy and the model's values."""
    terms = []

    def value_of(site: dict[str, Any]) -> Array:
        transform = dist.biject_to(site["fn"].support)
        free = position[site["name"]] - _shift(run.setup, site)
        value = transform(free)
        terms.append(jnp.sum(transform.log_abs_det_jacobian(free, value)))
        return value

    sites = run.trace(value_of)
    terms += [log_density(site) for site in sites.values() if site["type"] == "sample"]
    return -total(terms), named_values(sites)
