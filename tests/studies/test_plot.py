import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from jaxdm import InputError
from jaxdm.plots.study import plot_study, plot_study_panels


@pytest.fixture
def result():
    coords = {"estimator": ["chi2", "$\\x$"], "background_fraction": [0, 0.1], "mass": [100, 10]}
    median = xr.DataArray([[[100, 11], [120, 13]], [[90, np.nan], [np.inf, 8]]], coords)
    upper = (2 * median).where(median < 110, np.inf)
    parts = {"median": median, "lower": median / 2, "upper": upper, "true": median.mass}
    return xr.Dataset({f"mass_{name}": values for name, values in parts.items()})


def medians(ax):
    return {line.get_label(): line.get_xydata() for line in ax.get_legend_handles_labels()[0]}


def test_each_fraction_has_a_line_and_an_open_band_leaves_the_frame(result):
    ax = plot_study(result, "mass", Figure().subplots(), estimator="chi2")
    assert list(medians(ax)) == ["0%", "10%"]
    assert_allclose(medians(ax)["10%"], [[10, 1.3], [100, 1.2]])
    bottom, top = ax.get_ylim()
    assert bottom < 0.5 < 2.6 < top < 4
    edge = ax.collections[1].get_paths()[0].vertices
    assert edge[edge[:, 0] == 100, 1].max() > top
    assert_allclose(edge[:, 1].min(), 0.6)


def test_a_single_point_can_be_drawn(result):
    point = result.sel(estimator="chi2", background_fraction=0.1, mass=10)
    assert_allclose(medians(plot_study(point, "mass", Figure().subplots()))["10%"], [[10, 1.3]])


def test_panels_take_the_other_axes(result):
    figure = plot_study_panels(result, "mass")
    figure.draw_without_rendering()
    plt.close(figure)
    assert [ax.get_title() for ax in figure.axes] == ["estimator chi2", "estimator \\$\\x\\$"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, r"several values of estimator.*estimator='chi2'"),
        ({"estimator": "chi"}, "Did you mean 'chi2'"),
        ({"method": "chi2"}, "Unknown axis 'method'.*estimator"),
        ({"quantity": "coupling"}, "Unknown quantity"),
        ({"result": {}}, "Expected the result"),
    ],
)
def test_bad_arguments(result, arguments, message):
    with pytest.raises(InputError, match=message):
        plot_study(**{"result": result, "quantity": "mass", **arguments})
