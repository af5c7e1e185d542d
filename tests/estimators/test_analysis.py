"""Which data sets and which mass go where, and what a report says of its methods."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdm
from tests.recoils import checked_pair, numbers

SI, GE = checked_pair()


def fewer(dataset, step):
    """Every ``step``-th event in that share of the exposure, at the same padded length."""
    weights = np.where(np.arange(len(dataset.weights)) % step == 0, dataset.weights, 0.0)
    detector = dataset.detector.replace(exposure=dataset.detector.exposure / step)
    return jaxdm.Dataset.from_arrays(detector, dataset.energies, weights)


@pytest.mark.parametrize(
    ("datasets", "options", "message"),
    [
        ({}, {}, "At least one"),
        ({"a": SI, "b": fewer(SI, 2)}, {}, "--mass"),
        ([SI, GE], {"methods": ["moments"]}, "Did you mean 'moment'"),
        ([SI, GE], {"mass_error": 3.0}, "needs a known mass"),
    ],
)
def test_bad_arguments_are_refused(datasets, options, message):
    with pytest.raises(jaxdm.InputError, match=message):
        jaxdm.analyze(datasets, **options)


def test_a_pair_takes_the_larger_data_set_and_the_other_gets_its_mass_as_independent():
    small = fewer(SI, 2)
    report = jaxdm.analyze({"small": small, "si": SI, "ge": GE}, method="chi2", methods=[])
    joint = jaxdm.reconstruct(SI, GE)
    assert any("use only si and ge." in note for note in report.notes)
    assert report.names_used_by("chi2") == ["si", "ge"]
    assert_allclose(numbers(report.masses["chi2"]), numbers(joint.mass), rtol=1e-12, atol=0)
    expected = [jaxdm.estimate_coupling(small, joint.mass), *joint.couplings]
    for own, fp2 in zip(report.couplings.values(), expected, strict=True):
        assert_allclose(numbers(own.fp2), numbers(fp2), rtol=1e-12, atol=0)


def test_the_projection_leads_and_the_score_gives_each_coupling():
    report = jaxdm.analyze(SI, GE, density=0.6)
    joint, own = (jaxdm.reconstruct(SI, GE, method=name) for name in ("projection", "score"))
    assert list(report.masses) == ["projection", "chi2", "score"]
    assert (report.left_out, report.doubts) == ({}, {})
    pairs = [
        (report.masses["projection"], joint.mass),
        (report.masses["score"], own.mass),
        (report.joint.cross_section, joint.cross_section.scaled(0.5)),
        (report.couplings["Si28"].fp2, own.couplings[0].scaled(0.5)),
    ]
    for found, expected in pairs:
        assert_allclose(numbers(found), numbers(expected), rtol=1e-9, atol=0)
    assert_allclose(report.agreement.p_value, jaxdm.agreement(SI, GE).p_value, rtol=1e-9, atol=0)
    assert f"mass [GeV], projection, Si28 + Ge76: {joint.mass}" in repr(report)
    assert list(report.to_pandas()["value"][:3]) == [float(m) for m in report.masses.values()]


def test_a_known_mass_sets_the_couplings_and_the_masses_are_still_reported():
    report = jaxdm.analyze([SI, GE], mass=80.0, mass_error=4.0, methods=[])
    expected = jaxdm.estimate_coupling(GE, 80.0, 4.0)
    assert_allclose(numbers(report.couplings["Ge76"].fp2), numbers(expected), rtol=1e-12, atol=0)
    assert float(report.joint.mass) == 80
    assert list(report.masses) == ["projection", "score"]
    assert report.to_dict()["coupling_mass"] == {"source": "known", "value": 80.0}


def test_an_exposure_that_is_far_off_is_reported():
    report = jaxdm.analyze(SI, GE.with_detector(GE.detector.replace(exposure=1e3)))
    assert report.to_dict()["agreement"]["status"] == "data_disagree"
    assert any("Check each exposure" in note for note in report.notes)
