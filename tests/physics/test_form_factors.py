import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxdm import Detector, InputError, helm, woods_saxon

MOMENTUM_SQUARED = 2 * 0.93149410242e-6 / 0.1973269804**2  # fm⁻² for each keV and nucleon


def radius_and_skin(function, mass_number):
    root = mass_number ** (1 / 3)
    if function is helm:
        return math.sqrt((1.23 * root - 0.6) ** 2 + 7 * (math.pi * 0.52) ** 2 / 3 - 4.05), 0.9
    return math.sqrt((1.2 * root) ** 2 - 5), 1.0


@pytest.mark.parametrize("function", [helm, woods_saxon])
def test_values_and_gradients_against_mpmath(function):
    energies = np.r_[0, np.geomspace(1e-9, 0.1, 5), np.geomspace(0.3, 1500, 25)]
    compiled = jax.jit(jax.vmap(jax.value_and_grad(function), (0, None)))
    for mass_number in (7.0, 76.0, 184.0):
        radius, skin = radius_and_skin(function, mass_number)

        def exact(energy, a=mass_number, radius=radius, skin=skin):
            q2 = energy * a * MOMENTUM_SQUARED
            # 3 j₁(x) / x is ₀F₁(; 5/2; −x²/4).
            return mpmath.hyp0f1(2.5, -q2 * radius**2 / 4) ** 2 * mpmath.exp(-q2 * skin**2)

        values, slopes = compiled(energies, mass_number)
        with mpmath.workdps(30):
            assert_allclose(values, [float(exact(mpmath.mpf(q))) for q in energies], rtol=1e-10)
            assert_allclose(slopes, [float(mpmath.diff(exact, q)) for q in energies], rtol=1e-10)


def test_helm_as_wimprates_gives_it():
    assert_allclose(jax.jit(helm)(30.0, 76.0), 0.5380748676, rtol=1e-6)


@pytest.mark.parametrize("function", [helm, woods_saxon])
def test_the_first_zero_is_that_of_the_bessel_function(function):
    radius, _ = radius_and_skin(function, 136)
    expected = (4.493409457909064 / radius) ** 2 / (136 * MOMENTUM_SQUARED)
    at_zero, beside = jax.jit(function)(np.array([expected, expected - 0.5]), 136.0)
    assert at_zero < 1e-12 * beside


@pytest.mark.parametrize(
    ("target", "form_factor", "message"),
    [
        ("Li6", "woods-saxon", 'A <= 6.*"helm"'),
        ("LiF", woods_saxon, "A <= 6"),
        ("Ge76", "woods_saxon", "Did you mean 'woods-saxon'"),
        ("Ge76", None, "Unknown form factor"),
        ("Ge76", lambda energy: jnp.exp(-energy), "mass_number"),
        ("Ge76", lambda energy, _: np.exp(-energy), "jax.numpy"),
    ],
)
def test_bad_form_factors(target, form_factor, message):
    with pytest.raises(InputError, match=message):
        Detector(target, 1, (0, 100), form_factor=form_factor)
