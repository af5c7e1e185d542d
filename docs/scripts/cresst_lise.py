"""Compare jaxdm's limits with the collaboration's for CRESST-II Lise (arXiv:1701.08157).

Usage: python docs/scripts/cresst_lise.py DATA_FOLDER [FIGURE]
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray

import jaxdm
from jaxdm.limits.exclusion import UpperLimits
from jaxdm.plots.figures import MASS_LABEL, axes_or_new, save_figure
from jaxdm.plots.limits import plot_limits


def compare(folder: Path) -> tuple[list[UpperLimits], NDArray]:
    """jaxdm's limits by maximum gap and by optimum interval, and the collaboration's."""
    efficiency = {
        element: jaxdm.read_efficiency(folder / f"Lise_eff_AR_{element}.dat")
        for element in ("Ca", "W", "O")
    }
    detector = jaxdm.Detector("CaWO4", 52.15, (0.307, 40), efficiency=efficiency, resolution=0.062)
    dataset = jaxdm.Dataset(detector, jaxdm.read_events(folder / "Lise_AR.dat"))
    masses, published = np.loadtxt(folder / "Lise_TestCase.dat", unpack=True)
    halo, methods = jaxdm.StandardHalo(220, 232, 544), ("max-gap", "optimum-interval")
    return [jaxdm.upper_limits(dataset, masses, halo=halo, method=m) for m in methods], published


def draw(both: list[UpperLimits], published: NDArray, path: Path) -> None:
    figure, (top, bottom) = plt.subplots(
        2, sharex=True, height_ratios=(3, 1), figsize=(5.6, 4.8), layout="constrained"
    )
    for limits in both:
        plot_limits(limits, top, label="jaxdm")
        colour = top.lines[-1].get_color()
        bottom.plot(limits.masses, limits.cross_section / published, "o-", ms=3.5, color=colour)
    top.plot(limits.masses, published, "ko", markersize=3.5, label="CRESST-II: optimum interval")
    top.legend(frameon=False, fontsize="small")
    top.set(xlabel="", title="CRESST-II Lise, 52.15 kg·day")
    axes_or_new(bottom).axhline(1, color="black", linewidth=0.8)
    bottom.set(xlabel=MASS_LABEL, ylabel="jaxdm / CRESST", ylim=(0.8, 1.5))
    save_figure(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="holds Lise_AR.dat, or a folder that does")
    parser.add_argument("figure", type=Path, nargs="?", help="where to save the figure")
    arguments = parser.parse_args()
    events = next(arguments.folder.rglob("Lise_AR.dat"), None)
    if events is None:
        parser.error(f"there is no Lise_AR.dat under {arguments.folder}")
    both, published = compare(events.parent)
    print("| mass [GeV] | CRESST-II [cm²] | maximum gap, ratio | optimum interval, ratio |")
    print("|---|---|---|---|")
    ratios = (limits.cross_section / published for limits in both)
    for row in zip(both[0].masses, published, *ratios, strict=True):
        print("| {:.2f} | {:.2e} | {:.2f} | {:.2f} |".format(*row))
    if arguments.figure:
        draw(both, published, arguments.figure)


if __name__ == "__main__":
    main()
