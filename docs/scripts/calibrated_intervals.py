"""The coverage of 90% intervals from a few events, with and without toys: for docs/fits.md."""

import sys

import numpy as np

import jaxdm

WIMP = jaxdm.Wimp(30.0, 1e-44)


def main(runs: int = 200) -> None:
    background = jaxdm.ConstantBackground(events=0.1, uncertainty=0.3)
    detector = jaxdm.Detector("Ge76", 1.0, (2, 60), background=background)
    detector = detector.replace(exposure=jaxdm.exposure_for(2.0, detector, WIMP))
    batch = jaxdm.simulate(detector, WIMP, seed=0, runs=runs, capacity=32, fluctuate=True)
    shares = {}
    for toys in (0, 256):
        found = jaxdm.best_fit(batch, priors={"mass": 30}, confidence=0.9, toys=toys).cross_section
        shares[toys] = np.mean((found.lower <= 1e-44) & (found.upper >= 1e-44))
        print(f"{runs} runs, toys={toys}: the cross section's interval covers {shares[toys]:.1%}")
    sys.exit(bool(shares[256] < 0.9 - 3 * np.sqrt(0.09 / runs)))


if __name__ == "__main__":
    main()
