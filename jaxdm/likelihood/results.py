"""The result of fitting one run: its best fit and its posterior."""

import functools
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from jaxdm.core.errors import InputError, unknown_name
from jaxdm.core.estimate import Estimate, Status
from jaxdm.core.validation import probability
from jaxdm.likelihood.arviz_data import as_arviz
from jaxdm.likelihood.best_fits import BestFit
from jaxdm.likelihood.diagnostics import Diagnostics
from jaxdm.likelihood.posteriors import central_estimate
from jaxdm.likelihood.predictions import predictive_groups
from jaxdm.likelihood.problem import Problem
from jaxdm.likelihood.region import Region, profile_region

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False)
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
    surface: Problem | None = field(default=None, repr=False)
    """The model with its data, for contours and spectra. A saved fit has none."""

    _point: dict[str, Any] = field(default_factory=dict, repr=False)
    """The parameters, even where there is no best mass."""

    @property
    def interaction(self) -> str:
        return self.best_fit.interaction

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
        return {name: self.posterior_estimate(name) for name in (*self.best_fit.estimates, *others)}

    @functools.cached_property
    def region(self) -> Region | None:
        """The profile likelihood over mass and cross section, computed when first asked for."""
        best = self.best_fit
        is_fixed = best.mass.lower == best.mass.upper
        if self.surface is None or np.isnan(best.log_likelihood) or is_fixed:
            return None
        return profile_region(self.surface, best.mass.value, best.log_likelihood)

    @functools.cached_property
    def predictions(self) -> xr.Dataset | None:
        """The expected spectra of the posterior's draws, or else of the best fit as one draw."""
        if "predictions" in self.groups:
            return self.groups["predictions"]
        if self.surface is None or not self.surface.setup.plan.observes or not self._point:
            return None
        values = {name: np.asarray(x)[None, None] for name, x in self._point.items()}
        datasets = self.surface.hypothesis(self._point).datasets
        return predictive_groups(self.surface, datasets, values, 0)["predictions"]

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each estimate of the best fit and of the posterior."""
        import pandas as pd

        rows = [
            {"parameter": name, "method": own.method, **own.to_pandas().iloc[0]}
            for estimates in (self.best_fit.estimates, self.posterior_estimates)
            for name, own in estimates.items()
        ]
        return pd.DataFrame(rows).assign(interaction=self.interaction)

    def to_dict(self) -> dict[str, Any]:
        """What ``jaxdm fit --json`` prints."""
        posterior = {name: found.to_dict() for name, found in self.posterior_estimates.items()}
        best = self.best_fit
        return {
            "model": self.model,
            "interaction": self.interaction,
            "note": self.note,
            "settings": self.settings,
            "priors": self.priors,
            "best_fit": {
                **{name: own.to_dict() for name, own in best.estimates.items()},
                "log_likelihood": float(self.best_fit.log_likelihood),
                "gain": float(self.best_fit.gain),
                "is_weak": bool(best.is_weak),
                "p_value": float(best.p_value),
                "expected_events": {name: float(x) for name, x in best.expected_events.items()},
                "observed_events": {name: float(x) for name, x in best.observed_events.items()},
                "parameters": self.parameters,
            },
            "posterior": posterior or None,
            "diagnostics": None if self.diagnostics is None else vars(self.diagnostics),
            "warnings": list(self.warnings),
        }

    def __repr__(self) -> str:
        lines = [f"{self.model}: best fit", *repr(self.best_fit).splitlines()[1:]]
        if estimates := self.posterior_estimates:
            lines += ["posterior", *(f"  {name} = {found}" for name, found in estimates.items())]
        lines += ["priors", *(f"  {name}: {prior}" for name, prior in self.priors.items())]
        return "\n".join([*lines, self.note]).strip()
