"""The description of one experiment."""

import copy
import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxdm.core.errors import InputError, warn
from jaxdm.core.units import parse_exposure
from jaxdm.core.validation import Scalar, Window, energy_window, is_traced, positive
from jaxdm.experiment.efficiency import Efficiency, checked_efficiency, covers
from jaxdm.experiment.resolution import Resolution, checked_resolution
from jaxdm.physics.backgrounds import (
    AnyBackground,
    Background,
    Backgrounds,
    ExponentialBackground,
    components,
    placed_background,
)
from jaxdm.physics.form_factors import FormFactor, checked_form_factor
from jaxdm.physics.nuclei import AnyNucleus, mean_nuclide
from jaxdm.physics.targets import Target

DEFAULT_FIRST_BIN = 10.0  # keV


class AdaptiveBin(eqx.Module):
    """Stands for ``first_bin="adaptive"``, as a string cannot be a leaf under ``jit``."""


class Detector(eqx.Module):
    """A target with its exposure, energy window and response.

    Args:
        target: an isotope (``"Ge76"``), a natural element (``"Xe"``) or a compound (``"CaWO4"``).
        exposure: in kg·day, or as text such as ``"1.3 tonne year"``.
        window: the threshold and the cut-off in keV.
        form_factor: ``"helm"``, ``"woods-saxon"`` or a function ``(energy, mass_number) -> F²``.
        first_bin: the width in keV of the bin from which estimators take the rate at the
            threshold, or ``"adaptive"`` to narrow it for a steep spectrum.
        efficiency: a number, rows of (energy, efficiency), a list of curves and numbers to
            multiply, or a dict of any of these by element.
        resolution: a Gaussian σ in keV, a function of the true energy, or a ``Resolution``.
        background: a declared background, or a list or dict of them. Estimators correct for
            them, and fits include them.

    Examples:
        >>> import jaxdm
        >>> xenon = jaxdm.Detector(
        ...     "Xe", "1 tonne year", (4, 70), resolution=0.8, efficiency=[[4, 0.3], [70, 0.8]],
        ...     background=jaxdm.ConstantBackground(events=12, uncertainty=0.2, name="radon"),
        ... )
        >>> xenon.exposure, list(xenon.backgrounds)
        (365250.0, ['radon'])
    """

    target: Target
    exposure: Scalar
    window: Window
    form_factor: FormFactor = eqx.field(static=True)
    first_bin: Scalar | AdaptiveBin
    efficiency: Efficiency | dict[str, Efficiency]
    resolution: Resolution | None
    background: AnyBackground | None

    def __init__(
        self,
        target: str | Target,
        exposure: Scalar | str,
        window: Any,
        *,
        form_factor: FormFactor = "helm",
        first_bin: Scalar | str | AdaptiveBin = DEFAULT_FIRST_BIN,
        efficiency: Any = 1.0,
        resolution: Any = None,
        background: Backgrounds | None = None,
    ) -> None:
        self.target = Target.parse(target)
        self.exposure = parse_exposure(exposure)
        self.window = energy_window("The window", window)
        self.form_factor = checked_form_factor(form_factor, self.target)
        self.first_bin = _checked_first_bin(first_bin)
        self.efficiency = checked_efficiency(
            1.0 if efficiency is None else efficiency, self.target, self.window
        )
        self.resolution = checked_resolution(resolution, self.window)
        self.background = placed_background(background, self.window, self.target.mass_number)
        if is_traced(self.window, self.efficiency):
            known = [covers(self.efficiency_of(own), self.window) for own in self.target.elements]
            self.exposure = jnp.where(jnp.all(jnp.array(known)), self.exposure, jnp.nan)

    @property
    def backgrounds(self) -> dict[str, Background]:
        """The declared backgrounds by name."""
        return components(self.background)

    @property
    def is_valid(self) -> Array:
        """False if a traced argument broke a rule that would otherwise have raised an error."""
        broken = [jnp.isnan(leaf).any() for leaf in jax.tree.leaves(self)]
        sizes = [jnp.asarray(own.events) < 0 for own in self.backgrounds.values()]
        return ~jnp.array(broken + sizes).any() & (self.exposure > 0)

    def replace(self, **changes: Any) -> "Detector":
        """A copy with some arguments changed, and checked again."""
        if self.background is not None and "window" in changes and "background" not in changes:
            raise InputError(
                "The declared background counts events in the old window. Give the background "
                "for the new one too: replace(window=..., background=...)."
            )
        changed = dataclasses.replace(self, **changes)
        if "window" in changes:
            _warn_of_old_edges(self.window, changed)
        if "target" in changes:
            _warn_of_old_scale(self.target, changed)
        return changed

    def efficiency_of(self, element: str) -> Efficiency:
        return self.efficiency[element] if isinstance(self.efficiency, dict) else self.efficiency

    def with_mean_nucleus(self) -> "Detector":
        """The detector as estimators see it, in a form that compiles once for all targets."""
        nameless = copy.copy(self)
        object.__setattr__(nameless, "target", AnyNucleus(mean_nuclide(self.target)))
        object.__setattr__(nameless, "efficiency", self.efficiency_of(self.target.elements[0]))
        return nameless

    def for_any_isotope(self) -> "Detector":
        """The same form where it loses nothing: for a target of one isotope."""
        return self.with_mean_nucleus() if len(self.target.nuclei) == 1 else self

    def for_signal(self) -> "Detector":
        """That form without the background, on which no signal depends."""
        bare = copy.copy(self.for_any_isotope())
        object.__setattr__(bare, "background", None)
        return bare


def _warn_of_old_scale(old: Target, changed: Detector) -> None:
    """An exponential's default scale is set by the first nucleus that it meets."""
    scales = [ExponentialBackground.default_scale(t.mass_number) for t in (old, changed.target)]
    for name, own in changed.backgrounds.items():
        scale = own.scale if isinstance(own, ExponentialBackground) else None
        if not is_traced(scale, scales) and scales[0] == scale != scales[1]:
            warn(
                f"The {name} of {changed.target} keeps the default scale of {old}, "
                f"{scales[0]:.3g} keV. For its own, {scales[1]:.3g} keV, declare it anew: "
                "replace(target=..., background=...)."
            )


def _warn_of_old_edges(old: Window, changed: Detector) -> None:
    """A detector's own background is confined to its window, and stays so in a wider one."""
    for name, background in changed.backgrounds.items():
        edges = zip(old, background.edges, changed.window, strict=True)
        if not is_traced(old, changed.window, background.edges) and any(
            before == own != now for before, own, now in edges
        ):
            warn(
                f"The {name} of {changed.target} still ends where the old window did, so events "
                "beyond pass for signal. Declare a new background, not the old detector's."
            )


def _checked_first_bin(first_bin: Scalar | str | AdaptiveBin) -> Scalar | AdaptiveBin:
    if isinstance(first_bin, AdaptiveBin):
        return first_bin
    if not isinstance(first_bin, str):
        return positive("first_bin (keV)", first_bin)
    if first_bin != "adaptive":
        raise InputError(f'first_bin must be a width in keV or "adaptive", not {first_bin!r}.')
    return AdaptiveBin()


def checked_detector(detector: Detector) -> Detector:
    if not isinstance(detector, Detector):
        raise InputError(
            f"Expected a jaxdm.Detector(target, exposure, window), not {detector!r:.60}."
        )
    return detector
