"""One run's small arrays as a single row of words, in the form that is quickest to compile.

XLA's time follows the number of arrays that a program writes. So a change to a row writes each array that has
changed in its place, all the scalars at once, and nothing else.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_suite.kernels.batching import unbatched
from evojax_suite.kernels.fusion import fusion_barrier

# An array with more numbers has a buffer of its own, which only what changes it has to copy.
_MOST_PACKED = 256


class Rows:
    """The layout of a pytree in buffers: first the row, and then any large arrays."""

    def __init__(self, one_run: Any, word: Any) -> None:
        """`word` is an integer type, as wide as the widest leaf."""
        self._structure: Any
        self._leaves, self._structure = jax.tree.flatten(one_run)
        self._word, sizes = np.dtype(word), [math.prod(leaf.shape) for leaf in self._leaves]
        self._large = [place for place, size in enumerate(sizes) if size > _MOST_PACKED]
        small = sorted({*range(len(sizes))} - {*self._large}, key=lambda place: (sizes[place] != 1, place))
        ends = np.cumsum([sizes[place] for place in small]).tolist()
        self._spans = {place: slice(end - sizes[place], end) for place, end in zip(small, ends, strict=True)}
        self._shapes = [
            jax.ShapeDtypeStruct((ends[-1],), word),
            *(self._leaves[place] for place in self._large),
        ]
        self.count = len(self._shapes)
        """Of buffers."""
        self.read = jax.jit(self._read, inline=True)
        """The pytree in one run's buffers. It is traced once, however many moves there are."""

    def shapes(self, runs: int, sharding: Any = None) -> list[jax.ShapeDtypeStruct]:
        """Of the buffers for so many runs."""
        return [
            jax.ShapeDtypeStruct((runs, *each.shape), each.dtype, sharding=sharding) for each in self._shapes
        ]

    def zeros(self, runs: int) -> list[np.ndarray]:
        """Those buffers, holding zeros."""
        return [np.zeros(each.shape, each.dtype) for each in self.shapes(runs)]

    # One run, under a trace.

    def _read(self, buffers: list[Array]) -> Any:
        leaves = dict(zip(self._large, buffers[1:], strict=True))
        for place, span in self._spans.items():
            like, words = self._leaves[place], lax.slice(buffers[0], (span.start,), (span.stop,))
            words = lax.reshape(words, like.shape)
            is_float = jnp.issubdtype(like.dtype, jnp.floating)
            leaves[place] = (lax.bitcast_convert_type if is_float else lax.convert_element_type)(
                words, like.dtype
            )
        return self._structure.unflatten(leaves[place] for place in sorted(leaves))

    def written(self, new: Any, buffers: list[Array], old: Any) -> list[Array]:
        """The buffers from which `old` was read, with `new` in its place."""
        changes = self._changes(new, buffers[0], old)
        # Into a copy: a kernel that also reads the row would work out its change at every place of it.
        row = fusion_barrier(buffers[0]) if changes else buffers[0]
        for start, words in changes.items():
            row = lax.dynamic_update_slice(row, words, (np.int32(start),), allow_negative_indices=False)
        return [row, *self._large_of(new)]

    def copied(self, new: Any, buffers: list[Array] | None = None, old: Any = None) -> list[Array]:
        """The same in fresh buffers, or without `old` from nothing. This suits `vmap` too."""
        row, end = buffers[0] if buffers else jnp.zeros(self._shapes[0].shape, self._word), 0
        pieces: list[Array] = []
        for start, words in sorted(self._changes(new, row, old).items()):
            pieces, end = [*pieces, row[end:start], words], start + words.size
        return [jnp.concatenate([*pieces, row[end:]]), *self._large_of(new)]

    def _changes(self, new: Any, row: Array, old: Any) -> dict[int, Array]:
        """By where they start in the row."""
        new, old = jax.tree.leaves(new), jax.tree.leaves(old) or [None] * len(self._leaves)
        changed = {
            span.start: self._words(new[at]) for at, span in self._spans.items() if new[at] is not old[at]
        }
        if scalars := [start for start, words in changed.items() if words.size == 1]:
            first, count = scalars[0], scalars[-1] + 1 - scalars[0]
            together, places = lax.slice(row, (first,), (first + count,)), lax.iota(np.int32, count)
            for start in scalars:
                word = lax.broadcast_in_dim(changed.pop(start), (count,), (0,))
                together = lax.select(lax.eq(places, np.int32(start - first)), word, together)
            changed[first] = together
        return changed

    def _large_of(self, tree: Any) -> list[Any]:
        leaves = jax.tree.leaves(tree)
        return [leaves[place] for place in self._large]

    def _words(self, leaf: Array) -> Array:
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        if leaf.ndim > 1 and unbatched.value:  # made in a flat loop, each number would cost a division
            leaf = fusion_barrier(leaf)
        words = (lax.bitcast_convert_type if is_float else lax.convert_element_type)(leaf, self._word)
        return lax.reshape(words, (words.size,))

    # Many runs, in NumPy.

    def packed(self, tree: Any) -> list[np.ndarray]:
        """The buffers."""
        leaves = [np.ascontiguousarray(leaf) for leaf in jax.tree.leaves(tree)]
        flat = (leaves[place].reshape(len(leaves[place]), -1) for place in self._spans)
        words = [
            each.view(self._word) if each.dtype.kind == "f" else each.astype(self._word) for each in flat
        ]
        return [np.concatenate(words, 1), *(leaves[place] for place in self._large)]

    def unpacked(self, buffers: list[np.ndarray]) -> Any:
        """The pytree."""
        leaves = dict(zip(self._large, buffers[1:], strict=True))
        for place, span in self._spans.items():
            like, words = self._leaves[place], buffers[0][:, span].copy()
            words = words.view(like.dtype) if like.dtype.kind == "f" else words.astype(like.dtype)
            leaves[place] = words.reshape(len(words), *like.shape)
        return self._structure.unflatten(leaves[place] for place in sorted(leaves))
