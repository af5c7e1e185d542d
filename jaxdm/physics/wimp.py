"""The WIMP, and the relation between its cross section and its coupling."""

import math

import equinox as eqx

from jaxdm.core.validation import Numbers, Scalar, non_negative, positive
from jaxdm.physics.constants import CM_PER_FM, HBAR_C, PROTON_MASS
from jaxdm.physics.kinematics import reduced_mass


def cross_section_per_fp2(mass: Numbers) -> Numbers:
    """σ_p / |f_p|² = 4 μ_p² / π, in cm² GeV⁴."""
    return 4 / math.pi * (reduced_mass(mass, PROTON_MASS) * HBAR_C * CM_PER_FM) ** 2


class Wimp(eqx.Module):
    """A WIMP: ``mass`` in GeV, spin-independent ``cross_section`` per nucleon in cm²."""

    mass: Scalar
    cross_section: Scalar

    def __init__(self, mass: Scalar, cross_section: Scalar) -> None:
        self.mass = positive("The WIMP mass (GeV)", mass)
        self.cross_section = non_negative("The cross section (cm²)", cross_section)

    @property
    def fp2(self) -> Scalar:
        """The squared coupling to a nucleon, |f_p|², in GeV⁻⁴."""
        return self.cross_section / cross_section_per_fp2(self.mass)
