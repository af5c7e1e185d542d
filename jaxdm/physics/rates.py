"""The spectrum of nuclear recoils."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxdm.core.correlated import total
from jaxdm.core.errors import InputError
from jaxdm.core.precision import require_float64
from jaxdm.core.validation import Numbers, non_negative
from jaxdm.physics import constants
from jaxdm.physics.form_factors import FormFactor, checked_form_factor, squared_form_factor
from jaxdm.physics.halos import Halo, checked_halo
from jaxdm.physics.kinematics import min_speed, reduced_mass
from jaxdm.physics.targets import Nucleus, Target
from jaxdm.physics.wimp import Wimp

_RATE_UNITS = (
    constants.SPEED_OF_LIGHT**2
    * constants.CM_PER_KM
    * constants.GEV_PER_KG
    * constants.SECONDS_PER_DAY
    * constants.GEV_PER_KEV
)


def rate_scale(mass: Numbers, mass_number: Numbers, density: Numbers) -> Numbers:
    """dR/dQ divided by σ_p F² η: ρ A² / (2 m μ_p²), in jaxdm's units."""
    proton_reduced = reduced_mass(mass, constants.PROTON_MASS)
    return _RATE_UNITS * density * mass_number**2 / (2 * mass * proton_reduced**2)


def nucleus_rate(
    energy: Numbers, wimp: Wimp, mass_number: Numbers, halo: Halo, form_factor: FormFactor
) -> Array:
    """dR/dQ for a target of one isotope, with no check of the arguments."""
    speed = min_speed(energy, wimp.mass, mass_number * constants.ATOMIC_MASS_UNIT)
    scale = wimp.cross_section * rate_scale(wimp.mass, mass_number, halo.density)
    return scale * squared_form_factor(form_factor, energy, mass_number) * halo.eta(speed)


def sum_over_nuclei(function: Callable[[Numbers], Array], nuclei: Sequence[Nucleus]) -> Array:
    """Σ mass fraction × ``function(mass_number)``, traced once however many nuclei there are."""
    if len(nuclei) == 1:
        return nuclei[0].mass_fraction * function(1.0 * nuclei[0].mass_number)
    parts = jax.vmap(function)(jnp.array([float(nucleus.mass_number) for nucleus in nuclei]))
    return total(nucleus.mass_fraction * part for nucleus, part in zip(nuclei, parts, strict=True))


def rate(
    energies: Numbers,
    wimp: Wimp,
    target: str | Target,
    halo: Halo | None = None,
    form_factor: FormFactor = "helm",
) -> Array:
    """The recoil spectrum in events/(kg·day·keV) at ``energies`` in keV.

    dR/dQ = ρ σ_p A² F²(Q) η(v_min) / (2 m μ_p²), summed over the target's nuclei by mass fraction.
    """
    target = Target.parse(target)
    energies = non_negative("Each recoil energy (keV)", energies, scalar=False)
    form_factor = checked_form_factor(form_factor, target)
    return _rate(jnp.asarray(energies), checked_wimp(wimp), checked_halo(halo), target, form_factor)


@functools.partial(jax.jit, static_argnames=("target", "form_factor"))
def _rate(
    energies: Array, wimp: Wimp, halo: Halo, target: Target, form_factor: FormFactor
) -> Array:
    spectrum = sum_over_nuclei(
        lambda mass_number: nucleus_rate(energies, wimp, mass_number, halo, form_factor),
        target.nuclei,
    )
    return jnp.where(energies < 0, jnp.nan, spectrum)


def checked_wimp(wimp: Wimp) -> Wimp:
    require_float64()
    if not isinstance(wimp, Wimp):
        raise InputError(f"Expected a jaxdm.Wimp(mass, cross_section), not {wimp!r:.60}.")
    return wimp
