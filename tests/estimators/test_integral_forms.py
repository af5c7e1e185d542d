"""With noise-free spectra the estimators return what was put in."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import jaxdm
from tests.recoils import PAPER_HALO, detector_for

TARGETS = ("Si28", "Ge76")


def to_end_point(target, wimp, halo, threshold=0.0, **options):
    top = float(jaxdm.max_energy(halo.max_speed, wimp.mass, jaxdm.Target.parse(target).mass))
    # The ansatz for r(Q_min) is exact only for a narrow first bin.
    return detector_for(50, target, wimp, halo, (threshold, top), first_bin=top / 2000, **options)


@pytest.mark.parametrize("mass", [10.0, 40.0, 90.0])
@pytest.mark.parametrize("method", ["chi2", "score"])
@pytest.mark.parametrize("halo", [PAPER_HALO, jaxdm.ShiftedMaxwellian(120, 300, 600, density=0.4)])
def test_mass_and_coupling_come_back(mass, method, halo):
    wimp = jaxdm.Wimp(mass, 3e-45)
    pair = [jaxdm.expected_dataset(to_end_point(t, wimp, halo), wimp, halo) for t in TARGETS]
    found = jaxdm.estimate_mass(*pair, method=method)
    assert_allclose(found.value, mass, rtol=1e-3, atol=0)
    fp2 = jaxdm.estimate_coupling(pair[1], mass=mass, density=halo.density)
    assert_allclose(fp2.value, wimp.fp2, rtol=1e-5, atol=0)


@pytest.mark.parametrize("options", [{"method": "rate"}, {"method": "moment", "order": 2}])
def test_matched_cutoffs_below_the_end_point_give_the_mass(options):
    wimp = jaxdm.Wimp(200.0, 1e-44)
    pair = [jaxdm.expected_dataset(detector_for(50, t, wimp), wimp, PAPER_HALO) for t in TARGETS]
    # The cut-off falls between two quadrature nodes, which limits the agreement.
    assert_allclose(jaxdm.estimate_mass(*pair, matching=200.0, **options).value, 200, 0.01, 0)


@pytest.mark.parametrize("order", [-1, 2])
@pytest.mark.parametrize("threshold", [0.0, 8.0])
def test_moments_and_coupling_are_those_of_the_wimps_above_the_threshold(order, threshold):
    wimp = jaxdm.Wimp(30.0, 1e-44)
    ge = to_end_point("Ge76", wimp, PAPER_HALO, threshold)
    dataset, (slowest, _) = jaxdm.expected_dataset(ge, wimp, PAPER_HALO), jaxdm.speed_range(ge, 30)

    def f1(v):
        return v * (np.exp(-(((v - 231) / 220) ** 2)) - np.exp(-(((v + 231) / 220) ** 2)))

    seen = quad(f1, slowest, 700)[0]
    moment = quad(lambda v: v**order * f1(v), slowest, 700)[0] / seen
    assert_allclose(jaxdm.estimate_moment(dataset, 30.0, order).value, moment, rtol=1e-4, atol=0)
    fp2 = jaxdm.estimate_coupling(dataset, mass=30.0).value
    assert_allclose(fp2, wimp.fp2 * seen / quad(f1, 0, 700)[0], rtol=1e-4, atol=0)


@pytest.mark.parametrize("threshold", [0.0, 5.0])
@pytest.mark.parametrize("own_window", [None, (7, 60)])
def test_a_declared_background_is_removed(threshold, own_window):
    wimp, window = jaxdm.Wimp(60.0, 1e-44), (threshold, 100)
    clean = [detector_for(50, target, wimp, window=window) for target in TARGETS]
    background = jaxdm.ExponentialBackground(events=30, window=own_window)
    mixed = [detector.replace(background=background) for detector in clean]
    clean, mixed = (
        [jaxdm.expected_dataset(d, wimp, PAPER_HALO) for d in ds] for ds in (clean, mixed)
    )
    for method in ("chi2", "score"):
        reference = jaxdm.estimate_mass(*clean, method=method)
        corrected = jaxdm.estimate_mass(*mixed, method=method)
        assert_allclose(corrected.value, reference.value, rtol=0.02, atol=0)
    fp2 = [jaxdm.estimate_coupling(datasets[1], 60.0).value for datasets in (clean, mixed)]
    assert_allclose(*fp2, rtol=2e-3, atol=0)


def test_a_background_uncertainty_adds_its_share_in_quadrature():
    wimp = jaxdm.Wimp(60.0, 1e-44)
    clean = detector_for(50, "Ge76", wimp)

    def coupling(uncertainty):
        background = jaxdm.ExponentialBackground(events=30, uncertainty=uncertainty)
        dataset = jaxdm.expected_dataset(clean.replace(background=background), wimp, PAPER_HALO)
        return jaxdm.estimate_coupling(dataset, 60.0)

    unnoticed = jaxdm.expected_dataset(
        clean, wimp, PAPER_HALO, undeclared=jaxdm.ExponentialBackground(events=30)
    )
    exact, uncertain = coupling(0.0), coupling(0.3)
    share = jaxdm.estimate_coupling(unnoticed, 60.0).value - exact.value
    expected = np.hypot(exact.upper - exact.value, 0.3 * share)
    assert_allclose(uncertain.upper - uncertain.value, expected, rtol=1e-5, atol=0)


def test_expected_errors_are_the_median_errors_of_toys():
    wimp = jaxdm.Wimp(100.0, 1e-44)
    ge = detector_for(100, "Ge76", wimp)
    expected = jaxdm.estimate_coupling(jaxdm.expected_dataset(ge, wimp, PAPER_HALO), 100.0)
    toys = jaxdm.estimate_coupling(jaxdm.simulate(ge, wimp, PAPER_HALO, seed=0, runs=2000), 100.0)
    assert_allclose(np.median(toys.upper - toys.value), expected.upper - expected.value, 0.1, 0)


def test_a_spectrum_of_ones_own():
    flat = jaxdm.Detector("Ge76", 1.0, (4, 25), form_factor=lambda energy, _: 1.0)
    found = jaxdm.statistics(jaxdm.spectrum_dataset(flat, lambda energy: 3.0 + 0 * energy))
    assert_allclose(found.integrals, [6 * (5 - 2), 3 * 21, 2 * (125 - 8)], rtol=1e-10, atol=0)
    assert_allclose(found.covariance[1, 1], 3 * np.log(25 / 4), rtol=1e-10, atol=0)
    with pytest.raises(jaxdm.InputError, match="not negative"):
        jaxdm.spectrum_dataset(flat, lambda energy: 10 - energy)


@pytest.mark.filterwarnings("ignore:The first bin")
def test_adaptive_first_bin_follows_a_light_wimp():
    wimp = jaxdm.Wimp(8.0, 1e-44)
    fixed = detector_for(50, "Ge76", wimp)
    true_rate = fixed.exposure * jaxdm.rate(0.0, wimp, "Ge76", PAPER_HALO, "woods-saxon")
    fixed_error, adaptive_error = (
        jaxdm.statistics(jaxdm.expected_dataset(d, wimp, PAPER_HALO)).threshold_rate / true_rate - 1
        for d in (fixed, fixed.replace(first_bin="adaptive"))
    )
    assert abs(adaptive_error) < 0.05 < abs(fixed_error)
