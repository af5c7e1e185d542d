"""Each declared background as an exponential of unknown slope, with its declared events.

jaxdm fit analysis.toml --model models/unknown_slope.py
"""

from typing import Any

from jaxdm import ExponentialBackground, Halo
from jaxdm.likelihood.pieces import Datasets, observe, sample
from jaxdm.likelihood.priors import LogUniform, Priors

NOTE = "Each declared background is fitted as exp(-Q / scale), whatever its declared shape."


def default_priors(datasets: Datasets, halo: Halo) -> dict[str, Any]:
    return {f"scale_{name}": LogUniform(1.0, 1000.0) for name in datasets}  # keV


def model(datasets: Datasets, halo: Halo, priors: Priors) -> None:
    backgrounds = {
        name: ExponentialBackground(
            scale=sample(f"scale_{name}", priors),
            events=sample(f"background_{name}", priors),
            window=dataset.detector.background.window,
        )
        for name, dataset in datasets.items()
        if dataset.detector.background is not None
    }
    observe(datasets, sample("mass", priors), halo, priors, backgrounds)
