"""The mass and the coupling from the same data, with their correlation."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxdm.core.correlated import total
from jaxdm.core.estimate import ONE_SIGMA, Estimate
from jaxdm.core.validation import Numbers, positive
from jaxdm.estimators.applicability import check_datasets, check_targets, warn_of_thresholds
from jaxdm.estimators.coupling import couplings_for_run
from jaxdm.estimators.mass_fit import MassFit
from jaxdm.estimators.mass_methods import MassMethod, checked_method
from jaxdm.estimators.normalisation import Normalisation, normalisation
from jaxdm.experiment.batches import map_runs
from jaxdm.experiment.dataset import Dataset
from jaxdm.physics.constants import LOCAL_DENSITY


class Reconstruction(eqx.Module):
    """The mass, and one |f_p|² and one cross section for each data set, in the order given.

    ``correlations`` are those of the mass with each data set's total 1/N_m. ``coupling`` and
    ``cross_section`` are the heaviest target's, whose errors are the smallest.
    """

    mass: Estimate
    couplings: tuple[Estimate, ...]
    cross_sections: tuple[Estimate, ...]
    correlations: tuple[Numbers, ...]
    heaviest: int = eqx.field(static=True)

    @property
    def coupling(self) -> Estimate:
        return self.couplings[self.heaviest]

    @property
    def cross_section(self) -> Estimate:
        return self.cross_sections[self.heaviest]


def reconstruct(
    *datasets: Dataset,
    method: str = "chi2",
    order: int | None = None,
    max_order: int = 2,
    matching: str | Numbers = "algorithmic",
    density: Numbers = LOCAL_DENSITY,
    confidence: float = ONE_SIGMA,
) -> Reconstruction:
    """``estimate_mass``, then each data set's coupling with that mass and their correlation."""
    chosen, matching_mass = checked_method(method, order, max_order, matching, confidence)
    check_datasets(datasets)
    check_targets([dataset.detector for dataset in datasets], method)
    density = positive("The density (GeV/cm³)", density, scalar=False)
    result = map_runs(reconstruct_run, datasets, (matching_mass, density), method=chosen)
    warn_of_thresholds(datasets, result.mass)
    return result


def reconstruct_run(
    datasets: Sequence[Dataset], matching_mass: Numbers, density: Numbers, *, method: MassMethod
) -> Reconstruction:
    fit = method.fit(datasets, matching_mass)
    totals, detectors = list(map(normalisation, datasets)), [own.detector for own in datasets]
    correlations = _correlations(fit, totals)
    fp2, cross_sections = zip(
        *(
            couplings_for_run(own, d.target, d.exposure, fit.estimate, density, correlation)
            for own, d, correlation in zip(totals, detectors, correlations, strict=True)
        ),
        strict=True,
    )
    heaviest = max(range(len(datasets)), key=lambda k: datasets[k].detector.target.mass)
    return Reconstruction(fit.estimate, fp2, cross_sections, correlations, heaviest)


def _correlations(fit: MassFit, totals: Sequence[Normalisation]) -> tuple[Array, ...]:
    influences = fit.influences()
    mass_variance = total((influence**2).sum() for influence in influences)
    return tuple(
        (influence * own.influence).sum() / jnp.sqrt(mass_variance * own.variance)
        for influence, own in zip(influences, totals, strict=True)
    )
