"""Appendix B of arXiv:1103.4049."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import jaxdm

HBAR_C, NUCLEUS, PROTON = 0.1973269804, 76 * 0.93149410242, 0.93827208816
PER_KG_DAY = 5.609588604e26 * 86400 * 2.99792458e10 * (HBAR_C * 1e-13) ** 2
"""Takes ρ [GeV/cm³] · |f_p|² [GeV⁻⁴] · exposure [kg·day] to natural units."""


def helm(energy):
    radius = np.sqrt((1.23 * 76 ** (1 / 3) - 0.6) ** 2 + 7 / 3 * (np.pi * 0.52) ** 2 - 5 * 0.9**2)
    q = np.sqrt(2 * NUCLEUS * energy * 1e-6) / HBAR_C
    return (3 * special.spherical_jn(1, q * radius) / (q * radius)) ** 2 * np.exp(-((q * 0.9) ** 2))


def papers_share(mass, exposure, window, events, shape):
    """π (m + m_N) [2 √Q_min r_bg(Q_min) / F² + I_0,bg] / (4 √2 ρ E A² √m_N), over |f_p|²."""
    low, high = window
    terms = integrate.quad(lambda root: 2 * shape(root**2) / helm(root**2), *np.sqrt(window))[0]
    if low:
        terms += 2 * np.sqrt(low) * shape(low) / helm(low)
    per_root_gev = 1e3 * terms * events / integrate.quad(shape, low, high)[0]
    denominator = 4 * np.sqrt(2 * NUCLEUS) * 0.3 * exposure * 76**2 * PER_KG_DAY
    fp2 = np.pi * 1e-44 / (2 * mass * PROTON / (mass + PROTON) * HBAR_C * 1e-13) ** 2
    return np.pi * (mass + NUCLEUS) * per_root_gev / denominator / fp2


def set_up(mass, signal, window=(0, 100)):
    wimp, detector = jaxdm.Wimp(mass, 1e-44), jaxdm.Detector("Ge76", 1.0, window)
    return detector.replace(exposure=jaxdm.exposure_for(signal, detector, wimp)), wimp


def exponential(energy):
    return np.exp(-energy / 76**0.6)


@pytest.mark.parametrize(
    ("mass", "window", "background", "shape", "rtol"),
    [
        (100, (0, 100), jaxdm.ExponentialBackground(events=10), exponential, 1e-6),
        (15, (0, 100), jaxdm.ConstantBackground(events=10), np.ones_like, 1e-6),
        # The estimator takes r(Q_min) from an exponential fitted to the first bin.
        (100, (5, 100), jaxdm.ExponentialBackground(events=10), exponential, 1e-2),
    ],
)
def test_it_is_the_papers_formula(mass, window, background, shape, rtol):
    detector, wimp = set_up(mass, 40, window)
    expected = papers_share(mass, detector.exposure, window, 10, shape)
    assert_allclose(jaxdm.background_share(detector, wimp, background), expected, rtol=rtol)


def test_it_predicts_the_toys(cheap):
    """The estimate is linear in the events, so the prediction is for the mean."""
    toys = 20_000
    result = jaxdm.run_study(cheap(background_fractions=[0, 0.4], toys=toys)).squeeze()
    for mass in (30, 100):
        clean, mixed = (result.fp2_toy_value / result.fp2_true).sel(mass=mass).values
        share = jaxdm.background_share(*set_up(mass, 30), jaxdm.ExponentialBackground(events=20))
        error = (mixed - clean).std() / np.sqrt(toys)
        assert error < 0.01 * share
        assert abs((mixed - clean).mean() - share) < 4 * error


def test_a_wimp_out_of_reach_is_refused():
    detector, background = jaxdm.Detector("Ge76", 1e4, (5, 100)), jaxdm.ConstantBackground(events=1)
    with pytest.raises(jaxdm.InputError, match="Lower the threshold"):
        jaxdm.background_share(detector, jaxdm.Wimp(1, 1e-44), background)
