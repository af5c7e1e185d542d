import numpy as np
import pytest
from scipy import stats

import jaxdm
from docs.scripts.calibration import calibrate
from jaxdm import InputError
from jaxdm.likelihood.posteriors import sample_posteriors


def test_two_parameter_posterior_agrees_with_a_grid(germanium):
    run = germanium(signal=12, background=3)
    masses, cross_sections = np.geomspace(5, 1000, 301), np.geomspace(1e-45, 1e-42, 401)
    priors = {"mass": (5, 1000), "cross_section": (1e-45, 1e-42), "background_Ge76": 3}
    with pytest.warns(jaxdm.JaxdmWarning, match="end of a prior's range"):
        found = sample_posteriors(run, priors=priors, chains=16, keep_draws=True)

    def log_likelihood(mass):
        wimp, scale = jaxdm.Wimp(mass, 1e-44), cross_sections / 1e-44
        rates = np.outer(scale, jaxdm.recorded_rate(run.energies, run.detector, wimp)) + background
        return np.log(rates) @ run.weights - scale * float(
            jaxdm.expected_counts(run.detector, wimp)
        )

    background = np.asarray(run.detector.background.rate(run.energies))
    logarithm = np.array([log_likelihood(mass) for mass in masses])
    density = np.exp(logarithm - logarithm.max())
    assert found.ess > 1000
    for name, grid, other in (("mass", masses, 1), ("cross_section", cross_sections, 0)):
        marginal = np.trapezoid(density, axis=other)
        exact = np.cumsum(np.r_[0, marginal[1:] + marginal[:-1]])
        exact /= exact[-1]
        sampled = stats.ecdf(found.draws[name].ravel()).cdf.evaluate(grid)
        # Kolmogorov's 0.1% point, for the effective number of draws.
        assert np.abs(sampled - exact).max() < 1.95 / np.sqrt(found.ess)
        estimate = getattr(found, name)
        shares = np.interp([estimate.lower, estimate.value, estimate.upper], grid, exact)
        np.testing.assert_allclose(shares, [0.1587, 0.5, 0.8413], atol=1.95 / np.sqrt(found.ess))


@pytest.mark.long_running
def test_simulation_based_calibration():
    ranks, found = calibrate(40)
    assert found.mass.ok.mean() >= 0.9
    for rank in ranks.values():
        assert stats.kstest(rank, "uniform").pvalue > 0.003


@pytest.mark.long_running
def test_a_runs_draws_depend_only_on_the_seed_and_its_number(germanium, compilations):
    batch = germanium(runs=3)
    together = sample_posteriors(batch, seed=5, keep_draws=True).draws["mass"]
    last = batch[2]

    def alone(seed, number):
        return sample_posteriors(last, seed=seed, run_numbers=number, keep_draws=True).draws["mass"]

    np.testing.assert_array_equal(alone(5, 2), together[2])
    compilations.clear()  # a single run's best fit has its own compiled function
    assert not np.isin(alone(5, 1), together[2]).any()
    assert not np.isin(alone(6, 2), together[2]).any()
    assert compilations == []


@pytest.mark.filterwarnings("ignore:The posterior reaches the end")
def test_a_far_cross_section_only_scales_the_posterior(germanium):
    usual, far = (sample_posteriors(germanium(cross_section=s), chains=4) for s in (1e-44, 1e-38))
    assert far.cross_section.ok
    width = np.log(usual.cross_section.upper / usual.cross_section.lower) / 2
    assert abs(np.log(far.cross_section.value / usual.cross_section.value / 1e6)) < 0.4 * width


def test_empty_and_invalid_runs_do_not_disturb_a_batch(germanium):
    batch = germanium(runs=3)
    weights = batch.weights * np.array([[np.nan], [0.0], [1.0]])
    edited = jaxdm.Dataset.from_arrays(batch.detector, batch.energies, weights)
    found = sample_posteriors(edited, keep_draws=True)
    assert found.mass.status_name[0] == "invalid_input"
    assert np.isnan(found.draws["mass"][0]).all()
    assert np.isfinite(found.draws["cross_section"][1:]).all()
    assert found.at_prior_edge[1]
    # With no events, nothing above a few expected events is left.
    assert np.quantile(found.draws["signal_events"][1], 0.99) < 4.6
    assert found.mass.ok[2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"run_numbers": [0]}, "one for each run"),
        ({"chains": 1}, "2 or more"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_settings_are_refused(germanium, arguments, message):
    with pytest.raises(InputError, match=message):
        sample_posteriors(germanium(runs=3), **arguments)
