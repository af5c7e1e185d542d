"""Saved fits: NetCDF files that ArviZ opens as they are."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxdm.core.errors import InputError
from jaxdm.core.estimate import Estimate, Status
from jaxdm.core.files import read_netcdf, require_writable, write_netcdf
from jaxdm.likelihood.best_fits import USUAL_INTERACTION, BestFit
from jaxdm.likelihood.diagnostics import Diagnostics
from jaxdm.likelihood.results import Fit

FORMAT = "jaxdm-fit"
FORMAT_VERSION = 2
_ESTIMATE_FIELDS = ("value", "lower", "upper", "status")
_NUMBERS = ("log_likelihood", "gain", "p_value")
_COUNTS = ("expected_events", "observed_events")


def save_fit(fit: Fit, path: str | Path, *, overwrite: bool = False) -> None:
    """Write ArviZ's groups and a group ``best_fit``, whose attributes describe the fit."""
    path = require_writable(path, overwrite=overwrite)
    description = {
        "model": fit.model,
        "interaction": fit.interaction,
        "note": fit.note,
        "priors": fit.priors,
        "settings": fit.settings,
        "parameters": fit.parameters,
        "posterior_status": fit.posterior_status,
        "diagnostics": None if fit.diagnostics is None else vars(fit.diagnostics),
        "warnings": fit.warnings,
    }
    best, estimates = fit.best_fit, fit.best_fit.estimates.values()
    names = list(best.expected_events)
    best_fit = xr.Dataset(
        {key: ("quantity", [getattr(e, key) for e in estimates]) for key in _ESTIMATE_FIELDS}
        | {key: getattr(best, key) for key in _NUMBERS}
        | {
            key: ("dataset", [getattr(best, key)[name] for name in names])
            for key in _COUNTS
            if names
        },
        {"quantity": list(best.estimates)} | ({"dataset": names} if names else {}),
        {"description": json.dumps(description, default=lambda number: number.item())},
    )
    root = xr.Dataset(attrs={"format": FORMAT, "format_version": FORMAT_VERSION})
    tree = xr.DataTree.from_dict({"/": root, "best_fit": best_fit, **fit.groups})
    write_netcdf(path, tree)


def load_fit(path: str | Path) -> Fit:
    """A fit that ``save_fit`` or ``jaxdm fit --out`` wrote."""
    try:
        groups = {name.removeprefix("/"): group for name, group in read_netcdf(path).items()}
    except InputError as error:
        raise InputError(f"Cannot read {path} as a saved fit. {error}") from error
    _require_format(path, groups.pop("").attrs)
    try:
        return _as_fit(groups.pop("best_fit"), groups)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot read {path} as a saved fit ({error}). Check the path, or fit again."
        ) from error


def _require_format(path: str | Path, attributes: dict[Any, Any]) -> None:
    if attributes.get("format") != FORMAT:
        raise InputError(f"{path} is not a saved fit. Write one with `jaxdm fit --out`.")
    if attributes.get("format_version", math.inf) > FORMAT_VERSION:
        raise InputError(f"{path} was written by a newer jaxdm. Upgrade jaxdm to read it.")


def _as_fit(saved: xr.Dataset, groups: dict[str, xr.Dataset]) -> Fit:
    fields = json.loads(saved.attrs["description"])
    confidence = fields["settings"]["confidence"]
    method = "calibrated profile" if "toys" in fields["settings"] else "profile"

    def estimate(name: str) -> Estimate:
        value, lower, upper, status = (saved[k].sel(quantity=name).item() for k in _ESTIMATE_FIELDS)
        return Estimate(value, lower, upper, np.int32(status), method, confidence)

    # Version 1 has neither the goodness of fit nor the interaction.
    best = BestFit(
        estimate("mass"),
        estimate("cross_section"),
        estimate("fp2") if "fp2" in saved["quantity"] else None,
        **{key: saved[key].item() for key in _NUMBERS if key in saved},
        **{key: saved[key].to_series().to_dict() for key in _COUNTS if key in saved},
        interaction=fields.pop("interaction", USUAL_INTERACTION),
    )
    if fields["diagnostics"] is not None:
        fields["diagnostics"] = Diagnostics(**fields["diagnostics"])
    if fields["posterior_status"] is not None:
        fields["posterior_status"] = Status(fields["posterior_status"])
    return Fit(**fields | {"warnings": tuple(fields["warnings"])}, best_fit=best, groups=groups)
