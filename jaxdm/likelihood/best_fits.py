"""Best fits with profile-likelihood intervals, for one run or a batch."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from numpy.typing import NDArray

from jaxdm.core.estimate import ONE_SIGMA, Estimate, Status, sigmas
from jaxdm.core.threads import available_cores, map_in_threads
from jaxdm.core.validation import Numbers, probability
from jaxdm.experiment.dataset import Dataset
from jaxdm.likelihood.coordinates import CROSS_SECTION, MASS
from jaxdm.likelihood.intervals import Profile, profile_intervals
from jaxdm.likelihood.problem import Events, Problem, Setup, make_problem
from jaxdm.likelihood.scan import Scan, fit_without_wimp, follow_dips, mass_grid, scan_masses
from jaxdm.likelihood.surface import Surface
from jaxdm.physics.halos import Halo
from jaxdm.physics.wimp import cross_section_per_fp2

Block = TypeVar("Block")

_SMALLEST_BLOCK, _LARGEST_BLOCK = 32, 1024
# A WIMP that lowers −ln L by less than this is no better than none.
_NO_GAIN = 1e-3


class BestFit(eqx.Module):
    """Scalars for one run, arrays for a batch. An open bound is 0 or ``inf``.

    ``log_likelihood`` is ln L at the best fit with the constraint terms, and ``gain`` is
    2 Δ ln L over the fit with no WIMP.
    """

    mass: Estimate
    cross_section: Estimate
    fp2: Estimate
    log_likelihood: Numbers
    gain: Numbers


class Solution(NamedTuple):
    """A ``BestFit`` with the points behind it, one row for each run."""

    best_fit: BestFit
    point: NDArray


def best_fit(
    *datasets: Dataset | Mapping[str, Dataset],
    model: Any = "fixed-halo",
    halo: Halo | None = None,
    priors: Mapping[str, Any] | None = None,
    background: str = "declared",
    confidence: float = ONE_SIGMA,
) -> BestFit:
    """Maximise the likelihood of one run, or of each run of a batch.

    The intervals hold all values at which the likelihood, maximised over the other parameters, is
    within the χ² limit for ``confidence``. Of the priors of the mass and the cross section, only
    the ranges count. The other arguments are those of ``fit``.
    """
    confidence = probability("The confidence", confidence)
    problem = make_problem(datasets, model, halo, priors, background)
    return unbatched(problem, solve(Surface(problem), confidence).best_fit)


def unbatched(problem: Problem, result: Block) -> Block:
    """The result without its axis of runs, if no batch was given."""
    return result if problem.batch_shape else jax.tree.map(lambda leaf: leaf[0], result)


def in_blocks(surface: Surface, function: Callable[[NDArray], Block]) -> Block:
    """``function(runs)`` for all runs, on all cores."""
    runs = np.arange(surface.problem.runs)
    surface(runs[:1], surface.start[None])  # so that the threads do not each compile
    size = np.clip(math.ceil(len(runs) / available_cores()), _SMALLEST_BLOCK, _LARGEST_BLOCK)
    blocks = map_in_threads(function, np.split(runs, range(size, len(runs), size)))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)


def solve(surface: Surface, confidence: float) -> Solution:
    return in_blocks(surface, lambda runs: _solve_block(surface, runs, confidence))


def unfit_status(surface: Surface, runs: NDArray, scan: Scan) -> NDArray:
    """Why each run cannot be fitted at all, or ``OK``."""
    impossible = np.isinf(scan.values).all(axis=1) | (scan.sensitivity.max() <= 0)
    invalid = np.isnan(surface.problem.counts(runs))
    return np.select([invalid, impossible], [Status.INVALID_INPUT, Status.OUT_OF_REACH], Status.OK)


def _solve_block(surface: Surface, runs: NDArray, confidence: float) -> Solution:
    scan = scan_masses(surface, runs, mass_grid(surface))
    status = unfit_status(surface, runs, scan)
    good = status == Status.OK
    scan = Scan(scan.points[good], scan.values[good], scan.sensitivity)
    without_wimp = fit_without_wimp(surface, runs[good])
    dips = follow_dips(surface, runs[good], scan)
    profile = profile_intervals(surface, runs[good], scan, dips, without_wimp, sigmas(confidence))
    gain = np.maximum(without_wimp - profile.value, 0.0)
    status[good] = _status(surface, profile, gain)

    def spread(rows: NDArray) -> NDArray:
        full = np.full((len(runs), *rows.shape[1:]), np.nan)
        full[good] = rows
        return full

    point, bounds = spread(profile.point), spread(profile.bounds)
    mass, cross_section = np.exp(point[:, MASS]), np.exp(point[:, CROSS_SECTION])
    cross_section[status == Status.NO_SIGNAL] = 0.0
    values = [mass, cross_section, cross_section / cross_section_per_fp2(mass)]
    if surface.lower[MASS] < surface.upper[MASS]:
        values[0] = np.where(status == Status.NO_SIGNAL, np.nan, mass)
    separate = (status == Status.OK) & (spread(profile.separate) == 1)
    statuses = [np.where(separate, Status.SEPARATE_RANGES, status), status, status]
    masses, cross_sections, couplings = (
        Estimate(value, lower, upper, code.astype(np.int32), "profile", confidence)
        for value, (lower, upper), code in zip(
            values, bounds.transpose(1, 2, 0), statuses, strict=True
        )
    )
    best = BestFit(masses, cross_sections, couplings, spread(-profile.value), spread(2 * gain))
    return Solution(best, point)


def _status(surface: Surface, profile: Profile, gain: NDArray) -> NDArray:
    on_wall = (profile.point <= surface.lower + 1e-6) | (profile.point >= surface.upper - 1e-6)
    on_wall &= surface.lower < surface.upper
    no_signal = gain < _NO_GAIN
    failed = ~profile.settled | ~(profile.converged | no_signal)
    return np.select(
        [failed, no_signal, on_wall[:, [MASS, CROSS_SECTION]].any(axis=1)],
        [Status.NOT_CONVERGED, Status.NO_SIGNAL, Status.AT_BOUNDARY],
        Status.OK,
    )


def parameters_at(surface: Surface, point: NDArray) -> dict[str, Any]:
    """Every parameter and derived quantity of the model at a point of the first run."""
    problem = surface.problem
    values = _site_values(problem.setup, problem.layout, problem.events(0), point * surface.scale)
    return {name: np.asarray(value).tolist() for name, value in values.items()}


@jax.jit
def _site_values(setup: Setup, layout: Any, events: Events, vector: Any) -> dict[str, Any]:
    return named_values(setup.trace(events, layout.reader(layout.split(vector))))


def named_values(sites: dict[str, Any]) -> dict[str, Any]:
    """The values of a trace's parameters and derived quantities."""
    return {
        name: site["value"]
        for name, site in sites.items()
        if site["type"] == "deterministic" or (site["type"] == "sample" and not site["is_observed"])
    }
