"""The estimators against a separate program, and against plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxdm
from benchmarks import numpy_estimators as plain
from tests.recoils import CHECKS, ENERGIES, EXPOSURES, checked_pair, detector, numbers

THRESHOLDS = pytest.mark.parametrize("threshold", [0, 5])


@THRESHOLDS
@pytest.mark.parametrize("index", [0, 1])
def test_statistics_and_coupling(threshold, index):
    dataset = checked_pair((threshold, 100))[index]
    expected = CHECKS[f"window_{threshold}_100"][["si28", "ge76"][index]]
    found, fp2 = jaxdm.statistics(dataset), jaxdm.estimate_coupling(dataset, mass=100.0)
    errors = np.sqrt(np.diag(found.covariance))
    ours = {
        "events": dataset.count,
        "k1": found.first_bin_slope,
        "r_qmin": found.threshold_rate,
        **{f"I{n}": found.integrals[n] for n in range(3)},
        "r_qmin_error": errors[0],
        "I0_error": errors[1],
        "fp2": fp2.value,
        "fp2_error": fp2.upper - fp2.value,
    }
    assert_allclose([ours[key] for key in expected], list(expected.values()), rtol=1e-6, atol=0)
    assert_allclose(fp2.value - fp2.lower, expected["fp2_error"], rtol=1e-6, atol=0)


@THRESHOLDS
@pytest.mark.parametrize("order", [-1, 1, 2, None])
def test_mass_from_one_moment_or_the_rate(threshold, order):
    key = "mass_from_rate" if order is None else f"mass_from_moment_{order}"
    value, error = CHECKS[f"window_{threshold}_100"][key].values()
    method = "rate" if order is None else "moment"
    mass = jaxdm.estimate_mass(
        *checked_pair((threshold, 100)), method=method, order=order, matching="none"
    )
    assert mass.status_name == "ok"
    assert_allclose(numbers(mass), [value, value - error, value + error], rtol=1e-6, atol=0)


def plain_pair():
    return [plain.Experiment(ENERGIES[t], int(t[2:]), EXPOSURES[t], 100.0) for t in EXPOSURES]


@pytest.mark.parametrize("matching_mass", [15.0, 80.0, 900.0])
def test_chi_square_at_given_matching(matching_mass):
    expected = plain.chi_square_mass(plain_pair(), matching_mass, tolerance=1e-9)
    found = jaxdm.estimate_mass(*checked_pair(), matching=matching_mass)
    assert_allclose(numbers(found), expected, rtol=1e-5, atol=0)


def test_algorithmic_matching_freezes_the_cutoff_at_the_lowest_tied_chi_square():
    pair, masses = plain_pair(), np.geomspace(5, 5000, 1500)
    tied = [plain.chi_square(pair, plain.matched_statistics(pair, m), m) for m in masses]
    expected = plain.chi_square_mass(pair, masses[np.argmin(tied)], tolerance=1e-9)
    assert_allclose(numbers(jaxdm.estimate_mass(*checked_pair())), expected, rtol=1e-5, atol=0)


def test_the_papers_matching_leaves_the_heavier_target_alone():
    """With silicon ending at 30 keV, every mass would shorten germanium's window, and no other."""
    si, ge = checked_pair()
    short = jaxdm.Dataset(detector("Si28", (0, 30)), np.resize(si.events[si.events < 30], 100))
    lighter, unmatched, both = (
        numbers(jaxdm.estimate_mass(short, ge, matching=matching))
        for matching in ("lighter", "none", "algorithmic")
    )
    assert_allclose(lighter, unmatched, rtol=1e-6, atol=0)
    assert abs(both[0] / unmatched[0] - 1) > 0.05


@pytest.mark.parametrize("scale", [0.05, 2.0, 80.0, 1e4, -3.0])
@pytest.mark.filterwarnings("ignore:The first bin")
def test_slope_and_shifted_point_follow_their_equations(scale):
    """Events at the quantiles of exp(−Q/scale), from very steep through flat to rising."""
    shares = (np.arange(120) + 0.5) / 120
    energies = -scale * np.log1p(shares * np.expm1(-10 / scale))
    mean = energies.mean() - 5
    slope = brentq(lambda k: 5 / np.tanh(5 * k) - 1 / k - mean, -60, 61, xtol=1e-14)
    shifted = 5 + np.log(np.sinh(5 * slope) / (5 * slope)) / slope
    found = jaxdm.statistics(jaxdm.Dataset(detector("Ge76"), energies))
    ours = [found.first_bin_slope, found.shifted_point, found.threshold_rate]
    assert_allclose(ours, [slope, shifted, 12 * np.exp(-slope * shifted)], rtol=1e-6, atol=0)


def test_events_are_weighted_by_a_tabulated_efficiency():
    energies, table = ENERGIES["Ge76"], [[0, 0.2], [30, 0.8], [100, 0.9]]
    weights = 1 / np.interp(energies, *np.transpose(table)) / plain.woods_saxon(energies, 76)
    found = jaxdm.statistics(jaxdm.Dataset(detector("Ge76", efficiency=table), energies))
    terms = np.array([weights * energies ** ((n - 1) / 2) for n in range(3)])
    assert_allclose(found.integrals, terms.sum(axis=1), rtol=1e-9, atol=0)
    assert_allclose(found.covariance[1:, 1:], terms @ terms.T, rtol=1e-9, atol=0)


def test_known_mass_error_and_cross_section():
    ge, expected = checked_pair()[1], CHECKS["window_0_100"]["ge76"]
    nucleus, proton = 76 * 0.93149410242, 0.93827208816
    own = expected["fp2_error"] / expected["fp2"]
    fp2 = jaxdm.estimate_coupling(ge, mass=100.0, mass_error=20.0, density=0.6)
    error = np.hypot(own, 20 / (100 + nucleus))
    assert_allclose(numbers(fp2), expected["fp2"] / 2 * (1 + error * np.array([0, -1, 1])), 1e-6, 0)

    # The outside pair of values: 2.33437745e-17 GeV⁻⁴ is 1e-44 cm² at 100 GeV.
    value = expected["fp2"] / 2.33437745e-17 * 1e-44
    error = np.hypot(own, 20 * (1 / (100 + nucleus) + 2 / 100 - 2 / (100 + proton)))
    cross_section = jaxdm.estimate_cross_section(ge, mass=100.0, mass_error=20.0)
    assert_allclose(numbers(cross_section), value * (1 + error * np.array([0, -1, 1])), 1e-6, 0)


def test_each_bound_of_the_coupling_takes_the_mass_error_on_its_side():
    ge, expected = checked_pair()[1], CHECKS["window_0_100"]["ge76"]
    own, total_mass = expected["fp2_error"] / expected["fp2"], 100 + 76 * 0.93149410242
    fp2 = jaxdm.estimate_coupling(ge, mass=jaxdm.Estimate(100.0, 70.0, 180.0, 0, "chi2"))
    factors = [1, 1 - np.hypot(own, 30 / total_mass), 1 + np.hypot(own, 80 / total_mass)]
    assert_allclose(numbers(fp2), expected["fp2"] * np.array(factors), rtol=1e-6, atol=0)

    fp2 = jaxdm.estimate_coupling(ge, mass=jaxdm.Estimate(100.0, 70.0, np.inf, 0, "score"))
    lower = np.exp(-np.hypot(own, np.log(1 - 30 / total_mass)))
    assert_allclose(numbers(fp2), expected["fp2"] * np.array([1, lower, np.inf]), 1e-6, 0)
