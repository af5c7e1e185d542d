"""Natural xenon with smearing, an efficiency, two backgrounds and a spin-dependent WIMP."""

import numpy as np
import pytest

import jaxdm
from jaxdm import InputError, JaxdmWarning

SPIN = jaxdm.SpinDependent(0, 1)
WIMP = jaxdm.Wimp(40.0, 1e-40, SPIN)


@pytest.fixture(scope="module")
def xenon():
    backgrounds = [
        jaxdm.ConstantBackground(events=100, uncertainty=0.1, name="flat", window=(3, 60)),
        jaxdm.LineBackground(12, 0.5, events=80, uncertainty="free", name="line", window=(3, 60)),
    ]
    efficiency = [[3, 0.0], [6, 0.6], [60, 0.8]]
    detector = jaxdm.Detector(
        "Xe", 1.0, (2, 60), efficiency=efficiency, resolution=0.8, background=backgrounds
    )
    detector = detector.replace(exposure=jaxdm.exposure_for(400, detector, WIMP))
    return jaxdm.simulate(detector, WIMP, seed=0, capacity=768)


@pytest.fixture(scope="module")
def result(xenon):
    return jaxdm.fit([xenon], interaction=SPIN, sample=False)


def test_the_best_fit_is_the_peak_of_the_public_likelihood(xenon, result):
    names = "mass", "cross_section", "background_Xe_flat", "background_Xe_line"
    best = np.array([result.parameters[name] for name in names])

    def height(x):
        sizes = {"flat": x[2], "line": x[3]}
        return float(jaxdm.log_likelihood(xenon, wimp=jaxdm.Wimp(*x[:2], SPIN), backgrounds=sizes))

    for step in 0.002 * np.vstack([np.eye(4), -np.eye(4)]):
        assert height(best * (1 + step)) < height(best)
    constant = np.log(10 * np.sqrt(2 * np.pi))  # of the flat background's constraint
    assert result.best_fit.log_likelihood == pytest.approx(height(best) - constant, abs=0.02)
    assert result.priors["background_Xe_line"] == "free, flat above 0"


def test_a_finely_binned_spectrum_gives_the_fit_of_its_events(xenon, result):
    binned = jaxdm.best_fit(xenon.to_bins(np.linspace(2, 60, 581)), interaction=SPIN)
    assert binned.p_value > 0.001
    for name, own in result.best_fit.estimates.items():
        found = binned.estimates[name]
        np.testing.assert_allclose(
            [found.value, found.lower, found.upper], [own.value, own.lower, own.upper], rtol=0.01
        )


def test_results_and_files_name_the_interaction_and_have_no_fp2(result, tmp_path):
    jaxdm.save_fit(result, tmp_path / "fit.nc")
    saved = jaxdm.load_fit(tmp_path / "fit.nc")
    assert saved.to_dict() == result.to_dict()
    assert (saved.best_fit.fp2, saved.interaction) == (None, str(SPIN))
    assert "fp2" not in saved.to_dict()["best_fit"]


@pytest.mark.parametrize("energy", [2.5, 2.999])
def test_an_event_where_the_efficiency_is_zero_is_named(xenon, energy):
    run = xenon.with_arrays(np.r_[energy, xenon.energies[1:]], xenon.weights)
    with pytest.warns(JaxdmWarning, match=f"event at {energy} keV.*efficiency is zero"):
        found = jaxdm.fit(run, interaction=SPIN, sample=False)
    assert found.best_fit.mass.status_name == "out_of_reach"


def test_a_target_without_spin_is_refused():
    argon = jaxdm.Dataset(jaxdm.Detector("Ar40", 1.0, (20, 100)), [30.0])
    with pytest.raises(InputError, match="No nucleus of Ar40 feels"):
        jaxdm.best_fit(argon, interaction=SPIN)
