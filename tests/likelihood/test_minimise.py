import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import lsq_linear

from jaxdm.likelihood.minimise import minimise


def lowest(function, start, wall):
    def objective(point):
        return *jax.value_and_grad(function)(point), jnp.zeros(())

    box = jnp.full(len(start), -wall), jnp.full(len(start), wall)
    return minimise(objective, start, box, jnp.eye(len(start)), lambda value: 1e-12)


def test_minima_on_the_walls_of_a_box_match_bounded_least_squares():
    generator = np.random.default_rng(0)
    matrices, targets = generator.normal(size=(40, 7, 6)), 3 * generator.normal(size=(40, 7))

    def solve(matrix, target):
        return lowest(lambda x: jnp.sum((matrix @ x - target) ** 2) / 2, jnp.zeros(6), 1.0)

    found = jax.jit(jax.vmap(solve))(matrices, targets)
    expected = [lsq_linear(a, b, (-1, 1), "bvls").x for a, b in zip(matrices, targets, strict=True)]
    assert found.converged.all()
    assert np.sum(np.abs(found.point) == 1) > 40
    np.testing.assert_allclose(found.point, expected, atol=1e-4)


def test_a_bent_valley_beside_impossible_points_is_followed():
    def valley(x):
        return jnp.where(x[1] < -0.1, jnp.inf, 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)

    starts = np.array([[-1.2, 1.0], [2.0, 0.0], [0.0, -1.0]])
    found = jax.jit(jax.vmap(lambda start: lowest(valley, start, 5.0)))(starts)
    np.testing.assert_allclose(found.point[:2], 1, atol=1e-4)
    assert np.isinf(found.value[2])
