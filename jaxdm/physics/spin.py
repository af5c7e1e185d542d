"""Nuclear spins and spin structure factors.

``spin_structure.json`` holds J, ⟨S_p⟩, ⟨S_n⟩ and the fits of P. Klos, J. Menéndez, D. Gazit and
A. Schwenk, Phys. Rev. D 88, 083516 (2013), with one- and two-body currents, as the codes DDCalc
and ADROIT tabulate them. Each fit is S_ij = e^(−u) Σ c_n uⁿ, with u = (q b / ħc)² / 2.
"""

import functools
import json
import math
from importlib import resources
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdm.core.validation import Numbers
from jaxdm.physics.constants import HBAR_C
from jaxdm.physics.nuclei import Nuclide, nuclides
from jaxdm.physics.targets import Target

Spins: TypeAlias = tuple[tuple[str, tuple[float, float, float]], ...]
"""J, ⟨S_p⟩ and ⟨S_n⟩ by isotope, in a form that can be hashed."""

FITTED_UP_TO = 5.0
"""The u beyond which the polynomials are no guide. They are held at their values there."""
_FREE_PROTON = {"H1": {"J": 0.5, "S_p": 0.5, "S_n": 0.0}}
_TERMS = 15


class SpinData(NamedTuple):
    """One isotope, or all of them along a first axis.

    ``series`` holds the coefficients of S₀₀, S₀₁ and S₁₁, each times 4π / (3 (2J + 1)). With no
    fit, they are constants and the oscillator ``length`` (fm) is zero.
    """

    protons: Numbers
    mass_number: Numbers
    length: Numbers
    series: Numbers

    def scaled_momentum(self, energy: Numbers) -> Numbers:
        """u at a recoil energy in keV."""
        momentum_squared = Nuclide(self.protons, self.mass_number).momentum_squared(energy)
        return momentum_squared * (self.length / HBAR_C) ** 2 / 2


@functools.cache
def spin_data(fitted: bool, spins: Spins) -> dict[str, SpinData]:
    """What is known of each isotope. ``spins`` add isotopes, or replace them and their fits."""
    text = resources.files("jaxdm.physics").joinpath("spin_structure.json").read_text("utf-8")
    own = {name: dict(zip(("J", "S_p", "S_n"), values, strict=True)) for name, values in spins}
    entries = _FREE_PROTON | json.loads(text) | own
    return {name: _isotope(name, entry, fitted) for name, entry in entries.items()}


def _isotope(name: str, entry: dict[str, Any], fitted: bool) -> SpinData:
    spin, series, length = entry["J"], np.zeros((3, _TERMS)), 0.0
    if fitted and "S00" in entry:
        # S₀₁ and S₁₁ are the middle of the authors' band.
        middles = (np.add(entry[f"{key}_min"], entry[f"{key}_max"]) / 2 for key in ("S01", "S11"))
        for row, terms in zip(series, (entry["S00"], *middles), strict=True):
            row[: len(terms)] = terms
        series *= 4 * math.pi / (3 * (2 * spin + 1))
        length = entry["b_fm"]
    elif spin > 0:
        scalar, vector = entry["S_p"] + entry["S_n"], entry["S_p"] - entry["S_n"]
        series[:, 0] = (
            np.array([scalar**2, 2 * scalar * vector, vector**2]) * (spin + 1) / (3 * spin)
        )
    ((_, nuclide),) = nuclides(Target.parse(name))
    return SpinData(*nuclide, length, series)


def spin_strength(
    energy: Numbers, nuclide: Nuclide, proton: Numbers, neutron: Numbers, data: dict[str, SpinData]
) -> Array:
    """4π S(Q) / (3 (2J + 1)); zero for an isotope that has no entry."""
    known = SpinData(*map(np.array, zip(*data.values(), strict=True)))
    # The isotope may be traced, so it is looked up by arithmetic.
    match = (known.protons == nuclide.protons) & (known.mass_number == nuclide.mass_number)
    length, series = (jnp.tensordot(1.0 * match, own, 1) for own in (known.length, known.series))
    scalar, vector = proton + neutron, proton - neutron
    terms = scalar**2 * series[0] + scalar * vector * series[1] + vector**2 * series[2]
    u = SpinData(*nuclide, length, series).scaled_momentum(jnp.asarray(energy))
    held = jnp.minimum(u, FITTED_UP_TO)
    polynomial = functools.reduce(lambda value, term: value * held + term, terms[::-1])
    strength = jnp.exp(-u) * jnp.maximum(polynomial, 0.0)
    # The mean nucleus of several isotopes has no spin of its own.
    return jnp.where(nuclide.mass_number % 1 == 0, strength, jnp.nan)
