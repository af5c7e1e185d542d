"""Dark-matter direct detection in JAX: the WIMP mass and coupling from recoil energies.

Importing jaxdm switches JAX to float64, and does nothing else. Each public name is loaded when it
is first used.
"""

import importlib
import sys
from pathlib import Path
from typing import Any

from jaxdm.core.precision import enable_float64

__version__ = "0.1.0"

_MODULES = {
    "core.errors": "InputError JaxdmWarning",
    "core.estimate": "Estimate Status ONE_SIGMA TWO_SIGMA",
    "physics.backgrounds": "Background ConstantBackground ExponentialBackground "
    "TabulatedBackground",
    "physics.form_factors": "helm woods_saxon",
    "physics.halos": "Halo HaloMixture ShiftedMaxwellian StandardHalo Stream TabulatedHalo "
    "halo_with_dark_disk halo_with_stream",
    "physics.kinematics": "max_energy min_speed",
    "physics.rates": "rate",
    "physics.targets": "Target",
    "physics.wimp": "Wimp",
    "experiment.dataset": "Dataset",
    "experiment.detector": "Detector",
    "experiment.efficiency": "TabulatedEfficiency",
    "experiment.resolution": "Resolution",
    "experiment.response": "cumulative_counts expected_counts exposure_for recorded_rate",
    "experiment.simulation": "simulate",
    "estimators.analysis": "analyze",
    "estimators.binning": "widening_bins",
    "estimators.error_check": "check_errors",
    "estimators.sensitivity": "background_sensitivity",
    "estimators.speed_distribution": "estimate_speed_distribution",
    "estimators.background_share": "background_share",
    "estimators.coupling": "estimate_coupling estimate_cross_section",
    "estimators.mass": "estimate_mass mass_curve",
    "estimators.propagation": "propagate",
    "estimators.reconstruction": "reconstruct",
    "estimators.resolution_bias": "resolution_bias",
    "estimators.spectra": "expected_dataset spectrum_dataset",
    "estimators.statistics": "estimate_moment speed_range statistics",
    "likelihood.best_fits": "best_fit",
    "likelihood.fitting": "fit",
    "likelihood.posteriors": "sample_posteriors",
    "studies.acceptance": "acceptable_background",
    "studies.comparison": "compare",
    "studies.fit_method": "Likelihood",
    "studies.methods": "Estimator",
    "studies.paper.reproduction": "reproduce",
    "studies.runner": "run_study",
    "studies.shapes": "BackgroundShape",
    "studies.storage": "load_study save_study",
    "studies.study": "Study",
    "io.study_file": "read_study",
    "limits.exclusion": "UpperLimits upper_limits",
    "io.analysis_file": "Analysis read_analysis",
    "io.comparison_file": "read_comparison",
    "io.fit_files": "load_fit save_fit",
    "io.model_files": "read_model",
    "io.units": "parse_exposure",
    "io.readers": "read_background read_efficiency read_events read_halo",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxdm' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"jaxdm.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__


# The command switches float64 on once it has work to do, so that --help need not load JAX.
if Path(sys.argv[0] if sys.argv else "").stem != "jaxdm":
    enable_float64()
