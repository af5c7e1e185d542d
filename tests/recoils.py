"""Set-ups that several test files share, so that they share compiled code too."""

import json
from pathlib import Path

import numpy as np

import jaxdm

DATA = Path(__file__).parent / "data"
CHECKS = json.loads((DATA / "estimators.json").read_text())
EXPOSURES = {"Si28": CHECKS["exposure_kg_day"]["si28"], "Ge76": CHECKS["exposure_kg_day"]["ge76"]}
ENERGIES = {target: np.loadtxt(DATA / f"{target.lower()}.txt") for target in EXPOSURES}
PAPER_HALO = jaxdm.ShiftedMaxwellian()


def detector(target, window=(0, 100), exposure=None, **options):
    exposure = exposure or EXPOSURES.get(target, 1e4)
    return jaxdm.Detector(target, exposure, window, form_factor="woods-saxon", **options)


def checked_pair(window=(0, 100), **options):
    """The events whose results a separate program computed."""
    return [jaxdm.Dataset(detector(t, window, **options), ENERGIES[t]) for t in EXPOSURES]


def detector_for(events, target, wimp, halo=PAPER_HALO, window=(0, 100), **options):
    unit = detector(target, window, **options)
    return unit.replace(exposure=jaxdm.exposure_for(events, unit, wimp, halo))


def numbers(estimate):
    return np.array([estimate.value, estimate.lower, estimate.upper])
