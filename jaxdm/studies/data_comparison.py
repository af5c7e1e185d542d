"""Every method on one run of real data."""

import dataclasses
import json
import time
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from jaxdm import __version__
from jaxdm.core.errors import InputError
from jaxdm.core.estimate import Status
from jaxdm.core.progress import Progress
from jaxdm.estimators.coupling import checked_inference
from jaxdm.estimators.mass import has_two_targets
from jaxdm.estimators.method import known_mass
from jaxdm.estimators.report import status_notes
from jaxdm.experiment.dataset import Dataset
from jaxdm.physics.halos import Halo
from jaxdm.physics.interactions import Interaction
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
    interaction: Interaction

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


def _estimated(estimator: Estimator, data: Data) -> tuple[Outcome | None, str]:
    if estimator.matching == "true-mass":
        raise InputError('Real data have no true mass. Give matching a mass, or "algorithmic".')
    method, names = estimator.chosen(None, data.confidence), list(data.datasets)
    runs = list(data.datasets.values())
    known = None if data.known is None else known_mass(*data.known, data.confidence)
    for_mass = [names[k] for k in method.used(runs)] if known is None else []
    for_coupling = names if method.is_joint else [data.heaviest]
    try:
        for run in runs:
            if run.detector.target.is_compound:  # the first reason to give, as no mass cures it
                method.check_couplings([run.detector], data.interaction)
        if known is None and not method.is_joint and not has_two_targets(runs):
            raise InputError(
                f"One target ({runs[0].detector.target}) gives the estimators no mass, and so no "
                "coupling. Give a known mass, or add a data set with another target."
            )
        sources: Any = {"mass_from": for_mass, "couplings_from": for_coupling, "known": known}
        arguments = data.datasets, method, data.interaction, data.halo.density
        found = jax.device_get(checked_inference(*arguments, **sources))
    except InputError as error:
        return None, str(error)
    source = f"The mass is from {', '.join(for_mass)}, and the" if for_mass else "The"
    note = f"{source} coupling is from {', '.join(for_coupling)}."
    if found.slowest_speed > 1:
        note += f" It counts only WIMPs faster than {found.slowest_speed:.0f} km/s."
    return Outcome.of(found, data.heaviest), note


def _priors_for(label: str, parameters: Mapping[str, set[str]], data: Data) -> dict[str, Any]:
    """The common priors, without those that are only other models'."""
    others = set().union(*parameters.values()) - parameters[label]
    others -= {"mass", "cross_section"}
    for name, run in data.datasets.items():
        parts = [f"background_{name}_{part}" for part in run.detector.backgrounds]
        others -= {f"background_{name}", *parts}
    return {name: prior for name, prior in data.priors.items() if name not in others}


def _fitted(method: Likelihood, data: Data, priors: dict[str, Any]) -> tuple[Outcome | None, str]:
    model = method.loaded_model
    if model.default_priors and model.source is None:
        try:  # where a built-in model refuses a halo that it cannot vary
            model.default_priors(data.datasets, method.halo or data.halo)
        except InputError as error:
            return None, str(error)
    method = dataclasses.replace(method, priors={**priors, **method.priors})
    arguments = data.datasets, data.halo, data.known, data.confidence, data.seed
    outcome = method.analyse_run(*arguments, data.interaction)
    kind = "Posterior median and central" if method.sample else "Best fit and profile"
    halo = " ".join(repr(method.halo or data.halo).split())
    given = "".join(f" Prior of {name}: {prior}." for name, prior in method.priors.items())
    return outcome, f"{kind} interval from all data sets, given {halo}.{given} {model.note}".strip()


def _assemble(data: Data, rows: Mapping[str, _Row]) -> xr.Dataset:
    result = xr.Dataset(coords={"estimator": list(rows), "dataset": list(data.datasets)})
    has_fp2 = data.interaction.fp2_per_cross_section(1.0) is not None
    for name in Outcome._fields if has_fp2 else ("mass", "cross_section"):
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
        interaction=str(data.interaction),
        notes=json.dumps(list(_notes(data, rows))),
    )


def _notes(data: Data, rows: Mapping[str, _Row]) -> Iterator[str]:
    found = [row.outcome for row in rows.values() if row.outcome is not None]
    if data.known is not None:
        yield "Every method is given the mass {:g} ± {:g} GeV.".format(*data.known)
    kinds = {outcome.mass.method for outcome in found}
    if kinds - {"score", "projection", "known", "profile", "posterior"}:
        better = "projection" if "projection" in kinds else "score"
        yield f"The intervals of the paper's mass estimators are too narrow. Quote the {better}'s."
    if kinds - {"profile", "posterior"} and data.datasets[data.heaviest].detector.window[0] > 0:
        yield (
            f"With the threshold of {data.heaviest}, the estimators' couplings are the true ones "
            "times the share of WIMPs that are fast enough to be seen: they are lower bounds."
        )
    if "projection" not in {*kinds, *rows} and len(found) < len(rows):
        yield "The projection takes any detectors with no halo model. Add it to the methods."
    yield from status_notes(own.status for outcome in found for own in outcome if own is not None)
    if any(mass.method == "posterior" and mass.status == Status.AT_BOUNDARY for mass, *_ in found):
        yield "A posterior is at_boundary if any parameter reaches its prior's end; fit names it."
