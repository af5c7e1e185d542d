"""A full disk, a file system without locks, a kill or a narrow encoding loses nothing."""

import errno
import io
import os
import stat
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import h5py
import jax
import matplotlib.pyplot as plt
import pytest
import xarray as xr
from click.testing import CliRunner

import jaxdm
from jaxdm.cli import main
from jaxdm.cli.encoding import encodable
from jaxdm.core import files, progress
from jaxdm.plots import figures

resource = pytest.importorskip("resource", reason="needs POSIX")
DATA = Path(__file__).parents[1] / "data"
STUDY = 'masses = [30, 100]\ntargets = "Ge76"\nmass_sources = "known"\ntoys = 16'


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def result():
    return jaxdm.load_study(DATA / "comparison-v1.nc")


@contextmanager
def room_for(size):
    """The system itself refuses to let a file grow past this, as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    # A developer's own compilation cache must not get entries that are cut short.
    setting = "jax_persistent_cache_min_compile_time_secs"
    seconds = jax.config.values[setting]
    jax.config.update(setting, 1e9)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        jax.config.update(setting, seconds)
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def command(arguments):
    return CliRunner().invoke(main, [*arguments.split(), "--no-cache"])


def listing():
    return sorted(path.name for path in Path().iterdir())


@pytest.mark.parametrize("name", ["study.nc", "fit.nc", "plot.png", "plot.pdf", "table.txt"])
def test_a_full_disk_leaves_the_old_file_and_one_message(name, result):
    fit, ax = jaxdm.load_fit(DATA / "fit-v1.nc"), plt.figure().add_subplot()
    writers = {
        "study": lambda: jaxdm.save_study(result, name, overwrite=True),
        "fit": lambda: jaxdm.save_fit(fit, name, overwrite=True),
        "plot": lambda: figures.save_figure(ax, name),
        "table": lambda: files.write_text(name, "x" * 5000),
    }
    Path(name).write_text("old")
    with pytest.raises(jaxdm.InputError, match=f"Cannot write {name}.*Free some"), room_for(2000):
        writers[Path(name).stem]()
    plt.close("all")
    assert (listing(), Path(name).read_text()) == ([name], "old")


def test_a_study_whose_result_does_not_fit_keeps_its_points(saved_variables):
    Path("study.toml").write_text(STUDY)
    with room_for(8000):
        stopped = command("study study.toml")
    assert stopped.exit_code == 2
    assert "finished points are kept" in stopped.stderr
    assert len(list(Path("study.nc.checkpoint").glob("point-*"))) == 2
    assert command("study study.toml").exit_code == 0
    assert listing() == ["study.nc", "study.toml"]


def test_a_comparison_that_cannot_be_saved_is_still_printed():
    with room_for(2000):
        stopped = command(f"compare {DATA}/released/pair.toml --method chi2 --mass 100 --out a.nc")
    assert (stopped.exit_code, listing()) == (2, [])
    assert "Cross section" in stopped.stdout


@pytest.mark.parametrize("number", [errno.ENOLCK, 524])
def test_nothing_needs_a_lock(number, result, monkeypatch, request):
    def refuse(*_):
        raise OSError(number, "No locks available")

    def in_memory_only(self, name, *arguments, start=h5py.File.__init__, **options):
        if isinstance(name, str | os.PathLike):  # HDF5 would lock it, out of Python's sight
            refuse()
        start(self, name, *arguments, **options)

    monkeypatch.setattr("fcntl.flock", refuse)
    monkeypatch.setattr(h5py.File, "__init__", in_memory_only)
    jaxdm.save_study(result, "a.nc")
    xr.testing.assert_identical(jaxdm.load_study("a.nc"), result)
    jaxdm.save_fit(jaxdm.load_fit(DATA / "fit-v1.nc"), "fit.nc")
    request.getfixturevalue("saved_variables")
    Path("study.toml").write_text(STUDY)
    assert command("study study.toml").exit_code == 0


def test_save_study_says_when_it_replaces_a_file(result):
    Path("a.nc").write_text("old")
    with pytest.raises(jaxdm.InputError, match="exists"):
        jaxdm.save_study(result, "a.nc", overwrite=False)
    assert Path("a.nc").read_text() == "old"
    with pytest.warns(jaxdm.JaxdmWarning, match="is replaced"):
        jaxdm.save_study(result, "a.nc")
    jaxdm.save_study(result, "a.nc", overwrite=True)
    xr.testing.assert_identical(jaxdm.load_study("a.nc"), result)


def test_a_replaced_file_keeps_its_mode_and_its_links():
    Path("real").write_text("old")
    Path("real").chmod(0o600)
    Path("link").symlink_to("real")
    files.write_text("link", "new")
    assert (Path("link").is_symlink(), Path("real").read_text()) == (True, "new")
    assert stat.S_IMODE(Path("real").stat().st_mode) == 0o600


def test_odd_names():
    files.write_text("a" * 250, "fits")
    with pytest.raises(jaxdm.InputError, match="too long"):
        files.require_writable("a" * 300, overwrite=False)
    os.mkfifo("pipe")
    with pytest.raises(jaxdm.InputError, match="device or a pipe"):
        files.write_text("pipe", "")


@pytest.mark.parametrize(("name", "drawn"), [("study", False), ("compare --method chi2", True)])
def test_a_study_that_was_stopped_while_it_drew_resumes(name, drawn, monkeypatch):
    def stop(_figure, path):
        plt.close("all")
        if drawn:
            path.write_text("")
        raise KeyboardInterrupt

    Path("study.toml").write_text(STUDY)
    arguments = f"{name} study.toml --out a.nc --plot a.svg"
    with monkeypatch.context() as patch:
        patch.setattr(figures, "save_figure", stop)
        assert command(arguments).exit_code == 130
    assert command(arguments).exit_code == 0
    assert "<svg" in Path("a.svg").read_text()
    assert listing() == ["a.nc", "a.svg", "study.toml"]


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [
        ("utf-8", "1σ χ² ± 2 GeV⁻⁴ kg·day Δ é"),
        ("cp1252", "1sigma chi² ± 2 GeV^-4 kg·day Delta é"),
        ("ascii", "1sigma chi^2 +/- 2 GeV^-4 kg*day Delta e"),
    ],
)
def test_what_an_encoding_lacks_is_spelled_out(encoding, expected):
    assert encodable("1σ χ² ± 2 GeV⁻⁴ kg·day Δ é", encoding) == expected


@pytest.mark.parametrize("encoding", ["cp1252", "latin-1", "ascii"])
def test_commands_print_in_any_encoding(encoding):
    runner = CliRunner(charset=encoding)
    for name in ["", *main.list_commands(None)]:
        assert runner.invoke(main, [*name.split(), "--help"], catch_exceptions=False).exit_code == 0
    arguments = f"compare {DATA}/released/pair.toml --method chi2 --mass 100".split()
    assert "GeV^-4" in runner.invoke(main, arguments, catch_exceptions=False).stdout


def test_a_redirected_stream_of_a_real_process():
    environment = os.environ | {"PYTHONIOENCODING": "cp1252", "PYTHONPATH": str(DATA.parents[1])}
    arguments = [sys.executable, "-m", "jaxdm", "compare", "--help"]
    assert b"1sigma error" in subprocess.check_output(arguments, env=environment)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_silent_terminal_gets_a_clock_which_leaves_no_trace(is_terminal, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "PATIENCE", 0.02)
    with progress.clock("Working"), progress.clock("Fitting"):
        deadline = time.monotonic() + (60 if is_terminal else 0.2)
        while "Fitting" not in screen.getvalue() and time.monotonic() < deadline:
            time.sleep(0.01)
        with progress.clock_hidden():
            shown = screen.getvalue()
            time.sleep(0.1)
            assert screen.getvalue() == shown
    assert ("\rFitting... " in shown) == is_terminal
    assert shown.endswith(" \r") if is_terminal else shown == ""
