"""Make the table and the figure of docs/error-checks.md."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxdm
from jaxdm.estimators.error_check import check_errors
from jaxdm.plots.figures import COLOURS, save_figure

WIMP = jaxdm.Wimp(50.0, 1e-44)


def run(target: str, events: int) -> jaxdm.Dataset:
    detector = jaxdm.Detector(target, 1.0, (2, 100))
    detector = detector.replace(exposure=jaxdm.exposure_for(events, detector, WIMP))
    return jaxdm.simulate(detector, WIMP, seed=0)


_, axes = plt.subplots(1, 2, figsize=(8, 5), sharex=True, sharey=True, layout="constrained")
for ax, events in zip(axes, (100, 2000), strict=True):
    check = check_errors(run("Si28", events), run("Ge76", events), mass=WIMP.mass)
    print(f"{events} events\n{check}")
    for row in check.rows:
        if abs(row.same_covariance / row.autodiff - 1) > 1e-4:
            raise SystemExit(f"Autodiff and the closed form disagree on {row.quantity}.")
    places = -np.arange(len(check.rows))
    for column, marker, colour in zip(("closed_form", "bootstrap"), "so", COLOURS, strict=False):
        ratios = [getattr(row, column) / row.autodiff for row in check.rows]
        ax.plot(ratios, places, marker, markersize=4, color=colour, label=column.replace("_", " "))
    ax.axvline(1, color="0.6", linewidth=0.8, zorder=0)
    ax.set_yticks(places, [row.quantity for row in check.rows], fontsize="small")
    ax.set(xlabel="Error / autodiff error", title=f"{events} events a target")
ax.figure.legend(
    *ax.get_legend_handles_labels(), frameon=False, loc="outside lower center", ncols=2
)
save_figure(ax, Path(__file__).parents[1] / "images" / "error-checks.png")
