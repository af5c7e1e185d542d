"""The squared coupling |f_p|² and the cross section, from one target and a mass."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdm.core.errors import InputError
from jaxdm.core.estimate import ONE_SIGMA, Estimate, Status, first_failure, sigmas
from jaxdm.core.validation import Numbers, Scalar, is_traced, non_negative, positive, probability
from jaxdm.estimators.applicability import check_datasets
from jaxdm.estimators.mass_fit import reported
from jaxdm.estimators.normalisation import Normalisation, normalisation
from jaxdm.experiment.batches import map_runs
from jaxdm.experiment.dataset import Dataset
from jaxdm.physics.constants import LOCAL_DENSITY
from jaxdm.physics.kinematics import speed_factor
from jaxdm.physics.rates import rate_scale
from jaxdm.physics.targets import Target
from jaxdm.physics.wimp import cross_section_per_fp2

# Stand in for zero and infinite mass inside the formulas, whose limits there are then taken.
_LIGHTEST, _HEAVIEST = 1e-12, 1e12  # GeV


class Couplings(NamedTuple):
    fp2: Estimate
    cross_section: Estimate


def estimate_coupling(
    dataset: Dataset,
    mass: Numbers | Estimate,
    mass_error: Numbers = 0.0,
    *,
    density: Numbers = LOCAL_DENSITY,
    confidence: float | None = None,
) -> Estimate:
    """|f_p|² in GeV⁻⁴ (arXiv:1103.4049, Sec. 2), times the share of WIMPs that the window sees.

        |f_p|² = π (m + m_N) [2 √Q_min r(Q_min) / F²(Q_min) + I_0] / (4 √2 ρ E A² √m_N)

    Args:
        mass: a known mass in GeV, or an ``Estimate`` from other data. For a mass from the same
            data use ``reconstruct``, which includes their correlation.
        mass_error: the 1σ error of a known mass, in GeV.
        density: the local density ρ in GeV/cm³.
        confidence: the level of the interval; by default 1σ, or that of the mass ``Estimate``.
    """
    return estimate_couplings(dataset, mass, mass_error, density, confidence).fp2


def estimate_cross_section(
    dataset: Dataset,
    mass: Numbers | Estimate,
    mass_error: Numbers = 0.0,
    *,
    density: Numbers = LOCAL_DENSITY,
    confidence: float | None = None,
) -> Estimate:
    """The cross section per nucleon in cm², with the arguments of ``estimate_coupling``."""
    return estimate_couplings(dataset, mass, mass_error, density, confidence).cross_section


def estimate_couplings(
    dataset: Dataset,
    mass: Numbers | Estimate,
    mass_error: Numbers,
    density: Numbers,
    confidence: float | None,
) -> Couplings:
    check_datasets([dataset])
    mass_error = non_negative("The mass error (GeV)", mass_error, scalar=False)
    density = positive("The density (GeV/cm³)", density, scalar=False)
    if not isinstance(mass, Estimate):
        mass = positive("The WIMP mass (GeV)", mass, scalar=False)
        level = ONE_SIGMA if confidence is None else probability("The confidence", confidence)
        return with_mass(dataset, known_mass(mass, mass_error, level), density)
    if is_traced(mass_error) or np.any(mass_error):
        raise InputError("A mass Estimate brings its own errors. Leave mass_error out.")
    if confidence not in (None, mass.confidence):
        raise InputError(
            f"The mass was estimated at confidence {mass.confidence:.4g}, not {confidence}. "
            "Estimate it again at the level that you want."
        )
    return with_mass(dataset, mass, density)


def with_mass(dataset: Dataset, mass: Estimate, density: Numbers) -> Couplings:
    """Two steps, of which only the first compiles again for another padded length."""
    detector = dataset.detector.with_mean_nucleus()
    own = map_runs(_normalisation, [Dataset.from_arrays(detector, *dataset.arrays)])
    # Of the label, only whether it is the score method matters to the formulas.
    given = dataclasses.replace(mass, method="score" if mass.method == "score" else "")
    found = map_runs(_couplings, (), (own, given, density), (detector.target, detector.exposure))
    return Couplings(*(dataclasses.replace(each, method=mass.method) for each in found))


def _normalisation(datasets: Sequence[Dataset]) -> Normalisation:
    return normalisation(datasets[0])._replace(influence=None)


def _couplings(
    _: Sequence[Dataset],
    own: Normalisation,
    mass: Estimate,
    density: Array,
    target: Target,
    exposure: Array,
) -> Couplings:
    return couplings_for_run(own, target, exposure, mass, density)


def known_mass(mass: Numbers, error: Numbers, confidence: float) -> Estimate:
    return map_runs(_known_mass, (), (mass, error), confidence=confidence)


def _known_mass(_: Sequence[Dataset], mass: Array, error: Array, *, confidence: float) -> Estimate:
    valid = jnp.isfinite(mass + error) & (mass > 0) & (error >= 0)
    status, reach = first_failure((~valid, Status.INVALID_INPUT)), sigmas(confidence) * error
    return Estimate(mass, mass - reach, mass + reach, status, "known", confidence)


def couplings_for_run(
    own: Normalisation,
    target: Target,
    exposure: Scalar,
    mass: Estimate,
    density: Numbers,
    correlation: Numbers = 0.0,
) -> Couplings:
    """``correlation`` is that of the mass with this data set's 1/N_m."""
    value, variance, own_status, _ = own
    error = sigmas(mass.confidence) * jnp.sqrt(variance) / value
    status = first_failure(
        (
            ~(density > 0) | (mass.value <= 0) | (mass.ok & jnp.isnan(mass.value)),
            Status.INVALID_INPUT,
        ),
        own_status,
        mass.status,
    )
    unbounded = mass.status == Status.UNBOUNDED_MASS.value
    edge = jnp.where(unbounded, _HEAVIEST, _LIGHTEST)
    centre = jnp.where(jnp.isnan(mass.value), edge, mass.value)

    def estimate(of_mass: Callable[[Array], Array]) -> Estimate:
        bounds = _logarithmic_bounds(of_mass, centre, mass, error, correlation)
        if mass.method != "score":
            linear = _linear_bounds(of_mass, centre, mass, error, correlation)
            bounds = jnp.where(jnp.isnan(mass.value), bounds, linear)
        upper = jnp.where(jnp.isinf(mass.upper), jnp.inf, bounds[1])
        return reported(of_mass(centre), bounds[0], upper, status, mass.method, mass.confidence)

    def cross_section(wimp_mass: Array) -> Array:
        """1/N_m = E (dR/dQ)/(F² η) · 2/α, because η integrates to 1 over v_min."""
        scale = exposure * rate_scale(wimp_mass, target.mass_number, density)
        return value * speed_factor(wimp_mass, target.mass) / (2 * scale)

    fp2 = estimate(lambda wimp_mass: cross_section(wimp_mass) / cross_section_per_fp2(wimp_mass))
    return Couplings(fp2, estimate(cross_section))


def _combined(own: Array, from_mass: Array, correlation: Numbers) -> Array:
    return jnp.sqrt(own**2 + from_mass**2 + 2 * correlation * own * from_mass)


def _linear_bounds(
    of_mass: Callable[[Array], Array],
    centre: Array,
    mass: Estimate,
    error: Array,
    correlation: Numbers,
) -> Array:
    """Gaussian propagation, as in the paper. Each bound takes the mass's error on its own side."""
    value, slope = jax.value_and_grad(of_mass)(centre)
    reach = jnp.stack([centre - mass.lower, jnp.minimum(mass.upper, _HEAVIEST) - centre])
    return value * (1 + jnp.array([-1, 1]) * _combined(error, slope / value * reach, correlation))


def _logarithmic_bounds(
    of_mass: Callable[[Array], Array],
    centre: Array,
    mass: Estimate,
    error: Array,
    correlation: Numbers,
) -> Array:
    """The same in the logarithm, in which a wide mass interval is far closer to Gaussian."""
    ends = jnp.clip(jnp.stack([mass.lower, mass.upper]), _LIGHTEST, _HEAVIEST)
    reach = jnp.abs(jnp.log(of_mass(ends) / of_mass(centre)))
    return of_mass(centre) * jnp.exp(jnp.array([-1, 1]) * _combined(error, reach, correlation))
