"""Squared nuclear form factors F²(Q) for spin-independent scattering."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdm.core.errors import InputError, unknown_name
from jaxdm.core.validation import Numbers, without_unit
from jaxdm.physics.constants import ATOMIC_MASS_UNIT, GEV_PER_KEV, HBAR_C
from jaxdm.physics.targets import Target

FormFactor: TypeAlias = str | Callable[[Numbers, Numbers], Array]
"""``"helm"``, ``"woods-saxon"``, or a JAX function ``(energy, mass_number) -> F²``."""

_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(11)]
_SPHERE = [(-1) ** k * 6 * (k + 1) / math.factorial(2 * k + 3) for k in range(7)]


def helm(energy: Numbers, mass_number: Numbers) -> Array:
    """Helm's F² with the parameters of Lewin and Smith, Astropart. Phys. 6 (1996) 87.

    F² = [3 j₁(qR) / qR]² exp(−q²s²) at a recoil ``energy`` in keV, with s = 0.9 fm and
    R² = (1.23 A^⅓ − 0.6)² + 7π² 0.52² / 3 − 5s² in fm².
    """
    half_density_radius, diffuseness, skin = 1.23 * mass_number ** (1 / 3) - 0.6, 0.52, 0.9
    radius_squared = half_density_radius**2 + 7 / 3 * (math.pi * diffuseness) ** 2 - 5 * skin**2
    return _soft_sphere(energy, mass_number, radius_squared, skin)


def woods_saxon(energy: Numbers, mass_number: Numbers) -> Array:
    """The F² that arXiv:1103.4049 calls Woods–Saxon: R₁² = (1.2 A^⅓ fm)² − 5s², s = 1 fm.

    It has the form of ``helm``, at a recoil ``energy`` in keV.
    """
    return _soft_sphere(energy, mass_number, 1.44 * mass_number ** (2 / 3) - 5, 1.0)


_NAMED = {"helm": helm, "woods-saxon": woods_saxon}


def _soft_sphere(
    energy: Numbers, mass_number: Numbers, radius_squared: Numbers, skin: float
) -> Array:
    """[3 j₁(qR) / qR]² exp(−q²s²), with lengths in fm."""
    energy = without_unit("The energy (keV)", energy)
    momentum_squared = energy * (2 * mass_number * ATOMIC_MASS_UNIT * GEV_PER_KEV / HBAR_C**2)
    sphere = _squared_sphere_amplitude(momentum_squared * radius_squared)
    return sphere * jnp.exp(-momentum_squared * skin**2)


def _squared_sphere_amplitude(x_squared: Array) -> Array:
    """[3 j₁(x) / x]², as a function of x² so that its gradient is finite at zero.

    Sine and cosine are polynomials here because XLA does not vectorise its own on a CPU, and they
    would be most of an estimator's time. The sign lost in reducing x modulo π is squared away.
    """
    small = x_squared < 0.25
    safe_squared = jnp.where(small, 1.0, x_squared)
    x = jnp.sqrt(safe_squared)
    angle = x - math.pi * jnp.floor(x * (1 / math.pi) + 0.5)
    bessel = angle * _polynomial(_SINE, angle**2) - x * _polynomial(_COSINE, angle**2)
    return jnp.where(small, _polynomial(_SPHERE, x_squared) ** 2, 9 * bessel**2 / safe_squared**3)


def _polynomial(coefficients: Sequence[Numbers], x: Array) -> Numbers:
    return functools.reduce(lambda total, term: total * x + term, reversed(coefficients))


def squared_form_factor(form_factor: FormFactor, energy: Numbers, mass_number: Numbers) -> Array:
    function = _NAMED[form_factor] if isinstance(form_factor, str) else form_factor
    return jnp.broadcast_to(function(jnp.asarray(energy), mass_number), jnp.shape(energy))


def checked_form_factor(form_factor: FormFactor, target: Target) -> FormFactor:
    """The form factor, once it is known to apply to every nucleus of the target."""
    form_factor = next((name for name, f in _NAMED.items() if f is form_factor), form_factor)
    if callable(form_factor):
        _check_function(form_factor, target.mass_number)
        return form_factor
    if not isinstance(form_factor, str) or form_factor not in _NAMED:
        raise unknown_name("form factor", form_factor, _NAMED)
    lightest = min(nucleus.mass_number for nucleus in target.nuclei)
    if form_factor == "woods-saxon" and lightest <= 6:
        raise InputError(
            f"The Woods-Saxon form factor has no real radius for A <= 6, and {target} holds "
            f'A = {lightest}. Use form_factor="helm".'
        )
    return form_factor


def _check_function(function: Callable[..., Array], mass_number: float) -> None:
    try:
        jax.eval_shape(function, np.ones(3), mass_number)
    except TypeError as error:
        raise InputError(
            "A form factor must be a function (energy, mass_number) -> F², written with "
            f"jax.numpy. Calling this one gave: {str(error).splitlines()[0]}"
        ) from error
