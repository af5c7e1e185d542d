"""The public names. tests/test_released.py holds that none is removed."""

import subprocess
import sys

import jaxdm

STATUSES = """
    ok too_few_events empty_first_bin negative_mass unbounded_mass singular_covariance
    no_shared_speeds separate_ranges background_exceeds_signal invalid_input no_signal out_of_reach
    not_converged at_boundary data_disagree
"""
AS_A_SCRIPT_NAMED_LIKE_THE_COMMAND = """
import os, sys
sys.argv[0] = "jaxdm"
import jaxdm
assert "jax" not in sys.modules
import jax.numpy as jnp
print(jnp.array(1e-46).dtype, jaxdm.Wimp(1, 0).mass, os.environ.get("JAX_ENABLE_X64"))
"""


def test_every_name_loads_and_is_documented():
    numbers = {"ONE_SIGMA", "TWO_SIGMA"}
    assert [name for name in set(jaxdm.__all__) - numbers if not getattr(jaxdm, name).__doc__] == []
    assert {"forecast", "agreement", "sensitivity", "log_likelihood"} <= set(dir(jaxdm))


def test_saved_results_keep_the_meaning_of_their_status_numbers():
    assert {status.value: status.label for status in jaxdm.Status} == dict(
        enumerate(STATUSES.split())
    )


def test_float64_is_on_whatever_the_script_is_called_and_is_not_passed_on(monkeypatch):
    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)
    command = [sys.executable, "-c", AS_A_SCRIPT_NAMED_LIKE_THE_COMMAND]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["float64", "1.0", "None"]
