"""The score statistic z(m): do the targets share the events at each speed as they should?

At a trial mass, an event at speed v belongs to target k with a probability p_k(v) that is free of
the halo. With marks c_k from 1 for the lightest target to 0 for the heaviest,

    U = Σ v² (c − ⟨c⟩),    V = Σ v⁴ Var(c),    z = U / √V

is standard normal at the true mass. docs/score-method.md derives it.
"""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdm.core.correlated import total
from jaxdm.core.quadrature import gauss_legendre
from jaxdm.estimators.mass_axis import MassAxis
from jaxdm.estimators.propagation import weight_variances
from jaxdm.estimators.weighting import efficiency, form_factor
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.detector import Detector
from jaxdm.physics.backgrounds import Background

_BACKGROUND_POSITIONS = np.linspace(0, 1, 97)
_BACKGROUND_POINTS = 25


class Score(eqx.Module):
    """z along the mass axis for one run of two or more data sets; NaN where no event tells."""

    datasets: tuple[Dataset, ...]
    sensitivities: tuple[Array, ...]
    background_tables: dict[int, Float[Array, "3 positions"]]

    @classmethod
    def of(cls, datasets: Sequence[Dataset]) -> "Score":
        own = tuple(_sensitivity(dataset.detector, dataset.energies) for dataset in datasets)
        score = cls(tuple(datasets), own, {})
        # The backgrounds' terms are the same for every run, so a batch computes them once.
        ratios = score.axis.ratio(_BACKGROUND_POSITIONS)
        tables = {
            k: jax.vmap(functools.partial(score._background_terms, k, d.background), 0, 1)(ratios)
            for k, d in enumerate(score.detectors)
            if d.background is not None
        }
        return cls(tuple(datasets), own, tables)

    @property
    def axis(self) -> MassAxis:
        return MassAxis.of(self.datasets)

    @property
    def detectors(self) -> list[Detector]:
        return [dataset.detector for dataset in self.datasets]

    @jax.jit
    def __call__(self, position: Array) -> Array:
        weighted = [
            [(dataset.weights * term).sum() for term in self._event_terms(k, position)]
            for k, dataset in enumerate(self.datasets)
        ]
        score, variance = map(total, zip(*weighted, strict=True))
        if self.background_tables:
            share, mistaken, added = _interpolate(total(self.background_tables.values()), position)
            score -= share
            # The signal's own part of V cannot be negative, however the background fluctuates.
            variance = jnp.maximum(variance - mistaken, 0.0) + added
        informative = variance > 0
        return jnp.where(
            informative, score / jnp.sqrt(jnp.where(informative, variance, 1)), jnp.nan
        )

    def influences(self, position: Array) -> list[Array]:
        """How −U, which is linear in them, responds to 1σ of each weight and the background."""

        def influence(index: int, dataset: Dataset) -> Array:
            by_event = -self._event_terms(index, position)[0] * jnp.sqrt(weight_variances(dataset))
            if (background := dataset.detector.background) is None:
                return jnp.append(by_event, 0.0)
            share = _interpolate(self.background_tables[index], position)[0]
            return jnp.append(by_event, background.uncertainty * share)

        return [influence(index, dataset) for index, dataset in enumerate(self.datasets)]

    def _event_terms(self, index: int, position: Array) -> tuple[Array, Array]:
        energies, own = self.datasets[index].energies, self.sensitivities[index]
        return self._terms(index, energies, own, self.axis.ratio(position))

    def _terms(self, index: int, energies: Array, own: Array, ratio: Array) -> tuple[Array, Array]:
        """v²(c − ⟨c⟩) and v⁴ Var(c) for recoils in one of the detectors."""
        scales = [self._scale(detector, ratio) for detector in self.detectors]
        marks = [self._mark(detector, ratio) for detector in self.detectors]
        squared_speed = energies * (1 / scales[index])
        others = [
            (scale * _sensitivity(detector, squared_speed * scale), marks[index] - mark)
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
        # The integrands jump where the speed leaves another detector's window.
        jumps = [
            jnp.asarray(other.window) * self._scale(detector, ratio) / self._scale(other, ratio)
            for other in self.detectors
        ]
        edges = jnp.concatenate([background.grid(_BACKGROUND_POINTS), *jumps])
        nodes, widths = gauss_legendre(jnp.sort(jnp.clip(edges, *background.edges)), 4)
        expected = widths * background.rate(nodes)
        residual, spread = self._terms(index, nodes, _sensitivity(detector, nodes), ratio)
        share = (expected * residual).sum()
        added = (expected * residual**2).sum() + (background.uncertainty * share) ** 2
        return jnp.stack([share, (expected * spread).sum(), added])


def _interpolate(table: Float[Array, "3 positions"], position: Array) -> Float[Array, " 3"]:
    cells = len(_BACKGROUND_POSITIONS) - 1
    cell = jnp.clip(jnp.floor(position * cells).astype(int), 0, cells - 1)
    return table[:, cell] + (position * cells - cell) * (table[:, cell + 1] - table[:, cell])


def _sensitivity(detector: Detector, energy: Array) -> Array:
    """Exposure · A² · F² · ε inside the window: events per keV and per unit η, up to a constant."""
    inside = (energy >= detector.window[0]) & (energy <= detector.window[1])
    scale = detector.exposure * detector.target.mass_number**2
    return jnp.where(
        inside, scale * form_factor(detector, energy) * efficiency(detector)(energy), 0
    )
