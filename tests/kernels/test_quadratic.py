"""The steps of large descents and of fits, and a fit's covariance, beside SciPy's dense solvers."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

from evojax_suite.kernels import covariance, quadratic, trust_region

pytestmark = pytest.mark.usefixtures("x64", "usual_promotion")
DIM, SEEDS = 8, range(12)
in_a_box, in_a_polyhedron = jax.jit(quadratic.in_a_box), jax.jit(quadratic.in_a_polyhedron)
step, of_fit = jax.jit(trust_region.step), jax.jit(covariance.of_fit)


def drawn(seed):
    rng = np.random.default_rng(seed)
    u, v = rng.normal(size=(2, 3, DIM))
    v /= 1.2 * np.linalg.norm(v, 2)
    bounds = -rng.random(DIM) * (rng.random(DIM) < 0.7), rng.random(DIM)
    return rng, rng.normal(size=DIM), u, v, bounds, np.eye(DIM) + u.T @ u - v.T @ v


def least(gradient, hessian, bounds, *constraints):
    def value(z):
        return gradient @ z + z @ hessian @ z / 2

    options = {"method": "SLSQP", "tol": 1e-14, "bounds": np.transpose(bounds), "constraints": constraints}
    return value, scipy.optimize.minimize(value, 0 * gradient, **options).x


@pytest.mark.parametrize("seed", SEEDS)
def test_a_low_rank_program_has_slsqps_solution(seed):
    rng, gradient, u, v, bounds, hessian = drawn(seed)
    np.testing.assert_allclose(
        in_a_box(gradient, u, v, bounds), least(gradient, hessian, bounds)[1], atol=1e-5
    )
    normals = rng.normal(size=(4, DIM))
    room = normals @ rng.uniform(*bounds)
    z, multipliers = map(np.asarray, in_a_polyhedron(gradient, u, v, normals, room, bounds))
    np.testing.assert_allclose(
        z, least(gradient, hessian, bounds, scipy.optimize.LinearConstraint(normals, ub=room))[1], atol=1e-5
    )
    is_free = (z > bounds[0] + 1e-5) & (z < bounds[1] - 1e-5)
    np.testing.assert_allclose((gradient + hessian @ z + multipliers @ normals)[is_free], 0, atol=1e-5)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_trust_region_step_is_the_least_in_its_ball_and_keeps_its_box(seed):
    rng, gradient, _, _, bounds, hessian = drawn(seed)
    radius, wide = 10 ** rng.uniform(-1, 1), (np.full(DIM, -99.0), np.full(DIM, 99.0))
    value, best = least(
        gradient, hessian, wide, scipy.optimize.NonlinearConstraint(lambda z: z @ z, 0, radius**2)
    )
    z, promised = step(hessian, gradient, wide, radius)
    assert (
        np.linalg.norm(z) <= 1.1 * radius + 1e-12
        and promised == pytest.approx(value(z))
        and promised <= value(best) + 1e-9
    )
    z, promised = step(hessian, gradient, bounds, radius)
    assert (
        np.all((z >= bounds[0]) & (z <= bounds[1])) and promised == pytest.approx(value(z)) and promised < 0
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_a_covariance_is_the_pseudo_inverse_along_the_constraints_where_that_is_determined(seed):
    rng = np.random.default_rng(seed)
    jacobian, normals = (
        rng.normal(size=(DIM, 20)) * 10 ** rng.uniform(-1, 1, (DIM, 1)),
        rng.normal(size=(DIM, 1)),
    )
    jacobian[1], normals[:2] = -3 * jacobian[0], 0
    inverse, is_loose, rank = of_fit(jacobian, normals, np.arange(DIM) < DIM - 1, 1e-8)
    basis = scipy.linalg.null_space(np.vstack([normals.T, np.eye(DIM)[-1]]))
    expected = basis @ np.linalg.pinv(basis.T @ jacobian @ jacobian.T @ basis, 1e-10) @ basis.T
    assert rank == DIM - 3 and np.flatnonzero(is_loose).tolist() == [0, 1]
    np.testing.assert_allclose(inverse[2:, 2:], expected[2:, 2:], atol=1e-8)
