"""Posteriors of one run or of many."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from numpy.typing import NDArray

from jaxdm.core.errors import InputError
from jaxdm.core.estimate import ONE_SIGMA, Estimate, Status
from jaxdm.core.threads import map_in_threads
from jaxdm.core.validation import Numbers, probability, whole_number
from jaxdm.experiment.dataset import Dataset
from jaxdm.likelihood.best_fits import in_blocks, unbatched, unfit_status
from jaxdm.likelihood.diagnostics import crowded_edges, diagnose
from jaxdm.likelihood.nuts import Chain, run_chain
from jaxdm.likelihood.problem import Problem, make_problem
from jaxdm.likelihood.scan import mass_grid, scan_masses
from jaxdm.likelihood.surface import Surface
from jaxdm.physics.halos import Halo
from jaxdm.physics.wimp import cross_section_per_fp2

QUANTITIES = ("mass", "cross_section", "fp2")


@dataclass(frozen=True)
class Sampler:
    """The settings of NUTS. Only ``warmup`` and ``draws`` compile it again."""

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


class Posteriors(eqx.Module):
    """Medians with central intervals: scalars for one run, arrays for a batch.

    ``r_hat`` and ``ess`` are the worst of any parameter. ``at_prior_edge`` marks runs whose
    answer depends on where a prior's range ends. ``draws`` is empty unless they were asked for;
    its arrays go by [run, chain, draw].
    """

    mass: Estimate
    cross_section: Estimate
    fp2: Estimate
    r_hat: Numbers
    ess: Numbers
    divergences: Numbers
    at_prior_edge: Numbers
    draws: dict[str, Numbers]


class _Starts(NamedTuple):
    vectors: NDArray
    sensitivities: NDArray
    keys: NDArray
    status: NDArray


def sample_posteriors(
    *datasets: Dataset | Mapping[str, Dataset],
    model: Any = "fixed-halo",
    halo: Halo | None = None,
    priors: Mapping[str, Any] | None = None,
    background: str = "declared",
    confidence: float = ONE_SIGMA,
    seed: int = 0,
    run_numbers: Numbers | None = None,
    chains: int = 2,
    warmup: int = 200,
    draws: int = 400,
    target_acceptance: float = 0.85,
    keep_draws: bool = False,
) -> Posteriors:
    """Sample the posterior of each run of a batch, on all cores.

    A run's random numbers depend only on ``seed`` and its entry in ``run_numbers``, which default
    to 0, 1, 2, … A run whose chains are bad keeps its numbers, with the status ``not_converged``.
    The other arguments are those of ``fit``.
    """
    confidence = probability("The confidence", confidence)
    sampler = Sampler(seed, chains, warmup, draws, target_acceptance)
    problem = make_problem(datasets, model, halo, priors, background)
    numbers = np.arange(problem.runs) if run_numbers is None else np.atleast_1d(run_numbers)
    if numbers.shape != (problem.runs,) or numbers.dtype.kind not in "iu" or numbers.min() < 0:
        raise InputError(f"run_numbers must be {problem.runs} whole numbers, one for each run.")
    rows = [
        _summary(problem, status, chain, confidence, keep_draws)
        for status, chain in sample_runs(Surface(problem), sampler, numbers)
    ]
    if sampled := [row.draws for row in rows if row.draws]:
        blank = {name: np.full(x.shape, np.nan) for name, x in sampled[0].items()}
        rows = [row if row.draws else replace(row, draws=blank) for row in rows]
    return unbatched(problem, jax.tree.map(lambda *leaves: np.stack(leaves), *rows))


def sample_runs(
    surface: Surface, sampler: Sampler, run_numbers: NDArray
) -> Iterator[tuple[Status, Chain | None]]:
    """Each run's chains as arrays [chain, draw], or the reason why it has none."""
    problem = surface.problem
    starts = in_blocks(surface, lambda runs: _starts(surface, sampler, runs, run_numbers[runs]))
    layout, acceptance = jax.device_put(problem.layout), float(sampler.target_acceptance)
    lengths = {"warmup": sampler.warmup, "draws": sampler.draws}

    def arguments(task: tuple[int, int]) -> tuple[Any, ...]:
        start = starts.vectors[task], starts.sensitivities[task]
        return problem.setup, layout, problem.events(task[0]), start, starts.keys[task], acceptance

    good = np.flatnonzero(starts.status == Status.OK).tolist()
    if good:  # so that the threads do not each compile
        compiled = run_chain.lower(*arguments((good[0], 0)), **lengths).compile()
    tasks = ((run, chain) for run in good for chain in range(sampler.chains))
    finished = map_in_threads(lambda task: jax.device_get(compiled(*arguments(task))), tasks)
    for status in map(Status, starts.status):
        if status != Status.OK:
            yield status, None
            continue
        own = [next(finished) for _ in range(sampler.chains)]
        chain = jax.tree.map(lambda *leaves: np.stack(leaves), *own)
        values = chain.values
        values["fp2"] = values["cross_section"] / cross_section_per_fp2(values["mass"])
        yield status, chain


def _starts(surface: Surface, sampler: Sampler, runs: NDArray, numbers: NDArray) -> _Starts:
    """Points of the mass scan, drawn more widely than the likelihood so that R-hat can tell."""
    scan = scan_masses(surface, runs, mass_grid(surface))
    generators = [np.random.default_rng([sampler.seed, number]) for number in numbers]
    noise = np.array([g.gumbel(size=(sampler.chains, scan.values.shape[1])) for g in generators])
    keys = np.array([g.integers(2**32, size=(sampler.chains, 2), dtype="u4") for g in generators])
    chosen = np.argmax(noise - scan.values[:, None] / 2, axis=2)
    points = np.take_along_axis(scan.points, chosen[:, :, None], axis=1)
    margin = np.minimum(0.02, (surface.upper - surface.lower) / 4)
    points = np.clip(points, surface.lower + margin, surface.upper - margin)
    heights = surface(np.repeat(runs, sampler.chains), points.reshape(-1, points.shape[2]))
    sensitivities = heights.sensitivity.reshape(chosen.shape)
    return _Starts(points * surface.scale, sensitivities, keys, unfit_status(surface, runs, scan))


def central_estimate(draws: Numbers, status: Status, confidence: float) -> Estimate:
    """The median and the central interval."""
    value, lower, upper = np.quantile(draws, [0.5, (1 - confidence) / 2, (1 + confidence) / 2])
    return Estimate(value, lower, upper, np.int32(status), "posterior", confidence)


def _summary(
    problem: Problem, status: Status, chain: Chain | None, confidence: float, keep_draws: bool
) -> Posteriors:
    if chain is None:
        nothing = central_estimate(np.nan, status, confidence)
        return Posteriors(nothing, nothing, nothing, np.nan, np.nan, 0, False, {})
    found = diagnose(problem, chain)
    status = Status.NOT_CONVERGED if found.failed else Status.OK
    mass, cross_section, fp2 = (
        central_estimate(chain.values[name], status, confidence) for name in QUANTITIES
    )
    checks = found.worst_r_hat, found.worst_ess, found.divergences
    at_edge = bool(crowded_edges(problem, chain))
    return Posteriors(
        mass, cross_section, fp2, *checks, at_edge, chain.values if keep_draws else {}
    )
