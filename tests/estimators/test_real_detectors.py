"""Other interactions, several backgrounds and bins, in the methods for one nucleus."""

from typing import ClassVar

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdm
from jaxdm.estimators.mass import METHODS
from jaxdm.estimators.score import ScoreMethod
from tests.recoils import checked_pair, detector, numbers

SI, GE = checked_pair()
SPIN = jaxdm.SpinDependent(0, 1)


def expected(targets, wimp, window=(0, 100), **options):
    return [jaxdm.expected_dataset(detector(t, window, **options), wimp) for t in targets]


def test_a_spin_dependent_wimp_is_recovered_and_has_no_fp2():
    data = expected(["Si29", "Ge73"], jaxdm.Wimp(20, 1e-39, SPIN))
    found = jaxdm.reconstruct(data, method="score", interaction=SPIN)
    assert_allclose(found.mass.value, 20, rtol=1e-3, atol=0)
    assert_allclose([own.value for own in found.cross_sections], 1e-39, rtol=2e-3, atol=0)
    assert "spin-dependent (proton 0, neutron 1)" in repr(found)
    assert "fp2" not in found.to_pandas()
    for call in (lambda: found.coupling, lambda: jaxdm.estimate_coupling(GE, 20, interaction=SPIN)):
        with pytest.raises(jaxdm.InputError, match="only for a spin-independent"):
            call()


def test_unequal_couplings_give_the_papers_mass_and_the_protons_own_coupling():
    unequal = jaxdm.SpinIndependent(2, -1)
    wimp = jaxdm.Wimp(20, 1e-43, unequal)
    data = expected(["Si28", "Ge76"], wimp, first_bin=1.0)
    assert_allclose(jaxdm.estimate_mass(data, interaction=unequal).value, 20, rtol=2e-3, atol=0)
    assert not abs(jaxdm.estimate_mass(data).value - 20) < 2
    fp2 = jaxdm.estimate_coupling(data[1], 20, interaction=unequal)
    assert_allclose(fp2.value, 4 * jaxdm.Wimp(20, 1e-43).fp2, rtol=1e-3, atol=0)


def test_each_background_is_removed_and_adds_its_own_error():
    def total(flat, line):
        backgrounds = [
            jaxdm.ConstantBackground(events=40, uncertainty=flat),
            jaxdm.LineBackground(10.4, 0.3, events=15, uncertainty=line),
        ]
        (data,) = expected(["Ge76"], wimp, background=backgrounds)
        found = jaxdm.estimate_coupling(data, 20)
        assert_allclose(found.value, wimp.fp2, rtol=1e-3, atol=0)
        return (found.upper / found.value - 1) ** 2

    wimp = jaxdm.Wimp(20, 1e-44)
    none, flat, line, both = (total(*own) for own in [(0, 0), (0.3, 0), (0, 0.5), (0.3, 0.5)])
    assert_allclose(both - none, flat + line - 2 * none, rtol=1e-9, atol=0)
    # Half of the line's share of I_0 = Σ 1/(√Q F²), relative to the signal's.
    signal = jaxdm.statistics(*expected(["Ge76"], wimp, first_bin=1.0), max_order=0).integrals[0]
    share = 15 / (10.4**0.5 * jaxdm.woods_saxon(10.4, 76.0)) / signal
    assert_allclose((line - none) ** 0.5, 0.5 * share, rtol=2e-3, atol=0)


def test_the_score_treats_two_halves_of_a_background_as_independent():
    def mass(*parts):
        halves = [jaxdm.ExponentialBackground(events=n, uncertainty=u) for n, u in parts]
        pair = checked_pair(background=halves)
        return numbers(jaxdm.estimate_mass(pair, method="score"))

    whole = mass((20, 0.5 / 2**0.5), (0, 0))
    assert_allclose(mass((10, 0.5), (10, 0.5)), whole, rtol=1e-9, atol=0)
    assert mass((20, 0.5), (0, 0))[1] < whole[1]


@pytest.mark.parametrize(
    ("dataset", "interaction", "message"),
    [
        (GE, SPIN, "No nucleus of Ge76 feels"),
        (GE.to_bins([0, 50, 100]), None, 'binned spectrum.*"projection"'),
        (jaxdm.Dataset(detector("NaI"), [5.0]), None, 'compound.*"projection"'),
        (
            checked_pair(background=jaxdm.ConstantBackground(events=5, uncertainty="free"))[1],
            None,
            'is free.*"projection"',
        ),
    ],
)
def test_what_a_method_cannot_take_is_refused_with_the_one_that_can(dataset, interaction, message):
    light = jaxdm.Dataset(detector("Si29"), [5.0])
    calls = [
        lambda **given: jaxdm.estimate_mass(light, dataset, **given),
        lambda **given: jaxdm.mass_curve(light, dataset, method="score", **given),
        lambda **given: jaxdm.reconstruct(light, dataset, method="rate", **given),
        lambda **given: jaxdm.estimate_cross_section(dataset, 50, **given),
        lambda **given: jaxdm.statistics(dataset, **given),
        lambda **given: jaxdm.estimate_moment(dataset, 50, **given),
        lambda **given: jaxdm.estimate_speed_distribution(dataset, 50, **given),
        lambda **given: jaxdm.check_errors(dataset, resamples=20, **given),
    ]
    for call in calls:
        with pytest.raises(jaxdm.InputError, match=message):
            call(interaction=interaction)


def test_data_sets_are_taken_one_by_one_as_a_list_or_by_name():
    ways = [(SI, GE), ([SI, GE],), ({"light": SI, "heavy": GE},)]
    found = [jaxdm.reconstruct(*given, method="score") for given in ways]
    assert len({float(own.mass) for own in found}) == 1
    assert [own.names for own in found] == [("Si28", "Ge76")] * 2 + [("light", "heavy")]
    with pytest.raises(jaxdm.InputError, match="one at a time"):
        jaxdm.estimate_cross_section([SI, GE], 50)


def test_results_show_their_numbers():
    found = jaxdm.statistics(GE)
    assert f"I1={found.integrals[1]:.4g}" in repr(found)
    assert found.to_pandas()["I1_error"][0] == found.covariance[2, 2] ** 0.5
    speeds = jaxdm.estimate_speed_distribution(GE, 100.0)
    assert f"{speeds.eta[1]:.3g}" in repr(speeds)
    assert list(speeds.to_pandas()["high"]) == list(speeds.edges[1:])
    curve = jaxdm.mass_curve(SI, GE, method="score")
    assert str(curve.estimate) in repr(curve)
    assert list(curve.to_pandas()["z"]) == list(np.asarray(curve.values))
    for single in (found, speeds, curve):
        with pytest.raises(TypeError, match="one run"):
            len(single)


class Renamed(ScoreMethod):
    name: ClassVar[str] = "renamed"


def test_a_new_method_needs_one_entry_in_the_registry(monkeypatch):
    monkeypatch.setitem(METHODS, "renamed", Renamed)
    report = jaxdm.analyze(SI, GE, methods=["renamed"])
    assert list(report.masses) == ["projection", "score", "renamed"]
    assert_allclose(*(numbers(report.masses[n]) for n in ("score", "renamed")), rtol=1e-9, atol=0)
    assert jaxdm.Estimator("renamed").label == "renamed"
