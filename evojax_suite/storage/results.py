"""The file of a `Result`, or of any class like it. An `Archive`'s has versions of its own."""

from typing import Any

import jax

from evojax_suite.storage import files, trees


def write(path: files.PathLike, kind: str, fields: dict[str, Any]) -> None:
    """Store the fields of a result of the class named `kind`."""
    arrays: dict[str, Any] = {}
    described = {name: trees.described(tree, arrays) for name, tree in fields.items() if name != "labels"}
    files.write(path, _format(kind), {"class": kind, "fields": described, "labels": fields["labels"]}, arrays)


def read(path: files.PathLike, kind: str, like: Any) -> dict[str, Any]:
    """The fields, with `x` in the structure of `like` if that is given."""
    header, arrays = files.read(path, _format(kind))
    if header["class"] != kind:
        raise ValueError(f"{path} holds a {header['class']}; read it with {header['class']}.load")
    fields = {name: trees.rebuilt(node, arrays) for name, node in header["fields"].items()}
    if like is not None:
        numbers = trees.rebuilt(header["fields"]["x"], {name: int(name[1:]) for name in arrays})
        leaves = [arrays[f"a{number}"] for number in sorted(jax.tree.leaves(numbers))]
        structure: Any = jax.tree.structure(like)
        if structure.num_leaves != len(leaves):
            raise ValueError(f"like has {structure.num_leaves} arrays, but x in {path} has {len(leaves)}")
        fields["x"] = structure.unflatten(leaves)
    return fields | {"labels": header.get("labels")}


def _format(kind: str) -> str:
    return "archive" if kind == "Archive" else "result"
