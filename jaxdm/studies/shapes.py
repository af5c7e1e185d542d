"""A background's shape without its size, which a study sets from the background fraction."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxdm.core.errors import InputError, unknown_name
from jaxdm.core.validation import Numbers, as_floats, fraction
from jaxdm.physics.backgrounds import (
    Background,
    ConstantBackground,
    ExponentialBackground,
    TabulatedBackground,
)

_KINDS = ("exponential", "constant", "tabulated")


@dataclass(frozen=True)
class BackgroundShape:
    """One entry of a study's ``backgrounds``.

    Args:
        kind: ``"exponential"``, ``"constant"`` or ``"tabulated"``.
        window: the background's own range in keV; by default the detector's.
        scale: an exponential's, in keV; by default A^0.6.
        table: rows of (energy, value), for a tabulated shape.
        fraction: a fixed share of this data set's events, in place of the grid's.
    """

    kind: str = "exponential"
    window: Any = None
    scale: float | None = None
    table: Numbers = None
    fraction: float | None = None

    def __post_init__(self) -> None:
        if self.kind not in _KINDS:
            raise unknown_name("kind of background", self.kind, _KINDS)
        if self.scale is not None and self.kind != "exponential":
            raise InputError(f"A {self.kind} background has no scale. Leave it out.")
        if (self.table is not None) != (self.kind == "tabulated"):
            raise InputError('A table of (energy, value) rows and kind="tabulated" go together.')
        if self.table is not None and as_floats("The table", self.table).shape[1:] != (2,):
            raise InputError("A background's table must be rows of (energy, value).")
        if self.fraction is not None:
            background_fraction(self.fraction)
        self.sized(events=1.0, uncertainty=0.0)

    @property
    def label(self) -> str:
        if self.window is None:
            return self.kind
        return f"{self.kind} {self.window[0]:g}-{self.window[1]:g}"

    def sized(self, events: float, uncertainty: float) -> Background:
        size: dict[str, Any] = {"events": events, "uncertainty": uncertainty, "window": self.window}
        if self.kind == "exponential":
            return ExponentialBackground(self.scale, **size)
        if self.kind == "constant":
            return ConstantBackground(**size)
        return TabulatedBackground(*np.transpose(self.table), **size)


def checked_shape(shape: Any) -> BackgroundShape:
    if isinstance(shape, str):
        return BackgroundShape(shape)
    if not isinstance(shape, BackgroundShape):
        raise InputError(
            f'A study\'s background is "exponential", "constant" or a jaxdm.BackgroundShape, not '
            f"{shape!r:.60}. Its size comes from background_fractions."
        )
    return shape


def background_fraction(value: float) -> float:
    if (value := fraction("A background fraction", value)) == 1:
        raise InputError("A background fraction must be below 1, or there is no signal.")
    return value
