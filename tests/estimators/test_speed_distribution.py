import numpy as np
import pytest

import jaxdm
from jaxdm import Status
from jaxdm.estimators.speed_distribution import estimate_speed_distribution, widening_bins

HALO = jaxdm.ShiftedMaxwellian()
MASS = 25.0
WIMP = jaxdm.Wimp(MASS, 1e-44)
GERMANIUM = 76 * 0.93149410242
END = float(jaxdm.max_energy(700.0, MASS, GERMANIUM))


def detector(window, background=0.0, exposure=3e5, efficiency=((0, 1), (100, 1))):
    declared = jaxdm.ExponentialBackground(events=background)
    return jaxdm.Detector("Ge76", exposure, window, efficiency=efficiency, background=declared)


def spectrum(own):
    return jaxdm.expected_dataset(own, WIMP, HALO)


def in_narrow_bins(dataset):
    """Edges between the quadrature's panels, so that every bin's integrals are exact."""
    low, high = dataset.detector.window
    roots = np.linspace(np.sqrt(low + 10), np.sqrt(high), 385)
    first = np.linspace(np.sqrt(low), roots[0], 129)
    edges = np.concatenate([first[16:-1:8], roots[:192:16]]) ** 2
    return estimate_speed_distribution(dataset, MASS, edges)


def assert_is_halo(result, share=1.0):
    assert (result.status == Status.OK).all()
    # The exponential ansatz errs at second order in the width of a bin.
    np.testing.assert_allclose(result.eta * share, HALO.eta(result.speeds), rtol=2e-3, atol=0)
    true = HALO.speed_distribution(result.speeds)
    np.testing.assert_allclose(result.f1 * share, true, rtol=1e-2, atol=0)


def test_bins_widen_linearly_and_end_exactly():
    assert widening_bins(0, 100, 5, 10) == pytest.approx([0, 10, 25, 45, 70, 100], rel=1e-14)
    assert widening_bins(0.3, 7.7, 1, 1).tolist() == [0.3, 7.7]
    edges = widening_bins(0.3, 7.7, 7, 0.1)
    assert (edges[0], edges[-1]) == (0.3, 7.7)
    assert np.diff(edges, 3) == pytest.approx(np.zeros(5), abs=1e-13)
    with pytest.raises(jaxdm.InputError, match="at most 20"):
        widening_bins(0, 100, 5, 21)


def test_a_noise_free_spectrum_returns_the_halo():
    assert_is_halo(in_narrow_bins(spectrum(detector((0, END)))))


def test_a_declared_background_and_an_efficiency_are_removed():
    clean = in_narrow_bins(spectrum(detector((0, END))))
    own = detector((0, END), background=400.0, efficiency=((0, 0.3), (100, 0.9)))
    result = in_narrow_bins(spectrum(own))
    assert_is_halo(result)
    assert (result.eta_error > clean.eta_error).all()


def test_with_a_threshold_the_normalisation_is_over_the_wimps_seen():
    speeds = np.linspace(float(jaxdm.min_speed(5.0, MASS, GERMANIUM)), 700, 4001)
    share = np.trapezoid(HALO.speed_distribution(speeds), speeds)
    assert share < 0.9
    own = detector((5, END))
    result = in_narrow_bins(spectrum(own))
    # r(Q_min) comes from a 10 keV bin, over which the ansatz is good to a few percent.
    ratio = result.eta * share / HALO.eta(result.speeds)
    assert ratio == pytest.approx(np.ones_like(ratio), rel=0.05)
    assert np.ptp(ratio) < 4e-3


@pytest.fixture(scope="module")
def toys():
    """1024 runs with a threshold and 20% background, the first of them cut short."""
    own = detector((2, 30), background=400.0)
    own = own.replace(exposure=jaxdm.exposure_for(1600, own, WIMP, HALO))
    batch = jaxdm.simulate(own, WIMP, HALO, seed=0, runs=1024)
    weights = np.array(batch.weights)
    weights[0] *= batch.energies[0] < 13
    return jaxdm.Dataset.from_arrays(own, batch.energies, weights)


def test_the_covariance_is_the_scatter_of_the_toys(toys):
    result = estimate_speed_distribution(toys, MASS)
    assert result.edges[1] == pytest.approx([2, 4.8, 9, 14.6, 21.6, 30], rel=1e-12)
    assert (result.status[1:] == Status.OK).all()
    for values, covariance in (
        (result.f1, result.f1_covariance),
        (result.eta, result.eta_covariance),
    ):
        predicted, found = covariance[1:].mean(axis=0), np.cov(values[1:].T)
        errors = np.sqrt(np.diag(predicted))
        # From 1023 toys a variance has an error of 0.044, and a correlation at most 0.031.
        assert np.abs((found - predicted) / np.outer(errors, errors)).max() < 0.15


def test_a_bin_that_fails_has_a_status_and_leaves_the_others_alone(toys):
    result = estimate_speed_distribution(toys, MASS)[0]
    assert result.status.tolist() == [0, 0, 0, Status.TOO_FEW_EVENTS, Status.TOO_FEW_EVENTS]
    for values in (result.f1, result.f1_error, result.eta, result.eta_error, result.speeds):
        assert np.isfinite(values).tolist() == [True, True, True, False, False]


def test_default_bins_of_a_light_wimp_end_at_800_km_per_s(toys):
    assert estimate_speed_distribution(toys, 10.0).speed_edges[0, -1] == pytest.approx(800)


def test_a_failed_mass_passes_its_status_on(toys):
    mass = jaxdm.Estimate(np.nan, 50.0, np.inf, Status.UNBOUNDED_MASS.value)
    result = estimate_speed_distribution(toys, mass)
    assert (result.status == Status.UNBOUNDED_MASS).all()
    assert np.isnan(result.f1).all()


@pytest.mark.parametrize(
    ("bins", "message"),
    [
        (0, "1 or more"),
        (2.5, "whole number"),
        (10**6, "limit"),
        ([5.0], "two or more"),
        ([5, 20, 10], "must rise"),
        ([0, 20], "in the window"),
        ([5, 120], "in the window"),
    ],
)
def test_bad_bins_are_refused(bins, message):
    with pytest.raises(jaxdm.InputError, match=message):
        estimate_speed_distribution(jaxdm.Dataset(detector((2, 100)), [5.0]), MASS, bins)
