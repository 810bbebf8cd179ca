"""How a state is handed to a compiled program."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# Copying a larger array in and out would take longer than passing it.
_MOST_PACKED = 2**13


class Packing:
    """A state's many small arrays as a few buffers, since a compiled call takes microseconds to pass each.

    States and buffers have an axis of runs. In NumPy and in the buffers, a JAX key is its words.
    """

    def __init__(self, one_run: Any, runs: int, tight: bool) -> None:
        """Unless `tight`, each array has a buffer of its own."""
        self._structure: Any
        self._typed, self._structure = jax.tree.flatten(one_run)
        self._leaves = [jax.eval_shape(_words, leaf) if _is_key(leaf) else leaf for leaf in self._typed]
        groups: dict[Any, list[int]] = {}
        for place, leaf in enumerate(self._leaves):
            is_shared = tight and runs * leaf.size <= _MOST_PACKED
            groups.setdefault(_carrier(leaf.dtype).name if is_shared else place, []).append(place)
        self._groups = list(groups.values())
        self.buffers = [self._buffer(group, runs) for group in self._groups]
        """Their shapes."""
        self._spans = {}
        for number, group in enumerate(self._groups):
            ends = np.cumsum([self._leaves[place].size for place in group]).tolist()
            for place, start, end in zip(group, [0, *ends], ends, strict=False):
                self._spans[place] = number, slice(start, end) if len(group) > 1 else None
        self.places = self._structure.unflatten(range(len(self._leaves)))
        """The pytree, with each array's number for `read`."""

    def pack(self, tree: Any, xp: Any = jnp) -> list[Any]:
        """The buffers."""
        leaves = [_words(leaf) if _is_key(leaf) else leaf for leaf in jax.tree.leaves(tree)]
        return [_packed([leaves[place] for place in group], xp) for group in self._groups]

    def changed(self, old: Any, new: Any) -> dict[int, np.ndarray]:
        """By number, the buffers in which one pytree of NumPy's arrays differs from another."""
        old, new = jax.tree.leaves(old), jax.tree.leaves(new)
        return {
            number: _packed([np.asarray(new[place], old[place].dtype) for place in group], np)
            for number, group in enumerate(self._groups)
            if any(new[place] is not old[place] for place in group)
        }

    def unpack(self, buffers: list[Any]) -> Any:
        """The pytree."""
        leaves = [self.read(buffers, place) for place in range(len(self._leaves))]
        return self._structure.unflatten(
            jax.random.wrap_key_data(leaf, dtype=like.dtype) if _is_key(like) and _is_jax(leaf) else leaf
            for leaf, like in zip(leaves, self._typed, strict=True)
        )

    def read(self, buffers: list[Any], place: int, fetch: Any = lambda buffer: buffer) -> Any:
        """One array, from `fetch` of its buffer."""
        (number, span), like = self._spans[place], self._leaves[place]
        if span is None:
            return fetch(buffers[number])
        if not like.shape:
            return fetch(buffers[number])[:, span.start].astype(like.dtype, copy=False)
        part = fetch(buffers[number])[:, span]
        return part.reshape(len(part), *like.shape).astype(like.dtype, copy=False)

    def _buffer(self, group: list[int], runs: int) -> jax.ShapeDtypeStruct:
        first, size = self._leaves[group[0]], sum(self._leaves[place].size for place in group)
        if len(group) == 1:
            return jax.ShapeDtypeStruct((runs, *first.shape), first.dtype)
        return jax.ShapeDtypeStruct((runs, size), _carrier(first.dtype))


def _packed(leaves: list[Any], xp: Any) -> Any:
    if len(leaves) == 1:
        return leaves[0]
    flat = [
        leaf.reshape(len(leaf), math.prod(leaf.shape[1:])).astype(_carrier(leaf.dtype)) for leaf in leaves
    ]
    return xp.concatenate(flat, 1)


def _carrier(dtype: Any) -> np.dtype[Any]:
    """Masks and unsigned words come back unchanged from an int32."""
    return np.dtype(np.int32 if dtype in (np.bool_, np.uint32) else dtype)


def _is_key(array: Any) -> bool:
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def _is_jax(array: Any) -> bool:
    return isinstance(array, jax.Array)


def _words(key: Any) -> Any:
    return jax.random.key_data(key)
