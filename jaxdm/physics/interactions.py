"""How a WIMP couples to a nucleus. Every rate takes its A², form factor or spins from here."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxdm.core.correlated import total
from jaxdm.core.errors import InputError, unknown_name, warn
from jaxdm.core.validation import Numbers, Scalar, as_floats, finite, is_traced, require
from jaxdm.physics.constants import CM_PER_FM, HBAR_C, PROTON_MASS
from jaxdm.physics.form_factors import FormFactor, squared_form_factor
from jaxdm.physics.kinematics import reduced_mass
from jaxdm.physics.nuclei import AnyNucleus, Nuclide, mean_nuclide, nuclides, sum_over_nuclei
from jaxdm.physics.spin import FITTED_UP_TO, SpinData, Spins, spin_data, spin_strength
from jaxdm.physics.targets import Target

_STRUCTURES = ("klos", "zero-momentum")


def cross_section_per_fp2(mass: Numbers) -> Numbers:
    """σ_p / |f_p|² = 4 μ_p² / π, in cm² GeV⁴."""
    return 4 / np.pi * (reduced_mass(mass, PROTON_MASS) * HBAR_C * CM_PER_FM) ** 2


class Interaction(eqx.Module):
    """The factor S(Q) in dR/dQ = ρ σ S(Q) η(v_min) / (2 m μ_p²). Interactions add with ``+``.

    For one of your own, subclass this and define ``strength``. Its fields are pytree leaves.

    Examples:
        >>> import jaxdm
        >>> class LightMediator(jaxdm.Interaction):
        ...     mass: float  # GeV
        ...
        ...     def strength(self, energy, nuclide, form_factor):
        ...         contact = jaxdm.SpinIndependent().strength(energy, nuclide, form_factor)
        ...         return contact / (1 + nuclide.momentum_squared(energy) / self.mass**2) ** 2
        >>> print(LightMediator(0.01))
        LightMediator (mass 0.01)
    """

    @abc.abstractmethod
    def strength(self, energy: Array, nuclide: Nuclide, form_factor: FormFactor) -> Array:
        """S at recoil energies in keV: the nucleus's cross section over a nucleon's, at equal μ.

        Args:
            energy: an array of any shape.
            nuclide: has ``protons``, ``neutrons``, ``mass_number``, ``mass`` (GeV) and
                ``momentum_squared(energy)`` (GeV²). Its numbers may be traced.
            form_factor: the detector's spin-independent form factor.
        """

    def mean_strength(self, energy: Array, target: Target, form_factor: FormFactor) -> Array:
        """S of a target of one element, seen as one nucleus."""
        return sum_over_nuclei(
            lambda nuclide: self.strength(energy, nuclide, form_factor), nuclides(target)
        )

    def feels(self, target: Target) -> bool:
        """False if the target is known not to scatter at all."""
        if is_traced(self, target):
            return True
        with jax.ensure_compile_time_eval():
            return bool(_strongest(self, target) != 0)

    def caveats(self, target: Target, highest_energy: float | None) -> list[str]:
        """What a user should know of the rate in this target, up to an energy in keV."""
        return []

    def fp2_per_cross_section(self, mass: Numbers) -> Numbers | None:
        """|f_p|² in GeV⁻⁴ for 1 cm²; ``None`` unless the interaction is spin-independent."""
        return None

    def to_dict(self) -> dict[str, Any]:
        """The kind and the settings, as JSON data."""
        settings = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {"kind": type(self).__name__} | {key: _plain(x) for key, x in settings.items()}

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        settings = self.to_dict()
        kind = settings.pop("kind")
        listed = (f"{k} {x:g}" if isinstance(x, float) else f"{k} {x}" for k, x in settings.items())
        return f"{kind} ({', '.join(listed)})" if settings else kind

    def __add__(self, other: "Interaction") -> "InteractionSum":
        if not isinstance(other, Interaction):
            return NotImplemented
        own, added = (x.parts if isinstance(x, InteractionSum) else (x,) for x in (self, other))
        return InteractionSum(own + added)


def _plain(setting: Any) -> Any:
    if isinstance(setting, Interaction):
        return setting.to_dict()
    if callable(setting):
        return getattr(setting, "__name__", type(setting).__name__)
    array = np.asarray(
        setting, dtype=None if np.isscalar(setting) or hasattr(setting, "shape") else object
    )
    return array.tolist() if array.dtype.kind in "biufU" else str(setting)


@eqx.filter_jit
def _strongest(interaction: Interaction, target: Target) -> Array:
    energies = jax.numpy.geomspace(1e-3, 1e4, 64)
    return Interaction.mean_strength(interaction, energies, target, "helm").max()


def _couplings(proton: Scalar, neutron: Scalar) -> tuple[Scalar, Scalar]:
    return finite("The coupling to protons", proton), finite("The coupling to neutrons", neutron)


class SpinIndependent(Interaction):
    """Coherent scattering: S = (Z·proton + (A − Z)·neutron)² F²(Q).

    ``proton`` and ``neutron`` are relative couplings. A WIMP's ``cross_section`` is that of a
    nucleon whose coupling is 1, so σ_p = cross_section · proton².
    """

    proton: Scalar
    neutron: Scalar

    def __init__(self, proton: Scalar = 1.0, neutron: Scalar = 1.0) -> None:
        self.proton, self.neutron = _couplings(proton, neutron)

    def _charge(self, nuclide: Nuclide) -> Numbers:
        return nuclide.mass_number * self.neutron + nuclide.protons * (self.proton - self.neutron)

    def strength(self, energy: Array, nuclide: Nuclide, form_factor: FormFactor) -> Array:
        shape = squared_form_factor(form_factor, energy, nuclide.mass_number)
        return self._charge(nuclide) ** 2 * shape

    def mean_strength(self, energy: Array, target: Target, form_factor: FormFactor) -> Array:
        """That of the mean nucleus, but for the isotopes' scatter where couplings cancel."""
        mean, members = mean_nuclide(target), nuclides(target)
        if len(members) == 1:
            return self.strength(energy, mean, form_factor)
        charge = sum(share * self._charge(own) ** 2 for share, own in members)
        size = sum(share * own.mass_number**2 for share, own in members)
        shape = squared_form_factor(form_factor, energy, mean.mass_number)
        return charge / size * mean.mass_number**2 * shape

    def feels(self, target: Target) -> bool:
        return is_traced(self, target) or any(self._charge(own) for _, own in nuclides(target))

    def fp2_per_cross_section(self, mass: Numbers) -> Numbers:
        return self.proton**2 / cross_section_per_fp2(mass)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"kind": "spin-independent"}

    def __str__(self) -> str:
        usual = not is_traced(self) and self.proton == self.neutron == 1
        return "spin-independent" if usual else super().__str__()


class SpinDependent(Interaction):
    """Scattering on the nuclear spin J: S = 4π S_A(Q) / (3 (2J + 1)), which is 1 for a proton.

    With a₀ = proton + neutron and a₁ = proton − neutron, the structure ``"klos"`` is
    S_A = a₀² S₀₀ + a₀a₁ S₀₁ + a₁² S₁₁, from Klos et al., Phys. Rev. D 88, 083516 (2013).
    ``"zero-momentum"`` is S_A = (2J + 1)(J + 1)/(πJ) · (proton·⟨S_p⟩ + neutron·⟨S_n⟩)² at every
    energy. The detector's ``form_factor`` plays no part.

    Args:
        proton: the relative coupling to protons; σ_p = cross_section · proton².
        neutron: the same for neutrons; by default 1 if ``proton`` is 0, and otherwise 0.
        structure: ``"klos"`` or ``"zero-momentum"``.
        spins: (J, ⟨S_p⟩, ⟨S_n⟩) by isotope, to add isotopes or replace them. These take the
            zero-momentum form. An isotope with spin but no data counts as zero, with a warning.

    Examples:
        >>> import jaxdm
        >>> wimp = jaxdm.Wimp(50, 1e-40, interaction=jaxdm.SpinDependent(0, 1))
        >>> print(f"{jaxdm.rate(10.0, wimp, 'Xe129'):.3e}")
        6.729e-05
    """

    proton: Scalar
    neutron: Scalar
    structure: str = eqx.field(static=True)
    spins: Spins = eqx.field(static=True)

    def __init__(
        self,
        proton: Scalar = 0.0,
        neutron: Scalar | None = None,
        structure: str = "klos",
        spins: Mapping[str, Sequence[float]] | Spins | None = None,
    ) -> None:
        if structure not in _STRUCTURES:
            raise unknown_name("spin structure", structure, _STRUCTURES)
        if neutron is None:
            neutron = float(not is_traced(proton) and bool(np.all(proton == 0)))
        self.proton, self.neutron = _couplings(proton, neutron)
        self.structure = structure
        self.spins = tuple(sorted(_checked_spin(*entry) for entry in dict(spins or {}).items()))

    @property
    def _data(self) -> dict[str, SpinData]:
        return spin_data(self.structure == "klos", self.spins)

    def strength(self, energy: Array, nuclide: Nuclide, form_factor: FormFactor) -> Array:
        return spin_strength(energy, nuclide, self.proton, self.neutron, self._data)

    def feels(self, target: Target) -> bool:
        known = (
            is_traced(target)
            or isinstance(target, AnyNucleus)
            or any(f"{own.element}{own.mass_number}" in self._data for own in target.nuclei)
        )
        return known and super().feels(target)

    def caveats(self, target: Target, highest_energy: float | None) -> list[str]:
        missing, exceeded = [], []
        for nucleus, (_, nuclide) in zip(target.nuclei, nuclides(target), strict=True):
            name = f"{nucleus.element}{nucleus.mass_number}"
            if name not in self._data:
                # Only nuclei with even numbers of both nucleons have no spin.
                missing += [name] if nuclide.protons % 2 or nuclide.neutrons % 2 else []
            elif self._data[name].scaled_momentum(highest_energy or 0.0) > FITTED_UP_TO:
                exceeded.append(
                    f"{FITTED_UP_TO / self._data[name].scaled_momentum(1.0):.0f} keV in {name}"
                )
        notes = []
        if missing:
            notes.append(
                f"There are no spin data for {', '.join(missing)} in {target}, so they count as "
                f'zero. To include one, give spins={{"{missing[0]}": (J, S_p, S_n)}}.'
            )
        if exceeded:
            notes.append(
                f"The spin structure factors are fitted up to {', '.join(exceeded)}, and are a "
                "guess beyond. Lower the cut-off if recoils that high matter."
            )
        return notes

    def to_dict(self) -> dict[str, Any]:
        spins = {"spins": {name: list(values) for name, values in self.spins}} if self.spins else {}
        couplings = {"proton": _plain(self.proton), "neutron": _plain(self.neutron)}
        return {"kind": "spin-dependent", **couplings, "structure": self.structure, **spins}

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        own = f", own spins for {' '.join(name for name, _ in self.spins)}" if self.spins else ""
        structure = "" if self.structure == "klos" else f", {self.structure}"
        return f"spin-dependent (proton {self.proton:g}, neutron {self.neutron:g}{structure}{own})"


def _checked_spin(isotope: str, given: Sequence[float]) -> tuple[str, tuple[float, float, float]]:
    target, values = Target.parse(isotope), as_floats(f"The spins of {isotope}", given)
    nucleus = target.nuclei[0]
    if len(target.nuclei) > 1 or values.shape != (3,) or not np.isfinite(values).all():
        raise InputError(
            "Spins are J, <S_p> and <S_n> by isotope, as in {'O17': (2.5, 0, 0.5)}, "
            f"not {{{isotope!r}: {given!r}}}."
        )
    spin, proton, neutron = map(float, values)
    odd = nucleus.mass_number % 2
    fault = (
        f"J of {isotope} must be {'0.5, 1.5, …' if odd else '0, 1, …'}, not {spin:g}. "
        "The order is J, <S_p>, <S_n>."
    )
    require(spin >= 0 and (2 * spin) % 2 == odd, spin, fault)
    return f"{nucleus.element}{nucleus.mass_number}", (spin, proton, neutron)


class InteractionSum(Interaction):
    """Interactions whose rates add, with no interference. Make one with ``+``."""

    parts: tuple[Interaction, ...]

    def strength(self, energy: Array, nuclide: Nuclide, form_factor: FormFactor) -> Array:
        return total(part.strength(energy, nuclide, form_factor) for part in self.parts)

    def mean_strength(self, energy: Array, target: Target, form_factor: FormFactor) -> Array:
        return total(part.mean_strength(energy, target, form_factor) for part in self.parts)

    def feels(self, target: Target) -> bool:
        return any(part.feels(target) for part in self.parts)

    def caveats(self, target: Target, highest_energy: float | None) -> list[str]:
        return [note for part in self.parts for note in part.caveats(target, highest_energy)]

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "sum", "parts": [part.to_dict() for part in self.parts]}

    def __str__(self) -> str:
        return " + ".join(map(str, self.parts))


def checked_interaction(interaction: Interaction | None, *where: Any) -> Interaction:
    """The interaction, or the usual one, with its warnings for these targets or detectors."""
    if interaction is None:
        return SpinIndependent()
    if not isinstance(interaction, Interaction):
        raise InputError(
            "The interaction must be one such as jaxdm.SpinDependent(proton=0, neutron=1), "
            f"not {interaction!r:.60}."
        )
    notes = []
    for place in where:
        place = getattr(place, "detector", place)
        target = Target.parse(getattr(place, "target", place))
        cutoff = getattr(place, "window", (None, None))[1]
        if not isinstance(target, AnyNucleus):
            notes += interaction.caveats(target, None if is_traced(cutoff) else cutoff)
    for note in dict.fromkeys(notes):
        warn(note)
    return interaction


def require_felt(interaction: Interaction, *targets: Target) -> None:
    """Refuse targets none of which scatters."""
    if not any(interaction.feels(target) for target in targets):
        names = " or ".join(dict.fromkeys(map(str, targets)))
        raise InputError(
            f"No nucleus of {names} feels the interaction, {interaction}. Use another target or "
            "another interaction; for spin, it needs an isotope with spin data."
        )
