"""The methods that a study applies to its toys."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxdm.core.estimate import ONE_SIGMA, Estimate
from jaxdm.core.validation import positive
from jaxdm.estimators.applicability import check_detector, check_targets
from jaxdm.estimators.coupling import known_mass, with_mass
from jaxdm.estimators.mass import mass_for_run
from jaxdm.estimators.mass_methods import checked_method
from jaxdm.estimators.reconstruction import reconstruct_run
from jaxdm.experiment.batches import chunk_size_for, map_runs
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

    def _chosen(self, true_mass: Any, confidence: float) -> tuple[Any, Any]:
        matching = true_mass if self.matching == "true-mass" else self.matching
        return checked_method(self.method, self.order, self.max_order, matching, confidence)

    @property
    def label(self) -> str:
        return str(self.name or self.method)

    def block(self, toys: Toys) -> int:
        return chunk_size_for(max(dataset.energies.shape[-1] for dataset in toys.datasets.values()))

    def check(self, scenario: Scenario) -> None:
        for role in scenario.roles:
            divides = self.method != "score" or role in scenario.coupling_roles
            check_detector(scenario.unit_detector(role), divides_by_response=divides)
        if scenario.mass_roles:
            check_targets([scenario.unit_detector(r) for r in scenario.mass_roles], self.method)

    def analyse(self, toys: Toys, confidence: float) -> Sequence[Outcome]:
        scenario = toys.scenario
        for_mass = [toys.datasets[role] for role in scenario.mass_roles]
        for_coupling = [toys.datasets[role] for role in scenario.coupling_roles]
        true_mass, density = scenario.wimp.mass, scenario.halo.density
        method, matching_mass = self._chosen(true_mass, confidence)

        if scenario.mass_source == "same":
            both = map_runs(reconstruct_run, for_mass, (matching_mass, density), method=method)
            indices = map(scenario.mass_roles.index, scenario.coupling_roles)
            return [Outcome(both.mass, both.couplings[k], both.cross_sections[k]) for k in indices]
        if scenario.mass_source == "separate":
            mass = map_runs(mass_for_run, for_mass, (matching_mass,), method=method)
        else:
            mass = known_mass(true_mass, scenario.mass_error * true_mass, confidence)
        return [Outcome(mass, *with_mass(own, mass, density)) for own in for_coupling]
