"""The spectrum from which events are drawn, as a table of expected counts."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdm.core.validation import Numbers, Scalar, is_traced
from jaxdm.experiment.detector import Detector
from jaxdm.experiment.response import cumulative_counts, signal_grid
from jaxdm.physics.backgrounds import AnyBackground, Background, components
from jaxdm.physics.halos import Halo
from jaxdm.physics.wimp import Wimp

_BACKGROUND_POINTS = 513


class Source(NamedTuple):
    """The expected number of events, signal and background together, below each energy.

    A sum of independent Poisson processes is one Poisson process, so drawing from the total gives
    independent Poisson counts of signal and of background.
    """

    energies: Numbers
    cumulative: Numbers

    @classmethod
    def in_order(cls, energies: Numbers, cumulative: Numbers) -> "Source":
        """Both columns rise together, so each is sorted alone, which also irons out rounding."""
        library = _library(energies, cumulative)
        return cls(library.sort(energies), library.sort(cumulative))

    @property
    def expected(self) -> Scalar:
        return self.cumulative[-1]

    def scaled(self, factor: Scalar) -> "Source":
        return Source(self.energies, factor * self.cumulative)

    def with_background(self, background: AnyBackground | None) -> "Source":
        return functools.reduce(Source._with_part, components(background).values(), self)

    def _with_part(self, background: Background) -> "Source":
        energies, counts = _background_counts(self.energies, background)
        library = _library(self, counts)
        return Source.in_order(energies, library.interp(energies, *self) + library.asarray(counts))


def signal_source(detector: Detector, wimp: Wimp, halo: Halo) -> Source:
    return Source.in_order(*_signal_counts(detector.for_signal(), wimp, halo))


def background_source(background: Background) -> Source:
    return Source.in_order(*_background_counts(np.empty(0), background))


def _library(*arrays: Any) -> Any:
    """NumPy where it can serve: XLA takes a second to compile a sort and a search."""
    return jnp if is_traced(arrays) else np


@jax.jit
def _signal_counts(detector: Detector, wimp: Wimp, halo: Halo) -> tuple[Array, Array]:
    energies = signal_grid(detector, wimp, halo)
    return energies, cumulative_counts(energies, detector, wimp, halo)


@jax.jit
def _background_counts(known: Array, background: Background) -> tuple[Array, Array]:
    energies = jnp.concatenate([known, background.grid(_BACKGROUND_POINTS)])
    return energies, background.cumulative(energies)
