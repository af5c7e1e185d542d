"""The tables and figures of docs/choosing-a-method.md.

Usage: python docs/scripts/choosing_a_method.py [RESULT_FOLDER]

Finished studies are read from the result folder, if one is given, and a stopped one resumes.
"""

import argparse
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import jaxdm
from jaxdm import Likelihood, compare
from jaxdm.cli.study_output import records
from jaxdm.plots.comparison import plot_comparison
from jaxdm.plots.figures import save_figure

STANDARD = jaxdm.StandardHalo()
HALOS = {
    "standard": STANDARD,
    "dark disk": jaxdm.halo_with_dark_disk(),
    "stream": jaxdm.halo_with_stream(),
    "v0 − 40": jaxdm.StandardHalo(STANDARD.v0 - 40, STANDARD.v_earth - 40),
    "v0 + 40": jaxdm.StandardHalo(STANDARD.v0 + 40, STANDARD.v_earth + 40),
}
FAST = [*map(jaxdm.Estimator, ("chi2", "score", "projection")), Likelihood(halo=STANDARD)]
FLEXIBLE = [Likelihood(model, halo=STANDARD) for model in ("uncertain-halo", "free-halo")]
COMMON = {"masses": 50, "mass_sources": "same", "seed": 1}
BACKGROUNDS = {"background_uncertainty": 0.3, "methods": FAST, "toys": 512}


def realistic(target: str, window: tuple[float, float]) -> jaxdm.Detector:
    detector = jaxdm.Detector(
        target,
        1.0,
        window,
        efficiency=[[window[0], 0.2], [2 * window[0], 0.7], [window[1], 0.8]],
        resolution=jaxdm.Resolution(constant=0.2, statistical=0.3),
        background=jaxdm.ConstantBackground(events=10, uncertainty=0.1),
    )
    return detector.replace(exposure=jaxdm.exposure_for(40, detector, jaxdm.Wimp(50, 1e-44)))


STUDIES: dict[str, dict[str, Any]] = {
    "halos": {"halos": HALOS, "methods": FAST, "toys": 512},
    "realistic": {
        "detectors": [realistic("Ar", (20, 150)), realistic("Xe", (4, 70))],
        "cross_section": 1e-44,
        "halos": {name: HALOS[name] for name in ("standard", "v0 − 40")},
        "methods": FAST[2:],
        "toys": 512,
    },
    "backgrounds": {
        "background_fractions": [0.1, 0.2, 0.4],
        "declared": [False, True],
        **BACKGROUNDS,
    },
    "flat-background": {
        "background_fractions": [0.1, 0.2],
        "backgrounds": "constant",
        **BACKGROUNDS,
    },
    "halos-flexible": {"halos": HALOS, "methods": FLEXIBLE, "toys": 256},
}
IMAGES = Path(__file__).parents[1] / "images"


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
        print("|", " | ".join(row), f"| {100 * record['fp_failed']:.1f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("results", type=Path, nargs="?")
    results = {}
    with tempfile.TemporaryDirectory() as temporary:
        folder = parser.parse_args().results or Path(temporary)
        for name in STUDIES:
            results[name] = result_of(name, folder)
            print_table(name, results[name])
    halos = xr.concat(
        [results["halos"], results["halos-flexible"]], "estimator", data_vars="minimal"
    )
    for name, result in {"halos": halos, "backgrounds": results["backgrounds"]}.items():
        # Without these the plot shows f_p, as the tables do.
        shown = result.drop_vars([key for key in result.data_vars if "visible" in str(key)])
        save_figure(plot_comparison(shown), IMAGES / f"compare-{name}.png")
    # The page recommends these two because they cover in every halo.
    coverage = halos["mass_coverage"].sel(estimator=["score", "projection"])
    sys.exit(bool((abs(coverage - jaxdm.ONE_SIGMA) > 0.07).any()))


if __name__ == "__main__":
    main()
