"""One data set's statistics, the moments of the WIMP speed, and the speeds that it covers."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdm.core.estimate import (
    ONE_SIGMA,
    Estimate,
    Status,
    batch_length,
    first_failure,
    has_numbers,
    sigmas,
    status_names,
    summarise,
    table,
)
from jaxdm.core.validation import Numbers, is_traced, positive, probability, whole_number
from jaxdm.estimators.applicability import check_dataset, checked_order
from jaxdm.estimators.first_bin import MIN_EVENTS, first_bin_width, fit_first_bin
from jaxdm.estimators.method import interaction_label, reported
from jaxdm.estimators.sums import Sums, probe_index
from jaxdm.experiment.batches import map_runs
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.detector import Detector, checked_detector
from jaxdm.physics.interactions import Interaction
from jaxdm.physics.kinematics import speed_factor
from jaxdm.physics.nuclei import nuclides

if TYPE_CHECKING:
    import pandas as pd


class Statistics(eqx.Module):
    """What the paper's estimators take from a data set. Counts are not divided by the exposure.

    ``covariance`` is that of (r(Q_min), I_0, I_1, …). What the first bin cannot give is NaN.
    """

    first_bin_width: Numbers
    first_bin_slope: Numbers
    """k₁ in 1/keV."""
    shifted_point: Numbers
    """Q_s,1 in keV."""
    threshold_rate: Numbers
    """r(Q_min) in events/keV."""
    integrals: Numbers
    """I_0, I_1, … along the last axis."""
    covariance: Numbers
    status: Numbers
    interaction: str = eqx.field(static=True, default="spin-independent")

    def _numbers(self) -> dict[str, Numbers]:
        names = "first_bin_width", "first_bin_slope", "shifted_point", "threshold_rate"
        integrals = np.moveaxis(self.integrals, -1, 0)
        return {n: getattr(self, n) for n in names} | {f"I{n}": x for n, x in enumerate(integrals)}

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each run, with the 1σ errors of r(Q_min) and the I_n."""
        numbers, errors = self._numbers(), np.diagonal(self.covariance, 0, -2, -1).T ** 0.5
        numbers |= {f"{name}_error": x for name, x in zip(list(numbers)[3:], errors, strict=True)}
        return table(**numbers, status=status_names(self.status), interaction=self.interaction)

    def __len__(self) -> int:
        return batch_length(self.status)

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        if not has_numbers(self.integrals, self.status):
            return super().__repr__()
        if np.ndim(self.status):
            return f"Statistics(I0 of {summarise(self.integrals[:, 0], self.status)})"
        numbers = ", ".join(f"{name}={value:.4g}" for name, value in self._numbers().items())
        return f"Statistics({numbers}, status={status_names(self.status)}; {self.interaction})"


def statistics(
    dataset: Dataset, *, max_order: int = 2, interaction: Interaction | None = None
) -> Statistics:
    """k₁, Q_s,1, r(Q_min) and I_0 to I_max_order, with their covariance by autodiff.

    I_n = Σ Q^((n−1)/2) / (F² ε) over the events, with Q in keV (arXiv:1103.4049, Sec. 2). For
    another ``interaction``, F² is its strength divided by A². The first bin's spectrum is taken as
    an exponential, with the slope k₁ in 1/keV and the value r(Q_min) in events/keV.
    """
    interaction = check_dataset(dataset, interaction, needs_rate=True)
    order, label = whole_number("max_order", max_order), interaction_label(interaction)
    return map_runs(
        _statistics, [dataset], (), (interaction,), max_order=order, label=label, quick=True
    )


def _statistics(
    datasets: Sequence[Dataset], interaction: Interaction, *, max_order: int, label: str
) -> Statistics:
    (dataset,) = datasets
    cutoff, coherence = dataset.detector.window[1], dataset.detector.target.mass_number**2
    fit, sums = fit_first_bin(dataset), Sums(dataset, interaction, max_order)
    found = sums.below(cutoff)
    values, covariance = jnp.stack(found.values), found.matrix()
    known = jnp.where(fit.status == Status.OK.value, 1.0, jnp.nan)
    factors = jnp.full(len(values), 1.0 * coherence).at[0].set(known)
    return Statistics(
        first_bin_width=first_bin_width(dataset),
        first_bin_slope=known * fit.slope,
        shifted_point=known * fit.shifted_point,
        threshold_rate=known * values[0],
        integrals=coherence * values[1:],
        covariance=jnp.outer(factors, factors) * covariance,
        status=sums.status(cutoff, min_events=MIN_EVENTS, needs_rate=True),
        interaction=label,
    )


def estimate_moment(
    dataset: Dataset,
    mass: Numbers,
    order: int = 1,
    *,
    confidence: float = ONE_SIGMA,
    interaction: Interaction | None = None,
) -> Estimate:
    """⟨vⁿ⟩ in (km/s)ⁿ of the WIMPs above the threshold speed, for an exactly known mass in GeV.

        ⟨vⁿ⟩ = αⁿ T_n / T_0,    T_n = 2 Q_min^((n+1)/2) r(Q_min) / F²(Q_min) + (n+1) I_n

    This is the estimator of Drees and Shan, as in arXiv:1103.4049, Sec. 2.
    """
    order, level = checked_order(order), probability("The confidence", confidence)
    mass = positive("The WIMP mass (GeV)", mass, scalar=False)
    interaction = check_dataset(dataset, interaction, needs_rate=order == -1)
    return map_runs(
        _moment, [dataset], (mass,), (interaction,), order=order, confidence=level, quick=True
    )


def _moment(
    datasets: Sequence[Dataset],
    mass: Array,
    interaction: Interaction,
    *,
    order: int,
    confidence: float,
) -> Estimate:
    detector, sums = datasets[0].detector, Sums(datasets[0], interaction, max(order, 0))
    cutoff = detector.window[1]

    def moment(values: Sequence[Array]) -> list[Array]:
        totals = sums.totals(values)
        return [totals[probe_index(order)] / totals[1]]

    (ratio,), (variance,) = sums.below(cutoff).map(moment)
    factor = speed_factor(mass, detector.target.mass) ** order
    value, variance = factor * ratio, factor**2 * variance
    error = sigmas(confidence) * jnp.sqrt(jnp.maximum(variance, 0.0))
    status = first_failure(
        (~(mass > 0), Status.INVALID_INPUT),
        sums.status(cutoff, min_events=MIN_EVENTS, needs_rate=order == -1),
    )
    return reported(value, value - error, value + error, status, "moment", confidence)


def speed_range(detector: Detector, mass: Numbers) -> tuple[Numbers, Numbers]:
    """The lowest WIMP speeds (km/s) that reach the threshold and the cut-off.

    They are α √Q, with α = √(m_N / 2μ²) for a WIMP of this ``mass`` in GeV. Slower WIMPs are
    unseen, and faster ones are seen only in part. For a compound, they are the lowest and the
    highest over its nuclei. Smearing is left out.
    """
    mass = positive("The WIMP mass (GeV)", mass, scalar=False)
    target, (low, high) = checked_detector(detector).target, detector.window
    if not target.is_compound:
        factor = speed_factor(mass, target.mass)
        return factor * low**0.5, factor * high**0.5
    library: Any = jnp if is_traced(mass) else np
    factors = library.array([speed_factor(mass, own.mass) for _, own in nuclides(target)])
    return factors.min(axis=0) * low**0.5, factors.max(axis=0) * high**0.5
