"""The file in which a job is saved part-way."""

import dataclasses
import numbers
import os
import time
from pathlib import Path
from typing import Any

import jax

from evojax_suite.storage import files, trees

_OBJECTS = "objects."


class Checkpoint:
    """The "results" of the runs whose waves are over, the "states" of those that follow, and the "trials"."""

    def __init__(self, path: Any, every: float | None) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a file's path, got {path!r}")
        self.path = Path(path if jax.process_count() == 1 else f"{os.fspath(path)}.{jax.process_index()}")
        if self.path.is_dir():
            raise ValueError(f"checkpoint must be a file's path, but {self.path} is a folder")
        if every is not None and not (isinstance(every, numbers.Real) and float(every) >= 0):
            raise ValueError(f"checkpoint_every must be a number of seconds, got {every!r}")
        self._every, self._due, self._cost = every, 0.0, 0.0
        header, self.arrays = files.read(self.path, "checkpoint") if self.path.exists() else ({}, {})
        """What was read; and once that has been taken, what every save keeps beside its parts."""
        self.version: int | None = header.get("version")
        """None if there is no file yet."""
        self.job: dict[str, Any] = header.get("job", {})
        """What the job is known by."""
        self.setup: dict[str, Any] = header.get("setup", {})
        """What else its shapes depend on."""
        self.raised_from: int | None = None
        """The budget of what was read, if this call has a larger one."""

    def saved(self, part: str, like: Any) -> Any:
        """That part of the file, as a pytree like `like`, or None if it has none."""
        stored = {name: array for name, array in self.arrays.items() if name.startswith(f"{part}.")}
        if not stored:
            return None
        wanted = named(part, like)
        if {n: (a.shape[1:], a.dtype) for n, a in stored.items()} != {
            n: (a.shape[1:], a.dtype) for n, a in wanted.items()
        }:
            raise ValueError(f"{self.path} holds {part} of another shape than this call's; give another path")
        return jax.tree.unflatten(jax.tree.structure(like), [stored[name] for name in wanted])

    def is_due(self, stake: float) -> bool:
        """Whether it is time to save again, with so many seconds of a host function's work at stake."""
        return time.monotonic() >= self._due or (self._every is None and stake > self._cost)

    @property
    def objects(self) -> Any:
        """What was saved as such."""
        own = {name.removeprefix(_OBJECTS): array for name, array in self.arrays.items()}
        return trees.rebuilt(self.setup.get("objects"), own)

    def save(self, setup: dict[str, Any], objects: Any = None, **parts: Any) -> None:
        """Replace the file. By default saves are a second apart, or more if they take 5% of the time."""
        began, arrays = time.monotonic(), dict(self.arrays)
        for part, tree in parts.items():
            arrays |= named(part, tree)
        if objects is not None:
            own: dict[str, Any] = {}
            setup = setup | {"objects": trees.described(objects, own)}
            arrays |= {_OBJECTS + name: array for name, array in own.items()}
        try:
            files.write(self.path, "checkpoint", {"job": self.job, "setup": self.setup | setup}, arrays)
        finally:
            self._cost = (now := time.monotonic()) - began
            self._due = now + (max(1.0, 20 * self._cost) if self._every is None else self._every)


def named(part: str, tree: Any) -> dict[str, Any]:
    """Each array under its path, in which a field goes by the name that `stored_as` gave it."""
    arrays: dict[str, Any] = {}

    def visit(name: str, node: Any) -> None:
        if jax.tree_util.all_leaves([node]):
            while name in arrays:  # as for the keys "a.b" and "a", "b"
                name += "'"
            arrays[name] = node
            return
        fields = dataclasses.fields(node) if dataclasses.is_dataclass(node) else ()
        stored = {field.name: field.metadata.get("stored_as", field.name) for field in fields}
        for path, child in jax.tree.leaves_with_path(node, lambda child: child is not node):
            key = jax.tree_util.keystr(path, simple=True)
            visit(f"{name}.{stored.get(key, key)}", child)

    visit(part, tree)
    return arrays
