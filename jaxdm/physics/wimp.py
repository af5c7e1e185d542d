"""The WIMP."""

import equinox as eqx

from jaxdm.core.errors import InputError
from jaxdm.core.validation import Scalar, non_negative, positive
from jaxdm.physics.interactions import Interaction, checked_interaction
from jaxdm.physics.interactions import cross_section_per_fp2 as cross_section_per_fp2


class Wimp(eqx.Module):
    """A WIMP.

    Args:
        mass: in GeV.
        cross_section: in cm², for a nucleon whose relative coupling is 1.
        interaction: by default spin-independent, with equal couplings to protons and neutrons.
    """

    mass: Scalar
    cross_section: Scalar
    interaction: Interaction

    def __init__(
        self, mass: Scalar, cross_section: Scalar, interaction: Interaction | None = None
    ) -> None:
        self.mass = positive("The WIMP mass (GeV)", mass)
        self.cross_section = non_negative("The cross section (cm²)", cross_section)
        self.interaction = checked_interaction(interaction)

    @property
    def fp2(self) -> Scalar:
        """The spin-independent coupling to a proton, |f_p|² = π σ_p / (4 μ_p²), in GeV⁻⁴."""
        if (factor := self.interaction.fp2_per_cross_section(self.mass)) is None:
            raise InputError(
                f"fp2 is a spin-independent coupling, and this WIMP is {self.interaction}. "
                "Use its cross_section."
            )
        return self.cross_section * factor
