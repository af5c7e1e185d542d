"""A background's shape without its size, which a study sets from the background fraction."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np

from jaxdm.core.errors import InputError, unknown_name
from jaxdm.core.validation import Numbers, as_floats, fraction, positive
from jaxdm.physics.backgrounds import (
    Background,
    ConstantBackground,
    ExponentialBackground,
    LineBackground,
    TabulatedBackground,
)

_KINDS = ("exponential", "constant", "tabulated", "line")


@dataclass(frozen=True)
class BackgroundShape:
    """One entry of a study's ``backgrounds``, or one part of an entry that is a list.

    Args:
        kind: ``"exponential"``, ``"constant"``, ``"tabulated"`` or ``"line"``.
        window: the background's own range in keV; by default the detector's.
        scale: an exponential's, in keV; by default A^0.6.
        table: rows of (energy, value), for a tabulated shape.
        fraction: a fixed share of this data set's events, in place of the grid's.
        energy: a line's centre in keV.
        width: a line's σ in keV.
        weight: the parts of one entry divide the grid's fraction in proportion to this.
        uncertainty: in place of the study's ``background_uncertainty``; a number or ``"free"``.
        name: what the background is called, in labels and in a fit's priors.
    """

    kind: str = "exponential"
    window: Any = None
    scale: float | None = None
    table: Numbers = None
    fraction: float | None = None
    _: KW_ONLY
    energy: Any = None
    width: Any = None
    weight: float = 1.0
    uncertainty: float | str | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        if self.kind not in _KINDS:
            raise unknown_name("kind of background", self.kind, _KINDS)
        if self.scale is not None and self.kind != "exponential":
            raise InputError(f"A {self.kind} background has no scale. Leave it out.")
        if (self.table is not None) != (self.kind == "tabulated"):
            raise InputError('A table of (energy, value) rows and kind="tabulated" go together.')
        if self.table is not None and as_floats("The table", self.table).shape[1:] != (2,):
            raise InputError("A background's table must be rows of (energy, value).")
        if {self.energy is not None, self.width is not None} != {self.kind == "line"}:
            raise InputError('An energy, a width and kind="line" go together.')
        if self.fraction is not None:
            background_fraction(self.fraction)
        positive("A background's weight", self.weight)
        self.sized(events=1.0, uncertainty=0.0)

    @property
    def label(self) -> str:
        kind = f"line {self.energy:g}" if self.kind == "line" else self.kind
        where = "" if self.window is None else f" {self.window[0]:g}-{self.window[1]:g}"
        return self.name or kind + where

    def sized(self, events: float, uncertainty: float | str) -> Background:
        size: dict[str, Any] = {"events": events, "window": self.window, "name": self.name}
        size["uncertainty"] = uncertainty if self.uncertainty is None else self.uncertainty
        if self.kind == "exponential":
            return ExponentialBackground(self.scale, **size)
        if self.kind == "constant":
            return ConstantBackground(**size)
        if self.kind == "line":
            return LineBackground(self.energy, self.width, **size)
        return TabulatedBackground(*np.transpose(self.table), **size)


Shapes: TypeAlias = BackgroundShape | tuple[BackgroundShape, ...] | None
"""The backgrounds of one data set: one, several or none."""


def checked_shapes(given: Any) -> Shapes:
    if given is None or (isinstance(given, str) and given == "none"):
        return None
    if isinstance(given, list | tuple) and given:
        return tuple(map(_checked_shape, given))
    return _checked_shape(given)


def _checked_shape(shape: Any) -> BackgroundShape:
    if isinstance(shape, str):
        return BackgroundShape(shape)
    if not isinstance(shape, BackgroundShape):
        raise InputError(
            f'A study\'s background is "exponential", "constant" or a jaxdm.BackgroundShape, not '
            f"{shape!r:.60}. Its size comes from background_fractions. A background of a given "
            "size belongs to a whole Detector."
        )
    return shape


def parts_of(shapes: Shapes) -> tuple[BackgroundShape, ...]:
    return shapes if isinstance(shapes, tuple) else () if shapes is None else (shapes,)


def shapes_label(shapes: Shapes) -> str:
    return " + ".join(part.label for part in parts_of(shapes)) or "none"


def shares(shapes: Shapes, of_grid: float) -> list[float]:
    """Each part's share of a data set's events, at this background fraction of the grid."""
    parts = parts_of(shapes)
    weights = sum(part.weight for part in parts if part.fraction is None)
    found = [of_grid * (p.weight / weights) if p.fraction is None else p.fraction for p in parts]
    if sum(found) >= 1:
        raise InputError(
            f"The fractions of {shapes_label(shapes)} add up to {sum(found):g}, which leaves no "
            "signal. Lower them."
        )
    return found


def background_fraction(value: float) -> float:
    if (value := fraction("A background fraction", value)) == 1:
        raise InputError("A background fraction must be below 1, or there is no signal.")
    return value
