"""The tables and figures of docs/choosing-a-method.md. It takes about twelve minutes on one core.

Usage: python docs/scripts/choosing_a_method.py RESULT_FOLDER [IMAGE_FOLDER]

Finished studies are read from the result folder, and a stopped one resumes.
"""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import jaxdm
from jaxdm import Likelihood, compare
from jaxdm.cli.study_output import records
from jaxdm.plots.comparison import plot_comparison
from jaxdm.plots.figures import save_figure
from jaxdm.studies.methods import Method
from jaxdm.studies.scenario import Toys

STANDARD = jaxdm.StandardHalo()
HALOS = {
    "standard": STANDARD,
    "dark disk": jaxdm.halo_with_dark_disk(),
    "stream": jaxdm.halo_with_stream(),
    "v0 − 40": jaxdm.StandardHalo(STANDARD.v0 - 40, STANDARD.v_earth - 40),
    "v0 + 40": jaxdm.StandardHalo(STANDARD.v0 + 40, STANDARD.v_earth + 40),
}
FAST = [jaxdm.Estimator("chi2"), jaxdm.Estimator("score"), Likelihood("fixed-halo", halo=STANDARD)]
UNCERTAIN = {"methods": Likelihood("uncertain-halo", halo=STANDARD), "toys": 256}
FREE = {"methods": Likelihood("free-halo", halo=STANDARD), "toys": 96}
POSTERIOR = {"methods": Likelihood("free-halo", halo=STANDARD, sample=True), "toys": 48}
COMMON = {"masses": 50, "mass_sources": "same", "background_uncertainty": 0.3, "seed": 1}
BACKGROUNDS = {"background_fractions": [0.1, 0.2, 0.4], "declared": [False, True]}
STUDIES: dict[str, dict[str, Any]] = {
    "halos": {"halos": HALOS, "methods": FAST, "toys": 1024},
    "backgrounds": {**BACKGROUNDS, "methods": FAST, "toys": 1024},
    "halos-uncertain": {"halos": HALOS, **UNCERTAIN},
    "halos-free": {"halos": HALOS, **FREE},
    "free-many": {"methods": [FAST[1], FREE["methods"]], "toys": 448},
    "halos-500": {"halos": HALOS, "events": 500, "methods": FAST, "toys": 256},
    "flat-background": {
        "background_fractions": [0.1, 0.2],
        "backgrounds": "constant",
        "methods": FAST,
        "toys": 1024,
    },
    "100-GeV": {
        "masses": 100,
        "background_fractions": 0.2,
        "declared": True,
        "methods": FAST,
        "toys": 1024,
    },
    "backgrounds-uncertain": {**BACKGROUNDS, "background_fractions": 0.2, **UNCERTAIN},
    "backgrounds-free": {**BACKGROUNDS, "background_fractions": 0.2, **FREE},
    "dark-disk-posterior": {"halos": HALOS["dark disk"], **POSTERIOR},
}
TIMED = [
    *zip(FAST, (8192, 8192, 512), strict=True),
    (UNCERTAIN["methods"], 128),
    (FREE["methods"], 64),
    (Likelihood(sample=True), 8),
]


def result_of(name: str, folder: Path) -> xr.Dataset:
    if (path := folder / f"{name}.nc").exists():
        return jaxdm.load_study(path)
    # One worker and whole blocks of toys, so that the methods' times can be compared.
    return compare(jaxdm.Study(**COMMON | STUDIES[name]), out=path, workers=1, chunk_size=256)


def cells(record: dict[str, Any], quantity: str) -> list[str]:
    bias, error, width, coverage = (
        100 * record[f"{quantity}_{statistic}"]
        for statistic in ("deviation", "deviation_error", "width", "coverage")
    )
    shown_width = f"{width:.0f}" if np.isfinite(width) else "open"
    return [f"{bias:+.1f} ± {error:.1f}".replace("-", "−"), shown_width, f"{coverage:.0f}"]


def print_table(name: str, result: xr.Dataset) -> None:
    varied = [str(dim) for dim, size in result["fp_median"].sizes.items() if size > 1]
    headers = [*varied, "mass bias", "width", "coverage", "f_p bias", "width", "coverage", "failed"]
    print(f"\n{name}: {result.attrs['toys']} toys a point, all in percent\n")
    print("|", " | ".join(headers), "|\n" + "|---" * len(headers) + "|")
    for record in records(result):
        row = [str(record[dim]) for dim in varied] + cells(record, "mass") + cells(record, "fp")
        print("|", " | ".join(row), f"| {100 * record['fp_failed']:.1f} |")


def print_times() -> None:
    """CPU times, which other work on the computer disturbs less than a study's wall times."""
    (scenario,) = jaxdm.Study(**COMMON).scenarios()

    def seconds_per_toy(method: Method, count: int) -> float:
        def toys(runs: range) -> Toys:
            drawn = {role: scenario.draw(role, 1, runs) for role in scenario.roles}
            return Toys(scenario, drawn, 1, runs)

        method.analyse(toys(range(1)), jaxdm.ONE_SIGMA)
        batch, start = toys(range(count)), time.process_time()
        method.analyse(batch, jaxdm.ONE_SIGMA)
        return (time.process_time() - start) / count

    times = {method.label: seconds_per_toy(method, count) for method, count in TIMED}
    print(f"\nchi2 takes {1e3 * times['chi2']:.2g} ms a toy. Times over that:")
    print("\n".join(f"{label}: {own / times['chi2']:.3g}" for label, own in times.items()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("results", type=Path)
    parser.add_argument("images", type=Path, nargs="?")
    arguments = parser.parse_args()
    results = {name: result_of(name, arguments.results) for name in STUDIES}
    for name, result in results.items():
        print_table(name, result)
    if arguments.images:
        parts = [results[name] for name in ("halos", "halos-uncertain", "halos-free")]
        halos = xr.concat(parts, "estimator", data_vars="minimal")
        for name, result in {"halos": halos, "backgrounds": results["backgrounds"]}.items():
            save_figure(plot_comparison(result), arguments.images / f"compare-{name}.png")
    print_times()


if __name__ == "__main__":
    main()
