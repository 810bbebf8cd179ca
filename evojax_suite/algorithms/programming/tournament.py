"""Evolutionary programming's selection: everyone meets some opponents, and those with most wins stay."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_suite.core.score import Score
from evojax_suite.kernels import random, ranking
from evojax_suite.kernels.batching import rarely
from evojax_suite.kernels.fusion import in_memory

# XLA vectorises a count over at most 32 rows, so all pairs are compared in blocks.
_BLOCKS, _ALL_PAIRS = 8, 256


def most_wins(key: Array, score: Score, count: int, opponents: int) -> Array:
    """The indices of the `count` rows with most wins.

    Opponents are drawn with replacement, and a draw is a win. Equal wins go to the better row, then to
    the earlier. A row loses if its opponent is one of those ahead of it, so no opponent is ever looked up.
    """
    size = len(score.penalty)
    by_value = _count_below(score.value)
    penalised = jnp.any(score.evaluated & ~score.feasible)  # otherwise the values alone give the order
    ahead = rarely(penalised, lambda: _count_ahead(score), by_value)
    rivals = in_memory(random.integers(key, (opponents * size,), size)).reshape(opponents, size)
    losses = jnp.sum(rivals < ahead[None], 0, dtype=np.int32)
    if size > _ALL_PAIRS or (opponents + 1) * size**2 >= 2**31:
        return ranking.order(losses, ahead)[:count]
    index = jnp.arange(size, dtype=np.int32)
    place = _count_below((losses * size + ahead) * size + index)
    return jnp.zeros(count, np.int32).at[place].set(index, mode="drop", unique_indices=True)


def _count_ahead(score: Score) -> Array:
    """How many rows beat each: the first place in the order that has its score."""
    order = score.order()
    worse_than_previous = score[jnp.roll(order, 1)].beats(score[order])
    first = jnp.where(worse_than_previous, jnp.arange(len(order), dtype=np.int32), 0)
    return jnp.zeros_like(order).at[order].set(lax.cummax(first), unique_indices=True)


def _count_below(keys: Array) -> Array:
    """How many keys are less than each."""
    if len(keys) > _ALL_PAIRS:
        return jnp.searchsorted(jnp.sort(keys), keys).astype(np.int32)
    padded = jnp.pad(keys, (0, -len(keys) % _BLOCKS), constant_values=keys.max())
    keys, blocks = in_memory((keys, padded.reshape(_BLOCKS, -1, 1)))
    return in_memory(jnp.sum(blocks < keys[None, None], 1, dtype=np.int32)).sum(0, dtype=np.int32)
