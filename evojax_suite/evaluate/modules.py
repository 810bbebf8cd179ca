"""Giving a worker the caller's own modules as they are now, and not as importing them leaves them.

A pickle holds only the name of a module's function. So a worker compares digests of what such modules hold,
and is sent whatever differs. A *path* is a module's name and the attributes that lead on from it.
"""

import contextlib
import functools
import hashlib
import inspect
import os
import pickle
import sys
import tempfile
import types
from collections.abc import Iterator
from importlib import import_module
from typing import Any

import cloudpickle

from evojax_suite.storage import code

Path = tuple[str, ...]


def digests(root: Any) -> dict[Path, bytes]:
    """Of what can be pickled in the user's modules that `root` refers to, and in those that they do."""
    found: dict[Path, Any] = {}
    pending, seen = {"__main__"}, {"__main__"}  # which is pickled whole
    _digest(root, pending)
    while names := pending - seen:
        seen |= names
        for name in names:
            file = getattr(sys.modules.get(name), "__file__", None)
            if file and file.endswith(".py") and code.is_users(file):
                found |= {path: _digest(_at(path), pending) for path in _paths((name,))}
    return {path: digest for path, digest in found.items() if digest}


def differing(callers: dict[Path, bytes]) -> list[Path]:
    """In a worker, which of those it must be sent."""
    for name in {path[0] for path in callers}:
        with contextlib.suppress(Exception):  # the function's own pickle then says what is missing
            import_module(name)
    own = {path: _at(path) for path in callers if path[0] in sys.modules}
    return [
        path for path in own if _digest(own[path], set()) != callers[path] and not _is_a_worker_s(own[path])
    ]


def pickles(paths: list[Path]) -> dict[Path, bytes]:
    """In the caller, their values."""
    return {path: cloudpickle.dumps(_at(path)) for path in paths}


def restore(values: dict[Path, bytes]) -> None:
    """In a worker. What cannot be set stays as its own import made it."""
    for path, data in values.items():
        with contextlib.suppress(Exception):
            setattr(_function(_at(path[:-1])), path[-1], pickle.loads(data))


def _paths(owner: Path) -> Iterator[Path]:
    """Of a module's or class's attributes, with its functions' code, whose file may have been edited."""
    for name, value in [*vars(_at(owner)).items()]:
        path, inner = (*owner, name), _function(value)
        is_code = isinstance(inner, type | types.FunctionType)
        if is_code and (inner.__module__, *inner.__qualname__.split(".")) == path:
            yield from _paths(path) if isinstance(inner, type) else [(*path, "__code__")]
        elif not name.startswith(("__", "_abc_")) and not inspect.isdatadescriptor(value):
            yield path


def _at(path: Path) -> Any:
    def step(owner: Any, name: str) -> Any:
        if name == "__code__":
            return getattr(_function(owner), name, ...)
        return inspect.getattr_static(owner, name, ...)

    return functools.reduce(step, path[1:], sys.modules[path[0]])


def _function(value: Any) -> Any:
    return value.__func__ if isinstance(value, staticmethod | classmethod) else value


def _is_a_worker_s(value: Any) -> bool:
    """Workers must not share a random generator, or a scratch folder that each has made for itself."""
    if isinstance(value, tempfile.TemporaryDirectory) or "random" in type(value).__module__.split("."):
        return True
    text = os.fspath(value) if isinstance(value, str | os.PathLike) else ""
    is_scratch = text.startswith(os.path.join(tempfile.gettempdir(), tempfile.gettempprefix()))
    return str(os.getpid()) in text or (is_scratch and os.path.isdir(text) and not os.listdir(text))


def _digest(value: Any, modules: set[str]) -> bytes | None:
    """Of its pickle. The modules that it names, or that its code imports, are added to the set."""

    class Noting(cloudpickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            recipe = super().reducer_override(part)
            if isinstance(part, types.ModuleType):
                modules.add(part.__name__)
            elif isinstance(part, types.CodeType):
                for top in (
                    f"{step.argval}." for step in code.instructions(part) if step.opname == "IMPORT_NAME"
                ):
                    modules.update(name for name in [*sys.modules] if f"{name}.".startswith(top))
            elif recipe is NotImplemented and hasattr(part, "__qualname__"):
                modules.add(getattr(part, "__module__", ""))
            return recipe

    hashed = hashlib.sha256()
    try:
        Noting(types.SimpleNamespace(write=hashed.update)).dump(value)
    except Exception:
        return None
    return hashed.digest()
