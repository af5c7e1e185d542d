"""Recorded bins, or events padded to a few sizes so that compiled functions are reused."""

import functools
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxdm.core.errors import InputError, warn
from jaxdm.core.estimate import batch_length, has_numbers, table
from jaxdm.core.validation import Numbers, as_floats, is_traced, non_negative
from jaxdm.experiment.bins import bins_in_window, histogram, spectrum_histogram
from jaxdm.experiment.detector import Detector, checked_detector
from jaxdm.physics.backgrounds import TabulatedBackground

if TYPE_CHECKING:
    import pandas as pd

MAX_EVENTS = 10_000_000
"""The most events in one run."""
MAX_BATCH_SLOTS = 500_000_000
"""The most runs × padded events in one batch: 8 GB."""


def bucket_size(events: int) -> int:
    """The padded length for this many events: 16, 32, 48, 64, 80, 96, 128, 160, 192, 256, …"""
    if events <= 64:
        return 16 * max(1, math.ceil(events / 16))
    power = 2 ** (int(events - 1).bit_length() - 1)
    return next(size for size in (power * 5 // 4, power * 3 // 2, 2 * power) if size >= events)


def require_within_limits(events: float, runs: int = 1) -> None:
    if events > MAX_EVENTS:
        raise InputError(
            f"A run of {events:,.0f} events is past the limit of {MAX_EVENTS:,}. Narrow the "
            "window, or check the exposure and the cross section."
        )
    if runs * bucket_size(math.ceil(events)) > MAX_BATCH_SLOTS:
        raise InputError(
            f"{runs:,} runs of up to {events:,.0f} events are past the limit of "
            f"{MAX_BATCH_SLOTS:,} events in one batch. Split it, or run a study, which has none."
        )


class Dataset(eqx.Module):
    """The recoil energies (keV) that a detector recorded: one run, or a batch of runs.

    Events outside the window are left out, and counted in ``outside``. ``energies`` is sorted and
    padded with the window's upper edge; ``weights`` is 1 for an event and 0 for padding.
    ``variances`` holds the weights' variances where they are not the weights themselves.

    A binned spectrum comes from ``Dataset.binned``. It has ``edges``; its ``energies`` are the
    bins' centres, and its ``weights`` the counts.

    Examples:
        >>> import jaxdm
        >>> jaxdm.Dataset(jaxdm.Detector("Si", 140.2, (7, 100)), [8.2, 9.5, 12.3, 5.0])
        Dataset(Si, 7 to 100 keV: 3 events, 1 outside)
    """

    detector: Detector
    energies: Numbers
    weights: Numbers
    variances: Numbers | None
    outside: Numbers
    edges: Numbers | None

    def __init__(self, detector: Detector, energies: Numbers) -> None:
        self.detector = checked_detector(detector)
        if is_traced(energies, detector.window):
            arrays = _pad_traced(detector, energies)
        else:
            arrays = tuple(array[0] for array in _pad(detector, [energies]))
        self.energies, self.weights, self.outside = arrays
        self.variances = self.edges = None
        warn_of_short_tables(detector, self)

    @classmethod
    def stack(cls, detector: Detector, runs: Iterable[Numbers]) -> "Dataset":
        """A batch of runs of any lengths, all from one detector."""
        runs = list(runs)
        if not runs:
            raise InputError("A batch needs at least one run. Give a list of lists of energies.")
        energies, weights, outside = _pad(checked_detector(detector), runs)
        batch = cls.from_arrays(detector, energies, weights, None, outside)
        warn_of_short_tables(detector, batch)
        return batch

    @classmethod
    def binned(cls, detector: Detector, edges: Numbers, counts: Numbers) -> "Dataset":
        """A spectrum: ``counts`` in the bins between ``edges`` in keV, with a row for each run.

        Both ends of the detector's window must be edges. Counts beyond it go to ``outside``.

        Examples:
            >>> import jaxdm
            >>> detector = jaxdm.Detector("Ge", "1 tonne year", (2, 10))
            >>> jaxdm.Dataset.binned(detector, [0, 2, 4, 10], [90, 12, 5])
            Dataset(Ge, 2 to 10 keV: 17 events in 2 bins, 90 outside)
        """
        edges, counts, outside = bins_in_window(checked_detector(detector).window, edges, counts)
        centres = 0 * counts + ((edges[1:] + edges[:-1]) / 2).reshape(
            (1,) * (counts.ndim - 1) + (-1,)
        )
        dataset = cls.from_arrays(detector, centres, counts, None, outside, edges)
        warn_of_short_tables(detector, dataset)
        return dataset

    @classmethod
    def from_arrays(
        cls,
        detector: Detector,
        energies: Numbers,
        weights: Numbers,
        variances: Numbers | None = None,
        outside: Numbers | None = None,
        edges: Numbers | None = None,
    ) -> "Dataset":
        """A data set from arrays that are already sorted and padded. Nothing is checked."""
        if outside is None:
            outside = np.zeros(np.shape(energies)[:-1], int)
        dataset = object.__new__(cls)
        fields = ("detector", "energies", "weights", "variances", "outside", "edges")
        values = (detector, energies, weights, variances, outside, edges)
        for field, value in zip(fields, values, strict=True):
            object.__setattr__(dataset, field, value)
        return dataset

    @property
    def arrays(self) -> tuple[Numbers, Numbers, Numbers | None, Numbers]:
        """What differs from run to run, in the order of ``from_arrays``."""
        return self.energies, self.weights, self.variances, self.outside

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """``()`` for one run, ``(runs,)`` for a batch."""
        return np.shape(self.energies)[:-1]

    @property
    def count(self) -> Numbers:
        """The number of events in the window, for each run."""
        return self.weights.sum(axis=-1)

    @property
    def is_binned(self) -> bool:
        return self.edges is not None

    @property
    def is_weighted(self) -> bool:
        """Whether these are weighted events, such as an expected data set, as far as is known."""
        if self.is_binned or self.variances is not None or is_traced(self.weights):
            return self.variances is not None
        weights = np.asarray(self.weights)
        return bool(np.any((weights != 0) & (weights != 1) & ~np.isnan(weights)))

    @property
    def events(self) -> NDArray[np.float64]:
        """One run's energies in the window, sorted, without padding."""
        if is_traced(single_run(self).energies, self.weights):
            raise InputError(
                "Inside jit, vmap, grad or propagate the number of events is not known, so .events "
                "cannot be used. Write a sum as (dataset.weights * f(dataset.energies)).sum()."
            )
        return np.asarray(self.energies)[np.asarray(self.weights) > 0]

    def with_arrays(self, *arrays: Numbers) -> "Dataset":
        """Other runs of this detector and these bins, from what ``arrays`` holds."""
        energies, weights, variances, outside = (*arrays, None, None)[:4]
        return Dataset.from_arrays(self.detector, energies, weights, variances, outside, self.edges)

    def with_detector(self, detector: Detector) -> "Dataset":
        """The same events, analysed with another description of the detector."""
        old, new = self.detector.window, checked_detector(detector).window
        if is_traced(old, new):
            same = (old[0] == new[0]) & (old[1] == new[1])
            exposure = jnp.where(same, detector.exposure, jnp.nan)
            detector = eqx.tree_at(lambda own: own.exposure, detector, exposure)
        elif tuple(old) != tuple(new):
            raise InputError("For another window, make a new Dataset from the energies.")
        dataset = Dataset.from_arrays(detector, *self.arrays, self.edges)
        if detector.background is not self.detector.background:
            warn_of_short_tables(detector, dataset)
        return dataset

    def to_bins(self, edges: Numbers) -> "Dataset":
        """The events as a binned spectrum. Both ends of the window must be among the ``edges``."""
        checked_dataset(self)
        edges = non_negative("Each bin edge (keV)", edges, scalar=False)
        edges = bins_in_window(self.detector.window, edges, np.zeros(max(np.size(edges) - 1, 0)))[0]
        counts = self.counts_in(edges)
        centres = np.broadcast_to((edges[1:] + edges[:-1]) / 2, counts.shape)
        return Dataset.from_arrays(self.detector, centres, counts, None, self.outside, edges)

    def counts_in(self, edges: Numbers) -> Numbers:
        """The events between these edges in keV, which span the window, for each run."""
        if self.variances is None:
            return histogram(edges, self.energies, self.weights)
        of_run = functools.partial(spectrum_histogram, edges, window=self.detector.window)
        return (jax.vmap(of_run) if self.batch_shape else of_run)(self.energies, self.weights)

    def __getitem__(self, index: Any) -> "Dataset":
        """One run, or several, of a batch."""
        if not self.batch_shape:
            raise InputError("This data set is one run, not a batch. Its energies are in .events.")
        if not is_traced(index):
            np.broadcast_to(0, self.batch_shape)[index]  # raises IndexError, where JAX would not
        return self.with_arrays(*(None if own is None else own[index] for own in self.arrays))

    def __len__(self) -> int:
        return batch_length(np.broadcast_to(0, self.batch_shape))

    def __bool__(self) -> bool:
        return True

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each event, or for each bin, of each run."""
        weights = np.atleast_2d(self.weights)
        runs = {"run": np.arange(len(weights))[:, None]} if self.batch_shape else {}
        if self.edges is not None:
            return table(**runs, low=self.edges[:-1], high=self.edges[1:], counts=weights)
        rows = table(**runs, energy=self.energies, weight=weights)
        return rows[rows["weight"] != 0].reset_index(drop=True)

    def __repr__(self) -> str:
        if not has_numbers(self.weights, self.outside, *self.detector.window):
            return super().__repr__()
        runs = f"{len(self)} runs, on average " if self.batch_shape else ""
        bins = f" in {np.shape(self.weights)[-1]} bins" if self.is_binned else ""
        outside = f", {np.mean(self.outside):.6g} outside" if np.any(self.outside) else ""
        low, high = self.detector.window
        counted = f"{runs}{np.mean(self.count):.6g} events{bins}{outside}"
        return f"Dataset({self.detector.target}, {low:g} to {high:g} keV: {counted})"


def checked_dataset(dataset: Dataset, *, takes_bins: bool = False) -> Dataset:
    if not isinstance(dataset, Dataset):
        raise InputError(f"Expected a jaxdm.Dataset(detector, energies), not {dataset!r:.60}.")
    if dataset.is_binned and not takes_bins:
        raise InputError(
            f"This needs single events, and the {dataset.detector.target} data set is a binned "
            'spectrum. Bins are taken by method="projection", by fits, and by the limit methods '
            '"poisson" and "profile".'
        )
    return dataset


def single_run(dataset: Dataset, *, takes_bins: bool = False) -> Dataset:
    if checked_dataset(dataset, takes_bins=takes_bins).batch_shape:
        raise InputError("This takes one run, not a batch. Pick one first: dataset[0].")
    return dataset


def warn_of_short_tables(detector: Detector, dataset: Dataset | None = None) -> None:
    """Where a background's table stops short, whatever is seen would pass for signal."""
    for background in detector.backgrounds.values():
        if not isinstance(background, TabulatedBackground) or is_traced(
            background.table, detector.window
        ):
            continue
        for low, high in background.uncovered(detector.window):
            seen = ""
            if dataset is not None and not is_traced(dataset.energies, dataset.weights):
                energies, weights = np.asarray(dataset.energies), np.asarray(dataset.weights)
                count = (weights * ((energies >= low) & (energies <= high))).sum(axis=-1).mean()
                seen = f", where {count:.6g} events{' a run' * bool(dataset.batch_shape)} lie"
            warn(
                f"The table of a background in {detector.target} does not cover {low:g} to "
                f"{high:g} keV{seen}. It counts as zero there, so any event there passes for "
                "signal. Extend the table or narrow the window; or, if that is meant, give the "
                "background its own window."
            )


def _unmasked(run: Numbers) -> Numbers:
    if np.ma.isMaskedArray(run) and np.ndim(run) == 1:
        return run[~np.ma.getmaskarray(run)]
    if hasattr(run, "unmasked") and np.ndim(run) == 1:  # astropy's masked quantities
        return run.unmasked[~run.mask]
    return run


def _pad(detector: Detector, runs: list[Numbers]) -> tuple[NDArray, NDArray, NDArray]:
    runs = [as_floats("The recoil energies (keV)", _unmasked(run)) for run in runs]
    if any(run.ndim != 1 for run in runs):
        raise InputError(
            "A run is a flat list of recoil energies. Use Dataset(detector, energies) for one "
            "run, and Dataset.stack(detector, [run1, run2]) for several."
        )
    lengths = np.array([len(run) for run in runs])
    require_within_limits(lengths.max(), len(runs))
    flat = np.concatenate(runs)
    owner = np.repeat(np.arange(len(runs)), lengths)
    bad = ~(np.isfinite(flat) & (flat >= 0))
    if bad.any():
        culprit = owner[bad.argmax()]
        of_run = f" of run {culprit}" if len(runs) > 1 else ""
        non_negative(f"Each recoil energy (keV){of_run}", runs[culprit], scalar=False)
    low, high = detector.window
    inside = (flat >= low) & (flat <= high)
    counts = np.bincount(owner[inside], minlength=len(runs))
    filled = np.arange(bucket_size(counts.max())) < counts[:, None]
    energies = np.full(filled.shape, high)
    energies[filled] = flat[inside]
    energies.sort(axis=1)
    return energies, filled.astype(float), lengths - counts


def _pad_traced(detector: Detector, energies: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    if not is_traced(energies):
        energies = as_floats("The recoil energies (keV)", _unmasked(energies))
    energies = jnp.asarray(energies, float)
    if energies.ndim != 1:
        raise InputError("A run is a flat list of recoil energies. For a batch, use jax.vmap.")
    low, high = detector.window
    inside = (energies >= low) & (energies <= high)
    size = bucket_size(energies.size)
    padded = jnp.full(size, high).at[: energies.size].set(jnp.where(inside, energies, high))
    weights = (jnp.arange(size) < inside.sum()).astype(float)
    # Nothing can be raised under jit, so NaN weights carry bad energies to the run's status.
    valid = jnp.all(jnp.isfinite(energies) & (energies >= 0))
    return jnp.sort(padded), jnp.where(valid, weights, jnp.nan), energies.size - inside.sum()
