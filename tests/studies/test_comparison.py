import json
import pickle
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdm
from jaxdm.io.comparison_file import read_comparison
from jaxdm.plots.comparison import plot_comparison, plot_statistic
from jaxdm.plots.figures import save_figure
from jaxdm.studies.comparison import compare
from jaxdm.studies.fit_method import Likelihood
from jaxdm.studies.settings import differences, settings_text

ROOT = Path(__file__).parents[2]
TOYS = 6
SAME = {"masses": 50, "mass_sources": "same", "toys": TOYS, "seed": 3, "keep_toys": True}
KNOWN = {**SAME, "mass_sources": "known", "mass_error": 0}
DENSE = jaxdm.StandardHalo(density=0.6)
MODEL = """
from jaxdm.likelihood.pieces import observe, sample
def default_priors(datasets, halo):
    return {"boost": 1.0}
def model(datasets, halo, priors):
    denser = type(halo)(density=halo.density * sample("boost", priors))
    observe(datasets, sample("mass", priors), denser, priors)
"""


def toys_of(study):
    (scenario,) = study.scenarios()
    return {role.target: scenario.draw(role, study.seed, range(TOYS)) for role in scenario.roles}


def by_toy(result, method, name):
    return result[name].sel(estimator=method).values.ravel()


@pytest.fixture(scope="module")
def on_toys():
    methods = ["score", "fixed-halo", Likelihood(halo=DENSE, name="dense")]
    return compare(jaxdm.Study(**SAME), methods, chunk_size=4, workers=1)


@pytest.fixture
def model_file(tmp_path):
    (path := tmp_path / "boosted.py").write_text(MODEL)
    return path


def test_every_method_sees_the_very_same_toys(on_toys):
    datasets = toys_of(jaxdm.Study(**SAME)).values()
    score, fit = jaxdm.reconstruct(*datasets, method="score"), jaxdm.best_fit(*datasets)
    for method, mass, fp2 in (
        ("score", score.mass, score.coupling),
        ("fixed-halo", fit.mass, fit.fp2),
    ):
        for part in ("value", "lower", "upper"):
            for name, expected in {"mass": mass, "fp2": fp2}.items():
                found = by_toy(on_toys, method, f"{name}_toy_{part}")
                assert_allclose(found, getattr(expected, part), rtol=1e-6)
    assert (on_toys["seconds_per_toy"] > 0).all()


def test_assuming_twice_the_density_halves_the_cross_section(on_toys):
    for name, factor in {"mass_toy_value": 1.0, "cross_section_toy_value": 0.5}.items():
        expected = factor * by_toy(on_toys, "fixed-halo", name)
        assert_allclose(by_toy(on_toys, "dense", name), expected, rtol=5e-3)


def test_a_fit_assumes_the_true_halo_and_can_ignore_a_declared_background():
    mixed = {**SAME, "halos": DENSE, "background_fractions": 0.3, "declared": True}
    result = compare(jaxdm.Study(**mixed), Likelihood(background="ignore", name="fit"))
    bare = [
        jaxdm.Dataset.from_arrays(dataset.detector.replace(background=None), *dataset.arrays)
        for dataset in toys_of(jaxdm.Study(**mixed)).values()
    ]
    expected = jaxdm.best_fit(*bare, halo=DENSE).cross_section.value
    assert_allclose(by_toy(result, "fit", "cross_section_toy_value"), expected, rtol=1e-6)


def test_an_exact_mass_is_fixed_so_the_cross_section_follows_the_count():
    result = compare(jaxdm.Study(**KNOWN), "fixed-halo")
    counts = toys_of(jaxdm.Study(**KNOWN))["Ge76"].count
    assert_allclose(result["mass_toy_upper"], 50)
    assert_allclose(
        result["cross_section_toy_value"].values.ravel(), 1e-44 * counts / 50, rtol=3e-3
    )


def test_a_mass_error_constrains_the_profile():
    # 50 events in one target give the mass to some 25%, which adds next to nothing to 1%.
    result = compare(jaxdm.Study(**KNOWN | {"mass_error": 0.01}), "fixed-halo")
    assert_allclose(result["mass_toy_lower"], 49.5, atol=0.08)
    assert_allclose(result["mass_toy_upper"], 50.5, atol=0.08)


def test_posteriors_do_not_depend_on_the_chunks():
    method = Likelihood(sample=True, sampler={"warmup": 100, "draws": 300})
    whole, split = (compare(jaxdm.Study(**KNOWN), method, chunk_size=n) for n in (TOYS, 4))
    assert_array_equal(whole["fp2_toy_value"], split["fp2_toy_value"])
    # With a log-uniform prior the expected count is Gamma(n), whose median is near n − 1/3.
    medians = 1e-44 * (toys_of(jaxdm.Study(**KNOWN))["Ge76"].count - 1 / 3) / 50
    found = by_toy(whole, "fixed-halo posterior", "cross_section_toy_value")
    assert_allclose(found, medians, rtol=0.05)


def test_a_changed_model_file_cannot_resume(model_file, tmp_path):
    reports = []

    def stop_at_the_second_point(done, total):
        reports.append(done)
        if done > TOYS:
            raise KeyboardInterrupt

    def run(**options):
        study = jaxdm.Study(**KNOWN | {"masses": [50, 60]})
        return compare(study, jaxdm.read_model(model_file), out=tmp_path / "out.nc", **options)

    with pytest.raises(KeyboardInterrupt):
        run(progress=stop_at_the_second_point)
    model_file.write_text(MODEL.replace("1.0", "2.0"))
    with pytest.raises(jaxdm.InputError, match=r"other settings \(methods\)"):
        run()
    model_file.write_text(MODEL)
    reports.clear()
    with pytest.raises(KeyboardInterrupt):
        run(progress=stop_at_the_second_point)
    assert reports == [TOYS, 2 * TOYS]


@pytest.mark.parametrize(
    "change",
    [{"model": "free-halo"}, {"halo": DENSE}, {"priors": {"mass": (1, 99)}}, {"sample": True}],
    ids=str,
)
def test_each_option_is_a_setting(change):
    usual, changed = (
        settings_text(jaxdm.Study(masses=50, methods=Likelihood(name="fit", **options)))
        for options in ({}, change)
    )
    assert differences(usual, changed) == ["methods"]


def test_a_model_file_travels_as_its_code(model_file):
    method = Likelihood(jaxdm.read_model(model_file), priors={"boost": 3})
    packed = pickle.dumps(method)
    model_file.unlink()
    assert pickle.loads(packed) == method


def test_a_study_of_estimators_does_not_load_numpyro():
    script = (
        "import sys, jaxdm, jaxdm.studies.comparison\n"
        f"jaxdm.read_study({str(ROOT / 'examples' / 'study.toml')!r})\n"
        "sys.exit('numpyro' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_a_halo_that_a_model_cannot_take_is_refused_before_any_toy():
    study = jaxdm.Study(masses=50, halos=jaxdm.halo_with_stream())
    with pytest.raises(jaxdm.InputError, match="cannot start from a HaloMixture"):
        compare(study, "uncertain-halo", progress=lambda *_: pytest.fail("toys were drawn"))


def test_real_data_agree_with_the_same_toy_of_a_study(on_toys, tmp_path):
    datasets = {name: batch[2] for name, batch in toys_of(jaxdm.Study(**SAME)).items()}
    result = compare(datasets, ["score", "fixed-halo"], out=tmp_path / "data.nc")
    for method in ("score", "fixed-halo"):
        for name in ("mass", "fp2", "cross_section"):
            value, lower, upper = (
                by_toy(on_toys, method, f"{name}_toy_{part}")[2]
                for part in ("value", "lower", "upper")
            )
            assert_allclose(by_toy(result, method, f"{name}_value"), value, rtol=1e-6)
            assert_allclose(by_toy(result, method, f"{name}_width"), (upper - lower) / value, 1e-5)
    assert jaxdm.load_study(tmp_path / "data.nc").identical(result)


def test_the_files_priors_go_to_the_models_that_have_them(model_file):
    run = {"Ge76": toys_of(jaxdm.Study(**KNOWN))["Ge76"][0]}
    methods = ["fixed-halo", jaxdm.read_model(model_file)]
    plain, boosted = compare(run, methods, mass=50, priors={"boost": 4})["cross_section_value"]
    assert_allclose(boosted, plain / 4, rtol=3e-3)
    with pytest.raises(jaxdm.InputError, match="'bost'"):
        compare(run, methods, mass=50, priors={"bost": 4})


def test_a_models_own_background_keeps_its_prior_where_none_is_declared(model_file):
    model_file.write_text(MODEL.replace("boost", "background_Ge76"))
    priors = {"background_Ge76": 4, "background_Si28": 1}
    result = compare(jaxdm.Study(**KNOWN), Likelihood(jaxdm.read_model(model_file), priors=priors))
    counts = toys_of(jaxdm.Study(**KNOWN))["Ge76"].count
    found = result["cross_section_toy_value"].values.ravel()
    assert_allclose(found, 1e-44 * counts / 50 / 4, rtol=3e-3)


def test_an_analysis_brings_its_own_halo_and_interaction():
    data = {"ge": jaxdm.Dataset(jaxdm.Detector("Ge76", 1e3, (0, 40)), [3.0, 8.0])}
    interaction = jaxdm.SpinIndependent(1, -0.7)
    analysis = jaxdm.Analysis(data, jaxdm.halo_with_stream(), interaction=interaction)
    result = compare(analysis, "uncertain-halo")
    assert result.interaction == str(interaction)
    assert "HaloMixture" in result.note.item()


@pytest.mark.filterwarnings("ignore::jaxdm.JaxdmWarning")
def test_binned_data_of_another_interaction_go_to_the_methods_that_take_them():
    neutron = jaxdm.SpinDependent(0, 1)
    wimp, unit = jaxdm.Wimp(30, 1e-40, neutron), jaxdm.Detector("Ge73", 1, (0, 60))
    detector, edges = unit.replace(exposure=jaxdm.exposure_for(1e5, unit, wimp)), np.arange(61.0)
    counts = np.round(np.diff(jaxdm.cumulative_counts(edges, detector, wimp)))
    data = [jaxdm.Dataset.binned(detector, edges, counts)]
    result = compare(data, ["score", "projection", "fixed-halo"], mass=30, interaction=neutron)
    assert result.cross_section_status.values.tolist() == ["not_applicable", "ok", "ok"]
    assert_allclose(result.cross_section_value[1:], 1e-40, rtol=0.01, atol=0)
    assert (result.interaction, "fp2_value" in result) == (str(neutron), False)
    assert len(plot_comparison(result).axes) == 2
    plt.close("all")


@pytest.mark.parametrize(
    ("targets", "method", "reason"),
    [
        (["Ge76"], "chi2", "One target"),
        (["Ge76", "Ge76"], "score", "One target"),
        (["Si28", "Ge76", "CaWO4"], "chi2", "compound"),
        (["Si28", "Ge76"], "uncertain-halo", "varies a Maxwellian"),
    ],
)
def test_a_method_that_cannot_apply_is_reported(targets, method, reason, tmp_path):
    datasets = {
        str(index): jaxdm.Dataset(jaxdm.Detector(target, 1e3, (0, 40)), [3.0, 8.0])
        for index, target in enumerate(targets)
    }
    result = compare(datasets, method, halo=jaxdm.halo_with_stream())
    assert result["mass_status"].item() == result["fp2_status"].item() == "not_applicable"
    assert np.isnan(result["mass_value"].item())
    assert reason in result["note"].item()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: compare("study.toml"), "read_comparison"),
        (lambda: compare(jaxdm.Study(masses=50), mass=50), "mass does not apply to a study"),
        (lambda: compare(jaxdm.Study(masses=50), "fixed_halo"), "Did you mean 'fixed-halo'"),
        (lambda: compare(jaxdm.Study(masses=50), ["fixed-halo", Likelihood(halo=DENSE)]), "twice"),
        (lambda: Likelihood("models/stream.py"), "read_model"),
        (lambda: Likelihood(sampler={"draws": 100}), "need a posterior"),
        (lambda: Likelihood(sample=True, sampler={"chains": 1}), "chains"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(jaxdm.InputError, match=message):
        call()


def test_methods_in_a_study_file(model_file, tmp_path):
    path = tmp_path / "study.toml"
    path.write_text("masses = 50")
    study = read_comparison(path)
    assert list(study.methods) == ["chi2", "score", "fixed-halo"]
    assert list(study.axes["mass_source"]) == ["same"]
    path.write_text(
        'masses = 50\nmethods = ["score", { method = "free-halo", sample = true }, '
        '{ method = "boosted", halo = { v0 = 200 }, background = "ignore" }]'
    )
    methods = read_comparison(path, [jaxdm.read_model(model_file)]).methods
    assert list(methods) == ["score", "free-halo posterior", "boosted, background ignored"]
    assert methods["boosted, background ignored"].halo.v0 == 200


def test_a_study_file_never_runs_code(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text("open('ran', 'w').close()")
    Path("study.toml").write_text('masses = 50\nmethods = ["mine.py"]')
    with pytest.raises(jaxdm.InputError, match="never runs code"):
        read_comparison("study.toml")
    assert not Path("ran").exists()


def test_the_figure_draws_the_statistics(on_toys, tmp_path):
    ax = plot_statistic(on_toys, "mass_coverage")
    drawn = [bars.lines[0].get_xdata().item() for bars in ax.containers]
    assert_allclose(drawn, 100 * on_toys["mass_coverage"].values.ravel())
    save_figure(ax, tmp_path / "coverage.png")


def test_a_saved_comparison_of_format_1_opens(tmp_path):
    result = jaxdm.load_study(ROOT / "tests" / "data" / "comparison-v1.nc")
    assert result["mass_status"].values.tolist() == ["not_applicable", "not_applicable", "ok"]
    assert result["events"].item() == 3
    assert json.loads(result.attrs["notes"]) == []
    # CDMS II published 8.6 GeV for these events.
    assert_allclose(by_toy(result, "fixed-halo", "mass_value"), 8.6, rtol=0.05)
    save_figure(plot_comparison(result), tmp_path / "figure.png")


def test_none_leaves_a_file_its_own_interaction():
    spin = jaxdm.SpinDependent(0, 1)
    data = jaxdm.Dataset(jaxdm.Detector("Ge73", 1e4, (0, 60)), [1, 2, 3, 5, 8, 13, 21])
    analysis = jaxdm.Analysis({"ge": data}, mass=50.0, interaction=spin)
    assert compare(analysis, "score", interaction=None).interaction == str(spin)
