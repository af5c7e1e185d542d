import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxdm
from jaxdm.limits.max_gap import max_gap_limit

ROOT = Path(__file__).parents[2]
HALO = jaxdm.StandardHalo(220, 232, 544)


def equivalent_exposure(efficiency):
    detector = jaxdm.Detector("Si", 140.2, (7, 100))
    wimp = jaxdm.Wimp(10, 1e-41)
    recorded = jaxdm.expected_counts(detector.replace(efficiency=efficiency), wimp, HALO)
    return 140.2 * recorded / jaxdm.expected_counts(detector, wimp, HALO)


def test_cdms_equivalent_exposure_from_the_published_curve(published_data):
    efficiency = jaxdm.read_efficiency(published_data / "cdms2-si" / "efficiency.csv")
    assert_allclose(equivalent_exposure(efficiency), 23.4, rtol=0.02)


def test_cdms_equivalent_exposure_from_the_example():
    dataset = jaxdm.read_analysis(ROOT / "examples" / "cdms-si.toml").datasets["cdms-si"]
    assert_allclose(equivalent_exposure(dataset.detector.efficiency), 23.4, rtol=0.02)


@pytest.fixture(scope="module")
def cresst():
    return runpy.run_path(str(ROOT / "docs" / "scripts" / "cresst.py"))


@pytest.fixture(scope="module")
def lise(cresst, published_data):
    folder = published_data / "cresst2-lise"
    gap, optimum = (cresst["lise"](folder, method) for method in ("max-gap", "optimum-interval"))
    return (gap.limits, optimum.limits), gap.published


def test_cresst_iii_spin_dependent_against_the_collaboration(cresst, published_data):
    found = cresst["detector_a"](published_data / "cresst3", spin=True)
    heavy = found.limits.masses >= 1.5
    assert heavy.sum() == 12
    assert_allclose(found.ratios[heavy], 1, rtol=0.15)


@pytest.mark.long_running
def test_lise_against_the_collaboration(lise):
    (gap, optimum), published = lise
    named = np.isin(gap.masses.round(2), [1.73, 4.48, 9.14, 14.71])
    assert named.sum() == 4
    for limits in (gap, optimum):
        assert_allclose(limits.cross_section[named], published[named], rtol=0.15)
    assert_allclose(optimum.cross_section, published, rtol=0.16)


@pytest.mark.parametrize(
    "index",
    [0, pytest.param(1, marks=pytest.mark.xfail(strict=True, reason="1.41 times")), *range(2, 18)],
)
def test_lise_maximum_gap_is_within_40_percent_of_the_collaborations_method(lise, index):
    (gap, _), published = lise
    assert_allclose(gap.cross_section[index], published[index], rtol=0.4)


def test_lise_near_threshold_against_a_direct_convolution(lise, published_data):
    limits, folder = lise[0][0], published_data / "cresst2-lise"
    true, measured = np.linspace(0, 0.5, 2001), np.linspace(0.307, 1, 1387)
    kernel = stats.norm.pdf(measured[:, None], true[None, :], 0.062)
    spectrum = 0
    for element, share in {"O": 0.2223, "Ca": 0.1392, "W": 0.6385}.items():
        rate = np.asarray(jaxdm.rate(true, jaxdm.Wimp(limits.masses[1], 1.0), element, HALO))
        efficiency = np.interp(measured, *np.loadtxt(folder / f"Lise_eff_AR_{element}.dat").T)
        spectrum += 52.15 * share * efficiency * integrate.trapezoid(kernel * rate, true)
    below = integrate.cumulative_trapezoid(spectrum, measured, initial=0)
    edges = np.r_[0.307, np.sort(np.loadtxt(folder / "Lise_AR.dat")), 40]
    share = np.diff(np.interp(edges, measured, below)).max() / below[-1]
    assert_allclose(limits.cross_section[1], max_gap_limit(share, 0.9) / below[-1], rtol=5e-3)
