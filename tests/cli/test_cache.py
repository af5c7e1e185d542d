import os
import stat
import subprocess
import sys
import warnings
from pathlib import Path

import click
import jax
import numpy as np
import pytest
from click.testing import CliRunner
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from jaxdm import InputError
from jaxdm.cli import cache, main
from jaxdm.cli.command import Command

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")


@click.command(cls=Command)
@click.option("--fail", is_flag=True)
def square(fail):
    """Compiles a new function object on each call, and prints its result and the cache hits."""
    events = []

    def record(event, **_):
        events.append(event)

    jax.monitoring.register_event_listener(record)
    result = jax.jit(lambda x: x * x)(np.float64(7))
    jax.monitoring.unregister_event_listener(record)
    if fail:
        warnings.warn("Something else.", stacklevel=1)
        raise InputError("Refused.")
    click.echo(f"{result:g} {events.count('/jax/compilation_cache/cache_hits')}")


@pytest.fixture(autouse=True)
def _without_the_developers_own_cache(monkeypatch):
    before = jax.config.values["jax_compilation_cache_dir"]
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    jax.config.update("jax_compilation_cache_dir", None)
    reset_cache()
    yield
    jax.config.update("jax_compilation_cache_dir", before)
    reset_cache()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXDM_CACHE_DIR", str(tmp_path / "new" / "cache"))
    return tmp_path / "new" / "cache"


def hits(*arguments, **environment):
    result = CliRunner().invoke(square, arguments, env=environment, catch_exceptions=False)
    value, count = result.stdout.split()
    assert (result.exit_code, value, result.stderr) == (0, "49", "")
    return int(count)


def test_a_repeated_command_does_not_compile_again(folder):
    assert [hits(), hits()] == [0, 1]


@posix_only
def test_the_folder_is_private(folder):
    hits()
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have their own place")
def test_the_default_folder_is_the_users_own(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXDM_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.cache_folder() == tmp_path / "jaxdm"


def test_it_can_be_switched_off(folder):
    assert [hits("--no-cache"), hits(JAXDM_NO_CACHE="1")] == [0, 0]
    assert not folder.exists()
    assert [hits(), hits("--no-cache"), hits(JAXDM_NO_CACHE="0")] == [0, 0, 1]


def test_every_subcommand_has_the_switch():
    for name in main.list_commands(None):
        assert "--no-cache" in CliRunner().invoke(main, [name, "--help"]).stdout, name


@pytest.mark.filterwarnings("default:Something else")
def test_a_failed_command_shows_its_warnings_and_leaves_the_cache_off(folder):
    before = dict(jax.config.values)
    result = CliRunner().invoke(square, ["--fail"])
    assert (result.exit_code, result.stderr) == (2, "Warning: Something else.\nError: Refused.\n")
    assert jax.config.values == before
    jax.jit(lambda x: x + 1.25)(np.float64(1))
    assert len(list(folder.iterdir())) == 1


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda data: data[: len(data) // 2], lambda data: data[::-1]],
    ids=["empty", "cut short", "scrambled"],
)
def test_a_damaged_entry_heals(folder, damage):
    hits()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [hits(), hits()] == [0, 1]


def test_a_file_in_place_of_the_folder_is_left_alone(folder):
    folder.parent.mkdir()
    folder.write_text("mine")
    assert [hits(), hits()] == [0, 0]
    assert folder.read_text() == "mine"


def test_a_read_only_folder_is_still_read(folder, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError("Read-only file system")

    def hits_when_read_only():
        # Permissions would not stop the root user.
        with monkeypatch.context() as patch:
            patch.setattr(Path, "write_bytes", refuse)
            patch.setattr(Path, "unlink", refuse)
            return hits()

    assert [hits_when_read_only(), hits(), hits_when_read_only()] == [0, 0, 1]
    next(folder.iterdir()).write_bytes(b"damaged")
    assert hits_when_read_only() == 0


@posix_only
@pytest.mark.parametrize("fault", [0o770, 0o707, 0o755, "owned by another"])
def test_a_folder_that_is_not_private_is_not_used(folder, monkeypatch, fault):
    hits()
    if isinstance(fault, int):
        folder.chmod(fault)
    else:
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    result = CliRunner().invoke(square)
    assert result.stdout == "49 0\n"
    # To close a folder that others could write to would have us run what they left there.
    advice = ("chmod" in result.stderr, "Delete it" in result.stderr)
    assert advice == (fault == 0o755, fault != 0o755)


@posix_only
def test_a_link_in_place_of_an_entry_is_not_followed(folder, tmp_path):
    hits()
    (entry,) = folder.iterdir()
    entry.unlink()
    entry.symlink_to(tmp_path / "elsewhere")
    assert [hits(), hits()] == [0, 1]
    assert not (tmp_path / "elsewhere").exists()


def test_the_oldest_entries_go_and_other_files_stay(folder, monkeypatch):
    hits()
    (fresh,) = folder.iterdir()
    oldest, older, notes = (folder / f"f-{c}-cache" for c in ("a" * 64, "b" * 64, "notes"))
    for seconds, path in enumerate([notes, oldest, older]):
        path.write_bytes(bytes(1000))
        os.utime(path, (seconds, seconds))
    monkeypatch.setattr(cache, "MAX_BYTES", fresh.stat().st_size + 1500)
    hits()
    assert set(folder.iterdir()) == {fresh, older, notes}


def test_commands_share_the_cache_while_they_run_and_afterwards(folder):
    command = [sys.executable, "-c", f"import runpy; runpy.run_path({__file__!r})['square']()"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen(command, **pipes) for _ in range(2)]
    for output, errors in [process.communicate(timeout=300) for process in processes]:
        assert (output.split()[0], errors) == ("49", "")
    later = subprocess.run(command, **pipes, timeout=300, check=True)
    assert (later.stdout, later.stderr) == ("49 1\n", "")
