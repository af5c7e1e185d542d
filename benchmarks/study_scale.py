"""Growth of a study's peak memory and time from 100,000 to 1,000,000 toys, and with 5,000 events.

Each toy has three data sets and the χ² mass. Each study runs in a fresh process, whose peak
resident memory includes JAX and the compiler. Time is CPU time, without compilation.
"""

import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import jaxdm

FEW, MANY = 100_000, 1_000_000
MEMORY_LIMIT = 2000  # MB


def _peak_bytes() -> int:
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux ru_maxrss starts at the parent's, which other benchmarks may have raised.
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def _cost(toys: int, events: int) -> dict[str, float]:
    settings = {"masses": 100, "background_fractions": 0.2, "events": events}
    jaxdm.run_study(jaxdm.Study(**settings, toys=1))
    start = time.process_time()
    result = jaxdm.run_study(jaxdm.Study(**settings, toys=toys))
    return {
        "seconds": time.process_time() - start,
        "megabytes": _peak_bytes() / 1e6,
        "failed": result.fp_failed.item(),
    }


def _cost_in_new_process(toys: int, events: int) -> dict[str, float]:
    command = [sys.executable, __file__, str(toys), str(events)]
    # With a cache, one process would compile and the next would not.
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return json.loads(subprocess.check_output(command, env=environment))


def measure() -> list[tuple[str, float, str]]:
    """Rows of (what, ratio, detail)."""
    few, many = (_cost_in_new_process(toys, 50) for toys in (FEW, MANY))
    large = _cost_in_new_process(FEW // 100, 5000)
    rows = [
        (
            f"study: {cost} for 10× the toys",
            many[key] / few[key],
            f"{few[key]:.4g} {unit} for {FEW:,}, {many[key]:.4g} {unit} for {MANY:,}",
        )
        for cost, key, unit in (("peak memory", "megabytes", "MB"), ("time", "seconds", "s"))
    ]
    share = many["megabytes"] / MEMORY_LIMIT
    detail = (
        f"{large['seconds']:.3g} s and {large['megabytes']:.0f} MB for {FEW // 100:,} toys, of "
        f"which {large['failed']:.1%} failed"
    )
    return [
        *rows,
        (f"study: peak memory of {MANY:,} toys over 2 GB", share, "must be below 1"),
        ("study: time an event, 5,000 events over 50", large["seconds"] / few["seconds"], detail),
    ]


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(_cost(*map(int, sys.argv[1:]))))
    else:
        for what, ratio, detail in measure():
            print(f"{what}: {ratio:.2f}× ({detail})")
