"""The chance that a recoil is recorded, as a function of its measured energy."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jaxdm.core.errors import InputError
from jaxdm.core.piecewise import PiecewiseLinear
from jaxdm.core.validation import (
    Numbers,
    Scalar,
    Window,
    as_floats,
    fraction,
    is_traced,
    positive,
    without_unit,
)
from jaxdm.physics.targets import Target

# A digitised curve may stop just short of the window's edge; its end value is then carried on.
_EDGE_TOLERANCE = 0.01
# A product of tables is tabulated so finely that it is off by this share of its value at most.
_PRODUCT_ERROR = 1e-6


class _Multipliable(eqx.Module):
    def __mul__(self, other: Any) -> "Efficiency":
        return product([self, other])

    __rmul__ = __mul__


class ConstantEfficiency(_Multipliable):
    value: Scalar

    def __init__(self, value: Scalar) -> None:
        self.value = positive("The efficiency", fraction("The efficiency", value))

    def __call__(self, energy: Numbers) -> Array:
        return jnp.full(jnp.shape(energy), self.value)

    def moments(self, start: Numbers, stop: Numbers) -> tuple[Numbers, Numbers]:
        return self.value * (stop - start), 0.0

    @property
    def knots(self) -> Numbers:
        return np.empty(0)

    def onset(self, threshold: Scalar) -> Scalar:
        return threshold


class TabulatedEfficiency(_Multipliable):
    """Linear between ``energies`` in keV. An energy that stands twice is a step.

    Curves and numbers multiply with ``*``, as they do when a detector is given a list of them.
    """

    table: PiecewiseLinear

    def __init__(self, energies: Numbers, values: Numbers) -> None:
        values = fraction("Each value of the efficiency", values, scalar=False)
        self.table = PiecewiseLinear.checked("the efficiency", energies, values)

    def __call__(self, energy: Numbers) -> Array:
        return self.table(without_unit("Each energy (keV)", energy))

    def moments(self, start: Numbers, stop: Numbers) -> tuple[Numbers, Numbers]:
        return self.table.moments(start, stop)

    @property
    def knots(self) -> Numbers:
        return self.table.x

    def onset(self, threshold: Scalar) -> Scalar:
        """The lowest energy from the threshold up at which anything is recorded."""
        return jnp.maximum(threshold, jnp.where(self.table.y[0] > 0, 0.0, self.table.support[0]))


Efficiency: TypeAlias = ConstantEfficiency | TabulatedEfficiency


def checked_efficiency(
    efficiency: Any, target: Target, window: Window
) -> Efficiency | dict[str, Efficiency]:
    """One efficiency, or one per element, from what a user may give to ``Detector``."""
    if not isinstance(efficiency, Mapping):
        return _one_efficiency(efficiency, window)
    if set(efficiency) != set(target.elements):
        raise InputError(
            f"{target} needs an efficiency for each of {', '.join(target.elements)}, but they are "
            f"given for {', '.join(map(str, efficiency)) or 'none'}."
        )
    return {element: _one_efficiency(value, window) for element, value in efficiency.items()}


def _one_efficiency(given: Any, window: Window) -> Efficiency:
    factors = _factors(given)
    efficiency = product(factors)
    for curve in [*factors, efficiency] if len(factors) > 1 else factors:
        if isinstance(curve, TabulatedEfficiency) and not is_traced(curve, window):
            _require_cover(curve.table, *window)
    return efficiency


def _factors(given: Any) -> list[Efficiency]:
    if isinstance(given, Efficiency):
        return [given]
    if isinstance(given, str) or callable(given):
        raise InputError(
            "The efficiency must be a number or rows of (energy, efficiency). Read a file "
            "with jaxdm.read_efficiency, and tabulate a function."
        )
    if isinstance(given, list | tuple) and any(map(_is_curve, given)):
        return [factor for item in given for factor in _factors(item)]
    rows = jnp.asarray(given) if is_traced(given) else as_floats("The efficiency", given)
    if rows.ndim == 0:
        return [ConstantEfficiency(given)]
    if rows.ndim != 2 or rows.shape[1] != 2:
        raise InputError(
            f"An efficiency table has rows of (energy, efficiency), not shape {rows.shape}. "
            "For two columns, use jaxdm.TabulatedEfficiency(energies, values)."
        )
    return [TabulatedEfficiency(rows[:, 0], rows[:, 1])]


def _is_curve(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return any(isinstance(row, list | tuple | np.ndarray) for row in item)
    return callable(item) or isinstance(item, str) or getattr(item, "ndim", 0) == 2


def product(factors: Sequence[Any]) -> Efficiency:
    """The product of curves and numbers, as one curve."""
    factors = [factor for given in factors for factor in _factors(given)]
    if len(factors) == 1:
        return factors[0]
    scale = math.prod(own.value for own in factors if isinstance(own, ConstantEfficiency))
    tables = [own.table for own in factors if isinstance(own, TabulatedEfficiency)]
    if not tables:
        return ConstantEfficiency(scale)
    table = functools.reduce(_multiplied, tables)
    return TabulatedEfficiency(table.x, scale * table.y)


def _multiplied(first: PiecewiseLinear, second: PiecewiseLinear) -> PiecewiseLinear:
    """The product over the range that both tables cover."""
    if is_traced(first, second):
        raise InputError(
            "Multiply efficiency tables outside jit and grad, and pass the product in."
        )
    tables = [(np.asarray(table.x), np.asarray(table.y)) for table in (first, second)]
    low, high = max(x[0] for x, _ in tables), min(x[-1] for x, _ in tables)
    knots = np.unique(np.clip(np.concatenate([x for x, _ in tables]), low, max(low, high)))
    if len(knots) < 2:
        raise InputError("The efficiency tables share no energies. Check that all are in keV.")

    def sides(energies: NDArray) -> list[NDArray]:
        """Each table's values just below and just above these energies, by rows."""
        below = (np.interp(-energies, -x[::-1], y[::-1]) for x, y in tables)
        above = (np.interp(energies, x, y) for x, y in tables)
        return [np.stack(pair, axis=1) for pair in zip(below, above, strict=True)]

    # Between knots the product is a parabola, whose distance from its chord is known.
    ends = [(own[:-1, 1], own[1:, 0]) for own in sides(knots)]
    bend = math.prod(abs(b - a) / np.maximum((a + b) / 2, 1e-300) for a, b in ends) / 4
    pieces = np.clip(np.ceil(np.sqrt(bend / _PRODUCT_ERROR)), 1, 1000).astype(int)
    index = np.r_[0, np.cumsum(pieces)]
    energies = np.interp(np.arange(index[-1] + 1), index, knots)
    one, other = sides(energies)
    values = one * other
    kept = np.stack(
        [~np.isclose(values[:, 0], values[:, 1], rtol=1e-12, atol=0), np.full(len(values), True)],
        axis=1,
    )
    return PiecewiseLinear(np.repeat(energies, 2)[kept.ravel()], values[kept])


def covers(efficiency: Efficiency, window: Window) -> Any:
    """Whether the curve is known in all of the window."""
    if isinstance(efficiency, ConstantEfficiency):
        return True
    return _covers(efficiency.table, *window)


def _covers(table: PiecewiseLinear, low: Scalar, high: Scalar) -> Any:
    margin = _EDGE_TOLERANCE * (low + (low == 0) * high / 10)
    starts = (table.x[0] <= low + margin) | (table.y[0] == 0)
    return starts & ((table.x[-1] >= high * (1 - _EDGE_TOLERANCE)) | (table.y[-1] == 0))


def _require_cover(table: PiecewiseLinear, low: Scalar, high: Scalar) -> None:
    table = jax.tree.map(np.asarray, table)
    if not _covers(table, float(low), float(high)):
        raise InputError(
            f"The efficiency table covers {table.x[0]:g} to {table.x[-1]:g} keV, but the window "
            f"is {low:g} to {high:g} keV. "
            + (table.unit_hint(high) or "Narrow the window, or extend the table.")
        )
    if np.all(_values_in_window(table, low, high)[1] == 0):
        raise InputError(
            f"The efficiency is zero in all of the window, {low:g} to {high:g} keV. "
            + (table.unit_hint(high) or "Check that its energies are in keV.")
        )
    table.warn_of_unit("the efficiency", (low, high))


def _values_in_window(table: PiecewiseLinear, low: Scalar, high: Scalar) -> tuple[Any, Any]:
    energies, values = np.asarray(table.x), np.asarray(table.y)
    inside = (energies > low) & (energies < high)
    first, last = np.interp([low, np.nextafter(high, 0)], energies, values)
    return np.r_[low, energies[inside], high], np.r_[first, values[inside], last]


def blind_energy(efficiency: Efficiency, window: Window) -> float | None:
    """An energy in the window at which nothing is recorded: the one nearest to the peak."""
    if isinstance(efficiency, ConstantEfficiency) or is_traced(efficiency, window):
        return None
    energies, values = _values_in_window(efficiency.table, *window)
    blind = energies[values == 0]
    return float(blind[np.argmin(abs(blind - energies[values.argmax()]))]) if blind.size else None
