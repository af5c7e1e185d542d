import numpy as np
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal

from jaxdm.limits.exclusion import UpperLimits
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
