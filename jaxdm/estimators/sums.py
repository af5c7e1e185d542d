"""The statistics r(Q_min) and I_n = Σ Q^((n−1)/2) / F², with their covariance, for any cut-off."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxdm.core.correlated import Correlated, Vector, symmetric
from jaxdm.core.estimate import Status, first_failure
from jaxdm.core.quadrature import gauss_legendre_in_root, running_total
from jaxdm.core.validation import Numbers, Scalar
from jaxdm.estimators.bins import BACKGROUND_POINTS, fit_first_bin
from jaxdm.estimators.propagation import varied, weight_variances
from jaxdm.estimators.weighting import efficiency, form_factor, reciprocal
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.detector import Detector


class _EventTerms(NamedTuple):
    """What each event adds to each I_n, and to the covariance of I_n with r and with each I_m."""

    integrals: Any
    covariance: Any


class Sums:
    """One run's statistics (r, then I_n for each of ``orders``), less a declared background's.

    r comes from the whole first bin, wherever the cut-off lies.
    """

    def __init__(self, dataset: Dataset, orders: Sequence[int]) -> None:
        self.dataset, self.orders = dataset, tuple(orders)
        weights, variances = jnp.asarray(dataset.weights), weight_variances(dataset)

        def threshold_rate(weights: Array, pull: Array) -> tuple[Array, Array]:
            fit = fit_first_bin(varied(dataset, weights, pull))
            return fit.lower_edge_rate, fit.status

        (self._rate, self._first_bin_status), (rate_by_event, self._rate_by_pull) = (
            jax.value_and_grad(threshold_rate, (0, 1), has_aux=True)(weights, 0.0)
        )
        self._rate_variance = (variances * rate_by_event**2).sum()
        # I_n is linear in the weights, so each event's term is also its derivative.
        terms = _integrands(dataset.detector, dataset.energies, weights, self.orders)
        by_event = (rate_by_event, *terms)
        self._terms = _EventTerms(
            [weights * term for term in terms],
            {
                (i, j): variances * by_event[i] * by_event[j]
                for i in range(1, len(by_event))
                for j in range(i + 1)
            },
        )
        self._background = _background_integrals(dataset.detector, self.orders)

    def below(self, cutoff: Scalar) -> Correlated:
        kept = self.dataset.energies <= cutoff
        sums = jax.tree.map(lambda terms: jnp.where(kept, terms, 0.0).sum(), self._terms)
        return self._assemble(sums, cutoff)

    def running(self) -> Callable[[Array], Correlated]:
        """Like ``below``, for many cut-offs: each is a look-up in cumulative sums."""
        tables = jax.tree.map(running_total, self._terms)

        def below(cutoffs: Array) -> Correlated:
            kept = jnp.searchsorted(self.dataset.energies, cutoffs, side="right")
            return self._assemble(jax.tree.map(lambda table: table[kept], tables), cutoffs)

        return below

    def status(self, cutoff: Scalar, *, min_events: int, needs_rate: bool) -> Array:
        """Whether the statistics can be used. At zero threshold only ⟨1/v⟩ needs the rate."""
        dataset = self.dataset
        threshold = dataset.detector.window[0]
        integrals = self.below(cutoff).values[1:]
        events = ((dataset.energies <= cutoff) & (dataset.weights > 0)).sum()
        bad_first_bin = (self._first_bin_status != Status.OK.value) & (needs_rate | (threshold > 0))
        return first_failure(
            (is_invalid(dataset) | ~jnp.isfinite(integrals[0]), Status.INVALID_INPUT),
            (cutoff <= threshold, Status.NO_SHARED_SPEEDS),
            (events < min_events, Status.TOO_FEW_EVENTS),
            (bad_first_bin, self._first_bin_status),
            (jnp.stack(integrals).min() <= 0, Status.BACKGROUND_EXCEEDS_SIGNAL),
        )

    def _assemble(self, sums: _EventTerms, cutoff: Numbers) -> Correlated:
        entries = {(0, 0): self._rate_variance, **sums.covariance}
        size = len(self.orders) + 1
        if (background := self.dataset.detector.background) is None:
            return Correlated(
                (self._rate, *sums.integrals), symmetric(size, lambda *ij: entries[ij])
            )
        shares = self._background(cutoff)
        integrals = (own - share for own, share in zip(sums.integrals, shares, strict=True))
        by_pull = (self._rate_by_pull, *(-background.uncertainty * share for share in shares))
        covariance = symmetric(size, lambda i, j: entries[i, j] + by_pull[i] * by_pull[j])
        return Correlated((self._rate, *integrals), covariance)


def is_invalid(dataset: Dataset) -> Array:
    """Whether bad numbers got past the constructors, which cannot check them under ``jit``."""
    detector = dataset.detector
    threshold, cutoff = detector.window
    valid = jnp.isfinite(dataset.count + detector.exposure) & (detector.exposure > 0)
    if detector.background is not None:
        valid &= detector.background.events >= 0
    return ~(valid & (threshold >= 0) & (cutoff > threshold))


def _integrands(detector: Detector, energy: Array, weights: Array, orders: Sequence[int]) -> Vector:
    """Q^((n−1)/2) / (F² ε) for each order n."""
    root = jnp.sqrt(jnp.where(weights == 0, 1.0, energy))
    base = reciprocal(root * form_factor(detector, energy) * efficiency(detector)(energy), weights)
    return tuple(base * root**order for order in orders)


def _background_integrals(detector: Detector, orders: Sequence[int]) -> Callable[[Numbers], Vector]:
    """The declared background's expected share of each I_n, as a function of the cut-off."""
    if (background := detector.background) is None:
        return lambda cutoff: ()
    edges = background.grid(BACKGROUND_POINTS)
    nodes, widths = gauss_legendre_in_root(edges, 4)
    expected = widths * background.rate(nodes)
    tables = [
        running_total((expected * term).sum(axis=1))
        for term in _integrands(detector, nodes, widths, orders)
    ]
    return lambda cutoff: tuple(jnp.interp(cutoff, edges, table) for table in tables)
