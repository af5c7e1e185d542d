import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.integrate import cumulative_trapezoid

from jaxdm import (
    Detector,
    ExponentialBackground,
    InputError,
    Wimp,
    expected_counts,
    exposure_for,
    rate,
    simulate,
)

WIMP = Wimp(20, 1e-44)
RUNS = 4096
SIGNAL, BACKGROUND = 25, 15
# Blind from 6 to 8 keV. The signal ends at 49 keV, and the background lies above it.
EFFICIENCY = np.array([[0, 0], [2, 0], [6, 1], [6, 0], [8, 0], [8, 0.6], [100, 0.9]])


def germanium(exposure=1.0, events=BACKGROUND, scale=10, target="Ge76"):
    background = ExponentialBackground(scale, events=events, window=(60, 90))
    return Detector(target, exposure, (1, 100), efficiency=EFFICIENCY, background=background)


@pytest.fixture(scope="module")
def detector():
    return germanium(exposure_for(SIGNAL, germanium(), WIMP))


@pytest.fixture(scope="module")
def batch(detector):
    return simulate(detector, WIMP, seed=0, runs=RUNS)


def counts_between(batch, low, high):
    return (batch.weights * (batch.energies > low) * (batch.energies < high)).sum(axis=1)


def assert_uncorrelated(first, second):
    assert abs(np.corrcoef(first, second)[0, 1]) < 4 / len(first) ** 0.5


def test_signal_and_background_are_independent_poisson_counts(batch):
    signal, background = counts_between(batch, 0, 60), counts_between(batch, 60, 100)
    for counts, mean in ((signal, SIGNAL), (background, BACKGROUND)):
        assert abs(counts.mean() - mean) < 4 * (mean / RUNS) ** 0.5
        assert abs(counts.var() - mean) < 4 * ((mean + 2 * mean**2) / RUNS) ** 0.5
    assert_uncorrelated(signal, background)


def test_the_spectra_pass_a_kolmogorov_smirnov_test(batch):
    events = batch.energies[batch.weights > 0]
    grid = np.linspace(1, 60, 20_001)
    spectrum = np.asarray(rate(grid, WIMP, "Ge76")) * np.interp(grid, *EFFICIENCY.T)
    below = cumulative_trapezoid(spectrum, grid, initial=0)
    signal = stats.kstest(events[events < 60], lambda q: np.interp(q, grid, below / below[-1]))
    background = stats.kstest(events[events >= 60], stats.truncexpon(3, 60, 10).cdf)
    assert min(signal.pvalue, background.pvalue) > 1e-3


def test_no_event_falls_where_nothing_is_recorded(batch):
    for low, high in ((0, 2), (6, 8), (50, 60), (90, 101)):
        assert not counts_between(batch, low, high).any()
    assert np.all(np.diff(batch.energies) >= 0)


def test_runs_seeds_streams_and_targets_are_independent(detector, batch):
    assert_uncorrelated(batch.count[1:], batch.count[:-1])
    twin = germanium(detector.exposure, target="Ge74")
    for other in (
        simulate(detector, WIMP, seed=1, runs=RUNS),
        simulate(detector, WIMP, seed=0, runs=RUNS, stream=1),
        simulate(twin, WIMP, seed=0, runs=RUNS),
    ):
        assert_uncorrelated(batch.count, other.count)


def test_a_run_is_the_same_whatever_the_batch_and_the_capacity(detector, batch):
    assert_array_equal(simulate(detector, WIMP, seed=0).events, batch[0].events)
    # Too small a capacity is raised until every run fits.
    few = simulate(detector, WIMP, seed=jax.random.key(0), runs=3, capacity=32)
    for run in range(3):
        assert_allclose(few[run].events, batch[run].events, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "value"), [("jax_threefry_partitionable", False), ("jax_default_prng_impl", "rbg")]
)
def test_a_seed_gives_the_same_run_whatever_generator_jax_is_set_to(detector, batch, name, value):
    before = getattr(jax.config, name)
    jax.config.update(name, value)  # JAX's context managers do not reach the threads that draw
    try:
        few = simulate(detector, WIMP, seed=0, runs=3)
    finally:
        jax.config.update(name, before)
    assert_allclose(few[2].events, batch[2].events, rtol=1e-12)


def test_under_jit_a_run_is_the_same_and_an_overflow_is_marked(detector, batch):
    draw = jax.jit(lambda wimp, seed: simulate(detector, wimp, seed=seed, capacity=80))
    assert_allclose(draw(WIMP, 0).events, batch[0].events, rtol=1e-10)
    assert np.isnan(draw(Wimp(20, 1e-42), 0).weights).all()


def test_an_undeclared_background_is_drawn_but_not_declared(detector, batch):
    clean = detector.replace(background=None)
    hidden = simulate(clean, WIMP, seed=0, runs=RUNS, undeclared=detector.background)
    assert hidden.detector.background is None
    assert_allclose(hidden.energies, batch.energies, rtol=1e-12)


def test_nothing_expected_gives_empty_runs():
    empty = simulate(germanium(events=0), Wimp(1, 1e-44), seed=0, runs=RUNS, capacity=96)
    assert not empty.count.any()


def test_a_scan_compiles_once(detector, compilations):
    def scan_point(mass, exposure, events, scale):
        changed, wimp = germanium(exposure, events, scale), Wimp(mass, 1e-44)
        expected_counts(changed, wimp)
        simulate(changed, wimp, seed=mass, runs=2, capacity=96)
        rate([1.0, 2.0], wimp, "Ge76")

    scan_point(20, 1e3, 1, 10)
    assert compilations
    compilations.clear()
    scan_point(np.int64(300), 2000, 0, np.float64(3.5))
    scan_point(7, np.float32(10), 12.5, None)
    assert compilations == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": -1}, "seed"),
        ({"seed": 0.5}, "seed"),
        ({"seed": None}, "seed"),
        ({"runs": 0}, "runs"),
        ({"stream": -1}, "stream"),
        ({"undeclared": 0.2}, "ExponentialBackground"),
        ({"runs": 10**9}, "limit"),
        ({"wimp": Wimp(20, 1e-8)}, "check the exposure and the cross section"),
    ],
)
def test_bad_input(detector, options, message):
    with pytest.raises(InputError, match=message):
        simulate(**{"detector": detector, "wimp": WIMP, "seed": 0, **options})
