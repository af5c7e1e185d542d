"""Running a study: in chunks, on all cores or on a cluster, and resumably."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import xarray as xr

from jaxdm.core.cluster import map_chunks, require_one_place
from jaxdm.core.errors import InputError
from jaxdm.core.files import require_writable
from jaxdm.core.progress import Progress, progress_reporter
from jaxdm.core.validation import whole_number
from jaxdm.experiment.dataset import require_within_limits
from jaxdm.experiment.streams import Drawn
from jaxdm.studies.chunks import Chunk, ToyResults, run_chunk
from jaxdm.studies.results import Point, assemble, summarise_point
from jaxdm.studies.scenario import Scenario
from jaxdm.studies.settings import differences, settings_text
from jaxdm.studies.storage import Checkpoint, load_study
from jaxdm.studies.study import Study

# The most padded events of one data set in a chunk: 130 MB.
_MAX_CHUNK_SLOTS = 2**23
# The most random numbers that are kept from one point for the next: 130 MB.
_MAX_KEPT_SLOTS = 2**24


def run_study(
    study: Study,
    out: str | Path | None = None,
    *,
    overwrite: bool = False,
    workers: int | None = None,
    chunk_size: int | None = None,
    capacity: int | None = None,
    client: Any = None,
    progress: bool | Progress = False,
    timed: bool = False,
    finish: Callable[[xr.Dataset], None] = lambda result: None,
) -> xr.Dataset:
    """Run every point of the study. The toys depend only on the study, not on these arguments.

    The result holds ``QUANTITY_STATISTIC``, such as ``mass_coverage``, over the study's axes.
    Masses are in GeV and cross sections in cm², as each variable's ``units`` says.

    Args:
        out: a NetCDF file for the result. Finished points are kept beside it until it is written,
            so the same call resumes a study that was stopped.
        workers: threads; by default one for each core.
        chunk_size: the most toys in one piece of work.
        capacity: pad every data set to at least this length, so that small studies of different
            event counts share their compiled code.
        client: a Dask ``Client`` or a scheduler's address, to run there.
        progress: ``True`` for a bar, or a function of the toys done and the toys in all.
        timed: whether to add each method's ``seconds_per_toy`` on one core, compilation excluded.
        finish: a last step, such as drawing the saved result. If it is stopped, the same call
            still resumes.

    Examples:
        >>> import jaxdm
        >>> known = {"masses": 50, "targets": "Ge76", "mass_sources": "known", "toys": 300}
        >>> result = jaxdm.run_study(jaxdm.Study(background_fractions=0.2, **known))
        >>> round(result.fp_deviation.item(), 1)  # unnoticed background raises |f_p|
        0.1
    """
    if not isinstance(study, Study):
        raise InputError("Expected a jaxdm.Study. Read a file with jaxdm.read_study first.")
    require_one_place(workers, client)
    if chunk_size is not None:
        whole_number("The chunk size", chunk_size, minimum=1)
    least = 1 if capacity is None else whole_number("The capacity", capacity, minimum=1)
    require_within_limits(least)
    study.check()
    scenarios = [dataclasses.replace(own, least_capacity=least) for own in study.scenarios()]
    if None in study.axes["events"].values():
        most = [max(sum(own.expected(role)) for role in own.roles) for own in scenarios]
        require_within_limits(max(most))
        study.require_feasible(sum(most) / len(most))

    def execute(chunks: Iterator[Chunk]) -> Any:
        keeps = client is None and _keeps_random_numbers(scenarios, study.toys)
        drawn: Drawn | None = {} if keeps else None
        sharing = (chunk._replace(drawn=drawn) for chunk in chunks)
        return map_chunks(run_chunk, sharing, workers=workers, client=client)

    def compute(checkpoint: Checkpoint | None) -> xr.Dataset:
        with progress_reporter(progress, "Toys") as report:
            points = _points(study, scenarios, checkpoint, execute, chunk_size, report, timed)
        return assemble(study, points, timed=timed)

    if out is None:
        finish(result := compute(None))
        return result
    return _saved(Path(out), settings_text(study, timed=timed), overwrite, compute, finish)


def _saved(
    out: Path,
    settings: str,
    overwrite: bool,
    compute: Callable[[Checkpoint], xr.Dataset],
    finish: Callable[[xr.Dataset], None],
) -> xr.Dataset:
    checkpoint = Checkpoint(require_writable(out, overwrite=True), settings)
    result = None if overwrite else _saved_before_interruption(out, checkpoint, settings)
    if result is None:
        require_writable(out, overwrite=overwrite)
    with checkpoint.opened():
        if result is None:
            result = compute(checkpoint)
            checkpoint.publish(result, overwrite=overwrite)
        finish(result)
    return result


def _saved_before_interruption(out: Path, checkpoint: Checkpoint, settings: str) -> Any:
    """The result of a run that was stopped after saving it, but before tidying up."""
    if not checkpoint.exists():
        return None
    try:
        result = load_study(out)
    except InputError:
        return None
    return None if differences(result.attrs.get("settings", "{}"), settings) else result


def _points(
    study: Study,
    scenarios: Sequence[Scenario],
    checkpoint: Checkpoint | None,
    execute: Callable[[Iterator[Chunk]], Any],
    chunk_size: int | None,
    report: Progress,
    timed: bool,
) -> list[Point]:
    loaded = (checkpoint and checkpoint.load(index) for index in range(study.points))
    points = {index: point for index, point in enumerate(loaded) if point}
    pending = [entry for entry in enumerate(scenarios) if entry[0] not in points]
    methods = list(study.methods.values())

    def ranges(scenario: Scenario) -> Iterator[range]:
        size = chunk_size or min(method.chunk_size(scenario) for method in methods)
        size = min(size, max(1, _MAX_CHUNK_SLOTS // scenario.capacity))
        return (range(i, min(i + size, study.toys)) for i in range(0, study.toys, size))

    chunks = (
        Chunk(scenario, methods, runs, study.seed, study.confidence, warm_up=timed)
        for _, scenario in pending
        for runs in ranges(scenario)
    )
    report(len(points) * study.toys, study.points * study.toys)
    with closing(execute(chunks)) as finished:
        for index, scenario in pending:
            toys = ToyResults.blank(len(methods), len(study.coupling_targets), study.toys)
            for runs in ranges(scenario):
                toys.insert(runs, next(finished))
                report(len(points) * study.toys + runs.stop, study.points * study.toys)
            points[index] = summarise_point(toys, study, scenario)
            if checkpoint is not None:
                checkpoint.save(index, points[index])
    return [points[index] for index in range(study.points)]


def _keeps_random_numbers(scenarios: Sequence[Scenario], toys: int) -> bool:
    """Every point draws the same ones, which is half the work of a simulation."""
    streams = {(role, scenario.capacity) for scenario in scenarios for role in scenario.roles}
    return len(scenarios) > 1 and toys * sum(length for _, length in streams) <= _MAX_KEPT_SLOTS
