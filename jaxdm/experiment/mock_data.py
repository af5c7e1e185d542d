"""One simulated run for each of several detectors, sized as in arXiv:1103.4049."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxdm.core.errors import InputError
from jaxdm.core.validation import fraction, positive
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.detector import Detector
from jaxdm.experiment.response import expected_counts, exposure_for
from jaxdm.experiment.simulation import simulate
from jaxdm.physics.backgrounds import Background
from jaxdm.physics.halos import Halo
from jaxdm.physics.wimp import Wimp


class MockRun(NamedTuple):
    """``signal`` and ``background`` are the expected numbers of events."""

    dataset: Dataset
    signal: float
    background: float


def mock_runs(
    detectors: Sequence[Detector],
    wimp: Wimp,
    halo: Halo,
    *,
    seed: int,
    events: float | None,
    shape: Background,
    background_fraction: float,
    declared: bool,
) -> dict[str, MockRun]:
    """Independent runs, named after their targets.

    Args:
        events: the expected total of signal and background, from which each exposure is set;
            ``None`` keeps the detectors' exposures.
        shape: the background, of which the expected share of all events is ``background_fraction``.
        declared: whether the detectors are told of the background.
    """
    share = fraction("The background fraction", background_fraction)
    if share == 1:
        raise InputError("A background fraction of 1 leaves no signal. Give one below 1.")
    runs: dict[str, MockRun] = {}
    for index, detector in enumerate(detectors):
        if events is None:
            signal = float(expected_counts(detector, wimp, halo))
        else:
            signal = (1 - share) * positive("The number of events", events)
            detector = detector.replace(exposure=exposure_for(signal, detector, wimp, halo))
        expected = signal * share / (1 - share)
        background = shape.with_events(expected) if share else None
        if declared:
            detector, background = detector.replace(background=background), None
        stream = sum(earlier.target == detector.target for earlier in detectors[:index])
        dataset = simulate(detector, wimp, halo, seed=seed, undeclared=background, stream=stream)
        runs[run_names(detectors)[index]] = MockRun(dataset, signal, expected)
    return runs


def run_names(detectors: Sequence[Detector]) -> list[str]:
    """si28, ge76, ge76-2, …"""
    targets = [detector.target.name.lower() for detector in detectors]
    repeats = [targets[:index].count(target) for index, target in enumerate(targets)]
    return [f"{t}-{n + 1}" if n else t for t, n in zip(targets, repeats, strict=True)]
