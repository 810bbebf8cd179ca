"""Choosing members of a population."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_suite.core.score import Population, Score
from evojax_suite.kernels import random
from evojax_suite.kernels.fusion import fusion_barrier


def other_than(key: Array, taken: list[Array], size: ArrayLike) -> Array:
    """For each row, a uniform index below `size` that is none of its distinct `taken` ones."""
    index = random.integers(key, taken[0].shape, size - len(taken))
    ascending: list[Array] = []
    for new in taken:
        for place, old in enumerate(ascending):
            ascending[place], new = jnp.minimum(old, new), jnp.maximum(old, new)
        ascending.append(new)
    for skipped in ascending:
        index += index >= skipped
    return index


def distinct_others(keys: Array, size: int) -> list[Array]:
    """For each of `size` members, one other member a key, all different."""
    drawn = [jnp.arange(size)]
    for key in keys:
        drawn.append(other_than(key, drawn, size))
    return [index.astype(np.uint32) for index in drawn[1:]]  # unsigned, so that no gather tests their signs


def tournament(key: Array, score: Score, count: int) -> Array:
    """`count` indices, each the better of two members drawn with replacement."""
    first, second = random.integers(key, (2, count), len(score.penalty))
    return fusion_barrier(jnp.where(score[second].beats(score[first]), second, first))


def survivors(parents: Population, children: Population) -> Population:
    """The best of both, best first, as many as there are parents."""
    pool = parents.joined(children)
    return pool[pool.score.order()[: len(parents)]]
