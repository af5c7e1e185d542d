"""What the methods share that invert the spectrum of one nucleus, above all its coupling."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxdm.core.correlated import total
from jaxdm.core.estimate import Estimate, Status, first_failure
from jaxdm.core.quadrature import safe_sqrt
from jaxdm.core.search import Curve
from jaxdm.core.validation import Numbers
from jaxdm.estimators.applicability import (
    check_detector,
    check_targets,
    warn_of_first_bins,
    warn_of_resolution,
)
from jaxdm.estimators.mass_axis import MassAxis
from jaxdm.estimators.method import CouplingFit, MassMethod, coupling_fit
from jaxdm.estimators.sums import Normalisation, normalisation
from jaxdm.experiment.batches import map_runs
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.detector import Detector
from jaxdm.physics.interactions import Interaction
from jaxdm.physics.kinematics import speed_factor
from jaxdm.physics.rates import spectrum_scale

# Masses with these labels have intervals that are far from Gaussian, but right.
_LOGARITHMIC = ("score", "projection")


class MassFit(NamedTuple):
    """One run's mass. ``curve`` is the method's test statistic along the mass axis.

    ``influences`` gives, for each data set, how the estimate responds to 1σ of each event's weight
    and of each background, up to one positive factor. Its correlation with other results follows.
    """

    estimate: Estimate
    curve: Curve
    influences: Callable[[], list[Array]]


class OneNucleusMethod(MassMethod):
    """A method that needs each event's speed: one element a data set, and no smearing."""

    divides_by_response: ClassVar[bool] = True
    """Whether its mass weights each event by 1/(F² ε), as every coupling does."""

    @abc.abstractmethod
    def fit(self, datasets: Sequence[Dataset], interaction: Interaction) -> MassFit:
        """The mass of one run."""

    def check(self, detectors: Sequence[Detector], interaction: Interaction) -> None:
        for detector in detectors:
            check_detector(detector, interaction, divides_by_response=self.divides_by_response)
        check_targets(detectors, self.name, takes_pair=self.takes_pair)

    def check_couplings(self, detectors: Sequence[Detector], interaction: Interaction) -> None:
        for detector in detectors:
            check_detector(detector, interaction)

    def review(self, datasets: Sequence[Dataset], interaction: Interaction, mass: Estimate) -> None:
        warn_of_resolution(datasets)

    def review_couplings(self, datasets: Sequence[Dataset]) -> None:
        warn_of_resolution(datasets)
        warn_of_first_bins(datasets, at_zero_threshold=False)

    def estimate(self, datasets: Sequence[Dataset], interaction: Interaction) -> Estimate:
        return map_runs(_estimate, datasets, (self,), (interaction,), quick=True)

    def curve(
        self, datasets: Sequence[Dataset], interaction: Interaction, masses: Numbers
    ) -> tuple[Numbers, Estimate]:
        return map_runs(_curve, datasets, (self,), (interaction, masses), quick=True)

    def reconstruct(
        self, datasets: Sequence[Dataset], interaction: Interaction, density: Numbers
    ) -> tuple[Estimate, Sequence[CouplingFit]]:
        return map_runs(_reconstruct, datasets, (self, density), (interaction,), quick=True)

    def couplings(
        self,
        datasets: Sequence[Dataset],
        interaction: Interaction,
        density: Numbers,
        mass: Estimate,
    ) -> Sequence[CouplingFit]:
        return [_with_mass(dataset, interaction, density, mass) for dataset in datasets]


def _estimate(
    datasets: Sequence[Dataset], method: OneNucleusMethod, interaction: Interaction
) -> Estimate:
    return method.fit(datasets, interaction).estimate


def _curve(
    datasets: Sequence[Dataset], method: OneNucleusMethod, interaction: Interaction, masses: Array
) -> tuple[Array, Estimate]:
    fit = method.fit(datasets, interaction)
    return jax.lax.map(fit.curve, MassAxis.of(datasets).position(masses)), fit.estimate


def _reconstruct(
    datasets: Sequence[Dataset], method: OneNucleusMethod, density: Array, interaction: Interaction
) -> tuple[Estimate, list[CouplingFit]]:
    mass, _, influences = method.fit(datasets, interaction)
    responses = influences()
    mass_variance = total((response**2).sum() for response in responses)
    fits = []
    for dataset, response in zip(datasets, responses, strict=True):
        own = normalisation(dataset, interaction)
        correlation = (response * own.influence).sum() / jnp.sqrt(mass_variance * own.variance)
        fits.append(_coupling((), own, mass, density, dataset.detector, interaction, correlation))
    return mass, fits


def _with_mass(
    dataset: Dataset, interaction: Interaction, density: Numbers, mass: Estimate
) -> CouplingFit:
    """Two steps, of which only the first compiles again for another padded length."""
    detector = dataset.detector.for_any_isotope()
    own = map_runs(
        _normalisation, [dataset.with_detector(detector)], (), (interaction,), quick=True
    )
    # Masses whose labels give the same formulas share their compiled code.
    given = dataclasses.replace(mass, method=_LOGARITHMIC[0] if mass.method in _LOGARITHMIC else "")
    found = map_runs(_coupling, (), (own, given, density), (detector, interaction), quick=True)
    fp2, cross_section = (
        None if each is None else dataclasses.replace(each, method=mass.method)
        for each in found[:2]
    )
    return found._replace(fp2=fp2, cross_section=cross_section)


def _normalisation(datasets: Sequence[Dataset], interaction: Interaction) -> Normalisation:
    return normalisation(datasets[0], interaction)._replace(influence=None)


def _coupling(
    _: Sequence[Dataset],
    own: Normalisation,
    mass: Estimate,
    density: Array,
    detector: Detector,
    interaction: Interaction,
    correlation: Numbers = 0.0,
) -> CouplingFit:
    def cross_section(masses: Array) -> Array:
        """T_0 = E (dR/dQ)/(S η) · 2/α, because η integrates to 1 over v_min."""
        scale = detector.exposure * spectrum_scale(masses, density)
        return own.value * speed_factor(masses, detector.target.mass) / (2 * scale)

    def speeds(wimp_mass: Array) -> tuple[Array, Array]:
        slowest, fastest = speed_factor(wimp_mass, detector.target.mass) * safe_sqrt(window)
        return slowest, fastest

    window = jnp.asarray(detector.window)
    status = first_failure((~(density > 0), Status.INVALID_INPUT), own.status)
    error, logarithmic = jnp.sqrt(own.variance) / own.value, mass.method in _LOGARITHMIC
    return coupling_fit(
        cross_section, error, status, mass, interaction, speeds, correlation, logarithmic
    )
