"""Giving a worker the caller's own modules as they are now, and not as importing them leaves them.

A pickle holds only the name of a module's function. So what has been set in such modules since goes along,
and the worker takes whatever differs from its own. Imports no JAX.
"""

import contextlib
import io
import pickle
import sys
import types
from collections.abc import Iterator
from importlib import import_module
from typing import Any

import cloudpickle

from evojax_suite.storage import code

Contents = dict[tuple[str, ...], bytes]
"""Pickles, each under its module's name and the attributes that lead to it."""


def snapshot(root: Any) -> Contents:
    """Of the user's modules that `root` refers to, and those that they do."""
    pending: set[str] = set()
    contents: Contents = {}
    _pickled(root, pending)
    seen = {"__main__"}  # which is pickled whole
    while names := pending - seen:
        seen |= names
        for name in names:
            file = getattr(module := sys.modules.get(name), "__file__", None)
            if file and file.endswith(".py") and code.is_users(file):
                pickles = ((path, _pickled(value, pending)) for path, value in _attributes(module, (name,)))
                contents |= {path: data for path, data in pickles if data is not None}
    return contents


def restore(contents: Contents) -> None:
    """What cannot be pickled or set, such as a connection, stays as this process's import made it."""
    for (module, *owners, name), data in contents.items():
        with contextlib.suppress(Exception):
            owner: Any = import_module(module)
            for each in owners:
                owner = _function(vars(owner)[each])
            own = owner.__code__ if name == "__code__" else vars(owner).get(name, contents)
            if _pickled(own, set()) != data:
                setattr(owner, name, pickle.loads(data))


def _attributes(owner: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    """A module's or a class's, with the code of its functions: their file may have been edited since."""
    for name, value in [*vars(owner).items()]:
        inner = _function(value)
        is_own = (
            getattr(inner, "__module__", None) == path[0]
            if isinstance(inner, type | types.FunctionType)
            else False
        )
        if is_own and inner.__qualname__ == ".".join((*path[1:], name)):
            inside = (*path, name)
            yield from (
                _attributes(inner, inside)
                if isinstance(inner, type)
                else [((*inside, "__code__"), inner.__code__)]
            )
        elif not name.startswith(("__", "_abc_")) and not isinstance(
            value, property | types.MemberDescriptorType
        ):
            yield (*path, name), value


def _function(value: Any) -> Any:
    return value.__func__ if isinstance(value, staticmethod | classmethod) else value


def _pickled(value: Any, modules: set[str]) -> bytes | None:
    """The modules that it refers to by name, or that its code imports, are added to the set."""

    class Noting(cloudpickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            recipe = super().reducer_override(part)
            if isinstance(part, types.ModuleType):
                modules.add(part.__name__)
            elif isinstance(part, types.CodeType):
                imported = tuple(f"{s.argval}." for s in code.instructions(part) if s.opname == "IMPORT_NAME")
                modules.update(
                    name for name in [*sys.modules] if imported and f"{name}.".startswith(imported)
                )
            elif recipe is NotImplemented and hasattr(part, "__qualname__"):
                modules.add(getattr(part, "__module__", ""))
            return recipe

    try:
        Noting(file := io.BytesIO()).dump(value)
    except Exception:
        return None
    return file.getvalue()
