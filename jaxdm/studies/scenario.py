"""One point of a study's grid, and its toys."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.detector import Detector
from jaxdm.experiment.simulation import capacity_for, draw_runs
from jaxdm.experiment.source import signal_source
from jaxdm.experiment.streams import Drawn, Stream
from jaxdm.physics.backgrounds import Background
from jaxdm.physics.halos import Halo
from jaxdm.physics.wimp import Wimp
from jaxdm.studies.shapes import BackgroundShape

MASS_SOURCES = ("known", "separate", "same")
COUPLING_SET = "coupling"
"""In settings given by data set, the key of the separate data set for the coupling."""


class Role(NamedTuple):
    """A data set of a toy. Those for the mass are stream 0, a separate one is stream 1."""

    target: str
    stream: int

    def pick(self, settings: Mapping[str, Any]) -> Any:
        """This data set's entry in settings that are given by data set."""
        return settings[COUPLING_SET if self.stream and COUPLING_SET in settings else self.target]


@dataclass(frozen=True)
class Scenario:
    """``windows`` and ``backgrounds`` go by data set, ``detector_options`` by target."""

    targets: tuple[str, ...]
    coupling_targets: tuple[str, ...]
    mass_source: str
    wimp: Wimp
    halo: Halo
    events: float
    windows: Mapping[str, Any]
    backgrounds: Mapping[str, BackgroundShape | None]
    background_fraction: float
    declared: bool
    background_uncertainty: float
    mass_error: float
    detector_options: Mapping[str, Mapping[str, Any]]
    least_capacity: int = 1

    @property
    def capacity(self) -> int:
        """The padded length of its data sets."""
        return max(capacity_for(self.events), self.least_capacity)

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

    def unit_detector(self, role: Role) -> Detector:
        """The detector with an exposure of 1 kg·day and no background."""
        window, options = role.pick(self.windows), self.detector_options[role.target]
        return Detector(role.target, 1.0, window, **options)

    def background(self, role: Role) -> Background | None:
        if (shape := role.pick(self.backgrounds)) is None:
            return None
        share = self.background_fraction if shape.fraction is None else shape.fraction
        return shape.sized(self.events * share, self.background_uncertainty)

    def draw(
        self, role: Role, seed: int, runs: range, drawn: Drawn | None = None
    ) -> Dataset | None:
        """These runs of one data set, or ``None`` if the WIMP cannot reach its window.

        As in the paper, the exposure is the one at which signal and background together give
        ``events``.
        """
        detector, background = self.unit_detector(role), self.background(role)
        source = signal_source(detector, self.wimp, self.halo)
        per_exposure = float(source.expected)
        signal = self.events - (0.0 if background is None else float(background.events))
        if not (per_exposure > 0 and math.isfinite(exposure := signal / per_exposure)):
            return None
        detector = detector.replace(exposure=exposure, background=background)
        source = source.scaled(exposure).with_background(detector.background)
        stream = Stream(seed, detector.target.name, role.stream, drawn)
        arrays = draw_runs(source, stream, runs, detector.window[1], self.capacity)
        declared = detector if self.declared else detector.replace(background=None)
        return Dataset.from_arrays(declared, *arrays)


class Toys(NamedTuple):
    """A chunk of toys, as every method of a study sees it."""

    scenario: Scenario
    datasets: Mapping[Role, Dataset]
    seed: int
    runs: range
