"""Background spectra, as the detector records them: no efficiency or smearing is applied."""

import abc
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array

from jaxdm.core.correlated import total
from jaxdm.core.errors import InputError, warn
from jaxdm.core.names import unused_name
from jaxdm.core.piecewise import PiecewiseLinear
from jaxdm.core.validation import (
    Numbers,
    Scalar,
    Window,
    energy_window,
    is_traced,
    non_negative,
    positive,
    require,
    without_unit,
)


class Background(eqx.Module):
    """A spectral shape with an expected number of ``events`` inside the detector's window.

    Args:
        events: the expected number. For a free background, only what simulation draws.
        uncertainty: the relative 1σ error on that number, or ``"free"`` where nothing is known.
            A free background has ``free`` set, and an infinite ``uncertainty``.
        window: a range in keV to which the background is confined.
        name: what results call it.
    """

    events: Scalar
    uncertainty: Scalar
    window: Window | None
    name: str | None = eqx.field(static=True, default=None, kw_only=True)
    free: bool = eqx.field(static=True, default=False, kw_only=True)

    def __init__(
        self,
        *,
        events: Scalar,
        uncertainty: Scalar | str = 0.0,
        window: Window | None = None,
        name: str | None = None,
    ) -> None:
        if name is not None and not (isinstance(name, str) and name):
            raise InputError(f'The name of a background is a word such as "radon", not {name!r}.')
        self.name = name
        self.free = isinstance(uncertainty, str) and uncertainty == "free"
        self.events = non_negative("The background's expected events", events)
        self.uncertainty = math.inf if self.free else _checked_uncertainty(uncertainty)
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
                high = jnp.where(low < high, high, jnp.nan)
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
        energy = _energies(energy)
        inside = (energy >= low) & (energy <= high)
        return jnp.where(inside, self._scale() * self.shape(jnp.where(inside, energy, low)), 0.0)

    def cumulative(self, energy: Numbers) -> Array:
        """Expected events below an energy."""
        low, high = self.edges
        below = self.shape_integral(jnp.clip(_energies(energy), low, high))
        return self._scale() * (below - self.shape_integral(low))

    def grid(self, points: int) -> Array:
        """Rising energies that resolve the spectrum, from one edge to the other."""
        return jnp.linspace(*self.edges, points)


def _energies(energy: Numbers) -> Array:
    return jnp.asarray(without_unit("Each energy (keV)", energy), float)


def _checked_uncertainty(uncertainty: Scalar | str) -> Scalar:
    if isinstance(uncertainty, str):
        raise InputError(f'An uncertainty is a share such as 0.3, or "free", not {uncertainty!r}.')
    share = non_negative("The background's relative uncertainty", uncertainty)
    if not is_traced(share) and share > 1:
        warn(
            f"A background's uncertainty of {share:g} means {100 * share:g}% of its events. "
            f'For {share:g}%, write {share / 100:g}; if its size is not known, write "free".'
        )
    return share


class ConstantBackground(Background):
    """A flat spectrum: ``events`` over the width of its window, per keV."""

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
        uncertainty: Scalar | str = 0.0,
        window: Window | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(events=events, uncertainty=uncertainty, window=window, name=name)
        self.scale = None if scale is None else positive("The background's scale (keV)", scale)

    @staticmethod
    def default_scale(mass_number: Scalar) -> Scalar:
        return mass_number**0.6

    def placed(self, window: Window, mass_number: float) -> Background:
        scale = self.default_scale(mass_number) if self.scale is None else self.scale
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


class LineBackground(Background):
    """A Gaussian line as recorded: exp(−(E − energy)² / (2 width²)), all in keV."""

    energy: Scalar
    width: Scalar

    def __init__(
        self,
        energy: Scalar,
        width: Scalar,
        *,
        events: Scalar,
        uncertainty: Scalar | str = 0.0,
        window: Window | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(events=events, uncertainty=uncertainty, window=window, name=name)
        self.energy = non_negative("The line's energy (keV)", energy)
        self.width = positive("The line's width (keV)", width)

    def placed(self, window: Window, mass_number: float) -> Background:
        placed = super().placed(window, mass_number)
        low, high = placed.edges
        events = require(
            (self.energy > low - 5 * self.width) & (self.energy < high + 5 * self.width),
            placed.events,
            lambda: (
                f"The line at {self.energy:g} keV lies outside the window, {low:g} to {high:g} "
                "keV. Check that its energy is in keV, or leave it out."
            ),
        )
        return placed.with_events(events)

    def shape(self, energy: Numbers) -> Array:
        return norm.pdf(energy, self.energy, self.width)

    def shape_integral(self, energy: Numbers) -> Array:
        return norm.cdf(energy, self.energy, self.width)

    def grid(self, points: int) -> Array:
        low, high = self.edges
        peak = self.energy + self.width * np.linspace(-7, 7, points)
        return jnp.clip(peak, low, high).at[0].set(low).at[-1].set(high)


class TabulatedBackground(Background):
    """A shape from a table in any normalisation: linear between ``energies`` in keV, else zero.

    A data set warns where the table stops short of its window, unless the table ends in a zero
    or the background has a ``window`` of its own.
    """

    table: PiecewiseLinear
    confined: bool = eqx.field(static=True, default=False, kw_only=True)

    def __init__(
        self,
        energies: Numbers,
        values: Numbers,
        *,
        events: Scalar,
        uncertainty: Scalar | str = 0.0,
        window: Window | None = None,
        name: str | None = None,
    ) -> None:
        self.table = PiecewiseLinear.checked("the background", energies, values)
        self.confined = window is not None
        if window is None:
            window = (self.table.x[0], self.table.x[-1])
        super().__init__(events=events, uncertainty=uncertainty, window=window, name=name)

    def placed(self, window: Window, mass_number: float) -> Background:
        if not is_traced(self.table, window):
            self._check_unit(window)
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

    def _check_unit(self, window: Window) -> None:
        x, (low, high) = self.table.x, window
        if (x[0] >= high or x[-1] <= low) and (hint := self.table.unit_hint(high)):
            raise InputError(
                f"The background's table covers {x[0]:g} to {x[-1]:g} keV, outside the window, "
                f"{low:g} to {high:g} keV. {hint}"
            )
        self.table.warn_of_unit("the background", window)

    def uncovered(self, window: Window) -> list[tuple[float, float]]:
        """The parts of a window where the background is zero only because its table ends."""
        (low, high), x, y = map(float, window), np.asarray(self.table.x), np.asarray(self.table.y)
        ends = [(low, float(x[0]), y[0]), (float(x[-1]), high, y[-1])]
        return [(a, b) for a, b, value in ends if not self.confined and a < b and value > 0]

    def shape(self, energy: Numbers) -> Array:
        inside = (energy >= self.table.x[0]) & (energy <= self.table.x[-1])
        return jnp.where(inside, self.table(energy), 0.0)

    def shape_integral(self, energy: Numbers) -> Array:
        return self.table.integral(jnp.clip(energy, self.table.x[0], self.table.x[-1]))

    def grid(self, points: int) -> Array:
        knots = jnp.clip(jnp.asarray(self.table.x), *self.edges)
        return jnp.sort(jnp.concatenate([super().grid(points), knots]))


class BackgroundSum(eqx.Module):
    """Several independent backgrounds, with their names, seen as one spectrum."""

    parts: tuple[Background, ...]
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def events(self) -> Scalar:
        return sum(part.events for part in self.parts)

    @property
    def free(self) -> bool:
        return any(part.free for part in self.parts)

    @property
    def uncertainty(self) -> Scalar:
        """The relative 1σ error of the total."""
        if self.free:
            return math.inf
        variance = sum((part.events * part.uncertainty) ** 2 for part in self.parts)
        return variance**0.5 / (self.events + (self.events == 0))

    def with_events(self, events: Scalar) -> "BackgroundSum":
        """Every part scaled by one factor."""
        factor = events / (self.events + (self.events == 0))
        return BackgroundSum(
            tuple(b.with_events(factor * b.events) for b in self.parts), self.names
        )

    def rate(self, energy: Numbers) -> Array:
        return total(part.rate(energy) for part in self.parts)

    def cumulative(self, energy: Numbers) -> Array:
        return total(part.cumulative(energy) for part in self.parts)

    def grid(self, points: int) -> Array:
        return jnp.sort(jnp.concatenate([part.grid(points) for part in self.parts]))


AnyBackground: TypeAlias = Background | BackgroundSum
Backgrounds: TypeAlias = AnyBackground | Sequence[AnyBackground] | Mapping[str, Background]
"""What a user may give: one, a list, or a dict by name."""


def components(background: AnyBackground | None) -> dict[str, Background]:
    """The parts of a background by name."""
    if isinstance(background, BackgroundSum):
        return dict(zip(background.names, background.parts, strict=True))
    return {} if background is None else {background.name or "background": background}


def placed_background(background: Backgrounds | None, window: Window, mass_number: float) -> Any:
    """None, one or a sum of backgrounds, as a detector records them."""
    named = [(name, part.placed(window, mass_number)) for name, part in _listed(background)]
    if len(named) <= 1 and all(name == part.name for name, part in named):
        return named[0][1] if named else None
    given = [name for name, _ in named if name is not None]
    if repeated := {name for name in given if given.count(name) > 1}:
        raise InputError(f"Two backgrounds are named {min(repeated)!r}. Give each its own name.")
    names = []
    for name, part in named:
        if name is None:
            kind = type(part).__name__.removesuffix("Background").lower() or "background"
            given.append(name := unused_name(kind, given))
        names.append(name)
    return BackgroundSum(tuple(part for _, part in named), tuple(names))


def _listed(background: Backgrounds | None) -> list[tuple[str | None, Background]]:
    if background is None:
        return []
    if isinstance(background, Background):
        return [(background.name, background)]
    if isinstance(background, BackgroundSum):
        return list(components(background).items())
    if isinstance(background, Mapping):
        return [(str(name), part) for name, own in background.items() for _, part in _listed(own)]
    if isinstance(background, list | tuple):
        return [pair for part in background for pair in _listed(part)]
    raise InputError(
        "The background must be one such as jaxdm.ExponentialBackground(events=10), or a list of "
        f"them, not {background!r:.60}."
    )
