"""Best fits with profile-likelihood intervals, for one run or a batch."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxdm.core.errors import warn
from jaxdm.core.estimate import (
    DISAGREEMENT,
    ONE_SIGMA,
    BatchResult,
    Estimate,
    Status,
    has_numbers,
    sigmas,
    table,
)
from jaxdm.core.progress import Progress, progress_reporter
from jaxdm.core.validation import Numbers, is_traced, probability
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.response import groups
from jaxdm.likelihood.calibration import calibrated
from jaxdm.likelihood.problem import Problem, make_problem
from jaxdm.likelihood.search import NO_GAIN
from jaxdm.likelihood.solution import Solution, solve
from jaxdm.physics.halos import Halo
from jaxdm.physics.interactions import Interaction, SpinIndependent

if TYPE_CHECKING:
    import pandas as pd

WEAK_GAIN = 12.0
"""Background alone gives a gain above this in a few runs of a thousand, with the mass free."""
# A table may be off by this share of the noise in the events below an energy.
_ROUGHEST = 0.05
USUAL_INTERACTION = str(SpinIndependent())


class WimpEstimates(BatchResult):
    """The mass in GeV, the cross section in cm², and |f_p|² in GeV⁻⁴ if it is spin-independent."""

    mass: Estimate
    cross_section: Estimate
    fp2: Any

    @property
    def estimates(self) -> dict[str, Estimate]:
        named = {"mass": self.mass, "cross_section": self.cross_section, "fp2": self.fp2}
        return {name: own for name, own in named.items() if own is not None}

    def _columns(self) -> dict[str, Numbers]:
        columns: dict[str, Numbers] = {}
        for name, own in self.estimates.items():
            columns |= {name: own.value, f"{name}_lower": own.lower, f"{name}_upper": own.upper}
        return columns | {"status": self.mass.status_name}

    def _remarks(self) -> list[str]:
        return []

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each run."""
        return table(**self._columns())

    def __len__(self) -> int:
        return len(self.mass)

    def __repr__(self) -> str:
        if not has_numbers(self.mass.value, self.mass.status):
            return super().__repr__()
        lines = [f"{name} = {own}" for name, own in self.estimates.items()] + self._remarks()
        return "\n  ".join([type(self).__name__, *lines])


class BestFit(WimpEstimates):
    """Scalars for one run, arrays for a batch. An open bound is 0 or ``inf``.

    ``log_likelihood`` is ln L at the best fit. Its constraints are normalised densities, so it
    differs by a constant from ``jaxdm.log_likelihood``. ``gain`` is 2 Δ ln L over the fit with no
    WIMP. ``p_value`` is the goodness of fit, and the events go by
    the data sets' names.
    """

    log_likelihood: Numbers
    gain: Numbers
    p_value: Numbers = np.nan
    expected_events: dict[str, Numbers] = eqx.field(default_factory=dict)
    observed_events: dict[str, Numbers] = eqx.field(default_factory=dict)
    interaction: str = eqx.field(static=True, default=USUAL_INTERACTION)

    @property
    def is_weak(self) -> Numbers:
        """Whether background alone could well have given the signal that was fitted."""
        return (self.gain >= 2 * NO_GAIN) & (self.gain < WEAK_GAIN)

    def _columns(self) -> dict[str, Numbers]:
        names = "log_likelihood", "gain", "is_weak", "p_value", "interaction"
        columns = super()._columns() | {name: getattr(self, name) for name in names}
        for name, events in self.expected_events.items():
            columns |= {f"expected_{name}": events, f"observed_{name}": self.observed_events[name]}
        return columns

    def _remarks(self) -> list[str]:
        if np.ndim(self.gain):
            return [f"weak signal in {np.sum(self.is_weak)} runs", self.interaction]
        counts = (
            f"{name}: {events:.4g} events expected, {self.observed_events[name]:.7g} seen"
            for name, events in self.expected_events.items()
        )
        weak = ", a weak signal" * bool(self.is_weak)
        quality = f"gain = {self.gain:.3g}{weak}; goodness of fit p = {self.p_value:.2g}"
        return [quality, *counts, self.interaction]


def best_fit(
    *datasets: Any,
    model: Any = "fixed-halo",
    halo: Halo | None = None,
    priors: Mapping[str, Any] | None = None,
    background: str = "declared",
    confidence: float = ONE_SIGMA,
    interaction: Interaction | None = None,
    toys: int = 0,
    seed: int = 0,
    progress: bool | Progress = False,
) -> BestFit:
    """Maximise ``log_likelihood`` for one run, or for each run of a batch.

    An interval holds every value θ with 2 [ln L(best) − ln L(θ)] below the χ² limit for
    ``confidence``, where the other parameters are profiled. Of the priors of the mass (GeV) and
    the cross section (cm²), only the ranges count. It works under ``jit`` and ``vmap``, but has no
    gradient. The arguments are those of ``fit``.

    Examples:
        >>> import jaxdm
        >>> detector = jaxdm.Detector("Ge76", 2e4, (0, 100))
        >>> best = jaxdm.best_fit(jaxdm.expected_dataset(detector, jaxdm.Wimp(50, 1e-44)))
        >>> print(f"{best.mass.value:.0f} GeV, {best.mass.status_name}")
        50 GeV, ok
    """
    confidence = probability("The confidence", confidence)
    with progress_reporter(progress, "Best fits") as report:
        problem = make_problem(datasets, model, halo, priors, background, interaction)
        best, _, of_toys = fit_problem(problem, confidence, toys, seed, report)
    if not problem.is_traced:
        found = table_doubts(problem, best.mass.value)
        for doubt in (found if problem.batch_shape else doubts(problem, best)) + of_toys:
            warn(doubt)
    return best


def fit_problem(
    problem: Problem, confidence: float, toys: int, seed: int, report: Progress
) -> tuple[BestFit, Solution, list[str]]:
    """The last part is what to beware of in the toys."""
    if toys:
        solution, of_toys = calibrated(problem, confidence, toys, seed, report)
    else:
        solution, of_toys = solve(problem, sigmas(confidence), report=report), []
    numpy: Any = jnp if problem.is_traced else np
    status, method = solution.status, "calibrated profile" if toys else "profile"
    is_split = (status == Status.OK.value) & solution.separate
    statuses = numpy.where(is_split, np.int32(Status.SEPARATE_RANGES), status)[()], status, status
    columns = solution.values.T, *solution.bounds.T, statuses
    mass, cross_section, fp2 = (
        Estimate(value, lower, upper, code, method, confidence)
        for value, lower, upper, code in zip(*columns, strict=True)
    )
    observed = {
        name: numpy.broadcast_to(own.count, problem.batch_shape)[()]
        for name, own in problem.datasets.items()
    }
    best = BestFit(
        mass,
        cross_section,
        fp2 if has_fp2(problem) else None,
        solution.log_likelihood[()],
        solution.gain[()],
        solution.p_value[()],
        dict(zip(problem.datasets, solution.expected.T, strict=True)),
        observed,
        interaction_label(problem),
    )
    return best, solution, of_toys


def has_fp2(problem: Problem) -> bool:
    setup = problem.setup
    is_given = not setup.plan.has_own_interaction
    return is_given and setup.interaction.fp2_per_cross_section(1.0) is not None


def interaction_label(problem: Problem) -> str:
    interaction = problem.setup.interaction
    if problem.setup.plan.has_own_interaction:
        return "the model's own interaction"
    return type(interaction).__name__ if is_traced(interaction) else str(interaction)


def doubts(problem: Problem, best: BestFit) -> list[str]:
    """What to beware of in one run's best fit, beyond what its status says."""
    if best.mass.status == Status.OUT_OF_REACH:
        return [doubt for pair in problem.datasets.items() for doubt in _unrecordable(*pair)]
    found = []
    if best.p_value < DISAGREEMENT:
        counts = "; ".join(
            f"{name} expects {events:.4g} events and has {best.observed_events[name]:.7g}"
            for name, events in best.expected_events.items()
        )
        found.append(
            f"The best fit does not describe the data (p = {best.p_value:.1g}; {counts}), so its "
            "numbers mean little. Check the exposures, efficiencies and energy units, the declared "
            "backgrounds, the halo, and the ranges of the priors."
        )
    found += table_doubts(problem, best.mass.value)
    if best.is_weak:
        found.append(
            f"The signal is weak (2 Δ ln L = {best.gain:.2g} over no WIMP): background alone often "
            "gives a fit like this, with a closed interval too. Judge it with jaxdm.significance, "
            "and set a limit with jaxdm.upper_limits (the commands significance and limit)."
        )
    return found


def table_doubts(problem: Problem, masses: Numbers) -> list[str]:
    """Whether the tables are too coarse at the best mass; for a batch, at the median one."""
    masses = np.ravel(masses)[np.isfinite(np.ravel(masses))]
    if not masses.size or not any(
        table.roughness(np.median(masses)) * np.sqrt(np.mean(dataset.count)) > _ROUGHEST
        for table, dataset in zip(problem.setup.tables, problem.datasets.values(), strict=False)
    ):
        return []
    return [
        "The spectrum changes too fast with the mass for the fit's table, as for a cold stream or "
        "a WIMP that barely reaches the window. Fit again with a narrower range of masses around "
        "the best one, which makes the table finer."
    ]


def _unrecordable(name: str, dataset: Dataset) -> list[str]:
    """Events that neither a WIMP of any mass nor a declared background can give."""
    detector = dataset.detector
    if dataset.edges is None:
        kept, covered = _chances_at(detector, dataset.energies)
    else:
        kept, covered = _chances_in(detector, dataset.edges)
    lost = dataset.energies[(dataset.weights > 0) & (np.asarray(kept + covered) <= 0)]
    if not lost.size:
        return []
    return [
        f"{name} has an event at {lost[0]:g} keV ({lost.size} such in all), where its efficiency "
        "is zero and no background is declared, so nothing can explain it. Check the efficiency's "
        "range and unit, or narrow the window."
    ]


def _chances_at(detector: Any, energies: Numbers) -> tuple[Numbers, Numbers]:
    covered = 0.0 if detector.background is None else detector.background.rate(energies)
    return sum(group.efficiency(energies) for group in groups(detector)), covered


def _chances_in(detector: Any, edges: Numbers) -> tuple[Numbers, Numbers]:
    covered = (
        0.0 if detector.background is None else jnp.diff(detector.background.cumulative(edges))
    )
    return sum(
        group.efficiency.moments(edges[:-1], edges[1:])[0] for group in groups(detector)
    ), covered
