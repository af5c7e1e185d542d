"""Whether any one mass and any halo give all the data sets."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc
from jaxtyping import Array, Float

from jaxdm.core.correlated import total
from jaxdm.core.errors import InputError
from jaxdm.core.estimate import (
    DISAGREEMENT,
    RunResult,
    Status,
    first_failure,
    has_numbers,
    summarise,
    table,
)
from jaxdm.core.validation import Numbers
from jaxdm.estimators.method import interaction_label
from jaxdm.estimators.projection_runs import Model, Reading, Run, over_runs
from jaxdm.estimators.projection_weights import FEW_EVENTS, Projector, Trial
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.naming import named_datasets
from jaxdm.physics.interactions import Interaction, checked_interaction, require_felt

if TYPE_CHECKING:
    import pandas as pd

POSITIONS = np.linspace(0, 1, 49)
"""The trial masses, between which the statistics are interpolated."""
_RESOLVED = 1e-4
"""A direction of which less than this survives the projection shows only the hats' own error."""


class Contrasts(NamedTuple):
    """Weights for the ways in which one data set can differ from the others, bins last.

    ``products`` and ``floor`` give the lower triangle of their sums' covariance.
    """

    weights: Float[Array, "... directions bins"]
    products: Float[Array, "... pairs bins"]
    floor: Float[Array, "... pairs"]

    @classmethod
    def of(cls, trial: Trial, projector: Projector) -> "Contrasts":
        scores = trial.agreement_scores()
        weights = scores - projector.mimicked(scores)
        shifts, whole = trial.shifts(weights), scores.T @ (trial.mean[:, None] * scores)
        observed = trial.mean.sum() / (trial.mean.sum() + FEW_EVENTS)
        floor = (1 - observed) * weights.T @ (trial.mean[:, None] * weights) + shifts.T @ shifts
        floor += _RESOLVED * whole + jnp.diag(1e-10 * jnp.diag(whole) + 1e-100)
        rows, columns = np.tril_indices(scores.shape[1])
        products = observed * (weights[:, rows] * weights[:, columns]).T
        return cls(weights.T, products, floor[rows, columns])

    @classmethod
    def with_size(cls, trial: Trial) -> tuple["Contrasts", Array]:
        return cls.of(trial, trial.projector()), trial.size

    def pulls(self, run: Run) -> Float[Array, "directions ..."]:
        """The weighted sums, made independent and standard normal by Cholesky's factor."""
        sums = list(jnp.moveaxis(self.weights @ run.excess, -1, 0))
        entries = iter(jnp.moveaxis(self.products @ run.counts + self.floor, -1, 0))
        factor: list[list[Array]] = []
        for i in range(len(sums)):
            row: list[Array] = []
            for j in range(i + 1):
                other = factor[j] if j < i else row
                rest = total([next(entries), *(-row[k] * other[k] for k in range(j))])
                row.append(rest / other[j] if j < i else jnp.sqrt(rest))
            factor.append(row)
            sums[i] = total([sums[i], *(-row[k] * sums[k] for k in range(i))]) / row[i]
        return jnp.stack(sums)


def least_chi_square(pulls: Float[Array, "directions ... positions"]) -> tuple[Array, Array]:
    """The lowest sum of squares along the mass axis, and its position, with the pulls linear."""
    start, step = pulls[..., :-1], jnp.diff(pulls)
    share = jnp.clip(-(start * step).sum(axis=0) / ((step**2).sum(axis=0) + 1e-30), 0, 1)
    squares = ((start + share[None] * step) ** 2).sum(axis=0)
    cell = jnp.argmin(squares, axis=-1, keepdims=True)
    position = (cell + jnp.take_along_axis(share, cell, -1))[..., 0] / squares.shape[-1]
    return squares.min(axis=-1), position


def degrees_of_freedom(datasets: int, fitted: int = 1) -> int:
    return 3 * (datasets - 1) - fitted


def disagrees(chi_square: Array, degrees: int) -> tuple[Array, Status]:
    from scipy.special import chdtri  # a fifth of a second, which stored code need not wait for

    return chi_square > chdtri(degrees, DISAGREEMENT), Status.DATA_DISAGREE


class Agreement(RunResult):
    """The least ``chi_square`` between the data sets, the ``mass`` (GeV) there, and its p-value.

    ``status`` is ``data_disagree`` below p = 0.001. Where it is another failure, p is NaN.
    The mass is NaN too if all data sets have one target.
    """

    p_value: Numbers
    chi_square: Numbers
    mass: Numbers
    status: Numbers
    degrees_of_freedom: int = eqx.field(static=True)
    interaction: str = eqx.field(static=True)

    @property
    def message(self) -> str:
        """What one run's result means, and what to check."""
        if np.ndim(self.status):
            raise InputError("A message is about one run. Pick it first: result[0].message.")
        if not self.ok:
            return Status(int(self.status)).explanation
        return (
            "Some mass and halo give all the data sets. That is no proof that they are right: a "
            "wrong exposure or efficiency can pass for another mass."
        )

    def to_dict(self) -> dict[str, Any]:
        """One run as JSON data, with ``None`` for what is not finite."""
        message = self.message
        numbers = {"p_value": self.p_value, "chi_square": self.chi_square}
        finite = {key: float(x) if np.isfinite(x) else None for key, x in numbers.items()}
        rest = {"degrees_of_freedom": self.degrees_of_freedom, "status": self.status_name}
        return {**finite, **rest, "message": message}

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each run."""
        names = ("p_value", "chi_square", "degrees_of_freedom", "mass", "interaction")
        return table(**{name: getattr(self, name) for name in names}, status=self.status_name)

    def __repr__(self) -> str:
        if not has_numbers(self.p_value, self.status):
            return super().__repr__()
        if np.ndim(self.p_value):
            return (
                f"Agreement(p-values of {summarise(self.p_value, self.status)}; {self.interaction})"
            )
        test = f"chi2 = {self.chi_square:.3g} for {self.degrees_of_freedom} degrees of freedom"
        return f"p = {self.p_value:.2g} ({test}; {self.interaction}). {self.message}"


def agreement(*datasets: Any, interaction: Interaction | None = None) -> Agreement:
    """Test whether there is any mass, with any halo, that gives all the data sets.

    For each data set but one, the counts are weighted with its own signal times 1, v and v², less
    all that η or a background could mimic. Those sums U with their covariance V give χ² = UᵀV⁻¹U,
    which is minimised over the mass. For D data sets it has 3(D − 1) − 1 degrees of freedom. The
    test is jaxdm's own, and docs/projection.md derives it.

    The test sees only what no other mass can mimic, and only at speeds that data sets share. So
    agreement is no proof: where windows hardly overlap, an exposure ten times too large passes.

    Args:
        datasets: two or more of any kind, one by one, as a list or as a dict; runs or batches.
        interaction: by default spin-independent, and the same for protons and neutrons.

    Examples:
        >>> import jaxdm
        >>> detectors = jaxdm.Detector("Si28", 2e6, (0, 100)), jaxdm.Detector("Ge76", 4e5, (0, 100))
        >>> si, ge = (jaxdm.expected_dataset(own, jaxdm.Wimp(50, 1e-44)) for own in detectors)
        >>> jaxdm.agreement(si, ge.with_detector(ge.detector.replace(exposure=8e5))).status_name
        'data_disagree'
    """
    return agreement_by(_tabulate, list(named_datasets(datasets).values()), interaction)


def agreement_by(
    tabulate: Callable[[Model], Any], runs: Sequence[Dataset], interaction: Interaction | None
) -> Agreement:
    """From any table with ``contrasts`` and a ``size``, such as one that is compiled already."""
    if len(runs) < 2:
        raise InputError("Agreement needs two data sets or more. For one, see best_fit().p_value.")
    interaction = checked_interaction(interaction, *runs)
    require_felt(interaction, *(run.detector.target for run in runs))
    # Data sets of one target agree or not whatever the mass, so none is fitted.
    fitted = int(len({run.detector.target.nuclei for run in runs}) > 1)
    numbers = over_runs(Reading(tabulate, _read, fitted), runs, interaction)
    return Agreement(
        **numbers,
        degrees_of_freedom=degrees_of_freedom(len(runs), fitted),
        interaction=interaction_label(interaction),
    )


class _Table(NamedTuple):
    contrasts: Contrasts
    size: Array


def _tabulate(model: Model) -> _Table:
    return _Table(*model.trials(Contrasts.with_size, model.interactions, POSITIONS))


def _read(weights: _Table, run: Run, _: None, options: int) -> dict[str, Array]:
    contrasts, sizes = weights.contrasts, weights.size
    chi_square, position = least_chi_square(contrasts.pulls(run))
    degrees, status = degrees_of_freedom(len(run.views), options), run.status(sizes.max())
    chi_square, position = (jnp.where(status == 0, x, jnp.nan) for x in (chi_square, position))
    p_value = gammaincc(degrees / 2, chi_square / 2)
    status = first_failure(status, disagrees(chi_square, degrees))
    return {
        "p_value": p_value,
        "chi_square": chi_square,
        "mass": run.axis.mass(position) if options else jnp.full_like(position, jnp.nan),
        "status": status,
    }
