import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdm
from jaxdm.limits.max_gap import max_gap_limit
from jaxdm.limits.optimum_interval import optimum_interval_limit


@pytest.mark.parametrize("confidence", [0.68, 0.9, 0.95])
def test_no_events_give_the_poisson_limit(confidence):
    # Three times the binomial error of 10,000 trials, carried to the limit.
    tolerance = 3 * np.sqrt(confidence / (1 - confidence) / 10_000)
    expected = -np.log(1 - confidence)
    assert_allclose(optimum_interval_limit(np.array([]), confidence), expected, atol=tolerance)


@pytest.mark.parametrize("signal", [5.0, 30.0, 150.0])
def test_signal_alone_is_excluded_one_time_in_ten(signal):
    random, runs = np.random.default_rng(1), 2000
    limits = [
        optimum_interval_limit(np.sort(random.random(count)), 0.9)
        for count in random.poisson(signal, runs)
    ]
    assert_allclose(np.mean(np.less(limits, signal)), 0.1, atol=4 * np.sqrt(0.09 / runs))


def test_a_sparse_range_gives_a_stronger_limit_than_its_largest_gap():
    positions = np.r_[np.linspace(0, 0.2, 300), np.linspace(0.2, 1, 21)[1:-1]]
    assert 20 / 0.8 < optimum_interval_limit(positions, 0.9) < max_gap_limit(0.04, 0.9) / 2


@pytest.mark.parametrize(("events", "confidence"), [(5001, 0.9), (3, 0.999)])
def test_what_the_trials_cannot_reach_is_refused(events, confidence):
    dataset = jaxdm.Dataset(jaxdm.Detector("Ge76", 1, (0, 100)), np.linspace(1, 99, events))
    with pytest.raises(jaxdm.InputError, match="Use the method max-gap"):
        jaxdm.upper_limits(dataset, [50], method="optimum-interval", confidence=confidence)
