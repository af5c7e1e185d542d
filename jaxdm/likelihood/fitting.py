"""Fitting one run: the best fit, the posterior, and what to beware of in them."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from jaxdm.core.errors import InputError, warn
from jaxdm.core.estimate import ONE_SIGMA, Status
from jaxdm.core.executables import quick_compilation
from jaxdm.core.progress import Progress, progress_reporter
from jaxdm.core.validation import probability
from jaxdm.likelihood.arviz_data import by_chain_and_draw
from jaxdm.likelihood.best_fits import BestFit, doubts, fit_problem
from jaxdm.likelihood.diagnostics import Diagnostics, crowded_edges, diagnose
from jaxdm.likelihood.nuts import Chain
from jaxdm.likelihood.predictions import observed_counts, predictive_groups
from jaxdm.likelihood.problem import Problem, make_problem
from jaxdm.likelihood.results import Fit
from jaxdm.likelihood.sampling import Sampler, chains_of, require_concrete
from jaxdm.physics.halos import Halo
from jaxdm.physics.interactions import Interaction

# Chains that step side by side. Pairs leave work for two cores.
_LANES = 2
# With so few events, all but the chains take less time to run than to optimise.
_BRIEF_SLOTS = 512
_UNITS = {"mass": "GeV", "cross_section": "cm2", "fp2": "GeV-4"}
_EXPLANATIONS = {
    Status.SEPARATE_RANGES: "The accepted masses form separate ranges, and the bounds enclose "
    "them all.",
    Status.OUT_OF_REACH: "No WIMP in the range of masses can give these events. Allow heavier "
    "masses in the prior, or declare a background that covers every event.",
}


def fit(
    *datasets: Any,
    model: Any = "fixed-halo",
    halo: Halo | None = None,
    priors: Mapping[str, Any] | None = None,
    background: str = "declared",
    confidence: float = ONE_SIGMA,
    sample: bool = True,
    seed: int = 0,
    chains: int = 4,
    warmup: int = 500,
    draws: int = 1000,
    target_acceptance: float = 0.9,
    interaction: Interaction | None = None,
    toys: int = 0,
    progress: bool | Progress = False,
) -> Fit:
    """The best fit and the posterior of one run of any number of data sets.

    The best fit maximises ``log_likelihood``, and the posterior is the priors times its
    exponential. Masses are in GeV, cross sections in cm², and speeds in km/s. The sampler is NUTS
    (Hoffman and Gelman, arXiv:1111.4246).

    Args:
        datasets: of events or bins: one by one, as a list, or as a dict by name.
        model: ``"fixed-halo"``, ``"uncertain-halo"``, ``"free-halo"``, the result of
            ``read_model``, or a NumPyro function ``(datasets, halo, priors)``.
        halo: the halo that is assumed or varied; the standard one by default.
        priors: by parameter: a number to fix it, a range, or a prior.
        background: ``"declared"`` fits the detectors' backgrounds with their uncertainties, and
            ``"ignore"`` takes every event for signal.
        confidence: of every interval.
        sample: whether to run NUTS after the best fit.
        draws: in each chain, after ``warmup`` steps.
        target_acceptance: nearer to 1 takes smaller steps, which diverge less.
        interaction: spin-independent by default.
        toys: if any, the best fit's intervals are calibrated on so many toys at each bound.
        progress: ``True`` for a bar, or a function of the work done and the work in all.
    """
    confidence = probability("The confidence", confidence)
    sampler = Sampler(seed, chains, warmup, draws, target_acceptance)
    with progress_reporter(progress, "Fitting") as report:
        problem = make_problem(datasets, model, halo, priors, background, interaction)
        require_concrete(problem, "fit")
        if problem.batch_shape:
            raise InputError("fit takes one run. For a batch, use best_fit or sample_posteriors.")
        is_brief = problem.setup.plan.is_concave and problem.slots <= _BRIEF_SLOTS and not toys
        with quick_compilation(is_brief):
            best, solution, of_toys = fit_problem(problem, confidence, toys, seed, report)
        messages = _messages(problem, best) + of_toys
        point = solution.parameters if np.isfinite(best.log_likelihood) else {}
        observed = problem.datasets
        if point and problem.setup.plan.observes and not problem.setup.plan.is_concave:
            observed = dict(problem.hypothesis(point).datasets)
        groups, status, diagnostics = {"observed_data": observed_counts(observed)}, None, None
        if sample:
            surveyed = problem.with_layout()
            status, chain = next(chains_of(surveyed, solution, sampler, [0], _LANES, report))
        if sample and chain is not None:
            groups |= _posterior_groups(chain)
            if problem.setup.plan.observes:
                with quick_compilation(is_brief):
                    groups |= predictive_groups(problem, observed, chain.values, seed)
            diagnostics = diagnose(surveyed, chain)
            status, complaints = _judge(surveyed, chain, diagnostics)
            if status != Status.NOT_CONVERGED and best.mass.status == Status.DATA_DISAGREE:
                status = Status.DATA_DISAGREE
            messages += complaints
    for message in messages:
        warn(message)
    settings = {"background": background, "confidence": confidence}
    settings |= {"toys": toys, "seed": seed} if toys else {}
    is_found = np.isfinite(best.mass.value)
    return Fit(
        model=problem.setup.model.name,
        note=problem.setup.model.note,
        priors={name: str(prior) for name, prior in problem.priors.items()},
        settings=settings | (asdict(sampler) if sample else {}),
        best_fit=best,
        parameters={name: x.tolist() for name, x in point.items()} if is_found else {},
        posterior_status=status,
        diagnostics=diagnostics,
        warnings=tuple(messages),
        groups=groups,
        surface=problem,
        _point=point,
    )


def _messages(problem: Problem, best: BestFit) -> list[str]:
    status, found = Status(best.mass.status), doubts(problem, best)
    # These two statuses are better explained by the doubts, if there are any.
    if status == Status.OK or (found and status in (Status.DATA_DISAGREE, Status.OUT_OF_REACH)):
        return found
    return [f"Best fit: {_EXPLANATIONS.get(status, status.explanation)}", *found]


def _posterior_groups(chain: Chain) -> dict[str, xr.Dataset]:
    # ArviZ's tables round a cross section to zero, and its logarithm survives them.
    logarithm = {"log10_cross_section": np.log10(chain.values["cross_section"])}
    posterior = by_chain_and_draw(chain.values | logarithm)
    for name, unit in _UNITS.items():
        if name in posterior:
            posterior[name].attrs["units"] = unit
    return {"posterior": posterior, "sample_stats": by_chain_and_draw(chain.statistics)}


def _judge(problem: Problem, chain: Chain, diagnostics: Diagnostics) -> tuple[Status, list[str]]:
    edges = [
        f"The prior's edge sets the answer: the posterior of {name} reaches the {side} end of its "
        f"range, {value:g}, so its median and interval change with that end. State the prior "
        "with the result."
        for name, side, value in crowded_edges(problem, chain)
    ]
    status = Status.AT_BOUNDARY if edges else Status.OK
    return Status.NOT_CONVERGED if diagnostics.failed else status, diagnostics.complaints + edges
