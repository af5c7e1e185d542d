"""A whole halo-independent analysis of named data sets."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxdm.core.estimate import ONE_SIGMA, Estimate, Status
from jaxdm.core.validation import Numbers
from jaxdm.estimators.coupling import Couplings
from jaxdm.estimators.mass import MassCurve, estimate_mass, has_two_targets, mass_curve
from jaxdm.estimators.sensitivity import DEFAULT_FRACTIONS, Sensitivity, background_sensitivity
from jaxdm.estimators.settings import Settings, variants
from jaxdm.estimators.speed_distribution import SpeedDistribution, estimate_speed_distribution
from jaxdm.estimators.statistics import speed_range
from jaxdm.experiment.dataset import Dataset, single_run
from jaxdm.experiment.naming import named_datasets
from jaxdm.physics.constants import LOCAL_DENSITY
from jaxdm.physics.interactions import Interaction, checked_interaction

if TYPE_CHECKING:
    from jaxdm.estimators.error_check import ErrorCheck

DEFAULT_METHODS = ("chi2", "score")
_MOST_ARE_FASTER = 150.0  # km/s


@dataclass(frozen=True)
class Report:
    """``masses`` by method, and ``couplings`` (``fp2`` and ``cross_section``) by data set."""

    datasets: dict[str, Dataset]
    settings: Settings
    masses: dict[str, Estimate]
    couplings: dict[str, Couplings]

    @property
    def mass_source(self) -> str:
        """Where the couplings' mass comes from: ``"known"``, or a method."""
        return self.settings.method if self.settings.mass is None else "known"

    @property
    def mass(self) -> float:
        """The mass in GeV that the couplings use; NaN if the data give none."""
        known = self.settings.mass
        return float(self.masses[self.settings.method].value if known is None else known)

    def names_used_by(self, method: str) -> list[str]:
        names = list(self.datasets)
        return [names[k] for k in self.settings.chosen(method).used(list(self.datasets.values()))]

    def speed_range(self, name: str) -> tuple[float, float]:
        """The WIMP speeds in km/s that reach this data set's threshold and its cut-off."""
        if np.isnan(self.mass):
            return np.nan, np.nan
        return speed_range(self.datasets[name].detector, self.mass)

    def mass_curves(self) -> list[MassCurve]:
        """χ² and the score z against the trial mass."""
        return [
            mass_curve(*(self.datasets[name] for name in self.names_used_by(method)), **arguments)
            for method in DEFAULT_METHODS
            for arguments in [self.settings.arguments(method)]
        ]

    def speed_distributions(self, bins: int | Numbers = 5) -> dict[str, SpeedDistribution]:
        mass = self.masses[self.mass_source] if np.isnan(self.mass) else self.mass
        return {
            name: jax.device_get(
                estimate_speed_distribution(
                    dataset, mass, bins, interaction=self.settings.interaction
                )
            )
            for name, dataset in self.datasets.items()
        }

    def sensitivity(self, fractions: Numbers = DEFAULT_FRACTIONS) -> Sensitivity:
        settings = vars(self.settings)
        return background_sensitivity(*self.datasets.values(), fractions=fractions, **settings)

    def error_check(self, resamples: int = 2000) -> "ErrorCheck":
        # Importing SciPy's solvers takes a good part of a whole analysis's time.
        from jaxdm.estimators.error_check import check_errors

        return check_errors(
            *self.datasets.values(),
            mass=self.settings.mass,
            mass_error=self.settings.mass_error,
            density=self.settings.density,
            resamples=resamples,
            names=list(self.datasets),
            interaction=self.settings.interaction,
        )

    @property
    def notes(self) -> list[str]:
        """What a reader must know before quoting these numbers."""
        estimates = [*self.masses.values(), *(own.cross_section for own in self.couplings.values())]
        statuses = status_notes(estimate.status for estimate in estimates)
        return [*_mass_notes(self), *_coupling_notes(self), *_dataset_notes(self), *statuses]

    def to_dict(self) -> dict[str, Any]:
        """The results as JSON data, with ``None`` for NaN and for an open bound."""

        def known(number: float) -> float | None:
            return None if np.isnan(number) else float(number)

        datasets = {
            name: {
                "events": round(float(dataset.count)),
                "fp2": fp2.to_dict() if (fp2 := self.couplings[name].fp2) else None,
                "cross_section": self.couplings[name].cross_section.to_dict(),
                "target": str(dataset.detector.target),
                "outside": int(dataset.outside),
                "speed_range": [known(speed) for speed in self.speed_range(name)],
            }
            for name, dataset in self.datasets.items()
        }
        return {
            "mass": {method: mass.to_dict() for method, mass in self.masses.items()},
            "datasets": datasets,
            "coupling_mass": {"source": self.mass_source, "value": known(self.mass)},
            "density": self.settings.density,
            "confidence": self.settings.confidence,
            "notes": self.notes,
        }


def analyze(
    datasets: Any,
    *more: Dataset,
    mass: float | None = None,
    mass_error: float = 0.0,
    method: str = "score",
    methods: Iterable[str] = DEFAULT_METHODS,
    matching: str | float = "algorithmic",
    density: float = LOCAL_DENSITY,
    confidence: float = ONE_SIGMA,
    interaction: Interaction | None = None,
) -> Report:
    """The mass by several methods, where two targets allow it, and each data set's coupling.

    Args:
        datasets: single runs by name. The score method uses all of them, and the paper's methods
            the lightest and the heaviest target.
        mass: a known mass in GeV for the couplings, with its 1σ ``mass_error``.
        method: whose mass the couplings use, with its correlation, if none is known.
        methods: the other masses to report, from ``"chi2"``, ``"score"``, ``"moment"`` (⟨v⟩),
            ``"moment_-1"``, ``"moment_2"`` and ``"rate"``.
    """
    named = {name: single_run(own) for name, own in named_datasets((datasets, *more)).items()}
    runs, interaction = list(named.values()), checked_interaction(interaction, *named.values())
    settings = Settings(mass, mass_error, method, matching, density, confidence, interaction)
    wanted = {
        name: settings.chosen(name)
        for name in [method, *([methods] if isinstance(methods, str) else methods)]
    }
    # As NumPy numbers, so that printing them compiles nothing.
    found = jax.device_get(settings.infer(named))

    def mass_by(name: str) -> Estimate:
        if name == method and mass is None:
            return found.mass
        return estimate_mass([runs[k] for k in wanted[name].used(runs)], **settings.arguments(name))

    reported = [name for name in variants() if name in wanted] if has_two_targets(runs) else []
    masses = {name: jax.device_get(mass_by(name)) for name in reported}
    fp2 = found.couplings or [None] * len(runs)
    couplings = dict(zip(named, map(Couplings, fp2, found.cross_sections), strict=True))
    return Report(named, settings, masses, couplings)


def status_notes(statuses: Iterable[Numbers]) -> list[str]:
    """The meaning of each status among these that is not OK."""
    found = sorted({Status(int(code)) for codes in statuses for code in np.ravel(codes)})
    return [f"{status.label}: {status.explanation}" for status in found if status != Status.OK]


def _mass_notes(report: Report) -> Iterator[str]:
    if not report.masses:
        return
    if set(report.masses) != {"score"}:
        yield (
            "The paper's intervals are too narrow: from about 100 GeV up, their 1σ holds the true "
            "mass in half of all experiments or fewer, not 68%. Quote the score interval."
        )
    if len(report.datasets) > 2:
        pair = " and ".join(report.names_used_by("chi2"))
        yield f"The score mass uses every data set, and the paper's mass only {pair}."


def _coupling_notes(report: Report) -> Iterator[str]:
    settings = report.settings
    if settings.mass is None:
        yield f"The couplings use the {settings.method} mass, with its error and its correlation."
    else:
        error = f"± {settings.mass_error:g} GeV" if settings.mass_error else "GeV, taken as exact"
        yield f"The couplings use the given mass of {settings.mass:g} {error}."
    yield (
        f"The local density is taken as {settings.density:g} GeV/cm³, and the couplings go as its "
        "inverse. Nothing else is assumed about the halo."
    )
    if np.isnan(report.mass):
        yield "With no best mass, the WIMP speeds that the windows cover are unknown."
    else:
        yield "WIMPs faster than a data set's range of speeds count only in part."


def _dataset_notes(report: Report) -> Iterator[str]:
    for name, dataset in report.datasets.items():
        detector = dataset.detector
        if detector.window[0] > 0:
            yield _threshold_note(name, report.speed_range(name)[0])
        if dataset.outside:
            yield f"{dataset.outside} event(s) of {name} lie outside its window and are left out."
        if len(detector.target.nuclei) > 1:
            yield (
                f"Natural {detector.target} ({name}) is treated as its mean nucleus, "
                f"A = {detector.target.mass_number:.2f}."
            )
    if names := ", ".join(n for n, d in report.datasets.items() if d.detector.background is None):
        yield f"No background is declared for {names}, so every event there counts as signal."


def _threshold_note(name: str, slowest: float) -> str:
    seen = "fast enough to reach it" if np.isnan(slowest) else f"above {slowest:.0f} km/s"
    effect = (
        "In the standard halo that share is over 90%."
        if slowest < _MOST_ARE_FASTER
        else "So they are lower bounds, and may be far too low."
    )
    return (
        f"With its threshold, {name} sees only the WIMPs {seen}. Its |f_p|² and cross section are "
        f"the true ones times those WIMPs' share of the halo. {effect}"
    )
