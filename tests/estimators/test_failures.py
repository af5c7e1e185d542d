"""Runs that cannot be analysed get a status; arguments that cannot be used, an error."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdm
from tests.recoils import ENERGIES, checked_pair, detector, detector_for, numbers

SI, GE = ENERGIES["Si28"], ENERGIES["Ge76"]
LONGER = np.linspace(1, 99, 150)


def batch_of(cases):
    """Germanium first, in the padded length that other tests compile too."""
    si, ge = zip(*cases, (LONGER, LONGER), strict=True)
    return jaxdm.Dataset.stack(detector("Ge76"), ge), jaxdm.Dataset.stack(detector("Si28"), si)


def test_each_failure_of_the_chi_square_is_named_and_spares_the_batch():
    cases = [
        ("ok", SI, GE),
        ("too_few_events", [], GE),
        ("too_few_events", SI, [3.0]),
        ("too_few_events", SI, np.r_[3.0, GE[GE > 10]]),
        ("empty_first_bin", SI, GE[GE > 10]),
        ("singular_covariance", [3.0] * 5, [4.0] * 5),
        ("invalid_input", np.r_[0.0, SI], GE),
        ("negative_mass", SI, GE[::3] / 20),
        ("unbounded_mass", np.tile(SI[::3] / 10, 3), GE[::2]),
    ]
    found = jaxdm.estimate_mass(*batch_of([case[1:] for case in cases]))[:-1]
    assert list(found.status_name) == [case[0] for case in cases]
    assert np.isnan(found.value[1:]).all()
    assert np.isnan(numbers(found[1:-2])).all()
    assert_allclose(numbers(found[0]), numbers(jaxdm.estimate_mass(*checked_pair())), 1e-6, 0)
    assert found.lower[-2] == 0
    assert found.lower[-1] < found.upper[-1] == np.inf
    assert found[-1].to_dict()["upper"] is None


def test_a_moment_needs_no_first_bin_at_zero_threshold_and_has_no_negative_mass():
    cases = [(SI[SI > 10], GE[GE > 10]), (SI, GE / 20), (SI / 20, GE), ([20.0] * 3, [15.0] * 3)]
    found = jaxdm.estimate_mass(*batch_of(cases), method="moment", matching="none")[:-1]
    names = ["ok", "negative_mass", "unbounded_mass", "singular_covariance"]
    assert list(found.status_name) == names
    assert np.isnan(numbers(found[1:])).all()


def test_the_coupling_inherits_a_failed_mass():
    status = np.array([jaxdm.Status.UNBOUNDED_MASS, jaxdm.Status.TOO_FEW_EVENTS])
    mass = jaxdm.Estimate(
        np.full(2, np.nan), np.array([100, np.nan]), np.array([np.inf, np.nan]), status, "score"
    )
    ge = checked_pair()[1]
    found = jaxdm.estimate_coupling(ge, mass)
    assert list(found.status_name) == ["unbounded_mass", "too_few_events"]
    at_lower_bound = jaxdm.estimate_coupling(ge, 100.0).value
    assert_allclose(numbers(found[0]), [np.nan, at_lower_bound, np.inf], rtol=1e-3, atol=0)
    assert np.isnan(numbers(found[1])).all()


def test_a_made_up_mass_estimate_that_is_no_mass_gives_no_coupling():
    mass = jaxdm.Estimate(
        np.array([-5.0, np.nan]), np.ones(2), np.full(2, 9.0), np.zeros(2, np.int32), "score"
    )
    assert set(jaxdm.estimate_coupling(checked_pair()[1], mass).status_name) == {"invalid_input"}


@pytest.mark.parametrize("threshold", [0, 5])
def test_a_background_that_exceeds_the_signal_gives_no_negative_coupling(threshold):
    pair = checked_pair((threshold, 100), background=jaxdm.ExponentialBackground(events=900))
    found = jaxdm.estimate_coupling(pair[1], 100.0)
    assert found.status_name == "background_exceeds_signal"
    assert np.isnan(numbers(found)).all()


def test_no_events_give_no_coupling():
    found = jaxdm.estimate_coupling(jaxdm.Dataset.stack(detector("Ge76"), [[], GE]), 100.0)
    assert list(found.status_name) == ["too_few_events", "ok"]


def one_event(target, window=(0, 60), **options):
    return jaxdm.Dataset(detector(target, window, **options), [5.0])


@pytest.mark.parametrize(
    ("targets", "options", "message"),
    [
        (["Ge76"], {}, "two data sets"),
        (["Ge76", "76ge"], {}, "same nuclear mass"),
        (["Ar40", "Ca40"], {"method": "score"}, "same nuclear mass"),
        (["Si28", "CaWO4"], {}, "compound"),
        (["Si28", "Ar40", "Ge76"], {}, 'method="score"'),
        (["Si28", "Ge76"], {"method": "scor"}, "Did you mean 'score'"),
        (["Si28", "Ge76"], {"method": "moment", "order": 0}, "order must be"),
        (["Si28", "Ge76"], {"order": 2}, "Leave it out"),
        (["Si28", "Ge76"], {"max_order": 0}, "max_order"),
        (["Si28", "Ge76"], {"matching": "auto"}, "algorithmic"),
        (["Si28", "Ge76"], {"matching": -80.0}, "above zero"),
        (["Si28", "Ge76"], {"matching": 80.0, "method": "score"}, "no matching"),
        (["Si28", "Ge76"], {"confidence": 68}, "below 1"),
    ],
)
def test_bad_arguments_for_a_mass(targets, options, message):
    for function in (jaxdm.estimate_mass, jaxdm.reconstruct, jaxdm.mass_curve):
        with pytest.raises(jaxdm.InputError, match=message):
            function(*map(one_event, targets), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mass": -1.0}, "mass .* above zero"),
        ({"mass": np.nan}, "finite"),
        ({"mass": 100, "mass_error": -1}, "not negative"),
        ({"mass": 100, "density": 0}, "density"),
        ({"mass": [1.0, 2.0], "mass_error": [1.0, 2.0, 3.0]}, "one entry for each run"),
        ({"mass": jaxdm.Estimate(9.0, 8.0, 10.0, 0), "mass_error": 5}, "own errors"),
        ({"mass": jaxdm.Estimate(9.0, 8.0, 10.0, 0), "confidence": 0.9}, "Estimate it again"),
    ],
)
def test_bad_arguments_for_a_coupling(options, message):
    with pytest.raises(jaxdm.InputError, match=message):
        jaxdm.estimate_coupling(one_event("Ge76"), **options)


def test_a_blind_range_of_the_window_is_refused():
    blind = one_event("Ge76", efficiency=[[0, 0], [2, 0], [4, 0.5], [60, 0.5]])
    with pytest.raises(jaxdm.InputError, match=r"zero at 2 keV.*Narrow the window"):
        jaxdm.estimate_coupling(blind, 100.0)


def test_warning_at_a_zero_of_the_form_factor():
    with pytest.warns(jaxdm.JaxdmWarning, match=r"Xe136.* 94 keV.*End the window"):
        jaxdm.estimate_coupling(one_event("Xe136", (0, 100)), 100.0)
    assert jaxdm.estimate_coupling(one_event("Xe136", (0, 90)), 100.0).ok


def test_a_natural_element_is_its_mean_nucleus_and_says_so():
    wimp = jaxdm.Wimp(20.0, 1e-44)
    dataset = jaxdm.expected_dataset(detector("Ge"), wimp)
    with pytest.warns(jaxdm.JaxdmWarning, match=r"mean nucleus, A = 72\.7"):
        found = jaxdm.estimate_coupling(dataset, 20.0)
    assert_allclose(found.value, wimp.fp2, rtol=0.005, atol=0)


def test_warning_where_thresholds_bias_the_papers_mass():
    wimp = jaxdm.Wimp(15.0, 1e-44)
    pair = [jaxdm.expected_dataset(detector(t, (5, 100)), wimp) for t in ("Si28", "Ge76")]
    with pytest.warns(jaxdm.JaxdmWarning, match='method="score"'):
        chi2 = jaxdm.estimate_mass(*pair)
    score = jaxdm.estimate_mass(*pair, method="score")
    assert abs(score.value / 15 - 1) < 0.005 < abs(chi2.value / 15 - 1)


@pytest.mark.parametrize(("threshold", "width", "matters"), [(0, 1.0, True), (5, 0.3, False)])
def test_resolution_warns_where_it_biases_the_coupling(threshold, width, matters, recwarn):
    wimp = jaxdm.Wimp(50.0, 1e-44)
    ideal = detector_for(50, "Ge76", wimp, window=(threshold, 100))
    true, smeared = (
        jaxdm.expected_dataset(d, wimp) for d in (ideal, ideal.replace(resolution=width))
    )
    bias = (
        jaxdm.estimate_coupling(smeared, 50.0).value / jaxdm.estimate_coupling(true, 50.0).value - 1
    )
    assert (abs(bias) > 0.02) == matters
    assert any("perfect resolution" in str(w.message) for w in recwarn) == matters
    assert_allclose(jaxdm.resolution_bias(smeared), bias, rtol=0.25, atol=1e-3)
