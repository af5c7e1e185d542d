"""Errors by autodiff.

Every result is a function of the events' weights. Events are independent Poisson counts, so the
covariance of any results is Σ over events of (∂/∂w)(∂/∂w)ᵀ, with one more term for the
normalisation of each declared background.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdm.core.correlated import total
from jaxdm.core.errors import InputError
from jaxdm.core.validation import Numbers
from jaxdm.experiment.batches import map_runs
from jaxdm.experiment.dataset import Dataset


class Propagated(eqx.Module):
    """Results with their covariance. For a batch, every array has a leading axis of runs."""

    value: Numbers
    error: Numbers
    covariance: Numbers


def weight_variances(dataset: Dataset) -> Array:
    return dataset.weights if dataset.variances is None else dataset.variances


def varied(dataset: Dataset, weights: Array, background_pull: Array) -> Dataset:
    """The data set with other weights, and its declared background moved by so many σ."""
    detector, background = dataset.detector, dataset.detector.background
    if background is not None:
        events = background.events * (1 + background_pull * background.uncertainty)
        detector = eqx.tree_at(lambda d: d.background.events, detector, events)
    variances = weight_variances(dataset)
    return Dataset.from_arrays(detector, dataset.energies, weights, variances, dataset.outside)


def value_and_covariance(
    function: Callable[[Sequence[Dataset]], Float[Array, " n"]], datasets: Sequence[Dataset]
) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    def of_weights(inputs: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        value = function([varied(d, *own) for d, own in zip(datasets, inputs, strict=True)])
        return value, value

    inputs = [(jnp.asarray(dataset.weights), jnp.zeros(())) for dataset in datasets]
    jacobians, value = jax.jacrev(of_weights, has_aux=True)(inputs)
    return value, total(
        (by_event * weight_variances(dataset)[None, :]) @ by_event.T + jnp.outer(by_pull, by_pull)
        for dataset, (by_event, by_pull) in zip(datasets, jacobians, strict=True)
    )


def propagate(function: Callable[..., Any], *datasets: Dataset) -> Propagated:
    """The value and the covariance of ``function(*datasets)``, a number or a list of numbers.

    The function is written with JAX for one run. It may call jaxdm's estimators, or sum over
    ``dataset.weights`` itself::

        def mean_energy(data):
            return (data.weights * data.energies).sum() / data.weights.sum()

        jaxdm.propagate(mean_energy, ge).error
    """
    if not callable(function) or not datasets:
        raise InputError("Give a function, then its data sets: propagate(function, si, ge).")
    return map_runs(_propagate, datasets, user_function=function)


def _propagate(datasets: Sequence[Dataset], *, user_function: Callable[..., Any]) -> Propagated:
    shapes = []

    def flat(varied_datasets: Sequence[Dataset]) -> Array:
        result = user_function(*varied_datasets)
        if isinstance(result, eqx.Module | dict):
            raise InputError("The function must return numbers, such as estimate.value.")
        value = jnp.asarray(result, float)
        shapes.append(value.shape)
        return value.ravel()

    value, covariance = value_and_covariance(flat, datasets)
    error = jnp.where(jnp.isnan(value), jnp.nan, jnp.sqrt(jnp.diag(covariance)))
    return Propagated(value.reshape(shapes[0]), error.reshape(shapes[0]), covariance)
