"""A tabulated function: linear between its points, with exact integrals."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdm.core.errors import InputError
from jaxdm.core.quadrature import running_total
from jaxdm.core.validation import Numbers, is_traced, non_negative


class PiecewiseLinear(eqx.Module):
    """Linear between points and constant beyond them. An ``x`` that stands twice is a step."""

    x: Numbers
    y: Numbers

    @classmethod
    def checked(cls, name: str, x: Numbers, y: Numbers) -> "PiecewiseLinear":
        """The table of a function that is not negative, on points that are not negative."""
        x = non_negative(f"Each point of {name}", x, scalar=False)
        y = non_negative(f"Each value of {name}", y, scalar=False)
        if np.ndim(x) != 1 or np.shape(x) != np.shape(y) or len(x) < 2:
            raise InputError(
                f"The table of {name} needs two columns of equal length, with two rows or more; "
                f"their shapes are {np.shape(x)} and {np.shape(y)}."
            )
        if not is_traced(x) and (np.any(np.diff(x) < 0) or x[0] == x[-1]):
            raise InputError(f"The points of {name} must rise. Sort the table by its first column.")
        if not is_traced(x, y) and np.trapezoid(y, x) == 0:
            raise InputError(f"The table of {name} is zero everywhere. Check its second column.")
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

    @property
    def support(self) -> tuple[Array, Array]:
        """The points below and above which the table holds only zeros, or else its ends."""
        knots, filled = jnp.asarray(self.x), jnp.asarray(self.y) > 0
        first = jnp.maximum(jnp.argmax(filled) - 1, 0)
        last = jnp.maximum(jnp.argmax(filled[::-1]) - 1, 0)
        return knots[first], knots[-1 - last]


def _line_moments(x0: Array, y0: Array, x1: Array, y1: Array) -> tuple[Array, Array]:
    """∫ y dx and ∫ x y dx along the straight line between two points."""
    return (x1 - x0) * (y0 + y1) / 2, (x1 - x0) * (x0 * (2 * y0 + y1) + x1 * (y0 + 2 * y1)) / 6
