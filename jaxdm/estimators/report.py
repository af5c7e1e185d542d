"""A whole halo-independent analysis of named data sets, by every method that can take them."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxdm.core.errors import InputError, JaxdmWarning, warn
from jaxdm.core.estimate import ONE_SIGMA, Estimate, Status, table
from jaxdm.core.validation import Numbers
from jaxdm.estimators.agreement import Agreement, agreement_by
from jaxdm.estimators.coupling import Couplings, Reconstruction
from jaxdm.estimators.eta_band import EtaBands, estimate_eta
from jaxdm.estimators.mass import MassCurve, has_two_targets, mass_curve
from jaxdm.estimators.projection import tabulate
from jaxdm.estimators.sensitivity import DEFAULT_FRACTIONS, Sensitivity, background_sensitivity
from jaxdm.estimators.settings import Settings, variants
from jaxdm.estimators.speed_distribution import SpeedDistribution, estimate_speed_distribution
from jaxdm.estimators.statistics import speed_range
from jaxdm.experiment.dataset import Dataset, single_run
from jaxdm.experiment.naming import named_datasets
from jaxdm.physics.constants import LOCAL_DENSITY
from jaxdm.physics.interactions import Interaction, checked_interaction

if TYPE_CHECKING:
    import pandas as pd

    from jaxdm.estimators.error_check import ErrorCheck

LEADING = "projection"
DEFAULT_METHODS = ("chi2", "score")
"""The masses that are reported after the leading one."""
_MOST_ARE_FASTER = 150.0  # km/s


@dataclass(frozen=True, repr=False)
class Report:
    """What ``analyze`` found.

    Attributes:
        masses: by method, the projection's first.
        joint: the projection's cross section from all data sets, with its speeds and its mass.
        agreement: whether any mass and halo give all the data sets; ``None`` for one data set.
        couplings: ``fp2`` and ``cross_section`` by data set, by the method of ``settings``.
        left_out: why each method that cannot take these data is missing.
        doubts: by method, the warnings that it gave.
    """

    datasets: dict[str, Dataset]
    settings: Settings
    masses: dict[str, Estimate]
    couplings: dict[str, Couplings]
    joint: Reconstruction
    agreement: Agreement | None = None
    left_out: dict[str, str] = field(default_factory=dict)
    doubts: dict[str, list[str]] = field(default_factory=dict)

    @property
    def mass_source(self) -> str:
        """Where the mass of ``couplings`` comes from: ``"known"``, or a method."""
        return self.settings.method if self.settings.mass is None else "known"

    @property
    def mass(self) -> float:
        """The mass in GeV that ``couplings`` use; NaN if the data give none."""
        known = self.settings.mass
        return float(self.masses[self.settings.method].value if known is None else known)

    @property
    def has_own_couplings(self) -> bool:
        """False where each entry of ``couplings`` is that of all data sets together."""
        return not self.settings.chosen(self.settings.method).is_joint

    def names_used_by(self, method: str) -> list[str]:
        return list(self.settings.used_by(method, self.datasets))

    def speed_range(self, name: str) -> tuple[float, float]:
        """The WIMP speeds in km/s that reach this data set's threshold and its cut-off."""
        if np.isnan(self.mass):
            return np.nan, np.nan
        return speed_range(self.datasets[name].detector, self.mass)

    def mass_curves(self, methods: Iterable[str] = DEFAULT_METHODS) -> list[MassCurve]:
        """χ² or z against the trial mass: of these methods that apply, or else the projection."""
        return [
            mass_curve(self.settings.used_by(name, self.datasets), **self.settings.arguments(name))
            for name in [name for name in methods if name not in self.left_out] or [LEADING]
        ]

    def eta_bands(self) -> EtaBands:
        """σ η(v_min) from all data sets and from each, at the projection's or the known mass."""
        given: dict[str, Any] = {
            "density": self.settings.density,
            "interaction": self.settings.interaction,
        }
        return estimate_eta(self.datasets, mass=self.joint.mass, **given)

    def speed_distributions(self, bins: int | Numbers = 5) -> dict[str, SpeedDistribution]:
        mass = self.masses[self.mass_source] if np.isnan(self.mass) else self.mass
        estimate = functools.partial(
            estimate_speed_distribution, interaction=self.settings.interaction
        )
        return {n: jax.device_get(estimate(own, mass, bins)) for n, own in self.datasets.items()}

    def sensitivity(self, fractions: Numbers = DEFAULT_FRACTIONS) -> Sensitivity:
        return background_sensitivity(self.datasets, fractions=fractions, **vars(self.settings))

    def error_check(self, resamples: int = 2000) -> "ErrorCheck":
        # Importing SciPy's solvers takes a good part of a whole analysis's time.
        from jaxdm.estimators.error_check import check_errors

        names = "mass", "mass_error", "density", "interaction"
        given = {name: getattr(self.settings, name) for name in names}
        return check_errors(self.datasets, resamples=resamples, **given)

    @property
    def notes(self) -> list[str]:
        """What a reader must know before quoting these numbers."""
        estimates = [*self.masses.values(), self.joint.cross_section]
        estimates += [own.cross_section for own in self.couplings.values()]
        statuses = status_notes(estimate.status for estimate in estimates)
        return [*_method_notes(self), *_coupling_notes(self), *_dataset_notes(self), *statuses]

    def to_dict(self) -> dict[str, Any]:
        """The results as JSON data, with ``None`` for NaN and for an open bound."""

        def known(number: float) -> float | None:
            return None if np.isnan(number) else float(number)

        def coupling(fp2: Estimate | None, cross_section: Estimate, speeds: Any) -> dict[str, Any]:
            return {
                "fp2": fp2.to_dict() if fp2 else None,
                "cross_section": cross_section.to_dict(),
                "speed_range": [known(speed) for speed in speeds],
            }

        joint = self.joint
        speeds = joint.slowest_speed, joint.fastest_speed
        datasets = {
            name: {
                "events": round(float(dataset.count)),
                **coupling(
                    *self.couplings[name],
                    self.speed_range(name) if self.has_own_couplings else speeds,
                ),
                "target": str(dataset.detector.target),
                "outside": int(dataset.outside),
            }
            for name, dataset in self.datasets.items()
        }
        fp2 = joint.couplings and joint.coupling
        return {
            "mass": {method: mass.to_dict() for method, mass in self.masses.items()},
            **coupling(fp2 or None, joint.cross_section, speeds),
            "agreement": self.agreement.to_dict() if self.agreement else None,
            "datasets": datasets,
            "coupling_mass": {"source": self.mass_source, "value": known(self.mass)},
            "interaction": self.settings.interaction.to_dict(),
            "density": self.settings.density,
            "confidence": self.settings.confidence,
            "left_out": self.left_out,
            "doubts": self.doubts,
            "notes": self.notes,
        }

    def _rows(self) -> Iterator[tuple[str, str, str, Estimate]]:
        for method, mass in self.masses.items():
            yield "mass", method, " + ".join(self.names_used_by(method)), mass
        yield "cross_section", LEADING, " + ".join(self.datasets), self.joint.cross_section
        for name, own in self.couplings.items() if self.has_own_couplings else ():
            yield "cross_section", self.settings.method, name, own.cross_section

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each mass in GeV and each cross section in cm²."""
        *labels, estimates = zip(*self._rows(), strict=True)
        return table(
            **dict(zip(("quantity", "method", "datasets"), labels, strict=True)),
            **{n: [getattr(own, n) for own in estimates] for n in ("value", "lower", "upper")},
            status=[own.status_name for own in estimates],
            interaction=self.joint.interaction,
        )

    def __repr__(self) -> str:
        units = {"mass": "mass [GeV]", "cross_section": "cross section [cm²]"}
        lines = [f"{units[kind]}, {by}, {of}: {own}" for kind, by, of, own in self._rows()]
        lines += [f"agreement: {self.agreement}"] if self.agreement else []
        return "\n".join([*lines, *(f"- {note}" for note in self.notes)])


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
    """The projection's mass and cross section, the data's agreement, and other methods' results.

    A method that cannot take the data is left out, with a note. ``estimate_mass``,
    ``estimate_coupling`` and ``agreement`` give the equations and their sources. Masses are in GeV,
    cross sections in cm², and the local ``density`` in GeV/cm³.

    Args:
        datasets: single runs of any detectors, one by one, as a list or as a dict by name. The
            paper's methods use the lightest and the heaviest target, and the others all.
        mass: a known mass in GeV for the cross sections, with its 1σ ``mass_error``. An
            analysis file that is given whole brings its own.
        method: the one that gives each data set's own coupling, with its mass if none is known.
            Where the score does not apply, the projection takes its place.
        methods: the other masses to report, from ``"chi2"``, ``"score"``, ``"moment"`` (⟨v⟩),
            ``"moment_-1"``, ``"moment_2"`` and ``"rate"``.

    Examples:
        >>> import jaxdm
        >>> detectors = jaxdm.Detector("NaI", 1e5, (2, 50)), jaxdm.Detector("Ge", 1e5, (2, 50))
        >>> data = [jaxdm.expected_dataset(own, jaxdm.Wimp(30, 1e-44)) for own in detectors]
        >>> report = jaxdm.analyze(data)
        >>> round(report.mass), report.agreement.status_name, list(report.left_out)
        (30, 'ok', ['score', 'chi2'])
    """
    given = named_datasets((datasets, *more))
    if mass is None and getattr(datasets, "mass", None) is not None:
        mass, mass_error = datasets.mass, mass_error or datasets.mass_error
    named = {name: single_run(own, takes_bins=True) for name, own in given.items()}
    interaction = checked_interaction(interaction, *named.values())
    settings = Settings(mass, mass_error, method, matching, density, confidence, interaction)
    wanted = [LEADING, method, *([methods] if isinstance(methods, str) else methods)]
    for name in wanted:
        settings.chosen(name)

    log = _Log()
    found = {LEADING: log.run(LEADING, lambda: settings.infer(named, LEADING), needed=True)}
    if method != LEADING:
        found[method] = log.run(method, lambda: settings.infer(named), needed=method != "score")
    if found[method] is None:
        settings = dataclasses.replace(settings, method=LEADING)
    masses = {}
    for name in variants() if has_two_targets(list(named.values())) else ():
        if found.get(name) and mass is None:
            masses[name] = found[name].mass
        elif name in wanted and (
            own := log.run(name, functools.partial(settings.mass_by, name, named))
        ):
            masses[name] = own

    own = found[settings.method]
    fp2 = own.couplings or [None] * len(named)
    couplings = dict(zip(named, map(Couplings, fp2, own.cross_sections), strict=True))
    runs = list(named.values())
    agreed = jax.device_get(agreement_by(tabulate, runs, interaction)) if len(runs) > 1 else None
    left_out = {name: why for name, why in log.refusals.items() if name not in masses}
    return Report(named, settings, masses, couplings, found[LEADING], agreed, left_out, log.doubts)


class _Log:
    """Each method's refusal or warnings, so that the report can say whose they are."""

    def __init__(self) -> None:
        self.refusals: dict[str, str] = {}
        self.doubts: dict[str, list[str]] = {}

    def run(self, method: str, work: Callable[[], Any], *, needed: bool = False) -> Any:
        """The result as NumPy numbers, whose printing compiles nothing; ``None`` if refused."""
        try:
            with warnings.catch_warnings(record=True) as given:
                warnings.simplefilter("always", JaxdmWarning)
                result = jax.device_get(work())
        except InputError as error:
            if needed:
                raise
            self.refusals[method] = str(error)
            return None
        for own in given:
            if not issubclass(own.category, JaxdmWarning):
                warnings.warn_explicit(own.message, own.category, own.filename, own.lineno)
            elif (text := str(own.message)) not in self.doubts.setdefault(method, []):
                if not any(text in earlier for earlier in self.doubts.values()):
                    warn(text)
                self.doubts[method].append(text)
        return result


def status_notes(statuses: Iterable[Numbers]) -> list[str]:
    """The meaning of each status among these that is not OK."""
    found = sorted({Status(int(code)) for codes in statuses for code in np.ravel(codes)})
    return [f"{status.label}: {status.explanation}" for status in found if status != Status.OK]


def _method_notes(report: Report) -> Iterator[str]:
    for reason in dict.fromkeys(report.left_out.values()):
        names = ", ".join(name for name, own in report.left_out.items() if own == reason)
        yield f"Left out: {names}. {reason}"
    yield from report.doubts.get(LEADING, ())
    if names := ", ".join(name for name in report.doubts if name != LEADING):
        yield (
            f"These data break the assumptions of {names}, as the warnings say. Quote the "
            "projection's results."
        )
    if paper := [name for name in report.masses if report.settings.chosen(name).takes_pair]:
        yield (
            f"The intervals of the paper's methods ({', '.join(paper)}) are too narrow: from about "
            "100 GeV up, their 1σ holds the true mass in half of all experiments or fewer, not "
            "68%. Quote the projection's interval."
        )
        if len(report.datasets) > 2:
            yield f"The paper's methods use only {' and '.join(report.names_used_by(paper[0]))}."


def _coupling_notes(report: Report) -> Iterator[str]:
    settings = report.settings
    if settings.mass is None:
        yield "The error of each cross section includes that of its mass."
    else:
        error = f"± {settings.mass_error:g} GeV" if settings.mass_error else "GeV, taken as exact"
        yield f"The cross sections use the given mass of {settings.mass:g} {error}."
    if len(report.datasets) > 1 and not report.has_own_couplings:
        yield "No data set has a cross section of its own here, only that of all together."
    yield (
        f"The interaction is taken as {settings.interaction}, and the local density as "
        f"{settings.density:g} GeV/cm³. Cross sections go as its inverse. Nothing else is assumed "
        "about the halo."
    )
    if np.isnan(report.joint.slowest_speed):
        yield "With no best mass, the WIMP speeds that the windows cover are unknown."
    else:
        yield "WIMPs faster than a range of speeds count only in part."
    if all(dataset.detector.window[0] > 0 for dataset in report.datasets.values()):
        yield _threshold_note("The projection", float(report.joint.slowest_speed))


def _dataset_notes(report: Report) -> Iterator[str]:
    for name, dataset in report.datasets.items():
        detector = dataset.detector
        if detector.window[0] > 0 and report.has_own_couplings:
            yield _threshold_note(f"On its own, {name}", report.speed_range(name)[0])
        if dataset.outside:
            yield f"{dataset.outside:.0f} event(s) of {name} are outside its window, and left out."
        if len(detector.target.nuclei) > 1 and report.has_own_couplings:
            yield (
                f"All but the projection treat natural {detector.target} ({name}) as its mean "
                f"nucleus, A = {detector.target.mass_number:.2f}."
            )
    if names := ", ".join(n for n, d in report.datasets.items() if d.detector.background is None):
        yield f"No background is declared for {names}, so every event there counts as signal."


def _threshold_note(subject: str, slowest: float) -> str:
    seen = "fast enough for a threshold" if np.isnan(slowest) else f"above {slowest:.0f} km/s"
    effect = (
        "In the standard halo that share is over 90%."
        if slowest < _MOST_ARE_FASTER
        else "So such results are lower bounds, and may be far too low."
    )
    return (
        f"{subject} sees only the WIMPs {seen}. Its cross section is the true one times their "
        f"share of the halo. {effect}"
    )
