"""Share 20 tonne years between silicon and germanium, so that the halo-free mass is sharpest."""

import jax
import numpy as np
from scipy.optimize import minimize

import jaxdm

EXPOSURE = jaxdm.parse_exposure("20 tonne year")
WIMP = jaxdm.Wimp(mass=50.0, cross_section=1e-45)


def detectors(share: float) -> list[jaxdm.Detector]:
    """With this share of the exposure in silicon."""
    return [
        jaxdm.Detector("Si28", share * EXPOSURE, (5, 100)),
        jaxdm.Detector("Ge76", (1 - share) * EXPOSURE, (5, 100)),
    ]


def mass_error(share: float) -> jax.Array:
    return jaxdm.forecast(detectors(share), WIMP).mass_error


with_slope = jax.jit(jax.value_and_grad(lambda shares: mass_error(shares[0])))
(share,) = minimize(with_slope, [0.5], jac=True, bounds=[(0.05, 0.95)]).x
print(f"{share:.0%} in silicon: ±{mass_error(share):.2f} GeV; half of it: ±{mass_error(0.5):.2f}")

toys = [jaxdm.simulate(detector, WIMP, seed=0, runs=2000) for detector in detectors(share)]
masses = jaxdm.estimate_mass(toys, method="projection").value
scatter = np.ptp(np.nanquantile(masses, [0.1587, 0.8413])) / 2
print(f"2,000 toys of the best split scatter by ±{scatter:.2f} GeV")
