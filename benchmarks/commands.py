"""How long the commands make one wait, beside the time that Python needs to import JAX."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

EXAMPLES = Path(__file__).parents[1] / "examples"
JAXDM = Path(sys.executable).with_name("jaxdm")


def measure() -> list[tuple[str, float, str]]:
    with tempfile.TemporaryDirectory() as folder:
        # Neither a cache nor a setting of the user's may shorten a first run.
        environment = {key: x for key, x in os.environ.items() if not key.startswith("JAX")}
        environment["JAXDM_CACHE_DIR"] = str(Path(folder) / "cache")

        def seconds(*command: object, repeats: int = 1) -> float:
            times = []
            for _ in range(repeats):
                start = time.perf_counter()
                arguments = list(map(str, command))
                subprocess.run(
                    arguments, cwd=folder, env=environment, check=True, capture_output=True
                )
                times.append(time.perf_counter() - start)
            return min(times)

        baseline = seconds(sys.executable, "-c", "import jax", repeats=3)
        analyze = (JAXDM, "analyze", EXAMPLES / "si-ge" / "analysis.toml")
        demo = (JAXDM, "analyze", EXAMPLES / "argon-xenon" / "analysis.toml")
        fit = (JAXDM, "fit", EXAMPLES / "cdms-si.toml")
        times = {
            "jaxdm --help": seconds(JAXDM, "--help", repeats=3),
            "first jaxdm analyze": seconds(*analyze),
            "repeated jaxdm analyze": seconds(*analyze, repeats=3),
            "first jaxdm analyze of real detectors": seconds(*demo, "--no-cache"),
            "first jaxdm fit": seconds(*fit),
            "repeated jaxdm fit": seconds(*fit),
            "cold jaxdm reproduce": seconds(JAXDM, "reproduce", "--no-cache"),
        }
    return [
        (f"{what} over import jax", taken / baseline, f"{taken:.2f} s / {baseline:.2f} s")
        for what, taken in times.items()
    ]
