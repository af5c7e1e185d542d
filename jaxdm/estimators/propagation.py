"""Errors by autodiff.

Every result is a function of the events' weights. Events are independent Poisson counts, so the
covariance of any results is Σ over events of (∂/∂w)(∂/∂w)ᵀ, with one more term for the
normalisation of each declared background.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdm.core.correlated import total
from jaxdm.core.errors import InputError
from jaxdm.core.estimate import batch_length, has_numbers, table
from jaxdm.core.validation import Numbers, is_traced
from jaxdm.estimators.weighting import no_pulls, varied, weight_variances
from jaxdm.experiment.batches import map_runs
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.naming import named_datasets

if TYPE_CHECKING:
    import pandas as pd


class Propagated(eqx.Module):
    """Results with their covariance. For a batch, every array has a leading axis of runs."""

    value: Numbers
    error: Numbers
    covariance: Numbers

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each of the function's results, and in a batch for each run."""
        if np.ndim(self.covariance) == 2:
            return table(value=self.value, error=self.error)
        value, error = (np.reshape(own, (len(self), -1)) for own in (self.value, self.error))
        return table(run=np.arange(len(self))[:, None], value=value, error=error)

    def __len__(self) -> int:
        return batch_length(self.covariance[..., 0, 0])

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        if not has_numbers(self.value, self.error):
            return super().__repr__()
        value, error = (
            np.array2string(np.asarray(own), precision=4, threshold=12)
            for own in (self.value, self.error)
        )
        return f"Propagated({value} ± {error})"


def value_and_covariance(
    function: Callable[[Sequence[Dataset]], Float[Array, " n"]], datasets: Sequence[Dataset]
) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    def of_weights(inputs: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        value = function([varied(d, *own) for d, own in zip(datasets, inputs, strict=True)])
        return value, value

    inputs = [(jnp.asarray(dataset.weights), no_pulls(dataset)) for dataset in datasets]
    jacobians, value = jax.jacrev(of_weights, has_aux=True)(inputs)
    return value, total(
        (by_event * weight_variances(dataset)[None, :]) @ by_event.T + by_pull @ by_pull.T
        for dataset, (by_event, by_pull) in zip(datasets, jacobians, strict=True)
    )


def propagate(function: Callable[..., Any], *datasets: Any) -> Propagated:
    """The value and the covariance of ``function(*datasets)``, a number or a list of numbers.

        cov = Σ (∂f/∂w)(∂f/∂w)ᵀ var(w)

    The sum runs over the events' weights w, each with a variance of 1 for a single event, and over
    the sizes of the backgrounds that have an uncertainty.

    The function is written with JAX for one run. It may call jaxdm's estimators, or sum over
    ``dataset.weights`` itself. One that counts or picks events in another way has no error by
    autodiff, and is refused; under ``jit`` its error is NaN. Each call compiles, so give many runs
    as one batch.

    Examples:
        >>> import jaxdm
        >>> ge = jaxdm.Dataset(jaxdm.Detector("Ge76", 1e4, (2, 60)), [3, 5, 8, 13, 21])
        >>> jaxdm.propagate(lambda data: (data.weights * (data.energies < 20)).sum(), ge)
        Propagated(4. ± 2.)
    """
    if not callable(function) or not datasets:
        raise InputError("Give a function, then its data sets: propagate(function, si, ge).")
    runs = list(named_datasets(datasets).values())
    # A new object is traced anew, so it sees today's value of any variable that it refers to.
    fresh = functools.partial(function)
    result, unweighted = map_runs(_propagate, runs, takes_bins=True, user_function=fresh)
    if not is_traced(unweighted) and np.any(unweighted):
        raise InputError(
            "The function counts or picks events without their weights, so autodiff would miss its "
            "error. Write each count or sum with dataset.weights as a factor, as in "
            "(dataset.weights * (dataset.energies < 20)).sum()."
        )
    return result


def _propagate(
    datasets: Sequence[Dataset], *, user_function: Callable[..., Any]
) -> tuple[Propagated, Array]:
    shapes = []

    def flat(varied_datasets: Sequence[Dataset]) -> Array:
        result = user_function(*varied_datasets)
        if isinstance(result, eqx.Module | dict):
            raise InputError("The function must return numbers, such as estimate.value.")
        value = jnp.asarray(result, float)
        shapes.append(value.shape)
        return value.ravel()

    def differ(first: Array, second: Array, tolerance: Numbers) -> Array:
        return jnp.abs(first - second) > tolerance + 1e-9 * jnp.abs(first)

    value, covariance = value_and_covariance(flat, datasets)
    error = jnp.sqrt(jnp.diag(covariance))
    apart, merged, empty = jax.lax.map(
        lambda own: flat([d.with_arrays(*arrays) for d, arrays in zip(datasets, own, strict=True)]),
        [_rewritten(dataset) for dataset in datasets],
    )
    # Cuts through a spectrum's cells, and searches, move a little when the events are rewritten.
    unweighted = differ(apart, merged, 0.1 * error + 1e-3 * jnp.abs(value))
    unweighted |= (error == 0) & (differ(value, merged, 0.0) | differ(value, empty, 0.0))
    error = jnp.where(jnp.isnan(value) | unweighted, jnp.nan, error)
    covariance = jnp.where(unweighted[:, None] | unweighted[None], jnp.nan, covariance)
    return Propagated(value.reshape(shapes[0]), error.reshape(shapes[0]), covariance), unweighted


def _rewritten(dataset: Dataset) -> tuple[Array | None, ...]:
    """The arrays of three runs: two that differ only in how they are written, and an empty one.

    Neighbours are moved to one energy, and then either stay two events or become one of their
    summed weight. A function of weighted events cannot tell those apart. Bins stay as they are.
    """
    energies, weights, variances = jax.tree.map(jnp.asarray, dataset.arrays[:3])
    size, cutoff = len(weights), dataset.detector.window[1]
    index = np.arange(size)

    def merge(own: Array) -> Array:
        return own if dataset.is_binned else jnp.zeros(size).at[index // 2].add(own)

    def three(own: Array | None) -> Array | None:
        return None if own is None else jnp.stack([own, merge(own), 0 * own])

    if dataset.is_binned:
        return jnp.stack([energies] * 3), three(weights), three(variances)
    first = jnp.where(2 * index < size, energies[np.minimum(2 * index, size - 1)], cutoff)
    paired = first[index // 2]
    return jnp.stack([paired, first, jnp.full(size, cutoff)]), three(weights), three(variances)
