import numpy as np
import pytest

import jaxdm
from jaxdm import ConstantBackground, ExponentialBackground, Status
from jaxdm.estimators.sensitivity import background_sensitivity

HALO = jaxdm.ShiftedMaxwellian()
WIMP = jaxdm.Wimp(30.0, 1e-44)
SIGNAL = 400.0


def expected(target, *backgrounds, declared=None):
    """The window reaches past the end point, so the whole halo is seen."""
    detector = jaxdm.Detector(target, 1.0, (0, 90))
    detector = detector.replace(exposure=jaxdm.exposure_for(SIGNAL, detector, WIMP, HALO))
    placed = [detector.replace(background=own).background for own in backgrounds]

    def spectrum(energies):
        signal = jaxdm.recorded_rate(energies, detector, WIMP, HALO)
        return signal + sum(own.rate(energies) for own in placed)

    return jaxdm.spectrum_dataset(detector.replace(background=declared), spectrum)


def pair(background):
    return [expected(target, background) for target in ("Si28", "Ge76")]


@pytest.mark.parametrize(
    ("row", "background"),
    [(0, ExponentialBackground(events=100)), (1, ConstantBackground(events=100))],
)
def test_the_true_fraction_and_shape_return_the_truth(row, background):
    scan = background_sensitivity(*pair(background), fractions=[0, 0.1, 0.2])
    assert scan.shapes == ("exponential", "constant")
    assert scan.mass.value[row, 2] == pytest.approx(30, rel=5e-3)
    for fp2, cross_section in zip(scan.couplings, scan.cross_sections, strict=True):
        assert fp2.value[row, 2] == pytest.approx(WIMP.fp2, rel=5e-3, abs=0)
        assert cross_section.value[row, 2] == pytest.approx(1e-44, rel=5e-3, abs=0)
        assert fp2.value[row, 0] > 1.1 * WIMP.fp2
        assert fp2.value[0, 0] == pytest.approx(fp2.value[1, 0], rel=1e-12, abs=0)


def test_at_the_true_fraction_the_toys_are_unbiased_and_covered():
    spectra, random, masses = pair(ExponentialBackground(events=100)), np.random.default_rng(0), []
    for _ in range(300):
        counts = [random.poisson(own.weights).astype(float) for own in spectra]
        toys = [
            jaxdm.Dataset.from_arrays(own.detector, own.energies, weights, weights, own.outside)
            for own, weights in zip(spectra, counts, strict=True)
        ]
        mass = background_sensitivity(*toys, fractions=0.2, shapes="exponential").mass[0, 0]
        masses.append((mass.value, mass.lower <= 30 <= mass.upper))
    values, covered = np.transpose(masses)
    # Three standard errors of a median, and of a share, from 300 toys.
    assert np.median(values) == pytest.approx(30, abs=3 * 1.25 * values.std() / 300**0.5)
    assert covered.mean() == pytest.approx(0.683, abs=0.081)


def test_new_fractions_and_the_other_shape_compile_nothing(compilations):
    datasets = pair(ExponentialBackground(events=100))
    background_sensitivity(*datasets, fractions=[0.1], shapes="exponential")
    compilations.clear()
    background_sensitivity(*datasets, fractions=[0, 0.15, 0.3])
    assert compilations == []


@pytest.fixture(scope="module")
def on_top():
    declared = ConstantBackground(events=50, uncertainty=0.2, window=(20, 60))
    own = ExponentialBackground(5.0, events=150, window=(0, 30))
    dataset = expected("Ge76", declared, own, declared=declared)
    shapes = {"mine": own.with_events(1)}
    return dataset, background_sensitivity(dataset, fractions=[0, 0.25, 1], shapes=shapes, mass=30)


def test_a_shape_of_ones_own_comes_on_top_of_a_declared_background(on_top):
    _, scan = on_top
    assert (scan.shapes, scan.mass) == (("mine",), None)
    assert scan.couplings[0].value[0, 1] == pytest.approx(WIMP.fp2, rel=1e-3, abs=0)


def test_a_fraction_of_zero_is_the_plain_analysis(on_top):
    dataset, scan = on_top
    plain, first = jaxdm.estimate_coupling(dataset, 30.0), scan.couplings[0][0, 0]
    np.testing.assert_allclose([first.value, first.upper], [plain.value, plain.upper], rtol=1e-6)


def test_too_much_background_gives_a_status(on_top):
    last = on_top[1].couplings[0][0, 2]
    assert last.status == Status.BACKGROUND_EXCEEDS_SIGNAL
    assert np.isnan(last.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mass": None}, "cannot give the WIMP mass"),
        ({"fractions": [20]}, "20% is 0.2"),
        ({"fractions": []}, "at least one"),
        ({"shapes": "flat"}, "Unknown background shape"),
        ({"shapes": [3.0]}, "must be one such as"),
        ({"method": "chi"}, "Did you mean 'chi2'"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    dataset = jaxdm.Dataset(jaxdm.Detector("Ge76", 1e4, (0, 90)), [5.0, 9.0])
    with pytest.raises(jaxdm.InputError, match=message):
        background_sensitivity(dataset, **{"mass": 30.0, **options})
