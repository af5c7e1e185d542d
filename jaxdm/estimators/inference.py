"""The mass and each coupling, for any number of data sets and any source of the mass."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxdm.core.errors import InputError, unknown_name
from jaxdm.core.estimate import ONE_SIGMA, Estimate
from jaxdm.core.validation import non_negative, positive, probability
from jaxdm.estimators.coupling import Couplings, estimate_couplings
from jaxdm.estimators.reconstruction import reconstruct
from jaxdm.experiment.dataset import Dataset
from jaxdm.physics.constants import LOCAL_DENSITY

METHODS: dict[str, dict[str, Any]] = {
    "chi2": {"method": "chi2"},
    "score": {"method": "score"},
    "moment_-1": {"method": "moment", "order": -1},
    "moment": {"method": "moment"},
    "moment_2": {"method": "moment", "order": 2},
    "rate": {"method": "rate"},
}
"""Each mass method's name in results, with its arguments to ``estimate_mass``."""


@dataclass(frozen=True)
class Settings:
    """The couplings use ``mass`` where it is known, and otherwise the mass from ``method``."""

    mass: float | None = None
    mass_error: float = 0.0
    method: str = "score"
    matching: str | float = "algorithmic"
    density: float = LOCAL_DENSITY
    confidence: float = ONE_SIGMA

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise unknown_name("mass method", self.method, METHODS)
        if self.mass is not None:
            positive("The WIMP mass (GeV)", self.mass)
        if non_negative("The mass error (GeV)", self.mass_error) and self.mass is None:
            raise InputError("A mass error needs a known mass. Give the mass too.")
        positive("The density (GeV/cm³)", self.density)
        probability("The confidence", self.confidence)

    def arguments(self, method: str) -> dict[str, Any]:
        """What ``estimate_mass`` takes for this method."""
        matching = {} if method == "score" else {"matching": self.matching}
        return {**METHODS[method], **matching, "confidence": self.confidence}


class Inference(NamedTuple):
    """``mass`` is ``None`` where it was known."""

    mass: Estimate | None
    couplings: list[Couplings]


def has_two_targets(datasets: Sequence[Dataset]) -> bool:
    return len({dataset.detector.target.mass_number for dataset in datasets}) > 1


def used_by(method: str, datasets: Sequence[Dataset]) -> list[int]:
    """The score takes every data set, and the paper's methods the lightest and heaviest target.

    Of several data sets with one target, they take the one with the most events.
    """
    everything = list(range(len(datasets)))
    if method == "score":
        return everything
    by_size = sorted(everything, key=lambda k: -np.sum(datasets[k].count))
    ends = (pick(by_size, key=lambda k: datasets[k].detector.target.mass) for pick in (min, max))
    return sorted(ends)


def infer(datasets: Sequence[Dataset], settings: Settings) -> Inference:
    def with_mass(dataset: Dataset, mass: float | Estimate) -> Couplings:
        error, density, confidence = settings.mass_error, settings.density, settings.confidence
        return estimate_couplings(dataset, mass, error, density, confidence)

    if not datasets:
        raise InputError("There is nothing to analyse. Give at least one data set.")
    if settings.mass is not None:
        return Inference(None, [with_mass(dataset, settings.mass) for dataset in datasets])
    if not has_two_targets(datasets):
        raise InputError(
            f"One target ({datasets[0].detector.target}) cannot give the WIMP mass, which the "
            "coupling needs. Give the mass in GeV with --mass (mass=... in Python or in the "
            "analysis file), or add a data set with another target."
        )
    used = used_by(settings.method, datasets)
    arguments = settings.arguments(settings.method)
    joint = reconstruct(*(datasets[k] for k in used), density=settings.density, **arguments)
    correlated = dict(zip(used, map(Couplings, joint.couplings, joint.cross_sections), strict=True))
    couplings = [
        correlated[k] if k in correlated else with_mass(dataset, joint.mass)
        for k, dataset in enumerate(datasets)
    ]
    return Inference(joint.mass, couplings)
