"""The spectrum of nuclear recoils."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxdm.core.errors import InputError
from jaxdm.core.precision import require_float64
from jaxdm.core.validation import Numbers, non_negative
from jaxdm.physics import constants
from jaxdm.physics.form_factors import FormFactor, checked_form_factor
from jaxdm.physics.halos import Halo, checked_halo
from jaxdm.physics.interactions import checked_interaction
from jaxdm.physics.kinematics import min_speed, reduced_mass
from jaxdm.physics.nuclei import Nuclide, nuclides, sum_over_nuclei
from jaxdm.physics.targets import Target
from jaxdm.physics.wimp import Wimp

_RATE_UNITS = (
    constants.SPEED_OF_LIGHT**2
    * constants.CM_PER_KM
    * constants.GEV_PER_KG
    * constants.SECONDS_PER_DAY
    * constants.GEV_PER_KEV
)


def spectrum_scale(mass: Numbers, density: Numbers) -> Numbers:
    """dR/dQ divided by σ S(Q) η: ρ / (2 m μ_p²), in jaxdm's units."""
    return _RATE_UNITS * density / (2 * mass * reduced_mass(mass, constants.PROTON_MASS) ** 2)


def nucleus_rate(
    energy: Array, wimp: Wimp, nuclide: Nuclide, halo: Halo, form_factor: FormFactor
) -> Array:
    """dR/dQ for a target of one isotope, with no check of the arguments."""
    scale = wimp.cross_section * spectrum_scale(wimp.mass, halo.density)
    strength = wimp.interaction.strength(energy, nuclide, form_factor)
    return scale * strength * halo.eta(min_speed(energy, wimp.mass, nuclide.mass))


def rate(
    energies: Numbers,
    wimp: Wimp,
    target: str | Target,
    halo: Halo | None = None,
    form_factor: FormFactor = "helm",
) -> Array:
    """The recoil spectrum in events/(kg·day·keV) at ``energies`` in keV.

    dR/dQ = ρ σ S(Q) η(v_min) / (2 m μ_p²), summed over the target's nuclei by mass fraction. The
    WIMP's interaction gives S, which is A² F²(Q) by default (Lewin and Smith, Astropart. Phys. 6
    (1996) 87).

    Examples:
        >>> import jaxdm
        >>> halo = jaxdm.StandardHalo(v0=220, v_earth=230)
        >>> print(f"{jaxdm.rate(10.0, jaxdm.Wimp(100, 1e-46), 'Xe131', halo):.3e}")
        2.493e-06
    """
    target = Target.parse(target)
    energies = non_negative("Each recoil energy (keV)", energies, scalar=False)
    form_factor = checked_form_factor(form_factor, target)
    return _rate(
        jnp.asarray(energies), checked_wimp(wimp, target), checked_halo(halo), target, form_factor
    )


@functools.partial(jax.jit, static_argnames=("target", "form_factor"))
def _rate(
    energies: Array, wimp: Wimp, halo: Halo, target: Target, form_factor: FormFactor
) -> Array:
    return sum_over_nuclei(
        lambda nuclide: nucleus_rate(energies, wimp, nuclide, halo, form_factor), nuclides(target)
    )


def checked_wimp(wimp: Wimp, *where: Any) -> Wimp:
    """The WIMP, with its interaction's warnings for these targets or detectors."""
    require_float64()
    if not isinstance(wimp, Wimp):
        raise InputError(f"Expected a jaxdm.Wimp(mass, cross_section), not {wimp!r:.60}.")
    checked_interaction(wimp.interaction, *where)
    return wimp
