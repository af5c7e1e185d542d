"""Measure the coverage and bias of the score and χ² methods, for docs/score-method.md.

Usage: python docs/scripts/coverage.py [FOLDER]

With a FOLDER, the studies are saved there, and are resumed or reused from it.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import jaxdm
from jaxdm.plots.figures import COLOURS, MASS_LABEL, axes_or_new, save_figure

MASSES = [20, 50, 100, 200, 500]
GRID = {
    "events": [10, 50, 500],
    "targets": [["Si28", "Ge76"], ["Ar40", "Xe136"]],
    "halos": {
        "standard": jaxdm.StandardHalo(),
        "dark disk": jaxdm.halo_with_dark_disk(),
        "stream": jaxdm.halo_with_stream(),
    },
    "windows": [(0, 100), (5, 100)],
    # Xenon's window holds a zero of its form factor, so argon gives the coupling.
    "coupling_targets": "lightest",
    "toys": 5000,
}
WITH_BACKGROUND = {"windows": (0, 100), "background_fractions": 0.2, "declared": True}
STUDIES = {
    "one-sigma": {"masses": MASSES, "methods": ["score", "chi2"]},
    "two-sigma": {"masses": MASSES, "methods": "score", "confidence": jaxdm.TWO_SIGMA},
    "background": {"masses": MASSES[:3], "methods": "score", **WITH_BACKGROUND},
    "all-methods": {
        "masses": MASSES,
        "methods": ["score", "chi2", "moment", "rate"],
        "events": 50,
        "targets": ["Si28", "Ge76"],
        "halos": jaxdm.StandardHalo(),
        "windows": (0, 100),
        "mass_sources": "separate",
    },
}


def load_or_run(name: str, folder: Path | None) -> xr.Dataset:
    path = folder and folder / f"{name}.nc"
    if path and path.exists():
        return jaxdm.load_study(path)
    study = jaxdm.Study(**GRID | {"mass_sources": "same"} | STUDIES[name])
    return jaxdm.run_study(study, path, progress=True)


def report(what: str, values: xr.DataArray, low: float, high: float) -> bool:
    table = values.squeeze(drop=True).to_series()
    misses = table[~table.between(low, high)]
    print(f"\n{what}: {table.min():.1%} to {table.max():.1%}")
    print(f"{len(table) - len(misses)} of {len(table)} points within {low:.0%} to {high:.0%}")
    if len(misses):
        print(misses.map("{:.1%}".format).to_string())
    return misses.empty


def report_skew() -> None:
    """The mean and the median of |f_p|² from ten events, with nothing uncertain about the mass."""
    wimp = jaxdm.Wimp(20.0, 1e-44)
    unit = jaxdm.Detector("Si28", 1, (0, 100), background=jaxdm.ExponentialBackground(events=2))
    detector = unit.replace(exposure=jaxdm.exposure_for(8, unit, wimp))
    fp2 = jaxdm.estimate_coupling(jaxdm.simulate(detector, wimp, seed=0, runs=50_000), wimp.mass)
    ratios = np.nan_to_num(fp2.value) / wimp.fp2
    print(f"\n|f_p|² over the truth: mean {ratios.mean():.2f}, median {np.median(ratios):.2f}")


def draw(one_sigma: xr.Dataset, path: Path) -> None:
    figure, axes = plt.subplots(1, 3, figsize=(9.6, 3.4), sharey=True, layout="constrained")
    for ax, events in zip(map(axes_or_new, axes), one_sigma.events.values, strict=True):
        ax.axhspan(0.64, 0.73, color="0.9")
        ax.axhline(jaxdm.ONE_SIGMA, color="black", linewidth=0.8)
        for method, colour in zip(("score", "chi2"), COLOURS, strict=False):
            curves = one_sigma.mass_coverage.sel(events=events, estimator=method)
            lines = ax.plot(MASSES, curves.values.reshape(-1, len(MASSES)).T, ".-", color=colour)
            plt.setp(lines, linewidth=0.6, markersize=4)
            lines[0].set_label({"score": "score", "chi2": r"$\chi^2$"}[method])
        ax.set(xscale="log", ylim=(0, 1), xlabel=MASS_LABEL, title=f"{events:g} events")
        ax.set_xticks(MASSES, map(str, MASSES))
        ax.set_xticks([], minor=True)
    axes[0].set_ylabel(r"Coverage of the 1$\sigma$ mass interval")
    axes[0].legend(frameon=False, loc="upper left", ncols=2)
    save_figure(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, nargs="?")
    folder = parser.parse_args().folder
    one, two, background, every = (load_or_run(name, folder) for name in STUDIES)
    score = one.sel(estimator="score")
    light = score.mass_deviation.sel(mass=slice(100), events=[50, 500])
    many, few = (background.fp_deviation.sel(events=events) for events in ([50, 500], [10]))
    met = [
        report("Score mass, 1σ coverage", score.mass_coverage, 0.64, 0.73),
        report("Score mass, 2σ coverage", two.mass_coverage, 0.93, 1),
        report("Median score mass, up to 100 GeV", light, -0.08, 0.08),
        report("Median |f_p|, 20% declared background, 50 and 500 events", many, -0.04, 0.04),
        report("|f_p|, 1σ coverage, 20% declared background", background.fp_coverage, 0.61, 0.75),
    ]
    print(f"\nThe same median at 10 events: {float(few.min()):.1%} to {float(few.max()):.1%}")
    chi2 = one.mass_coverage.sel(estimator="chi2")
    print("\nχ² mass, 1σ coverage: lowest, median, highest")
    others = [dim for dim in chi2.dims if dim not in ("targets", "window")]
    print(np.round(chi2.quantile([0, 0.5, 1], others).to_series().unstack("quantile"), 3))
    print(every.mass_coverage.squeeze(drop=True).to_pandas().T.round(2))
    report_skew()
    draw(one, Path(__file__).parents[1] / "images" / "coverage.png")
    if not all(met):
        raise SystemExit("The score method is outside a required range.")


if __name__ == "__main__":
    main()
