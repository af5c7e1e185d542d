"""Background spectra, as the detector records them: no efficiency or smearing is applied."""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdm.core.errors import InputError
from jaxdm.core.piecewise import PiecewiseLinear
from jaxdm.core.validation import (
    Numbers,
    Scalar,
    Window,
    energy_window,
    is_traced,
    non_negative,
    positive,
)


class Background(eqx.Module):
    """A spectral shape with an expected number of ``events`` inside the detector's window.

    ``uncertainty`` is the relative 1σ error on that number. ``window`` confines the background to
    a range of its own.
    """

    events: Scalar
    uncertainty: Scalar
    window: Window | None

    def __init__(
        self, *, events: Scalar, uncertainty: Scalar = 0.0, window: Window | None = None
    ) -> None:
        self.events = non_negative("The background's expected events", events)
        self.uncertainty = non_negative("The background's relative uncertainty", uncertainty)
        self.window = None if window is None else energy_window("The background's window", window)

    @abc.abstractmethod
    def shape(self, energy: Numbers) -> Array:
        """The spectrum, in any normalisation."""

    @abc.abstractmethod
    def shape_integral(self, energy: Numbers) -> Array:
        """An antiderivative of ``shape``."""

    @property
    def edges(self) -> Window:
        if self.window is None:
            raise InputError(
                "This background has no window yet. Give it one, or use detector.background."
            )
        return self.window

    def placed(self, window: Window, mass_number: float) -> "Background":
        """This background as a detector with that window and nucleus records it."""
        low, high = window
        if self.window is not None:
            if is_traced(window, self.window):
                low, high = jnp.maximum(low, self.window[0]), jnp.minimum(high, self.window[1])
            else:
                low, high = max(low, self.window[0]), min(high, self.window[1])
                if low >= high:
                    raise InputError(
                        f"The background's window {self.window} keV lies outside the detector's, "
                        f"{window} keV. Move it, or leave the background out."
                    )
        return eqx.tree_at(lambda b: b.window, self, (low, high), is_leaf=lambda x: x is None)

    def with_events(self, events: Scalar) -> "Background":
        events = non_negative("The background's expected events", events)
        return eqx.tree_at(lambda background: background.events, self, events)

    def _scale(self) -> Array:
        low, high = self.edges
        return self.events / (self.shape_integral(high) - self.shape_integral(low))

    def rate(self, energy: Numbers) -> Array:
        """Expected events per keV."""
        low, high = self.edges
        energy = jnp.asarray(energy, float)
        inside = (energy >= low) & (energy <= high)
        return jnp.where(inside, self._scale() * self.shape(jnp.where(inside, energy, low)), 0.0)

    def cumulative(self, energy: Numbers) -> Array:
        """Expected events below an energy."""
        low, high = self.edges
        below = self.shape_integral(jnp.clip(jnp.asarray(energy, float), low, high))
        return self._scale() * (below - self.shape_integral(low))

    def grid(self, points: int) -> Array:
        """Rising energies that resolve the spectrum, from one edge to the other."""
        return jnp.linspace(*self.edges, points)


class ConstantBackground(Background):
    """A flat spectrum."""

    def shape(self, energy: Numbers) -> Array:
        return jnp.ones_like(energy)

    def shape_integral(self, energy: Numbers) -> Array:
        return jnp.asarray(energy)


class ExponentialBackground(Background):
    """exp(−Q / ``scale``). The scale in keV defaults to A^0.6, as in arXiv:1103.4049."""

    scale: Scalar | None

    def __init__(
        self,
        scale: Scalar | None = None,
        *,
        events: Scalar,
        uncertainty: Scalar = 0.0,
        window: Window | None = None,
    ) -> None:
        super().__init__(events=events, uncertainty=uncertainty, window=window)
        self.scale = None if scale is None else positive("The background's scale (keV)", scale)

    def placed(self, window: Window, mass_number: float) -> Background:
        scale = mass_number**0.6 if self.scale is None else self.scale
        placed = super().placed(window, mass_number)
        return eqx.tree_at(lambda b: b.scale, placed, scale, is_leaf=lambda x: x is None)

    @property
    def _known_scale(self) -> Scalar:
        if self.scale is None:
            raise InputError(
                "This background has no scale yet. Give it one, or use detector.background."
            )
        return self.scale

    def shape(self, energy: Numbers) -> Array:
        return jnp.exp((self.edges[0] - energy) / self._known_scale)

    def shape_integral(self, energy: Numbers) -> Array:
        return -self._known_scale * jnp.expm1((self.edges[0] - energy) / self._known_scale)

    def grid(self, points: int) -> Array:
        low, high = self.edges
        # Beyond 25 scales lies one event in 1e11.
        top = jnp.minimum(high, low + 25 * self._known_scale)
        return jnp.linspace(low, top, points).at[-1].set(high)


class TabulatedBackground(Background):
    """A shape from a table in any normalisation: linear between its ``energies``, zero outside."""

    table: PiecewiseLinear

    def __init__(
        self,
        energies: Numbers,
        values: Numbers,
        *,
        events: Scalar,
        uncertainty: Scalar = 0.0,
        window: Window | None = None,
    ) -> None:
        self.table = PiecewiseLinear.checked("the background", energies, values)
        if window is None:
            window = (self.table.x[0], self.table.x[-1])
        super().__init__(events=events, uncertainty=uncertainty, window=window)

    def placed(self, window: Window, mass_number: float) -> Background:
        placed = super().placed(window, mass_number)
        if not is_traced(placed):
            x, y = np.asarray(self.table.x), np.asarray(self.table.y)
            low, high = placed.edges
            if not np.any((x[1:] > low) & (x[:-1] < high) & (y[1:] + y[:-1] > 0)):
                raise InputError(
                    f"The background's table is zero from {low:g} to {high:g} keV, all of its "
                    "window. Check that its energies are in keV."
                )
        return placed

    def shape(self, energy: Numbers) -> Array:
        inside = (energy >= self.table.x[0]) & (energy <= self.table.x[-1])
        return jnp.where(inside, self.table(energy), 0.0)

    def shape_integral(self, energy: Numbers) -> Array:
        return self.table.integral(jnp.clip(energy, self.table.x[0], self.table.x[-1]))

    def grid(self, points: int) -> Array:
        knots = jnp.clip(jnp.asarray(self.table.x), *self.edges)
        return jnp.sort(jnp.concatenate([super().grid(points), knots]))


def placed_background(background: Background, window: Window, mass_number: float) -> Background:
    if not isinstance(background, Background):
        raise InputError(
            "The background must be one such as jaxdm.ExponentialBackground(events=10), "
            f"not {background!r:.60}."
        )
    return background.placed(window, mass_number)
