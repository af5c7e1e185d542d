import json
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest
from click.testing import CliRunner

import jaxdm
from jaxdm.cli import main

EXAMPLE = Path(__file__).parents[2] / "examples" / "si-ge" / "analysis.toml"
WIMP = jaxdm.Wimp(100.0, 1e-44)


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*arguments):
    return CliRunner().invoke(main, ["simulate", *map(str, arguments)], catch_exceptions=False)


def simulated(*arguments):
    content = json.loads(run(*arguments, "--json").stdout)
    return content, jaxdm.read_analysis(content["analysis_file"])


def test_the_table_shows_the_exposure_to_four_digits_like_analyze():
    assert " 17950 " in run("--mass", 50, "--exposure", 17950).stdout


def test_it_writes_the_shipped_example_at_full_precision():
    content, analysis = simulated("--mass", 50, "--events", 100)
    wimp = jaxdm.Wimp(50.0, 1e-44)
    assert analysis.mass is None
    for name, shipped in jaxdm.read_analysis(EXAMPLE).datasets.items():
        dataset = analysis.datasets[name]
        assert jaxdm.expected_counts(dataset.detector, wimp) == pytest.approx(100, rel=1e-12)
        drawn = jaxdm.simulate(dataset.detector, wimp, seed=content["seed"])
        assert dataset.events.tolist() == drawn.events.tolist()
        np.testing.assert_allclose(dataset.events, shipped.events, rtol=1e-3)


@pytest.mark.parametrize("shape", ["exponential", "constant"])
def test_a_background_takes_its_share_of_the_events_whether_declared_or_not(shape):
    options = "--target", "Ge76", "--background-fraction", 0.2, "--background-shape", shape
    hidden = simulated(*options)[1].datasets["ge76"]
    declare = "--declare-background", "--background-uncertainty", 0.3, "--overwrite"
    declared = simulated(*options, *declare)[1].datasets["ge76"]
    background = declared.detector.background
    assert hidden.detector.background is None
    assert jaxdm.expected_counts(hidden.detector, WIMP) == pytest.approx(40, rel=1e-12)
    assert (background.events, background.uncertainty) == pytest.approx((10, 0.3))
    assert type(background).__name__.lower() == f"{shape}background"
    np.testing.assert_allclose(declared.events, hidden.events, rtol=1e-12)


def test_one_target_twice_gets_two_names_two_exposures_and_other_events():
    targets = "--target", "Ge76", "--target", "76ge"
    datasets = simulated(*targets, "--exposure", 1.3e4, "--exposure", "12 tonne day")[1].datasets
    first, second = datasets["ge76"], datasets["ge76-2"]
    assert (first.detector.exposure, second.detector.exposure) == (1.3e4, 1.2e4)
    # With one stream, the events would differ only by the ratio of the exposures.
    assert np.ptp(first.events[:10] / second.events[:10]) > 0.05


def test_a_run_with_no_events_can_be_opened():
    assert simulated("--target", "Ge76", "--exposure", 1e-6)[1].datasets["ge76"].count == 0


def test_nothing_is_overwritten_unasked():
    Path("simulated").mkdir()
    Path("simulated/ge76.txt").write_text("mine")
    assert "--overwrite" in run().stderr
    assert [path.read_text() for path in Path("simulated").iterdir()] == ["mine"]
    assert "seed 7" in run("--overwrite", "--seed", 7).stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--events", 10, "--exposure", 5], "one of the two"),
        (["--declare-background"], "Add --background-fraction"),
        (["--background-fraction", 0.1, "--background-uncertainty", 0.3], "--declare-background"),
        (["--background-fraction", 20], "20% is 0.2"),
        (["--background-fraction", 1], "no signal"),
        (["--exposure", 1, "--exposure", 2, "--exposure", 3], "once for each"),
        (["--mass", 1, "--window", 50, 100], "no recoil"),
        (["--events", -3], "above zero"),
        (["--events", 1e9], "limit"),
        (["--seed", -1], "seed"),
        (["--target", "Ge760"], "Unknown isotope"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(arguments, message):
    result = run(*arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
    assert not any(Path().iterdir())


def test_an_interaction_is_simulated_and_written():
    parts = "--interaction", "si", "--interaction", "spin-dependent:proton=0,neutron=300"
    content, analysis = simulated("--target", "Ge73", *parts)
    interaction = jaxdm.SpinIndependent() + jaxdm.SpinDependent(0, 300)
    assert analysis.interaction == interaction
    assert content["interaction"] == interaction.to_dict()
    wimp = jaxdm.Wimp(100.0, 1e-44, interaction)
    assert jaxdm.expected_counts(analysis.detectors["ge73"], wimp) == pytest.approx(50)


def test_a_target_without_spin_is_refused():
    assert "feels" in run("--target", "Ar40", "--interaction", "sd-neutron").stderr


PLAN = """
[halo]
v0 = 220

[priors]
"background[a/b]" = [1, 90]

[[dataset]]
name = "a/b"
target = "Ge76"
exposure = "30 tonne day"
window = [2, 40]
efficiency = { Ge = ["cuts.txt", { file = "cuts.txt", unit = "keV" }] }
background = [
    { kind = "tabulated", file = "cuts.txt", events = 7 },
    { kind = "constant", events = 2 },
]

[[dataset]]
target = "Si28"
spectrum = "counts.csv"
unit = "eV"
exposure = 1e5
window = [2, 40]
"""


def test_the_detectors_of_an_analysis_file():
    Path("plan").mkdir()
    Path("plan/plan.toml").write_text(PLAN)
    Path("plan/cuts.txt").write_text("0 0.5\n50 0.9\n")
    Path("plan/counts.csv").write_text("low,high,counts\n2000,10000,0\n10000,40000,0\n")
    plan = jaxdm.read_analysis("plan/plan.toml", require_data=False)
    content, analysis = simulated("plan/plan.toml", "--seed", 3)
    assert (analysis.halo, analysis.priors) == (jaxdm.StandardHalo(220), plan.priors)
    assert eqx.tree_equal(analysis.detectors, plan.detectors)
    assert content["datasets"]["a/b"]["expected_background"] == 9
    germanium, silicon = (
        jaxdm.simulate(detector, WIMP, plan.halo, seed=3).events
        for detector in plan.detectors.values()
    )
    assert analysis.datasets["a/b"].events.tolist() == germanium.tolist()
    counts = np.histogram(silicon, [2, 10, 40])[0]
    assert analysis.datasets["Si28"].weights.tolist() == counts.tolist() != [0, 0]
    assert "Set this there" in run("plan/plan.toml", "--window", 1, 5).stderr
    assert "in another" in run("plan/plan.toml", "--out", "plan", "--overwrite").stderr


@pytest.mark.parametrize(("flags", "known"), [([], 50), (["--mass", "20"], None)])
def test_the_known_mass_of_a_file_is_simulated_or_else_dropped(tmp_path, flags, known):
    (tmp_path / "plan.toml").write_text(
        'mass = 50\n[[dataset]]\ntarget = "Ge76"\nexposure = 1e4\nwindow = [0, 100]\n'
    )
    arguments = ["simulate", str(tmp_path / "plan.toml"), "--out", str(tmp_path / "mock"), *flags]
    result = CliRunner().invoke(main, [*arguments, "--json"])
    assert json.loads(result.stdout)["mass"] == (known or 20)
    assert jaxdm.read_analysis(tmp_path / "mock" / "analysis.toml").mass == known
