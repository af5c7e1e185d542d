"""The WIMP mass from two or more targets, and the registry of methods."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxdm.core.errors import InputError, unknown_name
from jaxdm.core.estimate import ONE_SIGMA, Estimate, has_numbers, table
from jaxdm.core.validation import Numbers, positive, probability, whole_number
from jaxdm.estimators.applicability import checked_order
from jaxdm.estimators.chi_square import ChiSquareMethod
from jaxdm.estimators.method import MassMethod, Options, interaction_label
from jaxdm.estimators.moments import MomentMethod, RateMethod
from jaxdm.estimators.projection import Projection
from jaxdm.estimators.score import ScoreMethod
from jaxdm.experiment.dataset import Dataset, checked_dataset
from jaxdm.experiment.naming import named_datasets
from jaxdm.physics.interactions import Interaction, checked_interaction

if TYPE_CHECKING:
    import pandas as pd

METHODS: dict[str, type[MassMethod]] = {
    "projection": Projection,
    "chi2": ChiSquareMethod,
    "score": ScoreMethod,
    "moment": MomentMethod,
    "rate": RateMethod,
}
"""Every mass method by name. Functions, studies, files and commands all look here."""


def mass_method(
    name: str,
    order: int | None = None,
    max_order: int = 2,
    matching: str | Numbers = "algorithmic",
    confidence: float = ONE_SIGMA,
) -> MassMethod:
    """The method of this name, with the arguments of ``estimate_mass`` checked."""
    if not isinstance(name, str) or name not in METHODS:
        raise unknown_name("mass method", name, METHODS)
    if order is not None and not METHODS[name].variants:
        raise InputError(f'order applies to method="moment" only, not to {name!r}. Leave it out.')
    if not isinstance(matching, str):
        matching = positive("The mass (GeV) for matching cut-offs", matching, scalar=False)
    elif matching not in ("algorithmic", "lighter", "none"):
        raise InputError(
            f'matching must be "algorithmic", "lighter", "none" or a mass, not {matching!r}.'
        )
    order = None if order is None else checked_order(order)
    max_order = checked_order(whole_number("max_order", max_order, minimum=1))
    level = probability("The confidence", confidence)
    return METHODS[name].configured(Options(order, max_order, matching, level))


def has_two_targets(datasets: Sequence[Dataset]) -> bool:
    return len({dataset.detector.target.mass_number for dataset in datasets}) > 1


def check_mass(datasets: Sequence[Dataset], method: MassMethod, interaction: Interaction) -> None:
    detectors = [checked_dataset(own, takes_bins=method.takes_bins).detector for own in datasets]
    method.check(detectors, interaction)


def checked_mass(
    datasets: Sequence[Dataset], method: MassMethod, interaction: Interaction
) -> Estimate:
    """The mass, between the method's refusals and its warnings."""
    check_mass(datasets, method, interaction)
    mass = method.estimate(datasets, interaction)
    method.review(datasets, interaction, mass)
    return mass


def estimate_mass(
    *datasets: Any,
    method: str = "chi2",
    order: int | None = None,
    max_order: int = 2,
    matching: str | Numbers = "algorithmic",
    confidence: float = ONE_SIGMA,
    interaction: Interaction | None = None,
) -> Estimate:
    """The WIMP mass in GeV at which different targets see the same halo.

    A recoil of energy Q needs the speed α √Q, with α = √(m_N / 2μ²). Only at the true mass do the
    targets' spectra, each divided by its A² F², give one function η of that speed. The projection
    and the score are jaxdm's own: docs/projection.md and docs/score-method.md derive them.

    Args:
        datasets: two or more, one by one, as a list or as a dict; single runs or batches.
        method: ``"projection"``, for any detectors; ``"score"``, for single elements with no
            smearing; or, for two such, ``"chi2"`` (all moments and the rate), ``"moment"`` or
            ``"rate"`` from Drees and Shan, arXiv:0803.4477, whose intervals are too narrow.
        order: which moment, for ``"moment"``: −1, 1 (the default), 2, …
        max_order: the highest moment in the χ², n_max.
        matching: how the paper's methods bring the cut-offs to equal speed: ``"algorithmic"``, at
            a given mass in GeV, or ``"none"``. ``"lighter"`` is algorithmic, but as in the paper
            it shortens only the lighter target's window.
        confidence: the level of the interval.
        interaction: by default spin-independent, and the same for protons and neutrons.

    Examples:
        >>> import jaxdm
        >>> detectors = jaxdm.Detector("Si28", 2e5, (0, 100)), jaxdm.Detector("Ge76", 4e4, (0, 100))
        >>> data = [jaxdm.expected_dataset(own, jaxdm.Wimp(50, 1e-44)) for own in detectors]
        >>> round(float(jaxdm.estimate_mass(data, method="score")))
        50
    """
    chosen = mass_method(method, order, max_order, matching, confidence)
    runs = list(named_datasets(datasets).values())
    return checked_mass(runs, chosen, checked_interaction(interaction, *runs))


class MassCurve(eqx.Module):
    """A method's ``statistic``, ``"z"`` or ``"chi2"``, against the trial mass in GeV."""

    masses: Numbers
    values: Numbers
    estimate: Estimate
    interaction: str = eqx.field(static=True, default="spin-independent")

    @property
    def statistic(self) -> str:
        return METHODS.get(self.estimate.method, ChiSquareMethod).statistic

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each trial mass, and in a batch for each run."""
        runs = {"run": np.arange(len(self.values))[:, None]} if np.ndim(self.values) > 1 else {}
        values = {self.statistic: self.values}
        return table(**runs, mass=self.masses, **values, interaction=self.interaction)

    def __len__(self) -> int:
        return len(self.estimate)

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        if not has_numbers(self.masses, self.values):
            return super().__repr__()
        span = f"{np.size(self.masses)} masses, {np.min(self.masses):g} to {np.max(self.masses):g}"
        mass = f"{self.estimate.method} mass {self.estimate}"
        return f"MassCurve({self.statistic} at {span} GeV; {mass}; {self.interaction})"


def mass_curve(
    *datasets: Any,
    masses: Numbers = None,
    method: str = "chi2",
    order: int | None = None,
    max_order: int = 2,
    matching: str | Numbers = "algorithmic",
    confidence: float = ONE_SIGMA,
    interaction: Interaction | None = None,
) -> MassCurve:
    """The curve from which ``estimate_mass`` takes its result, by default from 1 GeV to 10 TeV.

    It is z = U / √V for the score, z = −U / √V for the projection, and χ² = Δᵀ C⁻¹ Δ for the
    methods of Drees and Shan (arXiv:0803.4477), where Δ holds the differences between the two
    targets' moments and rates, and C is their covariance. ``masses`` are in GeV.
    """
    chosen = mass_method(method, order, max_order, matching, confidence)
    runs = list(named_datasets(datasets).values())
    interaction = checked_interaction(interaction, *runs)
    check_mass(runs, chosen, interaction)
    masses = np.geomspace(1, 1e4, 400) if masses is None else masses
    masses = jnp.ravel(positive("Each trial mass (GeV)", masses, scalar=False))
    values, mass = chosen.curve(runs, interaction, masses)
    chosen.review(runs, interaction, mass)
    return MassCurve(masses, values, mass, interaction_label(interaction))
