"""The batched estimators beside a NumPy loop, their floor, one core, and ten times the work."""

import os
import subprocess
import sys
import timeit
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxdm
from benchmarks import numpy_estimators as plain
from jaxdm.core.threads import available_cores, map_in_threads
from jaxdm.experiment.batches import chunk_size_for
from jaxdm.experiment.simulation import capacity_for

RUNS, BASELINE_RUNS = 100_000, 200
WIMP, HALO = jaxdm.Wimp(100.0, 1e-44), jaxdm.ShiftedMaxwellian()
Row = tuple[str, float, str]


def detectors(events: int) -> list[jaxdm.Detector]:
    units = [jaxdm.Detector(t, 1.0, (0, 100), form_factor="woods-saxon") for t in ("Si28", "Ge76")]
    return [unit.replace(exposure=jaxdm.exposure_for(events, unit, WIMP, HALO)) for unit in units]


def toys(events: int, runs: int) -> list[jaxdm.Dataset]:
    return [jaxdm.simulate(own, WIMP, HALO, seed=0, runs=runs) for own in detectors(events)]


def seconds(function: Callable[[], object], repeats: int = 3) -> float:
    """The best of several calls, which leaves compilation out."""
    return min(timeit.repeat(function, number=1, repeat=repeats))


def mass_seconds(pair: list[jaxdm.Dataset], method: str = "chi2") -> float:
    return seconds(lambda: jaxdm.estimate_mass(*pair, method=method)) / pair[0].batch_shape[0]


def loop_seconds(pair: list[jaxdm.Dataset]) -> float:
    set_ups = [(round(d.detector.target.mass_number), d.detector.exposure, 100.0) for d in pair]
    runs = [[dataset[index].events for dataset in pair] for index in range(BASELINE_RUNS)]

    def loop() -> list[tuple[float, float, float]]:
        return [
            plain.chi_square_mass(
                [plain.Experiment(e, *s) for e, s in zip(run, set_ups, strict=True)]
            )
            for run in runs
        ]

    ours = jaxdm.estimate_mass(*(dataset[:BASELINE_RUNS] for dataset in pair)).value
    assert abs(np.nanmedian(ours / np.array(loop())[:, 0]) - 1) < 0.01
    return seconds(loop, repeats=2) / BASELINE_RUNS


def experiment_seconds() -> float:
    """Three data sets simulated, then the mass from two and the coupling from the third."""
    study = jaxdm.Study(masses=WIMP.mass, halos=HALO, form_factor="woods-saxon", toys=RUNS)
    return seconds(lambda: jaxdm.run_study(study)) / RUNS


def floor_seconds() -> float:
    """Only the random numbers and the form factors of the same, padded and spread alike."""
    capacity = capacity_for(50)
    size = chunk_size_for(capacity)

    @jax.jit
    def chunk(start: int) -> jax.Array:
        def run(number: jax.Array) -> jax.Array:
            key = jax.random.fold_in(jax.random.key(0), number)
            energies = 20 * jax.random.exponential(key, (3, capacity))
            return jaxdm.woods_saxon(energies, jnp.array([[28.0], [76.0], [76.0]]))

        return jax.vmap(run)(start + jnp.arange(size))

    def whole() -> None:
        for _ in map_in_threads(lambda start: np.asarray(chunk(start)), range(0, RUNS, size)):
            pass

    return seconds(whole) / RUNS


def on_cores(count: int) -> float:
    """In a new process, because XLA sizes its thread pool at start-up."""
    cores = sorted(os.sched_getaffinity(0))[:count]
    code = (
        f"import os; os.sched_setaffinity(0, {cores});"
        "from benchmarks.estimators import *; print(mass_seconds(toys(50, RUNS)))"
    )
    return float(subprocess.check_output([sys.executable, "-c", code]))


def one_and_two_cores(rounds: int = 3) -> tuple[float, float]:
    """The best of each, taken in turns, so that a slow spell of the machine hits both alike."""
    one, two = zip(*((on_cores(1), on_cores(2)) for _ in range(rounds)), strict=True)
    return min(one), min(two)


def _row(what: str, slow: float, fast: float, note: str) -> Row:
    return what, slow / fast, f"{slow * 1e6:,.1f} µs / {fast * 1e6:,.1f} µs an experiment; {note}"


def measure() -> list[Row]:
    pair = toys(50, RUNS)
    chi2 = mass_seconds(pair)
    tenth = mass_seconds([dataset[: RUNS // 10] for dataset in pair])
    rows = [
        _row("NumPy loop over batched χ² mass", loop_seconds(pair), chi2, "aim 200 or more"),
        _row("score mass over χ² mass", mass_seconds(pair, "score"), chi2, "aim 3 or less"),
        _row("whole experiment over floor", experiment_seconds(), floor_seconds(), "aim 4 or less"),
        _row("500 events over 50", mass_seconds(toys(500, RUNS // 10)), chi2, "linear is 10"),
        ("100,000 toys over 10,000", 10 * chi2 / tenth, "χ² mass; linear is 10"),
    ]
    if hasattr(os, "sched_setaffinity") and available_cores() > 1:
        rows.append(_row("one core over two", *one_and_two_cores(), "aim 1.7 or more"))
    return rows
