import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdm
from jaxdm import (
    ConstantBackground,
    Dataset,
    Detector,
    InputError,
    JaxdmWarning,
    Wimp,
    check_projection,
)

WIMP = Wimp(50, 1e-44)


def edge_efficiency(low, high):
    return [[0, 0], [low, 0], [low + 0.1, 1], [high, 1], [high + 0.1, 0], [200, 0]]


def empty(*detectors):
    return [Dataset(own, []) for own in detectors]


def test_the_excess_of_a_count_is_that_of_the_poisson_likelihood_under_jit_too():
    detector = Detector("Ge76", 1e4, (2, 50), background=ConstantBackground(events=40))
    seen = np.array([30.0, 52, 58, 60, 90])
    runs = Dataset.binned(detector, [2, 50], seen[:, None])
    right = np.sqrt(2 * (seen * np.log(seen / 40) - seen + 40)) * (seen > 40)
    plain = check_projection(runs, mass=50)
    for found in plain, jax.jit(lambda own: check_projection(own, mass=50))(runs):
        assert_allclose(found.excess, right, atol=1e-3)
        assert_array_equal(found.is_weak, [True, True, True, True, False])
        assert not found.has_gap.any()
    assert repr(plain) == "ProjectionChecks(5 runs: 4 weak, 0 with a gap)"
    assert plain.to_pandas()["excess"][4] == plain[4].excess
    with pytest.raises(InputError, match="no derivative"):
        jax.grad(lambda mass: check_projection(runs[0], mass=mass).excess)(50.0)


def test_a_gap_opens_at_the_mass_where_the_speeds_part():
    # v_min ∝ √(Q/m_N) (m + m_N), so equal energies have equal speeds at m = √(m_Si m_Ge).
    light, heavy = (jaxdm.Target.parse(name).mass for name in ("Si28", "Ge76"))
    masses = np.sqrt(light * heavy) * np.array([0.97, 1.03])
    data = empty(Detector("Si28", 1, (20, 100)), Detector("Ge76", 1, (0, 20)))
    plain = check_projection(data, mass=masses)
    assert_array_equal(plain.has_gap, [False, True])
    assert np.isinf(plain.excess).all()
    mapped = jax.jit(jax.vmap(lambda mass: check_projection(data, mass=mass)))(masses)
    assert_array_equal(mapped.has_gap, [False, True])


def test_only_what_is_recorded_and_felt_closes_a_gap():
    def has_gap(*detectors, interaction=None):
        return check_projection(empty(*detectors), mass=500, interaction=interaction).has_gap

    silicon, germanium = Detector("Si28", 1, (30, 100)), Detector("Ge76", 1, (0, 100))
    blind = germanium.replace(efficiency=edge_efficiency(1, 20))
    assert not has_gap(silicon, germanium)
    assert has_gap(silicon, blind)
    assert has_gap(silicon, blind, silicon.replace(exposure=2))
    # Fluorine starts at 550 in units in which oxygen ends at 730, and tungsten at 280.
    fluorine, crystal = Detector("F19", 1, (20, 50)), Detector("W[183]O[16]3", 1, (1, 30))
    assert not has_gap(fluorine, crystal)
    assert has_gap(fluorine, crystal, interaction=OddNuclei())


class OddNuclei(jaxdm.Interaction):
    def strength(self, energy, nuclide, form_factor):
        return nuclide.mass_number % 2 + 0 * energy


def test_a_batch_warns_of_a_gap_as_one_run_does():
    detectors = Detector("Si28", 2e8, (40, 100)), Detector("Ge76", 2e6, (0, 25))
    runs = [
        jaxdm.simulate(own, WIMP, seed=0, runs=8).to_bins(np.linspace(*own.window, 49))
        for own in detectors
    ]
    with pytest.warns(JaxdmWarning, match=r"In \d runs the windows share no WIMP speeds"):
        found = jaxdm.estimate_mass(runs, method="projection")
    row = int(np.argmax(check_projection(runs, mass=found).has_gap))
    with pytest.warns(JaxdmWarning, match="GeV the windows share no WIMP speeds"):
        jaxdm.estimate_mass([own[row] for own in runs], method="projection")


def test_a_ratio_from_background_alone_says_so():
    flat = ConstantBackground(events=40)
    data = [
        Dataset(Detector(name, 1e4, (2, 50), background=flat), np.linspace(2, 50, 43))
        for name in ("Si28", "Ge76")
    ]
    with pytest.warns(JaxdmWarning, match="no WIMP at all"):
        jaxdm.estimate_ratio(data, interaction=lambda r: jaxdm.SpinIndependent(1, r), within=(0, 2))
