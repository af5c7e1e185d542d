"""Elastic WIMP–nucleus scattering: which speed gives which recoil."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxdm.core.validation import Numbers, without_unit
from jaxdm.physics.constants import GEV_PER_KEV, SPEED_OF_LIGHT

# Keeps dη/dQ finite and right at Q = 0, where √Q has no derivative. It moves η by parts in 1e13.
_SPEED_FLOOR = 1e-4  # km/s


def reduced_mass(first: Numbers, second: Numbers) -> Numbers:
    """Written so that an infinite mass is allowed."""
    return 1 / (1 / first + 1 / second)


def speed_factor(wimp_mass: Numbers, nucleus_mass: Numbers) -> Numbers:
    """α = √(m_N / 2μ²) in km/s per √keV, so that v_min = α √Q."""
    wimp_mass, nucleus_mass = (without_unit("A mass (GeV)", m) for m in (wimp_mass, nucleus_mass))
    scale = SPEED_OF_LIGHT * (nucleus_mass * GEV_PER_KEV / 2) ** 0.5
    return scale / reduced_mass(wimp_mass, nucleus_mass)


def min_speed(energy: Numbers, wimp_mass: Numbers, nucleus_mass: Numbers) -> Array:
    """The lowest WIMP speed (km/s) that can give a recoil of this energy (keV).

    v_min = √(m_N Q / 2μ²), with the masses in GeV and μ their reduced mass (Lewin and Smith,
    Astropart. Phys. 6 (1996) 87).
    """
    energy = without_unit("The energy (keV)", energy)
    return jnp.sqrt(speed_factor(wimp_mass, nucleus_mass) ** 2 * energy + _SPEED_FLOOR**2)


def max_energy(speed: Numbers, wimp_mass: Numbers, nucleus_mass: Numbers) -> Numbers:
    """The highest recoil energy (keV) that a WIMP of this speed (km/s) can give.

    Q_max = 2 μ² v² / m_N, with the masses in GeV and μ their reduced mass (Lewin and Smith,
    Astropart. Phys. 6 (1996) 87).
    """
    speed = without_unit("The speed (km/s)", speed)
    return (speed / speed_factor(wimp_mass, nucleus_mass)) ** 2
