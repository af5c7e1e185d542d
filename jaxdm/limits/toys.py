"""Toy experiments for the profile likelihood.

The likelihood asks of an event only how much more like the signal it is than like each background.
So a toy is a set of counts in a few cells, within each of which those odds hardly change. It then
costs the same for any number of events, and one compiled fit serves every detector.
"""

import hashlib
import heapq
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import special

from jaxdm.experiment.dataset import Dataset
from jaxdm.likelihood.concave import Constraint, Terms
from jaxdm.limits.runs import Runs, background_shares, constraint_of
from jaxdm.limits.search import Search

_BLOCK = 4096
_CHUNK = 1024
_MOST_SINGLE_EVENTS = 400
_TYPICAL_SIGNAL = 2.0


class Spectra:
    """The signal and the backgrounds of all data sets on one row of narrow bins."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._edges = {name: _narrow_bins(own) for name, own in search.datasets.items()}
        width, start = sum(len(edges) - 1 for edges in self._edges.values()), 0
        rows, known = [], []
        for name, edges in self._edges.items():
            for background in search.datasets[name].detector.backgrounds.values():
                rows.append(np.zeros(width))
                rows[-1][start : start + len(edges) - 1] = background_shares(background, edges)
                known.append(constraint_of(background))
            start += len(edges) - 1
        self._backgrounds = np.reshape(rows, (len(rows), width))
        self._sigmas = np.array([own.sigma for own in known], float)
        self.declared_sizes = np.array([own.measured for own in known], float)

    def signal(self, mass: float) -> NDArray[np.float64]:
        """The share of the signal in each bin."""
        below = (self._search.signal_below(own, name, mass) for name, own in self._edges.items())
        counts = np.concatenate([np.diff(own).clip(min=0) for own in below])
        return counts / counts.sum()

    def toys(self, signal: NDArray, sizes: NDArray, count: int, seed: int) -> "Toys":
        return Toys(signal, self._backgrounds, sizes, self._sigmas, count, seed)


def _narrow_bins(dataset: Dataset) -> NDArray[np.float64]:
    """They crowd where recording starts, as a light WIMP's whole signal lies there."""
    if dataset.edges is not None:
        return np.asarray(dataset.edges, float)
    detector, (low, high) = dataset.detector, dataset.detector.window
    onsets = {float(detector.efficiency_of(own).onset(low)) for own in detector.target.elements}
    grids = [onset + (high - onset) * np.r_[0, np.geomspace(1e-5, 1, 250)] for onset in onsets]
    grids += [np.asarray(background.grid(65)) for background in detector.backgrounds.values()]
    return np.unique(np.concatenate([np.linspace(low, high, 200), *grids]).clip(low, high))


@dataclass(frozen=True, eq=False)
class Toys:
    """``count`` toys of one model. A seed gives every mass the same background events."""

    signal: NDArray[np.float64]
    backgrounds: NDArray[np.float64]
    sizes: NDArray[np.float64]
    sigmas: NDArray[np.float64]
    count: int
    seed: int

    @cached_property
    def _digest(self) -> tuple[bytes, int, int]:
        arrays = self.signal, self.backgrounds.ravel(), self.sizes, self.sigmas
        return hashlib.sha256(np.concatenate(arrays).tobytes()).digest(), self.count, self.seed

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Toys) and self._digest == other._digest

    @cached_property
    def _starts(self) -> NDArray[np.intp]:
        expected = self.sizes @ self.backgrounds + _TYPICAL_SIGNAL * self.signal
        return _cell_starts(np.vstack([self.signal, self.backgrounds]), expected, self._cells)

    @property
    def _cells(self) -> int:
        return 48 + 16 * (len(self.sizes) // 3)

    def _in_cells(self, values: NDArray) -> NDArray[np.float64]:
        sums = np.add.reduceat(values, self._starts, axis=-1)
        empty = np.zeros((*sums.shape[:-1], self._cells - len(self._starts)))
        return np.concatenate([sums, empty], axis=-1)

    def _runs(self, counts: NDArray, measured: NDArray) -> Runs:
        known = tuple(map(Constraint, measured, self.sigmas))
        shapes = self._in_cells(self.signal), tuple(self._in_cells(self.backgrounds))
        return Runs((Terms(counts, *shapes, known),), _CHUNK)

    def expected(self, copies: int) -> Runs:
        """The mean of the background-only toys: the Asimov data set."""
        counts = np.tile(self._in_cells(self.sizes @ self.backgrounds), (copies, 1))
        return self._runs(counts, np.repeat(self.sizes[:, None], copies, axis=1))

    def fitted_to(self, signal: float) -> "Toys":
        """With each free background less what it would give up to a signal of this size."""
        if not (free := np.isinf(self.sigmas)).any():
            return self
        fitted = np.concatenate(self.expected(1).fit(signal).backgrounds[0])
        return replace(self, sizes=np.where(free, fitted, self.sizes))

    def background_blocks(self, count: int, stream: int = 0) -> Iterator[Runs]:
        """Background-only toys, each with a new auxiliary measurement of each constrained size."""
        for start in range(0, count, _BLOCK):
            size = min(_BLOCK, count - start)
            counts, measured = np.zeros((size, self._cells)), np.zeros((len(self.sizes), size))
            spreads = np.where(np.isinf(self.sigmas), 0.0, self.sigmas)
            # Each background is drawn alone, so that a small one is stratified beside a large one.
            for part, (events, spread) in enumerate(zip(self.sizes, spreads, strict=True)):
                random = self._random(stream, start, part)
                measured[part] = events + spread * special.ndtri(_stratified(random, size))
                counts += self._draw(events * self.backgrounds[part], random, size)
            yield self._runs(counts, measured)

    @cached_property
    def background_only(self) -> Runs:
        blocks = [runs.terms[0] for runs in self.background_blocks(self.count)]
        measured = [np.array([known.measured for known in own.constraints]) for own in blocks]
        counts = np.concatenate([own.weights for own in blocks])
        return self._runs(counts, np.concatenate(measured, axis=-1))

    def with_signal(self, events: float, stream: int) -> tuple[Runs, NDArray[np.float64]]:
        """The background-only toys with a signal added, and each toy's number of signal events."""
        counts = np.concatenate(
            [
                self._draw(events * self.signal, self._random(stream, start), size)
                for start in range(0, self.count, _BLOCK)
                for size in [min(_BLOCK, self.count - start)]
            ]
        )
        (terms,) = self.background_only.terms
        return Runs((terms._replace(weights=terms.weights + counts),), _CHUNK), counts.sum(axis=1)

    def _random(self, stream: int, start: int, part: int = 0) -> np.random.Generator:
        return np.random.default_rng([stream, start, part, self.seed])

    def _draw(self, expected: NDArray, random: np.random.Generator, size: int) -> NDArray:
        mean = float(f"{expected.sum():.12g}")  # the same for every mass
        if mean == 0:
            return np.zeros((size, self._cells))
        spread = 8 * np.sqrt(mean) + 8
        possible = np.arange(max(0, int(mean - spread)), int(mean + spread))
        chosen = np.searchsorted(special.pdtr(possible, mean), _stratified(random, size))
        totals = possible[0] + chosen
        if mean > _MOST_SINGLE_EVENTS:
            return self._in_cells(random.multinomial(totals, expected / expected.sum()))
        borders = np.cumsum(self._in_cells(expected))
        cells = np.searchsorted(borders / borders[-1], random.random(totals.sum()), side="right")
        slots = cells + self._cells * np.repeat(np.arange(size), totals)
        return np.bincount(slots, minlength=size * self._cells).reshape(size, -1).astype(float)


def _stratified(random: np.random.Generator, size: int) -> NDArray[np.float64]:
    """Uniform numbers, one in each of ``size`` equal parts: counts then have no sampling error."""
    return (random.permutation(size) + random.random(size)) / size


def _cell_starts(shapes: NDArray, expected: NDArray, cells: int) -> NDArray[np.intp]:
    """Split the row of bins, each time where that adds most to the Fisher information on sizes."""
    expected = expected + 1e-9 * expected.mean()
    shapes = shapes / np.sqrt(np.sum(shapes**2 / expected[None], axis=1, keepdims=True) + 1e-300)

    def best_split(start: int, stop: int) -> tuple[float, int, int, int]:
        if stop - start < 2:
            return 0.0, start, start, stop
        own, weights = shapes[:, start:stop], expected[start:stop]
        left, right = (
            np.sum(np.cumsum(own[:, ::way], axis=1) ** 2, axis=0) / np.cumsum(weights[::way])
            for way in (1, -1)
        )
        gains = left[:-1] + right[-2::-1] - left[-1]
        return -gains.max(), start, start + 1 + int(gains.argmax()), stop

    pieces = [best_split(0, len(expected))]
    while len(pieces) < cells and pieces[0][0] < -1e-12:
        _, start, middle, stop = heapq.heappop(pieces)
        heapq.heappush(pieces, best_split(start, middle))
        heapq.heappush(pieces, best_split(middle, stop))
    return np.sort([start for _, start, _, _ in pieces])
