"""Fitting one run: the best fit, the posterior, and what to beware of in them."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from jaxdm.core.errors import InputError, warn
from jaxdm.core.estimate import ONE_SIGMA, Status
from jaxdm.core.validation import probability
from jaxdm.experiment.dataset import Dataset
from jaxdm.likelihood.arviz_data import by_chain_and_draw
from jaxdm.likelihood.best_fits import parameters_at, solve, unbatched
from jaxdm.likelihood.diagnostics import Diagnostics, crowded_edges, diagnose
from jaxdm.likelihood.nuts import Chain
from jaxdm.likelihood.posteriors import Sampler, sample_runs
from jaxdm.likelihood.predictions import observed_counts, predictive_groups
from jaxdm.likelihood.problem import Problem, make_problem
from jaxdm.likelihood.results import Fit
from jaxdm.likelihood.surface import Surface
from jaxdm.physics.halos import Halo

_UNITS = {"mass": "GeV", "cross_section": "cm2", "fp2": "GeV-4"}
_OUT_OF_REACH = (
    "No WIMP in the range of masses can give these events. Allow heavier masses in the prior, or "
    "declare a background that covers every event."
)


def fit(
    *datasets: Dataset | Mapping[str, Dataset],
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
) -> Fit:
    """Fit the extended unbinned likelihood of one run of any number of data sets.

    Args:
        datasets: data sets, or one dict of them by name.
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
    """
    confidence = probability("The confidence", confidence)
    sampler = Sampler(seed, chains, warmup, draws, target_acceptance)
    problem = make_problem(datasets, model, halo, priors, background)
    if problem.batch_shape:
        raise InputError("fit takes one run. For a batch, use best_fit or sample_posteriors.")
    surface = Surface(problem)
    best, point = unbatched(problem, solve(surface, confidence))
    found = Status(best.mass.status)
    messages = [] if found == Status.OK else [f"Best fit: {_explanation(found)}"]
    groups, status, diagnostics = {"observed_data": observed_counts(problem)}, None, None
    if sample:
        status, chain = next(sample_runs(surface, sampler, np.zeros(1, int)))
        if chain is not None:
            groups |= _posterior_groups(chain) | predictive_groups(problem, chain.values, seed)
            diagnostics = diagnose(problem, chain)
            status, doubts = _judge(problem, chain, diagnostics)
            messages += doubts
    for message in messages:
        warn(message)
    is_found = np.isfinite(best.mass.value)
    settings = {"background": background, "confidence": confidence}
    return Fit(
        model=problem.setup.model.name,
        note=problem.setup.model.note,
        priors={name: str(prior) for name, prior in problem.priors.items()},
        settings=settings | (asdict(sampler) if sample else {}),
        best_fit=best,
        parameters=parameters_at(surface, point) if is_found else {},
        posterior_status=status,
        diagnostics=diagnostics,
        warnings=tuple(messages),
        groups=groups,
        surface=surface,
    )


def _explanation(status: Status) -> str:
    if status == Status.SEPARATE_RANGES:
        return "The accepted masses form separate ranges, and the bounds enclose them all."
    return _OUT_OF_REACH if status == Status.OUT_OF_REACH else status.explanation


def _posterior_groups(chain: Chain) -> dict[str, xr.Dataset]:
    # ArviZ's tables round a cross section to zero, and its logarithm survives them.
    logarithm = {"log10_cross_section": np.log10(chain.values["cross_section"])}
    posterior = by_chain_and_draw(chain.values | logarithm)
    for name, unit in _UNITS.items():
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
