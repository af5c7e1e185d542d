import json
import subprocess
import sys

import jax
import pytest

import jaxdm

SCRIPT = """
import json, sys
import jax
before = dict(jax.config.values)
import jaxdm
jaxdm.rate, jaxdm.simulate, jaxdm.Dataset
print(json.dumps({
    "changed": {name: value for name, value in jax.config.values.items() if value != before[name]},
    "loaded": sorted({"numpyro", "arviz", "matplotlib", "dask"} & set(sys.modules)),
}))
"""


def test_importing_switches_float64_on_and_nothing_else(monkeypatch):
    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)
    result = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, check=True)
    assert json.loads(result.stdout) == {"changed": {"jax_enable_x64": True}, "loaded": []}


@pytest.mark.parametrize(
    "call",
    [
        lambda detector, wimp, halo: jaxdm.Wimp(100, 1e-46),
        lambda detector, wimp, halo: jaxdm.rate([1.0], wimp, "Ge76", halo),
        lambda detector, wimp, halo: jaxdm.expected_counts(detector, wimp, halo),
        lambda detector, wimp, halo: jaxdm.simulate(detector, wimp, halo, seed=0),
    ],
    ids=["Wimp", "rate", "expected_counts", "simulate"],
)
def test_float64_switched_off_again_is_an_error(call):
    made_before = jaxdm.Detector("Ge76", 1, (0, 100)), jaxdm.Wimp(100, 1e-46), jaxdm.StandardHalo()
    with jax.enable_x64(False), pytest.raises(jaxdm.InputError, match="jax_enable_x64"):
        call(*made_before)
