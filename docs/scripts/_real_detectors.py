"""Realistic detectors and halos for the measurements of the projection method."""

from collections.abc import Sequence

import numpy as np

import jaxdm
from jaxdm import ConstantBackground, Detector, ExponentialBackground, Halo, Resolution, Wimp
from jaxdm.core.validation import Window


def detector(
    target: str, window: Window, resolution: Resolution | None = None, rising: bool = False
) -> Detector:
    """With ``rising``, the efficiency climbs from 30% to 85% over the first tenth of the window."""
    low, high = window
    curve = [[low, 0.3], [low + (high - low) / 10, 0.85], [high, 0.75]]
    return Detector(target, 1.0, window, resolution=resolution, efficiency=curve if rising else 1)


def real(target: str, window: Window, noise: float, statistical: float) -> Detector:
    return detector(target, window, Resolution(noise, statistical), rising=True)


ARGON, XENON = real("Ar40", (20, 150), 0.5, 0.4), real("Xe", (4, 70), 0.2, 0.25)
GERMANIUM, SILICON = real("Ge", (2, 80), 0.1, 0.05), real("Si", (2, 100), 0.1, 0.05)
IDEAL = detector("Si28", (0, 100)), detector("Ge76", (0, 100))
PAIRS = {
    "Ar + Xe": (real("Ar40", (8, 150), 0.5, 0.3), XENON),
    "Si + Ge": (SILICON, GERMANIUM),
    "NaI + Ge": (real("NaI", (3, 80), 0.3, 0.3), GERMANIUM),
    "CaWO4 + Si": (real("CaWO4", (0.5, 40), 0.06, 0.02), real("Si", (0.5, 100), 0.05, 0.03)),
    "Al2O3 + Ge": (real("Al2O3", (0.1, 20), 0.01, 0.02), real("Ge", (0.1, 20), 0.02, 0.02)),
}

_SPEEDS = np.linspace(0, 780, 157)
_STANDARD = np.asarray(jaxdm.StandardHalo().speed_distribution(_SPEEDS))
HALOS = {
    "standard": jaxdm.halo_with_stream(0),
    "cold stream": jaxdm.halo_with_stream(0.2, 450, 5),
    "dark disk": jaxdm.halo_with_dark_disk(0.4),
    "lumpy": jaxdm.TabulatedHalo(_SPEEDS, _STANDARD * (1 + 0.8 * np.sin(_SPEEDS / 25))),
}


def sized(
    detectors: Sequence[Detector],
    wimp: Wimp,
    halo: Halo | None,
    events: float,
    share: float = 0.0,
    uncertainty: float | str = 0.2,
    flat: bool = False,
) -> list[Detector]:
    """Detectors that expect ``events`` each, of which ``share`` are declared background."""
    background = events * share
    kinds = [ConstantBackground] if flat else [ConstantBackground, ExponentialBackground]
    return [
        own.replace(
            exposure=jaxdm.exposure_for(events - background, own, wimp, halo),
            background=[
                kind(events=background / len(kinds), uncertainty=uncertainty)
                for kind in kinds
                if background
            ],
        )
        for own in detectors
    ]


def toys(
    detectors: Sequence[Detector], wimp: Wimp, halo: Halo | None, runs: int, seed: int = 0
) -> list[jaxdm.Dataset]:
    return [
        jaxdm.simulate(own, wimp, halo, seed=seed, runs=runs, fluctuate=True) for own in detectors
    ]


def share_faster_than(speed: float, halo: Halo) -> float:
    speeds = np.linspace(speed, float(halo.max_speed), 4001)
    return np.trapezoid(halo.speed_distribution(speeds), speeds)
