"""The batched projection mass with its interval, beside the score mass."""

import timeit

import jaxdm

_RUNS = 40_000


def _seconds_a_run(method: str, targets: tuple[str, str], events: int, **response: object) -> float:
    wimp, runs = jaxdm.Wimp(50, 1e-44), min(_RUNS, 20_000_000 // events)
    units = [jaxdm.Detector(target, 1.0, (2, 100), **response) for target in targets]
    detectors = [own.replace(exposure=jaxdm.exposure_for(events, own, wimp)) for own in units]
    toys = [jaxdm.simulate(detector, wimp, seed=0, runs=runs) for detector in detectors]
    times = timeit.repeat(lambda: jaxdm.estimate_mass(toys, method=method), number=1, repeat=4)
    return min(times) / runs


def measure() -> list[tuple[str, float, str]]:
    ideal, smearing = ("Si28", "Ge76"), jaxdm.Resolution(0.2, 0.25)
    usual = _seconds_a_run("projection", ideal, 50)
    pairs = {
        "the projection mass over the score mass": (usual, _seconds_a_run("score", ideal, 50)),
        "projection: 500 events over 50": (_seconds_a_run("projection", ideal, 500), usual),
        "projection: 5,000 events over 50": (_seconds_a_run("projection", ideal, 5000), usual),
        "projection: natural Si + Xe with smearing over single isotopes": (
            _seconds_a_run("projection", ("Si", "Xe"), 50, resolution=smearing),
            usual,
        ),
    }
    return [(what, a / b, f"{1e6 * a:.0f} µs / {1e6 * b:.0f} µs") for what, (a, b) in pairs.items()]
