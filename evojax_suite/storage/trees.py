"""A pytree, or a host function's aux, as JSON and plain arrays."""

import contextlib
import operator
import warnings
from typing import Any

import jax
import numpy as np


def described(tree: Any, arrays: dict[str, Any]) -> Any:
    """A JSON description, whose arrays are added to `arrays` in JAX's order."""
    if tree is None:
        return None
    if type(tree) in (bool, int, float, str):
        return {"plain": tree}
    if isinstance(tree, np.ndarray) and tree.dtype == object:
        return {"objects": [described(each, arrays) for each in tree.flat], "shape": tree.shape}
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [described(child, arrays) for child in tree]}
    if isinstance(tree, dict) and {*map(type, tree)} - {str} and {*map(type, tree)} - {int}:
        with contextlib.suppress(TypeError):  # in JAX's order, if it has one
            tree = dict(sorted(tree.items(), key=operator.itemgetter(0)))
        return {"pairs": [[_key(key), described(child, arrays)] for key, child in tree.items()]}
    if jax.tree_util.all_leaves([tree]):
        return _leaf(tree, arrays)
    children = jax.tree.leaves_with_path(tree, lambda node: node is not tree)
    keys = [getattr(path[0], "key", None) for path, _ in children]
    names = [
        k if isinstance(k, str | int) else str(p[0]).strip(".[]")
        for k, (p, _) in zip(keys, children, strict=True)
    ]
    return {
        "dict": [[name, described(child, arrays)] for name, (_, child) in zip(names, children, strict=True)]
    }


def rebuilt(node: Any, arrays: dict[str, Any]) -> Any:
    """What was `described`. Other pytree classes than dicts, lists and tuples come back as dicts."""
    if node is None or isinstance(node, str):
        return node and arrays[node]
    if "plain" in node:
        return node["plain"]
    if "pairs" in node:
        return {rebuilt(key, arrays): rebuilt(child, arrays) for key, child in node["pairs"]}
    if "dict" in node:
        return {name: rebuilt(child, arrays) for name, child in node["dict"]}
    children = [
        rebuilt(child, arrays) for child in node.get("objects") or node.get("list") or node.get("tuple", ())
    ]
    if "objects" in node:
        return np.fromiter(children, object, len(children)).reshape(node["shape"])
    return children if "list" in node else tuple(children)


def _key(key: Any) -> Any:
    """Any other object than a number, text or a tuple goes by its name."""
    key = key.item() if isinstance(key, np.generic) else key
    if isinstance(key, tuple):
        return {"tuple": [*map(_key, key)]}
    return {"plain": key if key is None or isinstance(key, int | float | str) else str(key)}


def _leaf(leaf: Any, arrays: dict[str, Any]) -> str | None:
    is_array = isinstance(leaf, np.ndarray | np.generic | jax.Array | complex)
    if (
        not is_array
        or not isinstance(dtype := getattr(leaf, "dtype", np.dtype(complex)), np.dtype)
        or dtype.hasobject
    ):
        warnings.warn(
            f"aux holds a {type(leaf).__name__}, which is stored as None: a file holds only arrays, numbers, "
            "text, and dicts, lists and tuples of them",
            stacklevel=1,
        )
        return None
    arrays[name := f"a{len(arrays)}"] = np.asarray(leaf)
    return name
