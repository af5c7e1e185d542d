"""Checks of numerical arguments.

Numbers that JAX is tracing have no value to check, and are only made float64. Other scalars come
back as Python floats, so that 100 and 100.0 share one compiled function.
"""

import numbers
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxdm.core.errors import InputError
from jaxdm.core.precision import require_float64

Scalar: TypeAlias = float | jax.Array
Numbers: TypeAlias = Any
"""A float, a sequence of floats, or an array of NumPy or JAX."""
Window: TypeAlias = tuple[Scalar, Scalar]


def is_traced(*trees: Any) -> bool:
    """Whether ``jit``, ``grad`` or ``vmap`` is tracing any leaf."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def under_jit() -> bool:
    """Whether an enclosing ``jit`` traces every operation, even those on plain numbers."""
    return is_traced(jax.device_put(0.0))


def as_floats(name: str, value: Numbers) -> NDArray[np.float64]:
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or np.ma.is_masked(value):
        raise InputError(f"{name} must be a number or an array of numbers, not {value!r:.60}.")
    return array.astype(np.float64, copy=False)


def _checked(
    name: str, value: Numbers, is_valid: Callable[[NDArray], Any], rule: str, *, scalar: bool
) -> Numbers:
    require_float64()
    if not isinstance(value, np.ndarray) and is_traced(value):
        # One float32 factor would make a product with a cross section zero.
        return value if getattr(value, "dtype", None) == np.float64 else jnp.asarray(value, float)
    array = as_floats(name, value)
    if scalar and array.ndim:
        raise InputError(f"{name} must be one number. To scan over it, use a loop or jax.vmap.")
    valid = np.isfinite(array) & is_valid(array)
    if not valid.all():
        position = int(np.argmin(valid))
        where = f" (at position {position})" if array.ndim else ""
        raise InputError(f"{name} must be {rule}, not {array.flat[position]:g}{where}.")
    return array if array.ndim else float(array)


def positive(name: str, value: Numbers, *, scalar: bool = True) -> Numbers:
    return _checked(name, value, lambda x: x > 0, "finite and above zero", scalar=scalar)


def non_negative(name: str, value: Numbers, *, scalar: bool = True) -> Numbers:
    return _checked(name, value, lambda x: x >= 0, "finite and not negative", scalar=scalar)


def fraction(name: str, value: Numbers, *, scalar: bool = True) -> Numbers:
    rule = "a fraction from 0 to 1 (20% is 0.2)"
    return _checked(name, value, lambda x: (x >= 0) & (x <= 1), rule, scalar=scalar)


def probability(name: str, value: Numbers) -> float:
    rule = "above 0 and below 1 (90% is 0.9)"
    return _checked(name, value, lambda x: (x > 0) & (x < 1), rule, scalar=True)


def whole_number(name: str, value: Any, *, minimum: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number, {minimum} or more, not {value!r}.")
    return int(value)


def energy_window(name: str, value: Any) -> Window:
    try:
        low, high = value
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be two energies in keV, such as (0, 100), not {value!r}."
        ) from None
    low = non_negative(f"{name}'s lower edge (keV)", low)
    high = non_negative(f"{name}'s upper edge (keV)", high)
    if not is_traced(low, high) and low >= high:
        raise InputError(
            f"{name} ({low:g}, {high:g}) keV is {'empty' if low == high else 'reversed'}. "
            "Give the threshold first, then a higher cut-off."
        )
    return low, high
