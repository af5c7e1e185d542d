"""The WIMP mass from two or more targets."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxdm.core.estimate import ONE_SIGMA, Estimate
from jaxdm.core.validation import Numbers, positive
from jaxdm.estimators.applicability import check_datasets, check_targets, warn_of_thresholds
from jaxdm.estimators.mass_axis import MassAxis
from jaxdm.estimators.mass_methods import MassMethod, checked_method
from jaxdm.experiment.batches import map_runs
from jaxdm.experiment.dataset import Dataset


def estimate_mass(
    *datasets: Dataset,
    method: str = "chi2",
    order: int | None = None,
    max_order: int = 2,
    matching: str | Numbers = "algorithmic",
    confidence: float = ONE_SIGMA,
) -> Estimate:
    """The WIMP mass in GeV at which different targets see the same halo.

    Args:
        datasets: two data sets, or more for the score method; single runs or batches.
        method: ``"chi2"`` (all moments and the rate), ``"moment"`` or ``"rate"``, from Drees and
            Shan, arXiv:0803.4477; or ``"score"``, whose intervals have their stated coverage.
        order: which moment, for ``"moment"``: −1, 1 (the default), 2, …
        max_order: the highest moment in the χ², n_max.
        matching: how the cut-offs are brought to equal speed: ``"algorithmic"``, at a given mass
            in GeV, or ``"none"``. ``"lighter"`` is algorithmic, but as in the paper it shortens
            only the lighter target's window. The score method needs no matching.
        confidence: the level of the interval.
    """
    chosen, matching_mass = checked_method(method, order, max_order, matching, confidence)
    check_mass_datasets(datasets, method)
    mass = map_runs(mass_for_run, datasets, (matching_mass,), method=chosen)
    warn_of_thresholds(datasets, mass)
    return mass


def mass_for_run(
    datasets: Sequence[Dataset], matching_mass: Numbers, *, method: MassMethod
) -> Estimate:
    return method.fit(datasets, matching_mass).estimate


def check_mass_datasets(datasets: Sequence[Dataset], method: str) -> None:
    check_datasets(datasets, divides_by_response=method != "score")
    check_targets([dataset.detector for dataset in datasets], method)


class MassCurve(eqx.Module):
    """A method's statistic against the trial mass: z for the score method, else χ²."""

    masses: Numbers
    values: Numbers
    estimate: Estimate


def mass_curve(
    *datasets: Dataset,
    masses: Numbers = None,
    method: str = "chi2",
    order: int | None = None,
    max_order: int = 2,
    matching: str | Numbers = "algorithmic",
    confidence: float = ONE_SIGMA,
) -> MassCurve:
    """The curve from which ``estimate_mass`` takes its result, by default from 1 GeV to 10 TeV."""
    chosen, matching_mass = checked_method(method, order, max_order, matching, confidence)
    check_mass_datasets(datasets, method)
    masses = np.geomspace(1, 1e4, 400) if masses is None else masses
    masses = positive("Each trial mass (GeV)", masses, scalar=False)
    shared = (jnp.ravel(masses),)
    return MassCurve(*shared, *map_runs(_curve, datasets, (matching_mass,), shared, method=chosen))


def _curve(
    datasets: Sequence[Dataset], matching_mass: Numbers, masses: Numbers, *, method: MassMethod
) -> tuple[Numbers, Estimate]:
    fit = method.fit(datasets, matching_mass)
    return jax.lax.map(fit.curve, MassAxis.of(datasets).position(masses)), fit.estimate
