"""Ranks and orders. Keys are compared lexicographically, hold no NaN, and tie by position."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_suite.kernels import random
from evojax_suite.kernels.fusion import fusion_barrier
from evojax_suite.kernels.ordinals import to_ordinal

# Up to this many rows, comparing all pairs is faster than XLA's sort.
_ALL_PAIRS = 512
# On a CPU, XLA writes out all the terms of a sum over more rows than this.
_FUSED_ROWS = 32
# Longer sums go in blocks of the size that vectorises best.
_BLOCK = 16


def precedes(first: tuple[Array, ...], second: tuple[Array, ...], on_tie: Array | bool = False) -> Array:
    """Whether `first` comes before `second`, element by element."""
    before = jnp.asarray(on_tie)
    for a, b in zip(first[::-1], second[::-1], strict=True):
        before = (a < b) | ((a == b) & before)
    return before


def ranks(*keys: Array) -> Array:
    """Each row's place in the order, from 0: always a permutation."""
    index = lax.iota(np.int32, len(keys[0]))
    if len(index) > _ALL_PAIRS:
        return _invert(order(*keys))
    return _ranks_within(keys, index)


def ranks_among(own: tuple[Array, ...], everyone: tuple[Array, ...], index: Array) -> Array:
    """The ranks of some rows, which stand at `index` among everyone."""
    if len(everyone[0]) <= _FUSED_ROWS:
        return _count(own, everyone, index)
    return lax.platform_dependent(own, everyone, index, cpu=_count_in_blocks, default=_count)


def count_ahead(*keys: Array) -> Array:
    """How many rows come strictly before each: ranks that ties share."""
    index = lax.iota(np.int32, len(keys[0]))
    if len(index) <= _ALL_PAIRS:
        return _ranks_within(keys, jnp.zeros_like(index))
    *ordered, rows = lax.sort((*keys, index), num_keys=len(keys))
    rises = precedes(tuple(jnp.roll(key, 1) for key in ordered), tuple(ordered))
    return lax.cummax(jnp.where(rises, index, 0))[_invert(rows)]


def order(*keys: Array) -> Array:
    """The rows' indices, first to last."""
    index = lax.iota(np.int32, len(keys[0]))
    if len(index) > _ALL_PAIRS:
        return lax.sort((*keys, index), num_keys=len(keys))[-1]
    return _invert(ranks(*keys))


def first(*keys: Array) -> Array:
    """The index of the first row in the order."""
    masked = keys[0]
    for key in keys[1:]:
        masked = jnp.where(masked == masked.min(), key, jnp.inf)
    return lax.argmin(masked, 0, np.int32)


def permutation(key: Array, count: int) -> Array:
    """0 to count - 1 in random order."""
    return order(random.bits(key, (count,)))


def _ranks_within(keys: tuple[Array, ...], index: Array) -> Array:
    keys = fusion_barrier(
        keys
    )  # worked out once for each side, a key could round differently and precede itself
    return ranks_among(keys, keys, index)


def _count(own: tuple[Array, ...], everyone: tuple[Array, ...], index: Array) -> Array:
    earlier = lax.iota(np.int32, len(everyone[0]))[:, None] < index[None]
    before = precedes(tuple(k[:, None] for k in everyone), tuple(k[None] for k in own), earlier)
    return before.sum(0, dtype=np.int32)


def _count_in_blocks(own: tuple[Array, ...], everyone: tuple[Array, ...], index: Array) -> Array:
    """Five times as fast: among integers, "less, or equal and before" is one comparison."""

    def in_blocks(key: Array) -> Array:
        padded = jnp.pad(key, (0, -len(key) % _BLOCK), constant_values=np.iinfo(key.dtype).max)
        return padded.reshape(-1, _BLOCK, 1)

    keys, blocks = fusion_barrier(
        ([to_ordinal(k) for k in own], [in_blocks(to_ordinal(k)) for k in everyone])
    )
    before = lax.iota(np.int32, blocks[0].size).reshape(blocks[0].shape) < index[None, None]
    for key, block in zip(keys[::-1], blocks[::-1], strict=True):
        before = block < key[None, None] + before.astype(key.dtype)
    return fusion_barrier(before.sum(1, dtype=np.int32)).sum(0, dtype=np.int32)


def _invert(places: Array) -> Array:
    index = lax.iota(np.int32, len(places))
    return jnp.zeros_like(index).at[places].set(index, unique_indices=True, mode="promise_in_bounds")
