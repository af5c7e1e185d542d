import functools
import subprocess
import sys
import time
import warnings

import jax
import numpy as np
import pytest

import jaxdm
from jaxdm.core import executables
from jaxdm.core.executables import call_stored, stored_executables

DETECTOR = jaxdm.Detector("Ge76", 2.0, (0, 100))


@pytest.fixture(autouse=True)
def package(tmp_path_factory, monkeypatch):
    """Stands for jaxdm's own folder."""
    folder = tmp_path_factory.mktemp("package")
    (folder / "module.py").write_text("a = 1")
    monkeypatch.setattr(executables, "_PACKAGE", folder)
    monkeypatch.setattr(executables, "_CLOCK_SLACK", -0.05)
    return folder


@pytest.fixture
def call(tmp_path):
    """Like a new command: a new store and a new function, which notes each time it is traced."""

    def call(power, detector, values, folder=tmp_path, since=None, tracing=lambda: None):
        @functools.partial(jax.jit, static_argnums=0)
        def function(power, detector, values):
            call.traces += 1
            tracing()
            value = detector.target.mass_number * detector.exposure * (values**power).sum()
            return jaxdm.Estimate(value, value, value, 0, f"power {power}")

        with stored_executables(folder, since):
            return call_stored(function, power, detector, np.array(values))

    call.traces = 0
    return call


def test_new_numbers_reuse_the_entry_without_tracing(call):
    assert call(2, DETECTOR, [1.0, 2.0]).value == 76 * 2 * 5
    again = call(2, DETECTOR.replace(exposure=3.0), [3.0, 4.0])
    assert (again.value, again.method, call.traces) == (76 * 3 * 25, "power 2", 1)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ((3, DETECTOR, [1.0, 2.0]), 76 * 2 * 9),
        ((2, DETECTOR.replace(target="Ge74"), [1.0, 2.0]), 74 * 2 * 5),
        ((2, DETECTOR.replace(form_factor="woods-saxon"), [1.0, 2.0]), 76 * 2 * 5),
        ((2, DETECTOR, [1.0, 2.0, 3.0]), 76 * 2 * 14),
        ((2, DETECTOR, [1, 2]), 76 * 2 * 5),
    ],
)
def test_other_static_parts_shapes_and_types_get_their_own_entry(
    call, tmp_path, arguments, expected
):
    call(2, DETECTOR, [1.0, 2.0])
    assert call(*arguments).value == expected
    assert len(list(tmp_path.iterdir())) == 2


def test_a_change_of_the_code_the_data_or_the_settings_is_a_miss(call, package, monkeypatch):
    changes = [
        lambda: (package / ".#module.py").symlink_to("nowhere"),
        lambda: (package / "module.py").write_text("a = 2"),
        lambda: (package / "spins.json").write_text("[]"),
        lambda: monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false"),
        lambda: monkeypatch.setattr(executables, "_version", lambda library: "0"),
    ]
    for traces, change in enumerate(changes, 1):
        change()
        assert [call(2, DETECTOR, [1.0]).value for _ in range(2)] == [152, 152]
        assert call.traces == traces


def test_code_that_was_edited_while_it_ran_is_not_stored(call, package, tmp_path):
    """The old code would be stored under the key of the new, or the other way round."""
    assert call(2, DETECTOR, [1.0], since=time.time() - 60).value == 152
    edit = functools.partial((package / "module.py").write_text, "a = 2")
    assert call(2, DETECTOR, [1.0], tracing=edit).value == 152
    assert list(tmp_path.iterdir()) == []


def own_form_factor(energy, mass_number):
    return 1 / (1 + energy / mass_number)


@pytest.mark.parametrize("function", [own_form_factor, lambda energy, _: 1 + 0 * energy])
def test_a_users_own_function_is_not_stored(call, tmp_path, function):
    assert call(2, DETECTOR.replace(form_factor=function), [1.0]).value == 152
    assert list(tmp_path.iterdir()) == []


def test_a_warning_given_while_tracing_is_given_each_time(call):
    for _ in range(2):
        with pytest.warns(UserWarning, match="doubtful"):
            call(2, DETECTOR, [1.0], tracing=lambda: warnings.warn("doubtful", stacklevel=1))


def test_a_damaged_entry_is_replaced_and_an_unusable_folder_costs_only_time(call, tmp_path):
    call(2, DETECTOR, [1.0])
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-9])
    assert [call(2, DETECTOR, [1.0]).value for _ in range(2)] == [152, 152]
    assert call.traces == 2
    assert call(2, DETECTOR, [1.0], folder=entry / "below a file").value == 152


def test_a_program_that_jax_has_cached_too_is_found_by_the_next_process(tmp_path):
    script = """
import sys, jax, numpy as np
from pathlib import Path
from jaxdm.core.executables import call_stored, stored_executables
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
def function(power, x):
    print("traced")
    # Cholesky calls LAPACK, which a process that has traced nothing has not yet found.
    return (x**power).sum() + jax.numpy.linalg.cholesky(x[2] ** 4 * np.eye(1))[0, 0]
for stored in sys.argv[2]:
    with stored_executables(Path(sys.argv[1]) if stored == "y" else None, since=1e12):
        print(call_stored(jax.jit(function, static_argnums=0), 2, np.arange(4.0)))
    jax.clear_caches()
"""

    def run(stored):
        command = [sys.executable, "-c", script, tmp_path, stored]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()

    assert run("ny") == ["traced", "18.0"] * 2
    assert run("y") == ["18.0"]
