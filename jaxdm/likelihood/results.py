"""The result of fitting one run."""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from jaxdm.core.errors import InputError, unknown_name
from jaxdm.core.estimate import Estimate, Status
from jaxdm.core.validation import probability
from jaxdm.likelihood.arviz_data import as_arviz
from jaxdm.likelihood.best_fits import BestFit
from jaxdm.likelihood.diagnostics import Diagnostics
from jaxdm.likelihood.posteriors import QUANTITIES, central_estimate
from jaxdm.likelihood.region import Region, profile_region
from jaxdm.likelihood.surface import Surface


@dataclass(frozen=True)
class Fit:
    """The best fit of one run and, unless sampling was left out, its posterior."""

    model: str
    note: str
    """How to read this model's results."""
    priors: dict[str, str]
    settings: dict[str, Any]
    best_fit: BestFit
    parameters: dict[str, Any]
    """Every parameter and derived quantity at the best fit."""
    posterior_status: Status | None
    diagnostics: Diagnostics | None
    warnings: tuple[str, ...]
    groups: dict[str, xr.Dataset] = field(repr=False)
    surface: Surface | None = field(default=None, repr=False)
    """A saved fit has none."""

    @functools.cached_property
    def posterior(self) -> Any:
        """ArviZ data: ``InferenceData`` with ArviZ 0.23, ``DataTree`` with 1.x; or ``None``."""
        return as_arviz(self.groups) if "posterior" in self.groups else None

    def draws(self, name: str) -> np.ndarray:
        """A parameter's draws from all chains, one after the other."""
        if "posterior" not in self.groups:
            raise InputError("This fit has no posterior. Look at its status, or fit with sampling.")
        if name not in (posterior := self.groups["posterior"]).data_vars:
            raise unknown_name("parameter", name, map(str, posterior.data_vars))
        return np.concatenate(posterior[name].values)

    def posterior_estimate(self, name: str, confidence: float | None = None) -> Estimate:
        """A parameter's posterior median and central interval."""
        status = self.posterior_status or Status.OK
        draws = self.draws(name) if status == Status.OK or self.diagnostics else np.array([np.nan])
        if draws.ndim > 1:
            raise InputError(f"{name} has several elements. Take them from draws({name!r}).")
        confidence = self.settings["confidence"] if confidence is None else confidence
        return central_estimate(draws, status, probability("The confidence", confidence))

    @property
    def posterior_estimates(self) -> dict[str, Estimate]:
        """Those of every parameter that is one number and varies; none without sampling."""
        if self.posterior_status is None:
            return {}
        others = [
            str(name)
            for name, draws in self.groups.get("posterior", xr.Dataset()).data_vars.items()
            if draws.ndim == 2 and np.ptp(draws.values) and name != "log10_cross_section"
        ]
        return {name: self.posterior_estimate(name) for name in (*QUANTITIES, *others)}

    @functools.cached_property
    def region(self) -> Region | None:
        """The profile likelihood over mass and cross section, computed when first asked for."""
        best = self.best_fit
        is_fixed = best.mass.lower == best.mass.upper
        if self.surface is None or np.isnan(best.log_likelihood) or is_fixed:
            return None
        return profile_region(self.surface, best.mass.value, best.log_likelihood)

    def to_dict(self) -> dict[str, Any]:
        """What ``jaxdm fit --json`` prints."""
        posterior = {name: found.to_dict() for name, found in self.posterior_estimates.items()}
        return {
            "model": self.model,
            "note": self.note,
            "settings": self.settings,
            "priors": self.priors,
            "best_fit": {
                **{name: getattr(self.best_fit, name).to_dict() for name in QUANTITIES},
                "log_likelihood": float(self.best_fit.log_likelihood),
                "gain": float(self.best_fit.gain),
                "parameters": self.parameters,
            },
            "posterior": posterior or None,
            "diagnostics": None if self.diagnostics is None else vars(self.diagnostics),
            "warnings": list(self.warnings),
        }

    def __str__(self) -> str:
        lines = [f"{self.model}: best fit"]
        lines += [f"  {name} = {getattr(self.best_fit, name)}" for name in QUANTITIES]
        if estimates := self.posterior_estimates:
            lines += ["posterior", *(f"  {name} = {found}" for name, found in estimates.items())]
        lines += ["priors", *(f"  {name}: {prior}" for name, prior in self.priors.items())]
        return "\n".join([*lines, self.note]).strip()
