"""The paper's formulas on their own, against outside values and finite differences."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest

import jaxdm
from jaxdm.estimators import closed_forms as paper
from jaxdm.estimators.error_check import closed_form_inputs

DATA = Path(__file__).parents[1] / "data"
CHECKS = json.loads((DATA / "estimators.json").read_text())
PROBES = [-1, 1, 2, "rate"]


def close(expected, rel):
    return pytest.approx(expected, rel=rel, abs=0)


def inputs(name, threshold, **options):
    exposure = CHECKS["exposure_kg_day"][name]
    detector = jaxdm.Detector(
        name, exposure, (threshold, 100), form_factor="woods-saxon", **options
    )
    return closed_form_inputs(jaxdm.Dataset(detector, np.loadtxt(DATA / f"{name}.txt")))


def first_bin(setup, events):
    low = setup.threshold
    return paper.FirstBin(events.within(low, low + 10), low, 10.0)


def measured(setup, events):
    return paper.measure(setup, events, first_bin(setup, events), 2)


def pair(threshold):
    return [measured(*inputs(name, threshold)) for name in ("si28", "ge76")]


def jacobian(function, values):
    steps = np.diag(1e-5 * values)
    rises = [np.subtract(function(values + step), function(values - step)) for step in steps]
    return np.transpose(rises) / (2e-5 * values)


@functools.cache
def with_poisson_covariance(name, threshold):
    """The outside errors rest on Σ (∂/∂w)², which the paper's σ(r) equals only for large counts."""
    setup, events = inputs(name, threshold)
    slopes = jacobian(lambda c: measured(setup, events._replace(counts=c)).values, events.counts)
    return measured(setup, events)._replace(covariance=slopes @ slopes.T)


@pytest.mark.parametrize("threshold", [0, 5])
@pytest.mark.parametrize("name", ["si28", "ge76"])
def test_statistics_and_coupling_hold_the_outside_values(name, threshold):
    expected = CHECKS[f"window_{threshold}_100"][name]
    setup, events = inputs(name, threshold)
    own = with_poisson_covariance(name, threshold)
    errors = np.sqrt(np.diag(own.covariance))
    assert first_bin(setup, events).slope == close(expected["k1"], 1e-6)
    assert own.values == close([expected[key] for key in ("r_qmin", "I0", "I1", "I2")], 1e-6)
    assert errors[:2] == close([expected["r_qmin_error"], expected["I0_error"]], 1e-6)
    assert paper.coupling(own, 100.0, 0.3) == close((expected["fp2"], expected["fp2_error"]), 1e-6)


@pytest.mark.parametrize("threshold", [0, 5])
@pytest.mark.parametrize("probe", PROBES)
def test_masses_hold_the_outside_values(probe, threshold):
    key = "mass_from_rate" if probe == "rate" else f"mass_from_moment_{probe}"
    expected = CHECKS[f"window_{threshold}_100"][key]
    si, ge = (with_poisson_covariance(name, threshold) for name in ("si28", "ge76"))
    for targets in ((si, ge), (ge, si)):
        mass = paper.ratio_mass(*targets, probe)
        assert (mass.value, mass.error) == close((expected["value"], expected["error"]), 1e-6)


def test_the_first_bin_and_the_covariance_are_the_formulas_as_printed():
    setup, events = inputs("ge76", 5)
    fit, offsets = first_bin(setup, events), events.within(5, 15).energies - 10
    k, t = fit.slope, 5 * fit.slope
    variance = k**4 / (1 - (t / np.sinh(t)) ** 2) ** 2 * offsets.var() / (len(offsets) - 1)
    assert fit.slope_variance == close(variance, 1e-10)
    assert fit.shifted_point == close(10 + np.log(np.sinh(t) / t) / k, 1e-12)

    (rate, *_), covariance = measured(setup, events)[1:]
    lever, share = 1 / k - 5 * (1 + 1 / np.tanh(t)), 1 / len(offsets)
    assert covariance[0, 0] == close(rate**2 * (share + lever**2 * variance), 1e-10)
    in_bin = events.within(5, 15)
    sums = [(in_bin.energies ** ((n - 1) / 2) / in_bin.form_factors).sum() for n in range(5)]
    for n in range(3):
        offset = sums[n + 2] / sums[n] - 10 + 1 / k - 5 / np.tanh(t)
        expected = rate * sums[n] * (share + lever * offset * variance)
        assert covariance[0, 1 + n] == close(expected, 1e-10)
    of_two = (events.energies**0.5 / events.form_factors**2).sum()
    assert covariance[2, 3] == close(of_two, 1e-12)


@pytest.mark.parametrize("energies", [[2.0, 8.0], [1e-3, 2e-3], [9.998, 9.999], [2.0, 8.02]])
def test_flat_and_steep_bins_stay_accurate(energies):
    fit = paper.FirstBin(paper.Events(np.array(energies), *np.ones((4, 2))), 0.0, 10.0)
    grid = np.linspace(0, 10, 2_000_001)
    ansatz = 0.2 * np.exp(fit.slope * (grid - fit.shifted_point))
    assert np.trapezoid(ansatz, grid) == close(2, 1e-5)
    assert np.trapezoid(ansatz * grid, grid) == close(sum(energies), 1e-5)
    assert 0 < fit.slope_variance < np.inf


@pytest.mark.parametrize("threshold", [0, 5])
@pytest.mark.parametrize("probe", PROBES)
@pytest.mark.parametrize("index", [0, 1])
def test_covariance_of_mass_and_normalisation_has_the_right_sign_and_size(index, probe, threshold):
    targets = pair(threshold)
    own = targets[index]

    def mass_and_normalisation(values):
        varied = [own._replace(values=values) if other is own else other for other in targets]
        return paper.ratio_mass(*varied, probe).value, varied[index].bracket(0)

    of_mass, of_normalisation = jacobian(mass_and_normalisation, own.values)
    expected = of_mass @ own.covariance @ of_normalisation
    assert paper.ratio_mass(*targets, probe).covariances[index] == close(expected, 1e-6)


@pytest.mark.parametrize("threshold", [0, 5])
def test_covariance_of_the_fit_functions_follows_from_finite_differences(threshold):
    own = pair(threshold)[1]
    slopes = jacobian(lambda v: paper.fit_functions(own._replace(values=v), 80.0)[0], own.values)
    expected = slopes @ own.covariance @ slopes.T
    np.testing.assert_allclose(paper.fit_functions(own, 80.0)[1], expected, rtol=1e-6, atol=0)


def test_with_a_varying_efficiency_the_covariance_tends_to_the_exact_one():
    """On an exact exponential with many events, Σ (∂/∂w)² by finite differences is the limit."""
    nodes, widths = np.polynomial.legendre.leggauss(12)
    energies = 10 + 5 * nodes
    efficiencies = 0.05 * energies
    counts = 1e8 * widths * np.exp(-energies / 6) * efficiencies
    events = paper.Events(energies, np.exp(-energies / 50), efficiencies, counts, counts)
    setup = paper.Setup(76.0, 1.0, 5.0, np.exp(-0.1))
    slopes = jacobian(lambda c: measured(setup, events._replace(counts=c)).values, counts)
    expected = slopes * counts[None, :] @ slopes.T
    np.testing.assert_allclose(measured(setup, events).covariance, expected, rtol=1e-6, atol=0)


def test_matched_cutoffs_lie_at_one_speed():
    si, ge = (own.setup for own in pair(0))
    cutoff = paper.matched_cutoff(ge, 100.0, si, 60.0)
    expected = float(jaxdm.max_energy(500.0, 60.0, si.nucleus_mass))
    assert cutoff / 100 == close(expected / jaxdm.max_energy(500.0, 60.0, ge.nucleus_mass), 1e-12)
