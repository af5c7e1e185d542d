import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxdm
from jaxdm.limits.results import ExpectedLimits, UpperLimits
from jaxdm.plots.limits import plot_limits


def limits(masses, cross_sections):
    return UpperLimits(np.array(masses), np.array(cross_sections), np.ones(1), "poisson", 0.95)


def test_curves_are_sorted_told_apart_and_in_view():
    ax = plot_limits(limits([100, 1, 10], [1e-44, np.nan, 1e-42]), Figure().subplots(), label="_a")
    plot_limits(limits([5, 50], [1e-20, 1e-46]), ax)
    first, second = ax.lines
    assert_array_equal(first.get_xydata(), [[1, np.nan], [10, 1e-42], [100, 1e-44]])
    assert first.get_color() != second.get_color()
    bottom, top = ax.get_ylim()
    assert bottom < 1e-46
    assert 1e-42 < top < 1e-30
    labels = [text.get_text().strip() for text in ax.get_legend().get_texts()]
    assert labels == ["_a: 95% upper limit, Poisson counting", "95% upper limit, Poisson counting"]


def test_a_plot_with_no_limit_says_so():
    ax = plot_limits(limits([1], [np.nan]), Figure().subplots())
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.texts] == ["No mass is within reach"]


def test_a_band_with_overlays_and_a_legend_clear_of_the_data():
    toys = np.linspace(0, 1, 1001)[:, None] * np.array([[4e-46, 2e-46]]) + 1e-46
    assumed = "profile", 0.9, jaxdm.SpinDependent(0, 1), jaxdm.StandardHalo()
    band = ExpectedLimits(np.array([10.0, 100]), toys, 0 * toys[0], *assumed, None)
    observed = UpperLimits(band.masses, np.array([6e-46, 2e-46]), np.ones(2), *assumed)
    overlays = {"a very long name " * 5: ([1, 50, 1e4], [1e-30, 1e-47, 1e-50])}
    ax = plot_limits(observed, expected=band, overlays=overlays, label="W" * 40)
    figure = ax.figure
    figure.draw_without_rendering()
    plt.close(figure)
    assert_allclose(ax.lines[1].get_ydata(), [3e-46, 2e-46])
    for drawn, share in zip(ax.collections, (0.6827, 0.9545), strict=True):
        assert_allclose(drawn.get_paths()[0].vertices[:, 1].max(), 3e-46 + 2e-46 * share, rtol=2e-3)
    assert 8 < ax.get_xlim()[0] < ax.get_xlim()[1] < 120
    assert 1e-48 < ax.get_ylim()[0] < 1e-47
    assert "spin-dependent" in ax.get_title("left")
    legend = ax.get_legend().get_window_extent()
    assert not legend.overlaps(ax.bbox)
    assert all(figure.bbox.contains(*corner) for corner in legend.get_points())
