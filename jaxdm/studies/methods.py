"""The methods that a study applies to its toys."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxdm.core.estimate import ONE_SIGMA, Estimate
from jaxdm.core.validation import positive
from jaxdm.estimators.coupling import infer
from jaxdm.estimators.mass import mass_method
from jaxdm.estimators.method import MassMethod, known_mass
from jaxdm.experiment.batches import chunk_size_for
from jaxdm.studies.scenario import Scenario, Toys


class Outcome(NamedTuple):
    """A method's estimates for a chunk of toys, with one coupling target."""

    mass: Estimate
    fp2: Estimate
    cross_section: Estimate


class Method(abc.ABC):
    """Subclasses are frozen dataclasses, whose fields are saved with a study's settings."""

    @property
    @abc.abstractmethod
    def label(self) -> str:
        """Its name in results."""

    @property
    def cost(self) -> float:
        """Roughly its time for a toy, in units of an estimator's."""
        return 1.0

    def block(self, toys: Toys) -> int:
        """It works on a multiple of this many toys, however few it is given."""
        return 1

    @abc.abstractmethod
    def check(self, scenario: Scenario) -> None:
        """Refuse, or warn of, a set-up that it cannot analyse."""

    @abc.abstractmethod
    def analyse(self, toys: Toys, confidence: float) -> Sequence[Outcome]:
        """One outcome for each of the scenario's coupling targets."""


@dataclass(frozen=True)
class Estimator(Method):
    """A halo-independent method, with the arguments of ``estimate_mass``.

    ``matching="true-mass"`` matches the cut-offs at the toys' true mass.
    """

    method: str = "chi2"
    order: int | None = None
    max_order: int = 2
    matching: str | float = "algorithmic"
    name: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.matching, str):
            positive("The mass (GeV) for matching cut-offs", self.matching)
        self._chosen(true_mass=1.0, confidence=ONE_SIGMA)

    def _chosen(self, true_mass: Any, confidence: float) -> MassMethod:
        matching = true_mass if self.matching == "true-mass" else self.matching
        return mass_method(self.method, self.order, self.max_order, matching, confidence)

    @property
    def label(self) -> str:
        return str(self.name or self.method)

    def block(self, toys: Toys) -> int:
        return chunk_size_for(max(dataset.energies.shape[-1] for dataset in toys.datasets.values()))

    def check(self, scenario: Scenario) -> None:
        method, interaction = self._chosen(1.0, ONE_SIGMA), scenario.wimp.interaction
        method.check_couplings(
            list(map(scenario.unit_detector, scenario.coupling_roles)), interaction
        )
        if scenario.mass_roles:
            method.check(list(map(scenario.unit_detector, scenario.mass_roles)), interaction)

    def analyse(self, toys: Toys, confidence: float) -> Sequence[Outcome]:
        scenario, known = toys.scenario, None
        wimp = scenario.wimp
        if not scenario.mass_roles:
            known = known_mass(wimp.mass, scenario.mass_error * wimp.mass, confidence)
        found = infer(
            toys.datasets,
            self._chosen(wimp.mass, confidence),
            wimp.interaction,
            scenario.halo.density,
            mass_from=scenario.mass_roles,
            couplings_from=scenario.coupling_roles,
            known=known,
        )
        return [
            Outcome(found.mass, *own)
            for own in zip(found.couplings, found.cross_sections, strict=True)
        ]
