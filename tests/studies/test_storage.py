import functools
import json
import os
import shutil
from pathlib import Path

import jax
import pytest
import xarray as xr

import jaxdm
from jaxdm.studies.settings import differences, settings_text

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture
def out(tmp_path, saved_variables):
    return tmp_path / "study.nc"


def stop_after(study, out, points, **options):
    def stop(done, _total):
        if done > points * study.toys:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jaxdm.run_study(study, out, progress=stop, **options)
    return out.with_name(out.name + ".checkpoint")


def resume(study, out):
    """The result, and the number of points that were not computed again."""
    done = []
    result = jaxdm.run_study(study, out, progress=lambda toys, _: done.append(toys))
    return result, done[0] // study.toys if done else study.points


def test_a_saved_result_comes_back_whole(cheap, reference, tmp_path):
    out = tmp_path / "study.nc"
    jaxdm.run_study(cheap(), out)
    loaded = jaxdm.load_study(out)
    xr.testing.assert_identical(loaded, reference)
    assert loaded.sel(declared=False, targets="Ge76", estimator="chi2").fp_median.size == 4
    assert (loaded.seed, loaded.format_version) == (3, 1)
    assert json.loads(loaded.settings)["axes"]["mass"] == [[30, 30], [100, 100]]
    assert list(out.parent.iterdir()) == [out]


def test_a_study_killed_before_any_step_on_disk_resumes(cheap, tmp_path, saved_variables):
    """A copy of the folder, taken before each step, is what a kill there would leave."""
    study, live, copies = cheap(masses=30, keep_toys=False), tmp_path / "live", []
    live.mkdir()

    def copy_first(step, *arguments, **options):
        copies.append(shutil.copytree(live, tmp_path / str(len(copies))))
        return step(*arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        for name in ("replace", "unlink", "rmdir"):
            step = functools.partialmethod(functools.partial(copy_first, getattr(Path, name)))
            patch.setattr(Path, name, step)
        expected = jaxdm.run_study(study, live / "study.nc")[saved_variables]

    states = {tuple(sorted(p.name for p in copy.rglob("*"))): copy for copy in copies}
    kept = []
    for copy in states.values():
        out, unfinished = copy / "study.nc", any(copy.rglob("settings.json"))
        for temporary in copy.rglob(".*.tmp.*"):
            os.truncate(temporary, 10)
        if unfinished or not out.exists():
            kept.append(resume(study, out)[1])
            assert list(copy.iterdir()) == [out]
        xr.testing.assert_identical(jaxdm.load_study(out), expected)
    assert kept == sorted(kept)
    assert set(kept) == {0, 1, 2}


def test_damaged_points_are_computed_again(cheap, reference, out):
    first, second, _ = sorted(stop_after(cheap(), out, 3).glob("point-*"))
    os.truncate(first, 500)
    content = bytearray(second.read_bytes())
    content[len(content) // 2] ^= 1
    second.write_bytes(content)
    result, kept = resume(cheap(), out)
    assert kept == 1
    xr.testing.assert_identical(result, reference)


@pytest.mark.parametrize(
    ("changes", "options", "named"),
    [
        ({"seed": 4}, {}, "seed"),
        ({"toys": 301}, {"overwrite": True}, "toys"),
        ({"masses": [100, 30]}, {}, "mass"),
        ({"cross_section": 2e-44}, {}, "cross_section"),
        ({"halos": jaxdm.StandardHalo(v0=237)}, {}, "halo"),
        ({"backgrounds": jaxdm.BackgroundShape(scale=9)}, {}, "background"),
        ({"efficiency": 0.9}, {}, "detector_options"),
        ({"methods": jaxdm.Estimator(max_order=3)}, {}, "methods"),
        ({}, {"timed": True}, "timed"),
    ],
)
def test_other_settings_are_refused_and_nothing_is_lost(cheap, out, changes, options, named):
    folder = stop_after(cheap(), out, 1)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(jaxdm.InputError, match=rf"other settings \({named}\)"):
        jaxdm.run_study(cheap(**changes), out, **options)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize(
    "source",
    [
        "f = lambda q, a: q / VALUE",
        "table = {'width': [VALUE]}\nf = lambda q, a: sum(q / table[key][0] for key in ['width'])",
        "def helper(q): return q / VALUE\nf = lambda q, a: helper(q)",
        "def f(q, a, *, width=VALUE): return q / width if a else f(q, 1)",
        "f = (lambda width: jax.jit(lambda q, a: q / width))(VALUE)",
        "f = functools.partial(lambda width, q, a: q / width, VALUE)",
        "class C:\n  def f(self, q, a): return q / self.width\nc = C()\nc.width = VALUE\nf = c.f",
    ],
)
def test_a_change_inside_a_users_function_is_another_setting(cheap, source):
    def settings(value):
        scope = {"__name__": "script", "jax": jax, "functools": functools}
        exec(source.replace("VALUE", value), scope)
        return settings_text(cheap(form_factor=scope["f"]))

    assert differences(settings("20"), settings("20")) == []
    assert differences(settings("20"), settings("21")) == ["detector_options"]


def test_a_run_that_finished_no_point_leaves_nothing(cheap, out):
    stop_after(cheap(), out, 0)
    assert list(out.parent.iterdir()) == []


def test_an_existing_file_is_kept_unless_asked(cheap, out):
    out.write_text("kept")
    with pytest.raises(jaxdm.InputError, match="exists"):
        jaxdm.run_study(cheap(), out, progress=lambda *_: pytest.fail("it began to work"))
    stop_after(cheap(), out, 1, overwrite=True)
    with pytest.raises(jaxdm.InputError, match="exists"):
        jaxdm.run_study(cheap(), out)
    assert out.read_text() == "kept"
    jaxdm.run_study(cheap(), out, overwrite=True)
    assert jaxdm.load_study(out).toys == 300


def test_a_file_that_appears_meanwhile_is_kept_and_so_is_the_work(cheap, out):
    with pytest.raises(jaxdm.InputError, match="exists"):
        jaxdm.run_study(cheap(), out, progress=lambda *_: out.write_text("kept"))
    assert out.read_text() == "kept"
    out.unlink()
    assert resume(cheap(), out)[1] == 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:40], "damaged"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 2'), "Upgrade"),
    ],
)
def test_a_checkpoint_that_cannot_be_read_is_refused(cheap, out, change, message):
    manifest = stop_after(cheap(), out, 1) / "settings.json"
    manifest.write_text(change(manifest.read_text()))
    with pytest.raises(jaxdm.InputError, match=message):
        jaxdm.run_study(cheap(), out)


@pytest.mark.parametrize(
    ("attributes", "message"),
    [({}, "no jaxdm study"), ({"format": "jaxdm study", "format_version": 2}, "Upgrade jaxdm")],
)
def test_other_files_are_refused(out, attributes, message):
    with pytest.raises(jaxdm.InputError, match="no file"):
        jaxdm.load_study(out)
    out.write_text("masses = 3")
    with pytest.raises(jaxdm.InputError, match="no NetCDF file"):
        jaxdm.load_study(out)
    xr.Dataset(attrs=attributes).to_netcdf(out, engine="h5netcdf")
    with pytest.raises(jaxdm.InputError, match=message):
        jaxdm.load_study(out)


@pytest.mark.filterwarnings("ignore:The finished points in .* are from jaxdm")
def test_the_files_of_format_1_still_open_and_resume(out):
    saved = jaxdm.load_study(DATA / "study-v1.nc")
    assert jaxdm.acceptable_background(saved, "deviation", 0.5).values.ravel().tolist() == [0.2] * 2
    shutil.copytree(DATA / "study-v1.nc.checkpoint", out.with_name("study.nc.checkpoint"))
    result, kept = resume(jaxdm.read_study(DATA / "study-v1.toml"), out)
    assert kept == 1
    result = result.sel(status=saved.status)  # later statuses come after these
    xr.testing.assert_allclose(result.sel(mass=25), saved.sel(mass=25), rtol=1e-12, atol=0)
