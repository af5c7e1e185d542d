"""The choices in an analysis of real data, which its report, scans and checks share."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from jaxdm.core.errors import InputError, unknown_name
from jaxdm.core.estimate import ONE_SIGMA, Estimate
from jaxdm.core.validation import non_negative, positive, probability
from jaxdm.estimators.coupling import Reconstruction, checked_inference
from jaxdm.estimators.mass import METHODS, checked_mass, has_two_targets, mass_method
from jaxdm.estimators.method import MassMethod, known_mass
from jaxdm.experiment.dataset import Dataset
from jaxdm.physics.constants import LOCAL_DENSITY
from jaxdm.physics.interactions import Interaction, SpinIndependent


def variants() -> dict[str, tuple[str, int | None]]:
    """Each mass's name in a report, with its method and its order."""
    return {
        variant: (name, order)
        for name, method in METHODS.items()
        for variant, order in method.variants.items() or [(name, None)]
    }


@dataclass(frozen=True)
class Settings:
    """The couplings use ``mass`` where it is known, and otherwise the mass from ``method``."""

    mass: float | None = None
    mass_error: float = 0.0
    method: str = "score"
    matching: str | float = "algorithmic"
    density: float = LOCAL_DENSITY
    confidence: float = ONE_SIGMA
    interaction: Interaction = field(default_factory=SpinIndependent)

    def __post_init__(self) -> None:
        checked = {
            "mass": None if self.mass is None else positive("The WIMP mass (GeV)", self.mass),
            "mass_error": non_negative("The mass error (GeV)", self.mass_error),
            "density": positive("The density (GeV/cm³)", self.density),
            "confidence": probability("The confidence", self.confidence),
        }
        vars(self).update(checked)
        if self.mass_error and self.mass is None:
            raise InputError("A mass error needs a known mass. Give the mass too.")
        self.chosen(self.method)
        self.chosen("chi2")

    def arguments(self, variant: str) -> dict[str, Any]:
        """What ``estimate_mass`` takes for the mass of this name."""
        if variant not in variants():
            raise unknown_name("mass method", variant, variants())
        name, order = variants()[variant]
        own = {"order": order, "matching": self.matching} if METHODS[name].takes_pair else {}
        return {
            "method": name,
            **own,
            "confidence": self.confidence,
            "interaction": self.interaction,
        }

    def chosen(self, variant: str) -> MassMethod:
        arguments = self.arguments(variant)
        del arguments["interaction"]
        return mass_method(arguments.pop("method"), **arguments)

    def used_by(self, variant: str, datasets: Mapping[str, Dataset]) -> dict[str, Dataset]:
        items = list(datasets.items())
        return dict(items[k] for k in self.chosen(variant).used(list(datasets.values())))

    def mass_by(self, variant: str, datasets: Mapping[str, Dataset]) -> Estimate:
        runs = list(self.used_by(variant, datasets).values())
        return checked_mass(runs, self.chosen(variant), self.interaction)

    def infer(self, datasets: Mapping[str, Dataset], variant: str | None = None) -> Reconstruction:
        """The mass, known or by this method, and each data set's coupling."""
        known, runs = None, list(datasets.values())
        if self.mass is not None:
            known = known_mass(self.mass, self.mass_error, self.confidence)
        elif not has_two_targets(runs):
            raise InputError(
                f"One target ({runs[0].detector.target}) cannot give the WIMP mass, which the "
                "coupling needs. Give the mass in GeV with --mass (mass=... in Python or in the "
                "analysis file), or add a data set with another target."
            )
        method = self.chosen(variant or self.method)
        return checked_inference(datasets, method, self.interaction, self.density, known=known)
