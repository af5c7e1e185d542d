"""Two targets side by side: their χ² at a trial mass, and the matching of their cut-offs."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array

from jaxdm.core.correlated import Correlated, chi_square
from jaxdm.core.estimate import Estimate, Status, first_failure
from jaxdm.core.search import Curve, zoom_to_minimum
from jaxdm.core.validation import Numbers, no_derivative
from jaxdm.estimators.applicability import warn_of_first_bins, warn_of_thresholds
from jaxdm.estimators.first_bin import MIN_EVENTS
from jaxdm.estimators.mass_axis import MassAxis
from jaxdm.estimators.method import Options
from jaxdm.estimators.one_nucleus import MassFit, OneNucleusMethod
from jaxdm.estimators.sums import Probe, Sums, probe_index, probe_power
from jaxdm.estimators.weighting import is_spectrum
from jaxdm.experiment.dataset import Dataset
from jaxdm.physics.interactions import Interaction

Cutoffs = tuple[Numbers, ...]
Probes = tuple[Probe, ...]

_NO_DERIVATIVE = (
    "On an expected spectrum, cut-offs that are matched by a search move in steps, so the mass has "
    'no useful derivative. Give matching a mass, use method="score", or use jaxdm.forecast.'
)


class Pair:
    """The sums of two data sets. Results keep their order.

    Args:
        scanned: whether many cut-offs will be tried.
        heavy_fixed: whether matching leaves the heavier target's window alone.
    """

    def __init__(
        self,
        datasets: Sequence[Dataset],
        interaction: Interaction,
        max_order: int,
        *,
        scanned: bool,
        heavy_fixed: bool,
    ) -> None:
        self.detectors = [dataset.detector for dataset in datasets]
        self.axis = MassAxis.of(datasets)
        self.lighter = 0 if self.detectors[0].target.mass == self.axis.light else 1
        self._movable = [index == self.lighter or not heavy_fixed for index in (0, 1)]
        self.sums = [
            Sums(dataset, interaction, max_order, scanned=scanned and movable)
            for dataset, movable in zip(datasets, self._movable, strict=True)
        ]
        self._unmoved = {
            k: self._probed(k, top)
            for k, top in enumerate(self.own_cutoffs())
            if not self._movable[k]
        }

    def own_cutoffs(self) -> Cutoffs:
        return tuple(detector.window[1] for detector in self.detectors)

    def matched_cutoffs(self, position: Array) -> Cutoffs:
        """Cut-offs at equal speed: the window that reaches the higher speed is shortened.

        At a position of NaN neither is.
        """
        ratio = self.axis.ratio(position)
        scales = [self.axis.energy_per_squared_speed(ratio, d.target.mass) for d in self.detectors]
        tops = self.own_cutoffs()
        return tuple(
            jnp.fmin(tops[k], tops[1 - k] * scales[k] / scales[1 - k]) if movable else tops[k]
            for k, movable in enumerate(self._movable)
        )

    def best_matched_position(self, probes: Probes) -> Array:
        """The minimum of χ² with the cut-offs tied to the trial mass; NaN if there is none."""

        def tied(position: Array) -> Array:
            probed = self.probed(self.matched_cutoffs(position))
            # A background can push the corrected total below zero, where χ² means nothing.
            positive = jnp.minimum(*(own.values[probe_index("rate")] for own in probed)) > 0
            return jnp.where(positive, self.chi_square(probed, probes)(position), jnp.nan)

        # A loop over the passes would copy the running sums.
        position = zoom_to_minimum(tied, 0.0, 1.0, points=24, passes=2, unroll=True)[1].lowest()
        return jax.lax.stop_gradient(position)

    def probed(self, cutoffs: Cutoffs) -> list[Correlated]:
        return [self._unmoved.get(k) or self._probed(k, own) for k, own in enumerate(cutoffs)]

    def _probed(self, index: int, cutoff: Numbers) -> Correlated:
        probed = _mapped(self.sums[index].below(cutoff), self.sums[index].probes)
        return probed if jnp.ndim(cutoff) else probed.stacked()

    def chi_square(self, probed: Sequence[Correlated], probes: Probes) -> Curve:
        """χ² along the mass axis."""
        curve = functools.partial(_chi_square, self.axis, probes)
        return Partial(curve, probed[self.lighter], probed[1 - self.lighter])

    def influences(self, function: Callable[[list[Array]], Array], cutoffs: Cutoffs) -> list[Array]:
        """How a function of both data sets' probes responds to each source of scatter."""

        def of_statistics(statistics: list[list[Array]]) -> Array:
            return function(
                [jnp.stack(s.probes(own)) for s, own in zip(self.sums, statistics, strict=True)]
            )

        both = list(zip(self.sums, cutoffs, strict=True))
        slopes = jax.grad(of_statistics)([sums.below(cutoff).values for sums, cutoff in both])
        return [
            sums.influence(slope, cutoff)
            for slope, (sums, cutoff) in zip(slopes, both, strict=True)
        ]

    def statuses(self, cutoffs: Cutoffs, probes: Probes) -> list[Array]:
        return [
            sums.status(cutoff, min_events=MIN_EVENTS, needs_rate=-1 in probes)
            for sums, cutoff in zip(self.sums, cutoffs, strict=True)
        ]


class PairMethod(OneNucleusMethod):
    """The methods of Drees and Shan, which match two targets' cut-offs and compare their probes."""

    statistic: ClassVar[str] = "chi2"
    takes_pair: ClassVar[bool] = True

    order: int = eqx.field(static=True)
    max_order: int = eqx.field(static=True)
    matching: str = eqx.field(static=True)
    matching_mass: Numbers

    @classmethod
    def configured(cls, options: Options) -> Self:
        order, max_order, matching, confidence = options
        how, mass = (matching, None) if isinstance(matching, str) else ("at-mass", matching)
        return cls(confidence, order or 1, max_order, how, mass)

    @property
    @abc.abstractmethod
    def probes(self) -> Probes:
        """What it compares."""

    @abc.abstractmethod
    def solve(self, pair: Pair, cutoffs: Cutoffs, data_status: Array) -> MassFit:
        """The mass with these cut-offs."""

    @property
    def all_probes(self) -> Probes:
        return (-1, "rate", *range(1, self.max_order + 1))

    @property
    def _scans(self) -> bool:
        return self.matching in ("algorithmic", "lighter")

    @property
    def _needed_probes(self) -> Probes:
        """The χ² that picks the cut-offs needs them all, even if the method does not."""
        return self.probes + (self.all_probes if self._scans else ())

    def review(self, datasets: Sequence[Dataset], interaction: Interaction, mass: Estimate) -> None:
        super().review(datasets, interaction, mass)
        warn_of_first_bins(datasets, at_zero_threshold=-1 in self._needed_probes)
        warn_of_thresholds(datasets, mass)

    def fit(self, datasets: Sequence[Dataset], interaction: Interaction) -> MassFit:
        highest = max(0, *map(probe_power, self._needed_probes))
        if self._scans and any(map(is_spectrum, datasets)):
            datasets, interaction = no_derivative((datasets, interaction), _NO_DERIVATIVE)
        fixed = self.matching == "lighter"
        pair = Pair(datasets, interaction, highest, scanned=self._scans, heavy_fixed=fixed)
        cutoffs = pair.own_cutoffs()
        bad_mass = not_found = jnp.zeros((), bool)
        if self.matching == "at-mass":
            cutoffs = pair.matched_cutoffs(pair.axis.position(self.matching_mass))
            bad_mass = ~(self.matching_mass > 0)
        elif self._scans:
            position = pair.best_matched_position(self.all_probes)
            cutoffs, not_found = pair.matched_cutoffs(position), jnp.isnan(position)
        status = first_failure(
            (bad_mass, Status.INVALID_INPUT),
            *pair.statuses(cutoffs, self._needed_probes),
            (not_found, Status.SINGULAR_COVARIANCE),
        )
        return self.solve(pair, cutoffs, status)


_mapped = jax.jit(Correlated.map)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _chi_square(
    axis: MassAxis, probes: Probes, light: Correlated, heavy: Correlated, position: Array
) -> Array:
    ratio = axis.ratio(position)
    indices = [probe_index(probe) for probe in probes]
    factors = [ratio ** probe_power(probe) for probe in probes]

    def difference(i: int) -> Array:
        return light.values[indices[i]] - factors[i] * heavy.values[indices[i]]

    def covariance(i: int, j: int) -> Array:
        entry = indices[i], indices[j]
        return light.covariance(*entry) + factors[i] * factors[j] * heavy.covariance(*entry)

    return chi_square([difference(i) for i in range(len(probes))], covariance)
