"""Everything that passes through ArviZ: results, diagnostics, saved files and plots."""

import dataclasses
import warnings
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import jaxdm
from jaxdm import InputError, JaxdmWarning, SpinIndependent
from jaxdm.io.fit_files import load_fit, save_fit
from jaxdm.likelihood.arviz_data import arviz
from jaxdm.likelihood.diagnostics import Diagnostics, r_hat_and_ess
from jaxdm.likelihood.pieces import observe, sample
from jaxdm.plots.fits import plot_fit, plot_predictive_spectrum, plot_region, plot_speed_band

SAVED = Path(__file__).parents[1] / "data" / "fit-v1.nc"


@pytest.fixture(scope="module")
def result(germanium, short):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains|.* diverged", JaxdmWarning)
        return jaxdm.fit(germanium(mass=25), **short)


def test_the_posterior_is_arviz_data(result):
    data = result.posterior
    assert data.posterior["mass"].shape == data.sample_stats["diverging"].shape == (4, 400)
    assert result.diagnostics.ess["mass"] == pytest.approx(float(arviz().ess(data)["mass"]), 0.05)
    assert result.diagnostics.r_hat["mass"] == pytest.approx(float(arviz().rhat(data)["mass"]))
    summary = arviz().summary(data, var_names=["log10_cross_section"])
    assert float(summary["mean"].iloc[0]) == pytest.approx(-44, abs=0.5)
    assert result.posterior_estimates["cross_section"].ok
    assert "log-uniform from 1e-50 to 1e-30" in str(result)


@pytest.mark.parametrize("array", [np.asarray, jnp.asarray])
def test_diagnostics_work_on_tiny_numbers_and_see_bad_chains(array):
    draws = array(np.random.default_rng(0).normal(10, 1, (4, 1000)) * 1e-45)
    r_hat, ess = r_hat_and_ess(draws)
    assert r_hat < 1.01
    assert ess == pytest.approx(4000, rel=0.15)
    assert r_hat_and_ess(draws + np.array([[0], [0], [0], [2e-45]]))[0] > 1.2
    assert r_hat_and_ess(np.ones((2, 100))) == (np.inf, 0)


@pytest.mark.parametrize(
    ("numbers", "complaint", "failed"),
    [
        ((1.02, 900, 0), "disagree", False),
        ((1.2, 900, 0), "disagree", True),
        ((1.0, 20, 0), "only 20 independent", True),
        ((1.0, 900, 3), "3 of 1000 draws diverged", False),
        ((1.0, 900, 80), "80 of 1000 draws diverged", True),
    ],
)
def test_bad_chains_are_named(numbers, complaint, failed):
    found = Diagnostics({"mass": numbers[0]}, {"mass": numbers[1]}, numbers[2], 1000)
    (text,) = found.complaints
    assert complaint in text
    assert found.failed == failed


def test_a_posterior_against_the_priors_edge_warns(germanium, short, result):
    with pytest.warns(JaxdmWarning) as caught:
        cut = jaxdm.fit(germanium(mass=200), priors={"mass": (5, 60)}, **short)
    assert any("upper end of its range, 60" in str(warning.message) for warning in caught)
    assert cut.posterior_estimates["mass"].status_name == "at_boundary"
    assert not any("edge" in text for text in result.warnings)


def test_predictions_add_up_to_the_fitted_events(result):
    predictions = result.groups["predictions"]
    posterior = result.groups["posterior"].sel(draw=predictions["draw"])
    # The bins stop at twice the last event's energy, and so miss a little.
    for part, total in (("signal", "signal_events"), ("background", "background_Ge76")):
        binned = predictions[part].sum(("dataset", "bin"))
        np.testing.assert_allclose(binned.mean(), posterior[total].mean(), rtol=0.03)
    halo = jaxdm.StandardHalo().speed_distribution(predictions["speed"].values)
    np.testing.assert_allclose(predictions["speed_distribution"][1, 7], halo, rtol=1e-9, atol=1e-15)


def test_the_regions_shadow_is_the_profile_interval(result):
    region, best = result.region, result.best_fit
    inside = region.delta_chi2 < 1
    assert -0.01 < region.delta_chi2.min() < 0.1
    for grid, found in ((region.mass, best.mass), (region.cross_section, best.cross_section)):
        ends = grid[inside].min(), grid[inside].max()
        np.testing.assert_allclose(ends, [found.lower, found.upper], rtol=0.05)


def test_a_saved_fit_reads_back_here_and_in_arviz(result, tmp_path):
    path = tmp_path / "fit.nc"
    save_fit(result, path)
    assert load_fit(path).to_dict() == result.to_dict()
    opened = arviz().from_netcdf(path)
    np.testing.assert_array_equal(opened.posterior["fp2"], result.groups["posterior"]["fp2"])
    opened.close()
    with pytest.raises(InputError, match="exists"):
        save_fit(result, path)


def test_the_first_format_still_opens():
    saved = load_fit(SAVED)
    assert saved.best_fit.mass.value == pytest.approx(8.6, rel=0.05)
    assert saved.posterior.posterior["mass"].ndim == 2
    assert saved.priors["mass"] == "log-uniform from 1 to 3000"
    plt.close(plot_fit(saved))


def test_other_files_are_refused(tmp_path):
    (tmp_path / "text.nc").write_text("not NetCDF")
    newer = xr.Dataset(attrs={"format": "jaxdm-fit", "format_version": 3})
    newer.to_netcdf(tmp_path / "newer.nc", engine="h5netcdf")
    xr.Dataset().to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    expected = {"text": "Cannot read", "absent": "Cannot read", "newer": "newer", "other": "not a"}
    for name, message in expected.items():
        with pytest.raises(InputError, match=message):
            load_fit(tmp_path / f"{name}.nc")


def test_plots_show_the_fit(result, germanium):
    figure, axes = plt.subplots(1, 3)
    assert plot_region(result, axes[0]) is axes[0]
    best = next(line for line in axes[0].lines if line.get_label() == "best fit")
    assert best.get_xdata()[0] == result.best_fit.mass.value
    events = plot_predictive_spectrum(result, ax=axes[1]).lines[0]
    assert np.sum(events.get_ydata()) == germanium(mass=25).count
    speeds, density = plot_speed_band(result, axes[2]).lines[0].get_data()
    assert np.trapezoid(density, speeds) == pytest.approx(1e3, rel=1e-3)
    plt.close(figure)
    with pytest.raises(InputError, match="needs a posterior"):
        plot_speed_band(dataclasses.replace(result, groups={}))


def test_the_pointwise_terms_add_up_to_the_likelihood_and_serve_loo(result, germanium):
    run, terms = germanium(mass=25), result.groups["log_likelihood"]["events"]
    assert terms.shape == (4, 400, run.count)
    draw = result.groups["posterior"].isel(chain=2, draw=77)
    events = float(draw["background_Ge76"])
    wimp = jaxdm.Wimp(float(draw["mass"]), float(draw["cross_section"]))
    exact = float(jaxdm.log_likelihood(run, wimp=wimp, backgrounds={"Ge76": events}))
    assert float(terms[2, 77].sum()) == pytest.approx(
        exact + ((events - 8) / 2.4) ** 2 / 2, abs=0.01
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        wrong = jaxdm.fit(run, priors={"mass": (300, 3000)}, warmup=200, draws=400)
        ranking = arviz().compare({"wrong": wrong.posterior, "right": result.posterior})
    assert list(ranking.index) == ["right", "wrong"]


def test_chains_at_the_greatest_tree_depth_warn_and_progress_is_reported(germanium):
    reports = []
    with pytest.warns(JaxdmWarning) as caught:
        jaxdm.fit(
            germanium(mass=25),
            # One narrow direction, and too short a warm-up to learn of it.
            priors={"background_Ge76": {"kind": "normal", "mean": 8, "sigma": 1e-3}},
            warmup=20,
            draws=20,
            progress=lambda *both: reports.append(both),
        )
    assert any("greatest tree depth, 8" in str(warning.message) for warning in caught)
    assert max(reports) == (80, 80)


def test_predictions_use_the_data_sets_that_observe_was_given(germanium):
    def halved(datasets, halo, priors):
        run = datasets["Ge76"]
        detector = run.detector.replace(exposure=run.detector.exposure / 2)
        kept = jaxdm.Dataset.from_arrays(detector, run.energies, run.weights * (run.energies < 30))
        observe({"Ge76": kept}, sample("mass", priors), halo, priors, None, SpinIndependent(2, 2))

    run = germanium()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxdmWarning)
        found = jaxdm.fit(run, model=halved, priors={"mass": 20}, warmup=50, draws=50)
    assert found.groups["observed_data"]["counts"].sum() == np.sum(run.events < 30) < run.count
    signal = found.groups["predictions"]["signal"].sum(("dataset", "bin"))
    whole = float(jaxdm.expected_counts(run.detector, jaxdm.Wimp(20, 1e-44))) / 1e-44
    expected = 4 / 2 * whole * found.groups["posterior"]["cross_section"].values
    np.testing.assert_allclose(signal, expected, rtol=0.01)
    assert (found.best_fit.fp2, found.interaction) == (None, "the model's own interaction")
    with pytest.raises(InputError, match="would be ignored"):
        jaxdm.fit(run, model=halved, priors={"mass": 20}, interaction=SpinIndependent(1, 0))


def test_a_fit_prints_and_tabulates_its_numbers(result):
    rows = result.to_pandas().set_index(["method", "parameter"])
    assert rows.loc[("profile", "mass"), "upper"] == result.best_fit.mass.upper
    assert rows.loc[("posterior", "mass"), "value"] == np.median(result.draws("mass"))
    assert f"mass = {result.best_fit.mass}" in repr(result)
    assert "spin-independent" in repr(result)
