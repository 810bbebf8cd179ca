"""Pytree helpers."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

T = TypeVar("T")


@dataclass_transform(frozen_default=True, kw_only_default=True)
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass of arrays; change it with `dataclasses.replace`.

    Args:
        cls: a class with annotated fields.

    Returns:
        The class, registered with JAX.

    Example:
        >>> import jax
        >>> from evojax_suite.extend import pytree
        >>> @pytree
        ... class Climber:
        ...     step: float
        >>> jax.tree.map(lambda leaf: 2 * leaf, Climber(step=0.5))
        Climber(step=1.0)
    """
    made: Any = dataclasses.dataclass(frozen=True)(cls)
    made.replace = lambda self, **kwargs: dataclasses.replace(self, **kwargs)
    made.to_tuple = lambda self: tuple(getattr(self, field.name) for field in dataclasses.fields(self))
    made.from_tuple = lambda args: made(*args)
    # In the alphabetical order of their stored names, which the digests in checkpoints rely on.
    stored = {f.name: f.metadata.get("stored_as", f.name) for f in dataclasses.fields(made) if f.init}
    return jax.tree_util.register_dataclass(
        made, data_fields=sorted(stored, key=stored.__getitem__), meta_fields=[]
    )


def stored_as(name: str) -> Any:
    """A field that checkpoints know by another name. Give a renamed field its old one."""
    return dataclasses.field(metadata={"stored_as": name})


def static_field(**options: Any) -> Any:
    """A field that `jax.tree_util.register_dataclass` leaves out of the traced arrays."""
    return dataclasses.field(metadata={"static": True}, **options)


def select(mask: ArrayLike, chosen: T, otherwise: T) -> T:
    """`jnp.where` over two pytrees, with the mask matched to each leaf's leading axes.

    Args:
        mask: one flag, or one for each row.
        chosen: what to take where it is true.
        otherwise: what to take elsewhere, with the same structure.

    Returns:
        A pytree of that structure.

    Example:
        >>> import jax.numpy as jnp
        >>> from evojax_suite.extend import select
        >>> select(jnp.array([True, False]), {"x": jnp.ones((2, 2))}, {"x": jnp.zeros((2, 2))})["x"].tolist()
        [[1.0, 1.0], [0.0, 0.0]]
    """

    def pick(a: jax.Array, b: jax.Array) -> jax.Array:
        if a is b:
            return a
        extra = max(jnp.ndim(a), jnp.ndim(b)) - jnp.ndim(mask)
        return jnp.where(jnp.reshape(mask, jnp.shape(mask) + (1,) * extra), a, b)

    return jax.tree.map(pick, chosen, otherwise)


def take(tree: T, index: Any) -> T:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stack(trees: list[T]) -> T:
    """Join like pytrees along a new leading axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def join(parts: list[T]) -> T:
    """Concatenate like pytrees along their leading axis, in NumPy."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def with_leaves_of(old: Any, new: T) -> T:
    """`new`, with each of `old`'s leaves that has a place of its own shape there."""
    kept = dict(jax.tree.leaves_with_path(old))
    return jax.tree.map_with_path(
        lambda path, leaf: kept[path] if path in kept and kept[path].shape == leaf.shape else leaf, new
    )


def flattened(function: Callable[..., T], *args: Any) -> tuple[Callable[..., T], list[Any]]:
    """The function as one of its arguments' leaves, and those leaves.

    JAX's caches keep the structure of what is passed to a traced function, and with it any function that the
    structure holds, and that function's arrays.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(args)
    return lambda *leaves: function(*structure.unflatten(leaves)), leaves


def is_traced(tree: Any) -> bool:
    """Whether any leaf's value is unknown until the compiled program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_numeric(leaf: Any) -> bool:
    """Whether JAX can trace it."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc" or jnp.issubdtype(leaf.dtype, jnp.floating)
    return isinstance(leaf, jax.Array | bool | int | float | complex)


def size_in_bytes(tree: Any) -> int:
    """Total size of the arrays, or of the arrays that `jax.eval_shape` describes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def copied(value: Any) -> Any:
    """With copies of a pytree's containers and mutable arrays, which their maker may fill again."""
    if type(value) is dict:  # `jax.tree.map` would reorder it
        return {name: copied(part) for name, part in value.items()}
    if not jax.tree_util.all_leaves([value]):
        return jax.tree.map(copied, value, is_leaf=lambda node: node is not value)
    if isinstance(value, np.ndarray):
        return value.copy()
    return value.clone() if hasattr(value, "clone") and hasattr(value, "__dlpack__") else value  # PyTorch's
