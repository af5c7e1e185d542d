import csv
import json

import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import jaxdm
from jaxdm.cli import main

NAME = "=1+1 [red]$\\x$ \x1b[2J"
ANALYSIS = """
halo = { v0 = 200 }
[[dataset]]
name = "=1+1 [red]$\\\\x$ \\u001b[2J"
target = "Ge76"
events = [11, 30, 500]
exposure = 1000
window = [10, 100]
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "run.toml").write_text(ANALYSIS)
    return lambda arguments: CliRunner().invoke(main, ["limit", "run.toml", *arguments.split()])


def test_json(run):
    result = run("--masses 1,50 --method poisson --confidence 0.95 --json")
    content = json.loads(result.stdout)
    detector = jaxdm.Detector("Ge76", 1000, (10, 100))
    per_cm2 = jaxdm.expected_counts(detector, jaxdm.Wimp(50, 1.0), jaxdm.StandardHalo(200))
    assert content["masses"] == [1, 50]
    assert content["cross_section"][0] is None
    assert_allclose(content["cross_section"][1], 6.296 / per_cm2, rtol=1e-4)
    assert content["status"] == ["out_of_reach", "ok"]
    assert content["datasets"] == {NAME: {"events": 2, "outside": 1}}
    assert "No limit at 1 GeV" in result.stderr


def test_table_plot_and_csv_keep_names_plain(run, tmp_path):
    result = run("--masses 1,50,100 --csv out/limits.csv --plot out/limits.svg")
    assert result.exit_code == 0
    assert "90% upper limit, maximum gap" in result.stdout
    assert "=1+1 [red]$\\x$" in result.stdout
    assert "\x1b" not in result.stdout
    assert "=1+1 [red]" in (tmp_path / "out" / "limits.svg").read_text()
    rows = list(csv.DictReader((tmp_path / "out" / "limits.csv").read_text().splitlines()))
    assert [row["data"] for row in rows] == ["'=1+1 [red]$\\x$  [2J"] * 3
    assert (rows[0]["cross_section_cm2"], rows[0]["status"]) == ("", "out_of_reach")
    printed = json.loads(run("--masses 50,100 --json").stdout)["cross_section"]
    assert [float(row["cross_section_cm2"]) for row in rows[1:]] == printed


def test_an_existing_file_is_kept_unless_asked(run, tmp_path):
    (tmp_path / "old.csv").write_text("kept")
    assert run("--csv old.csv --plot new.png").exit_code == 2
    assert (tmp_path / "old.csv").read_text() == "kept"
    assert not (tmp_path / "new.png").exists()
    assert run("--csv old.csv --overwrite").exit_code == 0
    assert (tmp_path / "old.csv").read_text().startswith("mass_GeV,cross_section_cm2")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--masses 5;10", "commas between"),
        ("--masses 5,nan", "finite"),
        ("--confidence 90", "90% is 0.9"),
        ("--plot limits.doc", "no image format"),
        ("--plot a.png --csv a.png", "different files"),
    ],
)
def test_bad_input(run, arguments, message):
    result = run(arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_the_analysis_file_is_never_replaced_by_the_result(run, tmp_path):
    result = run("--csv run.toml --overwrite")
    assert result.exit_code == 2
    assert "different files" in result.stderr
    assert (tmp_path / "run.toml").read_text() == ANALYSIS
