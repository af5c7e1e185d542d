"""A tabulated function: linear between its points, with exact integrals."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdm.core.errors import InputError, warn
from jaxdm.core.quadrature import running_total
from jaxdm.core.validation import Numbers, Scalar, Window, non_negative, require


class PiecewiseLinear(eqx.Module):
    """Linear between points and constant beyond them. An ``x`` that stands twice is a step."""

    x: Numbers
    y: Numbers

    @classmethod
    def checked(cls, name: str, x: Numbers, y: Numbers, unit: str = "keV") -> "PiecewiseLinear":
        """The table of a function that is not negative, on points that are not negative."""
        x = non_negative(f"Each point of {name} ({unit})", x, scalar=False)
        y = non_negative(f"Each value of {name}", y, scalar=False)
        if np.ndim(x) != 1 or np.shape(x) != np.shape(y) or len(x) < 2:
            raise InputError(
                f"The table of {name} needs two columns of equal length, with two rows or more; "
                f"their shapes are {np.shape(x)} and {np.shape(y)}."
            )
        widths = x[1:] - x[:-1]
        rising = (widths >= 0).all() & (x[0] < x[-1])
        y = require(
            rising, y, f"The points of {name} must rise. Sort the table by its first column."
        )
        filled = (widths * (y[1:] + y[:-1])).sum() > 0
        y = require(filled, y, f"The table of {name} is zero everywhere. Check its second column.")
        # Copies, so that the caller may reuse its arrays.
        return cls(x.copy(), y.copy())

    def locate(self, x: Numbers) -> tuple[Array, Array, Array]:
        """The segment that holds each ``x``, the distance into it, and its slope."""
        knots, values = jnp.asarray(self.x), jnp.asarray(self.y)
        widths = jnp.diff(knots)
        slopes = jnp.append(jnp.diff(values) / jnp.where(widths > 0, widths, jnp.inf), 0.0)
        segment = jnp.maximum(jnp.searchsorted(knots, x, side="right") - 1, 0)
        offset = x - knots[segment]
        return segment, offset, jnp.where(offset < 0, 0.0, slopes[segment])

    def __call__(self, x: Numbers) -> Array:
        segment, offset, slope = self.locate(x)
        return jnp.asarray(self.y)[segment] + slope * offset

    def integral(self, x: Numbers) -> Array:
        """The integral from the first point to ``x``."""
        values = jnp.asarray(self.y)
        totals = running_total(jnp.diff(jnp.asarray(self.x)) * (values[1:] + values[:-1]) / 2)
        segment, offset, slope = self.locate(x)
        return totals[segment] + offset * (values[segment] + slope * offset / 2)

    def moments(self, start: Numbers, stop: Numbers) -> tuple[Array, Array]:
        """The integrals from ``start`` to ``stop`` of the function, and of it × (x − midpoint)."""
        knots, values = jnp.asarray(self.x), jnp.asarray(self.y)
        ends = jnp.stack([start, stop])
        segment, offset, slope = self.locate(ends)
        x, y = knots[segment], values[segment]
        whole = _line_moments(knots[:-1], values[:-1], knots[1:], values[1:])
        rest = _line_moments(x, y, ends, y + slope * offset)
        area, about_zero = (
            jnp.diff(running_total(terms)[segment], axis=0)[0] + (last[1] - last[0])
            for terms, last in zip(whole, rest, strict=True)
        )
        # A difference of antiderivatives has no digits left where the interval is very short.
        straight = (segment[0] == segment[1]) & (slope[0] == slope[1])
        exact = slope[0] * (stop - start) ** 3 / 12
        return area, jnp.where(straight, exact, about_zero - area * (start + stop) / 2)

    def unit_hint(self, cutoff: Scalar) -> str:
        """What to do about a table of energies far out of scale with a window; else nothing."""
        reach = float(self.x[-1] / cutoff)
        unit = "eV" if reach >= 200 else "MeV" if reach <= 1 / 200 else None
        hint = (
            f'Its energies look like {unit}: give them in keV, or read the file with unit="{unit}".'
        )
        return hint if unit else ""

    def warn_of_unit(self, name: str, window: Window) -> None:
        """A table in eV covers a window in keV with its first rows, and goes on absurdly far."""
        x, y = np.asarray(self.x), np.asarray(self.y)
        rows = np.sum((x > window[0]) & (x < window[1]))
        if (
            x[-1] > window[1]
            and len(x) > 3
            and (rows < 3 or x[-1] > 1e4)
            and np.ptp(y)
            and (hint := self.unit_hint(window[1]))
        ):
            warn(f"The table of {name} reaches {x[-1]:g} keV, far beyond the window. {hint}")

    @property
    def support(self) -> tuple[Array, Array]:
        """The points below and above which the table holds only zeros, or else its ends."""
        knots, filled = jnp.asarray(self.x), jnp.asarray(self.y) > 0
        first = jnp.maximum(jnp.argmax(filled) - 1, 0)
        last = jnp.maximum(jnp.argmax(filled[::-1]) - 1, 0)
        return knots[first], knots[-1 - last]


def cubic_stencil(grid: Array, x: Numbers) -> tuple[Array, Array]:
    """The four points of a rising grid around each ``x``, and their weights in a cubic.

    Both have a first axis of length 4. Outside the grid the nearest cubic carries on.
    """
    first = jnp.clip(jnp.searchsorted(grid, x) - 2, 0, len(grid) - 4)
    knots = [grid[first + k] for k in range(4)]

    def weight(k: int) -> Array:
        others = knots[:k] + knots[k + 1 :]
        scale = math.prod(knots[k] - other for other in others)
        return math.prod(x - other for other in others) / jnp.where(scale == 0, jnp.inf, scale)

    return jnp.stack([first + k for k in range(4)]), jnp.stack([weight(k) for k in range(4)])


def cubic_interpolation(x: Numbers, grid: Array, values: Array) -> Array:
    points, weights = cubic_stencil(grid, x)
    return (values[points] * weights).sum(axis=0)


def _line_moments(x0: Array, y0: Array, x1: Array, y1: Array) -> tuple[Array, Array]:
    """∫ y dx and ∫ x y dx along the straight line between two points."""
    return (x1 - x0) * (y0 + y1) / 2, (x1 - x0) * (x0 * (2 * y0 + y1) + x1 * (y0 + 2 * y1)) / 6
