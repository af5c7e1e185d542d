"""Bias and coverage of best fits, and their intervals beside MINOS's."""

import sys

import numpy as np

from benchmarks.fits import WIMP, minos, toys
from jaxdm.likelihood.best_fits import BestFit, best_fit


def report(name: str, result: BestFit) -> None:
    coupling = np.sqrt(np.median(result.fp2.value) / WIMP.fp2) - 1
    covered = np.mean((result.mass.lower <= WIMP.mass) & (result.mass.upper >= WIMP.mass))
    print(
        f"{name}, {len(result.gain)} toys: median mass {np.median(result.mass.value):.0f} GeV, "
        f"|f_p| {coupling:+.1%}, mass in the 68.3% interval {covered:.0%}"
    )


batches = toys(2000)
fixed = best_fit(*batches)
report("fixed-halo", fixed)

theirs = np.array([minos([batch[run] for batch in batches])[:, 1:] for run in range(50)])
ours = np.array([[e.lower, e.upper] for e in (fixed.mass, fixed.cross_section, fixed.fp2)])
difference = np.abs(np.moveaxis(ours, 2, 0)[:50] / theirs - 1)
closed = np.isfinite(theirs).all(axis=(1, 2))
print(f"MINOS, {closed.sum()} of 50 closed: bounds differ by up to {difference[closed].max():.2%}")
sys.exit(bool(difference[closed].max() > 0.005))
