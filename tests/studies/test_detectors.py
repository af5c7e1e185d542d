"""Studies of whole detectors, of other interactions and of several backgrounds."""

import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import jaxdm
from jaxdm import BackgroundShape, ConstantBackground, Detector, InputError, Status, Study
from jaxdm.cli import main
from jaxdm.studies.settings import differences, settings_text
from jaxdm.studies.summary import STATISTICS, summarise

COMPTON = ConstantBackground(events=10, uncertainty=0.3, name="compton")
LINE = jaxdm.LineBackground(30, 0.5, events=4, name="line")
GE = Detector("Ge76", 1e4, (10, 100), background=[COMPTON, LINE])
SI = Detector("Si28", 5e4, (10, 100))
WIMP = jaxdm.Wimp(50, 1e-44)
NEUTRON = jaxdm.SpinDependent(0, 1)
ANALYSIS = """
[halo]
v0 = 200
[interaction]
kind = "spin-dependent"
proton = 0
neutron = 1
[[dataset]]
name = "enriched"
target = "Ge73"
exposure = 1000
window = [0, 100]
"""


def drawn(study, runs=50):
    (scenario,) = study.scenarios()
    return {name: scenario.draw(role, 7, range(runs)) for role, name in scenario.names.items()}


def assert_same_toys(one, other):
    assert_array_equal(one.count, other.count)
    assert_allclose(one.energies[one.weights > 0], other.energies[other.weights > 0], rtol=1e-9)


def test_the_toys_of_whole_detectors_are_those_of_simulate():
    toys = drawn(Study(masses=50, detectors={"a": GE, "b": SI, "c": GE}, methods="score"))
    for name, detector, stream in (("a", GE, 0), ("b", SI, 0), ("c", GE, 2)):
        expected = jaxdm.simulate(detector, WIMP, seed=7, runs=50, stream=stream, fluctuate=True)
        assert_same_toys(toys[name], expected)
        assert toys[name].detector.exposure == detector.exposure
    assert list(toys["a"].detector.backgrounds) == ["compton", "line"]


@pytest.mark.parametrize(("fluctuate", "variance"), [(None, 50), (True, 50 + (0.3 * 20) ** 2)])
def test_a_background_fluctuates_by_its_uncertainty_if_asked(cheap, fluctuate, variance):
    settings = {"background_fractions": 0.4, "background_uncertainty": 0.3, "declared": True}
    counts = drawn(cheap(masses=50, fluctuate=fluctuate, **settings), 4000)["Ge76"].count
    assert counts.mean() == pytest.approx(50, abs=4 * np.sqrt(variance / 4000))
    assert counts.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / 4000))


@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize("events", [{}, {"events": 80}])
def test_the_grid_adds_its_background_to_a_detectors_own(declared, events):
    settings = {"background_fractions": 0.25, "declared": declared, "mass_sources": "known"}
    toys = drawn(Study(masses=50, detectors=GE, methods="score", **settings, **events), 2000)[
        "Ge76"
    ]
    signal = 80 - 14 - 20 if events else float(jaxdm.expected_counts(GE, WIMP))
    total = (signal + 14) / 0.75
    assert jaxdm.expected_counts(toys.detector, WIMP) == pytest.approx(signal, rel=1e-6)
    assert toys.count.mean() == pytest.approx(total, abs=4 * np.sqrt((total + 9) / 2000))
    sizes = {name: own.events for name, own in toys.detector.backgrounds.items()}
    added = {"added": total / 4} if declared else {}
    assert sizes == pytest.approx({"compton": 10, "line": 4, **added}, rel=1e-6)


def test_several_shapes_divide_the_fraction(cheap):
    parts = [
        BackgroundShape("constant", weight=3, uncertainty="free"),
        BackgroundShape("line", energy=90, width=1, name="lead"),
        BackgroundShape("exponential", fraction=0.1),
    ]
    study = cheap(masses=10, backgrounds=[parts], background_fractions=0.4, declared=True)
    assert list(study.axes["background"]) == ["constant + lead + exponential"]
    toys = drawn(study, 2000)["Ge76"]
    declared = {name: (own.events, own.free) for name, own in toys.detector.backgrounds.items()}
    assert declared == {
        "constant": (pytest.approx(15), True),
        "lead": (pytest.approx(5), False),
        "exponential": (pytest.approx(5), False),
    }
    near = (toys.weights * (abs(toys.energies - 90) < 1)).sum(axis=1).mean()
    expected = 5 * (2 * stats.norm.cdf(1) - 1) + 15 * 2 / 100
    assert near == pytest.approx(expected, abs=4 * np.sqrt(expected / 2000))


def test_a_cross_section_above_a_threshold_is_judged_by_the_wimps_that_it_sees():
    detector = Detector("Ge76", 1e5, (10, 100))
    known = {"mass_sources": "known", "mass_error": 0, "methods": "score", "toys": 1000}
    result = jaxdm.run_study(Study(masses=20, detectors=detector, **known)).squeeze()
    halo, slowest = jaxdm.StandardHalo(), float(jaxdm.min_speed(10.0, 20.0, detector.target.mass))
    speeds = np.linspace(slowest, halo.max_speed, 2001)
    share = integrate.simpson(halo.speed_distribution(speeds), x=speeds)
    assert share < 0.7
    assert_allclose(result.visible_cross_section_true, 1e-44 * share, rtol=1e-5)
    assert_allclose(result.signal_events, jaxdm.expected_counts(detector, jaxdm.Wimp(20, 1e-44)))
    assert result.visible_cross_section_coverage == pytest.approx(0.683, abs=0.06)
    assert result.cross_section_coverage < 0.2


@pytest.mark.filterwarnings("ignore:The spin structure factors")
def test_a_spin_dependent_study_finds_its_cross_section_and_has_no_fp(cheap):
    study = cheap(masses=20, targets=[["Ge73"], ["Ar40"]], interaction=NEUTRON, cross_section=1e-40)
    result = jaxdm.run_study(study)
    assert result.interaction == "spin-dependent (proton 0, neutron 1)"
    assert not [name for name in result.data_vars if name.startswith("fp")]
    spin, none = (result.sel(background_fraction=0, targets=name) for name in ("Ge73", "Ar40"))
    assert abs(spin.cross_section_deviation) < 4 * spin.cross_section_deviation_error
    assert none.cross_section_status_count.sel(status="out_of_reach") == study.toys
    assert jaxdm.acceptable_background(result).criterion.startswith("cross_section:")
    with pytest.raises(InputError, match="has no fp"):
        jaxdm.acceptable_background(result, quantity="fp")


def test_the_projection_covers_the_truth_in_real_detectors_and_counts_what_disagrees():
    radon = ConstantBackground(events=40, uncertainty=0.2)
    detectors = {
        "argon": Detector("Ar40", 3e6, (8, 150), resolution=1.5, efficiency=0.8),
        "xenon": Detector("Xe", 6e5, (4, 70), resolution=1.0, background=radon),
    }
    # Nobody declares this one, and no halo could give it to argon alone.
    unnoticed = {"argon": BackgroundShape("line", energy=12, width=1), "xenon": "none"}
    grid = {"background_fractions": [0, 0.5], "backgrounds": unnoticed, "toys": 1000}
    result = jaxdm.run_study(Study(masses=30, detectors=detectors, cross_section=1e-45, **grid))
    clean, dirty = (result.sel(background_fraction=share).squeeze() for share in (0, 0.5))
    for name in ("mass", "visible_cross_section"):
        assert clean[f"{name}_coverage"] == pytest.approx(0.683, abs=4 * 0.0147)
    assert clean.mass_status_count.sel(status="data_disagree") < 10
    assert dirty.mass_status_count.sel(status="data_disagree") > 500
    assert dirty.mass_failed < 0.05


def test_a_toy_whose_data_disagree_is_judged_like_any_other():
    numbers = np.array([[40.0, 50, 90], [30, 45, 80], [55, 60, 99]])
    status = np.array([Status.OK, Status.DATA_DISAGREE, Status.DATA_DISAGREE])
    found = dict(zip(STATISTICS, summarise(numbers, status, 50.0, status)[:, 0], strict=True))
    assert [found[name] for name in ("median", "coverage", "failed")] == [50, 2 / 3, 0]


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"detectors": [GE.replace(exposure=2e4), SI]}, "targets"),
        ({"detectors": [GE.replace(background=[COMPTON, LINE.with_events(5)]), SI]}, "targets"),
        ({"interaction": jaxdm.SpinIndependent(1, -0.7)}, "interaction"),
        ({"fluctuate": False}, "fluctuate"),
    ],
)
def test_the_new_settings_tell_one_study_from_another(changes, named):
    settings = {"masses": 50, "detectors": [GE, SI], "methods": "score"}
    texts = (settings_text(Study(**settings | own)) for own in ({}, changes))
    assert differences(*texts) == [named]


def test_detectors_come_in_every_way():
    def labels(**given):
        return list(Study(masses=50, methods="score", **given).axes["targets"])

    assert labels(detectors=[GE, SI]) == labels(targets=(GE, SI)) == ["Ge76+Si28"]
    assert labels(detectors={"a": GE, "b": jaxdm.Dataset(SI, [])}) == ["a+b"]
    assert labels(detectors=[[GE, SI], [GE, GE, SI]]) == ["Ge76+Si28", "Ge76+Ge76_2+Si28"]
    assert labels(detectors={"now": [GE, SI], "next": {"x": GE, "y": SI}}) == ["now", "next"]
    study = Study(masses=[20, 50], detectors=[GE, SI], methods="score")
    assert "2 points of 5,000 toys" in repr(study)
    assert study.to_pandas()[["targets", "events", "mass"]].values.tolist()[1] == [
        "Ge76+Si28",
        "own",
        50,
    ]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"windows": (0.0, 100.0)}, "bring their own windows"),
        ({"efficiency": 0.5}, "bring their own efficiency"),
        ({"targets": ("Si28", "Ge76")}, "bring their own targets"),
        ({"detectors": [GE, "Si28"]}, "Expected a jaxdm.Detector"),
        ({"detectors": "analysis.toml"}, "read_analysis"),
        ({"detectors": [[GE, SI], [GE, SI]]}, "Name each one"),
        ({"coupling_targets": "Xe"}, "Unknown coupling detector"),
        ({"events": [100, 14]}, "leaves no signal"),
        ({"cross_section": 1e-30}, "past the limit"),
        ({"backgrounds": [[BackgroundShape(fraction=0.6)] * 2]}, "add up to 1.2"),
    ],
)
def test_bad_settings_are_refused(changes, message):
    settings = {"masses": 50, "detectors": [GE, SI], "methods": "score", "toys": 1}
    with pytest.raises(InputError, match=message):
        jaxdm.run_study(Study(**settings | changes))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("plan.toml").write_text(ANALYSIS)


def test_a_study_takes_an_analysis_file_with_its_halo_and_interaction(folder):
    Path("study.toml").write_text('masses = 20\ndetectors = "plan.toml"\nmethods = "score"')
    direct = jaxdm.read_study("plan.toml", masses=20, methods="score")
    same = Study(
        masses=20,
        detectors={"enriched": Detector("Ge73", 1000, (0, 100))},
        halos=jaxdm.StandardHalo(v0=200),
        interaction=NEUTRON,
        methods="score",
    )
    for study in (direct, jaxdm.read_study("study.toml")):
        assert differences(settings_text(study), settings_text(same)) == []
    with pytest.raises(InputError, match="true masses are missing"):
        jaxdm.read_study("plan.toml")
    Path("other.toml").write_text(ANALYSIS.replace("200", "250"))
    Path("study.toml").write_text('masses = 20\ndetectors = { a = "plan.toml", b = "other.toml" }')
    with pytest.raises(InputError, match="differ in their halo"):
        jaxdm.read_study("study.toml")


def test_a_file_gives_several_backgrounds_and_an_interaction(folder):
    Path("study.toml").write_text("""
        masses = 20
        fluctuate = true
        interaction = { kind = "spin-dependent", proton = 0, neutron = 1 }
        [[backgrounds]]
        parts = ["constant", { kind = "line", energy = 9, width = 1, uncertainty = "free" }]
    """)
    parts = ["constant", BackgroundShape("line", energy=9, width=1, uncertainty="free")]
    same = Study(masses=20, fluctuate=True, interaction=NEUTRON, backgrounds=[parts])
    assert differences(settings_text(jaxdm.read_study("study.toml")), settings_text(same)) == []


@pytest.mark.filterwarnings("ignore::jaxdm.JaxdmWarning")
@pytest.mark.parametrize("command", ["study", "compare --method chi2"])
def test_the_commands_take_an_interaction_and_say_it(folder, command):
    Path("s.toml").write_text('masses = 20\ntargets = "Ge73"\nmass_sources = "known"\ntoys = 300')
    arguments = f"{command} s.toml --interaction sd-neutron --plot a.svg --json".split()
    content = json.loads(CliRunner().invoke(main, arguments, catch_exceptions=False).stdout)
    assert content["interaction"] == str(NEUTRON)
    assert str(NEUTRON) in Path("a.svg").read_text()
    (point,) = content["points"]
    assert abs(point["cross_section_deviation"]) < 4 * point["cross_section_deviation_error"]
