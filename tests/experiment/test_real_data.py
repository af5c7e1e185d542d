"""Bins, several backgrounds, units, and the checks that tracing cannot raise."""

import astropy.units as u
import jax
import jax.numpy as jnp
import numpy as np
import pint
import pytest
from astropy.constants import c
from astropy.table import Column
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxdm
from jaxdm import (
    ConstantBackground,
    Dataset,
    Detector,
    InputError,
    JaxdmWarning,
    LineBackground,
    TabulatedBackground,
    Wimp,
    simulate,
)
from jaxdm.experiment.naming import named_datasets

GE = Detector("Ge76", 1e4, (2, 60))
PINT = pint.UnitRegistry()


@pytest.mark.parametrize(
    ("exposure", "energies", "mass"),
    [
        (2 * u.t * u.yr, [3000, 8000] * u.eV, 5e4 * u.MeV),
        (2 * u.t * u.yr, Column([0.003, 0.008], unit="MeV"), 50 * u.GeV / c**2),
        (PINT("2 tonne * year"), [3 * PINT.keV, 8000 * PINT.eV], PINT("50 GeV / c**2")),
        ("2 tonne year", np.ma.array([3, 5, 8, np.nan], mask=[0, 1, 0, 1]), 50),
    ],
    ids=["astropy", "astropy table", "pint", "text and a mask"],
)
def test_quantities_are_converted(exposure, energies, mass):
    detector = Detector("Ge", exposure, [2000, 60000] * u.eV)
    assert_allclose([detector.exposure, *detector.window], [2000 * 365.25, 2, 60], rtol=1e-12)
    assert_allclose(Dataset(detector, energies).events, [3, 8], rtol=1e-12)
    wimp = Wimp(mass, 1e-8 * u.pbarn)
    assert_allclose([wimp.mass, wimp.cross_section], [50, 1e-44], rtol=1e-9)


def test_quantities_reach_the_plain_functions_or_are_refused():
    halo = jaxdm.StandardHalo(v0=220e3 * u.m / u.s)
    assert_allclose(halo.eta(3e7 * u.cm / u.s), jaxdm.StandardHalo(220).eta(300), rtol=1e-12)
    assert_allclose(
        jaxdm.max_energy(3e5 * u.m / u.s, 0.05 * u.TeV, 70), jaxdm.max_energy(300, 50, 70)
    )
    with pytest.raises(InputError, match="Give it in kg·day"):
        Detector("Ge", 3 * u.kg, (2, 60))
    with pytest.raises(InputError, match="plain numbers"):
        ConstantBackground(events=3 / u.keV)


@pytest.mark.parametrize("index", [10, -4, np.array([0, 3]), jnp.array(3)])
def test_a_run_beyond_a_batch_of_jax_arrays_is_an_error(index):
    batch = jax.device_put(Dataset.stack(GE, [[3.0], [4.0], [5.0]]))
    assert [run.events.tolist() for run in batch] == [[3], [4], [5]]
    with pytest.raises(IndexError):
        batch[index]


def test_an_uncertainty_in_percent_is_warned_of_where_it_was_written():
    with pytest.warns(JaxdmWarning, match="3000% .* write 0.3") as given:
        LineBackground(10, 0.1, events=5, uncertainty=30)
    assert given[0].filename == __file__


@pytest.mark.parametrize(
    ("energies", "message"),
    [([10, 60], "2 to 10 keV, where 2 events"), ([0, 30], "30 to 60 keV, where 1 events")],
)
def test_a_background_table_that_stops_short_is_warned_of(energies, message):
    def dataset(values, **options):
        table = TabulatedBackground(energies, values, events=3, **options)
        return Dataset(GE.replace(background=[table, ConstantBackground(events=1)]), [3, 5, 20, 40])

    with pytest.warns(JaxdmWarning, match=message):
        dataset([1, 1])
    assert dataset([1, 1], window=energies).count == 4
    assert dataset([0, 1] if energies[0] else [1, 0]).count == 4


def test_a_table_in_electronvolts_is_recognised():
    with pytest.raises(InputError, match="look like eV"):
        GE.replace(background=TabulatedBackground([2000, 60000], [1, 2], events=3))
    with pytest.warns(JaxdmWarning, match="look like eV"):
        GE.replace(efficiency=[[0, 0], [2000, 0.5], [5000, 0.8], [60000, 0.9]])


@pytest.mark.parametrize(
    ("build", "good", "bad"),
    [
        (lambda x: GE.replace(exposure=x), 1.0, -1.0),
        (lambda x: GE.replace(window=(x, 60)), 2.0, 70.0),
        (lambda x: GE.replace(efficiency=x), 0.8, 80.0),
        (lambda x: GE.replace(resolution=x), 0.1, -0.1),
        (lambda x: GE.replace(window=(2, x), efficiency=[[0, 0.5], [60, 0.5]]), 60.0, 90.0),
        (lambda x: GE.replace(efficiency=[[0, 0.5], [x, 0.6], [60, 0.5]]), 30.0, 70.0),
        (lambda x: GE.replace(background=LineBackground(x, 0.1, events=1)), 10.0, 100.0),
        (lambda x: GE.replace(background=ConstantBackground(events=1, window=(x, 99))), 9.0, 70.0),
    ],
)
def test_what_would_be_refused_is_invalid_under_jit(build, good, bad):
    with pytest.raises(InputError):
        build(bad)
    assert jax.jit(jax.vmap(lambda x: build(x).is_valid))(np.array([good, bad])).tolist() == [1, 0]


@pytest.mark.parametrize("transform", [jax.grad, lambda f: jax.jacfwd(jax.jit(f))])
def test_simulate_refuses_a_derivative(transform):
    def summed(mass):
        run = simulate(GE, Wimp(mass, 1e-44), seed=0, capacity=96)
        return (run.weights * run.energies).sum()

    with pytest.raises(InputError, match="forecast"):
        transform(summed)(50.0)


def test_backgrounds_are_named_add_up_and_fluctuate_each_by_its_own_error():
    parts = [
        ConstantBackground(events=58, uncertainty=0.3, name="compton"),
        LineBackground(10, 0.1, events=30, uncertainty="free"),
        LineBackground(30, 0.1, events=40, uncertainty=0.2),
    ]
    detector, runs = GE.replace(background=parts), 4000
    assert list(detector.backgrounds) == ["compton", "line", "line_2"]
    assert_allclose(detector.background.cumulative(10.1), 8.1 + 30 * stats.norm.cdf(1))
    batch = simulate(detector, Wimp(50, 0), seed=0, runs=runs, fluctuate=True)
    counts = batch.to_bins([2, 9, 11, 29, 31, 60]).weights
    flat, line = np.array([7, 2, 18, 2, 29]), np.array([0, 0, 0, 40, 0])
    mean = flat + line + [0, 30, 0, 0, 0]
    covariance = np.diag(mean) + 0.3**2 * np.outer(flat, flat) + 0.2**2 * np.outer(line, line)
    errors = np.sqrt(np.diag(covariance))
    assert np.all(abs(counts.mean(axis=0) - mean) < 4 * errors / runs**0.5)
    assert np.all(
        abs(np.cov(counts.T) - covariance) < 4 * np.outer(errors, errors) * (2 / runs) ** 0.5
    )
    later = simulate(detector, Wimp(50, 0), seed=0, first_run=7, fluctuate=True)
    assert_array_equal(later.events, batch[7].events)
    with pytest.raises(InputError, match="named 'compton'"):
        GE.replace(background=parts[:1] * 2)


def test_binning_counts_as_numpy_does():
    rng, edges = np.random.default_rng(0), np.array([2, 3, 3.5, 10, 59, 60])
    runs = [[], [2, 3, 60, 60], *(rng.uniform(0, 70, size) for size in (1, 47, 300))]
    binned = Dataset.stack(GE, runs).to_bins(edges)
    assert_array_equal(binned.weights, [np.histogram(run, edges)[0] for run in runs])
    assert len(binned) == 5
    assert binned[1].to_pandas()["counts"].tolist() == [1, 1, 0, 0, 2]


@pytest.mark.parametrize(
    ("edges", "counts", "message"),
    [
        ([2, 30, 60], [1, 2, 3], "one more edge"),
        ([0, 30, 60], [1, 2], "cuts through a bin"),
        ([2, 30, 50], [1, 2], "beyond the bins"),
        ([60, 30, 2], [1, 2], "must rise"),
        ([2, 30, 60], [1, -2], "not negative"),
    ],
)
def test_bad_bins(edges, counts, message):
    with pytest.raises(InputError, match=message):
        Dataset.binned(GE, edges, counts)


def test_bins_do_not_pass_as_events_nor_rates_as_counts():
    with pytest.warns(JaxdmWarning, match="not whole numbers"):
        binned = Dataset.binned(GE, [2, 30, 60], [0.3, 0.1])
    with pytest.raises(InputError, match=r"binned spectrum.*projection"):
        _ = binned.events


def test_data_sets_are_taken_in_every_way_but_a_files_halo_is_not_lost():
    run, other = pair = Dataset(GE, [3.0]), Dataset(GE, [4.0])
    for given in [pair, (list(pair),), (iter(pair),), ({"Ge76": run, "Ge76_2": other},)]:
        assert list(named_datasets(given)) == ["Ge76", "Ge76_2"]
    assert list(named_datasets(jaxdm.Analysis({"a": run}))) == ["a"]
    with pytest.raises(InputError, match=r"halo=analysis\.halo"):
        named_datasets(jaxdm.Analysis({"a": run}, jaxdm.StandardHalo(220)))


def test_an_estimate_shows_itself():
    batch = jaxdm.Estimate(
        *np.array([[2.0, 3, np.nan], [1, 2, 5], [4, 5, np.inf]]), np.array([0, 0, 4])
    )
    assert (len(batch), float(batch[1])) == (3, 3)
    assert "2 [1, 4]" in repr(batch[0])
    assert "2 ok, 1 unbounded_mass" in repr(batch)
    assert batch.to_pandas()["status"].tolist() == ["ok", "ok", "unbounded_mass"]


def test_an_expected_data_set_in_fine_bins_is_the_integral_of_its_spectrum():
    detector, edges = jaxdm.Detector("Ge76", 1e4, (0, 100)), np.linspace(0, 100, 1001)
    binned = jaxdm.spectrum_dataset(detector, lambda x: np.exp(-x / 30)).to_bins(edges)
    np.testing.assert_allclose(binned.weights, -30 * np.diff(np.exp(-edges / 30)), rtol=3e-3)


@pytest.mark.parametrize("width", [0.02, 0.001])
def test_an_expected_data_set_holds_all_of_a_narrow_line(width):
    line = jaxdm.LineBackground(8.05, width, events=100)
    detector = jaxdm.Detector("Ge76", 1e4, (0.03, 16), background=line)
    expected = jaxdm.expected_dataset(detector, jaxdm.Wimp(50, 0))
    assert expected.count == pytest.approx(100, rel=1e-9)
    assert expected.weights @ expected.energies / 100 == pytest.approx(8.05, abs=0.03)


def test_a_background_that_keeps_the_old_targets_scale_is_warned_of():
    falling = jaxdm.ExponentialBackground(events=5)
    silicon = jaxdm.Detector("Si28", 1e4, (2, 50), background=falling)
    with pytest.warns(jaxdm.JaxdmWarning, match="keeps the default scale of Si28, 7.38 keV"):
        silicon.replace(target="Ge76")
    renewed = silicon.replace(target="Ge76", background=falling)
    assert renewed.background.scale == pytest.approx(76**0.6)
    given = silicon.replace(background=jaxdm.ExponentialBackground(9, events=5))
    assert given.replace(target="Ge76").background.scale == 9


def test_a_background_that_keeps_the_old_window_is_warned_of():
    flat = jaxdm.ConstantBackground(events=40)
    narrow = jaxdm.Detector("Ge76", 1e4, (2, 50), background=flat)
    with pytest.warns(jaxdm.JaxdmWarning, match="still ends where the old window did"):
        narrow.replace(window=(2, 100), background=narrow.background.with_events(80))
    assert narrow.replace(window=(2, 100), background=flat).background.window == (2, 100)
    assert narrow.replace(window=(5, 40), background=narrow.background).background.window == (5, 40)
