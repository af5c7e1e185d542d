"""Checks of numerical arguments.

Nothing can be raised about a number that JAX is tracing, so a bad one becomes NaN, which ends in
a run's status. Other scalars come back as Python floats, so that 100 and 100.0 share one compiled
function. An astropy or pint quantity is converted to the unit in the argument's name, as in
"The mass (GeV)".
"""

import contextlib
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

_GEV_PER_KG = 299_792_458.0**2 / 1.602176634e-10
# For each of jaxdm's units, the spellings to try and their sizes. A mass may be an energy or not.
_UNITS = {
    "(keV)": {"keV": 1.0},
    "(GeV)": {"GeV": 1.0, "kg": _GEV_PER_KG},
    "(cm²)": {"cm**2": 1.0},
    "(kg·day)": {"kg*day": 1.0},
    "(km/s)": {"km/s": 1.0},
    "(GeV/cm³)": {"GeV/cm**3": 1.0, "kg/cm**3": _GEV_PER_KG},
}


def is_traced(*trees: Any) -> bool:
    """Whether ``jit``, ``grad`` or ``vmap`` is tracing any leaf."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def under_jit() -> bool:
    """Whether an enclosing ``jit`` traces every operation, even those on plain numbers."""
    return is_traced(jax.device_put(0.0))


def without_unit(name: str, value: Numbers) -> Numbers:
    """Quantities as numbers in the unit that ``name`` states. Anything else stays as it is."""
    if isinstance(value, list | tuple):
        plain = {float, int, np.float64}.issuperset(map(type, value))
        return value if plain else [without_unit(name, item) for item in value]
    if getattr(value, "unit", None) is not None:  # a column of an astropy table
        value = getattr(value, "quantity", value)
    if not (hasattr(type(value), "to_value") or hasattr(type(value), "m_as")):
        return value
    convert = value.m_as if hasattr(type(value), "m_as") else value.to_value
    unit = next((unit for unit in _UNITS if unit in name), None)
    for spelling, size in (_UNITS[unit] if unit else {"": 1.0}).items():
        with contextlib.suppress(TypeError, ValueError):
            return convert(spelling) * size
    remedy = f"Give it in {unit[1:-1]}." if unit else "Give plain numbers in jaxdm's units."
    raise InputError(f"{name} cannot be {value!s:.60}. {remedy}")


def require(valid: Any, value: Numbers, message: str | Callable[[], str]) -> Numbers:
    """``value``, if ``valid``. If not, an error; or NaN, where that is not known until it runs."""
    if is_traced(valid):
        return jnp.where(valid, value, jnp.nan)
    if not np.all(valid):
        raise InputError(message if isinstance(message, str) else message())
    return value


def no_derivative(tree: Any, message: str) -> Any:
    """The same numbers, but an attempt to differentiate through them raises the message."""

    def refuse(*_: Any) -> Any:
        raise InputError(message)

    guard = jax.custom_jvp(lambda leaf: leaf)
    guard.defjvp(refuse)
    return jax.tree.map(lambda leaf: guard(leaf) if is_traced(leaf) else leaf, tree)


def as_floats(name: str, value: Numbers) -> NDArray[np.float64]:
    value = without_unit(name, value)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or np.ma.is_masked(value):
        raise InputError(f"{name} must be a number or an array of numbers, not {value!r:.60}.")
    return array.astype(np.float64, copy=False)


def _checked(
    name: str, value: Numbers, is_valid: Callable[[Any], Any], rule: str, *, scalar: bool
) -> Numbers:
    require_float64()
    if not isinstance(value, np.ndarray) and is_traced(value):
        # One float32 factor would make a product with a cross section zero.
        traced = jnp.asarray(value, float)
        return jnp.where(jnp.isfinite(traced) & is_valid(traced), traced, jnp.nan)
    array = as_floats(name, value)
    if scalar and array.ndim:
        raise InputError(f"{name} must be one number. To scan over it, use a loop or jax.vmap.")
    valid = np.isfinite(array) & is_valid(array)
    if not valid.all():
        position = int(np.argmin(valid))
        where = f" (at position {position})" if array.ndim else ""
        raise InputError(f"{name} must be {rule}, not {array.flat[position]:g}{where}.")
    return array if array.ndim else float(array)


def finite(name: str, value: Numbers, *, scalar: bool = True) -> Numbers:
    return _checked(name, value, lambda x: True, "finite", scalar=scalar)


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

    def fault() -> str:
        return (
            f"{name} ({low:g}, {high:g}) keV is {'empty' if low == high else 'reversed'}. "
            "Give the threshold first, then a higher cut-off."
        )

    return low, require(low < high, high, fault)
