"""Recorded events, padded to a few sizes so that compiled functions are reused."""

import math
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxdm.core.errors import InputError
from jaxdm.core.validation import Numbers, as_floats, is_traced, non_negative
from jaxdm.experiment.detector import Detector, checked_detector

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
    """

    detector: Detector
    energies: Numbers
    weights: Numbers
    variances: Numbers | None
    outside: Numbers

    def __init__(self, detector: Detector, energies: Numbers) -> None:
        self.detector = checked_detector(detector)
        if is_traced(energies, detector.window):
            arrays = _pad_traced(detector, jnp.asarray(energies, float))
        else:
            arrays = tuple(array[0] for array in _pad(detector, [energies]))
        self.energies, self.weights, self.outside = arrays
        self.variances = None

    @classmethod
    def stack(cls, detector: Detector, runs: Iterable[Numbers]) -> "Dataset":
        """A batch of runs of any lengths, all from one detector."""
        runs = list(runs)
        if not runs:
            raise InputError("A batch needs at least one run. Give a list of lists of energies.")
        energies, weights, outside = _pad(checked_detector(detector), runs)
        return cls.from_arrays(detector, energies, weights, None, outside)

    @classmethod
    def from_arrays(
        cls,
        detector: Detector,
        energies: Numbers,
        weights: Numbers,
        variances: Numbers | None = None,
        outside: Numbers | None = None,
    ) -> "Dataset":
        """A data set from arrays that are already sorted and padded. Nothing is checked."""
        if outside is None:
            outside = np.zeros(np.shape(energies)[:-1], int)
        dataset = object.__new__(cls)
        fields = ("detector", "energies", "weights", "variances", "outside")
        values = (detector, energies, weights, variances, outside)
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
    def events(self) -> NDArray[np.float64]:
        """One run's energies in the window, sorted, without padding."""
        return np.asarray(single_run(self).energies)[np.asarray(self.weights) > 0]

    def with_detector(self, detector: Detector) -> "Dataset":
        """The same events, analysed with another description of the detector."""
        old, new = self.detector.window, checked_detector(detector).window
        if not is_traced(old, new) and tuple(old) != tuple(new):
            raise InputError("For another window, make a new Dataset from the energies.")
        return Dataset.from_arrays(detector, *self.arrays)

    def __getitem__(self, index: Any) -> "Dataset":
        """One run, or several, of a batch."""
        if not self.batch_shape:
            raise InputError("This data set is one run, not a batch. Its energies are in .events.")
        arrays = (None if array is None else array[index] for array in self.arrays)
        return Dataset.from_arrays(self.detector, *arrays)


def checked_dataset(dataset: Dataset) -> Dataset:
    if not isinstance(dataset, Dataset):
        raise InputError(f"Expected a jaxdm.Dataset(detector, energies), not {dataset!r:.60}.")
    return dataset


def single_run(dataset: Dataset) -> Dataset:
    if checked_dataset(dataset).batch_shape:
        raise InputError("This takes one run, not a batch. Pick one first: dataset[0].")
    return dataset


def _pad(detector: Detector, runs: list[Numbers]) -> tuple[NDArray, NDArray, NDArray]:
    runs = [as_floats("The recoil energies", run) for run in runs]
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
    low, high = detector.window
    inside = (energies >= low) & (energies <= high)
    size = bucket_size(energies.size)
    padded = jnp.full(size, high).at[: energies.size].set(jnp.where(inside, energies, high))
    weights = (jnp.arange(size) < inside.sum()).astype(float)
    # Nothing can be raised under jit, so NaN weights carry bad energies to the run's status.
    valid = jnp.all(jnp.isfinite(energies) & (energies >= 0))
    return jnp.sort(padded), jnp.where(valid, weights, jnp.nan), energies.size - inside.sum()
