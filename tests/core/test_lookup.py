import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxdm.core.lookup import Lookup

TABLES = {
    "curved": (50 * np.linspace(0, 1, 700) ** 3, np.linspace(1, 100, 700)),
    "steps on the edges of cells": ([0, 0, 16, 16, 32, 32, 64], [0, 2, 3, 40, 41, 70, 90]),
    "short": ([0, 1e-300, 3e-300], [0, 5, 6]),
    "empty": ([0, 0], [0, 100]),
}


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_it_interpolates_as_numpy_does(table):
    x, y = np.array(table, float)
    around_knots = np.add.outer(x, [-1e-4, -1e-13, 0, 1e-13, 1e-4]).clip(0).ravel()
    values = np.r_[np.random.default_rng(0).uniform(0, 100, 99_999), around_knots, 1e7]
    values = np.stack([values, values[::-1]])
    expected = np.interp(values, x, y, right=120)
    assert_allclose(Lookup(x, y, right=120)(values), expected, rtol=1e-12, atol=0)
