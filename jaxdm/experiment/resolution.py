"""Gaussian energy resolution."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array

from jaxdm.core.errors import InputError
from jaxdm.core.quadrature import gauss_legendre_in_root
from jaxdm.core.validation import Numbers, Scalar, Window, is_traced, non_negative, without_unit

REACH = 6.0
"""Standard deviations beyond which a recoil is not followed; 2e-9 of them go further."""
_NARROWEST = 1e-9  # keV
# A user's function is called here in place of 0, where √Q has no derivative and 1/√Q no value.
_ALMOST_ZERO = 1e-30  # keV


class Resolution(eqx.Module):
    """σ(Q) in keV at the true energy Q: σ² = constant² + statistical²·Q + (proportional·Q)².

    Or any JAX ``function`` of Q.
    """

    constant: Scalar
    statistical: Scalar
    proportional: Scalar
    function: Callable[[Array], Array] | None = eqx.field(static=True)

    def __init__(
        self,
        constant: Scalar = 0.0,
        statistical: Scalar = 0.0,
        proportional: Scalar = 0.0,
        function: Callable[[Array], Array] | None = None,
    ) -> None:
        self.constant = non_negative("The resolution (keV)", constant)
        self.statistical = non_negative("The resolution's statistical term (√keV)", statistical)
        self.proportional = non_negative("The resolution's proportional term", proportional)
        self.function = function

    def __call__(self, energy: Numbers) -> Array:
        energy = jnp.asarray(without_unit("Each energy (keV)", energy), float)
        variance = (
            self.constant**2 + self.statistical**2 * energy + (self.proportional * energy) ** 2
        )
        if self.function is not None:
            variance += self.function(jnp.maximum(energy, _ALMOST_ZERO)) ** 2
        return jnp.sqrt(variance + _NARROWEST**2)

    def smear(
        self,
        spectrum: Callable[[Array], Array],
        end_point: Scalar,
        measured: Array,
        order: int,
        breaks: Sequence[Scalar] = (),
    ) -> Array:
        """A spectrum convolved with the resolution."""
        true, weights = self.sources(measured, end_point, order, breaks)
        return (weights * spectrum(true)).sum(axis=-1)

    def sources(
        self, measured: Array, end_point: Scalar, order: int, breaks: Sequence[Scalar] = ()
    ) -> tuple[Array, Array]:
        """True energies and weights, on a last axis, whose sum smears a spectrum to ``measured``.

        The spectrum is zero beyond ``end_point``, and smooth between the energies in ``breaks``.
        """
        measured = jnp.asarray(measured, float)
        lowest, highest = self._lowest(measured, end_point), self._highest(measured)
        edges = [lowest, measured, jnp.minimum(measured + 2 * self(measured), highest), highest]
        for energy in breaks:
            inner = [jnp.clip(energy, low, high) for low, high in itertools.pairwise(edges)]
            edges = [lowest, *inner, highest]
        fixed = jax.lax.stop_gradient(jnp.stack(edges, axis=-1))
        # In √Q, because σ ∝ √Q makes the kernel 1/√Q at zero, and η is smooth in the speed.
        true, weights = gauss_legendre_in_root(jnp.clip(fixed, 0.0, end_point), order)
        true, weights = (own.reshape(*measured.shape, -1) for own in (true, weights))
        return true, weights * norm.pdf(measured[..., None], true, self(true))

    def _lowest(self, measured: Array, end_point: Scalar) -> Array:
        """The true energy below which the kernel is negligible beside its largest value."""
        nearest = jnp.minimum(measured, end_point)
        width = self(nearest)
        widest = jnp.maximum(width, self(jnp.maximum(nearest - width, 0.0)))
        limit = jnp.hypot((measured - nearest) / width, REACH)

        # Far above the end point, only a sliver of the spectrum contributes.
        def halve(_: int, lowest: Array) -> Array:
            middle = (lowest + nearest) / 2
            return jnp.where(measured - middle > limit * self(middle), middle, lowest)

        return jax.lax.fori_loop(0, 5, halve, jnp.maximum(nearest - REACH * widest, 0.0))

    def _highest(self, measured: Array) -> Array:
        """Where σ grows with energy, recoils from well above E + 6σ(E) are still measured at E."""
        return jax.lax.fori_loop(
            0, 8, lambda _, top: jnp.maximum(top, measured + REACH * self(top)), measured
        )


def checked_resolution(resolution: Any, window: Window) -> Resolution | None:
    """A ``Resolution``, or ``None`` for a perfect one, from an argument of ``Detector``."""
    if resolution is None:
        return None
    if not isinstance(resolution, Resolution):
        is_function = callable(resolution)
        resolution = Resolution(function=resolution) if is_function else Resolution(resolution)
    if is_traced(resolution):
        return resolution
    if resolution.function is None:
        return resolution if any(jax.tree.leaves(resolution)) else None
    if not is_traced(window):
        _check_function(resolution.function, window)
    return resolution


def _check_function(function: Callable[[Array], Array], window: Window) -> None:
    energies = np.linspace(_ALMOST_ZERO, window[1], 65)
    try:
        with jax.ensure_compile_time_eval():
            jax.eval_shape(function, energies)
            widths = np.asarray(function(jnp.asarray(energies)))
    except TypeError as error:
        raise InputError(
            "A resolution function takes an array of true energies and is written with "
            f"jax.numpy. Calling this one gave: {str(error).splitlines()[0]}"
        ) from error
    non_negative(f"The resolution (keV) from 0 to {window[1]:g} keV", widths, scalar=False)
