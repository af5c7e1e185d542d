"""The coverage of free-halo's 1σ mass interval, for docs/fits.md. It must be 62 to 74%."""

import sys

import numpy as np

import jaxdm

WIMP = jaxdm.Wimp(50.0, 1e-44)
HALOS = {
    "standard": jaxdm.StandardHalo(),
    "dark disk": jaxdm.halo_with_dark_disk(),
    "stream": jaxdm.halo_with_stream(),
}


def masses(halo: jaxdm.Halo, events: int, runs: int, seed: int = 0) -> jaxdm.Estimate:
    """Fits of Si28 and Ge76 from 0 to 100 keV, with so many events in each."""
    batches, capacity = [], {50: 96, 500: 640}[events]
    for stream, target in enumerate(("Si28", "Ge76")):
        detector = jaxdm.Detector(target, 1.0, (0, 100))
        detector = detector.replace(exposure=jaxdm.exposure_for(events, detector, WIMP, halo))
        batches.append(
            jaxdm.simulate(
                detector, WIMP, halo, seed=seed, runs=runs, stream=stream, capacity=capacity
            )
        )
    return jaxdm.best_fit(*batches, model="free-halo").mass


def coverage(found: jaxdm.Estimate) -> float:
    """A fit that did not converge counts as a miss."""
    is_settled = found.status != jaxdm.Status.NOT_CONVERGED
    return float(np.mean(is_settled & (found.lower <= WIMP.mass) & (found.upper >= WIMP.mass)))


def main(runs: int = 1000) -> None:
    print(
        "| events in each | true halo | median mass and bounds [GeV] | coverage | not converged |"
    )
    print("|--:|---|---|--:|--:|")
    shares = []
    for events in (50, 500):
        for name, halo in HALOS.items():
            found = masses(halo, events, runs, seed=len(shares))
            shares.append(coverage(found))
            value, lower, upper = np.median([found.value, found.lower, found.upper], axis=1)
            failed = np.sum(found.status == jaxdm.Status.NOT_CONVERGED)
            row = (
                events,
                name,
                f"{value:.1f} [{lower:.0f}, {upper:.0f}]",
                f"{shares[-1]:.1%}",
                failed,
            )
            print("|", " | ".join(map(str, row)), "|", flush=True)
    sys.exit(not all(0.62 <= share <= 0.74 for share in shares))


if __name__ == "__main__":
    main()
