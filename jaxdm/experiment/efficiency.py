"""The chance that a recoil is recorded, as a function of its measured energy."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdm.core.errors import InputError
from jaxdm.core.piecewise import PiecewiseLinear
from jaxdm.core.validation import Numbers, Scalar, Window, as_floats, fraction, is_traced, positive
from jaxdm.physics.targets import Target

# A digitised curve may stop just short of the window's edge; its end value is then carried on.
_EDGE_TOLERANCE = 0.01


class ConstantEfficiency(eqx.Module):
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


class TabulatedEfficiency(eqx.Module):
    """Linear between ``energies`` in keV. An energy that stands twice is a step."""

    table: PiecewiseLinear

    def __init__(self, energies: Numbers, values: Numbers) -> None:
        values = fraction("Each value of the efficiency", values, scalar=False)
        self.table = PiecewiseLinear.checked("the efficiency", energies, values)

    def __call__(self, energy: Numbers) -> Array:
        return self.table(energy)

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


def _one_efficiency(efficiency: Any, window: Window) -> Efficiency:
    if not isinstance(efficiency, Efficiency):
        if isinstance(efficiency, str) or callable(efficiency):
            raise InputError(
                "The efficiency must be a number or rows of (energy, efficiency). Read a file "
                "with jaxdm.read_efficiency, and tabulate a function."
            )
        traced = is_traced(efficiency)
        rows = jnp.asarray(efficiency) if traced else as_floats("The efficiency", efficiency)
        if rows.ndim == 0:
            return ConstantEfficiency(efficiency)
        if rows.ndim != 2 or rows.shape[1] != 2:
            raise InputError(
                f"An efficiency table has rows of (energy, efficiency), not shape {rows.shape}. "
                "For two columns, use jaxdm.TabulatedEfficiency(energies, values)."
            )
        efficiency = TabulatedEfficiency(rows[:, 0], rows[:, 1])
    if isinstance(efficiency, TabulatedEfficiency) and not is_traced(efficiency, window):
        _require_cover(efficiency.table, *window)
    return efficiency


def _require_cover(table: PiecewiseLinear, low: Scalar, high: Scalar) -> None:
    energies, values = np.asarray(table.x), np.asarray(table.y)
    margin = _EDGE_TOLERANCE * (low or high / 10)
    starts_late = energies[0] > low + margin and values[0] > 0
    ends_early = energies[-1] < high * (1 - _EDGE_TOLERANCE) and values[-1] > 0
    if starts_late or ends_early:
        raise InputError(
            f"The efficiency table covers {energies[0]:g} to {energies[-1]:g} keV, but the window "
            f"is {low:g} to {high:g} keV. Narrow the window, or extend the table."
        )
    if np.all(_values_in_window(table, low, high)[1] == 0):
        raise InputError(
            f"The efficiency is zero in all of the window, {low:g} to {high:g} keV. Check that "
            "its energies are in keV."
        )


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
