import json
from pathlib import Path

import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import jaxdm
from jaxdm.cli import main

ENERGIES = [0.5 * k for k in range(1, 81)]
DATA = f"""
[[dataset]]
name = "Ge76"
target = "Ge76"
events = {[*ENERGIES, 500.0]}
exposure = 1000
window = [0, 100]
"""
STUDY = """
masses = 50
mass_sources = "known"
mass_error = 0
methods = ["fixed-halo", { method = "fixed-halo", halo = { density = 0.6 }, name = "[b]$\\\\x$" }]
toys = 40
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("data.toml").write_text(DATA)
    Path("study.toml").write_text(STUDY)
    return lambda arguments: CliRunner().invoke(main, ["compare", *arguments.split()])


def test_real_data_as_json(run):
    result = run("data.toml --mass 50 --method fixed-halo --model fixed-halo --json --out saved.nc")
    content = json.loads(result.stdout)
    assert list(content["methods"]) == ["fixed-halo"]
    assert content["datasets"] == {"Ge76": {"events": 80, "outside": 1}}
    per_cm2 = jaxdm.expected_counts(jaxdm.Detector("Ge76", 1000, (0, 100)), jaxdm.Wimp(50, 1.0))
    found = content["methods"]["fixed-halo"]["cross_section"]
    assert_allclose(found["value"], 80 / per_cm2, rtol=3e-3)
    assert_allclose(found["width"], 2 / 80**0.5, rtol=0.01)
    assert jaxdm.load_study("saved.nc")["cross_section_value"].item() == found["value"]


def test_methods_that_cannot_apply_are_shown_with_the_reason(run):
    result = run("data.toml --method chi2 --method score --plot data.png")
    assert result.exit_code == 0
    assert result.stdout.count("not_applicable") == 6
    assert "One target (Ge76)" in result.stdout
    assert Path("data.png").stat().st_size


def test_study_table_figure_and_saved_result(run):
    result = run("study.toml --plot study.svg")
    assert result.exit_code == 0
    saved = jaxdm.load_study("study-compare.nc")
    right, dense = saved["fp_deviation"].values.ravel()
    assert_allclose(1 + dense, (1 + right) / 2**0.5, rtol=3e-3)
    assert f"{dense:+.1%}" in result.stdout.rpartition("[b]$\\x$")[2].splitlines()[0]
    assert "given the toys' true halo: fixed-halo." in result.stdout
    assert Path("study.svg").stat().st_size
    again = run("study.toml")
    assert again.exit_code == 2
    assert "--overwrite" in again.stderr


def test_study_gives_the_same_on_a_cluster(run):
    distributed = pytest.importorskip("distributed")
    local = jaxdm.compare(jaxdm.read_study("study.toml", toys=5, seed=2))
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, processes=False, **options) as cluster:
        address = cluster.scheduler_address
        result = run(f"study.toml --json --toys 5 --seed 2 --out far.nc --scheduler {address}")
    points = json.loads(result.stdout)["points"]
    assert [point["fp_median"] for point in points] == local["fp_median"].values.ravel().tolist()
    for point in points:
        assert point["seconds_per_toy"] > 0
        assert point["mass_status_count"] == {"ok": 5}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.toml", "missing.toml"),
        ("empty.toml", "neither an analysis file nor a study file"),
        ("data.toml --toys 5", "--toys cannot be used here"),
        ("data.toml --mass-error 5", "needs a known mass"),
        ("data.toml --method scor", "Did you mean 'score'"),
        ("data.toml --method score --sample", "needs a fit"),
        ("data.toml --model missing.py", "no model file"),
        ("data.toml --out empty.toml", "--overwrite"),
        ("study.toml --out study.toml --overwrite", "different files"),
        ("study.toml --mass 50", "--mass cannot be used here"),
        ("study.toml --plot figure.txt", "no image format"),
    ],
)
def test_bad_input(run, arguments, message):
    Path("empty.toml").touch()
    result = run(arguments)
    assert result.exit_code == 2
    assert message in result.stderr
    assert not list(Path().glob("*.nc*"))
