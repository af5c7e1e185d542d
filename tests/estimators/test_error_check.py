import functools
import json
from pathlib import Path

import numpy as np
import pytest

import jaxdm
from jaxdm.estimators import closed_forms
from jaxdm.estimators.error_check import check_errors, closed_form_inputs

DATA = Path(__file__).parents[1] / "data"
CHECKS = json.loads((DATA / "estimators.json").read_text())
thresholds = pytest.mark.parametrize("threshold", [0, 5])


def close(expected, rel):
    return pytest.approx(expected, rel=rel, abs=0)


def run(name, threshold, energies=None, **options):
    """Always of one padded length, so that all tests share their compiled code."""
    exposure = CHECKS["exposure_kg_day"][name]
    detector = jaxdm.Detector(
        name, exposure, (threshold, 100), form_factor="woods-saxon", **options
    )
    energies = np.loadtxt(DATA / f"{name}.txt") if energies is None else energies
    return jaxdm.Dataset.stack(detector, [energies, np.full(128, 50.0)])[0]


def as_large_batch(dataset):
    """For the same reason."""
    arrays = (np.tile(array, (2000, 1)) for array in (dataset.energies, dataset.weights))
    return jaxdm.Dataset.from_arrays(dataset.detector, *arrays)


@functools.cache
def both(threshold):
    return check_errors(run("si28", threshold), run("ge76", threshold), mass=100.0)


@thresholds
def test_autodiff_and_closed_forms_agree_given_the_same_covariance(threshold):
    rows = [r for r in both(threshold).rows if r.quantity.startswith(("mass", "fp2"))]
    exact = [row for row in rows if row.quantity != "mass (chi2)"]
    assert len(exact) == 10
    for row in exact:
        assert row.same_covariance == close(row.autodiff, 1e-10), row.quantity
    # Its bounds come from a search in a fixed number of steps.
    chi2 = both(threshold)["mass (chi2)"]
    assert np.isfinite(chi2.autodiff)
    assert chi2.same_covariance == close(chi2.autodiff, 1e-4)


@thresholds
def test_the_chi_square_curves_agree_given_the_same_covariance(threshold):
    datasets, measured = [run("si28", threshold), run("ge76", threshold)], []
    for dataset in datasets:
        own = jaxdm.statistics(as_large_batch(dataset))
        values = np.append(own.threshold_rate[0], own.integrals[0])
        setup = closed_form_inputs(dataset)[0]
        measured.append(closed_forms.Measured(setup, values, own.covariance[0]))
    masses = np.geomspace(3, 3000, 13)
    curve = jaxdm.mass_curve(*datasets, masses=masses, matching="none")
    expected = [closed_forms.chi_square(measured, mass) for mass in masses]
    np.testing.assert_allclose(curve.values, expected, rtol=1e-10, atol=0)


@thresholds
def test_the_columns_hold_the_outside_errors(threshold):
    expected = CHECKS[f"window_{threshold}_100"]
    keys = {"r(Q_min)": "r_qmin", "I0": "I0", "fp2": "fp2"}
    own = expected["ge76"]
    rows = {f"{label} (Ge76)": (own[key], own[f"{key}_error"]) for label, key in keys.items()}
    for method in ("moment_-1", "moment_1", "moment_2", "rate"):
        rows[f"mass ({method.replace('_1', '')})"] = (*expected[f"mass_from_{method}"].values(),)
    for quantity, (value, error) in rows.items():
        row = both(threshold)[quantity]
        assert (row.value, row.autodiff) == close((value, error), 1e-6)
        # The paper's covariance differs by terms of relative size 1/N₁, and N₁ is about 35.
        assert row.closed_form == close(error, 0.03)


@thresholds
def test_the_bootstrap_scatter_of_a_sum_is_its_error(threshold):
    # 2000 resamples fix a 68% half-width to 2.2%, and these sums are close to Gaussian.
    for name in ("I1 (Si28)", "I2 (Si28)", "I1 (Ge76)", "I2 (Ge76)"):
        row = both(threshold)[name]
        assert row.autodiff == close(row.closed_form, 1e-10)
        assert row.bootstrap == close(row.autodiff, 0.07)
        assert row.failed == 0


def test_resamples_beyond_infinite_mass_are_counted_and_open_the_scatter():
    row = both(0)["mass (moment_-1)"]
    assert 0.16 * 2000 < row.failed < 2000
    assert row.bootstrap == np.inf


def test_a_mass_error_enters_every_column():
    row = check_errors(run("ge76", 0), mass=100.0, mass_error=40.0)["fp2 (Ge76)"]
    own = CHECKS["window_0_100"]["ge76"]
    expected = np.hypot(own["fp2_error"], own["fp2"] * 40 / (100 + 76 * 0.93149410242))
    assert [row.autodiff, row.closed_form] == close([expected] * 2, 1e-6)
    assert row.same_covariance == close(row.autodiff, 1e-10)
    assert row.bootstrap == close(expected, 0.1)
    # 0.62% of the drawn masses are negative.
    assert 2 <= row.failed <= 25


def test_an_empty_first_bin_leaves_out_only_what_needs_it():
    check = check_errors(run("ge76", 0, np.linspace(11, 60, 40)), mass=100.0)
    assert np.isnan(check["k1 (Ge76)"][1:-1]).all()
    assert check["r(Q_min) (Ge76)"].failed == 2000
    assert check["fp2 (Ge76)"].closed_form == close(check["fp2 (Ge76)"].autodiff, 1e-10)


def test_no_events_give_no_numbers():
    check = check_errors(run("si28", 5, []), run("ge76", 5), mass=100.0)
    assert np.isnan(check["fp2 (Si28)"][1:-1]).all()
    assert np.isnan(check["mass (chi2)"][1:-1]).all()


def test_the_seed_fixes_the_bootstrap():
    first, again, other = (check_errors(run("ge76", 5), seed=seed) for seed in (1, 1, 2))
    assert first["I0 (Ge76)"].bootstrap == again["I0 (Ge76)"].bootstrap
    assert first["I0 (Ge76)"].bootstrap != other["I0 (Ge76)"].bootstrap


def test_it_prints_as_a_table():
    lines = str(both(0)).splitlines()
    assert lines[0].split()[:3] == ["quantity", "value", "autodiff"]
    assert lines[3].split()[:6] == ["I0", "(Si28)", "39.91", "4.93", "4.93", "-"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resamples": 3}, "20 or more"),
        ({"resamples": 10**8}, "at most"),
        ({"mass": -1.0}, "above zero"),
        ({"mass_error": 5.0}, "needs a known mass"),
        ({"names": ["a", "b"]}, "one for each"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(jaxdm.InputError, match=message):
        check_errors(run("ge76", 0), **options)


def test_a_batch_is_refused():
    with pytest.raises(jaxdm.InputError, match="one run"):
        check_errors(jaxdm.Dataset.stack(run("ge76", 0).detector, [[1.0], [2.0]]))
