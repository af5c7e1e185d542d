import math
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import jaxdm
from jaxdm import ConstantBackground, Dataset, Detector, JaxdmWarning, Wimp
from jaxdm.limits import profile
from jaxdm.limits.profile_scan import profile_statistic

CLEAN = Detector("Ge76", 1e4, (2, 50))
EVENTS = [3.1, 7.4, 18.0, 26.5, 41.2, 47.7]
# Table IV of Feldman and Cousins, Phys. Rev. D 57, 3873, for 0 to 10 events and no background.
FELDMAN_COUSINS = {
    "lower": [0, 0.11, 0.53, 1.10, 1.47, 1.84, 2.21, 3.56, 3.96, 4.36, 5.50],
    "upper": [2.44, 4.36, 5.91, 7.42, 8.60, 9.99, 11.47, 12.53, 13.99, 15.30, 16.50],
}


def with_flat(events, uncertainty=0.0):
    return CLEAN.replace(background=ConstantBackground(events=events, uncertainty=uncertainty))


def limits_of(data, masses=30, **options):
    return jaxdm.upper_limits(data, masses, method="profile", **options)


def per_cm2(mass=30):
    return float(jaxdm.expected_counts(CLEAN, Wimp(mass, 1.0)))


def test_no_background_gives_feldman_and_cousins():
    limits = limits_of(Dataset.stack(CLEAN, [np.linspace(3, 20, n) for n in range(11)]))
    assert_allclose(limits.cross_section[:, 0] * per_cm2(), FELDMAN_COUSINS["upper"], rtol=0.02)
    assert_allclose(limits.lower[:, 0] * per_cm2(), FELDMAN_COUSINS["lower"], rtol=0.02, atol=0.005)
    assert limits.ok.all()
    assert not limits.power_constrained.any()


def test_one_bin_with_a_known_background_gives_feldman_and_cousins():
    """The same table's column for a background of 3, at 3, 5 and 8 events."""
    data = Dataset.binned(with_flat(3), [2, 50], [[3], [5], [8]])
    limits = limits_of(data, power_constraint=None, toys=8000)
    assert_allclose(limits.signal_events[:, 0], [4.42, 6.99, 10.99], rtol=0.02)
    assert_allclose(limits.lower[:, 0] * per_cm2(), [0, 0, 1.51], rtol=0.05)


def test_the_values_of_a_brute_force_calculation():
    """That had 6,000 toys a point, and is good to 3%."""
    limits = limits_of(Dataset(with_flat(5), EVENTS), power_constraint=None, toys=8000)
    assert_allclose(limits.cross_section, 1.09e-45, rtol=0.04)
    band = jaxdm.sensitivity(with_flat(5), 30, power_constraint=None, toys=8000, discovery=False)
    found = [band.quantile(level)[0] for level in (0.16, 0.5, 0.84)]
    assert_allclose(found, [3.1e-46, 7.2e-46, 1.21e-45], rtol=0.06)


def test_the_statistic_and_the_asymptotic_significance_are_pyhfs():
    with warnings.catch_warnings(action="ignore"):
        pyhf = pytest.importorskip("pyhf")
        edges, counts = np.array([2, 5, 10, 20, 35, 50.0]), [14, 16, 19, 27, 33]
        signal = np.diff(jaxdm.cumulative_counts(edges, CLEAN, Wimp(30, 1e-45)))
        flat = 90 * np.diff(edges) / 48
        scaled = {"lo_data": list(0.8 * flat), "hi_data": list(1.2 * flat)}
        samples = [
            ("wimp", signal, {"name": "mu", "type": "normfactor", "data": None}),
            ("flat", flat, {"name": "size", "type": "histosys", "data": scaled}),
        ]
        samples = [{"name": n, "data": list(x), "modifiers": [m]} for n, x, m in samples]
        model = pyhf.Model({"channels": [{"name": "ge", "samples": samples}]})
        seen = counts + model.config.auxdata
        config = model.config
        start = config.suggested_init(), config.suggested_bounds(), config.suggested_fixed()
        statistics = pyhf.infer.test_statistics
        theirs = [float(statistics.tmu_tilde(mu, seen, model, *start)) for mu in (0.5, 3, 6, 9)]
        discovery = float(statistics.q0(0, seen, model, *start))
    data = Dataset.binned(with_flat(90, 0.2), edges, counts)
    ours = [profile_statistic(data, Wimp(30, mu * 1e-45)) for mu in (0.5, 3, 6, 9)]
    assert_allclose(ours, theirs, atol=1e-3)
    found = jaxdm.significance(data, 30, toys=100)
    assert_allclose(found.asymptotic_sigma, math.sqrt(discovery), atol=1e-3)


def test_two_data_sets_against_a_general_minimiser():
    """Events with a constrained and a free background, beside bins with a known one."""
    line = jaxdm.LineBackground(10, 1, events=1, uncertainty="free", name="line")
    first = CLEAN.replace(background=[ConstantBackground(events=4, uncertainty=0.5), line])
    energies, edges, counts = np.r_[EVENTS, 9.5, 10.2, 10.9], np.array([2, 10, 50.0]), [4, 5]
    wimp = Wimp(30, 1.5e-45)
    rate = np.asarray(jaxdm.recorded_rate(energies, CLEAN, wimp))
    in_bins = np.diff(jaxdm.cumulative_counts(edges, CLEAN, wimp))

    def cost(strength, flat, peak):
        density = strength * rate + flat / 48 + peak * stats.norm.pdf(energies, 10, 1)
        binned = stats.poisson.logpmf(counts, strength * in_bins + [1, 5]).sum()
        total = strength * in_bins.sum() + flat + peak
        return total - np.log(density).sum() - binned + ((flat - 4) / 2) ** 2 / 2

    def least(*strengths):
        bounds = [strengths, (1e-6, 50), (0, 50)]
        return optimize.minimize(lambda x: cost(*x), [1, 4, 2], bounds=bounds, tol=1e-13).fun

    data = [Dataset(first, energies), Dataset.binned(with_flat(6), edges, counts)]
    assert_allclose(profile_statistic(data, wimp), 2 * (least(1, 1) - least(0, 9)), atol=1e-3)


@pytest.mark.parametrize("uncertainty", [0.0, 0.3])
@pytest.mark.parametrize("signal", [1, 5, 30])
def test_the_intervals_cover(signal, uncertainty):
    truth = signal / per_cm2()
    options = {"seed": signal, "runs": 2000, "fluctuate": True, "capacity": 96}
    runs = jaxdm.simulate(with_flat(10, uncertainty), Wimp(30, truth), **options)
    limits = limits_of(runs, toys=8000)
    assert limits.ok.all()
    covered = np.mean((limits.lower <= truth) & (truth <= limits.cross_section))
    unconstrained = np.mean((limits.lower <= truth) & (truth <= limits.unconstrained))
    assert covered >= 0.88
    assert unconstrained < 0.92


def test_the_power_constraint_is_the_16_percent_point_and_says_where_it_acted():
    runs = Dataset.stack(with_flat(5), [[30.0, 45.0], EVENTS])
    limits, free = limits_of(runs), limits_of(runs, power_constraint=None)
    floor = jaxdm.sensitivity(with_flat(5), 30, power_constraint=None, discovery=False)
    assert_array_equal(limits.power_constrained, [[True], [False]])
    assert_allclose(limits.unconstrained, free.cross_section, rtol=1e-12)
    assert_allclose(limits.cross_section, [floor.quantile(0.16), free.cross_section[1]], rtol=1e-12)


def test_a_seed_fixes_the_limit_and_the_error_bounds_the_scatter():
    data = Dataset(with_flat(5, 0.3), EVENTS)
    limits = [limits_of(data, seed=seed, toys=400) for seed in range(12)]
    profile.construction.cache_clear()
    again = limits_of(data, [100, 30], seed=3, toys=400, workers=1)
    assert again.cross_section[1] == limits[3].cross_section[0]
    scatter = np.std([own.cross_section for own in limits], ddof=1)
    assert 0.4 < scatter / np.mean([own.error for own in limits]) < 1.6


def test_a_run_does_not_depend_on_its_batch_nor_on_a_free_backgrounds_declared_size():
    runs = [EVENTS, np.linspace(2.5, 49, 15), []]
    batch = limits_of(Dataset.stack(with_flat(5, "free"), runs), toys=400)
    for index, events in enumerate(runs):
        alone = limits_of(Dataset(with_flat(500, "free"), events), toys=400)
        assert_allclose(batch.cross_section[index], alone.cross_section, rtol=1e-6)


def test_a_data_set_that_cannot_see_the_mass_changes_nothing():
    batch = Dataset.stack(with_flat(5), [EVENTS, [20.0]])
    blind = Dataset(Detector("Ge76", 1e4, (40, 50)), [45.0])
    together, alone = limits_of([batch, blind], 8, toys=400), limits_of(batch, 8, toys=400)
    assert_allclose(together.cross_section, alone.cross_section, rtol=1e-3)


def test_fine_bins_give_the_limit_of_the_events():
    data = Dataset(with_flat(5), EVENTS)
    binned = limits_of(data.to_bins(np.linspace(2, 50, 1001)))
    assert_allclose(binned.cross_section, limits_of(data).cross_section, rtol=0.01)


@pytest.mark.long_running
def test_many_events_give_the_gaussian_limit_by_toys_by_formula_and_for_expected_data():
    detector = with_flat(1e6)
    energies = np.linspace(2, 50, 4001)
    shape = np.asarray(jaxdm.recorded_rate(energies, CLEAN, Wimp(30, 1.0)))
    error = 1 / np.sqrt(np.trapezoid(shape**2 / (1e6 / 48), energies))
    data = jaxdm.expected_dataset(detector, Wimp(30, 0))
    # Table X of Feldman and Cousins: 1.64σ for a measurement of 0.
    assert_allclose(limits_of(data, asymptotic=True).cross_section, 1.645 * error, rtol=0.01)
    assert_allclose(limits_of(data, toys=8000).cross_section, 1.645 * error, rtol=0.04)


def test_the_asymptotic_form_knows_of_the_bound_at_zero():
    """Table X again: 0.81σ for a measurement of −1σ, where χ² would give 0.92σ."""
    data = Dataset.binned(with_flat(1e6), [2, 50], [[1e6 - 1e3], [1e6 + 2e3]])
    limits = limits_of(data, asymptotic=True, power_constraint=None)
    assert_allclose(limits.signal_events[:, 0], [810, 3640], rtol=0.01)
    assert_allclose(limits.lower[:, 0] * per_cm2(), [0, 580], rtol=0.02)


def test_the_asymptotic_form_warns_of_few_events():
    with pytest.warns(JaxdmWarning, match="asymptotic form is not valid"):
        limits_of(Dataset(with_flat(5), EVENTS), asymptotic=True)


def test_a_large_signal_gets_a_narrow_interval():
    data = Dataset.binned(with_flat(3), [2, 50], [[40_003], [3]])
    limits = limits_of(data, toys=8000)[0]
    assert_allclose(limits.signal_events - 40_000, 1.645 * 200, rtol=0.05)
    assert_allclose(40_000 - limits.lower * per_cm2(), 1.645 * 200, rtol=0.05)


def test_a_free_background_that_looks_like_the_signal_leaves_all_events_to_it():
    limits = limits_of(Dataset.binned(with_flat(1, "free"), [2, 50], [[400], [330]]))
    assert limits.ok.all()
    assert not limits.lower.any()
    assert_allclose(limits.signal_events[:, 0], stats.gamma([401, 331]).ppf(0.9), rtol=0.015)


def test_events_that_nothing_can_give_are_left_out_with_a_warning():
    with pytest.warns(JaxdmWarning, match="2 events of Ge76 can come neither.*at 8 GeV"):
        limits = limits_of(Dataset(CLEAN, [2.5, 30.0, 40.0]), [8, 100])
    assert_allclose(limits.signal_events, [4.36, 7.42], rtol=0.02)


def test_a_mass_out_of_reach_has_no_limit():
    with pytest.warns(JaxdmWarning, match="No limit at 1 GeV"):
        limits = limits_of(Dataset(with_flat(5), EVENTS), [1, 30])
    assert limits.status_name == ["out_of_reach", "ok"]


def test_a_cluster_gives_the_same_result_and_progress_is_reported(tmp_path):
    distributed = pytest.importorskip("distributed")
    data, reports = Dataset(with_flat(5), EVENTS), []
    local = limits_of(data, [20, 30], toys=200, progress=lambda *done: reports.append(done))
    assert reports == [(1, 2), (2, 2)]
    profile.construction.cache_clear()
    place = {
        "host": "127.0.0.1",
        "protocol": "tcp://",
        "dashboard_address": None,
        "worker_dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        "local_directory": str(tmp_path),
    }
    with (
        distributed.LocalCluster(1, threads_per_worker=2, processes=False, **place) as cluster,
        distributed.Client(cluster) as client,
    ):
        remote = limits_of(data, [20, 30], toys=200, client=client)
        found = jaxdm.significance(data, [20, 30], toys=200, client=client)
    assert_array_equal(remote.cross_section, local.cross_section)
    assert found.global_p == jaxdm.significance(data, [20, 30], toys=200).global_p
