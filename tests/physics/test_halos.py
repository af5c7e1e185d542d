import math

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad

from jaxdm import (
    HaloMixture,
    InputError,
    ShiftedMaxwellian,
    StandardHalo,
    Stream,
    TabulatedHalo,
    halo_with_dark_disk,
    halo_with_stream,
)

LIGHT = 299792.458
TABLE = ([0, 100, 300, 300, 600, 700], [0, 2, 5, 3, 0, 0])

eta = jax.jit(lambda halo, speed: halo.eta(speed))
distribution = jax.jit(lambda halo, speed: halo.speed_distribution(speed))
eta_gradient = jax.jit(jax.grad(eta, argnums=(0, 1)))


def integral(function, low, high, kinks):
    points = [kink for kink in kinks if low < kink < high]
    return quad(function, low, high, points=points or None, epsabs=0, epsrel=1e-11)[0]


def gaussian_shell(speed, v0, v_earth, v_escape=math.inf):
    """v² × the Gaussian integrated over the directions that stay below the escape speed."""
    if v_earth == 0:
        return 2 * speed**2 * math.exp(-((speed / v0) ** 2)) * (speed <= v_escape)
    slowest, fastest = abs(speed - v_earth), min(speed + v_earth, v_escape)
    if slowest >= fastest:
        return 0.0
    with mpmath.workdps(40):
        v, earth = mpmath.mpf(speed), mpmath.mpf(v_earth)
        first, last = (mpmath.exp(-((u / v0) ** 2)) for u in (v - earth, min(v + earth, v_escape)))
        return float(v * v0**2 / (2 * earth) * (first - last))


def rest_frame_case(halo, v0, v_earth, v_escape):
    def shape(speed):
        return gaussian_shell(speed, v0, v_earth, v_escape)

    return halo, shape, v_earth + v_escape, [abs(v_escape - v_earth)]


def standard_case(*speeds):
    return rest_frame_case(StandardHalo(*speeds), *speeds)


def shifted_case(v0, v_earth, v_max):
    return (
        ShiftedMaxwellian(v0, v_earth, v_max),
        lambda v: gaussian_shell(v, v0, v_earth),
        v_max,
        [],
    )


CASES = {
    "standard": standard_case(238, 250.6, 544),
    "at rest": standard_case(220, 0, 544),
    "almost at rest": standard_case(220, 1, 544),
    "faster than escape": standard_case(220, 600, 400),
    "as fast as escape": standard_case(220, 544, 544),
    "shifted": shifted_case(220, 231, 700),
    "shifted at rest": shifted_case(220, 0, 700),
    "shifted beyond its cut": shifted_case(220, 500, 400),
    "stream": rest_frame_case(Stream(400, 20), 20 * 2**0.5, 400, 120),
    "cold stream": rest_frame_case(Stream(400, 0.1), 0.1 * 2**0.5, 400, 0.6),
    "disk": rest_frame_case(Stream(50, 50), 50 * 2**0.5, 50, 300),
    "table": (TabulatedHalo(*TABLE), lambda v: np.interp(v, *TABLE), 600, TABLE[0]),
    "box": (TabulatedHalo([200, 500], [7, 7]), lambda v: float(v >= 200), 500, [200]),
}


@pytest.mark.parametrize("name", CASES)
def test_distribution_and_eta_against_quadrature(name):
    halo, shape, top, kinks = CASES[name]
    area = integral(shape, 0, top, kinks)
    assert halo.max_speed == pytest.approx(top)
    for speed in top * np.array([0, 0.01, 0.21, 0.45, 0.7, 0.99, 0.9999]):
        expected = integral(lambda v: shape(v) / v, speed, top, kinks) / area
        assert_allclose(distribution(halo, speed), shape(speed) / area, rtol=1e-9)
        assert_allclose(eta(halo, speed), expected, rtol=1e-7)
    beyond = np.float64(1.001 * top)
    assert eta(halo, beyond) == distribution(halo, beyond) == 0


@pytest.mark.parametrize("name", ["standard", "at rest", "faster than escape", "shifted", "table"])
def test_the_gradient_of_eta_is_minus_the_distribution_over_the_speed(name):
    halo, _, top, _ = CASES[name]
    for speed in top * np.array([0.01, 0.3, 0.8, 0.9999, 1.5]):
        by_halo, by_speed = eta_gradient(halo, speed)
        assert_allclose(by_speed, -distribution(halo, speed) / speed, rtol=1e-7)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(by_halo))


def test_obscura():
    halo = StandardHalo(220, 250, 544)
    assert_allclose(LIGHT * eta(halo, 0.0), 1073.3369611520407, rtol=1e-9)
    assert_allclose(LIGHT * eta(halo, 300.0), 447.76034419713295, rtol=1e-9)
    assert_allclose(eta(StandardHalo(220, 0, 544), 300.0), 7.927642768080234e-4, rtol=1e-9)


@settings(max_examples=40)
@given(
    st.sampled_from([StandardHalo, ShiftedMaxwellian]),
    st.floats(100, 400),
    st.floats(0, 500, allow_subnormal=False),
    st.floats(300, 900),
)
def test_halos_integrate_to_one(kind, v0, v_earth, cut):
    halo = kind(v0, v_earth, cut)
    edges = np.sort([0, min(abs(cut - v_earth), halo.max_speed), halo.max_speed])
    nodes, weights = np.polynomial.legendre.leggauss(48)
    halves = np.diff(edges)[:, None] / 2
    speeds = edges[:-1, None] + halves * (nodes + 1)
    etas = np.asarray(eta(halo, speeds))
    # By parts, ∫ η dv = ∫ f₁ dv.
    for values in (np.asarray(distribution(halo, speeds)), etas):
        assert_allclose((halves * weights * values).sum(), 1, rtol=1e-8)
    assert np.all(etas >= 0)
    assert np.all(np.diff(etas.ravel()) <= 1e-12 * etas.max())


@pytest.mark.parametrize(
    ("mixture", "share", "stream", "density"),
    [
        (halo_with_stream(), 0.2, Stream(400, 20), 0.3),
        (halo_with_dark_disk(base=StandardHalo(density=0.4)), 0.25, Stream(50, 50), 0.4),
        (HaloMixture([StandardHalo(), Stream(800, 10, 0.1)]), 0.25, Stream(800, 10), 0.4),
    ],
)
def test_mixtures_are_weighted_sums(mixture, share, stream, density):
    speeds = np.linspace(0, 900, 96).reshape(2, 48)
    for function in (eta, distribution):
        smooth, cold = (np.asarray(function(halo, speeds)) for halo in (StandardHalo(), stream))
        assert_allclose(function(mixture, speeds), (1 - share) * smooth + share * cold, rtol=1e-9)
    assert mixture.density == pytest.approx(density)
    assert mixture.max_speed == pytest.approx(max(794.6, stream.max_speed))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: StandardHalo(v0=0), "v0"),
        (lambda: StandardHalo(v_earth=-1), "v_earth"),
        (lambda: StandardHalo(v_escape=math.inf), "v_escape"),
        (lambda: ShiftedMaxwellian(density=math.nan), "density"),
        (lambda: Stream(dispersion=0), "dispersion"),
        (lambda: TabulatedHalo([0, 100], [1, 1]), "0 at speed 0"),
        (lambda: HaloMixture([]), "list of halos"),
        (lambda: HaloMixture(["standard"]), "StandardHalo"),
        (lambda: HaloMixture([StandardHalo(), Stream()], [0.5, 0.6]), "add up to 1"),
        (lambda: HaloMixture([StandardHalo(), Stream()], 0.2), "2 fractions"),
        (lambda: halo_with_stream(20), "20% is 0.2"),
    ],
)
def test_bad_halos(make, message):
    with pytest.raises(InputError, match=message):
        make()
