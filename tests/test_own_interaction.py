"""An interaction that jaxdm does not know works everywhere, with no change to jaxdm."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import simpson

import jaxdm

MEDIATOR = 0.03  # GeV
DETECTOR = jaxdm.Detector("Ge76", 1e5, (2, 60))


class LightMediator(jaxdm.Interaction):
    mass: float

    def strength(self, energy, nuclide, form_factor):
        contact = jaxdm.SpinIndependent().strength(energy, nuclide, form_factor)
        return contact / (1 + nuclide.momentum_squared(energy) / self.mass**2) ** 2


def events_by_hand(cross_section):
    energies = np.linspace(2, 60, 2001)
    contact = np.asarray(jaxdm.rate(energies, jaxdm.Wimp(30, cross_section), "Ge76"))
    propagator = 1 / (1 + 2 * 76 * 0.93149410242 * 1e-6 * energies / MEDIATOR**2)
    return 1e5 * simpson(contact * propagator**2, x=energies)


def test_it_is_simulated_and_fitted():
    interaction = LightMediator(MEDIATOR)
    data = jaxdm.simulate(DETECTOR, jaxdm.Wimp(30, 1e-43, interaction), seed=0)
    assert abs(data.count - events_by_hand(1e-43)) < 4 * events_by_hand(1e-43) ** 0.5
    best = jaxdm.best_fit(data, interaction=interaction)
    for found, truth in [(best.mass, 30), (best.cross_section, 1e-43)]:
        assert found.ok
        assert abs(found.value - truth) < 2 * (found.upper - found.lower) < truth / 2
    assert "LightMediator (mass 0.03)" in str(best)


def test_it_gets_a_limit():
    data = jaxdm.Dataset(DETECTOR, [3.0, 9.0])
    limits = jaxdm.upper_limits(data, [30], method="poisson", interaction=LightMediator(MEDIATOR))
    allowed = stats.chi2.ppf(0.9, 2 * (2 + 1)) / 2
    assert_allclose(limits.cross_section, 1e-43 * allowed / events_by_hand(1e-43), rtol=1e-4)
