"""Growth in time and memory from 100,000 to 1,000,000 events, for reading and for limits.

Linear growth is a ratio of 10 or less. Time is CPU time. Memory is the peak of what Python and
NumPy allocate; JAX is handed the events in chunks of one size.
"""

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import jaxdm

SIZES = (100_000, 1_000_000)
MASSES = (10, 30, 100, 300, 1000)


def _seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def _megabytes(work: Callable[[], object]) -> float:
    tracemalloc.start()
    work()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def _jobs(size: int, folder: Path) -> dict[str, Callable[[], object]]:
    energies = np.random.default_rng(0).uniform(1, 100, size)
    path = folder / f"{size}.csv"
    rows = np.c_[np.arange(size), energies]
    np.savetxt(path, rows, fmt="%d,%.8f", header="event,energy_keV", comments="")
    dataset = jaxdm.Dataset(jaxdm.Detector("Xe", 1e3, (1, 100)), energies)
    return {
        "reading a CSV event list": partial(jaxdm.read_events, path),
        f"maximum-gap limits at {len(MASSES)} masses": partial(jaxdm.upper_limits, dataset, MASSES),
    }


def measure() -> list[tuple[str, float, str]]:
    """Rows of (what, ratio of the larger to the smaller, detail)."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        small, large = (_jobs(size, Path(folder)) for size in SIZES)
        for job in small:
            small[job]()  # compiles
            for cost, meter, unit in (("time", _seconds, "s"), ("memory", _megabytes, "MB")):
                before, after = meter(small[job]), meter(large[job])
                detail = (
                    f"{before:.3g} {unit} for {SIZES[0]:,}, {after:.3g} {unit} for {SIZES[1]:,}"
                )
                rows.append((f"{job}: {cost} for 10× the events", after / before, detail))
    return rows


if __name__ == "__main__":
    for what, ratio, detail in measure():
        print(f"{what}: {ratio:.1f}× ({detail})")
