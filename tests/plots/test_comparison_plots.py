import pytest
import xarray as xr
from matplotlib.figure import Figure

from jaxdm import InputError
from jaxdm.plots.comparison import plot_estimates, plot_statistic


def test_rows_name_their_background_fractions_unrounded():
    coords = {"background_fraction": [0.0, 0.005, 0.025, 0.1], "estimator": ["score"]}
    values = xr.DataArray(0.5, coords, list(coords))
    result = xr.Dataset(dict.fromkeys(["fp_median", "fp_width", "fp_width_error"], values))
    ax = plot_statistic(result, "fp_width", Figure().subplots())
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert labels == [f"{percent}% background" for percent in (0, 0.5, 2.5, 10)]


def test_an_unknown_quantity_is_refused_with_the_known_ones():
    with pytest.raises(InputError, match="Did you mean 'fp2'"):
        plot_estimates(xr.Dataset(), "fp")
