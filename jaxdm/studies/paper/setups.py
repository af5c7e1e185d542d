"""The paper's simulations as studies, and its quantities that need no Monte Carlo."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxdm.estimators.speed_distribution import widening_bins
from jaxdm.experiment.detector import DEFAULT_FIRST_BIN, Detector
from jaxdm.experiment.response import expected_counts, exposure_for, recorded_rate
from jaxdm.experiment.simulation import simulate
from jaxdm.physics.backgrounds import ExponentialBackground
from jaxdm.physics.halos import ShiftedMaxwellian
from jaxdm.physics.wimp import Wimp
from jaxdm.studies.methods import Estimator
from jaxdm.studies.shapes import BackgroundShape
from jaxdm.studies.study import Study

GERMANIUM, SILICON = "Ge76", "Si28"
CROSS_SECTION, WINDOW, FORM_FACTOR = 1e-44, (0.0, 100.0), "woods-saxon"
MASSES = (10.0, 15.0, 25.0, 35.0, 50.0, 70.0, 100.0, 150.0, 200.0, 300.0, 500.0, 1000.0)
HEADLINE_MASS = 100.0
SPECTRUM_MASSES = (10.0, 25.0, 50.0, 100.0, 250.0, 500.0)
SHAPES = {
    "exponential": BackgroundShape("exponential"),
    "low": BackgroundShape("exponential", window=(0, 50)),
    "high": BackgroundShape("exponential", window=(50, 100)),
    "constant": BackgroundShape("constant"),
}


class Family(NamedTuple):
    """One family of curves. Those without background are all taken from the exponential's."""

    mass_source: str
    shape: str = "exponential"
    events: int = 50


KNOWN, RECONSTRUCTED = Family("known"), Family("separate")
LARGE = Family("separate", events=500)

# The longest come first, so that the short ones fill the cores at the end.
FRACTIONS = {
    LARGE: (0.0, 0.05, 0.1),
    RECONSTRUCTED: (0.0, 0.05, 0.1, 0.2, 0.4),
    KNOWN: (0.0, 0.1, 0.2, 0.4),
    Family("separate", "constant"): (0.05, 0.1, 0.2, 0.4),
    Family("separate", "low"): (0.1, 0.2, 0.4),
    Family("separate", "high"): (0.05, 0.1),
    Family("known", "low"): (0.1, 0.2, 0.4),
    Family("known", "high"): (0.1, 0.2, 0.4),
    Family("known", "constant"): (0.1, 0.2, 0.4),
}
HEADLINE_FRACTIONS = {LARGE: (0.05,), RECONSTRUCTED: (0.0, 0.1, 0.2), KNOWN: (0.2,)}


def paper_study(
    setup: Family, masses: Sequence[float], fractions: Sequence[float], toys: int, seed: int
) -> Study:
    both = setup.shape == "exponential"
    return Study(
        masses=masses,
        background_fractions=fractions,
        backgrounds=SHAPES[setup.shape],
        events=setup.events,
        targets=(SILICON, GERMANIUM),
        coupling_targets=(GERMANIUM, SILICON) if both else GERMANIUM,
        methods=Estimator("chi2", matching="lighter"),
        mass_sources=setup.mass_source,
        windows=WINDOW,
        halos=ShiftedMaxwellian(),
        form_factor=FORM_FACTOR,
        cross_section=CROSS_SECTION,
        toys=toys,
        seed=seed,
    )


def _detector(target: str) -> Detector:
    return Detector(target, 1.0, WINDOW, form_factor=FORM_FACTOR)


class RateProduct(NamedTuple):
    """R_sg · (m + m_N) in GeV/(kg·day), which sets a background's share of |f_p|²."""

    masses: NDArray
    values: NDArray

    @property
    def peak(self) -> float:
        return float(self.masses[self.values.argmax()])


def rate_product(target: str) -> RateProduct:
    detector, halo = _detector(target), ShiftedMaxwellian()
    masses = np.geomspace(MASSES[0], MASSES[-1], 401)
    rates = [float(expected_counts(detector, Wimp(m, CROSS_SECTION), halo)) for m in masses]
    return RateProduct(masses, np.array(rates) * (masses + detector.target.mass))


class Spectrum(NamedTuple):
    """Events per keV: the expected signal and background, and the toys' mean in each bin."""

    mass: float
    energies: NDArray
    signal: NDArray
    background: NDArray
    edges: NDArray
    measured: NDArray


def mean_spectrum(mass: float, toys: int, seed: int) -> Spectrum:
    """Germanium with 500 events, a fifth of them background."""
    wimp, halo, unit = Wimp(mass, CROSS_SECTION), ShiftedMaxwellian(), _detector(GERMANIUM)
    detector = unit.replace(exposure=exposure_for(400, unit, wimp, halo))
    background = ExponentialBackground(events=100).placed(WINDOW, detector.target.mass_number)
    edges = np.asarray(widening_bins(*WINDOW, count=5, first_width=DEFAULT_FIRST_BIN))
    counts: Any = 0
    for first in range(0, toys, 5000):
        runs = min(5000, toys - first)
        drawn = simulate(
            detector, wimp, halo, seed=seed, runs=runs, first_run=first, undeclared=background
        )
        counts += np.histogram(drawn.energies[drawn.weights > 0], edges)[0]
    energies = np.linspace(*WINDOW, 401)
    signal = np.asarray(recorded_rate(energies, detector, wimp, halo))
    measured = counts / (toys * np.diff(edges))
    return Spectrum(mass, energies, signal, np.asarray(background.rate(energies)), edges, measured)
