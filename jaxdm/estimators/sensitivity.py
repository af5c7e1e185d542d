"""How the mass and the coupling would move if some of the events were unnoticed background."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdm.core.errors import InputError, unknown_name
from jaxdm.core.estimate import ONE_SIGMA, Estimate
from jaxdm.core.validation import Numbers, Scalar, fraction
from jaxdm.estimators.inference import Settings, infer
from jaxdm.experiment.dataset import Dataset, single_run
from jaxdm.physics.backgrounds import Background, ExponentialBackground, placed_background
from jaxdm.physics.constants import LOCAL_DENSITY

DEFAULT_FRACTIONS = (0.0, 0.05, 0.1, 0.2, 0.3, 0.4)
# An exponential this long is flat to rounding error, and shares the other's compiled code.
_SCALES = {"exponential": None, "constant": 1e20}  # keV

Shape = str | Background


@dataclass(frozen=True)
class Sensitivity:
    """Each estimate has a row for each shape and a column for each fraction.

    ``couplings`` and ``cross_sections`` hold one for each data set. ``mass`` is ``None`` where it
    was known.
    """

    shapes: tuple[str, ...]
    fractions: Numbers
    targets: tuple[str, ...]
    mass: Estimate | None
    couplings: tuple[Estimate, ...]
    cross_sections: tuple[Estimate, ...]


def background_sensitivity(
    *datasets: Dataset,
    fractions: Numbers = DEFAULT_FRACTIONS,
    shapes: Shape | Sequence[Shape] | Mapping[str, Shape] = ("exponential", "constant"),
    mass: float | None = None,
    mass_error: float = 0.0,
    method: str = "score",
    matching: str | float = "algorithmic",
    density: float = LOCAL_DENSITY,
    confidence: float = ONE_SIGMA,
) -> Sensitivity:
    """The results after removing an assumed background, on top of any that is declared.

    Args:
        datasets: single runs; two targets or more unless the ``mass`` is given.
        fractions: the shares of each data set's observed events that are taken as background.
        shapes: ``"exponential"`` (the paper's, with a scale of A^0.6 keV), ``"constant"``, or a
            ``Background``, whose ``events`` the fraction replaces. A dict gives them names.
        mass: a known mass in GeV for the couplings. Otherwise ``method`` finds it each time.
    """
    settings = Settings(mass, mass_error, method, matching, density, confidence)
    targets = tuple(str(single_run(dataset).detector.target) for dataset in datasets)
    fractions = np.ravel(fraction("Each background fraction", fractions, scalar=False))
    named = _named_shapes(shapes)
    if not fractions.size or not named:
        raise InputError("The scan needs at least one fraction and one shape.")
    points = [
        infer([_assuming(dataset, shape, share) for dataset in datasets], settings)
        for shape in named.values()
        for share in fractions
    ]
    grid = jax.tree.map(lambda *parts: np.reshape(parts, (len(named), -1)), *points)
    couplings, cross_sections = zip(*grid.couplings, strict=True)
    return Sensitivity(tuple(named), fractions, targets, grid.mass, couplings, cross_sections)


def _named_shapes(shapes: Shape | Sequence[Shape] | Mapping[str, Shape]) -> dict[str, Background]:
    if not isinstance(shapes, Mapping):
        listed = [shapes] if isinstance(shapes, str | Background) else shapes
        shapes = {s if isinstance(s, str) else f"shape {k}": s for k, s in enumerate(listed, 1)}
    return {name: _background(shape) for name, shape in shapes.items()}


def _background(shape: Shape) -> Background:
    if not isinstance(shape, str):
        return shape
    if shape not in _SCALES:
        raise unknown_name("background shape", shape, _SCALES)
    return ExponentialBackground(_SCALES[shape], events=0.0)


def _assuming(dataset: Dataset, shape: Background, share: float) -> Dataset:
    detector = dataset.detector
    assumed = placed_background(shape, detector.window, detector.target.mass_number)
    assumed = assumed.with_events(share * float(dataset.count))
    if detector.background is not None:
        assumed = _TwoBackgrounds(detector.background, assumed)
    return dataset.with_detector(detector.replace(background=assumed))


class _TwoBackgrounds(Background):
    """A sum. Its parts' uncertainties, in events, become one of the sum's normalisation."""

    parts: tuple[Background, Background]
    second_share: Scalar

    def __init__(self, first: Background, second: Background) -> None:
        events = first.events + second.events
        error = math.hypot(*(part.events * part.uncertainty for part in (first, second)))
        super().__init__(events=events, uncertainty=error / events if events else 0.0)
        self.parts = first.with_events(1.0), second.with_events(1.0)
        self.second_share = second.events / events if events else 0.0

    def _mixed(self, first: Array, second: Array) -> Array:
        return (1 - self.second_share) * first + self.second_share * second

    def shape(self, energy: Numbers) -> Array:
        return self._mixed(*(part.rate(energy) for part in self.parts))

    def shape_integral(self, energy: Numbers) -> Array:
        return self._mixed(*(part.cumulative(energy) for part in self.parts))

    def grid(self, points: int) -> Array:
        return jnp.sort(jnp.concatenate([part.grid(points) for part in self.parts]))
