"""Estimators beside likelihood fits, on the same events."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from jaxdm.core.errors import InputError
from jaxdm.core.estimate import ONE_SIGMA
from jaxdm.core.files import require_writable
from jaxdm.core.progress import Progress, progress_reporter
from jaxdm.core.validation import non_negative, positive, probability, whole_number
from jaxdm.experiment.dataset import single_run
from jaxdm.experiment.naming import named_datasets
from jaxdm.physics.halos import checked_halo
from jaxdm.physics.interactions import checked_interaction
from jaxdm.studies import axes
from jaxdm.studies.data_comparison import Data, compare_on_data
from jaxdm.studies.fit_method import as_method
from jaxdm.studies.methods import Estimator, Method
from jaxdm.studies.runner import run_study
from jaxdm.studies.storage import save_study
from jaxdm.studies.study import Study

DEFAULT_METHODS = ("chi2", "score", "fixed-halo")
DETECTOR_METHODS = ("projection", "fixed-halo")
"""The default for whole detectors, which the other estimators seldom take."""
_DATA_OPTIONS = ("halo", "priors", "mass", "mass_error", "confidence", "seed", "interaction")
_STUDY_OPTIONS = ("workers", "chunk_size", "client", "finish")


def compare(
    source: Any,
    methods: Any = None,
    *,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool | Progress = False,
    **options: Any,
) -> xr.Dataset:
    """Apply several methods to one run of real data, or to the very same toys of a study.

    For real data the result goes by ``estimator``: ``mass_value``, ``mass_lower``, ``mass_upper``,
    ``mass_width`` and ``mass_status``, the same for ``fp2`` and ``cross_section``, ``seconds`` and
    ``note``. A method that cannot take the data has the status ``not_applicable``, and the reason
    as its note. For a study it is that of ``run_study``, with ``seconds_per_toy``. Masses are in
    GeV, cross sections in cm² and ``fp2`` in GeV⁻⁴; a width is (upper − lower) / value on data.

    Args:
        source: an ``Analysis``, data sets as a list or a dict by name, or a ``Study``.
        methods: names, loaded models, ``Estimator`` and ``Likelihood`` objects. The default is
            chi2, score and fixed-halo; for whole detectors, projection and fixed-halo; or a
            study's own, if it has others than its default.
        out: a NetCDF file for the result, which ``load_study`` opens. A study resumes by it.
        options: for real data ``halo``, ``priors``, a known ``mass`` and its ``mass_error`` in
            GeV, ``interaction``, ``confidence`` and the sampler's ``seed``. For a study
            ``workers``, ``chunk_size``, ``client`` and ``finish``, as for ``run_study``.
    """
    if isinstance(source, Study):
        _require_only(options, _STUDY_OPTIONS, "a study")
        study = _with_methods(source, methods)
        return run_study(study, out, overwrite=overwrite, progress=progress, timed=True, **options)
    data = _data(source, options)
    chosen = _labelled(DEFAULT_METHODS if methods is None else methods)
    if out is not None:
        require_writable(out, overwrite=overwrite)
    with progress_reporter(progress, "Methods") as report:
        result = compare_on_data(data, chosen, report)
    if out is not None:
        save_study(result, out, overwrite=overwrite)
    return result


def _labelled(methods: Any) -> dict[str, Method]:
    return axes.axis("methods", methods, as_method, lambda method: method.label)


def _require_only(options: Mapping[str, Any], known: tuple[str, ...], what: str) -> None:
    if unknown := [name for name in options if name not in known]:
        raise InputError(f"{unknown[0]} does not apply to {what}, which takes {', '.join(known)}.")


def _with_methods(study: Study, methods: Any) -> Study:
    usual = DETECTOR_METHODS if study.has_whole_detectors else DEFAULT_METHODS
    if methods is None and list(study.methods.values()) != [Estimator(usual[0])]:
        return study
    changed = copy.copy(study)
    changed.methods = _labelled(usual if methods is None else methods)
    changed.require_feasible()
    return changed


def _data(source: Any, options: Mapping[str, Any]) -> Data:
    if not source or not axes.holds_detectors(source):
        raise InputError(
            'Give data sets by name, as in compare({"si": si, "ge": ge}), or a jaxdm.Study. Read a '
            "file with jaxdm.read_comparison first."
        )
    _require_only(options, _DATA_OPTIONS, "real data")
    datasets = named_datasets(getattr(source, "datasets", source))

    def setting(name: str, default: Any = None) -> Any:
        if name in ("halo", "interaction") and options.get(name) is None:
            return getattr(source, name, None)
        return options.get(name, getattr(source, name, default))

    # The file's error belongs to the file's mass.
    error = options.get("mass_error", 0.0) if "mass" in options else setting("mass_error", 0.0)
    mass, error = setting("mass"), non_negative("The mass error (GeV)", error)
    if mass is None and error:
        raise InputError("A mass error needs a known mass. Give the mass too.")
    if not isinstance(priors := setting("priors") or {}, Mapping):
        raise InputError('The priors must be a dict, such as {"mass": (1, 100)}.')
    return Data(
        {name: single_run(dataset, takes_bins=True) for name, dataset in datasets.items()},
        checked_halo(setting("halo")),
        priors,
        None if mass is None else (positive("The WIMP mass (GeV)", mass), error),
        probability("The confidence", setting("confidence", ONE_SIGMA)),
        whole_number("The seed", setting("seed", 0)),
        checked_interaction(setting("interaction"), *datasets.values()),
    )
