import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import simpson
from scipy.stats import norm

from jaxdm import (
    Detector,
    InputError,
    Resolution,
    Response,
    StandardHalo,
    TabulatedEfficiency,
    Wimp,
    rate,
    recorded_rate,
)

CURVES = {"Na": [[1, 0.2], [5, 0.2], [5, 0.7], [60, 0.9]], "I": [[1, 0], [2, 0], [9, 1], [60, 1]]}
DETECTOR = Detector("NaI", 150.0, (1, 60), efficiency=CURVES, resolution=Resolution(0.1, 0.2))
EDGES = np.array([1, 2, 5, 9, 20, 60.0])
signal_of = jax.jit(Response.signal)


def brute_force(energies, wimp):
    true = np.linspace(0, 80**0.5, 3001) ** 2
    kernel = norm.pdf(energies[:, None], true, np.sqrt(0.1**2 + 0.2**2 * true))
    return sum(
        mass
        * np.interp(energies, *np.transpose(CURVES[element]))
        * simpson(kernel * np.asarray(rate(true, wimp, f"{element}{mass}")), x=true)
        for element, mass in (("Na", 23), ("I", 127))
    )


@pytest.mark.parametrize("mass", [6, 50, 2000])
def test_one_response_serves_every_mass(mass):
    response, wimp = Response.of(DETECTOR), Wimp(mass, 1e-44)
    grids = np.linspace(EDGES[:-1] + 1e-9, EDGES[1:] - 1e-9, 201).T
    counts = np.array([simpson(brute_force(grid, wimp), x=grid) for grid in grids])
    signal, close = signal_of(response, wimp), {"rtol": 1e-3, "atol": 1e-6 * counts.max()}
    assert_allclose(signal.total, counts.sum(), rtol=1e-4)
    assert_allclose(jax.jit(type(signal).counts)(signal, EDGES), counts, **close)
    matrix = jax.jit(Response.binned)(response, EDGES)
    recoils = jax.jit(Response.recoils)(response, wimp, StandardHalo())
    assert_allclose(np.einsum("gbn,gn->b", matrix, recoils), counts, **close)
    energies = np.array([1.01, 2.5, 4.9, 5.1])
    assert_allclose(
        jax.jit(type(signal).rate)(signal, energies), brute_force(energies, wimp), rtol=1e-3
    )


def test_the_memory_of_a_smeared_spectrum_is_a_few_numbers_an_event():
    energies, wimp = np.linspace(1, 60, 200_000), Wimp(50, 1e-44)
    compiled = jax.jit(recorded_rate).lower(energies, DETECTOR, wimp).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 40 * energies.nbytes
    found = compiled(energies, DETECTOR, wimp)[1::5000]
    assert_allclose(found, brute_force(energies[1::5000], wimp), rtol=1e-3)


def test_efficiencies_multiply_with_their_steps():
    first, second = np.array(CURVES["Na"]), np.array([[0, 0.1], [3, 0.5], [3, 0.6], [70, 0.2]])
    energies = np.r_[np.linspace(1, 60, 997), 2.999999, 3.000001, 4.999999, 5.000001]
    expected = 0.5 * np.interp(energies, *first.T) * np.interp(energies, *second.T)
    listed = Detector("Ge", 1, (1, 60), efficiency=[first, 0.5, second.tolist()]).efficiency
    multiplied = 0.5 * TabulatedEfficiency(*first.T) * TabulatedEfficiency(*second.T)
    for product in (listed, multiplied):
        assert_allclose(np.interp(energies, product.table.x, product.table.y), expected, rtol=2e-6)
    with pytest.raises(InputError, match="covers 1 to 60 keV"):
        Detector("Ge", 1, (0.5, 60), efficiency=[first, second])
