import math

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from jaxdm.limits.counting import poisson_limit
from jaxdm.limits.max_gap import max_gap_limit


def yellin_c0(gap, expected):
    """Equation 2 of arXiv:physics/0203002, in 60 digits."""
    with mpmath.workdps(60):
        x, mu = mpmath.mpf(gap), mpmath.mpf(expected)
        return sum(
            (k * x - mu) ** k * mpmath.exp(-k * x) / mpmath.factorial(k) * (1 + k / (mu - k * x))
            for k in range(min(int(mu / x), 300) + 1)
        )


@pytest.mark.parametrize("confidence", [0.5, 0.9, 0.95, 1 - 1e-9])
def test_the_limit_solves_yellins_equation(confidence):
    for share in [1 - 1e-9, 0.9, 0.51, 0.49, 0.3, 0.11, 0.013, 1.1e-3, 1.1e-5, 1.1e-7]:
        limit = max_gap_limit(share, confidence)
        assert_allclose(float(1 - yellin_c0(share * limit, limit)), 1 - confidence, rtol=1e-9)


def test_no_events_allow_2_303():
    assert_allclose([max_gap_limit(1.0, 0.9), poisson_limit(0, 0.9)], math.log(10), rtol=1e-14)


@pytest.mark.parametrize(("share", "toys"), [(0.7, 20000), (0.1, 20000), (2e-3, 2000)])
def test_signal_at_the_limit_leaves_so_large_a_gap_one_time_in_ten(share, toys):
    random = np.random.default_rng(0)
    counts = random.poisson(max_gap_limit(share, 0.9), toys)
    gaps = (random.exponential(size=count + 1) for count in counts)
    as_large = np.mean([gap.max() >= share * gap.sum() for gap in gaps])
    assert abs(as_large - 0.1) < 4 * math.sqrt(0.09 / toys)


@pytest.mark.parametrize(
    ("observed", "at_90", "at_95"), [(1, 3.89, 4.74), (3, 6.68, 7.75), (10, 15.41, 16.96)]
)
def test_poisson_limits_of_the_particle_data_group(observed, at_90, at_95):
    limits = poisson_limit(observed, 0.9), poisson_limit(observed, 0.95)
    assert_allclose(limits, [at_90, at_95], atol=0.005)


@pytest.mark.parametrize(("observed", "background"), [(0, 5), (3, 0.62), (2, 6), (10**6, 10**6)])
def test_a_known_background_follows_the_cls_rule(observed, background):
    signal = poisson_limit(observed, 0.9, background)
    with_signal, without = stats.poisson.cdf(observed, [signal + background, background])
    assert_allclose(with_signal / without, 0.1, rtol=1e-6)


@pytest.mark.parametrize(("observed", "background", "error"), [(3, 0.62, 0.31), (100, 90, 27)])
def test_an_uncertain_background_is_averaged_over(observed, background, error):
    prior = stats.gamma((background / error) ** 2, scale=error**2 / background)

    def chance(signal):
        means = np.linspace(0, background + 20 * error, 20001)
        return integrate.simpson(prior.pdf(means) * stats.poisson.cdf(observed, signal + means))

    limit = poisson_limit(observed, 0.9, background, error)
    assert_allclose(chance(limit) / chance(0), 0.1, rtol=1e-7)


def test_a_deficit_never_empties_the_limit():
    assert math.log(10) < poisson_limit(2, 0.9, 5000.0) < 2.31
