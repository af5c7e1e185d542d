import jax
import numpy as np
import pytest
from scipy.optimize import minimize

from jaxdm.likelihood.concave import Constraint, Terms, maximise

RUNS, SLOTS = 150, 40


def random_terms(seed):
    """Two data sets on 0 to 1, with few events and backgrounds of every kind."""
    generator = np.random.default_rng(seed)

    def one(slopes):
        energies = generator.random((RUNS, SLOTS)) ** generator.uniform(1, 4, (RUNS, 1))
        weights = 1.0 * (np.arange(SLOTS) < generator.integers(SLOTS, size=(RUNS, 1)) ** 2 / SLOTS)
        signal, *shapes = (k * np.exp(-k * energies) / -np.expm1(-k) for k in slopes)
        constraints = []
        for _ in shapes:
            sigma = generator.choice([0.0, 0.3, 3.0, np.inf], RUNS)
            measured = generator.uniform(0.1, 8, RUNS) - 2 * (sigma == 3)
            constraints.append(Constraint(measured, sigma, np.zeros(RUNS), np.full(RUNS, np.inf)))
        return Terms(weights, signal / 2, tuple(shapes), tuple(constraints))

    return [one([8.0, 0.1, 5.0]), one([20.0, 1.0])]


def reference(terms, low, high):
    known = [constraint for own in terms for constraint in own.constraints]

    def height(sizes):
        total, rest = sizes.sum(), iter(sizes[1:])
        for own in terms:
            rates = sizes[0] * own.signal + sum(next(rest) * shape for shape in own.backgrounds)
            total -= own.weights @ np.log(rates + 1e-300)
        pairs = zip(sizes[1:], known, strict=True)
        return total + sum(((b - c.measured) / c.sigma) ** 2 / 2 for b, c in pairs if c.sigma)

    box = [(low, high), *((1e-12, None) if c.sigma else (c.measured,) * 2 for c in known)]
    options = {"ftol": 1e-14, "gtol": 1e-9}
    return -minimize(height, np.full(len(box), 3.0), bounds=box, options=options).fun


solve = jax.jit(jax.vmap(maximise, (0, None, None)))


@pytest.mark.parametrize(("low", "high"), [(0, np.inf), (0, 0), (6, 6), (2, 9)])
def test_the_maximum_is_that_of_a_general_minimiser(low, high):
    terms = random_terms(0)
    found = solve(terms, float(low), float(high))
    runs = (jax.tree.map(lambda leaf, run=run: leaf[run], terms) for run in range(RUNS))
    assert found.converged.all()
    expected = [reference(run, low, high) for run in runs]
    np.testing.assert_allclose(found.log_likelihood, expected, rtol=0, atol=1e-4)


def test_the_slope_and_the_curvature_are_those_of_the_profile():
    terms = random_terms(1)
    below, at, above = (solve(terms, signal, signal) for signal in (5.9, 6.0, 6.1))
    slope = (above.log_likelihood - below.log_likelihood) / 0.2
    np.testing.assert_allclose(at.slope, slope, rtol=0, atol=3e-3)
    assert np.median(np.abs((below.slope - above.slope) / 0.2 / at.curvature - 1)) < 0.01


def test_a_count_without_background_and_an_impossible_event():
    terms = [Terms(np.array([3.0, 4.0, 0.0]), np.array([0.5, 0.5, 0.0]))]
    found = maximise(terms)
    assert (found.signal, found.curvature) == pytest.approx((7, 1 / 7))
    assert maximise(terms, 0.0, 0.0).log_likelihood == -np.inf
