import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxdm
from jaxdm import Estimate
from jaxdm.estimators.mass import MassCurve
from jaxdm.estimators.sensitivity import Sensitivity
from jaxdm.estimators.speed_distribution import SpeedDistribution
from jaxdm.plots.mass_curve import plot_mass_curve
from jaxdm.plots.report import mass_figure
from jaxdm.plots.sensitivity import plot_sensitivity
from jaxdm.plots.spectrum import plot_spectrum
from jaxdm.plots.speeds import plot_speeds

MASSES = np.geomspace(1, 1e4, 41)


@pytest.fixture(autouse=True)
def _draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_spectrum_is_per_kev_with_poisson_intervals():
    dataset = jaxdm.Dataset(jaxdm.Detector("Ge76", 1.0, (0, 30)), [1.0, 2.0, 3.0, 40.0])
    ax = plot_spectrum(dataset, edges=[0, 10, 30], label="$a^$")
    points, _, (bars,) = ax.containers[0]
    assert points.get_ydata().tolist() == [0.3, 0.0]
    # Garwood's 68.27% intervals for 3 events and for none.
    ends = np.array(bars.get_segments())[:, :, 1] * [[10], [20]]
    np.testing.assert_allclose(ends, [[1.367, 5.918], [0, 1.841]], atol=1e-3)
    assert legend(ax) == [r"\$a^\$: 3 events"]


def test_the_curves_show_their_accepted_levels_and_an_open_interval():
    two_sigma = {"confidence": jaxdm.TWO_SIGMA}
    chi2 = Estimate(100.0, 13.5, 739.0, 0, "chi2", **two_sigma)
    score = Estimate(np.nan, 50.0, np.inf, 4, "score", **two_sigma)
    curves = [MassCurve(MASSES, 3 + np.log(MASSES / 100) ** 2, chi2)]
    curves.append(MassCurve(MASSES, -100 / MASSES, score))
    left, right = mass_figure(curves).figure.axes
    assert left.lines[0].get_ydata()[0] == pytest.approx(7)
    assert [line.get_ydata()[0] for line in right.lines[:2]] == pytest.approx([-2, 2])
    assert (right.patches[0].get_x(), right.patches[0].get_width()) == (50, 1e4 - 50)
    assert "unbounded_mass" in right.get_title()


def test_a_failed_curve_is_drawn_empty_and_a_batch_is_refused():
    failed = Estimate(np.nan, np.nan, np.nan, 1, "chi2")
    assert not plot_mass_curve(MassCurve(MASSES, MASSES * np.nan, failed)).patches
    with pytest.raises(jaxdm.InputError, match="one run"):
        plot_mass_curve(MassCurve(MASSES, np.ones((2, 41)), failed))


@pytest.mark.parametrize(("quantity", "value", "error"), [("f1", 2, 0.5), ("eta", 3, 1)])
def test_speeds_overlay_the_targets_and_skip_failed_bins(quantity, value, error):
    first = np.array([1.0, np.nan])
    square, edges = np.outer(first, first), np.array([0.0, 200.0, 400.0])
    numbers = 120 * first, 2e-3 * first, 25e-8 * square, 3e-3 * first, 1e-6 * square
    result = SpeedDistribution(edges, edges, *numbers, first, first, first, np.array([0, 1]))
    ax = plot_speeds({"si": result, "ge": result}, quantity=quantity)
    assert legend(ax) == ["si", "ge"]
    across, upward = (bars.get_segments()[0] for bars in ax.containers[1][2])
    np.testing.assert_allclose(across, [[0, value], [200, value]])
    np.testing.assert_allclose(upward, [[120, value - error], [120, value + error]])


def test_the_sensitivity_is_drawn_in_order_of_the_fraction():
    values = np.array([[2.0, 3.0], [np.nan, 3.0]])
    fp2 = Estimate(values, values - 1, values * np.inf, np.zeros((2, 2), int))
    scan = Sensitivity(("a", "b"), np.array([0.2, 0.0]), ("Ge76",), None, (fp2,), (fp2,))
    ax = plot_sensitivity(scan)
    assert ax.lines[0].get_xydata().tolist() == [[0, 3], [20, 2]]
    assert legend(ax) == ["a", "b"]
    with pytest.raises(jaxdm.InputError, match="given its mass"):
        plot_sensitivity(scan, quantity="mass")
