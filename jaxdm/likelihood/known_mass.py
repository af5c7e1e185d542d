"""Telling a fit of a mass that was measured elsewhere."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpyro
from numpyro import handlers

from jaxdm.likelihood.models import Model
from jaxdm.likelihood.pieces import Datasets
from jaxdm.likelihood.priors import Fixed, Normal, Priors
from jaxdm.physics.halos import Halo


def knowing_mass(
    model: Model, priors: Mapping[str, Any], mass: float, error: float
) -> tuple[Model, dict[str, Any]]:
    """The model and the priors with the mass fixed, or constrained if it has an error (GeV)."""
    if not error:
        return model, {**priors, "mass": Fixed(mass)}
    return _constrained(model), {**priors, "known_mass": Normal(mass, error)}


@functools.cache
def _constrained(model: Model) -> Model:
    """The constraint is an observation, since a best fit takes only the range of a mass prior."""

    def function(datasets: Datasets, halo: Halo, priors: Priors) -> None:
        with handlers.trace() as sites:
            model.function(datasets, halo, priors)
        numpyro.sample(
            "known_mass", priors["known_mass"].distribution(), obs=sites["mass"]["value"]
        )

    return dataclasses.replace(model, function=function)
