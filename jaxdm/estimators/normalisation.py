"""The total of a spectrum with the form factor divided out, from which the coupling follows."""

from typing import NamedTuple

import jax
from jaxtyping import Array

from jaxdm.core.validation import Numbers
from jaxdm.estimators.moments import weighted_integrals
from jaxdm.estimators.sums import Sums
from jaxdm.experiment.dataset import Dataset


class Normalisation(NamedTuple):
    """The paper's 1/N_m, with its response to 1σ of each event's weight and of the background."""

    value: Array
    variance: Array
    status: Array
    influence: Numbers


@jax.jit
def normalisation(dataset: Dataset) -> Normalisation:
    detector, sums = dataset.detector, Sums(dataset, max_order=0)
    cutoff = detector.window[1]
    value, slopes = jax.value_and_grad(
        lambda statistics: weighted_integrals(detector, statistics)[1]
    )(sums.below(cutoff).values)
    influence = (slopes[:, None] * sums.influence(cutoff)).sum(axis=0)
    status = sums.status(cutoff, min_events=1, needs_rate=False)
    return Normalisation(value, (influence**2).sum(), status, influence)
