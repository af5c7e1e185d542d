"""The description of a Monte Carlo study."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxdm.core.errors import InputError, unknown_name
from jaxdm.core.estimate import ONE_SIGMA
from jaxdm.core.validation import non_negative, positive, probability, whole_number
from jaxdm.experiment.dataset import require_within_limits
from jaxdm.physics.halos import checked_halo
from jaxdm.physics.targets import Target
from jaxdm.physics.wimp import Wimp
from jaxdm.studies import axes
from jaxdm.studies.fit_method import as_method
from jaxdm.studies.scenario import MASS_SOURCES, Scenario
from jaxdm.studies.shapes import background_fraction

MAX_POINTS = axes.MAX_POINTS
MAX_TOYS = 2**32
MAX_WORK = 1e12
"""The most events, over all toys and methods: some days on two cores."""
MAX_RESULT_BYTES = 4e9
_BYTES_PER_TOY, _BYTES_PER_SUMMARY, _BYTES_TO_RANK_A_TOY = 75, 1500, 100
_DETECTOR_OPTIONS = ("form_factor", "first_bin", "efficiency", "resolution")
_BY_WEIGHT = {"lightest": min, "heaviest": max}


class Study:
    """A grid of set-ups, with the toys to draw at each point and the methods to apply to them.

    Each plural argument takes one value or a list. ``backgrounds``, ``windows`` and ``halos`` also
    take a dict from labels to values. A background or a window may itself be a dict by target,
    with the key ``"coupling"`` for the separate data set and ``"default"`` for all the rest.

    Args:
        masses: true WIMP masses in GeV.
        background_fractions: the background's share of the expected events.
        backgrounds: ``"exponential"``, ``"constant"``, or a ``BackgroundShape``.
        declared: whether the analysis is told of the background.
        events: expected events in each data set, signal and background together.
        targets: the targets for the mass, or a list of such lists.
        windows: (threshold, cut-off) in keV.
        halos: true halos; by default the standard one.
        mass_sources: ``"known"`` to ``mass_error``; from ``"separate"`` data sets, with a further
            one for the coupling; or from the ``"same"`` data sets as the coupling.
        methods: ``"chi2"``, ``"moment"``, ``"rate"``, ``"score"``, an ``Estimator``, or a
            likelihood fit: a model's name or a ``Likelihood``.
        coupling_targets: ``"heaviest"``, ``"lightest"``, or a target's name.
        mass_error: the relative 1σ error of a known mass.
        background_uncertainty: the relative 1σ error of a declared background.
        detectors: by target, options that replace the common ``detector_options``.
        keep_toys: whether the result holds each toy's estimates too.
        detector_options: ``form_factor``, ``first_bin``, ``efficiency``, ``resolution``.
    """

    def __init__(
        self,
        *,
        masses: Any,
        background_fractions: Any = 0.0,
        backgrounds: Any = "exponential",
        declared: Any = False,
        events: Any = 50,
        targets: Any = ("Si28", "Ge76"),
        windows: Any = (0.0, 100.0),
        halos: Any = None,
        mass_sources: Any = "separate",
        methods: Any = "chi2",
        coupling_targets: Any = "heaviest",
        cross_section: float = 1e-44,
        mass_error: float = 0.05,
        background_uncertainty: float = 0.0,
        detectors: Mapping[str, Mapping[str, Any]] | None = None,
        toys: int = 5000,
        seed: int = 0,
        confidence: float = ONE_SIGMA,
        keep_toys: bool = False,
        **detector_options: Any,
    ) -> None:
        target_sets = axes.targets_axis(targets)
        self.coupling_targets = list(
            axes.axis("coupling_targets", coupling_targets, _coupling_target)
        )
        named = [name for name in self.coupling_targets if name not in _BY_WEIGHT]
        names = list(dict.fromkeys(itertools.chain(*target_sets.values(), named)))
        self.axes: dict[str, axes.Axis] = {
            "targets": target_sets,
            "window": axes.windows_axis(windows, names),
            "halo": axes.axis("halos", halos, checked_halo, _class_name, can_be_labelled=True),
            "events": axes.axis("events", events, _events),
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
        self.background_uncertainty = non_negative(
            "The background's relative uncertainty", background_uncertainty
        )
        own = axes.by_target(_checked_detectors(detectors), names)
        self.detector_options = {
            name: _detector_options({**detector_options, **own.get(name, {})}) for name in names
        }
        self.toys = whole_number("The number of toys", toys, minimum=1)
        self.seed = whole_number("The seed", seed)
        if self.toys > MAX_TOYS or self.seed >= 2**63:
            raise InputError("Past the limit of 2**32 toys, or of seeds below 2**63. Lower it.")
        self.confidence = probability("The confidence", confidence)
        self.keep_toys = _flag(keep_toys)
        self.require_feasible()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    def scenarios(self) -> Iterator[Scenario]:
        """Every point of the grid, with the mass changing fastest."""
        values = (axis.values() for axis in self.axes.values())
        return itertools.starmap(self._scenario, itertools.product(*values))

    def check(self) -> None:
        """Raise whatever error, and give whatever warning, any point of the grid would."""
        varied = ("targets", "window", "halo", "mass_source", "background", "declared")
        values = (
            list(axis.values())[: None if name in varied else 1] for name, axis in self.axes.items()
        )
        for scenario in itertools.starmap(self._scenario, itertools.product(*values)):
            strangers = set(scenario.coupling_targets) - set(scenario.targets)
            if scenario.mass_source == "same" and strangers:
                raise InputError(
                    f'With the mass from the "same" data, the coupling target {strangers.pop()} '
                    f'must be among {", ".join(scenario.targets)}. Add it, or use "separate".'
                )
            for role in scenario.roles:
                scenario.unit_detector(role).replace(background=scenario.background(role))
            for method in self.methods.values():
                method.check(scenario)

    def _scenario(self, *point: Any) -> Scenario:
        values = dict(zip(self.axes, point, strict=True))
        coupling_targets = tuple(
            _BY_WEIGHT[name](values["targets"], key=lambda target: Target.parse(target).mass)
            if name in _BY_WEIGHT
            else name
            for name in self.coupling_targets
        )
        return Scenario(
            wimp=Wimp(values.pop("mass"), self.cross_section),
            windows=values.pop("window"),
            backgrounds=values.pop("background"),
            coupling_targets=coupling_targets,
            background_uncertainty=self.background_uncertainty,
            mass_error=self.mass_error,
            detector_options=self.detector_options,
            **values,
        )

    def require_feasible(self) -> None:
        """Refuse a grid that is too large to finish, or to fit in memory."""
        axes.require_few_points(self.points)
        events = self.axes["events"]
        datasets = max(map(len, self.axes["targets"].values())) + len(self.coupling_targets)
        cost = sum(method.cost for method in self.methods.values())
        work = self.points * self.toys * datasets * cost * max(sum(events) / len(events), 16)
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


def _coupling_target(name: str) -> str:
    return name if name in tuple(_BY_WEIGHT) else axes.target_name(name)


def _flag(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"Expected true or false, not {value!r}.")
    return bool(value)


def _checked_detectors(detectors: Any) -> Mapping[str, Any]:
    detectors = {} if detectors is None else detectors
    if not isinstance(detectors, Mapping) or not all(
        isinstance(options, Mapping) for options in detectors.values()
    ):
        raise InputError(
            'detectors holds options by target, such as {"Ge76": {"efficiency": 0.5}}. The study '
            "sets each exposure itself, so it takes no Detector."
        )
    return detectors


def _detector_options(options: dict[str, Any]) -> dict[str, Any]:
    for key in options:
        if key not in _DETECTOR_OPTIONS:
            arguments = Study.__init__.__kwdefaults__ or {}
            raise unknown_name("argument", key, ["masses", *arguments, *_DETECTOR_OPTIONS])
    return options
