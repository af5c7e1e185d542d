"""Which data sets and which mass go where. The estimators themselves are replaced by labels."""

from types import SimpleNamespace

import pytest

import jaxdm
from jaxdm.estimators import analysis, inference
from jaxdm.estimators.coupling import Couplings

SIZES = {"xe": ("Xe131", 4), "ge": ("Ge76", 5), "si-small": ("Si28", 2), "si": ("Si28", 3)}
DATASETS = {
    name: jaxdm.Dataset(jaxdm.Detector(target, 1.0, (0, 50)), [5.0] * events)
    for name, (target, events) in SIZES.items()
}


@pytest.fixture
def calls(monkeypatch):
    """Each call as the function's name, its data sets' sizes and its other arguments."""
    made = []

    def numbered(*call):
        made.append(call)
        return jaxdm.Estimate(float(len(made)), 0.0, 1e3, 0)

    def estimate_mass(*datasets, **options):
        return numbered("mass", [int(own.count) for own in datasets], options)

    def reconstruct(*datasets, **options):
        mass = numbered("reconstruct", [int(own.count) for own in datasets], options)
        each = [jaxdm.Estimate(-own.count, 0.0, 0.0, 0) for own in datasets]
        return SimpleNamespace(mass=mass, couplings=each, cross_sections=each)

    def estimate_couplings(dataset, *arguments):
        return Couplings(*[numbered("coupling", int(dataset.count), arguments)] * 2)

    monkeypatch.setattr(analysis, "estimate_mass", estimate_mass)
    monkeypatch.setattr(analysis, "mass_curve", estimate_mass)
    monkeypatch.setattr(inference, "reconstruct", reconstruct)
    monkeypatch.setattr(inference, "estimate_couplings", estimate_couplings)
    return made


def test_the_score_takes_all_data_sets_and_the_paper_the_outer_targets(calls):
    report = analysis.analyze(DATASETS, matching="none", density=0.4, confidence=0.9)
    assert calls == [
        ("reconstruct", [4, 5, 2, 3], {"method": "score", "density": 0.4, "confidence": 0.9}),
        ("mass", [4, 3], {"method": "chi2", "matching": "none", "confidence": 0.9}),
    ]
    assert {name: own.value for name, own in report.masses.items()} == {"score": 1, "chi2": 2}
    assert [own.fp2.value for own in report.couplings.values()] == [-4, -5, -2, -3]
    assert any("only xe and si." in note for note in report.notes)


def test_the_curves_are_those_of_the_reported_masses(calls):
    analysis.analyze(DATASETS, matching=80.0, confidence=0.9).mass_curves()
    assert [call[1:] for call in calls[2:]] == [
        ([4, 3], {"method": "chi2", "matching": 80.0, "confidence": 0.9}),
        ([4, 5, 2, 3], {"method": "score", "confidence": 0.9}),
    ]


def test_data_sets_outside_the_pair_take_its_mass_as_independent(calls):
    report = analysis.analyze(DATASETS, method="moment_2")
    assert list(report.masses) == ["chi2", "score", "moment_2"]
    assert calls[0][:2] == ("reconstruct", [4, 3])
    assert (calls[0][2]["method"], calls[0][2]["order"]) == ("moment", 2)
    assert [(size, rest[0].value) for _, size, rest in calls[1:3]] == [(5, 1), (2, 1)]
    assert [own.fp2.value for own in report.couplings.values()] == [-4, 2, 3, -3]


def test_a_known_mass_sets_the_couplings_and_the_masses_are_still_reported(calls):
    report = analysis.analyze(DATASETS, mass=80.0, mass_error=4.0, methods=inference.METHODS)
    assert [rest[:2] for kind, _, rest in calls if kind == "coupling"] == [(80.0, 4.0)] * 4
    assert set(report.masses) == {"chi2", "score", "moment", "moment_-1", "moment_2", "rate"}
    assert report.to_dict()["coupling_mass"] == {"source": "known", "value": 80.0}


@pytest.mark.parametrize(
    ("datasets", "options", "message"),
    [
        ({}, {}, "at least one"),
        (list(DATASETS.values()), {}, "by name"),
        ({"a": DATASETS["si"], "b": DATASETS["si-small"]}, {}, "--mass"),
        (DATASETS, {"methods": ["moments"]}, "Did you mean 'moment'"),
        (DATASETS, {"mass_error": 3.0}, "needs a known mass"),
    ],
)
def test_bad_arguments_are_refused(datasets, options, message):
    with pytest.raises(jaxdm.InputError, match=message):
        analysis.analyze(datasets, **options)
