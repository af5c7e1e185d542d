import itertools
from dataclasses import dataclass, field

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxdm
from jaxdm import BackgroundShape
from jaxdm.studies.methods import Method, Outcome
from jaxdm.studies.settings import differences, settings_text


@dataclass(frozen=True)
class Spy(Method):
    """Keeps the toys, and gives as every estimate the number of their point."""

    label = "spy"
    seen: list = field(default_factory=list)

    def check(self, scenario):
        pass

    def analyse(self, toys, confidence):
        point = jaxdm.Estimate(len(self.seen), 0.0, 1.0, 0)
        self.seen.append(toys)
        return [Outcome(point, point, point)]


def spied(**settings):
    """The result, and a function from a point's labels to its toys."""
    spy = Spy()
    result = jaxdm.run_study(jaxdm.Study(methods=spy, **settings), workers=1)
    return result, lambda **labels: spy.seen[int(result.mass_median.sel(labels).item())]


def test_every_axis_reaches_the_toys_under_its_own_label():
    halos = {"slow": jaxdm.StandardHalo(v0=200), "dense": jaxdm.StandardHalo(density=0.6)}
    result, toys_at = spied(
        targets=[["Si28", "Ge76"], ["76Ge"]],
        windows=[(0, 100), (2, 50)],
        halos=halos,
        events=[48, 50],
        mass_sources="known",
        coupling_targets="lightest",
        backgrounds=["exponential", "none"],
        declared=[False, True],
        background_fractions=0.2,
        background_uncertainty=0.3,
        masses=[30, 100],
        toys=2,
    )
    dims = result.mass_median.dims
    assert result.mass_median.size == 2**7
    for labels in itertools.product(*(result[dim].values.tolist() for dim in dims)):
        at = dict(zip(dims, labels, strict=True))
        (dataset,) = toys_at(**at).datasets.values()
        detector, has_background = dataset.detector, at["background"] != "none"
        assert detector.target.name == at["targets"][:4]
        assert "{:g}-{:g}".format(*detector.window) == at["window"]
        signal = jaxdm.expected_counts(detector, jaxdm.Wimp(at["mass"], 1e-44), halos[at["halo"]])
        assert_allclose(signal, at["events"] * (0.8 if has_background else 1), rtol=1e-12)
        if has_background and at["declared"]:
            assert detector.background.events == 0.2 * at["events"]
            assert detector.background.uncertainty == 0.3
        else:
            assert detector.background is None


def test_backgrounds_and_windows_go_by_data_set():
    """A WIMP of 8 GeV gives no recoil above 40 keV, so all that is there is background."""
    ramp = BackgroundShape("tabulated", table=[(40, 0), (60, 5)])
    flat = BackgroundShape("constant", window=(50, 200), fraction=0.1)
    _, toys_at = spied(
        masses=8,
        background_fractions=0.4,
        backgrounds={"Si28": ramp, "coupling": flat, "default": "none"},
        windows={"coupling": (0, 80), "default": (0, 100)},
        toys=500,
    )
    datasets = toys_at().datasets
    assert list(datasets) == [("Si28", 0), ("Ge76", 0), ("Ge76", 1)]
    si, ge, third = (d.energies[(d.weights > 0) & (d.energies > 40)] for d in datasets.values())
    assert len(ge) == 0
    assert abs(len(si) - 10_000) < 400
    assert abs(len(third) - 2500) < 200
    assert stats.kstest(si, lambda energy: ((energy - 40) / 20) ** 2).pvalue > 1e-3
    assert stats.kstest(third, stats.uniform(50, 30).cdf).pvalue > 1e-3
    assert all(abs(d.count.mean() - 50) < 4 * np.sqrt(50 / 500) for d in datasets.values())


def test_a_target_can_have_its_own_detector_options():
    study = jaxdm.Study(
        masses=50, efficiency=0.5, first_bin=5, detectors={"76ge": {"first_bin": 8}}
    )
    (scenario,) = study.scenarios()
    si, ge = map(scenario.unit_detector, scenario.mass_roles)
    assert (si.first_bin, ge.first_bin) == (5, 8)
    assert si.efficiency(20.0) == ge.efficiency(20.0) == 0.5


def test_a_file_gives_the_same_study_as_python(tmp_path):
    (tmp_path / "shape.csv").write_text("energy_keV,rate\n0,3\n100,1\n")
    (tmp_path / "study.toml").write_text("""
masses = [30, 100]
background_fractions = [0, 0.2]
declared = [false, true]
events = [50, 500]
targets = [["Si28", "Ge76"], ["Ar40", "Ge76"]]
windows = [[0, 100], { Ge76 = [1, 50], default = [2, 100] }]
halos = ["standard", { name = "paper", kind = "shifted-maxwellian", v0 = 200 }]
mass_sources = ["known", "separate", "same"]
methods = ["score", { method = "moment", order = 2, name = "second" }]
coupling_targets = ["lightest", "Ge76"]
form_factor = "woods-saxon"
detectors.Ge76 = { efficiency = 0.5 }
cross_section = 1e-45
mass_error = 0.1
background_uncertainty = 0.3
confidence = 0.9
toys = 10
seed = 5
keep_toys = true
[[backgrounds]]
name = "Ge76"
kind = "tabulated"
file = "shape.csv"
[[backgrounds]]
scale = 20
datasets = { Si28 = "none", coupling = { kind = "constant", fraction = 0.1 } }
""")
    mixed = {"Si28": None, "coupling": BackgroundShape("constant", fraction=0.1)}
    study = jaxdm.Study(
        masses=np.array([30, 100]),
        background_fractions=[0, 0.2],
        declared=[False, True],
        events=(50, 500),
        targets=[["Si28", "Ge76"], ["Ar40", "Ge76"]],
        windows=[(0, 100), {"Ge76": (1, 50), "default": (2, 100)}],
        halos={"standard": jaxdm.StandardHalo(), "paper": jaxdm.ShiftedMaxwellian(v0=200)},
        mass_sources=["known", "separate", "same"],
        methods=["score", jaxdm.Estimator("moment", order=2, name="second")],
        coupling_targets=["lightest", "Ge76"],
        backgrounds={
            "Ge76": {"default": BackgroundShape("tabulated", table=[(0, 3), (100, 1)])},
            "mixed": {"default": BackgroundShape(scale=20), **mixed},
        },
        form_factor="woods-saxon",
        detectors={"Ge76": {"efficiency": 0.5}},
        cross_section=1e-45,
        mass_error=0.1,
        background_uncertainty=0.3,
        confidence=0.9,
        toys=10,
        seed=5,
        keep_toys=True,
    )
    from_file = jaxdm.read_study(tmp_path / "study.toml")
    assert differences(settings_text(from_file), settings_text(study)) == []
    assert from_file.shape == (2, 2, 2, 2, 3, 2, 2, 2, 2)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"masses": range(1, 10**12)}, "limit of 100,000"),
        ({"masses": range(1, 1001), "events": range(1, 102)}, "101,000 points.*limit of 100,000"),
        ({"toys": 10**7, "events": 10**5}, r"limit of 1e\+12"),
        ({"toys": 10**8}, "limit of 4 GB. Take fewer"),
        ({"toys": 10**6, "masses": range(1, 40), "keep_toys": True}, "Switch keep_toys off"),
        ({"toys": 10**400}, "limit of 2"),
        ({"events": 1e8}, "limit of 10,000,000"),
        ({"seed": 2**63}, "seeds below"),
        ({"toys": 0}, "number of toys"),
        ({"masses": []}, "masses are empty"),
        ({"masses": [50, -1]}, "above zero"),
        ({"masses": [50, 50.0]}, "50.0 twice"),
        ({"background_fractions": 20}, "20% is 0.2"),
        ({"background_fractions": 1}, "no signal"),
        ({"backgrounds": "flat"}, "Unknown kind of background"),
        ({"backgrounds": jaxdm.ConstantBackground(events=3)}, "comes from background_fractions"),
        ({"backgrounds": [BackgroundShape(scale=5), "exponential"]}, "Name each one"),
        ({"backgrounds": {"Si28": "constant"}}, "no entry for Ge76"),
        ({"backgrounds": {"a\0": "constant"}}, "not plain text"),
        ({"backgrounds": BackgroundShape(window=(200, 300))}, "outside the detector's"),
        ({"windows": (100, 0)}, "reversed"),
        ({"windows": {"Xe136": (0, 50), "default": (0, 100)}}, "Unknown data set 'Xe136'"),
        ({"windows": {"Si": (0, 50), "Ge": (0, 100)}}, "Unknown data set 'Si'"),
        ({"windows": {"Ge76": (0, 50), "76Ge": (0, 60)}}, "two entries for Ge76"),
        ({"targets": "Ge76"}, "two data sets"),
        ({"targets": ["Ge76", "76Ge"]}, "twice"),
        ({"targets": ["Si28", "CaWO4"]}, "compound"),
        ({"targets": ["Si28", "Ar40", "Ge76"]}, 'use method="score"'),
        ({"mass_sources": "same", "coupling_targets": "Ar40"}, "must be among Si28, Ge76"),
        ({"mass_sources": "seperate"}, "Did you mean 'separate'"),
        ({"declared": "yes"}, "true or false"),
        ({"halos": "standard"}, "halo"),
        ({"window": (0, 50)}, "Did you mean 'windows'"),
        ({"detectors": {"Ge76": 0.5}}, "options by target"),
        ({"efficiency": 50}, "efficiency"),
    ],
)
def test_bad_and_oversized_studies_are_refused_before_any_toy(settings, message):
    with pytest.raises(jaxdm.InputError, match=message):
        jaxdm.Study(**{"masses": 50, **settings}).check()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: BackgroundShape("constant", scale=5), "has no scale"),
        (lambda: BackgroundShape("tabulated"), "go together"),
        (lambda: BackgroundShape("tabulated", table=[1, 2]), "rows of"),
        (lambda: BackgroundShape(fraction=1), "below 1"),
        (lambda: jaxdm.Estimator("score", matching="true-mass"), "no matching"),
        (lambda: jaxdm.Estimator(matching=[50, 60]), "one number"),
    ],
)
def test_bad_parts(make, message):
    with pytest.raises(jaxdm.InputError, match=message):
        make()
