import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from evojax_suite.kernels import linalg
from evojax_suite.kernels.batching import cond_any


@jax.jit
def factor_and_inverse(matrix):
    factor = linalg.cholesky_or_identity(matrix)
    return factor, linalg.invert_lower(factor)


@pytest.mark.parametrize("size", [1, 9, 130])  # the last goes to the library
@given(st.integers(0, 999), st.floats(0, 3), st.floats(-8, 8))
def test_factor_and_inverse_match_numpy(size, seed, decades, magnitude):
    rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(size, size)))[0]
    matrix = rotation * np.logspace(0, decades, size) @ rotation.T * 10**magnitude
    factor, inverse = (np.asarray(part, float) for part in factor_and_inverse(matrix))
    np.testing.assert_allclose(factor, np.linalg.cholesky(matrix), atol=1e-4 * abs(factor).max())
    np.testing.assert_allclose(inverse @ factor, np.eye(size), atol=1e-4)


SOLVERS = {
    "pivoting": jax.jit(linalg.solve),
    "definite": jax.jit(lambda matrix, right: linalg.solve(matrix, right, definite=True)),
    "accelerators": jax.jit(linalg._solve_by_lu),
}


@pytest.mark.parametrize("way", SOLVERS)
@given(st.integers(0, 999))
def test_solve_matches_numpy(way, seed):
    generator = np.random.default_rng(seed)
    matrix, right = np.linalg.qr(generator.normal(size=(7, 7)))[0], generator.normal(size=(7, 3))
    if way == "definite":
        matrix = matrix * np.logspace(0, 2, 7) @ matrix.T
    else:
        matrix[0] -= matrix[1] * matrix[0, 0] / matrix[1, 0]  # a zero where the first pivot would be
    expected = np.linalg.solve(matrix, right)
    np.testing.assert_allclose(SOLVERS[way](matrix, right), expected, atol=1e-4 * abs(expected).max())
    assert not np.isfinite(SOLVERS[way](0 * matrix, right)).all()


@pytest.mark.parametrize("size", [80, 231])
def test_a_large_definite_system_matches_numpy(size):
    generator = np.random.default_rng(size)
    terms, right = generator.normal(size=(2 * size, size)), generator.normal(size=(size, 2))
    expected = np.linalg.solve(terms.T @ terms, right)
    found = SOLVERS["definite"](terms.T @ terms, right)
    np.testing.assert_allclose(found, expected, atol=1e-4 * abs(expected).max())


def test_a_broken_matrix_falls_back_without_touching_its_neighbours():
    matrices = np.float32([np.diag([4, 9]), [[1, 2], [2, 1]], np.zeros((2, 2)), np.full((2, 2), np.nan)])
    factors = jax.jit(jax.vmap(linalg.cholesky_or_identity))(matrices)
    np.testing.assert_allclose(factors, [np.diag([2, 3]), *[np.eye(2)] * 3], rtol=1e-6)


def test_rare_work_is_skipped_under_vmap_unless_some_run_needs_it():
    done = []

    @jax.jit
    @jax.vmap
    def double_if(needed, x):
        return cond_any(needed, lambda: (jax.debug.callback(lambda: done.append(1)), 2 * x)[1], x)

    assert double_if(np.array([False, False]), np.ones(2)).tolist() == [1, 1] and not done
    assert double_if(np.array([False, True]), np.ones(2)).tolist() == [1, 2]
    jax.effects_barrier()
    assert done


@pytest.mark.parametrize("shape", [(30, 10, 10), (3, 1, 2), (4, 17, 5)], ids=str)
@given(st.integers(0, 999))
def test_a_small_product_matches_numpy(shape, seed):
    a, b = (
        np.random.default_rng(seed).normal(size=sides).astype(np.float32) for sides in (shape[:2], shape[1:])
    )
    np.testing.assert_allclose(jax.jit(linalg.small_matmul)(a, b), a @ b, atol=1e-5)


@pytest.mark.parametrize("shape", [(1, 1, 1), (10, 4, 7), (14, 30, 30), (100, 30, 30)], ids=str)
def test_sums_of_outer_products_and_of_rows_match_numpy(shape):
    generator = np.random.default_rng(0)
    a, b = (generator.normal(size=(shape[0], width)).astype(np.float32) for width in shape[1:])
    np.testing.assert_allclose(jax.jit(linalg.sum_of_outer)(a, b), a.T @ b, atol=1e-4)
    np.testing.assert_allclose(jax.jit(linalg.sum_of_rows)(a[:, 0], b), a[:, 0] @ b, atol=1e-4)
