"""Ranks and orders. Keys are compared lexicographically, hold no NaN, and tie by position."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_suite.kernels import random
from evojax_suite.kernels.fusion import fusion_barrier, rounded_once
from evojax_suite.kernels.ordinals import to_ordinal
from evojax_suite.kernels.platforms import by_platform

# Up to this many rows, comparing all pairs is faster than XLA's sort.
_ALL_PAIRS = 512
# On a CPU, sums over more rows than this go in blocks of this size, which vectorises best.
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
    on_cpu = _count_at_once if len(everyone[0]) <= _BLOCK else _count_in_blocks
    return by_platform(own, everyone, index, cpu=on_cpu, default=_count)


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
    return least(*keys)[-1]


def least(*keys: Array) -> tuple[Array, ...]:
    """That row's keys, and last its index. Keys are floats."""

    def by_masks(*keys: Array) -> tuple[Array, ...]:
        masked = keys[0]
        for key in keys[1:]:
            masked = jnp.where(masked == masked.min(), key, jnp.inf)
        row = lax.argmin(masked, 0, np.int32)
        return (*(key[row] for key in keys), row)

    def in_one_pass(*keys: Array) -> tuple[Array, ...]:
        def earlier(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
            wins = precedes(a, b)
            # Not `jnp.where`, which is a call: JAX 0.10 crashes on an unused reduction that holds one.
            return tuple(lax.select(wins, own, other) for own, other in zip(a, b, strict=True))

        last = (*(np.array(np.inf, key.dtype) for key in keys), np.int32(len(keys[0]) - 1))
        return lax.reduce((*keys, lax.iota(np.int32, len(keys[0]))), last, earlier, (0,))

    return by_platform(*keys, cpu=by_masks, default=in_one_pass)


def permutation(key: Array, count: int) -> Array:
    """0 to count - 1 in random order."""
    return order(random.bits(key, (count,)))


def _ranks_within(keys: tuple[Array, ...], index: Array) -> Array:
    keys = rounded_once(keys)
    return ranks_among(keys, keys, index)


def _count(own: tuple[Array, ...], everyone: tuple[Array, ...], index: Array) -> Array:
    earlier = lax.iota(np.int32, len(everyone[0]))[:, None] < index[None]
    before = precedes(tuple(k[:, None] for k in everyone), tuple(k[None] for k in own), earlier)
    return before.sum(0, dtype=np.int32)


def _count_at_once(own: tuple[Array, ...], everyone: tuple[Array, ...], index: Array) -> Array:
    return _count_ordinals([to_ordinal(k) for k in own], [to_ordinal(k) for k in everyone], index)


def _count_in_blocks(own: tuple[Array, ...], everyone: tuple[Array, ...], index: Array) -> Array:
    def in_blocks(key: Array) -> Array:
        padded = jnp.pad(key, (0, -len(key) % _BLOCK), constant_values=np.iinfo(key.dtype).max)
        return padded.reshape(-1, _BLOCK)

    keys, blocks = fusion_barrier(
        ([to_ordinal(k) for k in own], [in_blocks(to_ordinal(k)) for k in everyone])
    )
    return fusion_barrier(_count_ordinals(keys, blocks, index)).sum(0, dtype=np.int32)


def _count_ordinals(own: list[Array], rivals: list[Array], index: Array) -> Array:
    """`_count` along the rivals' last axis, five times as fast: among integers, "less, or equal and before"
    is one comparison, and has no branch to mispredict."""
    shape = (*rivals[0].shape, len(index))
    before = lax.iota(np.int32, rivals[0].size).reshape(*shape[:-1], 1) < jnp.broadcast_to(index, shape)
    for key, rival in zip(own[::-1], rivals[::-1], strict=True):
        before = rival[..., None] < jnp.broadcast_to(key, shape) + before.astype(key.dtype)
    return before.sum(-2, dtype=np.int32)


def _invert(places: Array) -> Array:
    index = lax.iota(np.int32, len(places))
    return jnp.zeros_like(index).at[places].set(index, unique_indices=True, mode="promise_in_bounds")
