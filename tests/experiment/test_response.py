import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import simpson
from scipy.stats import norm

from jaxdm import (
    Detector,
    HaloMixture,
    InputError,
    Resolution,
    ShiftedMaxwellian,
    StandardHalo,
    Stream,
    TabulatedHalo,
    Target,
    Wimp,
    cumulative_counts,
    expected_counts,
    exposure_for,
    halo_with_dark_disk,
    halo_with_stream,
    max_energy,
    rate,
    recorded_rate,
)

XENON = Target.parse("Xe131")
# One structure of halo and of efficiency serves most tests, which then share their compilations.
SMOOTH = halo_with_stream(0)
POINTS = 20_001


def stepped(energy, below=0.01):
    return [[0, below], [energy, below], [energy, 0.9], [3000, 0.5]]


PERFECT = [[0, 1], [1, 1], [2, 1], [3000, 1]]


def xenon(window, efficiency=PERFECT, resolution=None):
    return Detector(XENON, 1.0, window, efficiency=efficiency, resolution=resolution)


def end_point(mass, speed=794.6):
    return max_energy(speed, mass, XENON.mass)


def integrate_spectrum(weight, low, high, wimp, halo, target=XENON):
    """∫ dR/dQ × weight dQ, by Simpson's rule in √Q on a very fine grid."""
    roots = np.linspace(low**0.5, high**0.5, POINTS)
    energies = np.clip(roots**2, max(low * (1 + 1e-15), 1e-30), high * (1 - 1e-15))
    spectrum = np.asarray(rate(energies, wimp, target, halo))
    return simpson(2 * energies**0.5 * spectrum * weight(energies), x=roots)


def counts_by_quadrature(window, efficiency, wimp, halo, target=XENON):
    x, y = np.transpose(efficiency)
    top = min(window[1], max_energy(float(halo.max_speed), wimp.mass, target.mass))
    edges = np.unique(np.clip(np.r_[x, window], window[0], top))
    return sum(
        integrate_spectrum(lambda q: np.interp(q, x, y), low, high, wimp, halo, target)
        for low, high in itertools.pairwise(edges)
    )


@pytest.mark.parametrize(("target", "exposure"), [("Ge76", 12202.8), ("Si28", 78768.0)])
def test_the_exposure_for_fifty_events(target, exposure):
    detector = Detector(target, 3.0, (0, 100), form_factor="woods-saxon")
    found = exposure_for(50, detector, Wimp(100, 1e-44), ShiftedMaxwellian())
    assert_allclose(found, exposure, rtol=1e-5)


HARD_CASES = {
    "plain": (100, (0, 100), PERFECT, SMOOTH),
    "barely reaching": (8, (end_point(8) * 0.999, 100), PERFECT, SMOOTH),
    "reaching by a hair": (8, (end_point(8) * (1 - 1e-6), 100), PERFECT, SMOOTH),
    "barely reaching the onset": (8, (0, 100), stepped(end_point(8) * 0.999, 0), SMOOTH),
    "steep": (6, (1, 100), [[0, 0], [2, 1e-4], [2.05, 0.9], [100, 0.9]], SMOOTH),
    "wide with a step": (7000, (0, 3000), stepped(17.3), SMOOTH),
    "very light": (0.3, (0, 3000), stepped(0.004), SMOOTH),
    "stream": (50, (5, 100), stepped(20), halo_with_stream()),
    "cold fast stream": (20, (5, 100), stepped(25), halo_with_stream(0.5, 700, 0.2)),
    "dark disk": (4000, (0.3, 3000), stepped(1.2), halo_with_dark_disk()),
    "cold dark disk": (4000, (0.3, 3000), stepped(0.32), halo_with_dark_disk(0.9, 50, 0.2)),
    "own densities": (30, (0, 100), PERFECT, HaloMixture([StandardHalo(), Stream(density=0.1)])),
}


@pytest.mark.parametrize("name", HARD_CASES)
def test_counts_against_quadrature_and_a_finer_grid(name):
    mass, window, efficiency, halo = HARD_CASES[name]
    detector, wimp = xenon(window, efficiency), Wimp(mass, 1e-44)
    counts = float(expected_counts(detector, wimp, halo))
    assert counts > 0
    assert_allclose(counts, counts_by_quadrature(window, efficiency, wimp, halo), rtol=1e-4)
    assert_allclose(counts, expected_counts(detector, wimp, halo, cells=2560), rtol=1e-4)


def test_cumulative_counts_are_right_in_short_gaps_too():
    efficiency, wimp = stepped(9.0), Wimp(50, 1e-44)
    detector = xenon((3, 60), efficiency)
    energies = np.array([0, 3, 3.001, 8.99, 9.01, 20, 20.001, 60, 500])
    found = np.asarray(cumulative_counts(energies, detector, wimp, SMOOTH))
    gaps = itertools.pairwise(np.clip(energies, 3, 60))
    expected = [counts_by_quadrature(gap, efficiency, wimp, SMOOTH) for gap in gaps]
    assert found[0] == 0
    assert_allclose(np.diff(found), expected, rtol=1e-3)


def test_zeros_at_the_end_of_a_tabulated_halo_do_not_hide_its_end_point():
    speeds, values, wimp = [0, 300, 600, 5000], [0, 1, 0, 0], Wimp(8, 1e-44)
    window, halo = (end_point(8, 600) * 0.99, 100), TabulatedHalo(speeds, values)
    expected = integrate_spectrum(np.ones_like, window[0], end_point(8, 600), wimp, halo)
    assert_allclose(expected_counts(Detector(XENON, 1, window), wimp, halo), expected, rtol=1e-4)


def test_each_element_of_a_compound_has_its_own_efficiency():
    wimp, tables = Wimp(20, 1e-44), {"Na": stepped(8), "I": stepped(3)}
    detector = Detector("NaI", 150.0, (1, 100), efficiency=tables)
    parts = [
        a * counts_by_quadrature((1, 100), tables[e], wimp, StandardHalo(), Target.parse(f"{e}{a}"))
        for e, a in (("Na", 23), ("I", 127))
    ]
    assert_allclose(expected_counts(detector, wimp), sum(parts), rtol=1e-4)


RESOLUTIONS = {
    "narrow": (0.02, 0, 0),
    "wide": (3.0, 0, 0),
    "statistical": (0, 0.5, 0),
    "proportional": (0, 0, 0.2),
    "all three": (0.1, 0.2, 0.05),
}


def sigma(energy, constant, statistical, proportional):
    return np.sqrt(constant**2 + statistical**2 * energy + (proportional * energy) ** 2)


def share_measured_in(low, high, terms):
    return lambda q: norm.sf(low, q, sigma(q, *terms)) - norm.sf(high, q, sigma(q, *terms))


@pytest.mark.parametrize("name", RESOLUTIONS)
@pytest.mark.parametrize("halo", [SMOOTH, halo_with_stream(0.5, 500, 2)], ids=["smooth", "stream"])
def test_smearing_then_efficiency_against_a_brute_force_convolution(name, halo):
    terms, wimp = RESOLUTIONS[name], Wimp(12, 1e-44)
    detector = xenon((0, 40), [[0, 0.1], [3, 0.1], [3, 0.9], [40, 0.9]], Resolution(*terms))

    def over_spectrum(weight):
        return integrate_spectrum(weight, 0, end_point(12), wimp, halo)

    energies = np.array([0.05, 1, 2.9, 3.1, 9, 41])
    expected = [
        kept * over_spectrum(lambda q, e=energy: norm.pdf(e, q, sigma(q, *terms)))
        for energy, kept in zip(energies, [0.1, 0.1, 0.1, 0.9, 0.9, 0], strict=True)
    ]
    assert_allclose(recorded_rate(energies, detector, wimp, halo), expected, rtol=1e-3)
    below, above = (over_spectrum(share_measured_in(*part, terms)) for part in ((0, 3), (3, 40)))
    assert_allclose(expected_counts(detector, wimp, halo), 0.1 * below + 0.9 * above, rtol=1e-3)


@pytest.mark.parametrize("name", RESOLUTIONS)
@pytest.mark.parametrize("sigmas", [0.1, 3, 5.9])
def test_recoils_from_below_the_threshold_get_in(name, sigmas):
    terms, wimp, end = RESOLUTIONS[name], Wimp(5, 1e-44), end_point(5)
    window = (end + sigmas * sigma(end, *terms), 100)
    expected = integrate_spectrum(share_measured_in(*window, terms), 0, end, wimp, SMOOTH)
    smeared = expected_counts(xenon(window, resolution=Resolution(*terms)), wimp, SMOOTH)
    assert expected_counts(xenon(window), wimp, SMOOTH) == 0
    assert_allclose(smeared, expected, rtol=1e-3)


def test_smearing_conserves_counts():
    # With σ ∝ Q, no recoil is measured below zero.
    wimp, resolution = Wimp(100, 1e-44), Resolution(proportional=0.1)
    smeared = expected_counts(xenon((0, 3000), resolution=resolution), wimp, SMOOTH)
    assert_allclose(smeared, expected_counts(xenon((0, 3000)), wimp, SMOOTH), rtol=1e-5)


def test_a_wimp_out_of_reach_gives_nothing():
    detector, wimp = xenon((5, 100), resolution=0.1), Wimp(3, 1e-44)
    assert not np.any(recorded_rate(np.linspace(5, 6, 6), detector, wimp, SMOOTH))
    with pytest.raises(InputError, match="no recoil from 5 to 100 keV"):
        exposure_for(50, detector, wimp, SMOOTH)


@settings(max_examples=20)
@given(
    st.floats(0, 4),
    st.sampled_from([(0, 40), (0.3, 3000), (5, 100)]),
    st.floats(0.01, 20),
    st.builds(
        halo_with_stream, st.floats(0, 1), st.sampled_from([50, 400, 700]), st.floats(0.2, 60)
    ),
    st.sampled_from(list(RESOLUTIONS.values())),
)
@pytest.mark.long_running
def test_smeared_counts_are_stable_on_a_finer_grid(exponent, window, step, halo, terms):
    detector = xenon(window, stepped(window[0] + step), Resolution(*terms))
    arguments = detector, Wimp(10**exponent, 1e-44), halo
    assert_allclose(expected_counts(*arguments), expected_counts(*arguments, cells=2560), rtol=1e-3)


def test_a_resolution_function_that_vanishes_at_zero_has_right_gradients():
    def relative_to_energy(energy):
        return energy * (0.5 / jnp.sqrt(energy))

    def expected(mass):
        share = share_measured_in(0, 4, (0, 0.5, 0))
        return integrate_spectrum(share, 0, end_point(mass), Wimp(mass, 1e-44), StandardHalo())

    detector = Detector(XENON, 1, (0, 4), resolution=relative_to_energy)
    counts = jax.jit(jax.value_and_grad(lambda m: expected_counts(detector, Wimp(m, 1e-44))))
    slope = (expected(12.001) - expected(11.999)) / 0.002
    assert_allclose(counts(12.0), [expected(12), slope], rtol=1e-3)


def test_gradients_of_the_counts_through_an_efficiency_table():
    window, efficiency, halo = (2, 100), stepped(4), StandardHalo()
    detector = xenon(window, efficiency)
    slope = jax.jit(jax.grad(lambda mass: expected_counts(detector, Wimp(mass, 1e-44))))
    for mass in (4.7, 8.0, 300.0):
        lower, upper = (
            counts_by_quadrature(window, efficiency, Wimp(mass * factor, 1e-44), halo)
            for factor in (1 - 1e-6, 1 + 1e-6)
        )
        assert_allclose(slope(mass), (upper - lower) / (2e-6 * mass), rtol=1e-3)
    assert slope(1.0) == 0


def test_bad_arguments():
    detector, wimp = xenon((0, 100)), Wimp(100, 1e-44)
    with pytest.raises(InputError, match="cells"):
        expected_counts(detector, wimp, cells=0)
    with pytest.raises(InputError, match=r"jaxdm\.Detector"):
        expected_counts(wimp, detector)
    with pytest.raises(InputError, match="not -1"):
        cumulative_counts([-1], detector, wimp)
