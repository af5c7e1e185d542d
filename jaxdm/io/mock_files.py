"""Simulated runs as files of events or counts, with the analysis file that describes them."""

import json
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxdm.core.files import require_writable, write_text
from jaxdm.core.names import unused_name
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.detector import Detector
from jaxdm.experiment.mock_data import MockRun
from jaxdm.io.analysis_file import FORMAT_VERSION
from jaxdm.io.specs import CurveOptions
from jaxdm.io.toml_files import read_toml, resolve_path
from jaxdm.physics.backgrounds import ExponentialBackground

_DATA_KEYS = {"name", "events", "spectrum", *CurveOptions.model_fields}


def mock_paths(folder: Path, names: Iterable[str], *, overwrite: bool) -> list[Path]:
    """Each run's file and then the analysis file, once it is sure that all can be written."""
    stems: list[str] = []
    for name in names:
        stems.append(unused_name(re.sub(r'[\0-\x1f/\\:*?"<>|]', "_", name.lower()), stems))
    files = [*(f"{stem}.txt" for stem in stems), "analysis.toml"]
    return [require_writable(folder / file, overwrite=overwrite) for file in files]


def described(detector: Detector) -> dict[str, Any]:
    """The ``[[dataset]]`` of an ideal detector, with a constant or exponential background."""
    keys = {key: getattr(detector, key) for key in ("exposure", "window", "form_factor")}
    if (background := detector.background) is not None:
        shape: dict[str, Any] = {"kind": "constant"}
        if isinstance(background, ExponentialBackground):
            shape = {"kind": "exponential", "scale": background.scale}
        size = {"events": background.events, "uncertainty": background.uncertainty}
        keys["background"] = shape | size
    return {"target": detector.target.name} | keys


def settings_of(path: Path, folder: Path) -> dict[str, Any]:
    """What an analysis file holds besides its data, with its paths as seen from another folder."""

    def moved(value: Any, is_path: bool = False) -> Any:
        if isinstance(value, list):
            return [moved(item, is_path) for item in value]
        if isinstance(value, dict):
            by_element = is_path and "file" not in value
            paths = value if by_element else ("file", "value_file", "efficiency")
            return {key: moved(item, key in paths) for key, item in value.items()}
        if not (is_path and isinstance(value, str)):
            return value
        file = resolve_path(value, path.parent).resolve()
        same_drive = file.drive == folder.resolve().drive
        return Path(os.path.relpath(file, folder.resolve()) if same_drive else file).as_posix()

    content = read_toml(path)
    entries = content["dataset"] if isinstance(content["dataset"], list) else [content["dataset"]]
    content["dataset"] = [{k: x for k, x in own.items() if k not in _DATA_KEYS} for own in entries]
    return moved(content)


def write_mock_runs(
    folder: Path,
    runs: Mapping[str, MockRun],
    content: Mapping[str, Any],
    *,
    origin: str,
    overwrite: bool,
) -> list[Path]:
    """``content`` is the analysis file without the runs' names and data.

    ``origin`` says how the runs were made. The true mass stands only in that comment.
    """
    paths = mock_paths(folder, runs, overwrite=overwrite)
    lines = [f"# {origin}", f"format_version = {FORMAT_VERSION}"]
    lines += _settings_lines(content)
    for (name, run), keys, path in zip(runs.items(), content["dataset"], paths, strict=False):
        write_text(path, "\n".join(_data_lines(run.dataset)) + "\n")
        data = {"spectrum" if run.dataset.is_binned else "events": path.name}
        lines += [
            f"\n# Expected: {run.signal:.4g} signal and {run.background:.4g} background events.",
            "[[dataset]]",
            *_assignments({"name": name, "target": keys["target"]} | data | keys),
        ]
    write_text(paths[-1], "\n".join(lines) + "\n")
    return paths


def _data_lines(dataset: Dataset) -> list[str]:
    if dataset.edges is None:
        return ["# recoil energy [keV]", *map(repr, dataset.events.tolist())]
    rows = np.c_[dataset.edges[:-1], dataset.edges[1:], dataset.weights].tolist()
    header = "E_low [keV],E_high [keV],counts"
    return [header, *(f"{low!r},{high!r},{count:.0f}" for low, high, count in rows)]


def _settings_lines(content: Mapping[str, Any]) -> list[str]:
    """Plain keys first, as TOML needs, and then each table under its own heading."""
    settings = {key: x for key, x in content.items() if key not in ("format_version", "dataset")}
    lines = _assignments({key: x for key, x in settings.items() if not isinstance(x, dict)})
    for key, table in settings.items():
        lines += [f"\n[{key}]", *_assignments(table)] if isinstance(table, dict) else []
    return lines


def _assignments(table: Mapping[str, Any]) -> list[str]:
    names = (key if re.fullmatch(r"[\w-]+", key, re.ASCII) else _inline(key) for key in table)
    return [f"{name} = {_inline(x)}" for name, x in zip(names, table.values(), strict=True)]


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(_assignments(value))} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_inline, value))}]"
    # JSON's strings, whole numbers and truth values are TOML too.
    return repr(float(value)) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
