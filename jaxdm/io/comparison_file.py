"""The file of a comparison, which is an analysis file or a study file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxdm.core.errors import InputError
from jaxdm.io.analysis_file import Analysis, read_analysis
from jaxdm.io.study_file import located_study, study_arguments
from jaxdm.io.toml_files import read_toml
from jaxdm.studies.axes import holds_detectors
from jaxdm.studies.comparison import DEFAULT_METHODS, DETECTOR_METHODS
from jaxdm.studies.study import Study


def read_comparison(
    path: str | Path, models: Sequence[Any] = (), **changes: Any
) -> Analysis | Study:
    """What ``compare`` takes: real data if the file has ``[[dataset]]`` tables, else a study.

    Unless a study says otherwise, its methods are the default ones of ``compare``, and its mass
    is from the ``"same"`` data as the coupling.

    Args:
        models: results of ``read_model``, which a study's methods may name.
        changes: replace a study's keys, as in ``toys=100``.
    """
    if holds_data(path):
        if changes:
            raise InputError(f"{path} holds real data, so {', '.join(changes)} cannot be set.")
        return read_analysis(path)
    arguments = study_arguments(path, models) | changes
    methods = DETECTOR_METHODS if holds_detectors(arguments.get("detectors")) else DEFAULT_METHODS
    return located_study(path, {"methods": methods, "mass_sources": "same", **arguments})


def holds_data(path: str | Path) -> bool:
    """Whether it is an analysis file, and not a study file."""
    keys = read_toml(path)
    if "dataset" not in keys and "masses" not in keys:
        raise InputError(
            f"{path} is neither an analysis file nor a study file. Add [[dataset]] tables with "
            "events, or the true masses of toys, as in masses = [50]."
        )
    return "dataset" in keys
