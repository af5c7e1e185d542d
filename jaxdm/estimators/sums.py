"""The statistics r(Q_min) and I_n = Σ Q^((n−1)/2) / F², with their covariance, for any cut-off."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdm.core.correlated import Correlated
from jaxdm.core.estimate import Status, first_failure
from jaxdm.core.prefix_sums import prefix_sums
from jaxdm.core.quadrature import gauss_legendre_in_root
from jaxdm.core.validation import Numbers, Scalar
from jaxdm.estimators.bins import BACKGROUND_POINTS, fit_first_bin
from jaxdm.estimators.propagation import varied, weight_variances
from jaxdm.estimators.weighting import efficiency, form_factor, reciprocal
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.detector import Detector


class Sums:
    """One run's statistics (r, I_0, …, I_max_order), less those of a declared background.

    r comes from the whole first bin, wherever the cut-off lies.
    """

    def __init__(self, dataset: Dataset, max_order: int) -> None:
        self.dataset = dataset
        weights = jnp.asarray(dataset.weights)

        def threshold_rate(weights: Array, pull: Array) -> tuple[Array, Array]:
            fit = fit_first_bin(varied(dataset, weights, pull))
            return fit.lower_edge_rate, fit.status

        (self._rate, self._first_bin_status), (rate_by_event, self._rate_by_pull) = (
            jax.value_and_grad(threshold_rate, (0, 1), has_aux=True)(weights, 0.0)
        )
        # I_n is linear in the weights, so each event's term is also its derivative.
        self._terms = _integrands(dataset.detector, dataset.energies, weights, max_order)
        self._by_event = jnp.concatenate([rate_by_event[None], self._terms])
        self._background = _background_integrals(dataset.detector, max_order)

    def below(self, cutoff: Numbers) -> Correlated:
        """The statistics of the events up to the cut-off."""
        kept = jnp.where(self.dataset.energies <= cutoff, self.dataset.weights, 0.0)
        values = jnp.concatenate([self._rate[None], self._terms @ kept])
        by_event = self._event_influence(cutoff)
        return self._corrected(Correlated(values, by_event @ by_event.T), cutoff)

    def influence(self, cutoff: Scalar) -> Float[Array, "statistics sources"]:
        """Each statistic's response to 1σ of each event's weight, and last of the background."""
        by_pull = self._background_terms(cutoff)[1]
        return jnp.column_stack([self._event_influence(cutoff), by_pull])

    def status(self, cutoff: Scalar, *, min_events: int, needs_rate: bool) -> Array:
        """Whether the statistics can be used. At zero threshold only ⟨1/v⟩ needs the rate."""
        dataset = self.dataset
        threshold = dataset.detector.window[0]
        integrals = self.below(cutoff).values[1:]
        events = ((dataset.energies <= cutoff) & (dataset.weights > 0)).sum(dtype=float)
        bad_first_bin = (self._first_bin_status != Status.OK.value) & (needs_rate | (threshold > 0))
        return first_failure(
            (is_invalid(dataset.detector) | ~jnp.isfinite(integrals[0]), Status.INVALID_INPUT),
            (cutoff <= threshold, Status.NO_SHARED_SPEEDS),
            (events < min_events, Status.TOO_FEW_EVENTS),
            (bad_first_bin, self._first_bin_status),
            (integrals.min() <= 0, Status.BACKGROUND_EXCEEDS_SIGNAL),
        )

    def _event_influence(self, cutoff: Scalar) -> Float[Array, "statistics events"]:
        is_rate = np.arange(len(self._by_event)) == 0
        kept = (self.dataset.energies <= cutoff)[None] | is_rate[:, None]
        return jnp.where(kept, self._by_event * jnp.sqrt(weight_variances(self.dataset))[None], 0.0)

    def _background_terms(self, cutoff: Numbers) -> tuple[Array, Array]:
        """The background's share of each I_n, and each statistic's response to 1σ of it."""
        background = self.dataset.detector.background
        if background is None or self._background is None:
            return jnp.zeros(len(self._terms)), jnp.zeros(len(self._by_event))
        edges, tables = self._background
        shares = jax.vmap(lambda table: jnp.interp(cutoff, edges, table))(tables)
        rate = jnp.broadcast_to(self._rate_by_pull, shares[:1].shape)
        return shares, jnp.concatenate([rate, -background.uncertainty * shares])

    def _corrected(self, statistics: Correlated, cutoff: Numbers) -> Correlated:
        if self._background is None:
            return statistics
        shares, by_pull = self._background_terms(cutoff)
        values = jnp.concatenate([statistics.values[:1], statistics.values[1:] - shares])
        return Correlated(values, statistics.covariance + by_pull[:, None] * by_pull[None])


class RunningSums(Sums):
    """The same for many cut-offs at once: each is a look-up in cumulative sums."""

    def __init__(self, dataset: Dataset, max_order: int) -> None:
        super().__init__(dataset, max_order)
        # cov(I_n, I_m) depends only on n + m, so the lowest and highest order give all of it.
        variances, rate_by_event = weight_variances(dataset), self._by_event[0]
        spreads = [variances * row for row in (rate_by_event, self._terms[0], self._terms[-1])]
        factors = jnp.stack([dataset.weights, *spreads])
        # Fused with the reshaping that follows, the products would not be vectorised.
        series = jax.lax.optimization_barrier(factors[:, None] * self._terms[None])
        self._running = prefix_sums(series)
        self._rate_variance = (spreads[0] * rate_by_event).sum()

    def below(self, cutoff: Numbers) -> Correlated:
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


def is_invalid(detector: Detector) -> Array:
    """Whether bad numbers got past the constructors, which cannot check them under ``jit``."""
    threshold, cutoff = detector.window
    valid = jnp.isfinite(detector.exposure) & (detector.exposure > 0)
    if detector.background is not None:
        valid &= detector.background.events >= 0
    return ~(valid & (threshold >= 0) & (cutoff > threshold))


def _integrands(detector: Detector, energy: Array, weights: Array, max_order: int) -> Array:
    """Q^((n−1)/2) / (F² ε) for each order n."""
    root = jnp.sqrt(jnp.where(weights == 0, 1.0, energy))
    base = reciprocal(root * form_factor(detector, energy) * efficiency(detector)(energy), weights)
    orders = np.arange(max_order + 1).reshape(-1, *[1] * root.ndim)
    terms = base[None]
    for order in range(max_order):
        terms *= jnp.where(orders > order, root[None], 1.0)
    return terms


def _background_integrals(detector: Detector, max_order: int) -> tuple[Array, Array] | None:
    """Cut-offs, and the declared background's expected share of each I_n below them."""
    if (background := detector.background) is None:
        return None
    edges = background.grid(BACKGROUND_POINTS)
    nodes, widths = gauss_legendre_in_root(edges, 4)
    terms = (
        _integrands(detector, nodes, widths, max_order) * (widths * background.rate(nodes))[None]
    )
    return edges, jnp.pad(prefix_sums(terms.sum(axis=-1)), [(0, 0), (1, 0)])
