import json
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
import xarray as xr
from click.testing import CliRunner

import jaxdm
from jaxdm.cli import main

STUDY = """
masses = [1, 100]
background_fractions = [0, 0.02, 0.6]
targets = "Ge76"
windows = [1, 100]
mass_sources = "known"
toys = 300
"""
# The command, with the chunks of the last background fraction stuck as if in a long compilation.
STALLING = """
import pathlib, signal, time
from jaxdm.cli import main
from jaxdm.studies import runner

def run_chunk(chunk, run=runner.run_chunk):
    if chunk.scenario.background_fraction == 0.6:
        pathlib.Path("stalled").touch()
        time.sleep(600)
    return run(chunk)

signal.signal(signal.SIGINT, signal.default_int_handler)
runner.run_chunk = run_chunk
main(["study", "study.toml", "--workers", "1"])
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study.toml").write_text(STUDY)
    return lambda arguments="": CliRunner().invoke(
        main, ["study", "study.toml", *arguments.split()]
    )


def test_json_holds_the_saved_result(run):
    options = "--toys 200 --seed 5 --keep-toys --criterion deviation --limit 0.2 --out new/a.nc"
    content = json.loads(run(f"{options} --json").stdout)
    saved = jaxdm.load_study("new/a.nc").squeeze()
    assert (saved.sizes["toy"], saved.seed) == (content["toys"], content["seed"]) == (200, 5)
    assert len(content["points"]) == 6
    light, heavy = content["points"][-2:]
    assert (light["fp_median"], light["status_count"]) == (None, {"out_of_reach": 200})
    point = saved.sel(mass=heavy["mass"], background_fraction=heavy["background_fraction"])
    assert heavy["fp_deviation"] == point.fp_deviation > 0.2
    assert heavy["fp2_true"] == jaxdm.Wimp(100, 1e-44).fp2
    assert [row["fraction"] for row in content["acceptable_background"]] == [None, 0.02]
    assert "within 0.2" in content["criterion"]


def test_tables_and_plot_and_no_overwriting(run):
    Path("study.toml").write_text(STUDY + "keep_toys = true")
    Path("study.nc").write_text("kept")
    assert "exists" in run("--plot study.svg").stderr
    assert Path("study.nc").read_text() == "kept"
    finished = run("--plot study.svg --overwrite")
    rows = [line.split() for line in finished.stdout.splitlines()]
    assert finished.stdout.count("300 out_of_reach") == 3
    assert ["1", "none"] in rows
    assert ["100", "2.0%"] in rows
    assert "60%" in Path("study.svg").read_text()
    assert "toy" in jaxdm.load_study("study.nc").dims
    assert "exists" in run("--out other.nc --plot study.svg").stderr


@contextmanager
def stalled_command():
    Path("stalled").unlink(missing_ok=True)
    expected = [Path("stalled"), Path("study.nc.checkpoint/point-000003.npz")]
    with subprocess.Popen([sys.executable, "-c", STALLING], stderr=subprocess.PIPE) as process:
        try:
            deadline = time.monotonic() + 300
            while not all(path.exists() for path in expected):
                assert process.poll() is None, process.stderr.read()
                assert time.monotonic() < deadline
                time.sleep(0.05)
            yield process
        finally:
            process.kill()


def test_a_second_run_is_refused_and_a_killed_or_interrupted_one_resumes(run):
    with stalled_command() as process:
        second = run("--overwrite")
        assert second.exit_code == 2
        assert "Another run is writing study.nc" in second.stderr
    assert process.returncode == -signal.SIGKILL
    assert "other settings (seed)" in run("--seed 1").stderr

    with stalled_command() as process:
        process.send_signal(signal.SIGINT)
        message = process.communicate(timeout=60)[1].decode()
    assert process.returncode == 130
    assert "the same command resumes" in message
    assert "Traceback" not in message

    assert len(list(Path("study.nc.checkpoint").glob("point-*"))) == 4
    assert run("--chunk-size 70").exit_code == 0
    unbroken = jaxdm.run_study(jaxdm.read_study("study.toml"))
    xr.testing.assert_identical(jaxdm.load_study("study.nc"), unbroken)
    assert not Path("study.nc.checkpoint").exists()


@pytest.mark.parametrize(
    ("addition", "arguments", "message"),
    [
        ("event = 50", "", "events"),
        ("", "--toys 1000000000", "past the limit"),
        ("", "--limit 0.1", "has no limit"),
        ("", "--workers 0", "number of workers"),
        ("", "--out study.toml --overwrite", "different files"),
        ("", "--out study.toml/a.nc", "no writable folder"),
        ("", "--plot study.doc", "no image format"),
        (f"events = {list(range(10, 35))}", "--plot a.png", "25 panels"),
    ],
)
def test_bad_input_is_refused_before_any_work(run, addition, arguments, message):
    Path("study.toml").write_text(STUDY + addition)
    finished = run(arguments)
    assert (finished.exit_code, finished.stdout) == (2, "")
    assert message in finished.stderr
    assert [path.name for path in Path().iterdir()] == ["study.toml"]
