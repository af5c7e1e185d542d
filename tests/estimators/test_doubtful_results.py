"""A number that would be wrong is warned of, refused, or given a status."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdm
from tests.recoils import ENERGIES, checked_pair, detector

GE = checked_pair()[1]


def light_wimp_pair(first_bin):
    return [
        jaxdm.expected_dataset(
            detector(target, (threshold, 20), 100, first_bin=first_bin), jaxdm.Wimp(3, 2e-41)
        )
        for target, threshold in [("Si28", 0.15), ("Ge76", 0.1)]
    ]


@pytest.mark.filterwarnings("ignore:The thresholds")
def test_a_first_bin_too_wide_for_the_spectrum_is_warned_of():
    with pytest.warns(jaxdm.JaxdmWarning, match='first bin of .* 10 keV wide.*"adaptive"'):
        wide = jaxdm.estimate_mass(light_wimp_pair(10.0))
    narrow = jaxdm.estimate_mass(light_wimp_pair(0.3))
    assert wide.lower > 4
    assert narrow.lower < 3 < narrow.upper


def test_a_steep_spectrum_is_seen_beneath_a_background_and_only_where_the_first_bin_is_used():
    wimp, flat = jaxdm.Wimp(6, 1e-42), jaxdm.ConstantBackground(events=50_000)
    above, at_zero = (
        jaxdm.expected_dataset(detector("Ge76", (threshold, 20), background=flat), wimp)
        for threshold in (0.5, 0)
    )
    assert above.count < 1.2 * 50_000
    with pytest.warns(jaxdm.JaxdmWarning, match="first bin of Ge76"):
        jaxdm.estimate_coupling(above, 6.0)
    assert_allclose(jaxdm.estimate_coupling(at_zero, 6.0).value, wimp.fp2, rtol=1e-3, atol=0)


def test_what_jit_cannot_refuse_gets_a_status():
    good = {"low": 0.5, "middle": 0.5, "high": 0.5, "mass": 100.0, "error": 0.0, "density": 0.3}
    good |= {"exposure": 1e4, "proton": 1.0}
    bad = [{"low": 0.0}, {"middle": 0.0}, {"high": 0.0}, {"middle": 1.5}, {"mass": -1.0}]
    bad += [{"error": -1.0}, {"density": 0.0}, {"exposure": -1.0}, {"proton": 0.0}]

    @jax.jit
    def status(low, middle, high, mass, error, density, exposure, proton):
        # No event lies where any of these is zero.
        curve = jaxdm.TabulatedEfficiency(
            np.array([0, 1e-3, 80, 80.001, 80.002, 99.99, 100]),
            jnp.array([low, 0.5, 0.5, middle, 0.5, 0.5, high]),
        )
        own = jaxdm.Detector("Ge76", exposure, (0, 100), efficiency=curve)
        options = {"density": density, "interaction": jaxdm.SpinIndependent(proton, proton)}
        return jaxdm.estimate_coupling(GE.with_detector(own), mass, error, **options).status

    assert status(**good) == jaxdm.Status.OK
    assert [int(status(**good | own)) for own in bad] == [jaxdm.Status.INVALID_INPUT] * len(bad)


def test_bins_that_jit_cannot_refuse_get_a_status():
    found = jax.jit(lambda edges: jaxdm.estimate_speed_distribution(GE, 100.0, edges).status)
    assert list(found(np.array([0.0, 20, 60]))) == [jaxdm.Status.OK] * 2
    for edges in ([0.0, 60, 20], [0.0, 20, 200]):
        assert list(found(np.array(edges))) == [jaxdm.Status.INVALID_INPUT] * 2


def slopes_and_differences(function, at):
    """Steps of 2% span many of a spectrum's cells, so they show the trend that a user wants."""
    value_and_slope = jax.jit(lambda x, along: jax.jvp(function, (x,), (along,)))
    slopes, differences = [], []
    for step in np.diag(0.02 * at):
        ahead, behind = (value_and_slope(at + sign * step, step)[0] for sign in (1, -1))
        slopes.append(value_and_slope(at, step)[1] / step.sum())
        differences.append((ahead - behind) / (2 * step.sum()))
    return np.array(slopes), np.array(differences)


def expected_pair(threshold, cutoff, mass, **options):
    return [
        jaxdm.expected_dataset(
            jaxdm.Detector(target, exposure, (threshold, cutoff), **options),
            jaxdm.Wimp(mass, 1e-44),
        )
        for target, exposure in [("Si28", 2e5), ("Ge76", 3.6e4)]
    ]


def test_gradients_on_expected_spectra_see_the_recoils_that_a_moving_edge_gains():
    step = [[0, 0.5], [25, 0.5], [25, 1], [100, 1]]

    def results(settings):
        plain = jaxdm.estimate_mass(expected_pair(*settings), method="score")
        stepped = jaxdm.estimate_mass(expected_pair(*settings, efficiency=step), method="score")
        matched = jaxdm.estimate_mass(expected_pair(*settings), method="rate", matching=settings[2])
        widths = [(own.upper - own.lower) / 2 for own in (plain, matched)]
        return jnp.array([*widths, matched.value, plain.value, stepped.value])

    slopes, differences = slopes_and_differences(results, np.array([10.0, 50, 50]))
    assert_allclose(slopes[:, :3], differences[:, :3], rtol=0.03, atol=1e-3)
    assert_allclose(slopes[1, 0], -0.30, atol=0.015)
    # The score returns the true mass whatever the window, with a step in the efficiency too.
    assert_allclose(slopes[:, 3:], [[0, 0], [0, 0], [1, 1]], atol=5e-3)


def test_the_gradient_of_a_search_for_cutoffs_is_refused_on_expected_spectra():
    with pytest.raises(jaxdm.InputError, match="forecast"):
        jax.jit(jax.grad(lambda m: jaxdm.estimate_mass(expected_pair(0, 50, m)).value)).trace(50.0)


@pytest.mark.parametrize(
    "function",
    [
        lambda data: ((data.weights > 0) & (data.energies < 20)).sum(),
        lambda data: (data.energies < 20).sum(),
        lambda data: (data.weights * data.energies).sum() / (data.weights > 0).sum(),
        lambda data: [data.count, jnp.where(data.weights > 0, data.energies, 0).max()],
    ],
)
def test_propagate_refuses_to_count_or_pick_without_weights(function):
    with pytest.raises(jaxdm.InputError, match="weights as a factor"):
        jaxdm.propagate(function, GE)


def test_under_jit_such_a_count_has_no_error_and_the_others_keep_theirs():
    def counts(data):
        low = data.energies < 20
        return [low.sum(), (data.weights * low).sum(), (data.weights * (data.energies < 0)).sum()]

    found = jax.jit(lambda data: jaxdm.propagate(counts, data))(GE)
    below = (ENERGIES["Ge76"] < 20).sum()
    assert_allclose(found.error, [np.nan, below**0.5, 0], rtol=1e-12, atol=0)


def test_propagate_takes_bins_and_explains_events():
    binned = GE.to_bins([0, 20, 100])
    found = jaxdm.propagate(lambda data: data.weights, {"ge": binned})
    assert_allclose(found.to_pandas()["error"] ** 2, binned.weights, rtol=1e-12, atol=0)
    with pytest.raises(jaxdm.InputError, match=r"\.events cannot be used"):
        jaxdm.propagate(lambda data: data.events.mean(), GE)


def test_a_cross_section_above_a_threshold_carries_and_prints_its_speeds():
    found = jaxdm.reconstruct(expected_pair(10, 100, 50), method="score")
    nucleus = 76 * 0.93149410242
    alpha = 299792.458 * np.sqrt(nucleus * 1e-6 / 2) * (1 / 50 + 1 / nucleus)
    speeds = found.slowest_speed, found.fastest_speed
    assert_allclose(speeds, alpha * np.sqrt([10, 100]), rtol=1e-3, atol=0)
    faster = np.linspace(found.slowest_speed, 800, 2000)
    share = np.trapezoid(jaxdm.StandardHalo().speed_distribution(faster), faster)
    assert share < 0.9
    assert_allclose(found.cross_section.value, share * 1e-44, rtol=0.05, atol=0)
    for text in (str(found), repr(found)):
        assert f"{found.slowest_speed:.0f} to {found.fastest_speed:.0f} km/s" in text
        assert "lower bound" in text
    rows = found.to_pandas()
    assert list(rows["dataset"]) == ["Si28", "Ge76"]
    assert rows["slowest_speed"][1] == found.slowest_speed


def test_gradients_of_what_one_expected_spectrum_gives():
    def results(settings):
        threshold, cutoff, mass, events = settings
        flat = jaxdm.ConstantBackground(events=events, uncertainty=0.2)
        own = jaxdm.Detector("Ge76", 3.6e4, (threshold, cutoff), background=flat)
        data = jaxdm.expected_dataset(own, jaxdm.Wimp(mass, 1e-44))
        cross_section = jaxdm.estimate_cross_section(data, mass, 5.0)
        speed = jaxdm.estimate_moment(data, mass)
        eta = jaxdm.estimate_speed_distribution(data, mass, bins=2).eta
        return jnp.log(jnp.array([cross_section.value, cross_section.upper, speed.upper, *eta]))

    at = np.array([5.0, 60, 30, 40])
    slopes, differences = slopes_and_differences(results, at)
    assert_allclose(slopes * at[:, None], differences * at[:, None], rtol=0.01, atol=1e-3)


def test_a_gradient_needs_no_jit():
    def fp2(density):
        return jaxdm.estimate_coupling(GE, 100.0, density=density).value

    assert_allclose(jax.grad(fp2)(0.3), -fp2(0.3) / 0.3, rtol=1e-9, atol=0)


def test_smearing_is_warned_of_under_jit_too():
    detector = jaxdm.Detector("Ge76", 1e4, (2, 50), resolution=3.0)
    with pytest.warns(jaxdm.JaxdmWarning, match="cannot be judged"):
        jax.eval_shape(
            lambda data: jaxdm.estimate_coupling(data, 50).value, jaxdm.Dataset(detector, [3, 9])
        )


def test_propagate_sees_a_variable_that_has_changed_and_takes_a_free_background():
    free = jaxdm.ConstantBackground(events=2, uncertainty="free")
    data = jaxdm.Dataset(jaxdm.Detector("Ge76", 1e4, (2, 60), background=free), [3, 5, 8, 13, 21])

    def excess(own):
        return (own.weights * (own.energies < cut)).sum() - own.detector.background.events

    for cut, count in ((6, 2), (20, 4)):  # noqa: B007
        found = jaxdm.propagate(excess, data)
        assert (found.value, found.error) == pytest.approx((count - 2, count**0.5))


def test_a_data_set_that_is_given_twice_is_warned_of():
    data = jaxdm.Dataset(jaxdm.Detector("Ge76", 1e4, (2, 60)), [3, 5, 8, 13, 21])
    for function in (jaxdm.best_fit, jaxdm.agreement, jaxdm.estimate_mass):
        with pytest.raises(jaxdm.JaxdmWarning, match="given twice"):  # warnings are errors here
            function(data, data)


def test_an_analysis_file_brings_its_mass_and_its_priors(tmp_path):
    (tmp_path / "a.toml").write_text(
        'mass = 40\n[priors]\nmass = 30\n[[dataset]]\ntarget = "Ge76"\nexposure = 1e4\n'
        "window = [0, 100]\nevents = [1, 2, 3, 5, 8, 13, 21]\n"
    )
    analysis = jaxdm.read_analysis(tmp_path / "a.toml")
    assert jaxdm.analyze(analysis).mass == 40
    assert jaxdm.best_fit(analysis).mass.value == pytest.approx(30)
    assert jaxdm.best_fit(analysis, priors={"mass": 20}).mass.value == pytest.approx(20)
