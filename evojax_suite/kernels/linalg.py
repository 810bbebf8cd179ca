"""Small linear algebra at full precision: GPUs and TPUs round products down unless asked not to."""

from collections.abc import Callable
from functools import reduce

import jax.numpy as jnp
from jax import Array, lax

from evojax_suite.jax_private import SLOW_VECTOR_PRODUCTS
from evojax_suite.kernels.batching import unbatched
from evojax_suite.kernels.fusion import fusion_barrier
from evojax_suite.kernels.platforms import by_platform

# On a CPU, small matrices go through plain loops: a call into LAPACK keeps a program to one thread of
# ours, and its own threads fight XLA's.
_LOOP_LIMIT = 128
_SMALL_PRODUCT = 1024
_WRITTEN_OUT = 16
# Beyond so many unknowns, products of blocks are faster than elimination row by row.
_HALVED_FROM = 80


def matmul(a: Array, b: Array) -> Array:
    """`a @ b`."""
    if unbatched.value and 1 in (a.ndim, b.ndim) and max(a.size, b.size) <= _SMALL_PRODUCT * 2:
        # A sum merges with what makes its terms, and keeps a move fit for `jax_private.as_one_kernel`.
        return jnp.sum(a * b, -1) if b.ndim == 1 else jnp.sum(a[:, None] * b, 0)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def small_matmul(a: Array, b: Array) -> Array:
    """`matmul` of two matrices, for a hot loop. On a CPU, tiny ones are faster written out term by term."""
    if max(b.shape) > _WRITTEN_OUT:
        return matmul(a, b)

    def written_out(a: Array, b: Array) -> Array:
        return fusion_barrier(reduce(jnp.add, (a[:, k, None] * b[None, k] for k in range(len(b)))))

    return by_platform(*fusion_barrier((a, b)), cpu=written_out, default=matmul)


def sum_of_rows(weights: Array, rows: Array) -> Array:
    """`weights @ rows`, for a hot loop. A CPU may run a batch of these faster with the weights twice."""
    if unbatched.value or not SLOW_VECTOR_PRODUCTS or not _WRITTEN_OUT < rows.shape[1] <= _SMALL_PRODUCT:
        return matmul(weights, rows)

    def twice(weights: Array, rows: Array) -> Array:
        return fusion_barrier(matmul(fusion_barrier(jnp.stack([weights, weights])), rows))[0]

    return by_platform(weights, rows, cpu=twice, default=matmul)


def sum_of_outer(a: Array, b: Array) -> Array:
    """`a.T @ b`. A CPU runs a batch of small products twice as fast if the transpose is written out, and tiny
    ones faster still term by term. A GPU merges a plain sum with the kernels before and after it."""
    if a.size > _SMALL_PRODUCT:
        return matmul(a.T, b)

    def on_cpu(a: Array, b: Array) -> Array:
        if max(b.shape) > _WRITTEN_OUT:
            return matmul(fusion_barrier(a.T), b)
        return reduce(jnp.add, (a[k, :, None] * b[None, k] for k in range(len(b))))

    return by_platform(a, b, cpu=on_cpu, default=lambda a, b: jnp.sum(a[:, :, None] * b[:, None], 0))


def cholesky_or_identity(matrix: Array) -> Array:
    """The lower factor, or the identity where rounding has broken positive definiteness."""
    factor = _loop_or_library(
        matrix, _cholesky_loop, lambda a: lax.linalg.cholesky(a, symmetrize_input=False)
    )
    return jnp.where(jnp.isfinite(factor).all(), factor, _identity(matrix))


def invert_lower(lower: Array) -> Array:
    """The inverse of a lower triangular matrix."""
    return _loop_or_library(
        lower,
        _inverse_loop,
        lambda a: lax.linalg.triangular_solve(a, _identity(a), left_side=True, lower=True),
    )


def solve(matrix: Array, right: Array, definite: bool = False) -> Array:
    """`matrix @ x = right` for a small matrix; not finite if it is singular.

    A matrix that is known to be positive definite needs no pivoting.
    """
    loop = _eliminate_by_halves if definite else _eliminate_by_size
    on_tpu = loop if matrix.dtype.itemsize == 8 else _solve_by_lu  # whose LU takes no float64
    return by_platform(matrix, right, cpu=loop, tpu=on_tpu, default=_solve_by_lu)


def _loop_or_library(
    matrix: Array, loop: Callable[[Array], Array], library: Callable[[Array], Array]
) -> Array:
    if len(matrix) > _LOOP_LIMIT:
        return library(matrix)
    return by_platform(matrix, cpu=loop, default=library)


def _identity(like: Array) -> Array:
    return jnp.eye(len(like), dtype=like.dtype)


def _cholesky_loop(matrix: Array) -> Array:
    def add_row(j: Array, upper: Array) -> Array:
        rest = matrix[j] - matmul(upper[:, j], upper)
        return upper.at[j].set(jnp.where(jnp.arange(len(matrix)) >= j, rest * lax.rsqrt(rest[j]), 0))

    return lax.fori_loop(0, len(matrix), add_row, jnp.zeros_like(matrix)).T


def _inverse_loop(lower: Array) -> Array:
    def add_row(j: Array, inverse: Array) -> Array:
        unit = (jnp.arange(len(lower)) == j).astype(lower.dtype)
        return inverse.at[j].set((unit - matmul(lower[j], inverse)) / lower[j, j])

    return lax.fori_loop(0, len(lower), add_row, jnp.zeros_like(lower))


def _solve_by_lu(matrix: Array, right: Array) -> Array:
    factors, _, rows = lax.linalg.lu(matrix)
    half = lax.linalg.triangular_solve(factors, right[rows], left_side=True, lower=True, unit_diagonal=True)
    return lax.linalg.triangular_solve(factors, half, left_side=True)


def _eliminate_by_halves(matrix: Array, right: Array) -> Array:
    """Through the Schur complement of the first half."""
    if len(matrix) < _HALVED_FROM:
        return _eliminate_in_order(matrix, right)
    half, rest = len(matrix) // 2, len(matrix) - len(matrix) // 2
    table = jnp.hstack([matrix, right])
    top = _eliminate_by_halves(table[:half, :half], table[:half, half:])
    bottom = table[half:, half:] - matmul(table[half:, :half], top)
    last = _eliminate_by_halves(bottom[:, :rest], bottom[:, rest:])
    return jnp.vstack([top[:, rest:] - matmul(top[:, :rest], last), last])


def _eliminate_in_order(matrix: Array, right: Array) -> Array:
    """Gauss-Jordan."""

    def eliminate(j: Array, table: Array) -> Array:
        return _cleared(table, j, *fusion_barrier((table[j] / table[j, j], table[:, j])))

    return lax.fori_loop(0, len(matrix), eliminate, jnp.hstack([matrix, right]))[:, len(matrix) :]


def _eliminate_by_size(matrix: Array, right: Array) -> Array:
    """Gauss-Jordan with pivoting. Rows stay in place; `solves` says which unknown each one gives."""
    size, rows = len(matrix), jnp.arange(len(matrix))

    def eliminate(j: Array, loop: tuple[Array, Array]) -> tuple[Array, Array]:
        table, solves = loop
        pivot = jnp.argmax(jnp.where(solves < 0, abs(table[:, j]), -1))
        row = table[pivot]
        return _cleared(table, pivot, row / row[j], table[:, j]), jnp.where(rows == pivot, j, solves)

    table, solves = lax.fori_loop(0, size, eliminate, (jnp.hstack([matrix, right]), jnp.full_like(rows, -1)))
    return matmul((rows[:, None] == solves[None]).astype(table.dtype), table[:, size:])


def _cleared(table: Array, pivot: Array, unit: Array, column: Array) -> Array:
    """With `unit` as the pivot's row, and with `column` cleared from the other rows."""
    is_pivot = jnp.arange(len(table))[:, None] == pivot
    return jnp.where(is_pivot, unit[None], table - column[:, None] * unit[None])
