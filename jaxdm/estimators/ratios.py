"""A ratio of couplings, such as a_n/a_p, with no model of the halo."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdm.core.errors import InputError
from jaxdm.core.estimate import ONE_SIGMA, Estimate, Status, first_failure, sigmas
from jaxdm.core.piecewise import cubic_stencil
from jaxdm.core.quadrature import safe_sqrt
from jaxdm.core.validation import finite, probability, require
from jaxdm.estimators.agreement import Contrasts, degrees_of_freedom, disagrees, least_chi_square
from jaxdm.estimators.mass_axis import accepted_ranges, cell_brackets
from jaxdm.estimators.projection import Projection, require_two_targets
from jaxdm.estimators.projection_checks import warn_of_weak_signal
from jaxdm.estimators.projection_runs import Model, Reading, Run, Scan, over_runs
from jaxdm.experiment.naming import named_datasets
from jaxdm.physics.interactions import Interaction, checked_interaction

_POSITIONS = np.linspace(0, 1, 21)
_RATIOS = 81
_REFINEMENT = 6


def estimate_ratio(
    *datasets: Any,
    interaction: Callable[[Array], Interaction],
    within: tuple[float, float],
    confidence: float = ONE_SIGMA,
) -> Estimate:
    """The value of one parameter of the interaction at which the targets see the same halo.

    The χ² of ``agreement`` is minimised over the mass at each ratio. The interval is where that
    lies within 1 (at 1σ) of its least value. A ratio usually has a second solution: the status
    is ``separate_ranges`` if both lie ``within``, and the bounds then span both. It is
    ``at_boundary`` if the best value is an end of ``within``, or nothing in it is excluded. A
    bound at an end of ``within`` is no bound from the data. The method is jaxdm's own: see
    docs/projection.md.

    Args:
        datasets: two or more, better three, one by one, as a list or as a dict; runs or batches.
        interaction: a function from the ratio to the interaction, which JAX can trace.
        within: the lowest and the highest ratio to consider. It is sampled in 80 even steps, so
            keep it as narrow as you can.
        confidence: the level of the interval.

    Examples:
        >>> import jaxdm
        >>> def coupled(ratio):
        ...     return jaxdm.SpinIndependent(proton=1, neutron=ratio)
        >>> wimp = jaxdm.Wimp(50, 1e-41, coupled(-0.5))
        >>> detectors = [jaxdm.Detector(t, 1e5, (0, 100)) for t in ("Si28", "Ge76", "Xe132")]
        >>> data = [jaxdm.expected_dataset(own, wimp) for own in detectors]
        >>> round(float(jaxdm.estimate_ratio(data, interaction=coupled, within=(-0.65, 0))), 2)
        -0.5
    """
    runs = list(named_datasets(datasets).values())
    if isinstance(interaction, Interaction) or not callable(interaction):
        raise InputError(
            "Give the interaction as a function of the ratio, such as "
            "interaction=lambda r: jaxdm.SpinDependent(proton=1, neutron=r)."
        )
    ends = finite("Each end of within", within, scalar=False)
    if np.shape(ends) != (2,):
        raise InputError(
            f"within is the lowest and the highest ratio, as in (0, 3), not {within!r}."
        )
    ends = require(ends[0] < ends[1], ends, "within must give the lower ratio first.")
    values = ends[0] + (ends[1] - ends[0]) * np.linspace(0, 1, _RATIOS)
    # Off the middle, where a symmetric range has no coupling to one of the nucleons.
    typical = checked_interaction(interaction(values[_RATIOS // 3]), *runs)
    require_two_targets([run.detector for run in runs], typical)
    try:
        scan = Scan(values, jax.vmap(interaction)(jnp.asarray(values)))
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "The interaction's function is traced by JAX. Write it with jax.numpy, and with no "
            f"branch on the ratio. Tracing gave: {str(error).splitlines()[0]}"
        ) from error
    analysis = Reading(_tabulate, _read, probability("The confidence", confidence))
    ratio = over_runs(analysis, runs, scan, shared=values)
    warn_of_weak_signal(runs, scan, ratio)
    return ratio


def _tabulate(model: Model) -> tuple[Contrasts, Array]:
    def at_ratio(interaction: Interaction) -> tuple[Contrasts, Array]:
        return model.trials(Contrasts.with_size, interaction, _POSITIONS)

    return jax.lax.map(at_ratio, model.interactions.interactions)


def _read(table: tuple[Contrasts, Array], run: Run, values: Array, options: float) -> Estimate:
    contrasts, sizes = table
    ratios = jnp.linspace(values[0], values[-1], (_RATIOS - 1) * _REFINEMENT + 1)
    points, weights = cubic_stencil(jax.lax.stop_gradient(values), jax.lax.stop_gradient(ratios))
    pulls = (contrasts.pulls(run)[:, points] * weights[None, :, :, None]).sum(axis=1)
    profile = least_chi_square(pulls)[0]

    lowest = jnp.argmin(profile)
    middle = jnp.clip(lowest, 1, len(ratios) - 2)
    before, at, after = jax.lax.dynamic_slice_in_dim(profile, middle - 1, 3)
    curvature = jnp.maximum(before - 2 * at + after, 1e-30)
    offset = jnp.where(lowest == middle, (before - after) / (2 * curvature), lowest - middle)
    best = ratios[middle] + offset * (ratios[1] - ratios[0])
    least = jnp.where(lowest == middle, at - curvature * offset**2 / 2, profile[lowest])

    # The signed root is nearly straight, however narrow the interval is beside the grid.
    limit, roots = sigmas(options), jnp.sign(ratios - best) * safe_sqrt(profile - least)
    ranges = accepted_ranges(jnp.sign(roots) * (abs(roots) > limit))
    crossings = cell_brackets(ratios, roots, ranges.cells, jnp.array([-limit, limit])).secant_root()
    lower, upper = jnp.where(ranges.open_ends, ratios[np.array([0, -1])], crossings)
    failure = run.status(sizes.max())
    status = first_failure(
        failure,
        disagrees(least, degrees_of_freedom(len(run.views), fitted=2)),
        (ranges.number > 1, Status.SEPARATE_RANGES),
        ((lowest != middle) | ranges.open_ends.all(), Status.AT_BOUNDARY),
    )
    best, lower, upper = (jnp.where(failure == 0, own, jnp.nan) for own in (best, lower, upper))
    return Estimate(best, lower, upper, status, Projection.name, options)
