import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxdm
from jaxdm import ConstantBackground, Dataset, Detector, InputError, JaxdmWarning, significance

CLEAN = Detector("Ge76", 1e4, (2, 50))
EVENTS = [2.4, 3.1, 4.6, 7.4, 18.0, 26.5, 41.2, 47.7]


def with_flat(events, uncertainty=0.0, **options):
    flat = ConstantBackground(events=events, uncertainty=uncertainty, **options)
    return CLEAN.replace(background=flat)


def test_the_values_of_a_brute_force_calculation():
    masses = [5, 6, 7, 8.5, 10, 13, 20, 50, 1000]
    found = significance(Dataset(with_flat(5), EVENTS), masses, toys=40_000)
    for p, expected in ((found.local_p, 0.0014), (found.global_p, 0.0057)):
        # Both had 40,000 toys.
        assert abs(p - expected) < 3 * np.sqrt(2 * expected / 40_000)
    assert_allclose(
        stats.norm.sf([found.local_sigma, found.global_sigma]), [found.local_p, found.global_p]
    )
    assert f"at {found.mass:g} GeV" in repr(found)
    assert found.to_pandas()["global_p"][0] == found.global_p


def test_one_bin_gives_the_poisson_tail_with_no_trials_factor():
    counts = np.array([1, 3, 6, 9])
    found = significance(Dataset.binned(with_flat(3), [2, 50], counts[:, None]), [10, 100])
    assert len(found) == 4
    assert_allclose(found.local_p, stats.poisson.sf(counts - 1, 3), atol=4e-4)
    assert_allclose(found.global_p, found.local_p)
    assert_allclose(found.signal_events, np.maximum(counts - 3, 0), atol=0.01)
    assert "No excess" in repr(found[0])


@pytest.mark.parametrize("uncertainty", [0.0, 0.3])
def test_background_alone_gives_uniform_global_p_values(uncertainty):
    options = {"seed": 1, "runs": 2000, "fluctuate": True, "capacity": 96}
    runs = jaxdm.simulate(with_flat(10, uncertainty), jaxdm.Wimp(30, 0), **options)
    found = significance(runs, [5, 10, 30, 1000])
    assert stats.kstest(found.global_p, "uniform").pvalue > 1e-3
    assert np.all(found.global_p >= found.local_p)
    assert np.mean(found.local_p < 0.05) > 0.075


def test_an_excess_beyond_the_toys_is_a_bound():
    found = significance(Dataset(with_flat(5), np.linspace(2.1, 6, 16)), [10, 30], toys=999)
    assert found.local_p == found.global_p == 1e-3
    assert found.local_is_bound
    assert found.global_is_bound
    assert found.asymptotic_sigma > 6
    assert "p < 0.001" in str(found)
    assert "extrapolated" in str(found)


@pytest.mark.parametrize(
    ("datasets", "message"),
    [
        (Dataset(CLEAN, EVENTS), "Ge76 declares none"),
        (Dataset(with_flat(0), EVENTS), "Ge76 declares none"),
        ([Dataset(with_flat(5), EVENTS), Dataset(CLEAN, [])], "Ge76_2 declares none"),
        (Dataset(with_flat(5, window=(3, 50)), EVENTS), "seen at 2.4 keV"),
    ],
)
def test_what_background_cannot_give_is_refused(datasets, message):
    with pytest.raises(InputError, match=message):
        significance(datasets, [30])


def test_masses_out_of_reach_are_left_out_of_the_scan():
    data = Dataset(with_flat(5), EVENTS)
    with pytest.warns(JaxdmWarning, match="No significance at 1 GeV"):
        assert list(significance(data, [1, 30], toys=100).masses) == [30]
    with pytest.raises(InputError, match="No mass is within reach"):
        significance(data, [1])
