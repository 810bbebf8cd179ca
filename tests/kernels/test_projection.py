import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from evojax_suite.kernels.projection import nearest

project = jax.jit(nearest)


@given(st.integers(0, 2**31), st.booleans())
def test_it_agrees_with_least_distance_programming(dtype, usual_promotion, seed, degenerate):
    """Lawson and Hanson (1974, ch. 23) solve the same problem by non-negative least squares."""
    rng = np.random.default_rng(seed)
    normals = rng.normal(size=(12, 5)) * 10 ** rng.uniform(-3, 3, (12, 1))
    if degenerate:
        normals[1], normals[2], normals[3] = 2 * normals[0], 0, -normals[4]
    size, point = np.linalg.norm(normals, axis=1), 10 * rng.normal(size=5)
    room = normals @ rng.normal(size=5) + size * rng.uniform(0.01, 1, 12)
    z, multipliers = map(np.asarray, project(*(array.astype(dtype) for array in (point, normals, room))))

    table = np.vstack([-normals.T, normals @ point - room])[:, size > 0] / size[size > 0]
    residual = lsq_linear(table, np.eye(6)[5], (0, np.inf), "bvls", tol=1e-14).fun  # SciPy 1.15's nnls errs
    close = 1e-3 if dtype == np.float32 else 1e-8
    np.testing.assert_allclose(z, point - residual[:5] / residual[5], atol=close)
    np.testing.assert_allclose(point - z, multipliers @ normals, atol=10 * close)
    assert np.all(multipliers >= 0)


def test_a_row_that_contradicts_the_others_is_left_out(usual_promotion):
    normals, room = np.array([[1, 0], [-1, 0], [0, 1]], "f"), np.array([-2, -1, -3], "f")
    np.testing.assert_allclose(project(np.zeros(2, "f"), normals, room)[0], [-2, -3])
