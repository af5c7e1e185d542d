import json
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest
from click.testing import CliRunner

from jaxdm.cli import main
from jaxdm.io.fit_files import load_fit

ROOT = Path(__file__).parents[2]
CDMS = str(ROOT / "examples" / "cdms-si.toml")


def run(*arguments):
    return CliRunner().invoke(main, ["fit", *map(str, arguments)])


def test_cdms_silicon_gives_the_published_best_fit(tmp_path):
    out, plot = tmp_path / "fit.nc", tmp_path / "fit.png"
    done = run(CDMS, "--no-sample", "--json", "--out", out, "--plot", plot)
    assert (done.exit_code, done.stderr) == (0, "")
    content = json.loads(done.stdout)
    best = content["best_fit"]
    assert best["mass"]["value"] == pytest.approx(8.6, rel=0.05)
    assert best["cross_section"]["value"] == pytest.approx(1.9e-41, rel=0.05, abs=0)
    assert best["mass"].keys() == {"value", "lower", "upper", "status"}
    assert content["posterior"] is None
    assert best["p_value"] > 0.05
    fitted = best["parameters"]["signal_events"] + best["parameters"]["background_cdms-si"]
    assert best["expected_events"] == {"cdms-si": pytest.approx(fitted)}
    assert load_fit(out).best_fit.mass.to_dict() == best["mass"]
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_tables_show_the_priors_and_a_model_file_is_used(tmp_path):
    (model := tmp_path / "mine.py").write_text(
        "from jaxdm.likelihood.models import fixed_halo as model\nNOTE = 'My own model.'\n",
        encoding="utf-8-sig",  # as some Windows editors save it
    )
    done = run(CDMS, "--no-sample", "--prior", "mass=2,50", "--model", model)
    assert done.exit_code == 0
    for text in ("model mine", "log-uniform from 2 to 50", "0.62 ± 0.31", "e-41", "My own model."):
        assert text in done.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--model", "free"], "Choose from"),
        (["--model", "absent.py"], "no model file"),
        (["--prior", "mass"], "mass=1,100"),
        (["--prior", "mass=9,2"], "lower end first"),
        (["--draws", "0"], "number of draws"),
        (["--draws", "1000000000"], "past the limit"),
        (["--chains", "1000000"], "past the limit"),
        (["--toys", "5"], "number of toys"),
        (["--prior", "=5"], "mass=1,100"),
        (["--interaction", "spin-independent:proton=0,neutron=0"], "feels the interaction"),
        (["--out", ROOT / "README.md"], "--overwrite"),
        (["--out", CDMS], "different files"),
        (["--plot", "fit.txt"], "image format"),
    ],
)
def test_bad_input_exits_with_one_message(arguments, message):
    done = run(CDMS, *arguments)
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr


@pytest.mark.parametrize(("priors", "is_told"), [([], True), (["--prior", "mass=9"], False)])
def test_a_known_mass_is_not_passed_over_in_silence(tmp_path, priors, is_told):
    (file := tmp_path / "known.toml").write_bytes(b"mass = 9\n" + Path(CDMS).read_bytes())
    done = run(file, *priors, "--draws", 0)  # which stops it before it compiles
    assert "number of draws" in done.stderr
    assert ("--prior mass=9" in done.stderr) == is_told


def test_the_fit_is_saved_though_its_reader_has_gone(tmp_path, monkeypatch):
    def closed_pipe(_):
        raise BrokenPipeError

    saved = load_fit(ROOT / "tests" / "data" / "fit-v1.nc")
    monkeypatch.setattr("jaxdm.likelihood.fitting.fit", lambda *_, **__: saved)
    monkeypatch.setattr("jaxdm.cli.output.print_json", closed_pipe)
    assert run(CDMS, "--json", "--out", tmp_path / "fit.nc").exit_code == 1
    assert load_fit(tmp_path / "fit.nc").parameters == saved.parameters


def test_arviz_is_imported_quietly_on_its_first_day(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))  # where ArviZ notes that it has warned
    code = "from jaxdm.likelihood.arviz_data import arviz; arviz()"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout + done.stderr == ""


def test_arviz_is_imported_though_its_cache_cannot_be_written(tmp_path, monkeypatch):
    (tmp_path / "file").touch()  # which stops root too, unlike a folder's mode
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file" / "cache"))
    monkeypatch.setenv("MPLCONFIGDIR", matplotlib.get_cachedir())
    saved = str(ROOT / "tests" / "data" / "fit-v1.nc")
    code = f"import jaxdm; print(jaxdm.load_fit({saved!r}).posterior.posterior['mass'].ndim)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout == "2\n"


def test_a_prior_can_name_a_data_set_with_an_equals_sign(tmp_path):
    text = Path(CDMS).read_text(encoding="utf-8").replace('"cdms-si"', '"T=40mK"')
    (file := tmp_path / "named.toml").write_text(text, encoding="utf-8")
    done = run(file, "--prior", "background_T=40mK=-1,2")
    assert "The prior of background_T=40mK is uniform from -1 to 2" in done.stderr
