import csv
import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy.special import xlogy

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
        ("--toys 500", "only profile and --expected"),
        ("--asymptotic", "belongs to --method profile"),
        ("--method profile --power-constraint off", "or none"),
        ("--overlay run.toml", "no --plot"),
        ("--plot a.png --overlay missing.txt", "missing.txt"),
        ("--interaction sd-neutron", "No nucleus of Ge76"),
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


PLAN = """
[interaction]
kind = "spin-independent"
neutron = 0.5
[[dataset]]
target = "Ge76"
exposure = 1e4
window = [2, 50]
background = { kind = "constant", events = 5 }
"""
DETECTOR = jaxdm.Detector("Ge76", 1e4, (2, 50), background=jaxdm.ConstantBackground(events=5))
ASSUMED = {"interaction": jaxdm.SpinIndependent(1, 0.5), "toys": 200, "seed": 4}
COUNTS = [58, 53, 52, 53, 30, 35, 34, 29, 42, 34, 30, 36, 36, 23, 23, 29, 24, 39, 32, 31]
HISTOGRAM = "Energy [keV],Events\n" + "".join(f"{1.5 + i},{n}\n" for i, n in enumerate(COUNTS))
TOYS = "--masses 10,30 --toys 200 --seed 4"


def test_profile_limits_with_their_band_in_every_output(run, tmp_path):
    (tmp_path / "run.toml").write_text(f"{PLAN}events = [30, 45]")
    (tmp_path / "other.txt").write_text("mass [GeV], limit [pb]\n5, 1e-7\n20, 1e-9\n")
    profile = f"--method profile --expected {TOYS}"
    content = json.loads(
        run(f"{profile} --json --csv a.csv --plot a.svg --overlay other.txt").stdout
    )
    data = jaxdm.Dataset(DETECTOR, [30, 45])
    limits = jaxdm.upper_limits(data, [10, 30], method="profile", **ASSUMED)
    band = jaxdm.sensitivity(DETECTOR, [10, 30], **ASSUMED)
    assert content["cross_section"] == list(limits.cross_section)
    assert content["power_constrained"] == list(limits.power_constrained)
    assert content["power_constrained"][1]
    assert content["expected"]["median"] == list(band.median)
    assert content["interaction"]["neutron"] == 0.5
    row = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))[1]
    assert float(row["expected_upper_95_cm2"]) == content["expected"]["upper_95"][1]
    assert (row["toys"], row["seed"], row["power_constraint"]) == ("200", "4", "0.16")
    assert "other" in (tmp_path / "a.svg").read_text()
    printed = run(profile).stdout
    for number in (limits.unconstrained[1], band.median[0], band.discovery[1]):
        assert f"{number:.3g}" in printed
    free = json.loads(run(f"--method profile {TOYS} --power-constraint none --json").stdout)
    assert free["cross_section"] == list(limits.unconstrained)


def test_an_expected_limit_needs_no_events(run, tmp_path):
    (tmp_path / "run.toml").write_text(PLAN)
    result = run(f"--method poisson --expected {TOYS} --json --csv a.csv --plot a.png")
    content = json.loads(result.stdout)
    band = jaxdm.sensitivity(DETECTOR, [10, 30], method="poisson", discovery=False, **ASSUMED)
    assert content["expected"]["median"] == list(band.median)
    assert "cross_section" not in content
    assert f"{band.median[0]:.3g}" in run(f"--method poisson --expected {TOYS}").stdout
    assert run("--method poisson").exit_code == 2


def test_significance(run, tmp_path):
    def significance(arguments):
        return CliRunner().invoke(main, ["significance", "run.toml", *arguments.split()])

    assert "declares none" in significance("--masses 30").stderr
    events = [2.4, 3.1, 4.6, 18.0, 41.2]
    (tmp_path / "run.toml").write_text(f"{PLAN}events = {events}")
    content = json.loads(significance(f"{TOYS} --json").stdout)
    found = jaxdm.significance(jaxdm.Dataset(DETECTOR, events), [10, 30], **ASSUMED)
    assert [content[key] for key in ("mass", "local_p", "global_p")] == [
        10,
        found.local_p,
        found.global_p,
    ]
    assert str(found) in significance(TOYS).stdout


def test_a_histogram_gives_the_limit_of_its_counts(run, tmp_path):
    (tmp_path / "centres.csv").write_text(HISTOGRAM)
    set_up = '[[dataset]]\ntarget = "Ge"\nexposure = 500\nwindow = [1, 21]\n'
    (tmp_path / "run.toml").write_text(f'{set_up}spectrum = "centres.csv"')
    content = json.loads(run("--masses 30 --method poisson --json").stdout)
    assert content["datasets"]["Ge"]["events"] == 723
    assert_allclose(content["cross_section"], 3.47e-42, rtol=2e-3)
    assert '"poisson" and "profile"' in run("--masses 30").stderr
    (tmp_path / "run.toml").write_text(f'{set_up}events = "centres.csv"')
    assert "binned" in run("--masses 30 --method poisson").stderr


def test_the_xenon1t_example_against_a_direct_calculation():
    example = Path(__file__).parents[2] / "examples" / "xenon1t.toml"
    arguments = ["limit", str(example), "--method", "profile", "--masses", "30", "--json"]
    content = json.loads(CliRunner().invoke(main, arguments).stdout)
    (signal,), variance = content["signal_events"], (1.62 * 0.17) ** 2

    def log_likelihood(signal, count, measured):
        half = (measured + signal - variance) / 2
        mean = np.maximum(half + np.sqrt(half**2 + count * variance), signal)
        return xlogy(count, mean) - mean - (mean - signal - measured) ** 2 / (2 * variance)

    def statistic(count, measured):
        best = log_likelihood(np.maximum(count - measured, 0), count, measured)
        return 2 * (best - log_likelihood(signal, count, measured))

    random, toys = np.random.default_rng(0), 100_000
    drawn = statistic(random.poisson(signal + 1.62, toys), random.normal(1.62, variance**0.5, toys))
    assert_allclose(np.mean(drawn >= statistic(2, 1.62)), 0.1, atol=3 * np.sqrt(0.09 / 4000))
