"""Set-ups that the tests share, because each new shape of model or data compiles for seconds."""

import pytest

import jaxdm


@pytest.fixture(scope="session")
def germanium():
    """Makes Ge76 runs that all compile as one: 80 slots and an exponential background."""

    def make(signal=30.0, background=8.0, mass=50.0, cross_section=1e-44, runs=None, seed=0):
        declared = jaxdm.ExponentialBackground(events=background, uncertainty=0.3)
        detector = jaxdm.Detector("Ge76", 1.0, (0, 100), background=declared)
        wimp = jaxdm.Wimp(mass, cross_section)
        detector = detector.replace(exposure=jaxdm.exposure_for(signal, detector, wimp))
        return jaxdm.simulate(detector, wimp, seed=seed, runs=runs, capacity=80)

    return make


@pytest.fixture(scope="session")
def padded():
    """Makes a run of given events in the same 80 slots."""
    return lambda detector, events: jaxdm.Dataset.stack(
        detector, [events, [detector.window[1]] * 80]
    )[0]


@pytest.fixture(scope="session")
def short():
    """The lengths of chains that ``sample_posteriors`` takes by default."""
    return {"warmup": 200, "draws": 400}
