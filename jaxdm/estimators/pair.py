"""Two targets side by side: their χ² at a trial mass, and the matching of their cut-offs."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxdm.core.correlated import Correlated
from jaxdm.core.search import Curve, zoom_to_minimum
from jaxdm.core.validation import Numbers
from jaxdm.estimators.bins import MIN_EVENTS
from jaxdm.estimators.mass_axis import MassAxis
from jaxdm.estimators.moments import Probe, needed_orders, probe_power, probe_values
from jaxdm.estimators.sums import Sums
from jaxdm.experiment.dataset import Dataset

Cutoffs = tuple[Numbers, ...]


def chi_square_probes(max_order: int) -> tuple[Probe, ...]:
    return (-1, *range(1, max_order + 1), "rate")


class Pair:
    """Two data sets, compared through some probes. The lighter target comes first in all results."""

    def __init__(self, datasets: Sequence[Dataset], probes: Sequence[Probe]) -> None:
        ordered = sorted(datasets, key=lambda dataset: dataset.detector.target.mass)
        self.probes = tuple(probes)
        self.axis = MassAxis.of(ordered)
        self.detectors = [dataset.detector for dataset in ordered]
        self.sums = [Sums(dataset, needed_orders(probes)) for dataset in ordered]

    def own_cutoffs(self) -> Cutoffs:
        return tuple(detector.window[1] for detector in self.detectors)

    def matched_cutoffs(self, position: Array) -> Cutoffs:
        """Cut-offs at equal speed: the window that reaches the higher speed is shortened."""
        ratio = self.axis.ratio(position)
        light, heavy = (self.axis.energy_per_squared_speed(ratio, mass) for mass in self.axis)
        light_top, heavy_top = self.own_cutoffs()
        return (
            jnp.minimum(light_top, heavy_top * light / heavy),
            jnp.minimum(heavy_top, light_top * heavy / light),
        )

    def best_matched_position(self) -> Array:
        """The minimum of χ² with the cut-offs tied to the trial mass; NaN if it is nowhere defined."""
        running = [sums.running() for sums in self.sums]

        def tied(position: Array) -> Array:
            cutoffs = self.matched_cutoffs(position)
            statistics = [below(cutoff) for below, cutoff in zip(running, cutoffs, strict=True)]
            # A background can push the corrected sums below zero, where χ² means nothing.
            positive = (statistics[0].values[1] > 0) & (statistics[1].values[1] > 0)
            return jnp.where(
                positive, self._chi_square(self._probed(statistics), position), jnp.nan
            )

        samples = zoom_to_minimum(tied, jnp.zeros(()), jnp.ones(()), points=32, passes=2)
        return jax.lax.stop_gradient(
            jnp.where(jnp.isfinite(samples.values.min()), samples.lowest(), jnp.nan)
        )

    def probed(self, cutoffs: Cutoffs) -> list[Correlated]:
        return self._probed([sums.below(c) for sums, c in zip(self.sums, cutoffs, strict=True)])

    def chi_square(self, cutoffs: Cutoffs) -> Curve:
        """χ² along the mass axis, with the cut-offs frozen."""
        return functools.partial(self._chi_square, self.probed(cutoffs))

    def statuses(self, cutoffs: Cutoffs) -> list[Array]:
        return [
            sums.status(cutoff, min_events=MIN_EVENTS, needs_rate=-1 in self.probes)
            for sums, cutoff in zip(self.sums, cutoffs, strict=True)
        ]

    def _probed(self, statistics: Sequence[Correlated]) -> list[Correlated]:
        return [
            own.map(functools.partial(probe_values, detector, self.probes))
            for detector, own in zip(self.detectors, statistics, strict=True)
        ]

    def _chi_square(self, probed: Sequence[Correlated], position: Array) -> Array:
        light, heavy = probed
        ratio = self.axis.ratio(position)
        factors = [ratio ** probe_power(probe) for probe in self.probes]
        return light.minus(heavy.scaled(factors)).chi_square()
