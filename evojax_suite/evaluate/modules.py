"""Giving a worker the caller's own modules as they are now, and not as importing them leaves them.

A pickle holds only the name of a module's function. So digests of what such modules hold are compared, part
by part, and a worker is sent the parts that differ. A *path* is a module's name and the steps on from there:
an attribute's name, or a dict's key in a tuple.
"""

import collections
import contextlib
import hashlib
import pickle
import sys
import types
from importlib import import_module
from typing import Any

import cloudpickle

from evojax_suite.storage import code

Path = tuple[Any, ...]

_MOST_KEYS, _MOST_STEPS = 1000, 8  # beyond these, a value is compared whole
_OF_FUNCTIONS = ("__code__", "__defaults__", "__kwdefaults__", "__func__", "__wrapped__", "fget", "fset")


def digests(root: Any) -> dict[Path, bytes]:
    """Of what can be pickled in the user's modules that `root` refers to, and in those that they do."""
    found: dict[Path, Any] = {}
    modules, done = {"__main__"}, {"__main__"}  # which is pickled whole
    opened: dict[int, Path] = {}
    _digest(root, modules)
    while names := sorted(filter(_is_users, modules - done)):
        done.update(names)
        pending = collections.deque[tuple[Path, Any]](((name,), sys.modules[name]) for name in names)
        while pending:
            path, value = pending.popleft()
            found[path], parts = _described(path, value, modules)
            if parts and opened.setdefault(id(value), path) == path:
                pending += (((*path, step), part) for step, part in parts)
    return {path: digest for path, digest in found.items() if digest and len(path) > 1}


def own_digests(paths: list[Path]) -> dict[Path, bytes | None]:
    """In a worker, those of its own imports. What a module that it cannot import holds is left out."""
    for name in {path[0] for path in paths}:
        with contextlib.suppress(Exception):  # the function's own pickle then says what is missing
            import_module(name)
    return {path: _described(path, _at(path), set())[0] for path in paths if path[0] in sys.modules}


def pickles(paths: list[Path]) -> dict[Path, bytes]:
    """In the caller, the outermost of these values."""
    found: dict[Path, bytes] = {}
    for path in sorted(paths, key=len):
        with contextlib.suppress(Exception):
            if not any(path[:length] in found for length in range(len(path))):
                found[path] = cloudpickle.dumps(_at(path))
    return found


def restore(values: dict[Path, bytes]) -> None:
    """In a worker, in place where it can be, since other names may refer to the same object."""
    for path, data in values.items():
        with contextlib.suppress(Exception):  # what cannot be set stays as it is
            owner, step, own, value = _at(path[:-1]), path[-1], _at(path), pickle.loads(data)
            if type(own) is type(value) and type(own) in (dict, list, set):
                own.clear()
                own.extend(value) if type(own) is list else own.update(value)
            elif isinstance(step, tuple):
                owner[step[0]] = value
            else:
                (setattr if isinstance(owner, type) else object.__setattr__)(owner, step, value)


def _is_users(module: str) -> bool:
    file = getattr(sys.modules.get(module), "__file__", None)
    return bool(file and file.endswith(".py") and code.is_users(file))


def _at(path: Path) -> Any:
    value: Any = sys.modules[path[0]]
    for step in path[1:]:
        try:
            value = value[step[0]] if isinstance(step, tuple) else vars(value)[step]
        except (KeyError, TypeError):
            value = getattr(value, step, ...) if step in _OF_FUNCTIONS else ...
    return value


def _described(path: Path, value: Any, modules: set[str]) -> tuple[bytes | None, list[tuple[Any, Any]]]:
    """A digest of the value; or, if it has parts that are compared by themselves, of its kind, and those."""
    kind = type(value)
    if kind is set:  # whose order differs between processes
        return _digest(sorted(_digest(member, modules) or b"" for member in value), modules), []
    if len(path) > _MOST_STEPS:
        return _digest(value, modules), []
    if kind is dict and len(value) <= _MOST_KEYS and all(type(key) in (str, int) for key in value):
        return _digest([*value], modules), [((key,), part) for key, part in value.items()]
    with contextlib.suppress(Exception):  # a proxy may refuse to be looked at
        name = getattr(value, "__qualname__", None) if getattr(value, "__module__", None) == path[0] else None
        parts = [pair for pair in getattr(value, "__dict__", {}).items() if _counts(*pair)]
        if len(path) == 1 or name or kind is property or (_is_users(kind.__module__) and parts):
            _digest(kind, modules)
            parts += [(step, getattr(value, step)) for step in _OF_FUNCTIONS if hasattr(kind, step)]
            return _digest((kind.__name__, name), modules), parts
    return _digest(value, modules), []


def _counts(name: str, part: Any) -> bool:
    return not name.startswith(("__", "_abc_")) or isinstance(part, types.FunctionType)


def _digest(value: Any, modules: set[str]) -> bytes | None:
    """Of its pickle. The modules that it names, or that its code may import, are added to the set."""
    hashed = hashlib.sha256()
    try:
        pickler = _Noting(types.SimpleNamespace(write=hashed.update))
        pickler.modules = modules
        pickler.dump(value)
    except Exception:
        return None
    return hashed.digest()


class _Noting(cloudpickle.Pickler):
    modules: set[str]

    def reducer_override(self, part: Any) -> Any:
        recipe = super().reducer_override(part)
        if isinstance(part, types.ModuleType):
            self.modules.add(part.__name__)
        elif recipe is NotImplemented and hasattr(part, "__qualname__"):
            self.modules.add(getattr(part, "__module__", ""))
        elif isinstance(part, types.CodeType):
            steps = [*code.instructions(part)]
            if any(step.opname == "IMPORT_NAME" or step.argval == "import_module" for step in steps):
                words = {step.argval.rpartition(".")[2] for step in steps if isinstance(step.argval, str)}
                self.modules.update(name for name in [*sys.modules] if name.rpartition(".")[2] in words)
        return recipe
