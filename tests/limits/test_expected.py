import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxdm
from jaxdm import ConstantBackground, Dataset, Detector, InputError, JaxdmWarning, Wimp, sensitivity
from jaxdm.io.limit_table import write_limits
from jaxdm.limits.runs import Runs
from jaxdm.plots.limits import plot_limits

CLEAN = Detector("Ge76", 1e4, (2, 50))


def with_flat(events, uncertainty=0.0):
    return CLEAN.replace(background=ConstantBackground(events=events, uncertainty=uncertainty))


def in_events(cross_section):
    return cross_section * float(jaxdm.expected_counts(CLEAN, Wimp(30, 1.0)))


@pytest.mark.parametrize(
    ("method", "events"),
    [("max-gap", 2.303), ("optimum-interval", 2.303), ("poisson", 2.303), ("profile", 2.44)],
)
def test_no_background_has_no_band_and_no_discovery_reach(method, events):
    band = sensitivity(CLEAN, [30], method=method)
    assert_allclose(in_events(band.limits), events, rtol=0.005)
    assert band.discovery is None


def test_the_counting_band_is_that_of_the_poisson_quantiles():
    band = sensitivity(with_flat(5), [30], method="poisson", discovery=False)
    for level in (0.16, 0.5, 0.84):
        seen = stats.poisson.ppf(level, 5)
        with_signal = stats.poisson.cdf(seen, 5 + in_events(band.quantile(level)))
        assert_allclose(with_signal / stats.poisson.cdf(seen, 5), 0.1, rtol=1e-4)
    assert f"{band.median[0]:.4g}" in repr(band)
    assert band.to_pandas()["upper_68"][0] == band.quantile(0.8413)[0]


@pytest.mark.parametrize("method", ["max-gap", "poisson", "profile"])
def test_the_band_holds_the_limits_of_other_background_only_runs(method):
    detector = with_flat(10, 0.3)
    band = sensitivity(detector, [30], method=method, discovery=False)
    runs = jaxdm.simulate(detector, Wimp(30, 0), seed=7, runs=2000, fluctuate=True, capacity=96)
    limits = jaxdm.upper_limits(runs, [30], method=method).cross_section
    for level in (0.5, 0.84):
        # Counts are whole, so many runs can have the quantile's own limit.
        edge = band.quantile(level) * np.array([0.999, 1.001])
        below, up_to = np.mean(limits < edge[None], axis=0)
        assert below - 0.05 < level < up_to + 0.05


@pytest.mark.long_running
def test_a_background_rich_detector_does_not_weaken_a_clean_one():
    clean, rich = with_flat(1), with_flat(3000, 0.2)
    alone = sensitivity(clean, [10, 100], toys=16_000, discovery=False)
    both = sensitivity(clean, rich, [10, 100], toys=16_000, discovery=False)
    assert np.all(both.median < alone.median + 2 * np.hypot(alone.error, both.error))
    with pytest.warns(JaxdmWarning, match="times weaker"):
        sensitivity([clean, rich], [100], method="poisson", discovery=False)


@pytest.mark.parametrize("background", [1e-4, 3, 1e4])
def test_the_discovery_reach_of_a_counting_experiment(background):
    needed = stats.poisson.isf(stats.norm.sf(3), background)
    reach = optimize.brentq(lambda s: stats.poisson.sf(needed, background + s) - 0.5, 0, 1e3)
    one_bin = Dataset.binned(with_flat(background), [2, 50], [0])
    assert_allclose(in_events(sensitivity(one_bin, [30]).discovery), reach, rtol=0.02)


def test_data_size_a_free_background_and_detectors_declare_it():
    data = Dataset(with_flat(1, "free"), np.linspace(2.5, 49.5, 16))
    fitted = sensitivity(data, [30], discovery=False).median
    declared = [sensitivity(with_flat(n, "free"), [30], discovery=False).median for n in (1, 16)]
    assert_allclose(fitted, declared[1], rtol=0.08)
    assert fitted > 1.5 * declared[0]


def test_data_that_a_band_cannot_describe():
    with pytest.warns(JaxdmWarning, match="declares no background"):
        sensitivity(Dataset(CLEAN, [5.0]), [30], method="poisson")
    with pytest.raises(InputError, match="binned"):
        sensitivity(Dataset.binned(with_flat(3), [2, 50], [3]), [30], method="max-gap")
    with pytest.warns(JaxdmWarning, match="No limit at 1 GeV"):
        band = sensitivity(with_flat(5), [1, 30])
    assert band.status_name == ["out_of_reach", "ok"]
    assert np.isnan([band.median[0], band.discovery[0]]).all()


def test_a_detector_beside_data_leaves_their_free_background_fitted():
    data = Dataset(with_flat(1, "free"), np.linspace(2.5, 49.5, 16))
    idle = CLEAN.replace(exposure=1e-3)
    alone, both = (sensitivity(own, [30], discovery=False) for own in (data, [data, idle]))
    assert abs(both.median - alone.median) < 3 * np.hypot(alone.error, both.error)


def test_a_free_background_in_one_bin_leaves_nothing_to_discover():
    with pytest.warns(JaxdmWarning, match="can absorb it"):
        band = sensitivity(Dataset.binned(with_flat(10, "free"), [2, 50], [10]), [30], toys=200)
    assert band.discovery == np.inf


@pytest.mark.parametrize(
    "other",
    [
        {"method": "max-gap"},
        {"confidence": 0.95},
        {"halo": jaxdm.StandardHalo(v0=240)},
        {"interaction": jaxdm.SpinIndependent(1, 0.5)},
    ],
    ids=lambda other: next(iter(other)),
)
def test_a_limit_takes_no_band_of_other_settings(other, tmp_path):
    band = sensitivity(with_flat(5), [30], method="poisson", discovery=False)
    limits = jaxdm.upper_limits(Dataset(with_flat(5), [9.0]), [30], **{"method": "poisson"} | other)
    with pytest.raises(InputError, match=f"the same {next(iter(other))}"):
        plot_limits(limits, expected=band)
    with pytest.raises(InputError, match="not the band"):
        write_limits(limits, tmp_path / "limit.csv", expected=band)


def test_the_failed_toys_of_the_discovery_reach_are_counted(monkeypatch):
    fit, spoilt = Runs.fit, []

    def failing_once(runs, signal=None):
        found = fit(runs, signal)
        if signal is None:
            return found
        spoilt.append(0)
        return found._replace(converged=np.arange(runs.size) > 0)

    monkeypatch.setattr(Runs, "fit", failing_once)
    with pytest.warns(JaxdmWarning, match="toys for the discovery reach did not converge"):
        band = sensitivity(with_flat(5), [30], method="poisson")
    assert band.failed_toys == len(spoilt)
