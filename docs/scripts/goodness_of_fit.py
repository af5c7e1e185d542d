"""How often honest toys fail the goodness of fit, or pass for a signal: for docs/fits.md."""

import sys

import numpy as np

import jaxdm

WIMP = jaxdm.Wimp(50.0, 1e-44)
CAPACITIES = {10: 96, 100: 96, 10_000: 6144}


def honest_toys(events: int, runs: int, signal_share: float = 0.8) -> list[jaxdm.Dataset]:
    """Natural argon and xenon with smearing, which expect so many events between them."""
    batches = []
    for stream, (target, window) in enumerate([("Ar", (20, 150)), ("Xe", (4, 70))]):
        detector = jaxdm.Detector(
            target,
            1.0,
            window,
            efficiency=[[window[0], 0.2], [2 * window[0], 0.7], [window[1], 0.8]],
            resolution=jaxdm.Resolution(constant=0.2, statistical=0.3),
            background=jaxdm.ConstantBackground(
                events=(1 - signal_share) * events / 2, uncertainty=0.1
            ),
        )
        detector = detector.replace(exposure=jaxdm.exposure_for(events / 2, detector, WIMP))
        wimp = jaxdm.Wimp(WIMP.mass, signal_share * WIMP.cross_section)
        options = {"stream": stream, "capacity": CAPACITIES[events], "fluctuate": True}
        batches.append(jaxdm.simulate(detector, wimp, seed=0, runs=runs, **options))
    return batches


def main() -> None:
    print("| events | toys | p < 0.05 | p < 0.01 | `data_disagree` |\n|--:|--:|--:|--:|--:|")
    shares = []
    for events, runs in ((10, 4096), (100, 4096), (10_000, 1024)):
        chances = jaxdm.best_fit(honest_toys(events, runs)).p_value
        shares.append([np.mean(chances < level) for level in (0.05, 0.01, 0.001)])
        print(
            f"| {events:,} | {runs:,} |",
            " | ".join(f"{x:.2%}" for x in shares[-1]),
            "|",
            flush=True,
        )
    for events in (10, 100):
        found = jaxdm.best_fit(honest_toys(events, 4096, signal_share=0.0))
        is_signal = found.cross_section.value > 0
        unwarned = np.mean(is_signal & ~found.is_weak)
        print(f"{events} background events alone: {np.mean(is_signal):.0%} fit a signal, ", end="")
        print(f"{unwarned:.2%} one that is not called weak. {found.mass}")
    sys.exit(not all(0.03 <= share[0] <= 0.07 for share in shares))


if __name__ == "__main__":
    main()
