"""Errors three ways, side by side: by autodiff, by the paper's formulas, and by the bootstrap."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from scipy.optimize import brentq, minimize_scalar

from jaxdm.core.errors import InputError
from jaxdm.core.estimate import ONE_SIGMA, Estimate, Status
from jaxdm.core.validation import Numbers, whole_number
from jaxdm.estimators import closed_forms
from jaxdm.estimators.closed_forms import Measured
from jaxdm.estimators.coupling import estimate_coupling, reconstruct
from jaxdm.estimators.first_bin import fit_first_bin
from jaxdm.estimators.mass import estimate_mass, has_two_targets
from jaxdm.estimators.propagation import value_and_covariance
from jaxdm.estimators.settings import Settings
from jaxdm.estimators.statistics import Statistics, statistics
from jaxdm.estimators.weighting import efficiency, strength, weight_variances
from jaxdm.experiment.dataset import Dataset, single_run
from jaxdm.experiment.detector import Detector
from jaxdm.experiment.naming import named_datasets
from jaxdm.physics.constants import LOCAL_DENSITY
from jaxdm.physics.interactions import Interaction, SpinIndependent, checked_interaction

if TYPE_CHECKING:
    import pandas as pd

_MAX_ORDER = 2
_MAX_SLOTS = 200_000_000
_PROBES: dict[str, closed_forms.Probe] = {
    "moment_-1": -1,
    "moment": 1,
    "moment_2": 2,
    "rate": "rate",
}
_WITH_COUPLINGS = ("moment", "rate")
_TRIAL_MASSES = np.geomspace(1e-2, 1e8, 501)


class ErrorRow(NamedTuple):
    """One quantity with its 1σ errors. NaN stands where a method has none, ``inf`` for open.

    ``closed_form`` is the paper's error, and ``same_covariance`` the paper's formula applied to the
    autodiff covariance of r(Q_min) and I_n. ``failed`` counts the resamples that gave no value.
    """

    quantity: str
    value: float
    autodiff: float
    closed_form: float
    same_covariance: float
    bootstrap: float
    failed: int


@dataclass(frozen=True, repr=False)
class ErrorCheck:
    """Print it for a table, or look a row up by name: ``check["fp2 (Ge76)"].bootstrap``."""

    rows: tuple[ErrorRow, ...]
    resamples: int
    notes: tuple[str, ...]

    def __getitem__(self, quantity: str) -> ErrorRow:
        return {row.quantity: row for row in self.rows}[quantity]

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.rows)

    def __repr__(self) -> str:
        def cell(number: float) -> str:
            return "-" if np.isnan(number) else "open" if np.isinf(number) else f"{number:.4g}"

        lines = [[name.replace("_", " ") for name in ErrorRow._fields]]
        lines += [[row.quantity, *map(cell, row[1:-1]), str(row.failed)] for row in self.rows]
        first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
        table = ("  ".join([n.ljust(first), *map(str.rjust, cells, widths)]) for n, *cells in lines)
        return "\n".join([*table, *self.notes])


def check_errors(
    *datasets: Any,
    mass: float | None = None,
    mass_error: float = 0.0,
    density: float = LOCAL_DENSITY,
    resamples: int = 2000,
    seed: int = 0,
    names: Sequence[str] | None = None,
    interaction: Interaction | None = None,
) -> ErrorCheck:
    """The 1σ errors of the paper's estimators, each found in independent ways.

    Each data set gives k₁, r(Q_min) and I_n, and |f_p|² if the ``mass`` is given. Two targets add
    the masses, with the windows as they are (``matching="none"``), and |f_p|² with a mass from the
    same data. Of more targets, the lightest and the heaviest give the masses.

    Autodiff gives σ² = Σ (∂/∂w)² over the events' weights w, and the closed forms are those of
    arXiv:1103.4049, Appendix A. Masses are in GeV, ``density`` in GeV/cm³ and |f_p|² in GeV⁻⁴.

    The bootstrap gives every event a Poisson weight, draws a known mass within its error, and
    holds a declared background fixed. Its scatter is half the width of the central 68%.

    Args:
        datasets: single runs.
        names: what to call the data sets in the rows; by default their keys or their targets.
        interaction: |f_p|² is checked only for a spin-independent one.
    """
    named = _named(datasets, names)
    runs, interaction = list(named.values()), checked_interaction(interaction, *named.values())
    settings = Settings(mass, mass_error, matching="none", density=density, interaction=interaction)
    resamples = whole_number("The number of resamples", resamples, minimum=20)
    random = np.random.default_rng(whole_number("The seed", seed))
    subjects = [
        _Subject(name, dataset, _resampled(dataset, resamples, random), settings)
        for name, dataset in named.items()
    ]
    rows = [row for subject in subjects for row in subject.statistic_rows()]
    if settings.mass is not None and _has_fp2(settings):
        masses = np.append(
            settings.mass, random.normal(settings.mass, settings.mass_error, resamples)
        )
        rows += [subject.coupling_row(masses) for subject in subjects]
    if has_two_targets(runs):
        rows += _mass_rows([subjects[k] for k in settings.chosen("chi2").used(runs)], settings)
    return ErrorCheck(tuple(rows), resamples, tuple(_notes(runs, rows, resamples, interaction)))


def _named(given: tuple[Any, ...], names: Sequence[str] | None) -> dict[str, Dataset]:
    if not given:
        raise InputError("Give the data sets to check: check_errors(si, ge).")
    named = named_datasets(given)
    targets = [str(single_run(dataset).detector.target) for dataset in named.values()]
    if names is None and isinstance(given[0], Mapping):
        return named
    if names is None:
        names = [t if targets.count(t) == 1 else f"{t} #{k}" for k, t in enumerate(targets, 1)]
    if len(set(names)) != len(named) or len(names) != len(named):
        raise InputError(f"Give {len(named)} different names, one for each data set.")
    return dict(zip(names, named.values(), strict=True))


def _has_fp2(settings: Settings) -> bool:
    return bool(settings.interaction.fp2_per_cross_section(1.0))


def _density(settings: Settings) -> float:
    """The closed forms know only a coupling of 1 to protons. Another acts like a density."""
    own: Any = settings.interaction.fp2_per_cross_section(1.0)
    usual = SpinIndependent().fp2_per_cross_section(1.0)
    return settings.density * usual / own


def _resampled(dataset: Dataset, resamples: int, random: np.random.Generator) -> Dataset:
    """A batch whose first run is the data set itself, so that one compilation serves both."""
    slots = len(dataset.weights)
    if resamples * slots > _MAX_SLOTS:
        raise InputError(
            f"{resamples:,} resamples of so many events do not fit in memory. Ask for at most "
            f"{_MAX_SLOTS // slots:,}."
        )
    weights = np.vstack([dataset.weights, random.poisson(dataset.weights, (resamples, slots))])
    variances = None if dataset.variances is None else np.vstack([dataset.variances, weights[1:]])
    energies = np.broadcast_to(dataset.energies, weights.shape)
    return Dataset.from_arrays(dataset.detector, energies, weights, variances)


@jax.jit
def _response(detector: Detector, interaction: Interaction, energies: Numbers) -> list[Array]:
    at_threshold, at_events = (
        strength(detector, interaction, own) / detector.target.mass_number**2
        for own in (detector.window[0], energies)
    )
    return [at_threshold, at_events, efficiency(detector)(energies)]


def closed_form_inputs(
    dataset: Dataset, interaction: Interaction | None = None
) -> tuple[closed_forms.Apparatus, closed_forms.Events]:
    """One run as plain arrays."""
    detector, real = dataset.detector, np.asarray(dataset.weights) > 0
    at_threshold, *response = _response(
        detector, checked_interaction(interaction), dataset.energies
    )
    numbers = detector.target.mass_number, detector.exposure, detector.window[0], at_threshold
    columns = dataset.energies, *response, dataset.weights, weight_variances(dataset)
    events = closed_forms.Events(*(np.asarray(column)[real] for column in columns))
    return closed_forms.Apparatus(*map(float, numbers)), events


@jax.jit
def _slope_variance(dataset: Dataset) -> Array:
    return value_and_covariance(lambda own: fit_first_bin(own[0]).slope[None], [dataset])[1]


class _Subject:
    """One data set with its resamples, and its statistics with either covariance."""

    def __init__(self, name: str, dataset: Dataset, batch: Dataset, settings: Settings) -> None:
        self.name, self.dataset, self.batch, self.settings = name, dataset, batch, settings
        self.statistics: Statistics = statistics(
            batch, max_order=_MAX_ORDER, interaction=settings.interaction
        )
        self.values = np.column_stack([self.statistics.threshold_rate, self.statistics.integrals])
        setup, events = closed_form_inputs(dataset, settings.interaction)
        # Where r is unknown, every result that needs it is NaN already.
        own = np.nan_to_num(self.values[0]), np.nan_to_num(self.statistics.covariance[0])
        self.autodiff = Measured(setup, *own)
        self.first_bin, self.paper = None, None
        if dataset.detector.background is None and np.isfinite(self.values[0, 1]):
            self.first_bin = self._first_bin(events)
            self.paper = closed_forms.measure(setup, events, self.first_bin, _MAX_ORDER)

    def _first_bin(self, events: closed_forms.Events) -> closed_forms.FirstBin | None:
        low, high = map(float, self.dataset.detector.window)
        width = float(self.statistics.first_bin_width[0])
        inside = events.within(low, low + width if low + width < high else np.inf)
        if np.isnan(self.values[0, 0]) or inside.counts.sum() <= 1:
            return None
        return closed_forms.FirstBin(inside, low, width)

    def statistic_rows(self) -> Iterator[ErrorRow]:
        paper = np.full(_MAX_ORDER + 3, np.nan)
        if self.paper is not None:
            paper[2:] = np.diag(self.paper.covariance)[1:]
        if self.first_bin is not None:
            paper[:2] = self.first_bin.slope_variance, self.first_bin.rate_variance
        autodiff = np.append(_slope_variance(self.dataset), np.diag(self.statistics.covariance[0]))
        labels = ["k1", "r(Q_min)", *(f"I{order}" for order in range(_MAX_ORDER + 1))]
        columns = [self.statistics.first_bin_slope, *self.values.T]
        for label, values, own, papers in zip(labels, columns, autodiff, paper, strict=True):
            yield _row(f"{label} ({self.name})", values, np.sqrt(own), np.sqrt(papers), np.nan)

    def coupling_row(self, masses: Numbers) -> ErrorRow:
        settings, error = self.settings, self.settings.mass_error
        given: dict[str, Any] = {"density": settings.density, "interaction": settings.interaction}
        fp2 = estimate_coupling(self.batch, np.where(masses > 0, masses, 1), error, **given)
        fp2 = _marked(fp2, masses <= 0, Status.NEGATIVE_MASS)
        return _estimate_row(
            f"fp2 ({self.name})",
            fp2,
            [self],
            lambda own: closed_forms.coupling(own[0], masses[0], _density(settings), error)[1],
        )


def _marked(estimate: Estimate, runs: Numbers, status: Status) -> Estimate:
    values, statuses = (
        np.where(runs, np.nan, estimate.value),
        np.where(runs, status, estimate.status),
    )
    return Estimate(values, estimate.lower, estimate.upper, statuses)


def _mass_rows(pair: Sequence[_Subject], settings: Settings) -> Iterator[ErrorRow]:
    batches = [subject.batch for subject in pair]
    mass = estimate_mass(batches, **settings.arguments("chi2"))
    yield _estimate_row("mass (chi2)", mass, pair, _chi2_error)
    for method in _PROBES:
        yield from _ratio_rows(pair, method, settings)


def _ratio_rows(pair: Sequence[_Subject], method: str, settings: Settings) -> Iterator[ErrorRow]:
    def ratio_mass(own: Sequence[Measured]) -> closed_forms.RatioMass:
        return closed_forms.ratio_mass(own[0], own[1], _PROBES[method])

    def coupling_row(index: int, fp2: Estimate) -> ErrorRow:
        def error(own: Sequence[Measured]) -> float:
            value, mass_error, covariances = ratio_mass(own)
            return closed_forms.coupling(
                own[index], value, _density(settings), mass_error, covariances[index]
            )[1]

        return _estimate_row(f"fp2 ({pair[index].name}, {method} mass)", fp2, pair, error)

    batches, arguments = [s.batch for s in pair], settings.arguments(method)
    if method in _WITH_COUPLINGS and _has_fp2(settings):
        joint = reconstruct(*batches, density=settings.density, **arguments)
        mass, couplings = joint.mass, joint.couplings
    else:
        mass, couplings = estimate_mass(*batches, **arguments), ()
    yield _estimate_row(f"mass ({method})", mass, pair, lambda own: ratio_mass(own).error)
    yield from (coupling_row(index, fp2) for index, fp2 in enumerate(couplings))


def _chi2_error(pair: Sequence[Measured]) -> float:
    """Half the range of masses in which the paper's χ² is within 1 of its minimum."""

    def curve(mass: float) -> float:
        return closed_forms.chi_square(pair, mass)

    lowest = int(np.argmin([curve(mass) for mass in _TRIAL_MASSES]))
    around = _TRIAL_MASSES[np.clip([lowest - 1, lowest + 1], 0, len(_TRIAL_MASSES) - 1)]
    best = minimize_scalar(curve, bounds=around, method="bounded")
    masses = np.sort(np.append(_TRIAL_MASSES, best.x))
    first, last = np.flatnonzero([curve(mass) <= best.fun + 1 for mass in masses])[[0, -1]]

    def crossing(cell: int) -> float:
        return brentq(lambda mass: curve(mass) - best.fun - 1, *masses[cell : cell + 2])

    upper = np.inf if last == len(masses) - 1 else crossing(last)
    return (upper - (crossing(first - 1) if first else 0.0)) / 2


def _estimate_row(
    quantity: str,
    estimate: Estimate,
    subjects: Sequence[_Subject],
    formula: Callable[[Sequence[Measured]], float],
) -> ErrorRow:
    def closed_form(own: list[Measured | None]) -> float:
        known = [measured for measured in own if measured is not None]
        if np.isnan(estimate.value[0]) or len(known) < len(own):
            return np.nan
        # The paper's covariance can be indefinite, and a variance then negative.
        with np.errstate(invalid="ignore"):
            return formula(known)

    # A resample beyond zero or infinite mass has no value, but still has its place in the order.
    beyond = [estimate.status == Status.NEGATIVE_MASS, estimate.status == Status.UNBOUNDED_MASS]
    return _row(
        quantity,
        np.select(beyond, [-np.inf, np.inf], estimate.value),
        (estimate.upper[0] - estimate.lower[0]) / 2,
        closed_form([subject.paper for subject in subjects]),
        closed_form([subject.autodiff for subject in subjects]),
    )


def _row(quantity: str, values: Numbers, autodiff: float, paper: float, same: float) -> ErrorRow:
    """``values`` holds the data's own value, and then those of the resamples."""
    failed, ranked = int((~np.isfinite(values[1:])).sum()), values[1:][~np.isnan(values[1:])]
    if not np.isfinite(values[0]):
        return ErrorRow(quantity, np.nan, np.nan, np.nan, np.nan, np.nan, failed)
    scatter = np.nan
    if ranked.size > 1:
        ends = np.quantile(ranked, [(1 - ONE_SIGMA) / 2, (1 + ONE_SIGMA) / 2], method="nearest")
        scatter = (ends[1] - ends[0]) / 2 if np.isfinite(ends).all() else np.inf
    value, autodiff, paper, same, scatter = map(float, (values[0], autodiff, paper, same, scatter))
    return ErrorRow(quantity, value, autodiff, paper, same, scatter, failed)


def _notes(
    datasets: Sequence[Dataset], rows: Sequence[ErrorRow], resamples: int, interaction: Interaction
) -> Iterator[str]:
    yield f"The interaction is {interaction}."
    yield f"The bootstrap's scatter is half the width of the central 68% of {resamples} resamples."
    if has_two_targets(datasets):
        yield "The masses here use the windows as they are, with no matching of the cut-offs."
    if any(np.isnan(row.value) for row in rows):
        yield "Where these data give a quantity no value, its errors are left out too."
    backgrounds = [own for d in datasets for own in d.detector.backgrounds.values()]
    if backgrounds:
        yield "The paper has no closed form for data with a declared background."
    if any(background.uncertainty for background in backgrounds):
        yield "The bootstrap holds a declared background fixed; autodiff includes its uncertainty."
