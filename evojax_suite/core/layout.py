"""Between a user's pytree of variables and the flat vector that algorithms search."""

import dataclasses
import functools
import itertools
import math
import numbers
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from evojax_suite.core.trees import is_traced

_structure: Any = jax.tree.structure  # JAX declares no type for what it returns
_SPLITS = {
    "equinox": "weights, rest = eqx.partition(model, eqx.is_inexact_array), and eqx.combine(x, rest) in fun",
    "flax": "graph, weights, rest = nnx.split(model, nnx.Param, ...), "
    "and nnx.merge(graph, x, rest, copy=True) in fun",
}


def as_arrays(name: str, tree: Any) -> Any:
    """The same pytree with array leaves; a list of plain numbers is one array."""

    def is_list(node: Any) -> bool:
        return (
            isinstance(node, list | tuple)
            and len(node) > 0
            and not hasattr(node, "_fields")
            and all(isinstance(item, numbers.Number | np.bool_) or is_list(item) for item in node)
        )

    def convert(leaf: Any) -> Any:
        if leaf is None or isinstance(leaf, numbers.Real) or is_traced(leaf):
            return leaf
        try:
            array = np.asarray(jax.device_get(leaf))
        except ValueError:
            raise ValueError(f"{name} must be rectangular, got {leaf!r}; use a dict of arrays") from None
        if array.dtype.kind not in "biuf" and array.dtype != jnp.bfloat16:
            raise TypeError(f"{name} must hold real numbers, got {leaf!r}")
        return array

    if name in ("x0", "lower", "upper"):  # a mask shaped like a model holds booleans
        _refuse_whole_models(name, tree)
    return jax.tree.map(convert, tree, is_leaf=is_list)


def matched_by_label(trees: dict[str, Any]) -> dict[str, Any]:
    """The named pytrees, with each pandas object in the order of the first one at the same place."""
    firsts: dict[Any, tuple[str, Any]] = {}

    def matched(name: str, path: Any, leaf: Any) -> Any:
        if not (hasattr(leaf, "axes") and hasattr(leaf, "reindex_like")):
            return leaf
        owner, first = firsts.setdefault(path, (name, leaf))
        if leaf.ndim != first.ndim or all(a.equals(b) for a, b in zip(leaf.axes, first.axes, strict=True)):
            return leaf
        for own, wanted in zip(leaf.axes, first.axes, strict=True):
            if set(own) != set(wanted) or not (own.is_unique and wanted.is_unique):
                raise ValueError(f"{name} has the labels {list(own)}, but {owner} has {list(wanted)}")
        return leaf.reindex_like(first)

    return {
        name: jax.tree.map_with_path(functools.partial(matched, name), tree) for name, tree in trees.items()
    }


def _refuse_whole_models(name: str, tree: Any) -> None:
    """A model's functions, switches, counters and keys are no variables, and a result could not hold them."""
    for model in jax.tree.leaves(tree, lambda node: bool(_library(node))):
        for path, leaf in jax.tree.leaves_with_path(model) if _library(model) else ():
            dtype = getattr(leaf, "dtype", None)
            is_array = dtype is not None and any(
                jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.signedinteger)
            )
            if not is_array and type(leaf) not in (int, float):
                raise TypeError(
                    f"{name} holds a model whose {jax.tree_util.keystr(path)} is no weight "
                    f"({dtype or type(leaf).__name__}); search the weights alone: {_SPLITS[_library(model)]}"
                )


def _library(node: Any) -> str:
    """The library that a model comes from; empty for anything else."""
    packages = (kind.__module__.partition(".")[0] for kind in type(node).__mro__ if kind.__name__ == "Module")
    return next((package for package in packages if package in _SPLITS), "")


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure and leaf shapes of one point."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def common(cls, trees: dict[str, Any]) -> Self:
        """The layout that all the named pytrees broadcast to."""
        richest = max(trees.values(), key=lambda tree: _structure(tree).num_nodes)
        structure = jax.tree.structure(richest)
        shapes = []
        for leaves in zip(*(_spread(name, tree, structure) for name, tree in trees.items()), strict=True):
            given = dict(zip(trees, map(np.shape, leaves), strict=True))
            shapes.append(
                max(given.values(), key=lambda shape: (math.prod(shape) != 1, math.prod(shape), len(shape)))
            )
            # A row and a column would broadcast to a matrix of variables that nobody asked for.
            if not all(_fits(shape, shapes[-1]) for shape in given.values()):
                listed = " and ".join(f"{name} has shape {shape}" for name, shape in given.items() if shape)
                raise ValueError(f"{listed}; give equal shapes or a scalar")
        layout = cls(structure, tuple(shapes))
        if layout.size == 0:
            raise ValueError(f"{' and '.join(trees)} must describe at least one variable, got none")
        return layout

    def refuse_larger_than(self, bounds: dict[str, Any], trees: dict[str, Any]) -> None:
        """A table of points as `x0` must not turn bounds for four variables into bounds for a thousand."""
        for name in trees.keys() - bounds.keys():
            spread = [_spread(key, trees[key], self.structure) for key in (name, *bounds)]
            for own, *limits in zip(*spread, strict=True):
                shape = np.broadcast_shapes(*map(np.shape, limits))
                if math.prod(shape) > 1 and not _fits(np.shape(own), shape):
                    advice = "; give earlier evaluations to minimize as known=" if name == "x0" else ""
                    raise ValueError(f"{name} has shape {np.shape(own)}, but the bounds have {shape}{advice}")

    @property
    def size(self) -> int:
        """The number of variables."""
        return sum(map(math.prod, self.shapes))

    def flatten(self, name: str, tree: Any, dtype: Any) -> Any:
        """One vector, in NumPy unless the tree is traced. Scalars stand for whole subtrees."""
        xp = jnp if is_traced(tree) else np
        parts = []
        for leaf, shape in zip(_spread(name, tree, self.structure), self.shapes, strict=True):
            try:
                parts.append(xp.broadcast_to(xp.asarray(leaf, dtype), shape).ravel())
            except ValueError:
                raise ValueError(
                    f"{name} has shape {np.shape(leaf)}; give shape {shape} or a scalar"
                ) from None
        return xp.concatenate(parts)

    def uneven(self, name: str, tree: Any) -> tuple[int, ...]:
        """The places of the matrices and kernels for which the tree has more than one number."""
        pairs = enumerate(zip(_spread(name, tree, self.structure), self.shapes, strict=True))
        return tuple(place for place, (leaf, shape) in pairs if np.size(leaf) > 1 and len(shape) > 1)

    def split(self, flat: Any) -> list[Any]:
        """The leaves in a vector; leading axes are kept."""
        ends = [0, *itertools.accumulate(map(math.prod, self.shapes))]
        return [
            flat[..., start:end].reshape(flat.shape[:-1] + shape)
            for start, end, shape in zip(ends, ends[1:], self.shapes, strict=False)
        ]

    def unflatten(self, flat: Any) -> Any:
        """Their pytree."""
        return self.structure.unflatten(self.split(flat))

    def leaf_names(self) -> list[str]:
        """`x`, `lr`, `layer.w`."""
        paths = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        return [name_of(path) for path, _ in paths]

    def names(self) -> list[str]:
        """A name for each variable: `x[2]`, `lr`, `layer.w[0,1]`."""
        return [
            name + (f"[{','.join(map(str, index))}]" if index else "")
            for name, shape in zip(self.leaf_names(), self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]


def name_of(path: Any) -> str:
    """That of the leaf at a pytree's path."""
    return jax.tree_util.keystr(path, simple=True, separator=".") or "x"


def _fits(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    """Whether `shape` broadcasts to `whole`."""
    return len(shape) <= len(whole) and all(
        a in (1, b) for a, b in zip(shape[::-1], whole[::-1], strict=False)
    )


def _spread(name: str, tree: Any, structure: Any) -> list[Any]:
    """A leaf of `tree` for each leaf of `structure`. Only a scalar may stand for a subtree."""
    leaves, own = jax.tree.leaves(tree), _structure(tree)
    try:
        subtrees = own.flatten_up_to(structure.unflatten([0] * structure.num_leaves))
    except ValueError:
        raise ValueError(f"{name} has the structure {own}; give {structure} or a scalar") from None
    spread = []
    for leaf, subtree in zip(leaves, subtrees, strict=True):
        beneath = _structure(subtree)
        if np.ndim(leaf) and not jax.tree_util.treedef_is_leaf(beneath):
            raise ValueError(f"{name} has an array of shape {np.shape(leaf)}; give {beneath} or a scalar")
        spread += [leaf] * beneath.num_leaves
    return spread
