"""Every method on one run of real data."""

import dataclasses
import json
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from jaxdm import __version__
from jaxdm.core.errors import InputError
from jaxdm.core.estimate import Status
from jaxdm.core.progress import Progress
from jaxdm.estimators.applicability import check_detector
from jaxdm.estimators.coupling import estimate_coupling, estimate_cross_section, reconstruct
from jaxdm.estimators.mass import has_two_targets, mass_method
from jaxdm.estimators.method import known_mass
from jaxdm.estimators.report import status_notes
from jaxdm.experiment.dataset import Dataset
from jaxdm.physics.halos import Halo
from jaxdm.physics.interactions import SpinIndependent
from jaxdm.studies.fit_method import KnownMass, Likelihood
from jaxdm.studies.methods import Estimator, Method, Outcome
from jaxdm.studies.results import FORMAT, FORMAT_VERSION, QUANTITIES

NOT_APPLICABLE = "not_applicable"
"""The status of a method that cannot analyse these data sets, whatever their events."""


class Data(NamedTuple):
    """All that the methods are told."""

    datasets: dict[str, Dataset]
    halo: Halo
    priors: Mapping[str, Any]
    known: KnownMass
    confidence: float
    seed: int

    @property
    def heaviest(self) -> str:
        """The data set that gives the estimators' coupling; of equal ones, the largest."""
        runs = self.datasets
        return max(runs, key=lambda name: (runs[name].detector.target.mass, runs[name].count))


class _Row(NamedTuple):
    outcome: Outcome | None
    seconds: float
    note: str


def compare_on_data(data: Data, methods: Mapping[str, Method], report: Progress) -> xr.Dataset:
    fits = {label: own for label, own in methods.items() if isinstance(own, Likelihood)}
    parameters = {
        label: fit.own_parameters(data.datasets, data.halo) for label, fit in fits.items()
    }
    rows: dict[str, _Row] = {}
    for label, method in methods.items():
        report(len(rows), len(methods))
        start = time.perf_counter()
        if isinstance(method, Likelihood):
            outcome, note = _fitted(method, data, _priors_for(label, parameters, data))
        elif isinstance(method, Estimator):
            outcome, note = _estimated(method, data)
        else:
            raise InputError(f"{label} works on toys only. Give an Estimator or a Likelihood.")
        seconds = np.nan if outcome is None else time.perf_counter() - start
        rows[label] = _Row(outcome, seconds, note)
    report(len(rows), len(methods))
    return _assemble(data, rows)


def _estimated(method: Estimator, data: Data) -> tuple[Outcome | None, str]:
    if method.matching == "true-mass":
        raise InputError('Real data have no true mass. Give matching a mass, or "algorithmic".')
    try:
        for dataset in data.datasets.values():
            if dataset.detector.target.is_compound:  # the first reason to give, as it has no cure
                check_detector(dataset.detector, SpinIndependent())
        outcome, used = _estimate(method, data)
    except InputError as error:
        return None, str(error)
    source = f"The mass is from {', '.join(used)}, and the" if used else "The"
    return jax.device_get(outcome), f"{source} coupling is from {data.heaviest}."


def _estimate(method: Estimator, data: Data) -> tuple[Outcome, list[str]]:
    """The outcome, and the data sets that gave its mass."""
    names, runs = list(data.datasets), list(data.datasets.values())
    density, level = data.halo.density, data.confidence
    if data.known is not None:
        couplings = [
            f(data.datasets[data.heaviest], *data.known, density=density, confidence=level)
            for f in (estimate_coupling, estimate_cross_section)
        ]
        return Outcome(known_mass(*data.known, level), *couplings), []
    if not has_two_targets(runs):
        raise InputError(
            f"One target ({runs[0].detector.target}) gives the estimators no mass, and so no "
            "coupling. Give a known mass, or add a data set with another target."
        )
    used = [names[k] for k in mass_method(method.method).used(runs)]
    options = {key: x for key, x in vars(method).items() if key != "name"}
    chosen = [data.datasets[name] for name in used]
    found = reconstruct(*chosen, density=density, confidence=level, **options)
    index = used.index(data.heaviest)
    return Outcome(found.mass, found.couplings[index], found.cross_sections[index]), used


def _priors_for(label: str, parameters: Mapping[str, set[str]], data: Data) -> dict[str, Any]:
    """The common priors, without those that are only other models'."""
    others = set().union(*parameters.values()) - parameters[label]
    others -= {"mass", "cross_section", *(f"background_{name}" for name in data.datasets)}
    return {name: prior for name, prior in data.priors.items() if name not in others}


def _fitted(method: Likelihood, data: Data, priors: dict[str, Any]) -> tuple[Outcome | None, str]:
    model = method.loaded_model
    if model.default_priors and model.source is None:
        try:  # where a built-in model refuses a halo that it cannot vary
            model.default_priors(data.datasets, method.halo or data.halo)
        except InputError as error:
            return None, str(error)
    method = dataclasses.replace(method, priors={**priors, **method.priors})
    outcome = method.analyse_run(data.datasets, data.halo, data.known, data.confidence, data.seed)
    kind = "Posterior median and central" if method.sample else "Best fit and profile"
    halo = " ".join(repr(method.halo or data.halo).split())
    given = "".join(f" Prior of {name}: {prior}." for name, prior in method.priors.items())
    return outcome, f"{kind} interval from all data sets, given {halo}.{given} {model.note}".strip()


def _assemble(data: Data, rows: Mapping[str, _Row]) -> xr.Dataset:
    result = xr.Dataset(coords={"estimator": list(rows), "dataset": list(data.datasets)})
    for name in Outcome._fields:
        estimates = [getattr(row.outcome, name, None) for row in rows.values()]
        units = {"units": QUANTITIES[name].units}
        for part in ("value", "lower", "upper"):
            numbers = [float(getattr(estimate, part, np.nan)) for estimate in estimates]
            result[f"{name}_{part}"] = ("estimator", numbers, units)
        value, lower, upper = (result[f"{name}_{part}"] for part in ("value", "lower", "upper"))
        width = (upper - lower) / value.where(value > 0)
        result[f"{name}_width"] = width.assign_attrs(units="1", long_name="(upper - lower) / value")
        statuses = [getattr(estimate, "status_name", NOT_APPLICABLE) for estimate in estimates]
        result[f"{name}_status"] = ("estimator", statuses)
    timing = {"units": "s", "long_name": "wall time, compilation included"}
    result["seconds"] = ("estimator", [row.seconds for row in rows.values()], timing)
    result["note"] = ("estimator", [row.note for row in rows.values()])
    result["events"] = ("dataset", [round(float(run.count)) for run in data.datasets.values()])
    result["outside"] = ("dataset", [int(run.outside) for run in data.datasets.values()])
    return result.assign_attrs(
        format=FORMAT,
        format_version=FORMAT_VERSION,
        jaxdm_version=__version__,
        comparison="data",
        confidence=data.confidence,
        seed=data.seed,
        notes=json.dumps(list(_notes(data, [row.outcome for row in rows.values()]))),
    )


def _notes(data: Data, outcomes: Sequence[Outcome | None]) -> Iterator[str]:
    found = [outcome for outcome in outcomes if outcome is not None]
    if data.known is not None:
        yield "Every method is given the mass {:g} ± {:g} GeV.".format(*data.known)
    kinds = {outcome.mass.method for outcome in found}
    if kinds - {"score", "known", "profile", "posterior"}:
        yield "The intervals of the paper's mass estimators are too narrow. Quote the score's."
    if kinds - {"profile", "posterior"} and data.datasets[data.heaviest].detector.window[0] > 0:
        yield (
            f"With the threshold of {data.heaviest}, the estimators' couplings are the true ones "
            "times the share of WIMPs that are fast enough to reach it: they are lower bounds."
        )
    yield from status_notes(estimate.status for outcome in found for estimate in outcome)
    if any(mass.method == "posterior" and mass.status == Status.AT_BOUNDARY for mass, *_ in found):
        yield "A posterior is at_boundary if any parameter reaches its prior's end; fit names it."
