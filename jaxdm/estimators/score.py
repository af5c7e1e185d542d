"""The score statistic z(m): do the targets share the events at each speed as they should?

At a trial mass, an event at speed v belongs to target k with a probability p_k(v) that is free of
the halo. With marks c_k from 1 for the lightest target to 0 for the heaviest,

    U = Σ v² (c − ⟨c⟩),    V = Σ v⁴ Var(c),    z = U / √V

is standard normal at the true mass. docs/score-method.md derives it.
"""

import functools
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdm.core.correlated import total
from jaxdm.core.estimate import Status, first_failure
from jaxdm.core.quadrature import gauss_legendre, safe_sqrt
from jaxdm.estimators.first_bin import MIN_EVENTS
from jaxdm.estimators.mass_axis import MassAxis, mass_status, z_interval
from jaxdm.estimators.method import reported
from jaxdm.estimators.one_nucleus import MassFit, OneNucleusMethod
from jaxdm.estimators.weighting import (
    efficiency,
    is_spectrum,
    share_below,
    strength,
    weight_variances,
)
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.detector import Detector
from jaxdm.physics.backgrounds import Background
from jaxdm.physics.interactions import Interaction

_BACKGROUND_POSITIONS = np.linspace(0, 1, 97)
_BACKGROUND_POINTS = 25


class ScoreMethod(OneNucleusMethod):
    """The mass at which z vanishes, with the interval in which |z| stays small."""

    name: ClassVar[str] = "score"
    divides_by_response: ClassVar[bool] = False

    def fit(self, datasets: Sequence[Dataset], interaction: Interaction) -> MassFit:
        score = Score.of(datasets, interaction)
        lower, best, upper, blind, separate = z_interval(score, self.confidence)
        status = mass_status(best, _data_status(score, blind), separate=separate)
        value, lower, upper = score.axis.mass(jnp.stack([best, lower, upper]))
        estimate = reported(value, lower, upper, status, self.name, self.confidence)
        return MassFit(estimate, score, lambda: score.influences(best))


class Score(eqx.Module):
    """z along the mass axis for one run of two or more data sets; NaN where no event tells."""

    datasets: tuple[Dataset, ...]
    interaction: Interaction
    sensitivities: tuple[Array, ...] = ()
    background_tables: tuple[list[Float[Array, "3 positions"]], ...] = ()

    @classmethod
    def of(cls, datasets: Sequence[Dataset], interaction: Interaction) -> "Score":
        score = cls(tuple(datasets), interaction)
        own = tuple(score._sensitivity(dataset.detector, dataset.energies) for dataset in datasets)
        # The backgrounds' terms are the same for every run, so a batch computes them once.
        ratios = score.axis.ratio(_BACKGROUND_POSITIONS)
        tables = tuple(
            [
                jax.vmap(functools.partial(score._background_terms, k, background), 0, 1)(ratios)
                for background in detector.backgrounds.values()
            ]
            for k, detector in enumerate(score.detectors)
        )
        return cls(tuple(datasets), interaction, own, tables)

    @property
    def axis(self) -> MassAxis:
        return MassAxis.of(self.datasets)

    @property
    def detectors(self) -> list[Detector]:
        return [dataset.detector for dataset in self.datasets]

    @jax.jit
    def __call__(self, position: Array) -> Array:
        sums = [self._sums(k, self.axis.ratio(position)) for k in range(len(self.datasets))]
        score, variance = map(total, zip(*sums, strict=True))
        if tables := [table for own in self.background_tables for table in own]:
            share, mistaken, added = _interpolate(total(tables), position)
            score -= share
            # The signal's own part of V cannot be negative, however the background fluctuates.
            variance = jnp.maximum(variance - mistaken, 0.0) + added
        informative = variance > 0
        return jnp.where(
            informative, score / jnp.sqrt(jnp.where(informative, variance, 1)), jnp.nan
        )

    def influences(self, position: Array) -> list[Array]:
        """How −U, which is linear in them, responds to 1σ of each weight and each background."""

        def influence(index: int, dataset: Dataset) -> Array:
            own, ratio = self.sensitivities[index], self.axis.ratio(position)
            residuals = self._terms(index, dataset.energies, own, ratio)[0]
            backgrounds = dataset.detector.backgrounds.values()
            by_pull = [
                background.uncertainty * _interpolate(table, position)[:1]
                for background, table in zip(
                    backgrounds, self.background_tables[index], strict=True
                )
            ]
            return jnp.concatenate([-residuals * safe_sqrt(weight_variances(dataset)), *by_pull])

        return [influence(index, dataset) for index, dataset in enumerate(self.datasets)]

    def _sums(self, index: int, ratio: Array) -> list[Array]:
        """One data set's parts of U and V."""
        dataset = self.datasets[index]
        energies, weights, own = dataset.energies, dataset.weights, self.sensitivities[index]
        if is_spectrum(dataset):
            # A cell that holds a jump has a part on the other side than its node: move that over.
            jumps = jnp.sort(self._jumps(index, ratio, with_steps=True))
            below = jax.vmap(lambda at: share_below(dataset, at) - (energies <= at))(jumps)
            moved = jnp.where(jnp.diff(jumps, prepend=-1.0) > 0, below @ weights, 0.0)
            sides = jnp.concatenate([jumps * (1 - 1e-9), jumps * (1 + 1e-9)])
            energies = jnp.concatenate([energies, sides])
            own = jnp.concatenate([own, self._sensitivity(dataset.detector, sides)])
            weights = jnp.concatenate([weights, moved, -moved])
        return [(weights * term).sum() for term in self._terms(index, energies, own, ratio)]

    def _jumps(self, index: int, ratio: Array, *, with_steps: bool = False) -> Array:
        """The energies whose speeds lie at another detector's edges, or its efficiency's knots."""
        own, jumps = self._scale(self.detectors[index], ratio), []
        for other in self.detectors[:index] + self.detectors[index + 1 :]:
            knots = jnp.clip(efficiency(other).knots, *other.window) if with_steps else np.empty(0)
            jumps.append(
                jnp.append(knots, jnp.asarray(other.window)) * own / self._scale(other, ratio)
            )
        return jnp.concatenate(jumps)

    def _terms(self, index: int, energies: Array, own: Array, ratio: Array) -> tuple[Array, Array]:
        """v²(c − ⟨c⟩) and v⁴ Var(c) for recoils in one of the detectors."""
        scales = [self._scale(detector, ratio) for detector in self.detectors]
        marks = [self._mark(detector, ratio) for detector in self.detectors]
        squared_speed = energies * (1 / scales[index])
        others = [
            (scale * self._sensitivity(detector, squared_speed * scale), marks[index] - mark)
            for k, (detector, scale, mark) in enumerate(
                zip(self.detectors, scales, marks, strict=True)
            )
            if k != index
        ]
        own = scales[index] * own
        everything = own + total(expected for expected, _ in others)
        share = 1 / jnp.where(everything > 0, everything, 1.0)
        # Written as sums over pairs, these are exactly zero where only one detector can see.
        residual = total(expected * gap for expected, gap in others)
        pairs = [own * expected * gap**2 for expected, gap in others]
        pairs += [
            first * second * (first_gap - second_gap) ** 2
            for k, (first, first_gap) in enumerate(others)
            for second, second_gap in others[:k]
        ]
        weight = squared_speed * share
        return weight * residual, weight**2 * total(pairs)

    def _scale(self, detector: Detector, ratio: Array) -> Array:
        return self.axis.energy_per_squared_speed(ratio, detector.target.mass)

    def _mark(self, detector: Detector, ratio: Array) -> Array | float:
        """1/(m + m_N), which sets how a target's speeds move with the mass, scaled to [0, 1]."""
        share = (detector.target.mass - self.axis.light) / (self.axis.heavy - self.axis.light)
        return 1 - share if share in (0, 1) else (1 - share) / (1 + share * (ratio - 1))

    def _background_terms(self, index: int, background: Background, ratio: Array) -> Array:
        """One background's expected share of U and of V, and the variance that it adds to U."""
        detector = self.detectors[index]
        edges = jnp.concatenate([background.grid(_BACKGROUND_POINTS), self._jumps(index, ratio)])
        nodes, widths = gauss_legendre(jnp.sort(jnp.clip(edges, *background.edges)), 4)
        expected = widths * background.rate(nodes)
        residual, spread = self._terms(index, nodes, self._sensitivity(detector, nodes), ratio)
        share = (expected * residual).sum()
        added = (expected * residual**2).sum() + (background.uncertainty * share) ** 2
        return jnp.stack([share, (expected * spread).sum(), added])

    def _sensitivity(self, detector: Detector, energy: Array) -> Array:
        """Exposure · A² F² · ε in the window: events per keV and per unit η, up to a constant."""
        inside = (energy >= detector.window[0]) & (energy <= detector.window[1])
        response = strength(detector, self.interaction, energy) * efficiency(detector)(energy)
        return jnp.where(inside, detector.exposure * response, 0)


def _interpolate(table: Float[Array, "3 positions"], position: Array) -> Float[Array, " 3"]:
    cells = len(_BACKGROUND_POSITIONS) - 1
    cell = jnp.clip(jnp.floor(position * cells).astype(int), 0, cells - 1)
    return table[:, cell] + (position * cells - cell) * (table[:, cell + 1] - table[:, cell])


def _data_status(score: Score, blind: Array) -> Array:
    counts = jnp.stack([(dataset.weights > 0).sum() for dataset in score.datasets])
    declared = sum(own.events for d in score.detectors for own in d.backgrounds.values())
    signal = total(dataset.count for dataset in score.datasets) - declared
    valid = jnp.stack([detector.is_valid for detector in score.detectors]).all()
    unknown = jnp.isnan(signal + total(own.sum() for own in score.sensitivities))
    return first_failure(
        (~valid | unknown, Status.INVALID_INPUT),
        ((counts >= MIN_EVENTS).sum() < 2, Status.TOO_FEW_EVENTS),
        (signal <= 0, Status.BACKGROUND_EXCEEDS_SIGNAL),
        (blind, Status.NO_SHARED_SPEEDS),
    )
