"""What must not change a result, and JAX's transformations from outside."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxdm
from tests.recoils import ENERGIES, EXPOSURES, checked_pair, detector, detector_for, numbers

METHODS = pytest.mark.parametrize("method", ["chi2", "score"])
SEEDS = st.integers(0, 2**32)
FEW = settings(max_examples=15)


def random_runs(seed):
    """Between 97 and 128 events each, which is one padded length."""
    rng = np.random.default_rng(seed)
    return [rng.exponential(scale, rng.integers(97, 129)) % 100 for scale in (20, 22)]


def pair_of(runs, factor=1.0, **options):
    return [
        jaxdm.Dataset(detector(target, exposure=factor * exposure, **options), run)
        for (target, exposure), run in zip(EXPOSURES.items(), runs, strict=True)
    ]


@METHODS
@FEW
@given(SEEDS)
def test_order_of_events_and_events_outside_the_window(method, seed):
    runs = random_runs(seed)
    shuffled = [np.r_[150.0, np.random.default_rng(seed).permutation(run), 100.01] for run in runs]
    first, second = (jaxdm.estimate_mass(*pair_of(r), method=method) for r in (runs, shuffled))
    assert_array_equal(numbers(first), numbers(second))


@METHODS
@FEW
@given(SEEDS, st.floats(1e-3, 1e3), st.floats(0.01, 1))
def test_scaling_with_exposure_and_efficiency(method, seed, factor, efficiency):
    runs = random_runs(seed)
    plain, scaled = pair_of(runs), pair_of(runs, factor, efficiency=efficiency)
    masses = [numbers(jaxdm.estimate_mass(*pair, method=method)) for pair in (plain, scaled)]
    assert_allclose(*masses, rtol=1e-6, atol=0)
    fp2, fp2_scaled = (numbers(jaxdm.estimate_coupling(p[1], 100.0)) for p in (plain, scaled))
    assert_allclose(fp2_scaled * factor * efficiency, fp2, rtol=1e-12, atol=0)


@METHODS
@FEW
@given(st.lists(SEEDS, min_size=1, max_size=4))
def test_a_batch_equals_its_single_runs_whatever_the_padding_and_the_order_of_targets(
    method, seeds
):
    runs = [random_runs(seed) for seed in seeds]
    longer = np.linspace(1, 99, 150)
    batches = [
        jaxdm.Dataset.stack(detector(target), [*own, longer])
        for target, own in zip(EXPOSURES, zip(*runs, strict=True), strict=True)
    ]
    batch = jaxdm.estimate_mass(*reversed(batches), method=method)
    for index, run in enumerate(runs):
        single = jaxdm.estimate_mass(*pair_of(run), method=method)
        assert batch.status[index] == single.status
        assert_allclose(numbers(batch[index]), numbers(single), rtol=1e-6, atol=0)


def test_a_batch_longer_than_one_chunk_keeps_its_order():
    ge, masses = checked_pair()[1], np.linspace(10, 500, 700)
    nucleus = ge.detector.target.mass
    expected = jaxdm.estimate_coupling(ge, 100.0).value * (masses + nucleus) / (100 + nucleus)
    assert_allclose(jaxdm.estimate_coupling(ge, masses).value, expected, rtol=1e-12, atol=0)


@pytest.mark.parametrize("options", [{"matching": 80.0}, {"method": "score"}])
def test_gradients_are_those_of_the_solution(options):
    si = checked_pair()[0]

    def bounds(exposure):
        ge = jaxdm.Dataset(detector("Ge76").replace(exposure=exposure), ENERGIES["Ge76"])
        mass = jaxdm.estimate_mass(si, ge, **options)
        return jnp.stack([mass.value, mass.lower, mass.upper])

    exposure = EXPOSURES["Ge76"]
    difference = (bounds(exposure + 10) - bounds(exposure - 10)) / 20
    assert_allclose(jax.jit(jax.jacrev(bounds))(exposure), difference, rtol=2e-3, atol=0)


def test_jit_and_vmap_over_energies_report_bad_ones_by_status():
    runs = np.tile(ENERGIES["Ge76"], (3, 1))
    runs[1, 5], runs[2, 0] = -1.0, np.nan

    def coupling(energies):
        return jaxdm.estimate_coupling(jaxdm.Dataset(detector("Ge76"), energies), 100.0)

    found = jax.jit(jax.vmap(coupling))(runs)
    assert list(found.status_name) == ["ok", "invalid_input", "invalid_input"]
    assert_allclose(found.value, [coupling(runs[0]).value, np.nan, np.nan], rtol=1e-12, atol=0)


def test_errors_propagate_through_a_function_of_ones_own():
    def count_and_mean(data):
        return [data.count, (data.weights * data.energies).sum() / data.count]

    energies = ENERGIES["Ge76"]
    found, count = jaxdm.propagate(count_and_mean, checked_pair()[1]), len(energies)
    assert_allclose(found.value, [count, energies.mean()], rtol=1e-12, atol=0)
    assert_allclose(found.error, [count**0.5, energies.std() / count**0.5], rtol=1e-12, atol=0)


@pytest.mark.parametrize("options", [{"matching": 80.0}, {"method": "score"}])
def test_same_data_correlation_matches_that_of_toys(options):
    wimp, halo = jaxdm.Wimp(40.0, 1e-44), jaxdm.ShiftedMaxwellian()
    background = jaxdm.ExponentialBackground(events=100)
    detectors = [
        detector_for(400, target, wimp, window=(1, 60), background=background)
        for target in EXPOSURES
    ]
    toys = [jaxdm.simulate(own, wimp, halo, seed=0, runs=2000) for own in detectors]
    found = jaxdm.reconstruct(*toys, **options)
    for dataset, predicted in zip(toys, found.correlations, strict=True):
        total = jaxdm.estimate_coupling(dataset, 40.0).value
        observed = np.corrcoef(np.log(found.mass.value), total)[0, 1]
        assert abs(np.median(predicted) - observed) < 4 / np.sqrt(2000)
    assert found.coupling is found.couplings[1]
