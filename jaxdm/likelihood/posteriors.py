"""Posteriors of one run or of many, summed up as estimates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxdm.core.errors import InputError, warn
from jaxdm.core.estimate import ONE_SIGMA, Estimate, Status
from jaxdm.core.progress import Progress, progress_reporter
from jaxdm.core.validation import Numbers, probability
from jaxdm.likelihood.best_fits import (
    USUAL_INTERACTION,
    WimpEstimates,
    has_fp2,
    interaction_label,
    table_doubts,
)
from jaxdm.likelihood.diagnostics import crowded_edges, diagnose
from jaxdm.likelihood.nuts import Chain
from jaxdm.likelihood.problem import (
    Problem,
    make_problem,
)
from jaxdm.likelihood.sampling import Sampler, chains_of, require_concrete
from jaxdm.likelihood.solution import solve
from jaxdm.physics.halos import Halo
from jaxdm.physics.interactions import Interaction

QUANTITIES = ("mass", "cross_section", "fp2")
# Chains that step side by side: of ``fixed-halo``, and of other models, whose steps cost more.
_LANES, _FLEXIBLE_LANES = 16, 4


class Posteriors(WimpEstimates):
    """Medians with central intervals: scalars for one run, arrays for a batch.

    ``r_hat`` and ``ess`` are the worst of any parameter. ``at_prior_edge`` marks runs whose
    answer depends on where a prior's range ends. ``draws`` is empty unless they were asked for;
    its arrays go by [run, chain, draw]. ``p_value`` is the best fit's goodness of fit.
    """

    r_hat: Numbers
    ess: Numbers
    divergences: Numbers
    at_prior_edge: Numbers
    draws: dict[str, Numbers]
    at_max_depth: Numbers = 0
    p_value: Numbers = np.nan
    interaction: str = eqx.field(static=True, default=USUAL_INTERACTION)

    def _columns(self) -> dict[str, Numbers]:
        names = "r_hat", "ess", "divergences", "at_max_depth", "at_prior_edge", "p_value"
        return super()._columns() | {name: getattr(self, name) for name in (*names, "interaction")}

    def _remarks(self) -> list[str]:
        worst = np.fmax.reduce(np.ravel(self.r_hat)), np.fmin.reduce(np.ravel(self.ess))
        return [
            f"R-hat up to {worst[0]:.3f}, at least {worst[1]:.0f} effective draws",
            f"{np.sum(self.divergences)} divergent draws, {np.sum(self.at_max_depth)} at the "
            f"greatest tree depth, {np.sum(self.at_prior_edge)} runs at a prior's edge",
            self.interaction,
        ]


def sample_posteriors(
    *datasets: Any,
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
    interaction: Interaction | None = None,
    progress: bool | Progress = False,
) -> Posteriors:
    """Sample the posterior, prior × exp(``log_likelihood``), of each run of a batch, on all cores.

    A run's random numbers depend only on ``seed`` and its entry in ``run_numbers``, which default
    to 0, 1, 2, … A run whose chains are bad keeps its numbers, with the status ``not_converged``.
    The other arguments, the sampler and the units (GeV, cm²) are those of ``fit``.
    """
    confidence = probability("The confidence", confidence)
    sampler = Sampler(seed, chains, warmup, draws, target_acceptance)
    with progress_reporter(progress, "Posteriors") as report:
        problem = make_problem(datasets, model, halo, priors, background, interaction)
        require_concrete(problem, "sample_posteriors")
        numbers = np.arange(problem.runs) if run_numbers is None else np.atleast_1d(run_numbers)
        if numbers.shape != (problem.runs,) or numbers.dtype.kind not in "iu" or numbers.min() < 0:
            raise InputError(f"run_numbers must be {problem.runs} whole numbers, one for each run.")
        solution, problem = solve(problem, 1.0), problem.with_layout()
        lanes = _LANES if problem.setup.plan.is_concave else _FLEXIBLE_LANES
        sampled = chains_of(problem, solution, sampler, numbers, lanes, report)
        best = zip(np.ravel(solution.status), np.ravel(solution.p_value), strict=True)
        rows = [
            _summary(problem, *found, *own, confidence, keep_draws)
            for found, own in zip(sampled, best, strict=True)
        ]
    if kept := [row.draws for row in rows if row.draws]:
        blank = {name: np.full(x.shape, np.nan) for name, x in kept[0].items()}
        rows = [row if row.draws else replace(row, draws=blank) for row in rows]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
    for doubt in table_doubts(problem, stacked.mass.value):
        warn(doubt)
    if not problem.batch_shape and stacked.at_prior_edge[0]:
        warn(
            "The posterior reaches the end of a prior's range, so its median and interval change "
            "with that end. State the prior with the result; jaxdm.fit says which it is."
        )
    return stacked if problem.batch_shape else stacked[0]


def central_estimate(draws: Numbers, status: Status, confidence: float) -> Estimate:
    """The median and the central interval."""
    value, lower, upper = np.quantile(draws, [0.5, (1 - confidence) / 2, (1 + confidence) / 2])
    return Estimate(value, lower, upper, np.int32(status), "posterior", confidence)


def _summary(
    problem: Problem,
    status: Status,
    chain: Chain | None,
    best_status: int,
    p_value: float,
    confidence: float,
    keep_draws: bool,
) -> Posteriors:
    values: dict[str, Any] = dict.fromkeys(QUANTITIES[: 2 + has_fp2(problem)], np.nan)
    checks: tuple[Any, ...] = np.nan, np.nan, 0, False, {}, 0
    if chain is not None:
        found, values = diagnose(problem, chain), chain.values
        status = Status.DATA_DISAGREE if best_status == Status.DATA_DISAGREE else status
        status = Status.NOT_CONVERGED if found.failed else status
        at_edge, kept = bool(crowded_edges(problem, chain)), values if keep_draws else {}
        checks = (
            found.worst_r_hat,
            found.worst_ess,
            found.divergences,
            at_edge,
            kept,
            found.at_max_depth,
        )
    estimates: list[Any] = [
        central_estimate(values[name], status, confidence) if name in values else None
        for name in QUANTITIES
    ]
    return Posteriors(*estimates, *checks, p_value, interaction_label(problem))  # type: ignore[call-arg]
