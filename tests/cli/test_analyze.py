import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import jaxdm
from jaxdm.cli import main

ROOT = Path(__file__).parents[2]
SI_GE = ROOT / "examples" / "si-ge" / "analysis.toml"
CDMS = ROOT / "examples" / "cdms-si.toml"
EVENTS = ROOT / "tests" / "data" / "ge76.txt"
CHECKS = json.loads((EVENTS.parent / "estimators.json").read_text())
GE = CHECKS["window_5_100"]["ge76"]
SET_UP = ["--target", "Ge76", "--window", 5, 100, "--form-factor", "woods-saxon"]
ONE_FILE = [EVENTS, *SET_UP, "--exposure", 29290]


def close(expected, rel=1e-6):
    return pytest.approx(expected, rel=rel, abs=0)


def run(*arguments):
    return CliRunner().invoke(main, ["analyze", *map(str, arguments)], catch_exceptions=False)


def text(*arguments):
    result = run(*arguments)
    assert result.exit_code == 0, result.stderr
    return " ".join(result.stdout.split())


def as_json(*arguments):
    return json.loads(text(*arguments, "--json"))


def test_two_targets_give_the_projection_first_and_each_coupling_at_the_score_mass():
    content, datasets = as_json(SI_GE), jaxdm.read_analysis(SI_GE).datasets
    joint = jaxdm.reconstruct(*datasets.values(), method="score")
    chi2 = jaxdm.estimate_mass(*datasets.values())
    leading = jaxdm.reconstruct(datasets, method="projection")
    assert list(content["mass"]) == ["projection", "chi2", "score"]
    assert content["mass"].pop("projection")["upper"] == close(float(leading.mass.upper))
    assert content["cross_section"]["lower"] == close(float(leading.cross_section.lower))
    assert content["agreement"]["p_value"] == close(float(jaxdm.agreement(datasets).p_value))
    assert content["mass"] == {"chi2": chi2.to_dict(), "score": joint.mass.to_dict()}
    for k, (name, dataset) in enumerate(datasets.items()):
        own = content["datasets"][name]
        assert own["events"] == dataset.count
        assert own["fp2"] == joint.couplings[k].to_dict()
        assert own["cross_section"] == joint.cross_sections[k].to_dict()
    report = text(SI_GE)
    assert f"score {float(joint.mass.value):.3g}" in report
    assert "too narrow" in report
    assert f"p = {content['agreement']['p_value']:.2g}" in report


def write_spectra(folder, wimp, targets, interaction=""):
    """Nearly noise-free counts of smeared detectors with a background, and their analysis file."""
    edges, tables = np.linspace(2, 50, 49), [interaction]
    for target in targets:
        flat = jaxdm.ConstantBackground(events=500)
        detector = jaxdm.Detector(target, 1e6, (2, 50), resolution=0.5, background=flat)
        counts = np.diff(jaxdm.cumulative_counts(edges, detector, wimp)) + 500 / 48
        rows = np.c_[edges[:-1], edges[1:], counts.round()]
        np.savetxt(folder / f"{target}.csv", rows, "%g", ",", header="low,high,counts", comments="")
        tables.append(
            f'[[dataset]]\nname = "{target}"\ntarget = "{target}"\nspectrum = "{target}.csv"\n'
            "exposure = 1e6\nwindow = [2, 50]\nresolution = 0.5\n"
            '[dataset.background]\nkind = "constant"\nevents = 500\n'
        )
    (file := folder / "analysis.toml").write_text("\n".join(tables))
    return file


def test_binned_smeared_spectra_of_a_compound_with_spin(tmp_path):
    wimp = jaxdm.Wimp(30, 1e-39, jaxdm.SpinDependent(1, 0))
    spin = '[interaction]\nkind = "spin-dependent"\nproton = 1\nneutron = 0\n'
    file = write_spectra(tmp_path, wimp, ["NaI", "F19"], spin)
    plots = {name: tmp_path / f"{name}.png" for name in ("spectrum", "speeds", "mass")}
    content = as_json(file, *(x for name, path in plots.items() for x in (f"--plot-{name}", path)))
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in plots.values())
    assert (list(content["mass"]), set(content["left_out"])) == (["projection"], {"score", "chi2"})
    assert content["mass"]["projection"]["value"] == close(30, 0.02)
    assert content["agreement"]["p_value"] > 0.5
    assert (content["fp2"], content["interaction"]["kind"]) == (None, "spin-dependent")
    halo, band = jaxdm.StandardHalo(), content["eta"]
    speeds = np.linspace(content["speed_range"][0], 800, 2000)
    share = np.trapezoid(halo.speed_distribution(speeds), speeds)
    assert content["cross_section"]["value"] == close(1e-39 * share, 0.03)
    assert band["value"][24] == close(1e-39 * float(halo.eta(band["speeds"][24])), 0.03)

    report = text(file, "--speeds", "--sensitivity", "--fractions", "0,0.1")
    for words in ("Left out: score, chi2", "binned spectrum", "spin-dependent", "constant 10%"):
        assert words in report
    other = as_json(file, "--interaction", "spin-dependent:proton=1,neutron=-8")
    assert other["agreement"]["status"] == "data_disagree"
    assert "binned spectrum" in run(file, "--method", "chi2").stderr


def test_an_event_file_gives_the_outside_value():
    content = as_json(*ONE_FILE, "--mass", 100)
    own = content["datasets"]["ge76"]
    assert content["mass"] == {}
    assert (own["events"], own["outside"]) == (100, 17)
    assert set(own["fp2"]) == {"value", "lower", "upper", "status"}
    assert own["fp2"]["value"] == close(GE["fp2"])
    nucleus = 76 * 0.93149410242
    alpha = 299792.458 * np.sqrt(nucleus * 1e-6 / 2) * (1 / 100 + 1 / nucleus)
    assert own["speed_range"] == close([alpha * 5**0.5, alpha * 10])


def test_compiled_code_is_stored_unless_the_cache_is_off(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXDM_CACHE_DIR", str(tmp_path / "cache"))
    plain = as_json(*ONE_FILE, "--mass", 100, "--no-cache")
    assert not any(tmp_path.iterdir())

    def entries_after_a_run():
        assert as_json(*ONE_FILE, "--mass", 100) == plain
        return {path: path.stat().st_mtime_ns for path in tmp_path.glob("cache/jaxdm-*-cache")}

    first = entries_after_a_run()
    assert first
    # Whatever is compiled is saved, so entries that stay as they were have been loaded.
    assert entries_after_a_run() == first


def test_column_unit_efficiency_density_and_exposure_are_applied(tmp_path):
    energies = 1e3 * np.loadtxt(EVENTS)
    np.savetxt(tmp_path / "run.csv", np.c_[energies[::-1] / 7, energies], delimiter=",")
    options = ["--column", 2, "--unit", "eV", "--efficiency", 0.5, "--density", 0.1, "--mass", 100]
    content = as_json(tmp_path / "run.csv", *SET_UP, "--exposure", "29.29 tonne day", *options)
    assert content["datasets"]["run"]["fp2"]["value"] == close(6 * GE["fp2"])


def test_the_files_mass_and_density_hold_unless_options_replace_them(tmp_path):
    shutil.copy(EVENTS, tmp_path)
    (file := tmp_path / "analysis.toml").write_text(
        'form_factor = "woods-saxon"\nmass = 100\nmass_error = 30\n[halo]\ndensity = 0.6\n'
        '[[dataset]]\nname = "[red]ge"\ntarget = "Ge76"\nevents = "ge76.txt"\nexposure = 29290\n'
        "window = [5, 100]\n"
    )

    def fp2(*options):
        own = as_json(file, *options)["datasets"]["[red]ge"]["fp2"]
        return own["value"], own["upper"] / own["value"] - 1

    (value, error), (_, exact) = fp2(), fp2("--mass", 100)
    assert value == close(GE["fp2"] / 2)
    assert error == close(np.hypot(exact, 30 / (100 + 76 * 0.93149410242)))
    assert fp2("--mass-error", 0)[1] == exact
    assert fp2("--density", 0.3)[0] == close(GE["fp2"])
    assert fp2("--first-bin", 20)[0] != close(value)
    report = text(file)
    for words in ("[red]ge", "17 event(s)", "0.6 GeV/cm³", "100 ± 30 GeV", "over 90%"):
        assert words in report


def test_a_run_that_cannot_be_analysed_gets_a_status_with_its_meaning(tmp_path):
    np.savetxt(tmp_path / "late.txt", np.linspace(30, 60, 100))
    arguments = tmp_path / "late.txt", *ONE_FILE[1:], "--mass", 100
    nothing = {"value": None, "lower": None, "upper": None, "status": "empty_first_bin"}
    assert as_json(*arguments)["datasets"]["late"]["fp2"] == nothing
    assert "empty_first_bin: No event lies in the first bin" in text(*arguments)


def test_cdms_silicon_with_every_extra(tmp_path):
    extras = [CDMS, "--mass", 8.6, "--check-errors", "--resamples", 50, "--bins", 1]
    extras += ["--fractions", "0,0.2"]
    plots = {name: tmp_path / f"{name}.png" for name in ("spectrum", "speeds", "sensitivity")}
    content = as_json(
        *extras, *(x for name, path in plots.items() for x in (f"--plot-{name}", path))
    )
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in plots.values())

    own = content["datasets"]["cdms-si"]
    assert own["events"] == 3
    # The published 1.9e-41 cm², times the standard halo's share above the threshold speed.
    speeds = np.linspace(own["speed_range"][0], 776, 500)
    share = np.trapezoid(jaxdm.StandardHalo(220, 232, 544).speed_distribution(speeds), speeds)
    assert own["cross_section"]["lower"] < 1.9e-41 * share < own["cross_section"]["upper"]
    assert own["speed_distribution"]["status"] == ["ok"]
    none, some = (point["datasets"]["cdms-si"]["fp2"] for point in content["sensitivity"][:2])
    assert none["value"] == close(own["fp2"]["value"], 1e-3)
    assert some["value"] < none["value"]
    row = content["error_check"]["rows"][-1]
    assert (row["quantity"], row["closed_form"]) == ("fp2 (cdms-si)", None)
    assert row["same_covariance"] == close(row["autodiff"], 1e-10)

    report = text(*extras, "--speeds", "--sensitivity")
    for words in (
        "above 443 km/s",
        "lower bounds",
        "mean nucleus",
        "break the assumptions of score",
        "no closed form",
        "constant 20%",
        "f1 error",
    ):
        assert words in report


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([CDMS], "--mass"),
        (ONE_FILE, "--mass"),
        ([EVENTS, "--target", "Ge76"], "needs --exposure, --window"),
        ([SI_GE, "--target", "Ge76", "--efficiency", 1], "--target, --efficiency cannot be used"),
        ([SI_GE, "--bins", 3], "goes with --speeds"),
        ([SI_GE, "--resamples", 300], "goes with --check-errors"),
        ([SI_GE, "--fractions", "0.1"], "goes with --sensitivity"),
        ([SI_GE, "--sensitivity", "--fractions", "a"], "numbers with commas"),
        ([SI_GE, "--sensitivity", "--fractions", "0,20"], "20% is 0.2"),
        ([SI_GE, "--mass-error", 5], "needs a known mass"),
        ([SI_GE, "--mass", -5], "above zero"),
        ([SI_GE, "--mass", "nan"], "finite"),
        ([SI_GE, "--confidence", 90], "90% is 0.9"),
        ([SI_GE, "--matching", "best"], "algorithmic"),
        ([SI_GE, "--first-bin", "wide"], "adaptive"),
        ([SI_GE, "--plot-mass", "a.png", "--plot-speeds", "a.png"], "different files"),
        ([SI_GE, "--plot-mass", "a.txt"], "image format"),
        ([SI_GE, "--plot-mass", EVENTS], "--overwrite"),
        ([CDMS, "--mass", 8.6, "--all-methods"], "two or more targets"),
        ([CDMS, "--mass", 8.6, "--plot-mass", "a.png"], "two or more targets"),
        ([*ONE_FILE, "--mass", 100, "--interaction", "sd-neutron"], "No nucleus of Ge76 feels"),
        ([SI_GE, "--method", "best"], "projection"),
        ([*ONE_FILE, "--mass", 100, "--window", 50, 5], "reversed"),
        (["missing.toml"], "does not exist"),
    ],
)
def test_bad_input_gets_one_message_and_exit_2(arguments, message):
    result = run(*arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
