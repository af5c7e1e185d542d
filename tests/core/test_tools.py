import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad

from jaxdm import InputError
from jaxdm.core import validation
from jaxdm.core.files import atomic_write, require_writable
from jaxdm.core.linear import Factored
from jaxdm.core.piecewise import PiecewiseLinear
from jaxdm.core.quadrature import gauss_legendre, gauss_legendre_in_root, safe_sqrt

KNOTS, VALUES = [1.0, 2.0, 2.0, 5.0, 6.0], [0.5, 1.0, 3.0, 0.0, 2.0]
TABLE = PiecewiseLinear.checked("the table", KNOTS, VALUES)


@jax.jit
def value_integral_and_moment(a, b):
    return TABLE(a), TABLE.integral(b) - TABLE.integral(a), *TABLE.moments(a, b)


@given(st.floats(0, 7), st.floats(1e-6, 7))
def test_a_table_agrees_with_numpy_and_scipy(start, width):
    def integral(weight):
        return quad(lambda x: weight(x) * np.interp(x, KNOTS, VALUES), start, stop, points=KNOTS)[0]

    stop = start + width
    area = integral(lambda _: 1)
    expected = [
        np.interp(start, KNOTS, VALUES),
        area,
        area,
        integral(lambda x: x - (start + stop) / 2),
    ]
    assert_allclose(value_integral_and_moment(start, stop), expected, rtol=1e-12, atol=1e-13)


def test_the_moment_of_a_very_short_interval_keeps_its_digits():
    moment = value_integral_and_moment(3.0, 3.0 + 2**-30)[-1]
    assert_allclose(moment, -(2**-90) / 12, rtol=1e-12)


def test_a_table_does_not_follow_later_changes_to_its_arrays():
    values = np.ones(2)
    table = PiecewiseLinear.checked("the table", [0, 1], values)
    values *= 2
    assert list(table.y) == [1, 1]


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([1], [1], "two rows or more"),
        ([1, 2], [1, 2, 3], "equal length"),
        ([2, 1], [1, 1], "must rise"),
        ([1, 1], [1, 2], "must rise"),
        ([1, 2], [0, 0], "zero everywhere"),
        ([1, 2], [1, -1], "not -1 .at position 1"),
        ([1, math.nan], [1, 1], "not nan"),
    ],
)
def test_bad_tables(x, y, message):
    with pytest.raises(InputError, match=message):
        PiecewiseLinear.checked("the table", x, y)


def test_the_quadrature_rules_are_exact_where_they_should_be():
    edges = np.array([0.0, 1.0, 4.0])
    nodes, weights = map(np.asarray, jax.jit(gauss_legendre, static_argnums=1)(edges, 3))
    assert_allclose((weights * nodes**5).sum(), 4**6 / 6, rtol=1e-14)
    nodes, weights = map(np.asarray, jax.jit(gauss_legendre_in_root, static_argnums=1)(edges, 3))
    assert_allclose((weights / nodes**0.5).sum(), 4, rtol=1e-14)


def test_the_safe_root_has_a_gradient_at_zero():
    slope = jax.jit(jax.grad(safe_sqrt))
    assert [slope(0.0), slope(4.0)] == [0, 0.25]


@pytest.mark.parametrize(
    "value", [0, -1, math.nan, math.inf, "3", None, True, 1j, [1, 2], [1, [2]]]
)
def test_what_is_not_one_positive_number(value):
    with pytest.raises(InputError, match="The mass must be"):
        validation.positive("The mass", value)


def test_masked_values_are_refused():
    with pytest.raises(InputError, match="Energy"):
        validation.positive("Energy", np.ma.array([1, 2], mask=[0, 1]), scalar=False)


@pytest.mark.parametrize("value", [3, np.int8(3), np.float32(3), np.array(3.0)])
def test_scalars_become_python_floats(value):
    assert repr(validation.positive("x", value)) == "3.0"


def test_traced_numbers_become_float64():
    tiny = jax.jit(lambda x: validation.positive("x", x) * 1e-46)(jnp.float32(2))
    assert float(tiny) == 2e-46


@pytest.mark.parametrize(
    ("check", "value", "message"),
    [
        (validation.fraction, 20, "20% is 0.2"),
        (validation.probability, 1, "90% is 0.9"),
        (validation.whole_number, 2.5, "whole number"),
        (validation.whole_number, True, "whole number"),
        (validation.energy_window, (5, 5), "empty"),
        (validation.energy_window, (100, 5), "reversed"),
        (validation.energy_window, (-1, 5), "lower edge"),
        (validation.energy_window, (0, math.inf), "upper edge"),
        (validation.energy_window, 100, "two energies"),
    ],
)
def test_other_checks(check, value, message):
    with pytest.raises(InputError, match=message):
        check("It", value)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "new" / "result.csv"
    with atomic_write(path) as temporary:
        temporary.write_text("old")

    def fail_halfway():
        with atomic_write(path) as temporary:
            temporary.write_text("ne")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail_halfway()
    assert {file: file.read_text() for file in path.parent.iterdir()} == {path: "old"}


def test_paths_are_checked_before_the_work(tmp_path):
    path = tmp_path / "result.csv"
    path.touch()
    assert require_writable(path, overwrite=True) == path
    assert require_writable(tmp_path / "a" / "b.csv", overwrite=False).name == "b.csv"
    for bad, message in [(path, "--overwrite"), (tmp_path, "is a folder"), (path / "x", "Cannot")]:
        with pytest.raises(InputError, match=message):
            require_writable(bad, overwrite=False)


def test_a_batch_of_systems_is_solved_one_by_one_and_has_its_derivative():
    roots = np.random.default_rng(0).normal(size=(7, 3, 3))
    matrices, right = roots @ roots.transpose(0, 2, 1) + np.eye(3), np.array([1.0, 2.0, 3.0])

    def solutions(scale):
        return jax.vmap(lambda own: Factored.of(scale * own).solve(right))(matrices)

    expected = np.linalg.inv(matrices) @ right
    np.testing.assert_allclose(solutions(1.0), expected, rtol=1e-10)
    for derivative in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(derivative(solutions)(2.0), -expected / 4, rtol=1e-10)
    # LAPACK on a batch can wait for itself.
    calls = [own for own in jax.jit(solutions).lower(1.0).as_text().split("\n") if "lapack" in own]
    assert calls
    assert not any("tensor<7x" in call for call in calls)
