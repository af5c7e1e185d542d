"""Simulated runs as event files, with the analysis file that describes them."""

import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from jaxdm.core.files import atomic_write, require_writable
from jaxdm.experiment.mock_data import MockRun
from jaxdm.io.analysis_file import FORMAT_VERSION
from jaxdm.physics.backgrounds import Background, ExponentialBackground


def mock_paths(folder: Path, names: Iterable[str], *, overwrite: bool) -> list[Path]:
    """Each run's event file and then the analysis file, once it is sure that all can be written."""
    files = [*(f"{name}.txt" for name in names), "analysis.toml"]
    return [require_writable(folder / file, overwrite=overwrite) for file in files]


def write_mock_runs(
    folder: Path, runs: Mapping[str, MockRun], *, halo_kind: str, origin: str, overwrite: bool
) -> list[Path]:
    """``origin`` says how the runs were made. The true mass stands only in that comment."""
    paths = mock_paths(folder, runs, overwrite=overwrite)
    lines = [f"# {origin}", f"format_version = {FORMAT_VERSION}"]
    lines += ["", "[halo]", f"kind = {json.dumps(halo_kind)}"]
    for (name, run), path in zip(runs.items(), paths, strict=False):
        _write(path, ["# recoil energy [keV]", *map(repr, run.dataset.events.tolist())])
        lines += ["", *_dataset_lines(name, run, path)]
    _write(paths[-1], lines)
    return paths


def _write(path: Path, lines: Iterable[str]) -> None:
    with atomic_write(path) as temporary:
        temporary.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _dataset_lines(name: str, run: MockRun, events: Path) -> Iterator[str]:
    detector = run.dataset.detector
    yield f"# Expected: {run.signal:.4g} signal and {run.background:.4g} background events."
    yield "[[dataset]]"
    # JSON's strings, numbers and lists are TOML too.
    yield from (
        f"{key} = {json.dumps(value)}"
        for key, value in {
            "name": name,
            "target": detector.target.name,
            "events": events.name,
            "exposure": detector.exposure,
            "window": detector.window,
            "form_factor": detector.form_factor,
        }.items()
    )
    if detector.background is not None:
        yield f"background = {{ {_background_keys(detector.background)} }}"


def _background_keys(background: Background) -> str:
    size = f"events = {background.events!r}, uncertainty = {background.uncertainty!r}"
    if isinstance(background, ExponentialBackground):
        return f'kind = "exponential", scale = {background.scale!r}, {size}'
    return f'kind = "constant", {size}'
