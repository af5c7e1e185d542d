import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxdm import ONE_SIGMA, Status
from jaxdm.studies.summary import STATISTICS, summarise

NAN, INF = np.nan, np.inf


def summary(numbers, truth, status=None, mass_status=None):
    numbers = np.array(numbers, float)
    status = np.zeros(numbers.shape[1], int) if status is None else np.array(status)
    mass_status = np.zeros_like(status) if mass_status is None else np.array(mass_status)
    return dict(zip(STATISTICS, summarise(numbers, status, truth, mass_status), strict=True))


def skewed_toys(rng, count):
    values = 1e-44 * rng.lognormal(0.1, 0.4, count)
    return values, values * rng.uniform(0.5, 0.9, count), values * rng.uniform(1.1, 2, count)


@pytest.mark.parametrize("count", [2, 7, 1000])
def test_values_are_those_of_numpy(count):
    values, lower, upper = toys = skewed_toys(np.random.default_rng(0), count)
    coverage = np.mean((lower < 1e-44) & (upper > 1e-44))
    expected = {
        "median": np.median(values),
        "lower": np.median(lower),
        "upper": np.median(upper),
        "deviation": np.median(values) / 1e-44 - 1,
        "scatter": np.ptp(np.quantile(values, stats.norm.cdf([-1, 1]))) / 2e-44,
        "width": np.median(upper - lower) / 1e-44,
        "coverage": coverage,
        "strict_coverage": coverage,
        "failed": 0,
    }
    found = {name: value for name, (value, _) in summary(toys, 1e-44).items()}
    assert found == pytest.approx(expected, rel=1e-12, abs=0)


def test_errors_are_the_scatter_of_repeated_studies():
    rng, repeats = np.random.default_rng(1), 2000
    studies = [summary(skewed_toys(rng, 500), 1e-44) for _ in range(repeats)]
    for name in STATISTICS.keys() - {"failed"}:
        values, errors = np.transpose([study[name] for study in studies])
        assert_allclose(errors.mean(), values.std(), rtol=4 / np.sqrt(2 * repeats), err_msg=name)


@pytest.mark.parametrize("hits", [0, 13, 20])
def test_the_error_of_a_share_is_wilsons(hits):
    upper = np.where(np.arange(20) < hits, 2.0, 0.9)
    _, error = summary([np.full(20, 0.5), np.zeros(20), upper], 1.0)["coverage"]
    low, high = stats.binomtest(hits, 20).proportion_ci(ONE_SIGMA, "wilson")
    assert_allclose(error, (high - low) / 2, rtol=1e-9)


@pytest.mark.parametrize(
    ("status", "toy"),
    [
        (Status.TOO_FEW_EVENTS, (NAN, NAN, NAN)),
        (Status.NOT_CONVERGED, (50, 0, 100)),
        (Status.NO_SIGNAL, (NAN, 0, INF)),
    ],
)
def test_a_failed_toy_is_a_miss_and_enters_no_median(status, toy):
    found = summary(
        np.transpose([(9, 8, 11), (10, 9, 12), (14, 13, 15), toy]), 10, [0, 0, 0, status]
    )
    names = "median", "lower", "upper", "coverage", "failed"
    assert [found[name][0] for name in names] == [10, 9, 12, 0.5, 0.25]


def test_toys_off_the_scale_are_ranked_at_its_ends():
    toys = [(9, 8, 11), (12, 11, 13), (NAN, 5, INF), (NAN, NAN, NAN), (NAN, 0, 4)]
    status = [0, 0, Status.UNBOUNDED_MASS, Status.UNBOUNDED_MASS, Status.NEGATIVE_MASS]
    found = summary(np.transpose(toys), 10, status, status)
    names = "median", "lower", "upper", "scatter", "coverage", "strict_coverage", "failed"
    assert [found[name][0] for name in names] == [12, 8, 13, INF, 0.4, 0.2, 0]


def test_a_coupling_is_ranked_at_zero_only_if_its_own_signal_drowned():
    toys = np.transpose([(9, 8, 11), (12, 11, 13), (NAN, NAN, NAN)])
    status = [0, 0, Status.BACKGROUND_EXCEEDS_SIGNAL]
    assert summary(toys, 10, status)["median"][0] == 9
    assert summary(toys, 10, status, mass_status=status)["median"][0] == 10.5


def test_one_toy_has_a_median_with_no_error():
    assert_allclose(summary([[2], [1], [3]], 2)["median"], [2, NAN])
