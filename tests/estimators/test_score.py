"""The score method against its formulas in plain NumPy, and its coverage."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxdm
from benchmarks.numpy_estimators import AMU, woods_saxon
from tests.recoils import ENERGIES, checked_pair, detector, detector_for, numbers


def plain_score(datasets, mass):
    """z for two targets, with a declared background on a fine grid."""
    detectors = [dataset.detector for dataset in datasets]

    def alpha_squared(own):
        nucleus = own.target.mass_number * AMU
        return nucleus * (1 / mass + 1 / nucleus) ** 2

    def sensitivity(own, squared_speed):
        energy, number = squared_speed / alpha_squared(own), own.target.mass_number
        inside = (energy >= own.window[0]) & (energy <= own.window[1])
        response = woods_saxon(energy, number) * own.efficiency.value / alpha_squared(own)
        return inside * own.exposure * number**2 * response

    def speed_and_chance(own, energies):
        squared_speed = alpha_squared(own) * energies
        light, heavy = (sensitivity(other, squared_speed) for other in detectors)
        return squared_speed, light / (light + heavy)

    score = variance = 0.0
    for mark, dataset in zip((1, 0), datasets, strict=True):
        v2, p = speed_and_chance(dataset.detector, dataset.events)
        score, variance = score + v2 @ (mark - p), variance + v2**2 @ (p * (1 - p))
        if (background := dataset.detector.background) is not None:
            edges = np.linspace(*dataset.detector.window, 200_001)
            energies = (edges[1:] + edges[:-1]) / 2
            expected = np.exp(-energies / background.scale)
            expected *= background.events / expected.sum()
            v2, p = speed_and_chance(dataset.detector, energies)
            share = expected @ (v2 * (mark - p))
            score -= share
            variance += expected @ (v2**2 * ((mark - p) ** 2 - p * (1 - p)))
            variance += (background.uncertainty * share) ** 2
    return score / np.sqrt(variance)


@pytest.mark.parametrize(
    "background", [None, jaxdm.ExponentialBackground(events=20, uncertainty=0.3)]
)
def test_curve(background):
    pair = checked_pair((5, 100), efficiency=0.7, background=background)
    curve = jaxdm.mass_curve(*pair, masses=[3.0, 20.0, 70.0, 300.0, 5000.0], method="score")
    expected = [plain_score(pair, float(mass)) for mass in curve.masses]
    assert_allclose(curve.values, expected, rtol=2e-3 if background else 1e-9, atol=0)


@pytest.mark.parametrize(("confidence", "limit"), [(jaxdm.ONE_SIGMA, 1.0), (0.9, 1.6448536)])
def test_value_and_bounds_are_where_z_crosses(confidence, limit):
    pair = checked_pair()
    expected = [
        brentq(lambda mass, level=level: plain_score(pair, mass) - level, 5, 1e5)
        for level in (0, -limit, limit)
    ]
    found = jaxdm.estimate_mass(*pair, method="score", confidence=confidence)
    assert found.confidence == confidence
    assert_allclose(numbers(found), expected, rtol=0.01, atol=0)


def test_statuses_agree_with_the_curve():
    wimp = jaxdm.Wimp(150.0, 1e-44)
    toys = [
        jaxdm.simulate(detector_for(50, target, wimp), wimp, seed=0, runs=300, capacity=96)
        for target in ("Si28", "Ge76")
    ]
    found = jaxdm.estimate_mass(*toys, method="score")
    at_infinity = np.array([plain_score([own[i] for own in toys], 1e12) for i in range(300)])
    assert set(found.status_name) == {"ok", "unbounded_mass", "separate_ranges"}
    assert np.array_equal(np.isinf(found.upper[found.ok]), at_infinity[found.ok] <= 1)
    assert (at_infinity[found.status_name == "unbounded_mass"] < 0).all()
    masses = np.geomspace(1, 1e6, 400)
    for index in np.flatnonzero(found.status_name == "separate_ranges"):
        curve = np.array([plain_score([own[index] for own in toys], mass) for mass in masses])
        assert (np.diff(np.sign(curve) * (abs(curve) > 1)) < 0).any()


def test_windows_that_share_no_speeds():
    si = jaxdm.Dataset(detector("Si28", (0, 10)), ENERGIES["Si28"] / 10)
    ge = jaxdm.Dataset(detector("Ge76", (50, 100)), 50 + ENERGIES["Ge76"] / 2)
    found = jaxdm.estimate_mass(si, ge, method="score")
    assert found.status_name == "no_shared_speeds"
    assert np.isnan(numbers(found)).all()


def test_more_background_than_events():
    pair = checked_pair(background=jaxdm.ExponentialBackground(events=200))
    curve = jaxdm.mass_curve(*pair, masses=np.geomspace(1, 1e3, 5), method="score")
    assert curve.estimate.status_name == "background_exceeds_signal"


RUNS = 4000


def share_covered(estimate, truth):
    return np.mean((estimate.lower <= truth) & (truth <= estimate.upper))


@pytest.mark.parametrize(("mass", "threshold"), [(25.0, 0), (100.0, 0), (100.0, 5), (400.0, 5)])
def test_coverage_with_a_stream_and_a_declared_background(mass, threshold):
    wimp, halo = jaxdm.Wimp(mass, 1e-44), jaxdm.halo_with_stream()
    options = {"window": (threshold, 100), "background": jaxdm.ExponentialBackground(events=10)}
    toys = [
        jaxdm.simulate(detector_for(40, t, wimp, halo, **options), wimp, halo, seed=0, runs=RUNS)
        for t in ("Si28", "Ge76")
    ]
    found = jaxdm.reconstruct(*toys, method="score")
    assert 0.64 <= share_covered(found.mass, mass) <= 0.73
    if threshold == 0:
        assert 0.61 <= share_covered(found.coupling, wimp.fp2) <= 0.75
        ranked = np.where(np.isnan(found.coupling.value), np.inf, found.coupling.value)
        assert abs(np.sqrt(np.median(ranked) / wimp.fp2) - 1) < 0.04


def test_three_targets_cover_at_two_sigma_and_xenons_zero_is_harmless():
    wimp, halo = jaxdm.Wimp(50.0, 1e-44), jaxdm.StandardHalo()
    toys = [
        jaxdm.simulate(detector_for(50, target, wimp, halo), wimp, halo, seed=0, runs=RUNS)
        for target in ("Ge76", "Si28", "Xe136")
    ]
    found = jaxdm.estimate_mass(*toys, method="score", confidence=jaxdm.TWO_SIGMA)
    assert 0.93 <= share_covered(found, 50) <= 0.975
    assert_allclose(np.nanmedian(found.value), 50, rtol=0.08, atol=0)
