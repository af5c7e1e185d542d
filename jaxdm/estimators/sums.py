"""The statistics r(Q_min) and I_n with their covariance, and the moments that follow from them.

Here I_n = Σ Q^((n−1)/2) / S(Q), with the interaction's S = A² F² where the paper has F².
"""

import functools
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxdm.core.correlated import Correlated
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

    r comes from the whole first bin, wherever the cut-off lies. With ``scanned``, many cut-offs
    will be tried, and each is a look-up in running sums.
    """

    def __init__(
        self, dataset: Dataset, interaction: Interaction, max_order: int, *, scanned: bool = False
    ) -> None:
        self.dataset, self.detector, self._interaction = dataset, dataset.detector, interaction
        self._orders, weights = np.arange(max_order + 1), jnp.asarray(dataset.weights)

        def threshold_rate(weights: Array, pulls: Array) -> tuple[Array, Array]:
            fit = fit_first_bin(varied(dataset, weights, pulls))
            return fit.lower_edge_rate, fit.status

        (self._rate, self._first_bin_status), (self._rate_by_event, self._rate_by_pull) = (
            jax.value_and_grad(threshold_rate, (0, 1), has_aux=True)(weights, no_pulls(dataset))
        )
        variances = weight_variances(dataset)
        self._rate_variance = (variances * self._rate_by_event**2).sum()
        self._root, self._term = self._integrand(dataset.energies, weights)
        # I_n is linear in the weights, so each event's term is also its derivative.
        self._events = _Event(
            self._root, self._term, self._rate_by_event, weights, dataset.variances
        )
        self._running = _running_sums(self._events, max_order) if scanned else None
        self._backgrounds = list(map(self._tabulated, self.detector.backgrounds.values()))
        threshold = jnp.asarray(self.detector.window[0])
        boundary = 2 / strength(self.detector, interaction, threshold)
        self._boundary = boundary * safe_sqrt(threshold) ** np.arange(max_order + 2.0)

    def below(self, cutoff: Numbers) -> Correlated:
        """The statistics of the events up to the cut-off, or if ``scanned`` up to each of many."""
        if self._running is None or (is_spectrum(self.dataset) and not jnp.ndim(cutoff)):
            series = _series(self._events, self._orders[-1])
            sums = series @ share_below(self.dataset, cutoff)
        else:
            sums = _look_up(self._running, self.dataset.energies, cutoff)
        size, shape = len(self._orders), jnp.shape(cutoff)
        values = [jnp.broadcast_to(self._rate, shape), *(sums[n] for n in range(size))]

        def covariance(i: int, j: int) -> Array:
            if i == 0:
                return jnp.broadcast_to(self._rate_variance, shape)
            return sums[size + i - 1] if j == 0 else sums[2 * size + i + j - 2]

        statistics = Correlated.of(values, covariance)
        for shares, by_pull in self._background_terms(cutoff):
            statistics = _less_background(statistics, shares, by_pull)
        return statistics

    def influence(self, slopes: Sequence[Array], cutoff: Scalar) -> Float[Array, " sources"]:
        """How a function with these slopes responds to 1σ of each weight and each background."""
        by_integrals = functools.reduce(
            lambda inner, slope: inner * self._root + slope, slopes[:0:-1]
        )
        kept = safe_sqrt(share_below(self.dataset, cutoff))
        by_event = slopes[0] * self._rate_by_event + kept * self._term * by_integrals
        by_pulls = [jnp.stack(slopes) @ by_pull for _, by_pull in self._background_terms(cutoff)]
        return jnp.append(by_event * safe_sqrt(weight_variances(self.dataset)), jnp.array(by_pulls))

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
            (functools.reduce(jnp.minimum, integrals) <= 0, Status.BACKGROUND_EXCEEDS_SIGNAL),
        )

    def totals(self, statistics: Sequence[Array]) -> list[Array]:
        """T_n = 2 Q_min^((n+1)/2) r(Q_min) / S(Q_min) + (n+1) I_n for n = −1, 0, 1, …

        T_0 is the paper's 1/N_m, divided by A².
        """
        return _totals(self._boundary, statistics)

    @property
    def probes(self) -> Partial:
        """From the statistics to the paper's f_i without their factors of the WIMP mass.

        Multiplied by (m + m_N) to the ``probe_power``, each is the same for every target.
        """
        root = self.detector.target.mass**0.5
        scales = [
            root,
            self.detector.exposure * root,
            *(root ** -float(n) for n in self._orders[1:]),
        ]
        return Partial(_probes, self._boundary, scales)

    def _integrand(self, energy: Array, weights: Array) -> tuple[Array, Array]:
        """√Q, and the term 1 / (√Q S ε) of I_0."""
        root = jnp.sqrt(jnp.where(weights == 0, 1.0, energy))
        response = strength(self.detector, self._interaction, energy)
        return root, reciprocal(root * response * efficiency(self.detector)(energy), weights)

    def _tabulated(self, background: Background) -> tuple[Scalar, Array, Array]:
        """Its uncertainty, cut-offs, and its expected share of each I_n below them."""
        edges = background.grid(BACKGROUND_POINTS)
        nodes, widths = gauss_legendre_in_root(edges, 4)
        root, term = self._integrand(nodes, widths)
        terms = jnp.stack(
            [term * widths * background.rate(nodes) * root**n for n in self._orders.tolist()]
        )
        shares = jnp.pad(prefix_sums(terms.sum(axis=-1)), [(0, 0), (1, 0)])
        return background.uncertainty, edges, shares

    def _background_terms(self, cutoff: Numbers) -> list[tuple[Array, Array]]:
        """Each background's share of each I_n, and each statistic's response to 1σ of it."""
        terms = []
        for k, (uncertainty, edges, tables) in enumerate(self._backgrounds):
            shares = jax.vmap(jnp.interp, (None, None, 0))(cutoff, edges, tables)
            rate = jnp.broadcast_to(self._rate_by_pull[k], shares[:1].shape)
            terms.append((shares, jnp.concatenate([rate, -uncertainty * shares])))
        return terms


class _Event(NamedTuple):
    """One event or all: √Q, the term of I_0, ∂r/∂w, the weight w, and its variance if not w."""

    root: Array
    term: Array
    rate_slope: Array
    weight: Array
    variance: Array | None


def _series(event: _Event, max_order: int) -> Float[Array, "series ..."]:
    """The terms of each I_n, of cov(r, I_n), and of cov(I_n, I_m), which goes by n + m."""
    lengths = [max_order + 1, max_order + 1, 2 * max_order + 1]
    kinds, powers = np.repeat([0, 1, 2], lengths), np.concatenate(list(map(np.arange, lengths)))
    # Four doubles fill a vector register.
    kinds, powers = (
        np.pad(x, (0, -len(x) % 4)).reshape(-1, *[1] * event.root.ndim) for x in (kinds, powers)
    )
    root, term, rate_slope, weight, variance = jax.tree.map(lambda own: own[None], event)
    spread = (weight if variance is None else variance) * jnp.where(kinds == 1, rate_slope, term)
    series = term * jnp.where(kinds == 0, weight, spread)
    for bit in range(int(powers.max()).bit_length()):
        series *= jnp.where(powers >> bit & 1 == 1, root**2**bit, 1.0)
    return series


@functools.partial(jax.jit, static_argnums=1)
def _running_sums(events: _Event, max_order: int) -> Float[Array, "events series"]:
    """Event by event and in place: in a batch each step serves every run, unlike a ``cumsum``."""

    def add(event: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, sums = state
        place: Any = {"axis": 0, "allow_negative_indices": False}
        sums += jax.lax.dynamic_index_in_dim(table, event, keepdims=False, **place)
        return jax.lax.dynamic_update_index_in_dim(table, sums, event, **place), sums

    terms = jax.vmap(functools.partial(_series, max_order=max_order))(events)
    return jax.lax.fori_loop(0, len(terms), add, (terms, jnp.zeros(terms.shape[1])))[0]


@jax.jit
def _look_up(running: Array, energies: Array, cutoff: Numbers) -> Float[Array, "series ..."]:
    """The search has one number to carry, where ``searchsorted`` has two and twice the kernels."""
    size = len(energies)

    def halve(step: int, kept: Array) -> Array:
        more = jnp.minimum(kept + (2 ** (size.bit_length() - 1) >> step), size)
        return jnp.where(jnp.take(energies, more - 1, mode="clip") <= cutoff, more, kept)

    kept = jax.lax.fori_loop(0, size.bit_length(), halve, jnp.zeros(jnp.shape(cutoff), int))
    sums = jnp.moveaxis(jnp.take(running, kept - 1, axis=0, mode="clip"), -1, 0)
    return jnp.where((kept > 0)[None], sums, 0.0)


def _less_background(statistics: Correlated, shares: Array, by_pull: Array) -> Correlated:
    rate, *integrals = statistics.values
    values = [rate, *(integral - shares[n] for n, integral in enumerate(integrals))]
    return Correlated.of(values, lambda i, j: statistics.covariance(i, j) + by_pull[i] * by_pull[j])


def _totals(boundary: Array, statistics: Sequence[Array]) -> list[Array]:
    rate, *integrals = statistics
    return [
        boundary[0] * rate,
        *(boundary[n] * rate + n * own for n, own in enumerate(integrals, 1)),
    ]


def _probes(boundary: Array, scales: Sequence[Scalar], statistics: Sequence[Array]) -> list[Array]:
    totals = _totals(boundary, statistics)
    inverse = 1 / totals[1]
    return [scale * inverse * (1 if n == 1 else totals[n]) for n, scale in enumerate(scales)]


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
    influence = sums.influence(slopes, cutoff)
    status = sums.status(cutoff, min_events=1, needs_rate=False)
    return Normalisation(value, (influence**2).sum(), status, influence)
