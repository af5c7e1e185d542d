import jax
import numpy as np
import numpyro
import pytest
from scipy.optimize import brentq

import jaxdm
from benchmarks.fits import NumpyLikelihood, minos, toys
from jaxdm import InputError, JaxdmWarning, Status
from jaxdm.likelihood import calibration, pieces
from jaxdm.likelihood.best_fits import best_fit
from jaxdm.likelihood.models import checked_model, knowing_mass
from jaxdm.likelihood.pieces import CELLS


def table(result):
    """[run, quantity, value/lower/upper]"""
    estimates = result.mass, result.cross_section, result.fp2
    return np.moveaxis([[e.value, e.lower, e.upper] for e in estimates], -1, 0)


@pytest.fixture(scope="module")
def three_targets():
    batches = toys(600)
    return batches, best_fit(*batches)


def test_median_coupling_is_within_3_percent_with_20_percent_background(three_targets):
    _, result = three_targets
    assert np.sqrt(np.median(result.fp2.value) / jaxdm.Wimp(100, 1e-44).fp2) == pytest.approx(
        1, abs=0.03
    )
    assert set(result.mass.status_name) <= {"ok", "at_boundary", "data_disagree"}
    assert np.sum(result.mass.status == Status.DATA_DISAGREE) <= 3
    # The toys' background is not varied, so the intervals may cover a little too often.
    assert 0.62 < np.mean((result.mass.lower < 100) & (result.mass.upper > 100)) < 0.76


@pytest.mark.parametrize(("confidence", "deviations"), [(jaxdm.ONE_SIGMA, 1), (0.9, 1.6448536)])
def test_intervals_agree_with_minos(three_targets, confidence, deviations):
    batches = [batch[:12] for batch in three_targets[0]]
    ours = table(best_fit(*batches, confidence=confidence))
    theirs = np.array([minos([batch[run] for batch in batches], deviations) for run in range(12)])
    closed = np.isfinite(theirs).all(axis=(1, 2))
    assert closed.sum() >= 6
    # MIGRAD stops within about 0.02 standard deviations of the minimum.
    np.testing.assert_allclose(ours[closed, :, 0], theirs[closed, :, 0], rtol=2e-2)
    np.testing.assert_allclose(ours[closed, :, 1:], theirs[closed, :, 1:], rtol=5e-3)


@pytest.mark.parametrize("mass", [15.0, 60.0])
def test_few_events_give_the_outermost_bounds_of_a_grid(germanium, mass):
    """With two dips, or none, a local search would miss what a grid finds."""
    batch = germanium(signal=5, background=3, mass=mass, runs=12)
    result = best_fit(batch, priors={"mass": (8, 3000)})
    log_masses, signals = np.linspace(np.log(8), np.log(3000), 150), np.geomspace(1e-3, 40, 400)
    wimps = [jaxdm.Wimp(m, 1e-44) for m in np.exp(log_masses)]
    totals = np.array([jaxdm.expected_counts(batch.detector, wimp) for wimp in wimps])
    backgrounds = np.linspace(0.01, 7, 36)
    for run in np.flatnonzero(result.gain > 1.1):
        one = batch[run]
        rates = np.array([jaxdm.recorded_rate(one.energies, one.detector, w) for w in wimps])
        shapes = (rates / totals[:, None])[:, one.weights > 0]
        flat = np.asarray(one.detector.background.rate(one.energies))[one.weights > 0] / 3
        signal = signals[:, None] * shapes[:, None]
        heights = np.min(
            [
                signals + b + ((b - 3) / 0.9) ** 2 / 2 - np.log((signal + b * flat).prod(axis=-1))
                for b in backgrounds
            ],
            axis=0,
        )
        accepted = heights < heights.min() + 0.5
        masses = np.exp(log_masses[accepted.any(axis=1)])
        cross_sections = (1e-44 * signals / totals[:, None])[accepted]
        lower = 0 if accepted[0].any() else masses.min()
        upper = np.inf if accepted[-1].any() else masses.max()
        found = result.mass[run], result.cross_section[run]
        np.testing.assert_allclose([found[0].lower, found[0].upper], [lower, upper], rtol=0.07)
        if lower > 0:
            top = cross_sections.max() if np.isfinite(upper) else np.inf
            expected = [cross_sections.min(), top]
            np.testing.assert_allclose([found[1].lower, found[1].upper], expected, rtol=0.07)
    assert np.sum(result.gain > 1.1) >= 6


def test_gain_and_likelihood_match_an_independent_likelihood(germanium):
    run = germanium()
    result = jaxdm.fit(run, sample=False)
    best, likelihood = result.parameters, NumpyLikelihood([run])
    point = np.log(best["mass"]), np.log(best["cross_section"]), best["background_Ge76"]
    without = min(likelihood([4.0, -200.0, b]) for b in np.linspace(8, 30, 2000))
    assert result.best_fit.gain == pytest.approx(2 * (without - likelihood(point)), abs=5e-3)


def test_the_gain_is_infinite_if_no_background_covers_an_event(germanium, padded):
    assert best_fit(germanium(), background="ignore").gain == np.inf
    below_50 = jaxdm.ExponentialBackground(events=8, uncertainty=0.3, window=(0, 50))
    detector = germanium().detector.replace(background=below_50)
    assert best_fit(padded(detector, [3.0, 12.0, 60.0])).gain == np.inf
    assert np.isfinite(best_fit(padded(detector, [3.0, 12.0, 40.0])).gain)


def test_known_mass_without_background_is_a_poisson_count(germanium):
    run = germanium()
    result = best_fit(run, priors={"mass": 50}, background="ignore")
    count, per_event = float(run.count), 1e-44 / 30

    def rise(mean):
        return mean - count - count * np.log(mean / count) - 0.5

    expected = per_event * np.array([count, brentq(rise, 1, count), brentq(rise, count, 200)])
    found = result.cross_section
    np.testing.assert_allclose([found.value, found.lower, found.upper], expected, rtol=3e-4)
    assert (result.mass.lower, result.mass.upper) == pytest.approx((50, 50))
    assert result.mass.ok
    nothing = jaxdm.Dataset.from_arrays(run.detector, run.energies, 0 * run.weights)
    empty = best_fit(nothing, priors={"mass": 50}, background="ignore").cross_section
    assert (empty.value, empty.lower, empty.status_name) == (0, 0, "no_signal")
    assert empty.upper == pytest.approx(0.5 * per_event, rel=3e-3, abs=0)


def test_a_batch_gives_what_its_runs_give_alone(germanium):
    batch = germanium(runs=70)
    together = table(best_fit(batch))
    for run in (0, 41, 69):
        alone = jax.tree.map(np.atleast_1d, best_fit(batch[run]))
        np.testing.assert_allclose(table(alone)[0], together[run], rtol=1e-8)


def test_new_numbers_and_batch_sizes_do_not_compile(germanium, compilations):
    other = germanium(signal=20, background=4, mass=20, runs=5, seed=3)
    best_fit(germanium())
    compilations.clear()
    best_fit(other, halo=jaxdm.StandardHalo(v0=200), priors={"mass": (2, 500)}, confidence=0.9)
    assert compilations == []


@pytest.mark.parametrize("factor", [1e-4, 1e6, 1e10])
def test_a_far_cross_section_only_scales_the_answer(germanium, factor):
    usual, far = (
        table(best_fit(germanium(cross_section=s, runs=5))) for s in (1e-44, 1e-44 * factor)
    )
    np.testing.assert_allclose(far, usual * np.array([1, factor, factor])[:, None], rtol=2e-3)


@pytest.mark.parametrize("events", [[], [3.0, 12.0, 20.0]], ids=["none", "fewer than background"])
def test_no_excess_is_no_signal(germanium, padded, events):
    result = best_fit(padded(germanium(background=8).detector, events))
    assert result.mass.status_name == result.cross_section.status_name == "no_signal"
    assert (result.mass.lower, result.mass.upper) == (0, np.inf)
    assert (result.cross_section.value, result.fp2.value, result.cross_section.lower) == (0, 0, 0)


def test_masses_too_light_for_the_window_are_out_of_reach(germanium, padded):
    detector = germanium().detector
    detector = detector.replace(window=(20, 100), background=detector.background)
    with pytest.warns(JaxdmWarning, match="Allow heavier masses"):
        result = jaxdm.fit(padded(detector, [25.0, 40.0]), priors={"mass": (1, 5)})
    assert result.best_fit.mass.status_name == "out_of_reach"
    assert result.posterior is None
    assert result.to_dict()["posterior"]["mass"]["status"] == "out_of_reach"


def test_a_range_that_excludes_the_best_fit_is_reported(germanium):
    result = best_fit(germanium(mass=20), priors={"mass": (100, 1000)})
    assert result.mass.status_name == "at_boundary"
    assert (result.mass.value, result.mass.lower) == pytest.approx((100, 0))
    capped = best_fit(germanium(), priors={"cross_section": (1e-47, 3e-45)}).cross_section
    assert (capped.status_name, capped.upper) == ("at_boundary", np.inf)


@pytest.mark.parametrize(("threshold", "floor"), [(2, 1e-40), (10, 1e-38)])
def test_cross_sections_far_above_a_clear_signal_are_at_the_boundary(germanium, threshold, floor):
    detector = germanium().detector
    detector = detector.replace(window=(threshold, 100), background=detector.background)
    run = jaxdm.simulate(detector, jaxdm.Wimp(50, 2e-44), seed=0, capacity=80)
    with pytest.warns(JaxdmWarning, match="does not describe"):
        found = best_fit(run, priors={"cross_section": (floor, 1e-36)})
    assert found.cross_section.status_name == "at_boundary"


def test_honest_toys_fit_well_and_a_wrong_exposure_does_not(three_targets):
    (silicon, *others), honest = three_targets
    assert 0.02 < np.mean(honest.p_value < 0.05) < 0.08
    assert np.mean(honest.expected_events["Si28"]) == pytest.approx(50, rel=0.02)
    for factor in (1e-3, 10):
        wrong = silicon.detector.replace(exposure=factor * silicon.detector.exposure)
        found = best_fit(silicon.with_detector(wrong)[:64], *(own[:64] for own in others))
        assert np.mean(found.mass.status == Status.DATA_DISAGREE) > 0.9
        assert np.isfinite(found.mass.value).all()
    assert len(found) == len(found.to_pandas()) == 64


def test_a_signal_in_background_alone_is_called_weak(germanium):
    batch = germanium(background=20)
    batch = jaxdm.simulate(batch.detector, jaxdm.Wimp(50, 0), seed=0, runs=256, capacity=80)
    found = best_fit(batch)
    closed = found.mass.ok & (found.mass.lower > 0) & np.isfinite(found.mass.upper)
    assert closed.sum() > 10
    assert np.sum(closed & ~found.is_weak) <= 2
    with pytest.warns(JaxdmWarning, match="weak.*significance.*upper_limits"):
        assert best_fit(batch[np.argmax(closed & found.is_weak)]).mass.ok
    assert not best_fit(germanium(signal=50, background=2)).is_weak


def test_jit_and_vmap_give_the_same_fits_and_a_status_for_bad_input(germanium):
    batch = germanium(runs=3)
    energies = np.where(batch.weights > 0, batch.energies, 200.0)
    energies[1, 0] = -1.0

    def fitted(detector, own):
        return best_fit(jaxdm.Dataset(detector, own))

    found = jax.jit(jax.vmap(fitted, (None, 0)))(batch.detector, energies)
    assert found.mass.status[1] == Status.INVALID_INPUT
    np.testing.assert_allclose(table(found)[[0, 2]], table(best_fit(batch))[[0, 2]], rtol=1e-6)
    with pytest.raises(InputError, match="cannot be differentiated"):
        jax.grad(lambda own: fitted(batch.detector, own).mass.value)(energies[0])


@pytest.mark.parametrize(("count", "expected"), [(0, (0, 2.44)), (3, (1.10, 7.42))])
@pytest.mark.long_running
def test_toys_give_feldman_and_cousins_intervals(germanium, padded, count, expected):
    run = padded(germanium().detector, [5.0, 9.0, 20.0][:count])
    options = {"priors": {"mass": 50}, "background": "ignore", "confidence": 0.9}
    # With no event the chance falls slowly with the signal: 16,000 toys place the bound to 2%.
    found = best_fit(run, **options, toys=4000 if count else 16000).cross_section
    assert found.method == "calibrated profile"
    np.testing.assert_allclose(np.array([found.lower, found.upper]) * 30e44, expected, rtol=0.06)


@pytest.mark.long_running
def test_the_failed_toys_of_a_calibration_are_counted(germanium, padded, monkeypatch):
    solve, batches = calibration.solve, []

    def failing_once(problem, *arguments):
        found = solve(problem, *arguments)
        if problem.batch_shape:
            batches.append(problem)
            found.status[0] = Status.NOT_CONVERGED
        return found

    monkeypatch.setattr(calibration, "solve", failing_once)
    run = padded(germanium().detector, [5.0, 9.0, 20.0])
    with pytest.warns(jaxdm.JaxdmWarning, match="toys that calibrate") as given:
        found = jaxdm.fit(run, priors={"mass": 50}, background="ignore", toys=100, sample=False)
    # Each set of toys is fitted twice: freely, and at the truth.
    sets = len(batches) // 2
    assert f"of {sets} of the {100 * sets:,} toys" in found.warnings[-1] == str(given[-1].message)


def test_one_bad_run_leaves_the_others_alone(germanium):
    batch = germanium(runs=3)
    weights = batch.weights.copy()
    weights[1] = np.nan
    result = best_fit(jaxdm.Dataset.from_arrays(batch.detector, batch.energies, weights))
    assert result.mass.status[1] == Status.INVALID_INPUT
    np.testing.assert_allclose(table(result)[[0, 2]], table(best_fit(batch))[[0, 2]], rtol=1e-8)


def test_the_fits_grid_is_fine_enough_with_a_table_and_smearing():
    steps = [[2, 0.05], [8, 0.3], [15, 0.3], [15, 0.6], [100, 0.8]]
    detector = jaxdm.Detector("Ge76", 1.0, (2, 100), efficiency=steps, resolution=0.5)
    for mass in (3.5, 8.0, 40.0, 3000.0):
        coarse, fine = (
            jaxdm.expected_counts(detector, jaxdm.Wimp(mass, 1e-44), cells=n) for n in (CELLS, 512)
        )
        assert float(coarse) == pytest.approx(float(fine), rel=1e-3, abs=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "fixed_halo"}, "Did you mean 'fixed-halo'"),
        ({"model": "models/stream.py"}, "read_model"),
        ({"background": "none"}, "declared, ignore"),
        ({"confidence": 90}, "90% is 0.9"),
        ({"priors": {"mas": (1, 10)}}, "Did you mean 'mass'"),
        ({"priors": {"cross_section": 1e-44}}, "sampled parameter"),
        ({"priors": {"background_Ge76": (-5, 5)}}, "below zero"),
        ({"priors": {"mass": 0}}, "above zero"),
        ({"priors": [1, 10]}, "must be a dict"),
        ({"model": "uncertain-halo", "halo": jaxdm.Stream()}, "varies a Maxwellian"),
    ],
)
def test_bad_arguments_are_refused(germanium, arguments, message):
    with pytest.raises(InputError, match=message):
        best_fit(germanium(), **arguments)


def test_bad_data_sets_are_refused(germanium):
    with pytest.raises(InputError, match="At least one"):
        best_fit()
    with pytest.raises(InputError, match="different or nested"):
        best_fit(germanium(runs=3), germanium(runs=5))
    with pytest.raises(InputError, match="takes one run"):
        jaxdm.fit(germanium(runs=3))
    with pytest.raises(InputError, match="Call fit outside jit and vmap"):
        jax.vmap(lambda own: jaxdm.fit(jaxdm.Dataset(germanium().detector, own)))(np.ones((3, 4)))


def test_a_prior_of_another_model_gives_a_warning(germanium):
    with pytest.warns(JaxdmWarning, match="does not use the prior that was given for v0"):
        best_fit(germanium(), priors={"v0": (200, 250)})


def measured_mass(datasets, halo, priors):
    mass = pieces.sample("mass", priors)
    numpyro.sample("collider", numpyro.distributions.Normal(50.0, 0.5), obs=mass)
    pieces.observe(datasets, mass, halo, priors)


@pytest.mark.parametrize("kind", ["built in", "own model"])
def test_a_measured_mass_adds_nothing_to_the_gain(germanium, kind):
    """A mass that is known to 1% is as good as fixed."""
    runs = germanium(signal=1.0, runs=24)
    model, priors = knowing_mass(checked_model("fixed-halo"), {}, 50.0, 0.5)
    given = {"model": model, "priors": priors} if kind == "built in" else {"model": measured_mass}
    found, fixed = best_fit(runs, **given), best_fit(runs, priors={"mass": 50.0})
    np.testing.assert_allclose(found.gain, fixed.gain, atol=0.02)
    empty = fixed.gain < 1e-6
    assert 0 < empty.sum() < len(empty)
    assert set(found.mass.status_name[empty]) == {"no_signal"}
    np.testing.assert_allclose(found.cross_section.upper, fixed.cross_section.upper, rtol=0.02)


def test_a_table_that_is_too_coarse_is_warned_of_in_a_batch_too(germanium):
    runs, stream = germanium(runs=2), jaxdm.Stream(400, 1)
    detector, wimp = runs.detector, jaxdm.Wimp(50, 1e-44)
    many = jaxdm.expected_dataset(detector.replace(exposure=1e9), wimp, stream)
    batch = many.with_arrays(*(np.stack([own, own]) for own in many.arrays))
    with pytest.warns(JaxdmWarning, match="too fast with the mass"):
        best_fit(batch, halo=stream)


def test_a_batch_of_fits_calls_no_lapack(germanium):
    """With several threads, JAX's batched LAPACK can wait for itself."""
    program = jax.jit(lambda runs: best_fit(runs).p_value).lower(germanium(runs=2)).as_text()
    assert "while" in program
    assert "@lapack" not in program
