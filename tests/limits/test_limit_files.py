import csv

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxdm import InputError
from jaxdm.io.limit_table import read_limit_curve, write_limits
from jaxdm.limits.results import UpperLimits

MASSES = np.array([1.0, 10, 100])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("10 2e-44\n100 1e-45\n", {}),
        ("#title A\n#Mass (GeV)\n#Cross-Section (pb)\n10 2e-8\n100 1e-9\n", {}),
        ("sigma [cm^2],m [MeV]\n2e-44,1e4\n1e-45,1e5\n", {}),
        ("mass (TeV);limit (zb)\n0,01;20\n0,1;1\n", {}),
        ("10 2e-8\n100 1e-9\n", {"value_unit": "pb"}),
        ("mass,expected,observed\n10,1,2e-44\n100,1,1e-45\n", {"value_column": "observed"}),
    ],
)
def test_a_curve_in_any_unit(tmp_path, text, options):
    (tmp_path / "curve.txt").write_text(text)
    assert_allclose(
        read_limit_curve(tmp_path / "curve.txt", **options), [[10, 100], [2e-44, 1e-45]]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("10 2e-8\n100 1e-9\n", "Name their unit"),
        ("mass,limit [pb]\n10,2e-44\n100,1e-45\n", "not in pb"),
        ("mass,limit [1e-45 cm2]\n10,20\n100,1\n", "other scale"),
        ("1 -43.7\n2 -45\n", "logarithm"),
        ("2e-44 10\n1e-45 100\n", "order of the columns"),
        ("mass,expected,observed\n10,1e-44,2e-44\n100,2e-45,1e-45\n", "any of the columns"),
    ],
)
def test_a_curve_that_may_mean_something_else(tmp_path, text, message):
    (tmp_path / "curve.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_limit_curve(tmp_path / "curve.txt")


def test_saved_limits_can_be_overlaid_and_a_batch_names_its_runs(tmp_path):
    values = np.array([[np.nan, 2e-44, 1e-45], [np.nan, 3e-44, 4e-45]])
    batch = UpperLimits(MASSES, values, values * 1e44, "poisson", 0.9)
    write_limits(batch[0], tmp_path / "one.csv")
    assert_allclose(read_limit_curve(tmp_path / "one.csv"), [[10, 100], [2e-44, 1e-45]])
    write_limits(batch, tmp_path / "all.csv")
    last = list(csv.DictReader((tmp_path / "all.csv").read_text().splitlines()))[-1]
    assert (last["run"], last["mass_GeV"], last["cross_section_cm2"]) == ("1", "100.0", "4e-45")
    with pytest.raises(InputError, match="not one run's"):
        read_limit_curve(tmp_path / "all.csv")


@pytest.mark.parametrize("comment", ["LHC at 13 TeV, 139 fb", "a 10MeV mediator"])
def test_a_quantity_in_a_comment_is_no_unit_of_the_curve(tmp_path, comment):
    (tmp_path / "curve.csv").write_text(f"# {comment}\nmass,sigma\n10,1e-42\n100,2e-45\n")
    masses, values = read_limit_curve(tmp_path / "curve.csv")
    assert (list(masses), list(values)) == ([10, 100], [1e-42, 2e-45])
