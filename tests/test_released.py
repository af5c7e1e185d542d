"""Programs written against version 0.1.0, and the files that it saved, keep working."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr

import jaxdm
from tests import released

pytestmark = pytest.mark.filterwarnings("ignore::jaxdm.JaxdmWarning")

_POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# Where *arguments take the old positional ones, which a signature cannot show.
_TESTED_BY_A_CALL = {"jaxdm:upper_limits": {"": ["masses"]}}


def record(name):
    return json.loads((released.RECORDS / f"{name}.json").read_text(encoding="utf-8"))


def broken_calls(old, new):
    """The parameters at which a call that was valid would fail, or mean something else."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    kinds = {kind for _, kind, _ in new}
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR_"):
            if kind not in kinds:
                yield name
            continue
        moved = name not in now or (kind in _POSITIONAL and now[name][:2] != (place, kind))
        if moved or default not in ("required", now[name][2]):
            yield name
    known = {name for name, _, _ in old}
    for name, kind, default in new:
        if name not in known and default == "required" and not kind.startswith("VAR_"):
            yield name


@pytest.mark.parametrize(
    ("changed", "broken"),
    [
        (lambda a, b=1, c=2, *, d=3: 0, []),
        (lambda b=1, a=0: 0, ["a", "b"]),
        (lambda a, b=2: 0, ["b"]),
        (lambda a, *, b=1: 0, ["b"]),
        (lambda a: 0, ["b"]),
        (lambda a, b=1, *, c: 0, ["c"]),
    ],
)
def test_a_broken_signature_would_be_seen(changed, broken):
    old, new = map(released.parameters, (lambda a, b=1: 0, changed))
    assert list(broken_calls(old, new)) == broken


@pytest.mark.parametrize(("path", "old"), record("names").items(), ids=list(record("names")))
def test_names_keep_their_arguments_defaults_and_attributes(path, old):
    new = released.described(released.resolved(path))
    if path in released.RESULTS.split():  # which users do not construct
        old = {name: member for name, member in old.items() if name}
    assert old.keys() - new.keys() == set()
    faults = {name: list(broken_calls(own, new[name] or [])) for name, own in old.items() if own}
    assert {name: own for name, own in faults.items() if own} == _TESTED_BY_A_CALL.get(path, {})


def test_limits_still_take_their_masses_second():
    data = jaxdm.Dataset(jaxdm.Detector("Ge76", 1e4, (0, 100)), [])
    for given in ((data, [20, 50]), ([data], np.array([20, 50])), ({"ge": data}, (20, 50))):
        assert jaxdm.upper_limits(*given, method="poisson").masses.tolist() == [20, 50]
    assert jaxdm.upper_limits(datasets=data, masses=[20], method="poisson").masses.tolist() == [20]


def test_a_study_keeps_its_attributes():
    kept = "axes methods coupling_targets cross_section mass_error background_uncertainty"
    kept += " detector_options toys seed confidence keep_toys"
    assert set(kept.split()) <= vars(jaxdm.Study(masses=50)).keys()


@pytest.mark.parametrize("name", record("flags"))
def test_flags_keep_their_defaults_and_choices(name):
    new = released.flags(name)
    for flag, old in record("flags")[name].items():
        assert new[flag]["values"] == old["values"], flag
        assert old["default"] in (None, new[flag]["default"]), flag
        assert set(old["choices"]) <= set(new[flag]["choices"] or old["choices"]), flag


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", released.COMMANDS)
def test_a_command_keeps_its_json_keys(name, tmp_path):
    keys = released.json_keys(released.printed(name, tmp_path))
    assert set(record("json")[name]) - keys == set()


def test_a_seed_keeps_its_toys():
    now = released.toys()
    for name, runs in record("toys").items():
        for old, new in zip(runs, now[name], strict=True):
            # In a sparse tail, 1e-4 of the counts moves an event by more than that.
            np.testing.assert_allclose(new, old, rtol=1e-5 if name == "ideal" else 2e-3, atol=0)


def half_finished(name, folder):
    checkpoint = f"{name}.nc.checkpoint"
    shutil.copytree(released.RECORDS / checkpoint, folder / checkpoint)
    return folder / f"{name}.nc"


@pytest.mark.parametrize("name", ["halos", "estimators", "backgrounds", "detectors", "likelihood"])
def test_a_checkpoint_is_taken_up(name, tmp_path):
    assert released.points_kept(released.studies()[name], half_finished(name, tmp_path)) == 1


def test_a_checkpoint_ends_in_the_result_that_it_would_have(tmp_path):
    old = jaxdm.load_study(released.RECORDS / "finished.nc")
    jaxdm.run_study(released.studies()["estimators"], half_finished("estimators", tmp_path))
    new = jaxdm.load_study(tmp_path / "estimators.nc")
    assert old.attrs.keys() <= new.attrs.keys()
    new = new[list(old.data_vars)].sel(status=old.status)
    xr.testing.assert_allclose(new.sel(mass=30), old.sel(mass=30), rtol=1e-12, atol=0)
    # The second point is computed today, by the same default methods on the same toys.
    names = [f"{name}_{part}" for name in ("mass", "fp2") for part in ("median", "lower", "upper")]
    xr.testing.assert_allclose(new[names], old[names], rtol=2e-3, atol=0)
