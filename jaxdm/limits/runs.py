"""The likelihood of many runs at one WIMP mass, as a function of the number of signal events."""

from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxdm.core.validation import Numbers
from jaxdm.experiment.batches import chunk_size_for
from jaxdm.likelihood.concave import Constraint, Maximum, Terms, maximise
from jaxdm.limits.search import Search
from jaxdm.physics.backgrounds import Background

_NO_DENSITY = 1e-100


class Runs(NamedTuple):
    """Each data set's terms. The weights have a row for each run; other arrays may be shared."""

    terms: tuple[Terms, ...]
    chunk: int
    """How many runs are fitted at once. A selection keeps it, and so compiles nothing new."""

    @property
    def size(self) -> int:
        return len(self.terms[0].weights)

    def select(self, rows: NDArray) -> "Runs":
        def pick(axis: int | None, leaf: Numbers) -> Numbers:
            return leaf if axis is None else leaf[rows]

        terms = jax.tree.map(pick, _axes(self.terms), self.terms, is_leaf=lambda x: x is None)
        return Runs(terms, self.chunk)

    def fit(self, signal: ArrayLike | None = None) -> Maximum:
        """Each run's best fit, with the signal free, or held at this many events."""
        ends = (0.0, np.inf) if signal is None else (signal, signal)
        low, high = (np.broadcast_to(np.asarray(end, float), self.size) for end in ends)
        chunks = []
        for start in range(0, self.size, self.chunk):
            rows = np.arange(start, start + self.chunk).clip(max=self.size - 1)
            chunks.append(jax.device_get(_fit(self.select(rows).terms, low[rows], high[rows])))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: self.size], *chunks)


def _axes(terms: tuple[Terms, ...]) -> Any:
    def axis(leaf: Numbers, dimensions: int = 2) -> Any:
        return 0 if np.ndim(leaf) == dimensions else None

    return tuple(
        Terms(
            0,
            axis(own.signal),
            tuple(map(axis, own.backgrounds)),
            tuple(Constraint(*(axis(leaf, 1) for leaf in known)) for known in own.constraints),
        )
        for own in terms
    )


@jax.jit
def _fit(terms: tuple[Terms, ...], low: jax.Array, high: jax.Array) -> Maximum:
    return jax.vmap(maximise, in_axes=(_axes(terms), 0, 0))(terms, low, high)


def constraint_of(background: Background) -> Constraint:
    events = float(background.events)
    return Constraint(events, np.inf if background.free else events * float(background.uncertainty))


@jax.jit
def _density(background: Background, energies: jax.Array) -> jax.Array:
    return background.with_events(1.0).rate(energies)


@jax.jit
def _share_below(background: Background, energies: jax.Array) -> jax.Array:
    return background.with_events(1.0).cumulative(energies)


def background_shares(background: Background, edges: NDArray) -> NDArray[np.float64]:
    """The share of a background's events in each bin."""
    return np.diff(_share_below(background, edges)).clip(min=0)


class Observed:
    """A search's own data, each event with its exact densities."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._terms: dict[str, Terms] = {}
        self.not_background: dict[str, NDArray[np.bool_]] = {}
        """The events, or the filled bins, that no declared background can give."""
        for name, dataset in search.datasets.items():
            weights = search.by_run(dataset.weights)
            backgrounds = dataset.detector.backgrounds.values()
            shapes = tuple(
                np.asarray(_density(background, dataset.energies))
                if dataset.edges is None
                else background_shares(background, np.asarray(dataset.edges))
                for background in backgrounds
            )
            self._terms[name] = Terms(weights, None, shapes, tuple(map(constraint_of, backgrounds)))
            self.not_background[name] = weights > 0
            for background, shape in zip(backgrounds, shapes, strict=True):
                if background.free or background.events > 0:
                    self.not_background[name] &= shape < _NO_DENSITY

    def runs(self, mass: float | None) -> tuple[Runs, dict[str, float]]:
        """The runs at a mass, or with no WIMP, and the most events that a data set left out.

        An event that nothing can give says nothing of the cross section, and is left out.
        """
        signals = {} if mass is None else self._search.signals(mass)
        terms, left_out = [], {}
        for name, own in self._terms.items():
            dataset = self._search.datasets[name]
            if mass is None or name not in signals:
                signal = np.zeros(np.shape(dataset.energies)[-1 if dataset.is_binned else 0 :])
            else:
                signal = self._signal(name, mass) / sum(signals.values())
            impossible = self.not_background[name] & (signal < _NO_DENSITY)
            if name in signals and impossible.any():
                left_out[name] = float((own.weights * impossible).sum(axis=1).max())
            terms.append(own._replace(weights=own.weights * ~impossible, signal=signal))
        slots = sum(own.weights.shape[1] for own in terms)
        chunk = chunk_size_for(slots) if self._search.is_batch else 1
        return Runs(tuple(terms), chunk), left_out

    def _signal(self, name: str, mass: float) -> NDArray[np.float64]:
        dataset = self._search.datasets[name]
        if dataset.is_binned:
            return np.diff(self._search.signal_below(dataset.edges, name, mass)).clip(min=0)
        return self._search.signal_rate(dataset.energies, name, mass)

    def groups(self) -> list[tuple[NDArray[np.float64], NDArray[np.intp]]]:
        """The sizes at which toys draw the backgrounds, each with the runs that they serve.

        A free one has its fit with no WIMP, rounded so that like runs can share their toys.
        """
        known = [constraint for own in self._terms.values() for constraint in own.constraints]
        sizes = np.tile([own.measured for own in known], (self._search.runs, 1))
        if (free := np.isinf([float(own.sigma) for own in known])).any():
            fitted = np.transpose(jax.tree.leaves(self.runs(None)[0].fit(0.0).backgrounds))
            sizes[:, free] = 3 * np.expm1(np.round(np.log1p(fitted[:, free] / 3), 1))
        kinds, kind_of_run = np.unique(sizes, axis=0, return_inverse=True)
        return [(own, np.flatnonzero(kind_of_run == kind)) for kind, own in enumerate(kinds)]
