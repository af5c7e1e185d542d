"""A finite coordinate for the WIMP mass.

Two targets see the mass only through ρ = (m + m_heavy) / (m + m_light). The position
1 − ln ρ / ln ρ(0) runs from 0 at zero mass to 1 at infinite mass, and the estimators' curves are
nearly straight or parabolic in it. So one small grid covers every mass, with no arbitrary limits.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxdm.core.validation import Numbers
from jaxdm.experiment.dataset import Dataset


class MassAxis(NamedTuple):
    light: float
    heavy: float

    @classmethod
    def of(cls, datasets: Sequence[Dataset]) -> "MassAxis":
        masses = [dataset.detector.target.mass for dataset in datasets]
        return cls(min(masses), max(masses))

    @property
    def span(self) -> float:
        return math.log(self.heavy / self.light)

    def ratio(self, position: Numbers) -> Array:
        """ρ."""
        return jnp.exp(self.span * (1 - position))

    def position_of_ratio(self, ratio: Numbers) -> Array:
        return 1 - jnp.log(ratio) / self.span

    def position(self, mass: Numbers) -> Array:
        return self.position_of_ratio(1 + (self.heavy - self.light) / (mass + self.light))

    def mass(self, position: Numbers) -> Array:
        """0 at or below position 0, and ``inf`` at or above 1."""
        inside = (position > 0) & (position < 1)
        safe = jnp.where(inside, position, 0.5)
        mass = -self.heavy * jnp.expm1(-self.span * safe) / jnp.expm1(self.span * (1 - safe))
        edge = jnp.where(position >= 1, jnp.inf, jnp.where(position <= 0, 0.0, jnp.nan))
        return jnp.where(inside, mass, edge)

    def energy_per_squared_speed(self, ratio: Array, nucleus_mass: float) -> Array:
        """1/α² for a nucleus, up to a factor that all nuclei share."""
        share = (nucleus_mass - self.light) / (self.heavy - self.light)
        if share == 0:
            return jnp.full_like(ratio, nucleus_mass)
        return nucleus_mass / (1 + share * (ratio - 1)) ** 2
