import functools
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxdm
from jaxdm.core import executables
from jaxdm.core.executables import call_stored, stored_executables

DETECTOR = jaxdm.Detector("Ge76", 2.0, (0, 100))


@pytest.fixture
def call(tmp_path):
    """Like a new command: a new store and a new function, which notes each time it is traced."""

    def call(power, detector, values, folder=tmp_path):
        @functools.partial(jax.jit, static_argnums=0)
        def function(power, detector, values):
            call.traces += 1
            value = detector.target.mass_number * detector.exposure * (values**power).sum()
            return jaxdm.Estimate(value, value, value, 0, f"power {power}")

        with stored_executables(folder):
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


def test_a_change_of_the_source_or_of_the_flags_is_a_miss(call, tmp_path, monkeypatch):
    monkeypatch.setattr(executables, "_PACKAGE", tmp_path)
    for text, traces in (("a = 1", 1), ("a = 1", 1), ("a = 2", 2)):
        (tmp_path / "module.py").write_text(text)
        call(2, DETECTOR, [1.0])
        assert call.traces == traces
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false")
    call(2, DETECTOR, [1.0])
    assert call.traces == 3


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
    return (x**power + 1).sum()
for stored in sys.argv[2]:
    with stored_executables(Path(sys.argv[1]) if stored == "y" else None):
        print(call_stored(jax.jit(function, static_argnums=0), 2, np.arange(4.0)))
    jax.clear_caches()
"""

    def run(stored):
        command = [sys.executable, "-c", script, tmp_path, stored]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()

    assert run("ny") == ["traced", "18.0"] * 2
    assert run("y") == ["18.0"]
