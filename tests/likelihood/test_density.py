import jax
import numpy as np
import pytest
from scipy.stats import poisson

import jaxdm
from benchmarks.fits import NumpyLikelihood
from jaxdm import InputError, log_likelihood
from jaxdm.likelihood.tables import tabulate


def test_it_matches_an_independent_likelihood_and_so_does_its_gradient(germanium):
    run, point = germanium(), np.array([np.log(40), np.log(2e-44), 6.0])
    reference = NumpyLikelihood([run])

    def ours(x):
        wimp = jaxdm.Wimp(*jax.numpy.exp(x[:2]))
        return log_likelihood({"ge": run}, wimp=wimp, backgrounds={"ge": x[2]})

    value, gradient = jax.jit(jax.value_and_grad(ours))(point)
    assert value == pytest.approx(-reference(point), abs=1e-3)
    slopes = [(reference(point - h) - reference(point + h)) / 2e-4 for h in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-3)


def test_bins_are_poisson_counts_and_backgrounds_go_by_name():
    backgrounds = {
        "flat": jaxdm.ConstantBackground(events=8, uncertainty=0.25),
        "edge": jaxdm.ConstantBackground(events=1, uncertainty="free", window=(0, 1)),
    }
    detector = jaxdm.Detector("Ge76", 1.0, (0, 4), background=backgrounds)
    counts, none = np.array([[7, 0, 3], [1, 1, 9]]), jaxdm.Wimp(50, 0)
    batch = jaxdm.Dataset.binned(detector, [0, 1, 2, 4], counts)
    declared = log_likelihood(batch, wimp=none)
    changed = log_likelihood([batch], wimp=none, backgrounds={"flat": 4, "background_Ge76_edge": 5})
    rise = (poisson.logpmf(counts, [6, 1, 2]) - poisson.logpmf(counts, [3, 2, 4])).sum(axis=1)
    np.testing.assert_allclose(changed - declared, rise - 2**2 / 2)
    for key, message in {"Ge76": "several backgrounds", "flt": "Did you mean 'flat'"}.items():
        with pytest.raises(InputError, match=message):
            log_likelihood(batch, wimp=none, backgrounds={key: 1})


def test_a_table_gives_the_exact_rates_of_a_smeared_compound():
    efficiency = {"O": [[1, 0.1], [5, 0.3], [5, 0.6], [40, 0.7]], "Ca": 0.5, "W": 0.8}
    detector = jaxdm.Detector("CaWO4", 1e3, (1, 40), efficiency=efficiency, resolution=0.2)
    run = jaxdm.Dataset(detector, [1.0, 1.3, 2.7, 4.999, 5.001, 8.0, 21.0, 40.0])
    halo = jaxdm.StandardHalo()
    table = tabulate(detector, None, halo, jaxdm.SpinIndependent(), np.log([1, 3000]), 256)

    @jax.jit
    def looked_up(mass):
        stencil = table.stencil(jax.numpy.log(mass))
        return table.events(stencil)[0], table.shape(table.places(run), *stencil[:2])

    for mass in (4.1, 9.0, 57.0, 3000.0):
        wimp, (events, shape) = jaxdm.Wimp(mass, 1e-44), looked_up(mass)
        total = float(jaxdm.expected_counts(detector, wimp))
        assert 1e-44 * float(events) == pytest.approx(total, rel=1e-4, abs=0)
        exact = jaxdm.recorded_rate(run.energies, detector, wimp) / total
        np.testing.assert_allclose(shape, exact, rtol=2e-3, atol=1e-4 * exact.max())
        assert table.roughness(mass) < 1e-4


def test_the_table_of_a_cold_stream_is_known_to_be_rough_until_it_is_narrowed():
    detector, cold = jaxdm.Detector("Ge76", 1.0, (0, 100)), jaxdm.StandardHalo(2.0, 400.0, 8.0)
    wide, narrow = (
        tabulate(detector, None, cold, jaxdm.SpinIndependent(), np.log(ends), 256).roughness(20.0)
        for ends in ([1, 3000], [18, 22])
    )
    assert wide > 1e-4 > narrow
