"""Small linear algebra for many matrices side by side, each in a lane: a place along an extra, last axis.

A CPU vectorises only the innermost loop. A row of a small matrix leaves that loop too short, but the
fireworks of all runs fill it. Every function here also takes plain matrices, and broadcasting starts from the
last axis, so one formula serves with lanes and without.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from evojax_suite.core.guest import standard_promotion
from evojax_suite.kernels import linalg
from evojax_suite.kernels.fusion import fusion_barrier
from evojax_suite.kernels.platforms import by_platform

T = TypeVar("T")

SMALL = 16
"""A larger matrix is better off by itself, and a longer sum is not worth writing out."""
_VECTOR = 8  # float32s in a register


def padded(count: int) -> int:
    """The next length that leaves no remainder, which would take as long as the vectorised part."""
    return count + -count % _VECTOR


def side_by_side(function: Callable[..., T], dim: int, *args: Any) -> T:
    """`function(*args)`. Under `vmap` its arguments get lanes, where that pays for matrices of `dim` rows.

    It must therefore take every traced array as an argument.
    """
    if dim > SMALL:
        return function(*args)
    plain = jax.jit(function)  # traced once for both platforms
    one = custom_vmap(plain)

    @custom_vmap
    @standard_promotion()  # a rule may be traced after its caller has returned
    def many(*args: Any) -> Any:
        outputs = function(*fusion_barrier(jax.tree.map(_to_lanes, args)))
        return jax.tree.map(_from_lanes, fusion_barrier(outputs))

    @one.def_vmap
    def first_axis(size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        return _all_batched(many(*_for_each(size, batched, args)))

    @many.def_vmap
    def further_axis(size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        outputs = many(*jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), _for_each(size, batched, args)))
        return _all_batched(jax.tree.map(lambda leaf: leaf.reshape(size, -1, *leaf.shape[1:]), outputs))

    return by_platform(*args, cpu=one, default=plain)


def shared(constant: Array, like: Array) -> Array:
    """The constant, for any lanes that the number `like` has."""
    return constant.reshape(constant.shape + (1,) * like.ndim)


def dot(a: Array, b: Array) -> Array:
    """`a @ b` for a vector `a`."""
    return linalg.matmul(a, b) if a.ndim == 1 else _contract(a[:, None], 0, b, 0)


def matmul(a: Array, b: Array) -> Array:
    """`a @ b`."""
    return linalg.matmul(a, b) if a.ndim == 2 else _contract(a[:, :, None], 1, b, 0)


def times_columns(a: Array, columns: Array) -> Array:
    """`a @ columns` for one small matrix. The columns serve as lanes."""

    def in_lanes(a: Array, columns: Array) -> Array:
        return fusion_barrier(_contract(fusion_barrier(a)[..., None], 1, columns, 0))

    return by_platform(a, columns, cpu=in_lanes, default=linalg.matmul)


def times_transpose(a: Array, b: Array) -> Array:
    """`a @ b.T`."""
    return linalg.matmul(a, b.T) if a.ndim == 2 else _contract(a[:, :, None], 1, b, 1)


def sum_of_outer(a: Array, b: Array) -> Array:
    """`a.T @ b`."""
    if a.ndim == 2:
        return linalg.matmul(a.T, b)
    return fusion_barrier(_contract(fusion_barrier(a)[:, :, None], 0, b[:, None], 0))


def squares(rows: Array) -> Array:
    """Each row's squared length."""
    return fusion_barrier(jnp.sum(rows**2, 1) if rows.ndim == 2 else _contract(rows, 1, rows, 1))


def invert_lower(lower: Array) -> Array:
    """The inverse of a lower triangular matrix."""
    if lower.ndim == 2:
        return linalg.invert_lower(lower)

    def add_row(j: Array, inverse: Array) -> Array:
        row = fusion_barrier(lower[j])
        rest = (_index(lower) == j).astype(lower.dtype) - fusion_barrier(dot(row, inverse))
        return lax.dynamic_update_index_in_dim(inverse, rest / row[j], j, 0)

    return _built(add_row, lower)


def cholesky_or_identity(matrix: Array) -> Array:
    """The lower factor, or the identity where rounding has broken positive definiteness."""
    if matrix.ndim == 2:
        return linalg.cholesky_or_identity(matrix)
    index = _index(matrix)

    def add_column(j: Array, lower: Array) -> Array:
        rest = matrix[j] - fusion_barrier(_contract(fusion_barrier(lower[j]), 0, lower, 1))
        column = jnp.where(index >= j, rest * lax.rsqrt(rest[j]), 0)
        return lax.dynamic_update_index_in_dim(lower, column, j, 1)

    lower, identity = _built(add_column, matrix), (index[:, None] == index).astype(matrix.dtype)
    # A pivot that is not positive spoils every later one.
    return fusion_barrier(jnp.where(jnp.isfinite(lower[-1, -1]), lower, identity))


def _for_each(size: int, batched: list[Any], args: tuple[Any, ...]) -> tuple[Any, ...]:
    return jax.tree.map(lambda leaf, own: leaf if own else lax.broadcast(leaf, (size,)), args, tuple(batched))


def _all_batched(outputs: Any) -> tuple[Any, Any]:
    return outputs, jax.tree.map(lambda _: True, outputs)


def _to_lanes(leaf: Array) -> Array:
    """By way of a matrix, which XLA transposes in one pass rather than two."""
    return leaf.reshape(len(leaf), -1).T.reshape(*leaf.shape[1:], -1)


def _from_lanes(leaf: Array) -> Array:
    return leaf.reshape(-1, leaf.shape[-1]).T.reshape(-1, *leaf.shape[:-1])


@jax.jit(static_argnums=(1, 3))
def _contract(a: Array, a_axis: int, b: Array, b_axis: int) -> Array:
    """The sum of products along these axes. A long one must be along the first of both."""
    if a.shape[a_axis] > SMALL:
        return jnp.einsum("k...,k...->...", a, b, precision=lax.Precision.HIGHEST)
    terms = map(jnp.multiply, jnp.unstack(a, axis=a_axis), jnp.unstack(b, axis=b_axis))
    return functools.reduce(jnp.add, terms)


def _index(matrix: Array) -> Array:
    return lax.iota(np.uint32, len(matrix))[:, None]


def _built(add: Callable[[Array, Array], Array], like: Array) -> Array:
    """The counter is unsigned, which spares each turn the code for negative indices."""
    return lax.fori_loop(np.uint32(0), np.uint32(len(like)), add, jnp.zeros_like(like))
