"""The linear algebra of the projection: weights for the bins that no change of η can move.

The counts of all data sets form one vector n, whose mean is C θ + b. The columns of C are the
responses to a working halo times hat functions of the speed, and the backgrounds' shapes.
docs/projection.md derives the method.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdm.core.linear import Factored
from jaxdm.core.validation import Numbers, Scalar
from jaxdm.estimators.projection_views import BinnedBackgrounds, Nuclei

HATS = 17
_RIDGE = 1e-8
_BEND, _BEND_OF_SUM = 0.4, 2.0
"""The second difference of η over the working halo, from knot to knot, at which it is held back.
That matters only where hats hold few events. The cross section rests on η at the threshold, which
a dark disk bends sharply, so it is held back less."""
_LIKELY_BEND, _LIKELY_BEND_OF_SUM = 0.2, 0.07
"""The second differences that the variances allow for: of contrasts, and of the cross section,
in which the bends of a real halo mostly cancel. Both are set so that toys of few events cover."""
FEW_EVENTS = 10
"""So many events' worth of the working model steady a variance that is taken from the counts."""
_BLIND = 1e-5
"""The share of a direction that must survive the projection. Less is the hats' own error."""

Eta = Callable[[Array], Array]
"""A working η as a function of the scale-free speed x, in any normalisation."""


def working_eta(slope: Scalar, speed: Array) -> Array:
    """Like exp(−x²/s), but with a tail in which no event gets an extreme weight."""
    return (1 + speed**2 / (11 * slope)) ** -12


def hat_functions(speed: Array, knots: tuple[Array, Array], number: int) -> Array:
    """Hats on a last axis that add up to 1. The first and the last carry on beyond their knots."""
    place = jnp.clip((speed - knots[0]) / (knots[1] - knots[0]), 0, 1) * (number - 1)
    return jnp.maximum(
        1 - abs(place[..., None] - np.arange(number).reshape((1,) * speed.ndim + (-1,))), 0.0
    )


def _bends(hats: int) -> np.ndarray:
    """Second differences, scaled so that their squares' sum does not depend on the hats' number."""
    return np.diff(np.eye(hats), 2, axis=0) * ((hats - 1) / (HATS - 1)) ** 1.5


class Projector(NamedTuple):
    """Weighted least squares for the sizes of some columns and of the backgrounds."""

    weighted: Float[Array, "bins columns"]
    columns: Float[Array, "bins columns"]
    normal: Factored
    scale: Array

    @classmethod
    def of(
        cls,
        signal: Array,
        backgrounds: BinnedBackgrounds,
        inverse_mean: Array,
        bend: Scalar = _BEND,
    ) -> "Projector":
        columns = jnp.concatenate([signal, backgrounds.shapes], axis=1)
        known_to = jnp.where(backgrounds.free, 0.0, 1 / (backgrounds.errors**2 + 1e-20))
        weighted = columns * inverse_mean[:, None]
        hats = signal.shape[1]
        bends = np.pad(_bends(hats), ((0, 0), (0, len(known_to)))) / bend
        normal = columns.T @ weighted + bends.T @ bends + jnp.diag(jnp.pad(known_to, (hats, 0)))
        size = jnp.diag(normal)
        scale = jax.lax.rsqrt(jnp.where(size > 0, size, 1.0))
        normal = scale[:, None] * normal * scale[None] + _RIDGE * np.eye(len(size))
        return cls(weighted, columns, Factored.of(normal), scale)

    def estimators(self, combinations: Float[Array, "columns k"]) -> Float[Array, "bins k"]:
        """Weights for the bins that estimate these combinations of the first columns' sizes."""
        padded = jnp.pad(combinations, ((0, len(self.scale) - len(combinations)), (0, 0)))
        solved = self.normal.solve(self.scale[:, None] * padded)
        return self.weighted @ (self.scale[:, None] * solved)

    def mimicked(self, weights: Float[Array, "bins k"]) -> Float[Array, "bins k"]:
        """P f: the part of these weights that answers to the columns."""
        return self.estimators(self.columns.T @ weights)


class Trial(NamedTuple):
    """The working model at one trial mass. ``hats`` and ``signal`` hold ``events`` in all."""

    nuclei: Nuclei
    backgrounds: BinnedBackgrounds
    position: Numbers
    eta: Eta
    knots: tuple[Array, Array]
    events: Scalar
    size: Array
    hats: Float[Array, "bins hats"]
    by_position: Float[Array, " bins"]
    powers: Float[Array, "bins 3"]
    mean: Float[Array, " bins"]

    @classmethod
    def at(
        cls,
        nuclei: Nuclei,
        backgrounds: BinnedBackgrounds,
        position: Numbers,
        eta: Eta,
        events: Scalar,
        free_events: Array,
        hats: int = HATS,
    ) -> "Trial":
        position = jnp.asarray(position, float)
        speeds = nuclei.speeds(position)
        values, change = jax.jvp(lambda p: eta(nuclei.speeds(p)), (position,), (jnp.ones(()),))
        knots = nuclei.knot_range(speeds, values)
        relative = speeds / knots[1]
        others = jnp.stack([change, values, values * relative, values * relative**2], axis=-1)
        shaped = values[..., None] * hat_functions(speeds, knots, hats)
        counts = nuclei.counts(jnp.concatenate([shaped, others], axis=-1))
        whole = counts[:, hats + 1].sum()
        size = events / jnp.where(whole > 0, whole, jnp.inf)
        counts *= size
        mean = jnp.maximum(counts[:, hats + 1], 0.0) + backgrounds.shapes @ (
            backgrounds.events + free_events
        )
        parts = counts[:, :hats], counts[:, hats], counts[:, hats + 1 :]
        return cls(nuclei, backgrounds, position, eta, knots, events, size, *parts, mean)

    @property
    def inverse_mean(self) -> Array:
        """1/λ, and zero for a bin in which nothing can be recorded."""
        return 1 / jnp.where(self.mean > 1e-14 * self.mean.max(), self.mean, jnp.inf)

    def projector(self) -> Projector:
        return Projector.of(self.hats, self.backgrounds, self.inverse_mean)

    def shifts(
        self, weights: Float[Array, "bins k"], wanted: Numbers = 0.0, bend: float = _LIKELY_BEND
    ) -> Float[Array, "causes k"]:
        """What 1σ of each background, and of each bend of η, adds to these weighted sums.

        ``wanted`` is what the sums are meant to take from each hat.
        """
        errors, shapes = self.backgrounds.errors, self.backgrounds.shapes
        by_bend = np.linalg.pinv(_bends(self.hats.shape[1])).T @ (self.hats.T @ weights - wanted)
        return jnp.concatenate([errors[:, None] * (shapes.T @ weights), bend * by_bend])

    def mass_weights(self, projector: Projector) -> tuple[Array, Array]:
        """w = t − P t, and the information Σ t w λ on the position; both zero if it is blind."""
        score = (self.by_position * self.inverse_mean)[:, None]
        weights = (score - projector.mimicked(score))[:, 0]
        information = weights @ self.by_position
        sees = information > _BLIND * (score[:, 0] @ self.by_position)
        return weights * sees, information * sees

    def agreement_scores(self) -> Float[Array, "bins directions"]:
        """For each data set but the last, its own signal times 1, x and x², over λ."""
        datasets = self.nuclei.dataset_of.max() + 1
        own = jnp.repeat(jnp.eye(datasets)[:, :-1], len(self.mean) // datasets, axis=0)
        scores = self.powers * self.inverse_mean[:, None]
        return (own[:, :, None] * scores[:, None]).reshape(len(own), -1)

    def covered_hats(self) -> Float[Array, " hats"]:
        """Each hat's part of x₁ h(x₁) + ∫ h dx over the speeds seen, where h ∝ σ η."""
        number, (slowest, fastest) = self.hats.shape[1], self.nuclei.seen(self.position)
        # Beyond the last knot the working halo is nearly spent, and longer steps will do.
        shares, middle = (np.arange(96) + 0.5) / 96, jnp.clip(self.knots[1], slowest, fastest)
        growth = jnp.log(fastest / middle)
        tail = middle * jnp.exp(growth * shares)
        speeds = jnp.concatenate([slowest[None], slowest + (middle - slowest) * shares, tail])
        steps = [slowest[None], jnp.full(96, (middle - slowest) / 96), tail * growth / 96]
        wanted = (jnp.concatenate(steps) * self.eta(speeds)) @ hat_functions(
            speeds, self.knots, number
        )
        return self.size * wanted

    def cross_section_weights(self) -> tuple[Array, Array]:
        """Weights that estimate the sum of those parts, and their ``shifts``."""
        wanted = self.covered_hats()[:, None]
        # With a handful of events, free hats only give a few of them huge weights.
        bend = jnp.clip(self.events / (4 * FEW_EVENTS), _BEND, _BEND_OF_SUM)
        projector = Projector.of(self.hats, self.backgrounds, self.inverse_mean, bend)
        weights = projector.estimators(wanted)
        return weights[:, 0], self.shifts(weights, wanted, _LIKELY_BEND_OF_SUM)[:, 0]
