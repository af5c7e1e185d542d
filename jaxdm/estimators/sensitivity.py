"""How the mass and the coupling would move if some of the events were unnoticed background."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxdm.core.errors import InputError, unknown_name
from jaxdm.core.estimate import ONE_SIGMA, Estimate, table
from jaxdm.core.names import unused_name
from jaxdm.core.validation import Numbers, Scalar, fraction, is_traced
from jaxdm.estimators.coupling import estimate_columns, estimate_cross_section
from jaxdm.estimators.settings import Settings
from jaxdm.estimators.spectra import expected_dataset
from jaxdm.experiment.dataset import Dataset, single_run
from jaxdm.experiment.detector import Detector
from jaxdm.experiment.naming import named_datasets
from jaxdm.physics.backgrounds import Background, ExponentialBackground, placed_background
from jaxdm.physics.constants import LOCAL_DENSITY
from jaxdm.physics.halos import Halo, checked_halo
from jaxdm.physics.interactions import Interaction, checked_interaction
from jaxdm.physics.wimp import Wimp

if TYPE_CHECKING:
    import pandas as pd

DEFAULT_FRACTIONS = (0.0, 0.05, 0.1, 0.2, 0.3, 0.4)
# An exponential this long is flat to rounding error, and shares the other's compiled code.
_SCALES = {"exponential": None, "constant": 1e20}  # keV

Shape = str | Background


@dataclass(frozen=True, repr=False)
class Sensitivity:
    """Each estimate has a row for each shape and a column for each fraction.

    ``couplings`` and ``cross_sections`` hold one for each data set. ``mass`` is ``None`` where it
    was known, and ``couplings`` is empty unless the interaction is spin-independent.
    """

    shapes: tuple[str, ...]
    fractions: Numbers
    targets: tuple[str, ...]
    mass: Estimate | None
    couplings: tuple[Estimate, ...]
    cross_sections: tuple[Estimate, ...]
    interaction: str = "spin-independent"
    is_joint: bool = False
    """Whether every data set's entry is that of all together, as with the projection."""

    @property
    def distinct(self) -> list[tuple[int, str]]:
        """The index and the label of each cross section that is not a repeat."""
        return list(enumerate([" + ".join(self.targets)] if self.is_joint else self.targets))

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each data set, shape and fraction."""
        import pandas as pd

        def rows(k: int, target: str) -> "pd.DataFrame":
            estimates = {} if self.mass is None else {"mass": self.mass}
            estimates["cross_section"] = self.cross_sections[k]
            estimates |= {"fp2": self.couplings[k]} if self.couplings else {}
            grid = {"shape": np.array(self.shapes)[:, None], "fraction": self.fractions}
            columns = estimate_columns(estimates)
            return table(target=target, **grid, **columns, interaction=self.interaction)

        return pd.concat([rows(*own) for own in self.distinct], ignore_index=True)

    def __repr__(self) -> str:
        rows = self.to_pandas().filter(
            regex="^(target|shape|fraction|mass|cross_section(_status)?)$"
        )
        text = rows.to_string(index=False, float_format="{:.3g}".format)
        return f"Sensitivity to background, {self.interaction}\n{text}"


def background_sensitivity(
    *datasets: Any,
    fractions: Numbers = DEFAULT_FRACTIONS,
    shapes: Shape | Sequence[Shape] | Mapping[str, Shape] = ("exponential", "constant"),
    mass: float | None = None,
    mass_error: float = 0.0,
    method: str = "score",
    matching: str | float = "algorithmic",
    density: float = LOCAL_DENSITY,
    confidence: float = ONE_SIGMA,
    interaction: Interaction | None = None,
) -> Sensitivity:
    """The results after removing an assumed background, on top of any that is declared.

    For each shape and fraction f, a data set of N events is given a further background of f·N
    events, and is analysed again. Masses are in GeV, cross sections in cm², |f_p|² in GeV⁻⁴, and
    ``density`` in GeV/cm³.

    Args:
        datasets: single runs; two targets or more unless the ``mass`` is given.
        fractions: the shares of each data set's observed events that are taken as background.
        shapes: ``"exponential"`` (a scale of A^0.6 keV, as in arXiv:1103.4049), ``"constant"``, or
            a ``Background``, whose ``events`` the fraction replaces. A dict gives them names.
        mass: a known mass in GeV for the couplings. Otherwise ``method`` finds it each time.
    """
    runs = {
        name: single_run(own, takes_bins=True) for name, own in named_datasets(datasets).items()
    }
    interaction = checked_interaction(interaction, *runs.values())
    settings = Settings(mass, mass_error, method, matching, density, confidence, interaction)
    targets = tuple(str(dataset.detector.target) for dataset in runs.values())
    fractions = np.ravel(fraction("Each background fraction", fractions, scalar=False))
    named = _named_shapes(shapes)
    if not fractions.size or not named:
        raise InputError("The scan needs at least one fraction and one shape.")
    points = [
        settings.infer({name: _assuming(own, shape, share) for name, own in runs.items()})
        for shape in named.values()
        for share in fractions
    ]
    grid = jax.tree.map(lambda *parts: np.reshape(parts, (len(named), -1)), *points)
    results = grid.mass if mass is None else None, grid.couplings, grid.cross_sections
    return Sensitivity(tuple(named), fractions, targets, *results, grid.interaction, grid.is_joint)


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
    backgrounds = {**detector.backgrounds, unused_name("assumed", detector.backgrounds): assumed}
    return dataset.with_detector(detector.replace(background=backgrounds))


def background_share(
    detector: Detector, wimp: Wimp, background: Background, halo: Halo | None = None
) -> Scalar:
    """The expected rise of |f_p|², as a fraction of its true value, at a known mass.

    This is Appendix B of arXiv:1103.4049: the background's terms in 2 √Q_min r / F² + I_0. For a
    background fraction r_bg it is proportional to r_bg / (1 − r_bg) · R_sg · (m + m_N).
    """
    halo = checked_halo(halo)
    clean, mixed = (
        estimate_cross_section(
            expected_dataset(detector, wimp, halo, undeclared=undeclared),
            wimp.mass,
            density=halo.density,
            interaction=wimp.interaction,
        )
        for undeclared in (None, background)
    )
    for estimate in (clean, mixed):
        if not is_traced(estimate) and not estimate.ok:
            raise InputError(
                f"A WIMP of {wimp.mass:g} GeV gives {detector.target} no spectrum that can be "
                f"analysed ({estimate.status_name}). Lower the threshold, or raise the mass."
            )
    return (mixed.value - clean.value) / wimp.cross_section
