"""The paper's numbers, and the command that reproduces them."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import jaxdm
from jaxdm.cli import main
from jaxdm.studies.paper.setups import mean_spectrum, rate_product

# Deviation of |f_p|, upper error and lower error, as arXiv:1103.4049 quotes them.
QUOTED = [(11, 9, 9), (-3.3, 18, 13), (13, 21, 14), (-3, 23, 17), (8, 26, 17), (2, 5, 5), (5, 7, 7)]


def run(*arguments):
    return CliRunner().invoke(main, ["reproduce", "--no-cache", *map(str, arguments)])


@pytest.mark.long_running
def test_headline_numbers():
    result = run("--quick", "--json")
    assert result.exit_code == 0, result.output
    rows = json.loads(result.stdout)["headlines"]
    gaps = np.array([list(row["jaxdm"].values()) for row in rows]) - QUOTED
    assert (np.abs(gaps) <= [3, 4, 4]).all(), gaps


def test_all_figures_and_tables_are_written_and_not_overwritten(tmp_path):
    result = run("--toys", 20, "--out", tmp_path)
    assert result.exit_code == 0, result.output
    assert len(list(tmp_path.glob("figure-*.png"))) == 10
    assert "Fig. 4: the peak" in (tmp_path / "tables.md").read_text(encoding="utf-8")
    points = pd.read_csv(tmp_path / "points.csv")
    assert (points[[status.label for status in jaxdm.Status]].sum(axis=1) == 20).all()
    masses = points.mass.unique()
    assert (len(masses), masses[0], masses[-1]) == (12, 10, 1000)

    again = run("--toys", 20, "--out", tmp_path)
    assert again.exit_code == 2
    assert "--overwrite" in again.stderr


def test_mean_spectrum_has_five_widening_bins_that_hold_the_expected_events():
    spectrum = mean_spectrum(100.0, toys=2000, seed=0)
    assert_allclose(np.diff(spectrum.edges), [10, 15, 20, 25, 30], rtol=1e-12, atol=0)
    assert spectrum.measured @ np.diff(spectrum.edges) == pytest.approx(500, abs=4 * 0.5)
    assert np.trapezoid(spectrum.background, spectrum.energies) == pytest.approx(100, rel=1e-3)


def test_rate_product_at_100_gev():
    """50 events take 12202.8 kg·day, by a separate calculation."""
    product = rate_product("Ge76")
    expected = 50 / 12202.8 * (100 + 76 * 0.93149410242)
    assert_allclose(np.interp(100, *product), expected, rtol=1e-5, atol=0)
