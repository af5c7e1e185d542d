"""Which data sets and which mass go where, seen in the numbers of noise-free spectra."""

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
    assert report.names_used_by("chi2") == ["si", "ge"]
    assert_allclose(numbers(report.masses["chi2"]), numbers(joint.mass), rtol=1e-12, atol=0)
    expected = [jaxdm.estimate_coupling(small, joint.mass), *joint.couplings]
    for own, fp2 in zip(report.couplings.values(), expected, strict=True):
        assert_allclose(numbers(own.fp2), numbers(fp2), rtol=1e-12, atol=0)
