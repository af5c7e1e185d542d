import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

from jaxdm import (
    ConstantBackground,
    Detector,
    ExponentialBackground,
    InputError,
    TabulatedBackground,
)

TABLE = ([0, 10, 10, 60], [1, 3, 2, 0.5])
ENERGIES = np.array([0, 4.9, 5, 12, 49, 50, 70, 100, 120.0])


def declared(background):
    return Detector("Ge76", 1, (5, 100), background=background).background


@pytest.mark.parametrize(
    ("background", "shape", "low", "high"),
    [
        (ConstantBackground(events=7), lambda q: 1, 5, 100),
        (ConstantBackground(events=7, window=(0, 50)), lambda q: 1, 5, 50),
        (ExponentialBackground(events=7), lambda q: math.exp(-q / 76**0.6), 5, 100),
        (ExponentialBackground(2, events=7, window=(12, 200)), lambda q: math.exp(-q / 2), 12, 100),
        (ExponentialBackground(1e12, events=7), lambda q: 1, 5, 100),
        (TabulatedBackground(*TABLE, events=7), lambda q: np.interp(q, *TABLE), 5, 60),
    ],
)
def test_rate_and_cumulative_against_quadrature(background, shape, low, high):
    def below(energy):
        return quad(shape, low, np.clip(energy, low, high), points=[10], epsabs=0)[0]

    rates, cumulative = evaluate(declared(background))
    expected = [shape(q) * (low <= q <= high) for q in ENERGIES]
    assert_allclose(rates, 7 * np.array(expected) / below(high), rtol=1e-9)
    assert_allclose(cumulative, [7 * below(q) / below(high) for q in ENERGIES], rtol=1e-9)


@jax.jit
def evaluate(background):
    return background.rate(ENERGIES), background.cumulative(ENERGIES)


def test_a_steep_exponential_far_above_zero_does_not_underflow():
    rates, cumulative = evaluate(declared(ExponentialBackground(0.001, events=7)))
    assert_allclose([rates[2], cumulative[-1]], [7000, 7], rtol=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ConstantBackground(events=-1), "expected events"),
        (lambda: ConstantBackground(events=1, uncertainty=math.nan), "uncertainty"),
        (lambda: ConstantBackground(events=1, window=(50, 0)), "reversed"),
        (lambda: ExponentialBackground(0, events=1), "scale"),
        (lambda: ConstantBackground(events=1).rate(3), "no window yet"),
        (lambda: declared(ConstantBackground(events=1, window=(0, 5))), "outside"),
        (lambda: declared(TabulatedBackground([0, 4, 50], [1, 0, 0], events=1)), "zero from 5"),
        (lambda: declared(0.2), "ExponentialBackground"),
    ],
)
def test_bad_backgrounds(make, message):
    with pytest.raises(InputError, match=message):
        make()
