"""Compare jaxdm's limits with CRESST's, from its releases arXiv:1701.08157 and arXiv:1905.07335.

Usage: python docs/scripts/cresst.py DATA_FOLDER [FIGURE]
"""

import argparse
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray

import jaxdm
from jaxdm.io.limit_table import read_limit_curve
from jaxdm.limits.results import UpperLimits
from jaxdm.plots.figures import COLOURS, MASS_LABEL, axes_or_new, plain_mass_ticks, save_figure

HALO = jaxdm.StandardHalo(220, 232, 544)
ELEMENTS = ("Ca", "W", "O")
OXYGEN_17 = jaxdm.SpinDependent(0, 1, structure="zero-momentum", spins={"O17": (2.5, 0, 0.5)})


class Comparison(NamedTuple):
    limits: UpperLimits
    published: NDArray

    @property
    def ratios(self) -> NDArray:
        return self.limits.cross_section / self.published


def compare(dataset: jaxdm.Dataset, curve: Path, method: str, **options: object) -> Comparison:
    masses, published = read_limit_curve(curve)
    with warnings.catch_warnings(action="ignore", category=jaxdm.JaxdmWarning):
        # They are of isotopes with no spin data, and of the lightest masses' far tails.
        limits = jaxdm.upper_limits(dataset, masses, method=method, halo=HALO, **options)
    return Comparison(limits, published)


def lise(folder: Path, method: str = "optimum-interval") -> Comparison:
    efficiency = {own: jaxdm.read_efficiency(folder / f"Lise_eff_AR_{own}.dat") for own in ELEMENTS}
    detector = jaxdm.Detector("CaWO4", 52.15, (0.307, 40), efficiency=efficiency, resolution=0.062)
    dataset = jaxdm.Dataset(detector, jaxdm.read_events(folder / "Lise_AR.dat"))
    return compare(dataset, folder / "Lise_TestCase.dat", method)


def detector_a(folder: Path, *, spin: bool) -> Comparison:
    cuts = jaxdm.read_efficiency(folder / "C3P1_DetA_cuteff.dat")
    efficiency = {
        own: [cuts, jaxdm.read_efficiency(folder / f"C3P1_DetA_eff_AR_{own}.dat")]
        for own in ELEMENTS
    }
    detector = jaxdm.Detector(
        "CaWO4", 5.594, (0.0301, 16), efficiency=efficiency, resolution=0.0046
    )
    dataset = jaxdm.Dataset(detector, jaxdm.read_events(folder / "C3P1_DetA_AR.dat"))
    curve = folder / f"C3P1_DetA_DataRelease_{'SD' if spin else 'SI'}.xy"
    return compare(dataset, curve, "optimum-interval", interaction=OXYGEN_17 if spin else None)


def draw(panels: dict[str, Comparison], path: Path) -> None:
    shape = {"sharex": "col", "height_ratios": (2, 1), "figsize": (10, 4.4)}
    figure, axes = plt.subplots(2, len(panels), layout="constrained", **shape)
    for (name, own), (top, bottom) in zip(panels.items(), axes.T, strict=True):
        masses = own.limits.masses
        axes_or_new(top).loglog(masses, own.limits.cross_section, color=COLOURS[0], label="jaxdm")
        top.plot(masses, own.published, "ko", markersize=3, label="CRESST")
        top.set_title(name, fontsize="medium")
        top.legend(frameon=False, loc="upper right")
        axes_or_new(bottom).plot(masses, own.ratios, "o-", markersize=3, color=COLOURS[0])
        bottom.axhline(1, color="black", linewidth=0.8)
        bottom.set(xlabel=MASS_LABEL, ylim=(0.5, 1.3))
        plain_mass_ticks(bottom)
    axes[0, 0].set_ylabel(r"Cross section per nucleon [cm$^2$]")
    axes[1, 0].set_ylabel("jaxdm / CRESST")
    save_figure(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, nargs="?", help="has both releases' files under it")
    parser.add_argument("figure", type=Path, nargs="?", help="where to save the figure")
    arguments = parser.parse_args()
    if arguments.folder is None:
        print("Skipped: this needs a folder with CRESST's data releases.")
        return
    second, third = (
        next(arguments.folder.rglob(name), None) or parser.error(f"there is no {name}")
        for name in ("Lise_AR.dat", "C3P1_DetA_AR.dat")
    )
    panels = {
        "CRESST-II Lise, spin-independent": lise(second.parent),
        "CRESST-III, spin-independent": detector_a(third.parent, spin=False),
        "CRESST-III, spin-dependent (neutron)": detector_a(third.parent, spin=True),
    }
    gap = {"CRESST-II Lise, by the maximum gap": lise(second.parent, "max-gap")}
    print("| limit | masses [GeV] | ratio below 1.5 GeV | from 1.5 GeV up |\n|---|---|---|---|")
    for name, own in (panels | gap).items():
        masses = own.limits.masses
        spans = (own.ratios[masses < 1.5], own.ratios[masses >= 1.5])
        cells = " | ".join(f"{span.min():.2f} to {span.max():.2f}" for span in spans)
        print(f"| {name} | {masses.min():.2g} to {masses.max():.3g} | {cells} |")
    if arguments.figure:
        draw(panels, arguments.figure)
    *_, spin = panels.values()
    if not np.all(np.abs(spin.ratios[spin.limits.masses >= 1.5] - 1) < 0.15):
        sys.exit("The spin-dependent limit is not within 15% of CRESST's.")


if __name__ == "__main__":
    main()
