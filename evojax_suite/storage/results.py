"""The file of a `Result` or a `ParetoResult`."""

from typing import Any

import jax
import numpy as np

from evojax_suite.storage import files


def write(path: files.PathLike, kind: str, fields: dict[str, Any]) -> None:
    """Store the fields of a result of the class named `kind`."""
    arrays: dict[str, Any] = {}
    described = {name: _describe(tree, arrays) for name, tree in fields.items() if name != "labels"}
    files.write(path, "result", {"class": kind, "fields": described, "labels": fields["labels"]}, arrays)


def read(path: files.PathLike, kind: str, like: Any) -> dict[str, Any]:
    """The fields, with `x` in the structure of `like` if that is given."""
    header, arrays = files.read(path, "result")
    if header["class"] != kind:
        raise ValueError(f"{path} holds a {header['class']}; read it with {header['class']}.load")
    fields = {name: _rebuild(node, arrays) for name, node in header["fields"].items()}
    if like is not None:
        numbers = _rebuild(header["fields"]["x"], {name: int(name[1:]) for name in arrays})
        leaves = [arrays[f"a{number}"] for number in sorted(jax.tree.leaves(numbers))]
        structure: Any = jax.tree.structure(like)
        if structure.num_leaves != len(leaves):
            raise ValueError(f"like has {structure.num_leaves} arrays, but x in {path} has {len(leaves)}")
        fields["x"] = structure.unflatten(leaves)
    return fields | {"labels": header.get("labels")}


def _describe(tree: Any, arrays: dict[str, Any]) -> Any:
    """A JSON description of a pytree, whose leaves are added to `arrays` in JAX's order."""
    if tree is None:
        return None
    if jax.tree_util.all_leaves([tree]):
        name = f"a{len(arrays)}"
        arrays[name] = np.asarray(tree)
        return name
    children = jax.tree.leaves_with_path(tree, lambda node: node is not tree)
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [_describe(child, arrays) for _, child in children]}
    keys = [getattr(path[0], "key", None) for path, _ in children]
    names = [
        k if isinstance(k, str | int) else str(p[0]).strip(".[]")
        for k, (p, _) in zip(keys, children, strict=True)
    ]
    return {
        "dict": [[name, _describe(child, arrays)] for name, (_, child) in zip(names, children, strict=True)]
    }


def _rebuild(node: Any, arrays: dict[str, Any]) -> Any:
    if node is None or isinstance(node, str):
        return node and arrays[node]
    if "dict" in node:
        return {name: _rebuild(child, arrays) for name, child in node["dict"]}
    ((kind, children),) = node.items()
    return {"list": list, "tuple": tuple}[kind](_rebuild(child, arrays) for child in children)
