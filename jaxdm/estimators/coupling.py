"""The mass, then the coupling: the cross section and |f_p|², with a mass from any source."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxdm.core.errors import InputError
from jaxdm.core.estimate import ONE_SIGMA, BatchResult, Estimate, has_numbers, table
from jaxdm.core.validation import Numbers, is_traced, non_negative, positive
from jaxdm.estimators.mass import mass_method
from jaxdm.estimators.method import MassMethod, interaction_label, known_mass
from jaxdm.experiment.dataset import Dataset, checked_dataset
from jaxdm.experiment.naming import named_datasets
from jaxdm.physics.constants import LOCAL_DENSITY
from jaxdm.physics.interactions import Interaction, checked_interaction

if TYPE_CHECKING:
    import pandas as pd


class Couplings(NamedTuple):
    """``fp2`` is ``None`` unless the interaction is spin-independent."""

    fp2: Estimate | None
    cross_section: Estimate


class Reconstruction(BatchResult):
    """The mass, and one |f_p|² and one cross section for each data set, in the order given.

    Each is the true one times the share of WIMPs faster than that data set's ``slowest_speeds``
    in km/s. ``correlations`` are those of the mass with each cross section at a fixed mass.
    ``coupling``, ``cross_section`` and ``slowest_speed`` are the heaviest target's, whose errors
    are the smallest. The projection ``is_joint``: all its entries are those of all data together.
    ``couplings`` is empty unless the interaction is spin-independent.
    """

    mass: Estimate
    couplings: tuple[Estimate, ...]
    cross_sections: tuple[Estimate, ...]
    correlations: tuple[Numbers, ...]
    heaviest: int = eqx.field(static=True)
    slowest_speeds: tuple[Numbers, ...] = ()
    fastest_speeds: tuple[Numbers, ...] = ()
    names: tuple[str, ...] = eqx.field(static=True, default=())
    interaction: str = eqx.field(static=True, default="spin-independent")
    is_joint: bool = eqx.field(static=True, default=False)

    @property
    def coupling(self) -> Estimate:
        if not self.couplings:
            raise _no_fp2(self.interaction)
        return self.couplings[self.heaviest]

    @property
    def cross_section(self) -> Estimate:
        return self.cross_sections[self.heaviest]

    @property
    def slowest_speed(self) -> Numbers:
        return self.slowest_speeds[self.heaviest]

    @property
    def fastest_speed(self) -> Numbers:
        """WIMPs that are faster than this count only in part."""
        return self.fastest_speeds[self.heaviest]

    @property
    def _rows(self) -> list[tuple[int, str]]:
        return list(enumerate([" + ".join(self.names)] if self.is_joint else self.names))

    def __len__(self) -> int:
        return len(self.mass)

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each data set, or one if the result is joint; in a batch, for each run."""
        import pandas as pd

        def rows(k: int, name: str) -> "pd.DataFrame":
            estimates = {"mass": self.mass, "cross_section": self.cross_sections[k]}
            estimates |= {"fp2": self.couplings[k]} if self.couplings else {}
            return table(
                **({"run": np.arange(len(self))} if np.ndim(self.mass.value) else {}),
                dataset=name,
                **estimate_columns(estimates),
                slowest_speed=self.slowest_speeds[k],
                fastest_speed=self.fastest_speeds[k],
                interaction=self.interaction,
            )

        return pd.concat([rows(*row) for row in self._rows], ignore_index=True)

    def __repr__(self) -> str:
        if not has_numbers(self.mass.value, *self.slowest_speeds):
            return super().__repr__()
        lines = [
            f"{self.mass.method} mass [GeV]: {self.mass}",
            f"{self.interaction} cross section [cm²]",
        ]
        for k, name in self._rows:
            speeds = _speeds(self.slowest_speeds[k], self.fastest_speeds[k])
            lines.append(f"  {name}: {self.cross_sections[k]}, from {speeds}")
        if not all(np.all(slowest == 0) for slowest in self.slowest_speeds):
            lines.append(
                "Slower WIMPs are unseen: a cross section is the true one times the share that "
                "is fast enough, and so a lower bound."
            )
        return "\n".join(lines)


def estimate_columns(estimates: Mapping[str, Estimate]) -> dict[str, Numbers]:
    """The columns ``NAME``, ``NAME_lower``, ``NAME_upper`` and ``NAME_status`` of a table."""
    parts = {"": "value", "_lower": "lower", "_upper": "upper", "_status": "status_name"}
    return {
        name + ending: getattr(estimate, part)
        for name, estimate in estimates.items()
        for ending, part in parts.items()
    }


def _speeds(slowest: Numbers, fastest: Numbers) -> str:
    if np.isnan(slowest).all():
        return "WIMP speeds that are unknown with no best mass"
    typically = "typically " if np.ndim(slowest) else ""
    return f"WIMPs of {typically}{np.nanmedian(slowest):.0f} to {np.nanmedian(fastest):.0f} km/s"


def _no_fp2(interaction: object) -> InputError:
    return InputError(
        f"|f_p|² exists only for a spin-independent interaction, and this is {interaction}. Take "
        "the cross section instead."
    )


def _sources(
    datasets: Mapping[str, Dataset],
    method: MassMethod,
    mass_from: Sequence[str] | None,
    couplings_from: Sequence[str] | None,
    known: Estimate | None,
) -> tuple[dict[str, Dataset], dict[str, Dataset]]:
    names = list(datasets)
    if known is not None:
        mass_from = []
    elif mass_from is None:
        mass_from = [names[k] for k in method.used(list(datasets.values()))]
    couplings_from = names if couplings_from is None else couplings_from
    return {n: datasets[n] for n in mass_from}, {n: datasets[n] for n in couplings_from}


def infer(
    datasets: Mapping[str, Dataset],
    method: MassMethod,
    interaction: Interaction,
    density: Numbers,
    *,
    mass_from: Sequence[str] | None = None,
    couplings_from: Sequence[str] | None = None,
    known: Estimate | None = None,
) -> Reconstruction:
    """The mass, then the couplings, with no check and no warning.

    Args:
        mass_from: the data sets that give the mass; by default those that the method uses.
        couplings_from: those that get a coupling; by default all. It is correlated with the mass
            where the data set gave both.
        known: a mass that takes the place of ``mass_from``.
    """
    for_mass, for_couplings = _sources(datasets, method, mass_from, couplings_from, known)
    if for_mass.keys() & for_couplings.keys():
        mass, correlated = method.reconstruct(list(for_mass.values()), interaction, density)
        fits = dict(zip(for_mass, correlated, strict=True))
    else:
        mass, fits = known or method.estimate(list(for_mass.values()), interaction), {}
    if rest := {name: own for name, own in for_couplings.items() if name not in fits}:
        separate = method.couplings(list(rest.values()), interaction, density, mass)
        fits |= zip(rest, separate, strict=True)
    fp2, cross_sections, slowest, fastest, correlations = zip(
        *(fits[name] for name in for_couplings), strict=True
    )
    masses = [dataset.detector.target.mass for dataset in for_couplings.values()]
    return Reconstruction(
        mass=mass,
        couplings=() if fp2[0] is None else fp2,
        cross_sections=cross_sections,
        correlations=correlations,
        heaviest=masses.index(max(masses)),
        slowest_speeds=slowest,
        fastest_speeds=fastest,
        names=tuple(for_couplings),
        interaction=interaction_label(interaction),
        is_joint=method.is_joint,
    )


def checked_inference(
    datasets: Mapping[str, Dataset],
    method: MassMethod,
    interaction: Interaction,
    density: Numbers,
    *,
    mass_from: Sequence[str] | None = None,
    couplings_from: Sequence[str] | None = None,
    known: Estimate | None = None,
) -> Reconstruction:
    """``infer``, between the method's refusals and its warnings."""
    for_mass, for_couplings = (
        [checked_dataset(own, takes_bins=method.takes_bins) for own in source.values()]
        for source in _sources(datasets, method, mass_from, couplings_from, known)
    )
    density = positive("The density (GeV/cm³)", density, scalar=False)
    if known is None:
        method.check([dataset.detector for dataset in for_mass], interaction)
    method.check_couplings([dataset.detector for dataset in for_couplings], interaction)
    sources = {"mass_from": mass_from, "couplings_from": couplings_from}
    result = infer(datasets, method, interaction, density, known=known, **sources)
    if known is None:
        method.review(for_mass, interaction, result.mass)
    else:
        method.review_at_known_mass(for_couplings, interaction)
    method.review_couplings(for_couplings)
    return result


def reconstruct(
    *datasets: Any,
    method: str = "chi2",
    order: int | None = None,
    max_order: int = 2,
    matching: str | Numbers = "algorithmic",
    density: Numbers = LOCAL_DENSITY,
    confidence: float = ONE_SIGMA,
    interaction: Interaction | None = None,
) -> Reconstruction:
    """``estimate_mass``, then the cross section with that mass and their correlation.

    The arguments are those of ``estimate_mass``, and the local ``density`` in GeV/cm³. With a
    threshold, a cross section counts only the WIMPs faster than the result's ``slowest_speed``.
    For all but the projection it is that of ``estimate_coupling`` (arXiv:1103.4049, Sec. 2).

    Examples:
        >>> import jaxdm
        >>> detectors = jaxdm.Detector("Si28", 2e5, (5, 100)), jaxdm.Detector("Ge76", 4e4, (5, 100))
        >>> data = [jaxdm.expected_dataset(own, jaxdm.Wimp(50, 1e-44)) for own in detectors]
        >>> result = jaxdm.reconstruct(data, method="score")
        >>> print(f"{result.cross_section.value:.0e} cm² above {result.slowest_speed:.0f} km/s")
        1e-44 cm² above 136 km/s
    """
    chosen = mass_method(method, order, max_order, matching, confidence)
    named = named_datasets(datasets)
    interaction = checked_interaction(interaction, *named.values())
    return checked_inference(named, chosen, interaction, density, mass_from=list(named))


def estimate_coupling(
    dataset: Any,
    mass: Numbers | Estimate,
    mass_error: Numbers = 0.0,
    *,
    density: Numbers = LOCAL_DENSITY,
    confidence: float | None = None,
    method: str | None = None,
    interaction: Interaction | None = None,
) -> Estimate:
    """|f_p|² in GeV⁻⁴ (arXiv:1103.4049, Sec. 2), times the share of WIMPs that the window sees.

        |f_p|² = π (m + m_N) [2 √Q_min r(Q_min) / F²(Q_min) + I_0] / (4 √2 ρ E A² √m_N)

    ``speed_range`` tells which WIMPs those are.

    Args:
        dataset: one; for the projection also several together, as a list or a dict.
        mass: a known mass in GeV, or an ``Estimate`` from other data. For a mass from the same
            data use ``reconstruct``, which includes their correlation.
        mass_error: the 1σ error of a known mass, in GeV.
        density: the local density ρ in GeV/cm³.
        confidence: the level of the interval; by default 1σ, or that of the mass ``Estimate``.
        method: ``"projection"`` for any detector. By default the formula above, for one element.
        interaction: a spin-independent one. For others use ``estimate_cross_section``.

    Examples:
        >>> import jaxdm
        >>> wimp = jaxdm.Wimp(50, 1e-44)
        >>> ge = jaxdm.expected_dataset(jaxdm.Detector("Ge76", 4e4, (0, 150)), wimp)
        >>> round(float(jaxdm.estimate_coupling(ge, 50)) / wimp.fp2, 2)
        1.0
    """
    if checked_interaction(interaction).fp2_per_cross_section(1.0) is None:
        raise _no_fp2(interaction)
    return _at_mass(dataset, mass, mass_error, density, confidence, method, interaction).coupling


def estimate_cross_section(
    dataset: Any,
    mass: Numbers | Estimate,
    mass_error: Numbers = 0.0,
    *,
    density: Numbers = LOCAL_DENSITY,
    confidence: float | None = None,
    method: str | None = None,
    interaction: Interaction | None = None,
) -> Estimate:
    """The cross section per nucleon in cm², times the share of WIMPs that the window sees.

        σ = 4 μ_p² |f_p|² / π

    μ_p is the reduced mass of WIMP and proton (arXiv:1103.4049). It takes the arguments of
    ``estimate_coupling``, with masses in GeV. For another interaction, its S(Q) replaces A² F².
    """
    result = _at_mass(dataset, mass, mass_error, density, confidence, method, interaction)
    return result.cross_section


def _at_mass(
    given: Any,
    mass: Numbers | Estimate,
    mass_error: Numbers,
    density: Numbers,
    confidence: float | None,
    method: str | None,
    interaction: Interaction | None,
) -> Reconstruction:
    datasets = named_datasets(given)
    mass_error = non_negative("The mass error (GeV)", mass_error, scalar=False)
    own_level = mass.confidence if isinstance(mass, Estimate) else ONE_SIGMA
    level = own_level if confidence is None else confidence
    chosen = mass_method("chi2" if method is None else method, confidence=level)
    if not isinstance(mass, Estimate):
        mass = positive("The WIMP mass (GeV)", mass, scalar=False)
        mass = known_mass(mass, mass_error, chosen.confidence)
    elif is_traced(mass_error) or np.any(mass_error):
        raise InputError("A mass Estimate brings its own errors. Leave mass_error out.")
    elif level != own_level:
        raise InputError(
            f"The mass was estimated at confidence {own_level:.4g}, not {confidence}. "
            "Estimate it again at the level that you want."
        )
    if len(datasets) > 1 and not chosen.is_joint:
        raise InputError(
            'Only method="projection" joins several data sets in one cross section. Use it, or '
            "give them one at a time."
        )
    interaction = checked_interaction(interaction, *datasets.values())
    return checked_inference(datasets, chosen, interaction, density, known=mass)
