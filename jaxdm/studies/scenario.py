"""One point of a study's grid, and its toys."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from jaxdm.core.errors import InputError
from jaxdm.core.names import unused_name
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.detector import Detector
from jaxdm.experiment.simulation import capacity_for, draw_runs
from jaxdm.experiment.source import signal_source
from jaxdm.experiment.streams import Drawn, RandomStream
from jaxdm.physics.backgrounds import Background, components, placed_background
from jaxdm.physics.halos import Halo
from jaxdm.physics.wimp import Wimp
from jaxdm.studies.shapes import Shapes, parts_of, shares

MASS_SOURCES = ("known", "separate", "same")
COUPLING_SET = "coupling"
"""In settings given by data set, the key of the separate data set for the coupling."""


class Role(NamedTuple):
    """A data set of a toy. Those for the mass are stream 0, a separate one is stream 1.

    ``target`` is the name of a target, or of a whole detector.
    """

    target: str
    stream: int

    def pick(self, settings: Mapping[str, Any]) -> Any:
        """This data set's entry in settings that are given by data set."""
        return settings[COUPLING_SET if self.stream and COUPLING_SET in settings else self.target]


class Expected(NamedTuple):
    """The events in a data set: signal, the detector's own backgrounds, and the grid's."""

    signal: float
    own: float
    added: float


@dataclass(frozen=True)
class Scenario:
    """``windows`` and ``backgrounds`` go by data set, ``detector_options`` by target.

    Whole ``detectors`` need no windows or options, and without ``events`` keep their exposures.
    """

    targets: tuple[str, ...]
    coupling_targets: tuple[str, ...]
    mass_source: str
    wimp: Wimp
    halo: Halo
    events: float | None
    windows: Mapping[str, Any]
    backgrounds: Mapping[str, Shapes]
    background_fraction: float
    declared: bool
    background_uncertainty: float | str
    mass_error: float
    detector_options: Mapping[str, Mapping[str, Any]]
    least_capacity: int = 1
    detectors: Mapping[str, Detector] = field(default_factory=dict)
    fluctuate: bool = False

    @cached_property
    def capacity(self) -> int:
        """The padded length of its data sets."""

        def many_events(role: Role) -> float:
            parts = self._drawn_backgrounds(role) if self.fluctuate else ()
            room = sum(2 * b.events * b.uncertainty for b in parts if self._fluctuates(b))
            return (self.events or sum(self.expected(role))) + float(room)

        return max(capacity_for(max(map(many_events, self.roles))), self.least_capacity)

    @property
    def mass_roles(self) -> tuple[Role, ...]:
        return () if self.mass_source == "known" else tuple(Role(t, 0) for t in self.targets)

    @property
    def coupling_roles(self) -> tuple[Role, ...]:
        stream = 0 if self.mass_source == "same" else 1
        return tuple(Role(target, stream) for target in self.coupling_targets)

    @property
    def roles(self) -> tuple[Role, ...]:
        return tuple(dict.fromkeys(self.mass_roles + self.coupling_roles))

    @property
    def names(self) -> dict[Role, str]:
        """What the data sets are called, as in a fit's priors: Ge76, and a second one Ge76_2."""
        names: dict[Role, str] = {}
        for role in self.roles:
            names[role] = unused_name(role.target, names.values())
        return names

    def unit_detector(self, role: Role) -> Detector:
        """The detector with an exposure of 1 kg·day and no background."""
        return self._unit_detectors[role]

    @cached_property
    def _unit_detectors(self) -> dict[Role, Detector]:
        def made(role: Role) -> Detector:
            if self.detectors:
                return self.detectors[role.target].replace(exposure=1.0, background=None)
            window, options = role.pick(self.windows), self.detector_options[role.target]
            return Detector(role.target, 1.0, window, **options)

        return {role: made(role) for role in self.roles}

    def _own_background(self, role: Role) -> Any:
        return self.detectors[role.target].background if self.detectors else None

    @cached_property
    def _own_signals(self) -> dict[Role, float]:
        return {
            role: float(self.detectors[role.target].exposure)
            * float(signal_source(self.unit_detector(role), self.wimp, self.halo).expected)
            for role in self.roles
        }

    def expected(self, role: Role) -> Expected:
        share = sum(shares(role.pick(self.backgrounds), self.background_fraction))
        own = float(getattr(self._own_background(role), "events", 0.0))
        if self.events is None:
            signal = self._own_signals[role]
            return Expected(signal, own, (signal + own) * share / (1 - share))
        added = self.events * share
        if added + own >= self.events:
            raise InputError(
                f"The backgrounds of {role.target} have {added + own:.4g} of its {self.events:g} "
                "events, which leaves no signal. Raise events, or leave it out to keep the "
                "detectors' own exposures."
            )
        return Expected(self.events - added - own, own, added)

    def background(self, role: Role) -> Any:
        """The background that the grid adds to this data set: none, one or a sum."""
        shapes, detector = role.pick(self.backgrounds), self.unit_detector(role)
        events = self.events or sum(self.expected(role))
        fractions = shares(shapes, self.background_fraction)
        parts = [
            shape.sized(events * share, self.background_uncertainty)
            for shape, share in zip(parts_of(shapes), fractions, strict=True)
            # A whole detector stays as it is until something is added.
            if share or not self.detectors
        ]
        return placed_background(parts, detector.window, detector.target.mass_number)

    def declared_detector(self, role: Role) -> Detector:
        """``unit_detector`` with the backgrounds that the analysis is told of."""
        own, added = self._own_background(role), self.background(role) if self.declared else None
        if own is None or added is None:
            return self.unit_detector(role).replace(background=added if own is None else own)
        parts = components(own)
        for name, part in components(added).items():
            parts[unused_name("added" if name == "background" else name, parts)] = part
        return self.unit_detector(role).replace(background=parts)

    def _drawn_backgrounds(self, role: Role) -> list[Background]:
        both = self._own_background(role), self.background(role)
        return [part for background in both for part in components(background).values()]

    def _fluctuates(self, background: Background) -> bool:
        return self.fluctuate and not background.free and bool(background.uncertainty > 0)

    def _stream_number(self, role: Role) -> int:
        """Detectors of one target take the streams 0, 2, 4, …, and their separate sets 1, 3, …"""
        if not self.detectors:
            return role.stream
        target = self.detectors[role.target].target.name
        alike = [name for name, own in self.detectors.items() if own.target.name == target]
        return role.stream + 2 * alike.index(role.target)

    def draw(
        self, role: Role, seed: int, runs: range, drawn: Drawn | None = None
    ) -> Dataset | None:
        """These runs of one data set, or ``None`` if the WIMP is out of reach.

        As in the paper, the exposure is the one at which signal and background together give
        ``events``. Detectors with their own exposures are out of reach only all together.
        """
        detector = self.declared_detector(role)
        source = signal_source(self.unit_detector(role), self.wimp, self.halo)
        if self.events is None:
            exposure, reached = (
                self.detectors[role.target].exposure,
                any(self._own_signals.values()),
            )
        else:
            per_exposure = float(source.expected)
            exposure = self.expected(role).signal / per_exposure if per_exposure > 0 else math.inf
            reached = math.isfinite(exposure)
        if not reached:
            return None
        source, fluctuating = source.scaled(exposure), []
        for part in self._drawn_backgrounds(role):
            if self._fluctuates(part):
                fluctuating.append(part)
            else:
                source = source.with_background(part)
        stream = RandomStream(seed, detector.target.name, self._stream_number(role), drawn)
        arrays = draw_runs(source, stream, runs, detector.window[1], self.capacity, fluctuating)
        return Dataset.from_arrays(detector.replace(exposure=exposure), *arrays)


class Toys(NamedTuple):
    """A chunk of toys, as every method of a study sees it."""

    scenario: Scenario
    datasets: Mapping[Role, Dataset]
    seed: int
    runs: range
