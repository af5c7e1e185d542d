"""The batched estimators beside NumPy, Numba, their floor, one core, and ten times the work."""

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
from benchmarks.numba_estimators import chi_square_masses
from jaxdm.core.threads import available_cores, map_in_threads
from jaxdm.experiment.batches import chunk_size_for
from jaxdm.experiment.simulation import capacity_for

RUNS, BASELINE_RUNS = 100_000, 1000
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

    def loop() -> list[np.ndarray]:
        return [
            plain.vectorised_mass(
                *(plain.Experiment(e, *s) for e, s in zip(run, set_ups, strict=True))
            )
            for run in runs
        ]

    require_same_masses(np.array(loop()), pair)
    return seconds(loop, repeats=2) / BASELINE_RUNS


def kernel(pair: list[jaxdm.Dataset]) -> Callable[[], np.ndarray]:
    """The Numba kernel on these toys. It is given their lengths, which jaxdm has to find."""
    columns = [
        (
            own.energies,
            own.count.astype(int),
            own.detector.target.mass_number,
            own.detector.exposure,
        )
        for own in pair
    ]
    return lambda: chi_square_masses(*zip(*columns, strict=True), 100.0)


def kernel_seconds(pair: list[jaxdm.Dataset]) -> float:
    run = kernel(pair)
    require_same_masses(run()[:BASELINE_RUNS], pair)
    return seconds(run) / len(pair[0])


def require_same_masses(baseline: np.ndarray, pair: list[jaxdm.Dataset]) -> None:
    """A baseline counts only if nine in ten of its masses and bounds are jaxdm's, to 1%."""
    ours = jaxdm.estimate_mass(*(dataset[: len(baseline)] for dataset in pair))
    numbers = np.column_stack([ours.value, ours.lower, ours.upper])
    same = np.isclose(baseline, numbers, rtol=0.01, atol=1e-9)[ours.ok].mean(axis=0)
    if same.min() < 0.9:
        raise RuntimeError(f"A baseline gives jaxdm's mass and bounds in only {same} of the runs.")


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
    score, compiled = mass_seconds(pair, "score"), kernel_seconds(pair)
    rows = [
        _row("vectorised NumPy loop over batched χ² mass", loop_seconds(pair), chi2, "one core"),
        _row("batched χ² mass over Numba kernel", chi2, compiled, "both on all cores"),
        _row("score mass over χ² mass", score, chi2, "50 events each"),
        _row(
            "whole experiment over floor", experiment_seconds(), floor_seconds(), "three data sets"
        ),
        _row("500 events over 50", mass_seconds(toys(500, RUNS // 10)), chi2, "linear is 10"),
        ("100,000 toys over 10,000", 10 * chi2 / tenth, "χ² mass; linear is 10"),
    ]
    if hasattr(os, "sched_setaffinity") and available_cores() > 1:
        rows.append(_row("one core over two", *one_and_two_cores(), "χ² mass; linear is 2"))
    return rows
