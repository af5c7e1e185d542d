import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from jaxdm import InputError, acceptable_background

NAN = np.nan


@pytest.fixture
def result():
    """By mass: a steady rise, a relapse, a miss from the start, and mostly failed toys."""
    deviation = xr.DataArray(
        [[0, 0.08, 0.15, 0.3], [0, -0.3, 0, 0], [NAN, 0, 0, 0], [0, 0, 0, 0]],
        coords={"mass": [10, 20, 30, 40], "background_fraction": [0, 0.1, 0.2, 0.4]},
    )
    made = xr.Dataset(
        {
            "fp_true": 1e-9,
            "fp_deviation": deviation,
            "fp_lower": 1e-9 * (deviation + 0.8),
            "fp_upper": 1e-9 * (deviation + 1.2),
            "fp_coverage": 0.68 - abs(deviation),
            "fp_failed": 2 * deviation.background_fraction * (deviation.mass == 40),
        }
    )
    return made.isel(background_fraction=[2, 0, 3, 1])


@pytest.mark.parametrize(
    ("arguments", "expected", "stated"),
    [
        ((), [0.2, 0, NAN, 0.2], "interval holds the truth"),
        (("deviation",), [0.1, 0, NAN, 0.2], "within 0.1"),
        (("deviation", 0.35), [0.4, 0.4, NAN, 0.2], "within 0.35"),
        (("coverage", 0.65), [0, 0, NAN, 0.2], "at least 0.65"),
        ((lambda r: r.fp_deviation < 0.1,), [0.1, 0.4, NAN, 0.4], "function"),
    ],
)
def test_the_largest_fraction_that_passes_with_all_below_it(result, arguments, expected, stated):
    found = acceptable_background(result, *arguments)
    assert_array_equal(found, expected)
    assert stated in found.criterion


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("bands",), "Did you mean 'band'"),
        (("band", 0.1), "has no limit"),
        (("coverage", 68), "90% is 0.9"),
        (("band", None, "coupling"), "Unknown quantity"),
        ((lambda r: r.fp_deviation,), "true or false"),
        ((lambda r: True,), "true or false"),
        ((lambda r: r.fp_deviation < 1, 0.1), "has no limit"),
    ],
)
def test_bad_criteria(result, arguments, message):
    with pytest.raises(InputError, match=message):
        acceptable_background(result, *arguments)


def test_it_needs_the_axis_of_fractions(result):
    with pytest.raises(InputError, match="background_fraction axis"):
        acceptable_background(result.sel(background_fraction=0))
