import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdm
from jaxdm.limits.max_gap import max_gap_limit
from jaxdm.limits.optimum_interval import optimum_interval_limit


@pytest.mark.parametrize("confidence", [0.68, 0.9, 0.95])
def test_no_events_give_the_poisson_limit(confidence):
    assert_allclose(optimum_interval_limit(np.array([]), confidence), -np.log(1 - confidence))


def signal_alone(signal, runs):
    gaps = np.random.default_rng(1).exponential(size=(runs, int(signal + 6 * signal**0.5 + 8)))
    return np.minimum(gaps.cumsum(axis=1) / signal, 1)


@pytest.mark.parametrize("signal", [3.2, 4.3, 5.7, 7.6, 10.0, 28.0, 100.0])
def test_signal_alone_is_excluded_at_most_one_time_in_ten(signal):
    runs = 10_000 if signal < 50 else 3000
    covered = np.mean(optimum_interval_limit(signal_alone(signal, runs), 0.9) >= signal)
    # The error is that of these runs and of the calibration. Few events cannot hit 90% exactly.
    error = np.sqrt(0.09 / runs + 0.09 / 20_000)
    assert 0.9 - 3 * error < covered < (0.93 if signal < 20 else 0.9 + 3 * error)


@pytest.mark.parametrize(
    ("events", "power", "yellin"), [(3, 1, 7.619), (30, 3, 20.74), (1000, 2, 666.8)]
)
def test_the_limits_of_yellins_program(events, power, yellin):
    """From his UpperLim.f, as distributed with darklim 0.1.3."""
    positions = np.sort(np.random.RandomState(events).random_sample(events) ** power)
    assert_allclose(optimum_interval_limit(positions, 0.9), yellin, rtol=0.02)


def test_a_sparse_range_gives_a_stronger_limit_than_its_largest_gap():
    positions = np.r_[np.linspace(0, 0.2, 300), np.linspace(0.2, 1, 21)[1:-1]]
    assert 20 / 0.8 < optimum_interval_limit(positions, 0.9) < max_gap_limit(0.04, 0.9) / 2


@pytest.mark.parametrize(("events", "confidence"), [(5001, 0.9), (3, 0.999)])
def test_what_the_trials_cannot_reach_is_refused(events, confidence):
    dataset = jaxdm.Dataset(jaxdm.Detector("Ge76", 1, (0, 100)), np.linspace(1, 99, events))
    with pytest.raises(jaxdm.InputError, match="Use the method max-gap"):
        jaxdm.upper_limits(dataset, [50], method="optimum-interval", confidence=confidence)
