import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from benchmarks.rates import corrected_wimprates
from jaxdm import InputError, ShiftedMaxwellian, StandardHalo, Target, Wimp, max_energy, rate

ENERGIES = np.array([1.0, 10.0, 30.0])
WIMP = Wimp(100, 1e-44)
NUCLEON, PROTON, LIGHT = 0.93149410242, 0.93827208816, 299792.458


def test_xenon_against_wimpy_and_a_separate_calculation():
    arguments = Wimp(100, 1e-46), "Xe131", StandardHalo(220, 230, 544)
    wimpy = rate([1.0023075, 9.9540083, 30.0939003], *arguments)
    assert_allclose(wimpy, [4.608231e-6, 2.520767e-6, 5.683085e-7], rtol=0.02)
    expected = [4.56610696e-6, 2.49320438e-6, 5.70283428e-7]
    assert_allclose(rate(ENERGIES, *arguments), expected, rtol=1e-6)


def test_the_papers_set_up_against_a_separate_calculation():
    values = rate(ENERGIES, WIMP, "Ge76", ShiftedMaxwellian(), "woods-saxon")
    assert_allclose(values, [1.57667493e-4, 1.12892853e-4, 5.16184256e-5], rtol=1e-6)
    assert_allclose(WIMP.fp2, 2.33437745e-17, rtol=1e-6)


@pytest.mark.parametrize("mass", [30.0, 100.0, 1000.0])
def test_against_wimprates(mass):
    wimp = Wimp(mass, 1e-45)
    reference, target, halo = corrected_wimprates(wimp)
    # Its units are random, so only a relative tolerance has a meaning.
    expected = reference(ENERGIES, epsabs=0)
    assert_allclose(rate(ENERGIES, wimp, target, halo), expected, rtol=1e-4)


def test_a_compound_is_the_sum_of_its_isotopes():
    def flat(energy, mass_number):
        return jnp.ones_like(energy) / mass_number**2

    # With A² cancelled, only η depends on the nucleus, and at Q = 0 not even that.
    expected = [
        sum(
            nucleus.mass_fraction * exact_eta(q, 100, nucleus.mass_number, StandardHalo())
            for nucleus in Target.parse("LiF").nuclei
        )
        for q in (0, 30)
    ]
    values = np.asarray(rate([0, 30], WIMP, "LiF", form_factor=flat))
    assert_allclose(values, exact_scale(100) * np.array(expected, float), rtol=1e-9)


def exact_scale(mass):
    """ρ σ / (2 m μ_p²) in SI units, brought to events/(kg·day·keV) for η in s/km."""
    kg_per_gev = 1.602176634e-10 / (LIGHT * 1e3) ** 2
    reduced = mass * PROTON / (mass + PROTON) * kg_per_gev
    return 0.3e6 * 1e-48 / (2 * mass * reduced**2) * 1e-3 * 86400 * 1.602176634e-16


def exact_eta(energy, mass, mass_number, halo):
    """The textbook closed forms, in mpmath, whose extra digits outlast their cancellations."""
    erf, exp, root_pi = mpmath.erf, mpmath.exp, mpmath.sqrt(mpmath.pi)
    nucleus = mass_number * mpmath.mpf(NUCLEON)
    x = LIGHT * mpmath.sqrt(nucleus * energy / 2e6) * (1 / nucleus + 1 / mpmath.mpf(mass)) / halo.v0
    y = mpmath.mpf(halo.v_earth) / halo.v0
    if isinstance(halo, ShiftedMaxwellian):
        z = mpmath.mpf(halo.v_max) / halo.v0
        area = erf(z + y) + erf(z - y) + (exp(-((z + y) ** 2)) - exp(-((z - y) ** 2))) / root_pi / y
        return (erf(x + y) - erf(x - y) - erf(z + y) + erf(z - y)) / (y * halo.v0 * area)
    z = mpmath.mpf(halo.v_escape) / halo.v0
    top, area = min(x + y, z), erf(z) - 2 * z * exp(-(z**2)) / root_pi
    return (erf(top) - erf(x - y) - 2 * (top - x + y) * exp(-(z**2)) / root_pi) / (
        2 * y * halo.v0 * area
    )


def no_form_factor(energy, _):
    return jnp.ones_like(energy)


@jax.jit
def rate_and_gradients(energy, wimp, halo):
    def germanium(energy, wimp, halo):
        return rate(energy, wimp, "Ge76", halo, no_form_factor)

    return jax.value_and_grad(germanium, argnums=(0, 1, 2))(energy, wimp, halo)


@pytest.mark.parametrize("halo", [StandardHalo(), ShiftedMaxwellian()], ids=["standard", "shifted"])
def test_values_and_gradients_at_zero_and_at_the_end_point(halo):
    def exact(energy, mass):
        return exact_scale(mass) * 76**2 * exact_eta(energy, mass, 76, halo)

    end = max_energy(halo.max_speed, 100, 76 * NUCLEON)
    for energy in (0.0, 1e-12, 1e-6, 20.0, end * (1 - 1e-3), end * (1 - 1e-6)):
        value, (by_energy, by_wimp, _) = rate_and_gradients(energy, WIMP, halo)
        with mpmath.workdps(60):
            q, m, step = mpmath.mpf(energy), mpmath.mpf(100), mpmath.mpf("1e-25")
            at, moved = exact(q, m), (exact(q + step, m), exact(q, m + step))
            expected = [at, *((other - at) / step for other in moved), at / 1e-44]
        found = [value, by_energy, by_wimp.mass, by_wimp.cross_section]
        assert_allclose(found, np.array(expected, float), rtol=1e-6)
    peak = rate_and_gradients(0.0, WIMP, halo)[0]
    for energy in (0.0, end * (1 - 1e-15), end, end * (1 + 1e-15), 1e3 * end):
        value, gradients = rate_and_gradients(energy, WIMP, halo)
        assert np.isfinite(jax.tree.leaves(gradients)).all()
        assert 0 <= value <= (1e-15 * peak if energy else peak)
    assert value == 0
    assert not np.any(jax.tree.leaves(gradients))


@settings(max_examples=40)
@given(st.floats(0.1, 1e5), st.floats(-50, -30), st.floats(0.01, 10))
def test_the_rate_scales_with_cross_section_and_density(mass, exponent, density):
    unit = np.asarray(rate(ENERGIES, Wimp(mass, 1), "Xe131", StandardHalo(density=1)))
    scaled = rate(ENERGIES, Wimp(mass, 10**exponent), "Xe131", StandardHalo(density=density))
    assert np.all(unit >= 0)
    assert_allclose(scaled, unit * 10**exponent * density, rtol=1e-12)


def test_a_scan_over_float32_masses_does_not_underflow():
    scan = jax.jit(jax.vmap(lambda mass: rate(ENERGIES, Wimp(mass, 1e-46), "Xe131")))
    expected = rate(ENERGIES, Wimp(100, 1e-46), "Xe131")
    assert_allclose(scan(np.float32([100]))[0], expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rate([1, -2], WIMP, "Ge76"), "energy.*not -2 .at position 1"),
        (lambda: rate([math.nan], WIMP, "Ge76"), "energy.*finite"),
        (lambda: rate(math.inf, WIMP, "Ge76"), "energy.*finite"),
        (lambda: rate(1, 100, "Ge76"), "jaxdm.Wimp"),
        (lambda: rate(1, WIMP, "Ge76", "standard"), "StandardHalo"),
        (lambda: rate(1, WIMP, "He4", form_factor="woods-saxon"), "A <= 6"),
        (lambda: Wimp(0, 1e-44), "mass"),
        (lambda: Wimp(math.inf, 1e-44), "mass"),
        (lambda: Wimp([10, 20], 1e-44), "jax.vmap"),
        (lambda: Wimp(100, -1e-44), "cross section"),
        (lambda: Wimp(100, math.nan), "cross section"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
