"""The description of a Monte Carlo study."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdm.core.errors import InputError, unknown_name
from jaxdm.core.estimate import ONE_SIGMA
from jaxdm.core.validation import non_negative, positive, probability, whole_number
from jaxdm.experiment.dataset import require_within_limits, warn_of_short_tables
from jaxdm.physics.halos import checked_halo
from jaxdm.physics.interactions import Interaction, checked_interaction
from jaxdm.physics.targets import Target
from jaxdm.physics.wimp import Wimp
from jaxdm.studies import axes
from jaxdm.studies.fit_method import as_method
from jaxdm.studies.scenario import MASS_SOURCES, Scenario
from jaxdm.studies.shapes import BackgroundShape, background_fraction

if TYPE_CHECKING:
    import pandas as pd

MAX_POINTS = axes.MAX_POINTS
MAX_TOYS = 2**32
MAX_WORK = 1e12
"""The most events, over all toys and methods: some days on two cores."""
MAX_RESULT_BYTES = 4e9
OWN = "own"
"""The label of the window and of the events of whole detectors, taken as they are."""
_BYTES_PER_TOY, _BYTES_PER_SUMMARY, _BYTES_TO_RANK_A_TOY = 75, 1500, 100
_DETECTOR_OPTIONS = ("form_factor", "first_bin", "efficiency", "resolution")
_BY_WEIGHT = {"lightest": min, "heaviest": max}


# Whole detectors replace these defaults.
_EVENTS, _TARGETS, _WINDOW = map(axes.usual, (50, ("Si28", "Ge76"), (0.0, 100.0)))
_MASS_SOURCE, _METHOD = map(axes.usual, ("separate", "chi2"))


class Study:
    """A grid of set-ups, with the toys to draw at each point and the methods to apply to them.

    Each plural argument takes one value or a list. ``backgrounds``, ``windows`` and ``halos`` also
    take a dict from labels to values. A background or a window may itself be a dict by target,
    with the key ``"coupling"`` for the separate data set and ``"default"`` for all the rest.

    Whole ``detectors`` are studied as they are, with their own exposures, windows and declared
    backgrounds. The defaults are then ``methods="projection"``, ``mass_sources="same"`` and
    ``fluctuate=True``.

    Args:
        masses: true WIMP masses in GeV.
        background_fractions: the share of the expected events that ``backgrounds`` add.
        backgrounds: ``"exponential"``, ``"constant"`` or a ``BackgroundShape``. An entry that is
            itself a list holds several backgrounds at once.
        declared: whether the analysis is told of those.
        events: expected events in each data set, signal and background together. This sets the
            exposures, those of whole detectors too.
        targets: the targets for the mass, or a list of such lists. It also takes whole detectors.
        windows: (threshold, cut-off) in keV.
        halos: true halos; by default the standard one.
        mass_sources: ``"known"`` to ``mass_error``; from ``"separate"`` data sets, with a further
            one for the coupling; or from the ``"same"`` data sets as the coupling.
        methods: a method of ``estimate_mass``, an ``Estimator``, or a likelihood fit: a model's
            name or a ``Likelihood``.
        coupling_targets: ``"heaviest"``, ``"lightest"``, or a target's or a detector's name.
        cross_section: the true one in cm².
        mass_error: the relative 1σ error of a known mass.
        background_uncertainty: the relative 1σ error of ``backgrounds``, or ``"free"``.
        detectors: a list or a dict of ``Detector`` objects, or the result of ``read_analysis``,
            which brings its halo and interaction; or a list or a dict of such set-ups. Beside
            target names: by target, options that replace the common ``detector_options``.
        keep_toys: whether the result holds each toy's estimates too.
        interaction: that of the toys and of their analysis; by default spin-independent.
        fluctuate: whether each toy draws the size of each background from its uncertainty.
        detector_options: ``form_factor``, ``first_bin``, ``efficiency``, ``resolution``.

    Examples:
        >>> import jaxdm
        >>> argon = jaxdm.Detector("Ar", "20 tonne year", (20, 150), resolution=2.0)
        >>> xenon = jaxdm.Detector("Xe", "2 tonne year", (4, 70), resolution=1.0)
        >>> study = jaxdm.Study(masses=[30, 100], detectors=[argon, xenon], cross_section=1e-45)
        >>> study.points, list(study.methods)
        (2, ['projection'])
    """

    def __init__(
        self,
        *,
        masses: Any,
        background_fractions: Any = 0.0,
        backgrounds: Any = "exponential",
        declared: Any = False,
        events: Any = _EVENTS,
        targets: Any = _TARGETS,
        windows: Any = _WINDOW,
        halos: Any = None,
        mass_sources: Any = _MASS_SOURCE,
        methods: Any = _METHOD,
        coupling_targets: Any = "heaviest",
        cross_section: float = 1e-44,
        mass_error: float = 0.05,
        background_uncertainty: float | str = 0.0,
        detectors: Any = None,
        toys: int = 5000,
        seed: int = 0,
        confidence: float = ONE_SIGMA,
        keep_toys: bool = False,
        interaction: Interaction | None = None,
        fluctuate: bool | None = None,
        **detector_options: Any,
    ) -> None:
        _detector_options(detector_options)
        if axes.holds_detectors(targets) and detectors is None:
            targets, detectors = _TARGETS, targets
        if whole := axes.holds_detectors(detectors):
            given = {"targets": targets is not _TARGETS, "windows": windows is not _WINDOW}
            _refuse_beside_detectors([key for key in given if given[key]] + [*detector_options])
            halos = axes.of_files(detectors, "halo", "halos") if halos is None else halos
            interaction = interaction or axes.of_files(detectors, "interaction", "interaction")
        if mass_sources is _MASS_SOURCE:
            mass_sources = "same" if whole else "separate"
        if methods is _METHOD:
            methods = "projection" if whole else "chi2"
        target_sets = axes.detectors_axis(detectors) if whole else axes.targets_axis(targets)
        names = list(dict.fromkeys(itertools.chain(*target_sets.values())))
        self.coupling_targets = _coupling_targets(coupling_targets, target_sets if whole else None)
        names += [name for name in self.coupling_targets if name not in (*_BY_WEIGHT, *names)]
        keeps_exposures = whole and events is _EVENTS
        self.axes: dict[str, axes.Axis] = {
            "targets": target_sets,
            "window": {OWN: {}} if whole else axes.windows_axis(windows, names),
            "halo": axes.axis("halos", halos, checked_halo, _class_name, can_be_labelled=True),
            "events": {OWN: None} if keeps_exposures else axes.axis("events", events, _events),
            "mass_source": axes.axis("mass_sources", mass_sources, _mass_source),
            "background": axes.backgrounds_axis(backgrounds, names),
            "declared": axes.axis("declared", declared, _flag),
            "background_fraction": axes.axis(
                "background_fractions", background_fractions, background_fraction
            ),
            "mass": axes.axis("masses", masses, lambda mass: positive("A WIMP mass (GeV)", mass)),
        }
        self.methods = axes.axis("methods", methods, as_method, lambda m: m.label)
        self.cross_section = positive("The cross section (cm²)", cross_section)
        self.mass_error = non_negative("The relative mass error", mass_error)
        stated = BackgroundShape().sized(1.0, background_uncertainty)
        self.background_uncertainty: float | str = (
            "free" if stated.free else float(stated.uncertainty)
        )
        own = {} if whole else axes.by_target(_options_by_target(detectors), names)
        self.detector_options = {
            name: _detector_options({**detector_options, **own.get(name, {})}) for name in names
        }
        self.toys = whole_number("The number of toys", toys, minimum=1)
        self.seed = whole_number("The seed", seed)
        if self.toys > MAX_TOYS or self.seed >= 2**63:
            raise InputError("Past the limit of 2**32 toys, or of seeds below 2**63. Lower it.")
        self.confidence = probability("The confidence", confidence)
        self.keep_toys = _flag(keep_toys)
        self.interaction = checked_interaction(interaction)
        self.fluctuate = whole if fluctuate is None else _flag(fluctuate)
        self.require_feasible()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def has_whole_detectors(self) -> bool:
        return all(isinstance(own, dict) for own in self.axes["targets"].values())

    def __repr__(self) -> str:
        def listed(labels: Any) -> str:
            texts = [f"{own:g}" if isinstance(own, float) else str(own) for own in labels]
            return ", ".join(texts if len(texts) <= 8 else [*texts[:3], "...", texts[-1]])

        rows = {**self.axes, "estimator": self.methods, "coupling_target": self.coupling_targets}
        head = (
            f"Study: {self.points:,} point{'s' * (self.points > 1)} of {self.toys:,} toys, seed "
            f"{self.seed}, {self.cross_section:g} cm² {self.interaction}"
        )
        return "\n".join([head, *(f"  {name}: {listed(own)}" for name, own in rows.items())])

    def to_pandas(self) -> "pd.DataFrame":
        """A row of labels for each point of the grid."""
        import pandas as pd

        return pd.DataFrame(itertools.product(*self.axes.values()), columns=list(self.axes))

    def scenarios(self) -> Iterator[Scenario]:
        """Every point of the grid, with the mass changing fastest."""
        values = (axis.values() for axis in self.axes.values())
        return itertools.starmap(self._scenario, itertools.product(*values))

    def check(self) -> None:
        """Raise whatever error, and give whatever warning, any point of the grid would."""
        values = {name: list(axis.values()) for name, axis in self.axes.items()}
        # The fewest events with the most background leave the least signal.
        values["events"] = [min(values["events"], key=lambda events: events or 0)]
        values["background_fraction"] = [max(values["background_fraction"])]
        values["mass"] = values["mass"][:1]
        for scenario in itertools.starmap(self._scenario, itertools.product(*values.values())):
            strangers = set(scenario.coupling_targets) - set(scenario.targets)
            if scenario.mass_source == "same" and strangers:
                raise InputError(
                    f'With the mass from the "same" data, the coupling target {strangers.pop()} '
                    f'must be among {", ".join(scenario.targets)}. Add it, or use "separate".'
                )
            for role in scenario.roles:
                scenario.expected(role), scenario.background(role)
                warn_of_short_tables(scenario.declared_detector(role))
            checked_interaction(self.interaction, *map(scenario.unit_detector, scenario.roles))
            for method in self.methods.values():
                method.check(scenario)

    def _scenario(self, *point: Any) -> Scenario:
        values = dict(zip(self.axes, point, strict=True))
        targets = values.pop("targets")
        detectors = targets if isinstance(targets, dict) else {}

        def weight(name: str) -> float:
            return (detectors[name].target if detectors else Target.parse(name)).mass

        return Scenario(
            targets=tuple(targets),
            detectors=detectors,
            wimp=Wimp(values.pop("mass"), self.cross_section, self.interaction),
            windows=values.pop("window"),
            backgrounds=values.pop("background"),
            coupling_targets=tuple(
                _BY_WEIGHT[name](targets, key=weight) if name in _BY_WEIGHT else name
                for name in self.coupling_targets
            ),
            background_uncertainty=self.background_uncertainty,
            mass_error=self.mass_error,
            detector_options=self.detector_options,
            fluctuate=self.fluctuate,
            **values,
        )

    def require_feasible(self, events: float = 0.0) -> None:
        """Refuse a grid that is too large to finish, or to fit in memory.

        ``events`` is the mean in a data set, once that of whole detectors has been worked out.
        """
        axes.require_few_points(self.points)
        events = events or float(np.mean([own or 0 for own in self.axes["events"].values()]))
        datasets = max(map(len, self.axes["targets"].values())) + len(self.coupling_targets)
        cost = sum(method.cost for method in self.methods.values())
        work = self.points * self.toys * datasets * cost * max(events, 16)
        if work > MAX_WORK:
            raise InputError(
                f"The study is as much work as estimators on {work:.1e} events, past the limit of "
                f"{MAX_WORK:.0e}. Take fewer toys, points or events, or split the study."
            )
        outcomes = len(self.methods) * len(self.coupling_targets)
        at_work = self.toys * (outcomes * _BYTES_PER_TOY + _BYTES_TO_RANK_A_TOY)
        per_point = outcomes * (_BYTES_PER_SUMMARY + self.keep_toys * self.toys * _BYTES_PER_TOY)
        # The points are held twice while they are joined.
        held = at_work + 2 * self.points * per_point
        if held > MAX_RESULT_BYTES:
            remedy = "Switch keep_toys off, or take" if self.keep_toys else "Take"
            raise InputError(
                f"The results need {held / 1e9:.1f} GB, past the limit of "
                f"{MAX_RESULT_BYTES / 1e9:g} GB. {remedy} fewer toys or points."
            )


def _class_name(value: Any) -> str:
    return type(value).__name__


def _events(events: float) -> float:
    events = positive("The number of events", events)
    require_within_limits(events)
    return events


def _mass_source(source: str) -> str:
    if source not in MASS_SOURCES:
        raise unknown_name("mass source", source, MASS_SOURCES)
    return source


def _coupling_targets(given: Any, whole_detectors: axes.Axis | None) -> list[str]:
    def checked(name: str) -> str:
        if name in tuple(_BY_WEIGHT):
            return name
        for detectors in (whole_detectors or {}).values():
            if name not in tuple(detectors):
                raise unknown_name("coupling detector", name, [*_BY_WEIGHT, *detectors])
        return name if whole_detectors else axes.target_name(name)

    return list(axes.axis("coupling_targets", given, checked))


def _flag(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"Expected true or false, not {value!r}.")
    return bool(value)


def _refuse_beside_detectors(given: list[str]) -> None:
    if given:
        raise InputError(
            f"Whole detectors bring their own {given[0]}. Leave it out. To vary it, give several "
            'set-ups, as in detectors={"low": [a, b], "high": [c, d]}.'
        )


def _options_by_target(detectors: Any) -> Mapping[str, Any]:
    detectors = {} if detectors is None else detectors
    if not isinstance(detectors, Mapping) or not all(
        isinstance(options, Mapping) for options in detectors.values()
    ):
        raise InputError(
            "detectors takes jaxdm.Detector objects, the result of jaxdm.read_analysis(path), or "
            f'options by target, such as {{"Ge76": {{"efficiency": 0.5}}}}, not {detectors!r:.60}.'
        )
    return detectors


def _detector_options(options: dict[str, Any]) -> dict[str, Any]:
    for key in options:
        if key not in _DETECTOR_OPTIONS:
            arguments = Study.__init__.__kwdefaults__ or {}
            raise unknown_name("argument", key, ["masses", *arguments, *_DETECTOR_OPTIONS])
    return options
