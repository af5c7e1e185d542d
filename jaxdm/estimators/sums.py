"""The statistics r(Q_min) and I_n with their covariance, and the moments that follow from them.

Here I_n = Σ Q^((n−1)/2) / S(Q), with the interaction's S = A² F² where the paper has F².
"""

from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdm.core.correlated import Correlated, total
from jaxdm.core.estimate import Status, first_failure
from jaxdm.core.prefix_sums import prefix_sums
from jaxdm.core.quadrature import gauss_legendre_in_root, safe_sqrt
from jaxdm.core.validation import Numbers, Scalar
from jaxdm.estimators.first_bin import BACKGROUND_POINTS, fit_first_bin
from jaxdm.estimators.weighting import (
    efficiency,
    is_blind,
    is_spectrum,
    no_pulls,
    reciprocal,
    share_below,
    strength,
    varied,
    weight_variances,
)
from jaxdm.experiment.dataset import Dataset
from jaxdm.physics.backgrounds import Background
from jaxdm.physics.interactions import Interaction

Probe: TypeAlias = int | Literal["rate"]
"""Something that two targets must agree on: the moment of this order, or the total rate."""


def probe_index(probe: Probe) -> int:
    """Probes line up with the statistics (r, I_0, I_1, …): −1, the rate, 1, 2, …"""
    return 1 if probe == "rate" else probe + 1


def probe_power(probe: Probe) -> int:
    return -1 if probe == "rate" else probe


class Sums:
    """One run's statistics (r, I_0, …, I_max_order), less those of declared backgrounds.

    r comes from the whole first bin, wherever the cut-off lies.
    """

    def __init__(self, dataset: Dataset, interaction: Interaction, max_order: int) -> None:
        self.dataset, self.detector, self._interaction = dataset, dataset.detector, interaction
        self._max_order, weights = max_order, jnp.asarray(dataset.weights)

        def threshold_rate(weights: Array, pulls: Array) -> tuple[Array, Array]:
            fit = fit_first_bin(varied(dataset, weights, pulls))
            return fit.lower_edge_rate, fit.status

        (self._rate, self._first_bin_status), (rate_by_event, self._rate_by_pull) = (
            jax.value_and_grad(threshold_rate, (0, 1), has_aux=True)(weights, no_pulls(dataset))
        )
        # I_n is linear in the weights, so each event's term is also its derivative.
        self._terms = self._integrands(dataset.energies, weights)
        self._by_event = jnp.concatenate([rate_by_event[None], self._terms])
        self._backgrounds = list(map(self._tabulated, self.detector.backgrounds.values()))

    def below(self, cutoff: Numbers) -> Correlated:
        """The statistics of the events up to the cut-off."""
        kept = share_below(self.dataset, cutoff)
        values = jnp.concatenate([self._rate[None], self._terms @ (kept * self.dataset.weights)])
        by_event = self._event_influence(kept)
        return self._corrected(Correlated(values, by_event @ by_event.T), cutoff)

    def influence(self, cutoff: Scalar) -> Float[Array, "statistics sources"]:
        """Each statistic's response to 1σ of each event's weight, and last of each background."""
        by_event = self._event_influence(share_below(self.dataset, cutoff))
        return jnp.column_stack([by_event, *(own for _, own in self._background_terms(cutoff))])

    def status(self, cutoff: Scalar, *, min_events: int, needs_rate: bool) -> Array:
        """Whether the statistics can be used. At zero threshold only ⟨1/v⟩ needs the rate."""
        dataset, threshold = self.dataset, self.detector.window[0]
        integrals = self.below(cutoff).values[1:]
        events = ((dataset.energies <= cutoff) & (dataset.weights > 0)).sum(dtype=float)
        bad_first_bin = (self._first_bin_status != Status.OK.value) & (needs_rate | (threshold > 0))
        invalid = ~jnp.isfinite(integrals[0]) | is_blind(self.detector)
        return first_failure(
            (invalid | jnp.logical_not(self.detector.is_valid), Status.INVALID_INPUT),
            (cutoff <= threshold, Status.NO_SHARED_SPEEDS),
            (events < min_events, Status.TOO_FEW_EVENTS),
            (bad_first_bin, self._first_bin_status),
            (integrals.min() <= 0, Status.BACKGROUND_EXCEEDS_SIGNAL),
        )

    def totals(self, statistics: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
        """T_n = 2 Q_min^((n+1)/2) r(Q_min) / S(Q_min) + (n+1) I_n for n = −1, 0, 1, …

        T_0 is the paper's 1/N_m, divided by A².
        """
        threshold = jnp.asarray(self.detector.window[0])
        powers = np.arange(len(statistics), dtype=float)
        boundary = 2 * safe_sqrt(threshold) ** powers
        boundary /= strength(self.detector, self._interaction, threshold)
        by_rate = _column(boundary, statistics) * statistics[:1]
        return by_rate + _column(powers, statistics) * statistics

    def probes(self, statistics: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
        """The paper's f_i without their factors that depend on the WIMP mass.

        Multiplied by (m + m_N) to the ``probe_power``, each is the same for every target.
        """
        target, orders = self.detector.target, np.arange(len(statistics)) - 1
        totals = self.totals(statistics)
        moments = totals * _column(target.mass ** (-orders / 2), statistics)
        rate = self.detector.exposure * target.mass**0.5
        return jnp.where(_column(orders == 0, statistics), rate, moments) * (1 / totals[1:2])

    def _integrands(self, energy: Array, weights: Array) -> Array:
        """Q^((n−1)/2) / (S ε) for each order n."""
        root = jnp.sqrt(jnp.where(weights == 0, 1.0, energy))
        response = strength(self.detector, self._interaction, energy)
        terms = reciprocal(root * response * efficiency(self.detector)(energy), weights)[None]
        orders = np.arange(self._max_order + 1).reshape(-1, *[1] * root.ndim)
        for order in range(self._max_order):
            terms *= jnp.where(orders > order, root[None], 1.0)
        return terms

    def _tabulated(self, background: Background) -> tuple[Scalar, Array, Array]:
        """Its uncertainty, cut-offs, and its expected share of each I_n below them."""
        edges = background.grid(BACKGROUND_POINTS)
        nodes, widths = gauss_legendre_in_root(edges, 4)
        terms = self._integrands(nodes, widths) * (widths * background.rate(nodes))[None]
        shares = jnp.pad(prefix_sums(terms.sum(axis=-1)), [(0, 0), (1, 0)])
        return background.uncertainty, edges, shares

    def _event_influence(self, kept: Array) -> Float[Array, "statistics events"]:
        is_rate = np.arange(len(self._by_event)) == 0
        scatter = safe_sqrt(weight_variances(self.dataset))
        return (
            self._by_event * scatter[None] * jnp.where(is_rate[:, None], 1, safe_sqrt(kept)[None])
        )

    def _background_terms(self, cutoff: Numbers) -> list[tuple[Array, Array]]:
        """Each background's share of each I_n, and each statistic's response to 1σ of it."""
        terms = []
        for k, (uncertainty, edges, tables) in enumerate(self._backgrounds):
            shares = jax.vmap(jnp.interp, (None, None, 0))(cutoff, edges, tables)
            rate = jnp.broadcast_to(self._rate_by_pull[k], shares[:1].shape)
            terms.append((shares, jnp.concatenate([rate, -uncertainty * shares])))
        return terms

    def _corrected(self, statistics: Correlated, cutoff: Numbers) -> Correlated:
        if not self._backgrounds:
            return statistics
        shares, by_pull = zip(*self._background_terms(cutoff), strict=True)
        values = jnp.concatenate([statistics.values[:1], statistics.values[1:] - total(shares)])
        added = total(own[:, None] * own[None] for own in by_pull)
        return Correlated(values, statistics.covariance + added)


class RunningSums(Sums):
    """The same for many cut-offs at once: each is a look-up in cumulative sums."""

    def __init__(self, dataset: Dataset, interaction: Interaction, max_order: int) -> None:
        super().__init__(dataset, interaction, max_order)
        # cov(I_n, I_m) depends only on n + m, so the lowest and highest order give all of it.
        variances, rate_by_event = weight_variances(dataset), self._by_event[0]
        spreads = [variances * row for row in (rate_by_event, self._terms[0], self._terms[-1])]
        factors = jnp.stack([dataset.weights, *spreads])
        # Fused with the reshaping that follows, the products would not be vectorised.
        series = jax.lax.optimization_barrier(factors[:, None] * self._terms[None])
        self._running = prefix_sums(series)
        self._rate_variance = (spreads[0] * rate_by_event).sum()

    def below(self, cutoff: Numbers) -> Correlated:
        if is_spectrum(self.dataset) and not jnp.ndim(cutoff):
            return super().below(cutoff)
        energies = self.dataset.energies
        found = _look_up(self._running, self._rate, self._rate_variance, energies, cutoff)
        return self._corrected(found, cutoff)


@jax.jit
def _look_up(
    running: Array, rate: Array, rate_variance: Array, energies: Array, cutoff: Numbers
) -> Correlated:
    method = "scan" if jnp.ndim(cutoff) else "compare_all"
    kept = jnp.searchsorted(energies, cutoff, side="right", method=method)
    sums = jnp.take(running, kept - 1, axis=-1, mode="clip") * (kept > 0)[None, None]
    shape = (1, *jnp.shape(cutoff))
    values = jnp.concatenate([jnp.broadcast_to(rate, shape), sums[0]])
    with_rate = jnp.concatenate([jnp.broadcast_to(rate_variance, shape), sums[1]])
    by_order, orders = jnp.concatenate([sums[2], sums[3, 1:]]), sums.shape[1]
    rows = [jnp.concatenate([sums[1, n, None], by_order[n : n + orders]]) for n in range(orders)]
    return Correlated(values, jnp.stack([with_rate, *rows]))


def _column(coefficients: Numbers, statistics: Array) -> Array:
    return coefficients.reshape(-1, *[1] * (statistics.ndim - 1))


class Normalisation(NamedTuple):
    """T_0, with its response to 1σ of each event's weight and of each background."""

    value: Array
    variance: Array
    status: Array
    influence: Numbers


@jax.jit
def normalisation(dataset: Dataset, interaction: Interaction) -> Normalisation:
    sums, cutoff = Sums(dataset, interaction, max_order=0), dataset.detector.window[1]
    value, slopes = jax.value_and_grad(lambda own: sums.totals(own)[1])(sums.below(cutoff).values)
    influence = (slopes[:, None] * sums.influence(cutoff)).sum(axis=0)
    status = sums.status(cutoff, min_events=1, needs_rate=False)
    return Normalisation(value, (influence**2).sum(), status, influence)
