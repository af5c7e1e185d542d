"""The methods that a study applies to its toys."""

import abc
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxdm.core.estimate import ONE_SIGMA, Estimate
from jaxdm.core.validation import positive
from jaxdm.estimators.coupling import Reconstruction, infer
from jaxdm.estimators.mass import METHODS, mass_method
from jaxdm.estimators.method import MassMethod, known_mass
from jaxdm.experiment.batches import chunk_size_for
from jaxdm.studies.scenario import Role, Scenario, Toys

# Enough compiled calls that setting up a chunk, which holds Python's lock, is a small part of it.
_CALLS_PER_CHUNK = 32
# The toys of one chunk share the projection's weights, which cost as much as a thousand toys.
_JOINT_CHUNK = 4096


class Outcome(NamedTuple):
    """A method's estimates for a chunk of toys, with one coupling target."""

    mass: Estimate
    fp2: Estimate | None
    cross_section: Estimate

    @classmethod
    def of(cls, found: Reconstruction, name: str) -> "Outcome":
        index = found.names.index(name)
        fp2 = found.couplings[index] if found.couplings else None
        return cls(found.mass, fp2, found.cross_sections[index])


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

    def chunk_size(self, scenario: Scenario) -> int:
        """Slow methods get smaller chunks, so that progress shows and all cores have work."""
        per_call = chunk_size_for(scenario.capacity)
        return max(min(per_call, 16), int(per_call * _CALLS_PER_CHUNK / self.cost))

    def block(self, toys: Toys) -> int:
        """It works on a multiple of this many toys, however few it is given."""
        return 1

    def slowest_speed(self, scenario: Scenario, role: Role) -> float:
        """Its cross section counts the WIMPs faster than this, in km/s, at the true mass."""
        return 0.0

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
        self.chosen(true_mass=1.0, confidence=ONE_SIGMA)

    def chosen(self, true_mass: Any, confidence: float) -> MassMethod:
        matching = true_mass if self.matching == "true-mass" else self.matching
        return mass_method(self.method, self.order, self.max_order, matching, confidence)

    @property
    def label(self) -> str:
        return str(self.name or self.method)

    @property
    def is_joint(self) -> bool:
        """Whether the data sets of the mass give one cross section together."""
        return METHODS[self.method].is_joint

    def chunk_size(self, scenario: Scenario) -> int:
        return _JOINT_CHUNK if self.is_joint else super().chunk_size(scenario)

    def block(self, toys: Toys) -> int:
        if self.is_joint:
            return 1
        return chunk_size_for(max(dataset.energies.shape[-1] for dataset in toys.datasets.values()))

    def check(self, scenario: Scenario) -> None:
        method, interaction = self.chosen(scenario.wimp.mass, ONE_SIGMA), scenario.wimp.interaction
        for_mass = list(map(scenario.declared_detector, scenario.mass_roles))
        for_coupling = list(map(scenario.declared_detector, scenario.coupling_roles))
        # Where a target with no signal sets no exposure, its toys are out_of_reach.
        if scenario.events and not all(
            interaction.feels(d.target) for d in for_mass + for_coupling
        ):
            return
        if for_mass:
            method.check(for_mass, interaction)
        for detector in () if self.is_joint and scenario.mass_source == "same" else for_coupling:
            method.check_couplings([detector], interaction)

    def slowest_speed(self, scenario: Scenario, role: Role) -> float:
        together = self.is_joint and scenario.mass_source == "same"
        detectors = list(map(scenario.unit_detector, scenario.mass_roles if together else [role]))
        wimp = scenario.wimp
        method = self.chosen(wimp.mass, ONE_SIGMA)
        return float(method.slowest_speed(detectors, wimp.interaction, float(wimp.mass)))

    def analyse(self, toys: Toys, confidence: float) -> Sequence[Outcome]:
        scenario, mass = toys.scenario, toys.scenario.wimp.mass
        names = scenario.names
        inferred = functools.partial(
            infer,
            {names[role]: dataset for role, dataset in toys.datasets.items()},
            self.chosen(mass, confidence),
            scenario.wimp.interaction,
            scenario.halo.density,
            mass_from=[names[role] for role in scenario.mass_roles],
        )
        wanted = [names[role] for role in scenario.coupling_roles]
        if scenario.mass_source == "same":
            found = inferred(couplings_from=list(dict.fromkeys(wanted)))
            return [Outcome.of(found, name) for name in wanted]
        is_known = scenario.mass_source == "known"
        known = known_mass(mass, scenario.mass_error * mass, confidence) if is_known else None
        # One at a time, or a joint method would put the coupling targets together.
        outcomes = []
        for name in wanted:
            outcomes.append(Outcome.of(inferred(couplings_from=[name], known=known), name))
            known = outcomes[0].mass
        return outcomes
