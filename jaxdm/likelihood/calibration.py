"""A best fit's intervals, calibrated on toys."""

import math
from collections import Counter
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxdm.core.errors import InputError
from jaxdm.core.estimate import Status, sigmas
from jaxdm.core.progress import Progress
from jaxdm.core.validation import whole_number
from jaxdm.experiment.dataset import bucket_size
from jaxdm.experiment.simulation import simulate
from jaxdm.likelihood.priors import WIMP_PARAMETERS, LogNormal, Normal
from jaxdm.likelihood.problem import Problem
from jaxdm.likelihood.solution import Solution, solve
from jaxdm.physics.wimp import Wimp

# Toys beyond the quantile, which then moves a bound by about a tenth of its distance or less.
_FEWEST_IN_TAIL = 20
_MOST_ROUNDS, _PRECISION = 12, 0.01


def calibrated(
    problem: Problem, confidence: float, toys: int, seed: int, report: Progress
) -> tuple[Solution, list[str]]:
    """Each bound where toys drawn at it reject it: Feldman and Cousins's way, with profiling.

    The warning that comes with it, if any, counts the toys whose fits failed.
    """
    fewest = math.ceil(_FEWEST_IN_TAIL / min(confidence, 1 - confidence))
    whole_number(f"For a confidence of {confidence:.4g}, the number of toys", toys, minimum=fewest)
    whole_number("The seed", seed)
    if problem.is_traced:
        raise InputError("Intervals are calibrated outside jit and vmap. Leave toys out here.")
    if not problem.setup.plan.observes:
        raise InputError("Toys can be drawn only from a model that calls observe.")
    solutions = []
    tally: Counter[str] = Counter()
    for run in range(problem.runs):
        datasets = {name: d[run] if d.batch_shape else d for name, d in problem.datasets.items()}
        single = replace(problem, datasets=datasets, batch_shape=())
        usual = solve(single, sigmas(confidence))
        bounds = usual.bounds.copy()
        for end, (axis, side) in enumerate(np.ndindex(2, 2)):
            if np.isfinite(usual.log_likelihood) and (axis or problem.setup.plan.masses > 1):
                deviations = _deviations(single, usual, end, confidence, toys, seed, tally)
                # fp2 takes the cross section's limit.
                rows = slice(1, None) if axis else slice(1)
                bounds[rows, side] = solve(single, deviations).bounds[rows, side]
            report(4 * run + end + 1, 4 * problem.runs)
        solutions.append(usual._replace(bounds=bounds))
    doubts = [
        f"The fits of {tally['failed']:,} of the {tally['drawn']:,} toys that calibrate the "
        "intervals failed. Their last values stand in for them, and those with none widen the "
        "intervals. Narrow the priors or simplify the model."
    ] * bool(tally["failed"])
    if not problem.batch_shape:
        return solutions[0], doubts
    return jax.tree.map(lambda *leaves: np.stack(leaves), *solutions), doubts


def _deviations(
    problem: Problem,
    usual: Solution,
    end: int,
    confidence: float,
    toys: int,
    seed: int,
    tally: Counter[str],
) -> float:
    """√(−2 Δ ln L) at which toys that are drawn at this end of the interval begin to reject it."""
    (axis, side), deviations = divmod(end, 2), sigmas(confidence)

    def limit(values: dict[str, Any]) -> float:
        rises, failed = _rises(problem, values, axis, toys, seed)
        tally.update(drawn=toys, failed=failed)
        return np.quantile(rises, confidence, method="higher")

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


def _rises(
    problem: Problem, values: dict[str, Any], axis: int, toys: int, seed: int
) -> tuple[NDArray, int]:
    """−2 Δ ln L at the true mass or cross section for toys drawn so, and how many fits failed."""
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
    best, true = (solve(own, 1.0, measured) for own in (batch, held))
    rises = 2 * np.maximum(best.log_likelihood - true.log_likelihood, 0.0)
    unsettled = (best.status == Status.NOT_CONVERGED) | (true.status == Status.NOT_CONVERGED)
    # A toy that cannot be fitted counts as rejected, which can only widen the interval.
    return np.nan_to_num(rises, nan=1e4), int(np.sum(unsettled | np.isnan(rises)))


def _measurements(problem: Problem, values: dict[str, Any], toys: int, seed: int) -> dict[str, Any]:
    """Each toy measures the constrained parameters anew."""
    generator, measured = np.random.default_rng(seed), {}
    for name, prior in problem.priors.items():
        if name not in WIMP_PARAMETERS and isinstance(prior, Normal | LogNormal):
            true = values["mass" if name == "known_mass" else name]
            noise = prior.sigma * generator.normal(size=toys)
            measured[name] = true + noise if isinstance(prior, Normal) else true * np.exp(noise)
    return measured
