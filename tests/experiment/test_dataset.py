import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxdm import Dataset, Detector, InputError
from jaxdm.experiment.dataset import bucket_size, require_within_limits

DETECTOR = Detector("Ge76", 1, (5, 100))


@given(st.lists(st.lists(st.floats(0, 130), max_size=40), min_size=1, max_size=4))
def test_events_in_the_window_are_kept_and_the_others_counted(runs):
    batch = Dataset.stack(DETECTOR, runs)
    assert batch.batch_shape == (len(runs),)
    for index, run in enumerate(runs):
        inside = sorted(energy for energy in run if 5 <= energy <= 100)
        for dataset in (batch[index], Dataset(DETECTOR, run), Dataset(DETECTOR, run[::-1])):
            assert list(dataset.events) == inside
            assert (dataset.count, dataset.outside) == (len(inside), len(run) - len(inside))
            assert set(dataset.energies[len(inside) :]) <= {100}


def test_buckets_are_few_and_waste_little():
    events = np.arange(65, 20_000)
    sizes = np.array([bucket_size(count) for count in events])
    assert np.all((events <= sizes) & (sizes < events * 4 / 3))
    assert len(set(sizes)) < 30


def test_under_jit_bad_energies_give_nan_weights():
    make = jax.jit(lambda energies: Dataset(DETECTOR, energies))
    good = make(np.array([100, 2, 5.0]))
    assert (list(good.events), good.outside) == ([5, 100], 1)
    assert np.isnan(make(np.array([100, -2, 5.0])).weights).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Dataset(DETECTOR, [8, -1]), "not -1 .at position 1"),
        (lambda: Dataset(DETECTOR, [math.nan]), "finite"),
        (lambda: Dataset(DETECTOR, [math.inf]), "finite"),
        (lambda: Dataset(DETECTOR, "events.txt"), "numbers"),
        (lambda: Dataset(DETECTOR, [[8], [9]]), "Dataset.stack"),
        (lambda: Dataset("Ge76", [8]), "jaxdm.Detector"),
        (lambda: Dataset(DETECTOR, [8])[0], "not a batch"),
        (lambda: Dataset(DETECTOR, [8]).with_detector(Detector("Ge76", 1, (0, 9))), "window"),
        (lambda: Dataset.stack(DETECTOR, []), "at least one run"),
        (lambda: Dataset.stack(DETECTOR, [8, 9]), "flat list"),
        (lambda: Dataset.stack(DETECTOR, [[8], [-9]]), "of run 1"),
        (lambda: Dataset.stack(DETECTOR, [[8], [9]]).events, "Pick one"),
        (lambda: require_within_limits(10_000_001), "limit of 10,000,000"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(InputError, match=message):
        make()
