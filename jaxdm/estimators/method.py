"""What a mass method is, what it returns, and the steps that all of them share."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdm.core.errors import InputError
from jaxdm.core.estimate import Estimate, Status, first_failure, sigmas
from jaxdm.core.validation import Numbers, is_traced
from jaxdm.experiment.batches import map_runs
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.detector import Detector
from jaxdm.physics.interactions import Interaction
from jaxdm.physics.kinematics import speed_factor

# Stand in for zero and infinite mass inside the formulas, whose limits there are then taken.
_LIGHTEST, _HEAVIEST = 1e-12, 1e12  # GeV
_WITH_VALUE = np.array([Status.OK, Status.SEPARATE_RANGES, Status.DATA_DISAGREE], np.int32)


class Options(NamedTuple):
    """The arguments of ``estimate_mass`` that configure a method."""

    order: int | None
    max_order: int
    matching: str | Numbers
    confidence: float


class CouplingFit(NamedTuple):
    """A cross section, with the WIMP speeds in km/s that it covers at the best mass.

    ``fp2`` is ``None`` unless the interaction is spin-independent. ``correlation`` is that of the
    mass with the cross section at a fixed mass.
    """

    fp2: Estimate | None
    cross_section: Estimate
    slowest_speed: Numbers
    fastest_speed: Numbers
    correlation: Numbers


class MassMethod(eqx.Module):
    """A way to find the WIMP mass with no halo model, and the cross section that goes with it.

    A subclass with an entry in ``mass.METHODS`` works in every function, study and command. It is
    given data sets that have passed its checks: single runs or batches, traced or not.
    """

    name: ClassVar[str]
    statistic: ClassVar[str] = "z"
    """What its curve is: ``"z"`` or ``"chi2"``."""
    variants: ClassVar[dict[str, int]] = {}
    """If it takes an ``order``: its names in reports, each with the order that it stands for."""
    takes_bins: ClassVar[bool] = False
    takes_pair: ClassVar[bool] = False
    """Whether it compares exactly two data sets."""
    is_joint: ClassVar[bool] = False
    """Whether all data sets give one cross section together."""

    confidence: float = eqx.field(static=True)

    @classmethod
    def configured(cls, options: Options) -> Self:
        if not isinstance(options.matching, str):
            raise InputError(
                f"The {cls.name} method needs no matching of cut-offs. Leave matching out."
            )
        return cls(options.confidence)

    def used(self, datasets: Sequence[Dataset]) -> list[int]:
        """The data sets that give the mass: all, or the lightest and the heaviest target.

        Of several data sets with one target, a pair takes the one with the most events.
        """
        everything = list(range(len(datasets)))
        if not self.takes_pair or len(datasets) <= 2:
            return everything
        by_size = sorted(everything, key=lambda k: -np.sum(datasets[k].count))
        masses = [dataset.detector.target.mass for dataset in datasets]
        return sorted(pick(by_size, key=masses.__getitem__) for pick in (min, max))

    @abc.abstractmethod
    def check(self, detectors: Sequence[Detector], interaction: Interaction) -> None:
        """Refuse, or warn of, detectors from which it cannot find a mass."""

    @abc.abstractmethod
    def check_couplings(self, detectors: Sequence[Detector], interaction: Interaction) -> None:
        """The same for a cross section."""

    def review(self, datasets: Sequence[Dataset], interaction: Interaction, mass: Estimate) -> None:
        """Warn of what the data show to be doubtful about their mass."""

    def review_at_known_mass(self, datasets: Sequence[Dataset], interaction: Interaction) -> None:
        """The part of ``review`` that still matters where the mass is given."""

    def review_couplings(self, datasets: Sequence[Dataset]) -> None:
        """Warn of what they show to be doubtful about their cross sections."""

    def slowest_speed(
        self, detectors: Sequence[Detector], interaction: Interaction, mass: float
    ) -> float:
        """The speed in km/s above which the cross section of these detectors counts WIMPs."""
        return float(min(speed_factor(mass, d.target.mass) * d.window[0] ** 0.5 for d in detectors))

    @abc.abstractmethod
    def estimate(self, datasets: Sequence[Dataset], interaction: Interaction) -> Estimate:
        """The mass."""

    @abc.abstractmethod
    def curve(
        self, datasets: Sequence[Dataset], interaction: Interaction, masses: Numbers
    ) -> tuple[Numbers, Estimate]:
        """The ``statistic`` at these trial masses, and the mass."""

    @abc.abstractmethod
    def reconstruct(
        self, datasets: Sequence[Dataset], interaction: Interaction, density: Numbers
    ) -> tuple[Estimate, Sequence[CouplingFit]]:
        """The mass, and each data set's cross section with its correlation."""

    @abc.abstractmethod
    def couplings(
        self,
        datasets: Sequence[Dataset],
        interaction: Interaction,
        density: Numbers,
        mass: Estimate,
    ) -> Sequence[CouplingFit]:
        """Each data set's cross section, with a mass that is known or comes from other data."""


def interaction_label(interaction: Interaction) -> str:
    """What a result says of its interaction. Under ``jit`` its numbers are not known."""
    return type(interaction).__name__ if is_traced(interaction) else str(interaction)


def reported(
    value: Array, lower: Array, upper: Array, status: Array, method: str, confidence: float
) -> Estimate:
    """An estimate with NaN for whatever its status leaves undefined.

    A best mass beyond zero or infinity has no value, but may still have a one-sided interval.
    """
    has_value = (status == _WITH_VALUE[0]) | (status == _WITH_VALUE[1]) | (status == _WITH_VALUE[2])
    at_edge = (status == Status.NEGATIVE_MASS.value) | (status == Status.UNBOUNDED_MASS.value)
    has_bounds = has_value | (at_edge & (lower < upper))
    lower, upper = (jnp.where(has_bounds, bound, jnp.nan) for bound in (lower, upper))
    return Estimate(jnp.where(has_value, value, jnp.nan), lower, upper, status, method, confidence)


def known_mass(mass: Numbers, error: Numbers, confidence: float) -> Estimate:
    """A mass with its 1σ error, as an ``Estimate`` at this confidence."""
    return map_runs(_known_mass, (), (mass, error), confidence=confidence, quick=True)


def _known_mass(_: Sequence[Dataset], mass: Array, error: Array, *, confidence: float) -> Estimate:
    valid = jnp.isfinite(mass + error) & (mass > 0) & (error >= 0)
    status, reach = first_failure((~valid, Status.INVALID_INPUT)), sigmas(confidence) * error
    return Estimate(mass, mass - reach, mass + reach, status, "known", confidence)


def coupling_fit(
    cross_section_at: Callable[[Array], Array],
    relative_error: Array,
    status: Array,
    mass: Estimate,
    interaction: Interaction,
    speeds_at: Callable[[Array], tuple[Numbers, Numbers]],
    correlation: Numbers = 0.0,
    logarithmic: bool = True,
    signal_share: Array | None = None,
) -> CouplingFit:
    """One run's cross section and |f_p|², with the data's error and the mass's combined.

    Args:
        cross_section_at: the cross section for each of an array of masses.
        relative_error: its relative 1σ error at a fixed mass.
        status: the data's own, to which the mass's is added.
        speeds_at: the slowest and the fastest speed that the data see at a mass.
        logarithmic: whether errors are combined in the logarithm, in which a wide mass interval is
            far closer to Gaussian, or linearly as in arXiv:1103.4049.
        signal_share: how much of the variance grows with the signal, if that is known. The bounds
            at a fixed mass are then where the estimate lies at their own error from them.
    """
    unbounded = mass.status == Status.UNBOUNDED_MASS.value
    edge = jnp.where(unbounded, _HEAVIEST, _LIGHTEST)
    centre = jnp.where(jnp.isnan(mass.value), edge, mass.value)
    masses = jnp.clip(jnp.stack([mass.lower, centre, mass.upper]), _LIGHTEST, _HEAVIEST)
    error = sigmas(mass.confidence) * relative_error
    allows_zero: Any = False
    if signal_share is not None:
        shift = signal_share * error**2 / 2
        ends = 1 + shift + jnp.array([-1, 1]) * jnp.hypot(error, shift)
        allows_zero = ends[0] <= 0
        error = abs(jnp.log(jnp.where(ends > 0, ends, 1.0)))
    if logarithmic:
        values, slopes = cross_section_at(masses), None
    else:
        values, slopes = jax.jvp(cross_section_at, (masses,), (jnp.ones(3),))
    no_mass = (mass.value <= 0) | (mass.ok & jnp.isnan(mass.value))
    status = first_failure(
        (no_mass, Status.INVALID_INPUT),
        status,
        mass.status,
        (jnp.isnan(values[1]), Status.INVALID_INPUT),
    )

    def combined(from_mass: Array, sign: Numbers = 1.0) -> Array:
        spread = error**2 + from_mass**2 + 2 * sign * correlation * error * from_mass
        return jnp.array([-1, 1]) * jnp.sqrt(spread)

    def estimate(per_cross_section: Callable[[Array], Numbers]) -> Estimate:
        factors, by_mass = jax.jvp(per_cross_section, (masses,), (jnp.ones(3),))
        scaled = values * factors
        first, last = jnp.log(scaled[::2] / scaled[1])
        reach = jnp.stack([-jnp.minimum(first, last), jnp.maximum(first, last)])
        bounds = jnp.exp(combined(jnp.maximum(reach, 0.0), jnp.sign(last - first)))
        if slopes is not None:
            slope = slopes[1] / values[1] + by_mass[1] / factors[1]
            linear = 1 + combined(slope * jnp.stack([centre - mass.lower, masses[2] - centre]))
            bounds = jnp.where(jnp.isnan(mass.value), bounds, linear)
        # Without a coupling to protons |f_p|² is zero, whatever the data.
        lower, upper = jnp.where(factors[1] == 0, 0.0, scaled[1] * bounds)
        lower = jnp.where(allows_zero, 0.0, lower)
        upper = jnp.where(jnp.isinf(mass.upper) & (factors[1] != 0), jnp.inf, upper)
        return reported(scaled[1], lower, upper, status, mass.method, mass.confidence)

    has_fp2 = interaction.fp2_per_cross_section(centre) is not None
    fp2 = estimate(interaction.fp2_per_cross_section) if has_fp2 else None
    return CouplingFit(fp2, estimate(jnp.ones_like), *speeds_at(mass.value), correlation)
