"""A nucleus as numbers that JAX can trace, so that one compiled function serves every isotope."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import periodictable
from jaxtyping import Array

from jaxdm.core.correlated import total
from jaxdm.core.validation import Numbers
from jaxdm.physics.constants import ATOMIC_MASS_UNIT, GEV_PER_KEV
from jaxdm.physics.targets import Nucleus, Target


class Nuclide(NamedTuple):
    """Z and A of the nucleus that recoils. Both may be traced, so branch with ``jnp.where``."""

    protons: Numbers
    mass_number: Numbers

    @property
    def neutrons(self) -> Numbers:
        return self.mass_number - self.protons

    @property
    def mass(self) -> Numbers:
        """m_N in GeV."""
        return self.mass_number * ATOMIC_MASS_UNIT

    def momentum_squared(self, energy: Numbers) -> Numbers:
        """q² = 2 m_N Q in GeV², for a recoil energy in keV."""
        return 2 * self.mass * energy * GEV_PER_KEV


@jax.tree_util.register_pytree_node_class
class AnyNucleus(Target):
    """A nameless target of one nucleus, whose numbers are leaves."""

    nuclide: Nuclide

    def __init__(self, nuclide: Nuclide) -> None:
        super().__init__("", (Nucleus("", nuclide.mass_number, 1.0),))
        object.__setattr__(self, "nuclide", nuclide)

    @property
    def mass_number(self) -> Any:
        return self.nuclide.mass_number

    def tree_flatten(self) -> tuple[Nuclide, None]:
        return self.nuclide, None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Sequence[Any]) -> "AnyNucleus":
        return cls(Nuclide(*leaves))


@functools.cache
def atomic_number(element: str) -> float:
    return float(periodictable.elements.symbol(element).number)


def nuclides(target: Target, element: str | None = None) -> list[tuple[float, Nuclide]]:
    """Each mass fraction with its nucleus: all, or those of one element."""
    if isinstance(target, AnyNucleus):
        return [(1.0, target.nuclide)]
    return [
        (own.mass_fraction, Nuclide(atomic_number(own.element), float(own.mass_number)))
        for own in target.nuclei
        if element in (None, own.element)
    ]


def mean_nuclide(target: Target) -> Nuclide:
    """A target of one element, seen as one nucleus."""
    return Nuclide(nuclides(target)[0][1].protons, target.mass_number)


def stacked(members: Sequence[tuple[float, Nuclide]]) -> tuple[Array, Nuclide]:
    """The same as arrays, for ``vmap``."""
    fractions, listed = zip(*members, strict=True)
    return jnp.array(fractions), Nuclide(*map(jnp.array, zip(*listed, strict=True)))


def sum_over_nuclei(
    function: Callable[[Nuclide], Array], members: Sequence[tuple[float, Nuclide]]
) -> Array:
    """Σ mass fraction × ``function(nuclide)``, traced once however many nuclei there are."""
    if len(members) == 1:
        return members[0][0] * function(members[0][1])
    parts = jax.vmap(function)(stacked(members)[1])
    return total(fraction * part for (fraction, _), part in zip(members, parts, strict=True))
