import math
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.rates import corrected_wimprates
from jaxdm import (
    Detector,
    InputError,
    JaxdmWarning,
    SpinDependent,
    SpinIndependent,
    Target,
    Wimp,
    expected_counts,
    exposure_for,
    rate,
)

ENERGIES = np.array([1.0, 10.0, 30.0])


def spectrum(target, interaction, energies=ENERGIES):
    return np.asarray(rate(energies, Wimp(50, 1e-40, interaction), target))


@pytest.mark.parametrize(
    ("target", "interaction", "expected"),
    [
        ("F19", SpinDependent(1, 0), [3.67371e-4, 2.46132e-4, 8.98710e-5]),
        ("Na23", SpinDependent(1, -1), [2.73961e-5, 1.87086e-5, 7.24166e-6]),
        ("Ge73", SpinDependent(0, 1), [1.26715e-4, 7.25752e-5, 1.93770e-5]),
        ("Xe129", SpinDependent(0, 1), [1.65582e-4, 6.72948e-5, 8.00038e-6]),
        ("Xe131", SpinDependent(1, 0), [1.80513e-6, 9.28865e-7, 2.17644e-7]),
        ("Xe132", SpinIndependent(1, -0.7), [1.77079e-4, 8.02764e-5, 1.12082e-5]),
    ],
)
def test_rates_from_a_separate_calculation(target, interaction, expected):
    assert_allclose(spectrum(target, interaction), expected, rtol=1e-5)


def test_spin_dependent_xenon_against_wimprates():
    wimp = Wimp(50, 1e-40, SpinDependent(0, 1))
    theirs, _, halo = corrected_wimprates(wimp)
    expected = theirs(ENERGIES, interaction="SD_n_central")
    assert_allclose(rate(ENERGIES, wimp, "Xe", halo), expected, rtol=0.04)


def test_a_free_proton_has_the_proton_cross_section():
    point_like = rate(0.1, Wimp(50, 1e-40), "H1", form_factor=lambda energy, _: 1 + 0 * energy)
    assert_allclose(spectrum("H1", SpinDependent(1, 0.3), 0.1), point_like, rtol=1e-12)


def test_own_spins_take_the_zero_momentum_form():
    point_like = rate(ENERGIES, Wimp(50, 1e-40), "O17", form_factor=lambda q, a: (1 + 0 * q) / a**2)
    found = spectrum("O17", SpinDependent(0.4, 2, spins={"17O": (2.5, 0.1, 0.5)}))
    assert_allclose(found, point_like * 4 / 3 * 3.5 / 2.5 * (0.4 * 0.1 + 2 * 0.5) ** 2, rtol=1e-12)
    replaced = SpinDependent(0, 1, spins={"Ge73": (4.5, 0.031, 0.439)})
    assert_allclose(
        spectrum("Ge73", replaced), spectrum("Ge73", SpinDependent(0, 1, "zero-momentum"))
    )


def test_rates_add_and_isotopes_count_by_mass():
    spin, coherent = SpinDependent(0, 300), SpinIndependent(1, 0.5)
    share = {nucleus.mass_number: nucleus.mass_fraction for nucleus in Target.parse("Xe").nuclei}
    odd = sum(share[number] * spectrum(f"Xe{number}", spin) for number in (129, 131))
    assert_allclose(spectrum("Xe", coherent + spin), spectrum("Xe", coherent) + odd, rtol=1e-12)
    assert str(coherent + spin) == (
        "spin-independent (proton 1, neutron 0.5) + spin-dependent (proton 0, neutron 300)"
    )


def test_couplings_are_leaves():
    slope = jax.grad(lambda n: rate(10.0, Wimp(50, 1e-40, SpinIndependent(1, n)), "Xe132"))(-0.7)
    assert_allclose(slope, 8.02764e-5 * 2 * 78 / (54 - 0.7 * 78), rtol=1e-5)


def test_one_coupling_named_alone_leaves_the_other_out():
    assert (SpinDependent(proton=1).neutron, SpinDependent(neutron=1).proton) == (0, 0)
    assert (SpinDependent().proton, SpinDependent().neutron) == (0, 1)


def test_fp2_is_the_protons_and_only_spin_independent():
    assert_allclose(Wimp(100, 1e-44, SpinIndependent(2, 1)).fp2, 4 * 2.33437745e-17, rtol=1e-6)
    with pytest.raises(InputError, match="spin-dependent"):
        _ = Wimp(100, 1e-44, SpinDependent()).fp2


def test_an_isotope_with_spin_but_no_data_is_named():
    with pytest.warns(JaxdmWarning, match="no spin data for Ca43, W183, O17"):
        assert not spectrum("CaWO4", SpinDependent()).any()
    with pytest.warns(JaxdmWarning, match="N14"):
        spectrum("N14", SpinDependent() + SpinIndependent())


def test_a_window_beyond_the_fits_is_warned_of_and_the_rate_still_falls():
    with pytest.warns(JaxdmWarning, match="fitted up to 3.. keV in Xe129"):
        assert math.isfinite(
            expected_counts(Detector("Xe129", 1, (0, 900)), Wimp(900, 1e-40, SpinDependent()))
        )
    assert np.all(np.diff(rate([320.0, 500, 800], Wimp(900, 1e-40, SpinDependent()), "Xe129")) < 0)


def test_a_target_with_no_spin_gets_a_clear_message():
    wimp = Wimp(50, 1e-40, SpinDependent())
    with warnings.catch_warnings(action="error"), pytest.raises(InputError, match="feels"):
        exposure_for(10, Detector("Ar40", 1, (0, 900)), wimp)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SpinDependent(structure="kloss"), "Did you mean 'klos'"),
        (lambda: SpinDependent(spins={"O": (2.5, 0, 0.5)}), "by isotope"),
        (lambda: SpinDependent(spins={"O17": (0, 0.5, 2.5)}), "The order is J"),
        (lambda: SpinIndependent(math.nan), "finite"),
        (lambda: Wimp(50, 1e-40, "spin-dependent"), "SpinDependent"),
    ],
)
def test_bad_interactions(call, message):
    with pytest.raises(InputError, match=message):
        call()
