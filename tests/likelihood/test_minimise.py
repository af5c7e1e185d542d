import numpy as np
from scipy.optimize import lsq_linear, rosen, rosen_der

from jaxdm.likelihood.minimise import measured_hessian, minimise


def quadratics(count=40, size=6):
    generator = np.random.default_rng(0)
    matrices = generator.normal(size=(count, size + 1, size))
    targets = 3 * generator.normal(size=(count, size + 1))

    def objective(rows, points):
        residuals = np.einsum("nij,nj->ni", matrices[rows], points) - targets[rows]
        return (residuals**2).sum(axis=1) / 2, np.einsum("nij,ni->nj", matrices[rows], residuals)

    return objective, matrices, targets


def test_minima_on_the_walls_of_a_box_match_bounded_least_squares():
    objective, matrices, targets = quadratics()
    found = minimise(objective, np.zeros((40, 6)), (-1, 1), np.tile(np.eye(6), (40, 1, 1)), 1e-12)
    expected = [lsq_linear(a, b, (-1, 1), "bvls").x for a, b in zip(matrices, targets, strict=True)]
    assert found.converged.all()
    assert np.sum(np.abs(found.point) == 1) > 40
    np.testing.assert_allclose(found.point, expected, atol=1e-4)


def test_a_bent_valley_beside_impossible_points_is_followed():
    def objective(rows, points):
        return np.where(points[:, 1] < -0.1, np.inf, rosen(points.T)), rosen_der(points.T).T

    start = np.array([[-1.2, 1.0], [2.0, 0.0], [0.0, -1.0]])
    found = minimise(objective, start, (-5, 5), np.tile(np.eye(2), (3, 1, 1)), 1e-12)
    np.testing.assert_allclose(found.point[:2], 1, atol=1e-4)
    assert np.isinf(found.value[2])


def test_measured_hessian():
    objective, matrices, _ = quadratics()
    measured = measured_hessian(objective, np.ones((40, 6)), np.ones(6))
    np.testing.assert_allclose(measured, matrices.transpose(0, 2, 1) @ matrices, atol=2e-3)
