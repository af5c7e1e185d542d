"""The speed distribution f₁(v) and η(v_min) in bins, after Drees and Shan."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdm.core.errors import InputError
from jaxdm.core.estimate import (
    Estimate,
    Status,
    batch_length,
    first_failure,
    has_numbers,
    status_names,
    summarise,
    table,
)
from jaxdm.core.validation import (
    Numbers,
    Scalar,
    energy_window,
    non_negative,
    positive,
    require,
    whole_number,
)
from jaxdm.estimators.applicability import check_dataset
from jaxdm.estimators.first_bin import BinFit, fit_bin
from jaxdm.estimators.method import interaction_label
from jaxdm.estimators.propagation import value_and_covariance
from jaxdm.estimators.sums import normalisation
from jaxdm.estimators.weighting import strength
from jaxdm.experiment.batches import map_runs
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.detector import Detector
from jaxdm.physics.interactions import Interaction
from jaxdm.physics.kinematics import max_energy, speed_factor

if TYPE_CHECKING:
    import pandas as pd

_MAX_BINS = 200
# No WIMP bound to the Galaxy passes the Earth much faster, so default bins end there.
_FASTEST = 800.0  # km/s


class SpeedDistribution(eqx.Module):
    """One entry for each bin, NaN where its ``status`` is not OK. A batch adds a leading axis.

    ``f1`` and ``eta`` are in s/km, and are normalised to the WIMPs that the window sees: with a
    threshold they exceed the halo's own by one over the share of WIMPs that are fast enough.
    Their errors take the mass as exact.
    """

    edges: Numbers
    """The bins' edges in keV."""
    speed_edges: Numbers
    speeds: Numbers
    """α √Q_s,n in km/s, at which ``f1`` and ``eta`` hold."""
    f1: Numbers
    f1_covariance: Numbers
    eta: Numbers
    eta_covariance: Numbers
    slopes: Numbers
    """k_n in 1/keV."""
    shifted_points: Numbers
    """Q_s,n in keV."""
    rates: Numbers
    """r_n in events/keV."""
    status: Numbers
    interaction: str = eqx.field(static=True, default="spin-independent")

    @property
    def f1_error(self) -> Numbers:
        return self.f1_covariance.diagonal(axis1=-2, axis2=-1) ** 0.5

    @property
    def eta_error(self) -> Numbers:
        return self.eta_covariance.diagonal(axis1=-2, axis2=-1) ** 0.5

    def __getitem__(self, run: int) -> "SpeedDistribution":
        if np.ndim(self.f1) < 2:
            raise InputError("This result is one run, not a batch. Its bins are in .f1 and .eta.")
        return jax.tree.map(lambda leaf: np.asarray(leaf)[run], self)

    def __len__(self) -> int:
        return batch_length(self.f1[..., 0])

    def __bool__(self) -> bool:
        return True

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each bin, and in a batch for each run."""
        runs = {"run": np.arange(len(self))[:, None]} if np.ndim(self.f1) > 1 else {}
        bins = {"low": self.edges[..., :-1], "high": self.edges[..., 1:], "speed": self.speeds}
        values = {name: getattr(self, name) for name in ("f1", "f1_error", "eta", "eta_error")}
        status = status_names(self.status)
        return table(**runs, **bins, **values, status=status, interaction=self.interaction)

    def __repr__(self) -> str:
        if not has_numbers(self.f1, self.status):
            return super().__repr__()
        if np.ndim(self.f1) > 1:
            first = summarise(self.f1[:, 0], self.status[:, 0])
            return f"SpeedDistribution(f1 in the first of {self.f1.shape[1]} bins: {first})"
        return self.to_pandas().to_string(index=False, float_format="{:.3g}".format)


def widening_bins(low: Scalar, high: Scalar, count: int, first_width: Scalar) -> Numbers:
    """The ``count + 1`` edges in keV of bins whose widths grow linearly from ``first_width``.

    Bin n is ``first_width`` + (n − 1) δ wide, with the δ that fills the range. A single bin spans
    the whole range.
    """
    low, high = energy_window("The range of the bins", (low, high))
    count = whole_number("The number of bins", count, minimum=1)
    first_width = positive("The first bin's width (keV)", first_width)
    share = first_width / (high - low)
    share = require(
        count * share <= 1 + 1e-12,
        share,
        lambda: (
            f"{count} bins that widen from {first_width:g} keV do not fit between {low:g} and "
            f"{high:g} keV. Take fewer bins, or a first width of at most {(high - low) / count:g}."
        ),
    )
    index = np.arange(count + 1.0)
    growth = index * (index - 1) / (count * (count - 1)) if count > 1 else index
    # In this form the outer edges are exactly low and high.
    position = growth + share * (index - count * growth)
    return low * (1 - position) + high * position


def estimate_speed_distribution(
    dataset: Dataset,
    mass: Numbers | Estimate,
    bins: int | Numbers = 5,
    *,
    interaction: Interaction | None = None,
) -> SpeedDistribution:
    """f₁ and η in s/km at v = α √Q_s,n in km/s, in each energy bin, less declared backgrounds.

        η = (2 N_m / α) r_n / F²(Q_s,n),    f₁ = 2 Q_s,n (d ln F²/dQ − k_n) η

    Bin n's spectrum is taken as r_n exp(k_n (Q − Q_s,n)), and N_m = 1 / T_0 with the T_0 of
    ``estimate_moment``. This is the estimator of Drees and Shan, arXiv:astro-ph/0703651.

    Args:
        mass: the WIMP mass in GeV, or an ``Estimate``, of which the value is used.
        bins: their edges in keV, or their number. They then widen linearly, the last three times
            as wide as the first, from the threshold to the cut-off or to the recoil at 800 km/s.

    Examples:
        >>> import jaxdm
        >>> detector, wimp = jaxdm.Detector("Ge76", 4e4, (0, 150)), jaxdm.Wimp(50, 1e-44)
        >>> ge = jaxdm.expected_dataset(detector, wimp)
        >>> found = jaxdm.estimate_speed_distribution(ge, mass=50)
        >>> round(float(found.eta[1] / jaxdm.StandardHalo().eta(found.speeds[1])), 1)
        1.0
    """
    interaction = check_dataset(dataset, interaction)
    label = interaction_label(interaction)
    if isinstance(mass, Estimate):
        source = mass.value, mass.status
    else:
        source = positive("The WIMP mass (GeV)", mass, scalar=False), Status.OK.value
    if np.ndim(bins):
        edges = _checked_edges(bins, dataset.detector)
        return map_runs(_in_bins, [dataset], source, (interaction, edges), label=label, quick=True)
    count = _checked_count(bins)
    return map_runs(
        _in_default_bins, [dataset], source, (interaction,), count=count, label=label, quick=True
    )


def _checked_count(count: int) -> int:
    if whole_number("The number of bins", count, minimum=1) > _MAX_BINS:
        raise InputError(f"{count} bins are past the limit of {_MAX_BINS}. Take fewer.")
    return int(count)


def _checked_edges(bins: Numbers, detector: Detector) -> Numbers:
    edges, (low, high) = non_negative("Each bin edge (keV)", bins, scalar=False), detector.window
    if edges.ndim != 1 or len(edges) < 2:
        raise InputError("bins must be a number, or a flat list of two or more edges in keV.")
    _checked_count(len(edges) - 1)
    return require(
        (edges[1:] > edges[:-1]).all() & (edges[0] >= low) & (edges[-1] <= high),
        edges,
        lambda: (
            f"The bins' edges must rise, and lie in the window of {low:g} to {high:g} keV, "
            f"unlike {edges.tolist()}."
        ),
    )


def _in_default_bins(
    datasets: Sequence[Dataset],
    mass: Array,
    mass_status: Array,
    interaction: Interaction,
    *,
    count: int,
    label: str,
) -> SpeedDistribution:
    detector = datasets[0].detector
    low, high = detector.window
    reach = max_energy(_FASTEST, mass, detector.target.mass)
    high = jnp.where(reach > low, jnp.minimum(high, reach), high)
    edges = widening_bins(low, high, count, (high - low) / (2 * count))
    return _in_bins(datasets, mass, mass_status, interaction, edges, label=label)


def _in_bins(
    datasets: Sequence[Dataset],
    mass: Array,
    mass_status: Array,
    interaction: Interaction,
    edges: Array,
    *,
    label: str,
) -> SpeedDistribution:
    (dataset,), count = datasets, len(edges) - 1

    def fit_bins(data: Dataset) -> BinFit:
        return jax.vmap(lambda low, high: fit_bin(data, low, high))(edges[:-1], edges[1:])

    def times_alpha(varied: Sequence[Dataset]) -> Array:
        fits = fit_bins(varied[0])
        energies = fits.shifted_point
        squared, gradient = jax.jvp(
            lambda energy: strength(dataset.detector, interaction, energy),
            (energies,),
            (jnp.ones(count),),
        )
        eta = 2 * fits.rate / (squared * normalisation(varied[0], interaction).value)
        return jnp.concatenate([2 * energies * (gradient / squared - fits.slope) * eta, eta])

    values, covariance = value_and_covariance(times_alpha, datasets)
    fits, total_status = fit_bins(dataset), normalisation(dataset, interaction).status
    status = first_failure(
        (~(mass > 0), jnp.where(mass_status == Status.OK.value, Status.INVALID_INPUT, mass_status)),
        (jnp.isnan(edges).any(), Status.INVALID_INPUT),
        total_status,
        (fits.status == Status.EMPTY_FIRST_BIN.value, Status.TOO_FEW_EVENTS),
        fits.status,
    )
    known = jnp.where(status == Status.OK.value, 1.0, jnp.nan)
    status = first_failure(status, (mass_status == Status.DATA_DISAGREE.value, mass_status))
    alpha = speed_factor(mass, dataset.detector.target.mass)
    scale = known / alpha
    return SpeedDistribution(
        edges=edges,
        speed_edges=alpha * jnp.sqrt(edges),
        speeds=known * alpha * jnp.sqrt(fits.shifted_point),
        f1=scale * values[:count],
        f1_covariance=jnp.outer(scale, scale) * covariance[:count, :count],
        eta=scale * values[count:],
        eta_covariance=jnp.outer(scale, scale) * covariance[count:, count:],
        slopes=known * fits.slope,
        shifted_points=known * fits.shifted_point,
        rates=known * fits.rate,
        status=status,
        interaction=label,
    )
