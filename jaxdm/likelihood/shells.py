"""A speed distribution of free shape."""

import functools
from collections.abc import Collection, Iterable

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdm.core.validation import Numbers, Scalar
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.detector import Detector
from jaxdm.physics.constants import ATOMIC_MASS_UNIT
from jaxdm.physics.halos import Halo
from jaxdm.physics.kinematics import min_speed, speed_factor


class ShellHalo(Halo):
    """Overlapping shells of speed, evenly spaced from ``slowest``, that end at ``fastest``.

    f₁/v is linear between the shells' centres, so η has no kinks for a fit to catch on.
    ``shares`` are the fractions of the WIMPs in each shell.
    """

    shares: Float[Array, " shells"]
    slowest: Scalar
    fastest: Scalar
    density: Scalar

    @property
    def _spacing(self) -> Scalar:
        return (self.fastest - self.slowest) / len(self.shares)

    def _sum_over_shells(self, profiles: Float[Array, "... shells"]) -> Array:
        index = jnp.arange(len(self.shares))
        centres = self.slowest + self._spacing * index
        # ∫ v × triangle dv over the spacing; the first shell is the upper half of a triangle.
        norms = jnp.where(index == 0, self.slowest / 2 + self._spacing / 6, centres)
        return profiles @ (self.shares / norms)

    def _offsets(self, speed: Numbers) -> Float[Array, "... shells"]:
        position = jnp.maximum((speed - self.slowest) / self._spacing, 0.0)
        return jnp.clip(jnp.subtract.outer(position, jnp.arange(len(self.shares))), -1.0, 1.0)

    def speed_distribution(self, speed: Numbers) -> Array:
        speed = jnp.asarray(speed, float)
        height = self._sum_over_shells(1 - jnp.abs(self._offsets(speed))) / self._spacing
        return jnp.where(speed >= self.slowest, speed * height, 0.0)

    def eta(self, min_speed: Numbers) -> Array:
        offsets = self._offsets(jnp.asarray(min_speed, float))
        beyond = (1 - jnp.abs(offsets)) ** 2 / 2
        return self._sum_over_shells(jnp.where(offsets > 0, beyond, 1 - beyond))

    @property
    def max_speed(self) -> Scalar:
        return self.fastest


def slowest_visible_speed(detectors: Iterable[Detector], mass: Scalar) -> Array:
    """The lowest speed in km/s at which a WIMP gives a recoil above some detector's threshold."""
    speeds = (
        min_speed(
            detector.efficiency_of(nucleus.element).onset(detector.window[0]),
            mass,
            nucleus.mass_number * ATOMIC_MASS_UNIT,
        )
        for detector in detectors
        for nucleus in detector.target.nuclei
    )
    return functools.reduce(jnp.minimum, speeds)


def speed_above_all_events(datasets: Collection[Dataset], mass: Scalar) -> Array:
    """A speed in km/s that can give any target the highest recorded energy, with a little room.

    It scales with the targets' mean α, so that the events span as many shells at every mass. Under
    a fixed top speed they would span more at low masses, which would then always fit better.
    """
    nuclei = [nucleus for dataset in datasets for nucleus in dataset.detector.target.nuclei]
    light, heavy = (f(n.mass_number for n in nuclei) * ATOMIC_MASS_UNIT for f in (min, max))
    highest = jnp.stack([jnp.where(d.weights > 0, d.energies, 0.0).max() for d in datasets]).max()
    cutoff = jnp.array([dataset.detector.window[1] for dataset in datasets]).max()
    energy = jnp.where(highest > 0, highest, cutoff)
    # Neither α exceeds the geometric mean of the two by more than this fourth root.
    room = 1.05 * (heavy / light) ** 0.25
    return room * jnp.sqrt(speed_factor(mass, light) * speed_factor(mass, heavy) * energy)
