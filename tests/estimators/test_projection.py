"""The projection and what is built on it. docs/scripts/projection.py has the long versions."""

import json
import runpy
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import jaxdm
from jaxdm import ConstantBackground, Dataset, Detector, InputError, JaxdmWarning, Wimp
from jaxdm.cli import main
from jaxdm.plots.eta import plot_eta

ROOT = Path(__file__).parents[2]
WIMP, HALO, RUNS = Wimp(50, 1e-44), jaxdm.halo_with_stream(0.2, 450, 10), 2000
PROJECTION = {"method": "projection"}


def ideal(window=(0, 100), size=1.0):
    return [Detector("Si28", size * 2e5, window), Detector("Ge76", size * 3.6e4, window)]


def real(size=1.0):
    """A compound with an efficiency for each element, and natural xenon with two backgrounds."""
    rising = [[2, 0.2], [10, 0.8], [80, 0.8]]
    flat = ConstantBackground(events=30 * size, uncertainty=0.3)
    line = jaxdm.LineBackground(20, 1, events=20 * size, uncertainty="free")
    return [
        Detector("Al2O3", 4e5 * size, (2, 80), resolution=0.3, efficiency={"Al": rising, "O": 0.6}),
        Detector(
            "Xe",
            4e4 * size,
            (4, 70),
            resolution=jaxdm.Resolution(0.2, 0.25),
            background=[flat, line],
        ),
    ]


def toys(detectors, wimp=WIMP, halo=HALO):
    return [jaxdm.simulate(own, wimp, halo, seed=0, runs=RUNS, fluctuate=True) for own in detectors]


def expected(detectors, wimp=WIMP, halo=HALO):
    return [jaxdm.expected_dataset(own, wimp, halo) for own in detectors]


def share_faster_than(speed, halo=HALO):
    speeds = np.linspace(speed, 800, 4001)
    return np.trapezoid(halo.speed_distribution(speeds), speeds)


def assert_covers(estimate, truth):
    covered = np.mean((estimate.lower <= truth) & (truth <= estimate.upper))
    assert abs(covered - 0.683) < 4 * np.sqrt(0.683 * 0.317 / RUNS)


@pytest.fixture(scope="module")
def real_toys():
    return toys(real())


def test_real_detectors_with_a_stream_cover_and_agree(real_toys):
    result = jaxdm.reconstruct(real_toys, **PROJECTION)
    assert result.mass.ok.mean() > 0.97
    assert_covers(result.mass, 50)
    slowest = jaxdm.min_speed(2, 50, 27 * 0.9315)
    assert_allclose(np.nanmedian(result.slowest_speed), slowest, rtol=0.02)
    assert_covers(result.cross_section, 1e-44 * share_faster_than(slowest))
    assert 0.002 < np.mean(jaxdm.agreement(real_toys).p_value < 0.01) < 0.02


def test_a_forecast_is_the_toys_scatter_and_doubts_a_stream():
    with pytest.warns(JaxdmWarning, match="stream's step"):
        jaxdm.forecast(real(), WIMP, HALO)
    smooth = jaxdm.halo_with_stream(0)
    plan = jaxdm.forecast(real(), WIMP, smooth)
    result = jaxdm.reconstruct(toys(real(), halo=smooth), **PROJECTION)
    for error, found in [
        (plan.mass_error, result.mass),
        (plan.cross_section_error, result.cross_section),
    ]:
        assert_allclose(error, np.ptp(np.nanquantile(found.value, [0.1587, 0.8413])) / 2, rtol=0.1)


def test_a_free_background_does_not_use_its_stated_size(real_toys):
    first, second = real_toys
    flat, line = second.detector.backgrounds.values()
    other = second.with_detector(second.detector.replace(background=[flat, line.with_events(0)]))
    found, usual = (
        jaxdm.estimate_mass(first[:50], own[:50], **PROJECTION) for own in (other, second)
    )
    assert_allclose(found.value, usual.value, rtol=1e-9)


def test_with_no_smearing_it_agrees_with_the_score_method():
    data = expected(ideal((5, 60)))
    found, score = (jaxdm.estimate_mass(data, method=name) for name in ("projection", "score"))
    # Holding back the bends of η costs a small part of the error, and less with more events.
    assert abs(found.value - 50) < 0.05 * (50 - found.lower)
    many = jaxdm.estimate_mass(expected(ideal((5, 60), size=100)), **PROJECTION)
    assert_allclose(many.value, 50, rtol=3e-3)
    assert_allclose([found.lower, found.upper], [score.lower, score.upper], rtol=0.02)
    curve = jaxdm.mass_curve(data, masses=[found.lower, found.value, found.upper], **PROJECTION)
    assert_allclose(curve.values, [-1, 0, 1], atol=1e-3)


def test_a_run_is_the_same_alone_in_a_batch_under_jit_and_in_fine_bins():
    data = [own[:3] for own in toys(ideal())]
    batch = jaxdm.estimate_mass(data, **PROJECTION)
    alone = jaxdm.estimate_mass([own[1] for own in data], **PROJECTION)
    mapped = jax.jit(
        jax.vmap(
            lambda si, ge: jaxdm.estimate_mass(
                *(d.with_arrays(*a) for d, a in zip(data, (si, ge), strict=True)), **PROJECTION
            )
        )
    )
    traced = mapped(*(own.arrays for own in data))
    assert_allclose(alone.upper, batch.upper[1], rtol=1e-9)
    assert_allclose(traced.upper, batch.upper, rtol=1e-9)
    binned = jaxdm.estimate_mass(
        [own.to_bins(np.linspace(0, 100, 4001)) for own in data], **PROJECTION
    )
    assert_allclose(binned.value, batch.value, rtol=0.02)


def test_derivatives_agree_with_finite_differences_or_are_refused():
    si, ge = (own[0] for own in toys(ideal()))

    def upper(factor):
        changed = ge.with_detector(ge.detector.replace(exposure=factor * 3.6e4))
        return jaxdm.estimate_mass(si, changed, **PROJECTION).upper

    slope = (upper(1 + 1e-5) - upper(1 - 1e-5)) / 2e-5
    assert_allclose(jax.jacfwd(upper)(1.0), slope, rtol=1e-3)

    def by_cutoff(cutoff):
        cut = Dataset(ge.detector.replace(window=(0, cutoff)), ge.events)
        return jaxdm.estimate_mass(si, cut, **PROJECTION).value

    with pytest.raises(InputError, match="forecast"):
        jax.eval_shape(jax.grad(jax.jit(by_cutoff)), 80.0)


def test_a_doubled_exposure_is_caught_and_keeps_its_numbers():
    si, ge = toys(ideal(), halo=jaxdm.halo_with_stream(0))
    wrong = si.with_detector(si.detector.replace(exposure=4e5))
    found, mass = jaxdm.agreement(wrong, ge), jaxdm.estimate_mass(wrong, ge, **PROJECTION)
    assert np.mean(found.p_value < 0.01) > 0.95 - 3 * np.sqrt(0.05 * 0.95 / RUNS)
    disagree = found.p_value < 1e-3
    assert np.array_equal(mass.status_name == "data_disagree", disagree)
    assert np.isfinite(mass.lower[disagree]).mean() > 0.9
    assert "exposure" in found[np.argmax(disagree)].message


def test_failed_runs_get_a_status():
    si, ge = ideal()
    few = Dataset.stack(si, [[], [5.0]]), Dataset.stack(ge, [[], [7.0]])
    assert set(jaxdm.estimate_mass(few, **PROJECTION).status_name) == {"too_few_events"}
    assert np.isnan(jaxdm.agreement(few).p_value).all()
    broken = few[0].with_arrays(few[0].energies, np.nan * few[0].weights)
    assert set(jaxdm.estimate_mass(broken, few[1], **PROJECTION).status_name) == {"invalid_input"}


def test_background_alone_is_not_passed_off_as_a_wimp(real_toys):
    detectors = [real()[0], real()[1].replace(exposure=1.0)]
    empty, background = Dataset(detectors[0], []), toys(detectors[1:], Wimp(50, 0))[0]
    with pytest.warns(JaxdmWarning, match="runs that were looked at.*no WIMP at all"):
        found = jaxdm.estimate_mass(empty, background[:50], **PROJECTION)
    run = background[int(np.argmax(np.isfinite(found.lower)))]
    with pytest.warns(JaxdmWarning) as given:
        jaxdm.estimate_mass(empty, run, **PROJECTION)
    assert any("no WIMP at all" in str(own.message) for own in given)


def test_targets_that_cannot_give_a_mass_are_refused():
    argon, xenon = (Dataset(Detector(name, 1, (5, 50)), [6, 7, 8]) for name in ("Ar40", "Xe"))
    with pytest.raises(InputError, match="two different targets that feel"):
        jaxdm.estimate_mass(argon, xenon, interaction=jaxdm.SpinDependent(), **PROJECTION)
    with pytest.raises(InputError, match="two different targets"):
        jaxdm.forecast([xenon, xenon], WIMP)


def test_the_cross_section_and_eta_at_a_known_mass_from_one_detector():
    (data,) = expected(real(100)[:1])
    found = jaxdm.estimate_cross_section(data, 50, **PROJECTION)
    slowest = jaxdm.min_speed(2, 50, 27 * 0.9315)
    assert_allclose(found.value, 1e-44 * share_faster_than(slowest), rtol=0.02)
    bands = jaxdm.estimate_eta(data, mass=50)
    speeds, values, errors = bands.joint
    # Beside a stream's step, the hats cannot follow η.
    smooth = (speeds < 380) | (speeds > 520)
    assert np.all(
        abs(values - 1e-44 * HALO.eta(speeds))[smooth] < errors[smooth] + 0.01 * values.max()
    )
    assert np.median(errors / values) < 0.1
    assert_allclose(plot_eta(bands).lines[0].get_ydata(), values)
    plt.close("all")


def test_a_ratio_and_its_second_solution():
    # Here the rates tell only the ratio's square.
    spins = {"F19": (0.5, 0.5, 0), "Ge73": (4.5, 0, 0.4)}
    detectors = [Detector("F19", 3e4, (0, 100)), Detector("Ge73", 3e5, (0, 100))]

    def coupled(ratio):
        return jaxdm.SpinDependent(1, ratio, spins=spins)

    data = expected(detectors, Wimp(50, 1e-40, coupled(0.7)))
    found = jaxdm.estimate_ratio(data, interaction=coupled, within=(0.2, 2))
    assert found.ok
    assert_allclose(found.value, 0.7, rtol=3e-3)
    assert 0.5 < found.lower < 0.68 < 0.72 < found.upper < 0.9
    both = jaxdm.estimate_ratio(data, interaction=coupled, within=(-1.5, 1.5))
    assert both.status_name == "separate_ranges"
    assert_allclose([-both.lower, both.upper], found.upper, rtol=0.01)
    beside = jaxdm.estimate_ratio(data, interaction=coupled, within=(0.75, 2))
    assert beside.status_name == "at_boundary"
    with pytest.raises(InputError, match="function of the ratio"):
        jaxdm.estimate_ratio(data, interaction=coupled(1), within=(0, 1))


@pytest.mark.parametrize(
    ("window", "error"),
    [
        ((0, 100), 10.07),
        ((10, 40), 17.39),
        ((10, 45), 15.58),
        ((10, 50), 14.25),
        ((10, 55), 13.26),
        ((10, 60), 12.50),
        ((5, 50), 14.09),
        ((15, 50), 14.67),
    ],
)
def test_forecasts_against_the_closed_form(window, error):
    assert_allclose(jaxdm.forecast(ideal(window), WIMP).mass_error, error, rtol=0.02)


def test_a_fixed_halo_forecast_is_the_inverse_of_fishers_matrix():
    energies, information = np.linspace(5, 60, 1101), 0
    for detector in ideal((5, 60)):
        low, rate, high = (
            np.asarray(jaxdm.recorded_rate(energies, detector, Wimp(mass, 1e-44)))
            for mass in (49.99, 50, 50.01)
        )
        slopes = np.array([(high - low) / 0.02, rate])
        information += np.trapezoid(slopes[:, None] * slopes / rate, energies)
    plan = jaxdm.forecast(ideal((5, 60)), WIMP, method="fixed-halo")
    errors = np.sqrt(np.diag(np.linalg.inv(information))) * [1, 1e-44]
    assert_allclose([plan.mass_error, plan.cross_section_error], errors, rtol=2e-3)


def test_the_commands_gains_are_the_finite_differences(tmp_path):
    def error(exposure=1, threshold=1, cutoff=1, resolution=1, background=1):
        low, high = 8 * threshold, 50 * cutoff
        flat = ConstantBackground(events=2 * (high - low) * exposure * background, uncertainty=0.1)
        ge = Detector(
            "Ge76", 1e5 * exposure, (low, high), resolution=3 * resolution, background=flat
        )
        return float(jaxdm.forecast([Detector("Si28", 6e5, (5, 60)), ge], WIMP).mass_error)

    (tmp_path / "plan.toml").write_text(
        '[[dataset]]\ntarget = "Si28"\nexposure = 6e5\nwindow = [5, 60]\n'
        '[[dataset]]\nname = "ge"\ntarget = "Ge76"\nexposure = 1e5\nwindow = [8, 50]\n'
        'resolution = 3\nbackground = { kind = "constant", events = 84, uncertainty = 0.1 }\n'
    )
    arguments = ["forecast", str(tmp_path / "plan.toml"), "--mass=50", "--cross-section=1e-44"]
    printed = json.loads(CliRunner().invoke(main, [*arguments, "--json", "--no-cache"]).stdout)
    assert_allclose(printed["mass_error"], error(), rtol=1e-9)
    for name, gain in printed["gains"]["ge"].items():
        lower, upper = (error(**{name.replace("-", ""): factor}) for factor in (0.999, 1.001))
        assert_allclose(gain, np.log(upper / lower) / 0.002, rtol=0.03, atol=3e-4)


def test_the_best_split_is_a_minimum_that_toys_confirm():
    found = runpy.run_path(str(ROOT / "examples" / "best_split.py"))
    share, error = found["share"], found["mass_error"]
    assert error(share) < min(error(share - 0.03), error(share + 0.03))
    assert_allclose(found["scatter"], error(share), rtol=0.1)


def test_a_given_mass_is_tested_against_the_data():
    data = expected(ideal(size=10), halo=None)
    statuses = [
        jaxdm.estimate_cross_section(data, *given, **PROJECTION).status_name
        for given in ((50,), (15,), (25, 20))
    ]
    assert statuses == ["ok", "data_disagree", "ok"]
    honest = jaxdm.estimate_cross_section(toys(ideal(size=3)), 50, **PROJECTION)
    # The level is 0.001, so that 2 of the toys are expected, and 8 once in a thousand.
    assert np.sum(honest.status_name == "data_disagree") < 8


def test_background_alone_is_called_so_at_a_known_mass():
    detector = Detector("Ge76", 1e4, (2, 50), background=ConstantBackground(events=40))
    with pytest.warns(JaxdmWarning, match="no WIMP at all"):
        found = jaxdm.estimate_cross_section(
            Dataset(detector, np.linspace(2, 50, 44)), 50, **PROJECTION
        )
    # Four events more than 40 are less than one standard deviation.
    assert found.lower == 0 < found.value < found.upper


def test_runs_of_one_target_agree_with_no_mass_fitted():
    detector = ideal(size=5)[1]
    pair = [jaxdm.simulate(detector, WIMP, seed=0, runs=RUNS, stream=n) for n in (0, 1)]
    found = jaxdm.agreement(pair)
    assert found.degrees_of_freedom == 3
    assert np.isnan(found.mass).all()
    assert abs(np.mean(found.p_value < 0.2) - 0.2) < 4 * np.sqrt(0.2 * 0.8 / RUNS)


def test_eta_and_speeds_keep_the_doubt_of_their_mass():
    si, ge = expected(ideal(size=10), halo=None)
    wrong = si.with_detector(si.detector.replace(exposure=2 * si.detector.exposure))
    with pytest.warns(JaxdmWarning, match="No WIMP explains"):
        jaxdm.estimate_eta(wrong, ge)
    speeds = jaxdm.estimate_speed_distribution(ge, jaxdm.estimate_mass(wrong, ge, **PROJECTION))
    assert (speeds.status == jaxdm.Status.DATA_DISAGREE).all()
