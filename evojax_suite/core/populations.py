"""The evaluated points in any algorithm's state, read and written as one population."""

import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from evojax_suite.core.score import Population, Score
from evojax_suite.kernels import ranges

T = TypeVar("T")


def _holds_points(node: Any, dim: int) -> bool:
    return isinstance(node, Population) and node.x.shape == (*node.score.penalty.shape, dim)


def _is_scored(node: Any, dim: int) -> bool:
    return _holds_points(node, dim) or isinstance(node, Score)


def is_movable(tree: Any, dim: int) -> bool:
    """Whether a state's memory is its stored rows, with no mean or score that refers to other places."""
    nodes = jax.tree.leaves(tree, lambda node: _is_scored(node, dim))
    scored = [node for node in nodes if _is_scored(node, dim)]
    return bool(scored) and all(isinstance(node, Population) for node in scored)


def stores_points(tree: Any, dim: int) -> bool:
    """Whether the tree holds a `Population`."""
    return any(
        _holds_points(node, dim) for node in jax.tree.leaves(tree, lambda node: _holds_points(node, dim))
    )


def stored_rows(tree: Any, dim: int) -> Population:
    """The rows of every `Population` in the tree, which has at least one."""
    nodes = [n for n in jax.tree.leaves(tree, lambda n: _holds_points(n, dim)) if _holds_points(n, dim)]
    flat = [jax.tree.map(lambda a, n=n: a.reshape(-1, *a.shape[n.score.penalty.ndim :]), n) for n in nodes]
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *flat)


def with_rows(tree: T, rows: Population) -> T:
    """The tree with these in place of its `stored_rows`, and with every score that has no point forgotten."""
    dim, first = rows.x.shape[1], 0

    def put(node: Any) -> Any:
        nonlocal first
        if isinstance(node, Score):
            return jax.tree.map(lambda leaf: jnp.full_like(leaf, ranges.largest(leaf.dtype)), node)
        if not isinstance(node, Population):
            return node
        own = rows[first : (first := first + math.prod(node.score.penalty.shape))]
        return jax.tree.map(lambda new, old: new.reshape(old.shape), own, node)

    return jax.tree.map(put, tree, is_leaf=lambda node: _is_scored(node, dim))
