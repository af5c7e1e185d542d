import threading
import time

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxdm
from jaxdm.core.threads import map_in_threads
from jaxdm.estimators.applicability import _first_zero
from jaxdm.experiment import streams
from jaxdm.studies import runner


def simulated(target, mass, fraction, stream, runs=300):
    wimp, detector = jaxdm.Wimp(mass, 1e-44), jaxdm.Detector(target, 1.0, (0, 100))
    exposure = jaxdm.exposure_for(50 * (1 - fraction), detector, wimp)
    background = jaxdm.ExponentialBackground(events=50 * fraction)
    detector = detector.replace(exposure=exposure)
    return jaxdm.simulate(detector, wimp, seed=3, runs=runs, undeclared=background, stream=stream)


def assert_toys(point, name, estimate):
    assert estimate.ok.mean() > 0.5
    assert_array_equal(point[f"{name}_toy_status"], estimate.status)
    for part in ("value", "lower", "upper"):
        assert_allclose(point[f"{name}_toy_{part}"], getattr(estimate, part), rtol=1e-9)


@pytest.mark.parametrize(("mass", "fraction"), [(30, 0.2), (100, 0)])
def test_a_known_mass_gives_the_public_estimates(reference, mass, fraction):
    point = reference.sel(mass=mass, background_fraction=fraction).squeeze()
    ge = simulated("Ge76", mass, fraction, stream=1)
    fp2, truth = jaxdm.estimate_coupling(ge, mass, 0.05 * mass), jaxdm.Wimp(mass, 1e-44).fp2
    assert_toys(point, "fp2", fp2)
    assert_toys(point, "cross_section", jaxdm.estimate_cross_section(ge, mass, 0.05 * mass))
    assert_allclose(point.fp_deviation, np.median(np.sqrt(fp2.value / truth)) - 1, rtol=1e-8)
    assert_allclose(point.fp_upper, np.median(np.sqrt(fp2.upper)), rtol=1e-9)
    assert point.fp_coverage == np.mean((fp2.lower < truth) & (truth < fp2.upper))


def test_a_mass_from_separate_data_gives_the_public_estimates():
    study = jaxdm.Study(masses=100, background_fractions=0.2, toys=300, seed=3, keep_toys=True)
    point = jaxdm.run_study(study).squeeze()
    mass = jaxdm.estimate_mass(simulated("Si28", 100, 0.2, 0), simulated("Ge76", 100, 0.2, 0))
    assert_toys(point, "mass", mass)
    assert_toys(point, "fp2", jaxdm.estimate_coupling(simulated("Ge76", 100, 0.2, 1), mass))
    unbounded = mass.status_name == "unbounded_mass"
    assert point.mass_status_count.sel(status="unbounded_mass") == unbounded.sum() > 0
    assert_allclose(point.mass_median, np.median(np.where(unbounded, np.inf, mass.value)))


def test_a_mass_from_the_same_data_gives_the_public_estimates(cheap):
    method = jaxdm.Estimator("moment", matching="true-mass")
    changes = {"targets": ["Si28", "Ge76"], "coupling_targets": ["heaviest", "Si28"]}
    result = jaxdm.run_study(cheap(mass_sources="same", methods=method, **changes))
    point = result.sel(mass=30, background_fraction=0.2, estimator="moment").squeeze()
    datasets = [simulated(target, 30, 0.2, 0) for target in ("Si28", "Ge76")]
    both = jaxdm.reconstruct(*datasets, method="moment", matching=30.0)
    assert_toys(point, "mass", both.mass)
    assert_toys(point.sel(coupling_target="Si28"), "fp2", both.couplings[0])
    assert_toys(point.sel(coupling_target="heaviest"), "cross_section", both.cross_section)


@pytest.mark.parametrize(("workers", "chunk_size"), [(1, 77), (3, 13), (2, 10**12)])
def test_the_result_does_not_depend_on_how_it_is_run(cheap, reference, workers, chunk_size):
    result = jaxdm.run_study(cheap(), workers=workers, chunk_size=chunk_size)
    xr.testing.assert_identical(result, reference)


def test_toys_depend_on_the_seed_but_not_on_the_rest_of_the_grid(cheap, reference):
    part = jaxdm.run_study(cheap(masses=100, toys=50)).fp2_toy_value
    assert_array_equal(part, reference.fp2_toy_value.sel(mass=[100], toy=slice(50)))
    other = jaxdm.run_study(cheap(masses=100, toys=50, seed=4)).fp2_toy_value
    assert not np.isin(other, part).any()


@pytest.fixture
def warm(cheap):
    """Compiled now: since ``reference`` was made, JAX's caches may have been cleared."""
    _first_zero.cache_clear()  # or the check of Ge76 would be remembered, and not compiled
    jaxdm.run_study(cheap())


def test_a_scan_compiles_once_for_each_bucket_size(cheap, warm, compilations):
    scan = {"masses": [20, 45.5, 700], "background_fractions": [0, 0.05, 0.4]}
    jaxdm.run_study(cheap(**scan, events=[48, 50], toys=41, seed=9, cross_section=1e-46))
    assert compilations == []
    jaxdm.run_study(cheap(**scan, events=[2, 2.5], toys=41), workers=2)
    assert len(compilations) == len(set(compilations)) <= 2


def test_another_isotope_for_the_coupling_compiles_nothing(cheap, warm, compilations):
    result = jaxdm.run_study(cheap(targets="Ge74"))
    assert compilations == []
    point = result.sel(mass=30, background_fraction=0.2).squeeze()
    assert_toys(point, "fp2", jaxdm.estimate_coupling(simulated("Ge74", 30, 0.2, 1), 30, 1.5))


def test_a_larger_capacity_is_used_and_changes_no_toy(cheap, reference, monkeypatch):
    lengths = watch_draws(monkeypatch)
    xr.testing.assert_allclose(jaxdm.run_study(cheap(), capacity=128), reference, rtol=1e-9, atol=0)
    assert set(lengths) == {128}


def watch_draws(monkeypatch):
    lengths, draw = [], streams._arrivals

    def watched(key, runs, capacity):
        lengths.append(capacity)
        return draw(key, runs, capacity)

    monkeypatch.setattr(streams, "_arrivals", watched)
    return lengths


def test_random_numbers_are_drawn_once_unless_they_are_too_many_to_keep(cheap, monkeypatch):
    draws = watch_draws(monkeypatch)
    kept = jaxdm.run_study(cheap(), workers=1)
    assert len(draws) == 1
    monkeypatch.setattr(runner, "_MAX_KEPT_SLOTS", 300 * 96 - 1)
    xr.testing.assert_identical(jaxdm.run_study(cheap(), workers=1), kept)
    assert len(draws) == 1 + cheap().points


def test_failed_toys_are_counted_and_are_misses(cheap):
    study = cheap(masses=100, background_fractions=0, events=2.5, toys=4000)
    point = jaxdm.run_study(study).squeeze()
    empty = int(point.fp_status_count.sel(status="too_few_events"))
    assert stats.binomtest(empty, 4000, np.exp(-2.5)).pvalue > 1e-3
    assert point.fp_status_count.sum() == 4000
    assert point.fp_failed == empty / 4000 == np.isnan(point.fp2_toy_value).mean()
    hits = (point.fp2_toy_lower < point.fp2_true) & (point.fp2_toy_upper > point.fp2_true)
    assert point.fp2_coverage == hits.sum() / 4000


def test_a_wimp_out_of_reach_is_counted_and_disturbs_no_other_point(cheap):
    result = jaxdm.run_study(cheap(masses=[1, 100], windows=(5, 100)))
    light, heavy = result.sel(mass=1), result.sel(mass=100)
    assert (light.fp_status_count.sel(status="out_of_reach") == 300).all()
    assert light.fp_median.isnull().all()
    assert (light.fp_coverage == 0).all()
    assert (heavy.fp_status_count.sel(status="ok") > 290).all()


def test_units_and_errors_are_there_and_toys_only_on_request(cheap, reference):
    result = jaxdm.run_study(cheap(keep_toys=False))
    assert "toy" not in result.dims
    assert all(result[name].equals(reference[name]) for name in result.data_vars)
    assert all("units" in variable.attrs for variable in result.data_vars.values())
    names = "mass_lower", "fp_median", "fp2_upper_error", "cross_section_true", "fp_scatter_error"
    assert [result[name].units for name in names] == ["GeV", "GeV-2", "GeV-4", "cm2", "1"]


def test_progress_counts_the_toys(cheap, capsys):
    reports = []
    jaxdm.run_study(cheap(masses=30), chunk_size=200, progress=lambda *now: reports.append(now))
    assert reports == [(done, 600) for done in (0, 200, 300, 500, 600)]
    jaxdm.run_study(cheap(masses=30), progress=True)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "100%" in printed.err


def test_a_chunk_of_large_data_sets_stays_small(cheap, monkeypatch):
    def measure(chunk):
        raise MemoryError(f"{len(chunk.runs)} toys")

    monkeypatch.setattr(runner, "run_chunk", measure)
    with pytest.raises(MemoryError, match=r"^1 toys"):
        jaxdm.run_study(cheap(events=5e6), chunk_size=300)


def test_threads_keep_the_order_look_only_a_little_ahead_and_do_not_nest():
    taken = []

    def work(item):
        time.sleep(0.01 * (item == 0))
        inner = set(map_in_threads(lambda _: threading.get_ident(), range(3)))
        return item, inner == {threading.get_ident()}

    results = map_in_threads(work, (taken.append(item) or item for item in range(100)), workers=2)
    assert next(results) == (0, True)
    assert len(taken) <= 10
    assert list(results) == [(item, True) for item in range(1, 100)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"workers": 0}, "number of workers"),
        ({"chunk_size": 2.5}, "chunk size"),
        ({"capacity": 0}, "capacity"),
        ({"capacity": 10**8}, "past the limit"),
        ({"workers": 2, "client": "address"}, "not both"),
        ({"client": 8786}, "Expected a Dask Client"),
        ({"client": ""}, "Expected a Dask Client"),
        ({"out": "."}, "is a folder"),
        ({"study": "study.toml"}, "read_study"),
    ],
)
def test_bad_arguments(cheap, arguments, message):
    with pytest.raises(jaxdm.InputError, match=message):
        jaxdm.run_study(**{"study": cheap(), **arguments})
