"""Giving a worker the caller's own modules as they are now, and not as importing them leaves them.

A pickle holds only the name of a module's function. So digests of what such modules hold are compared, part
by part, and a worker is sent the parts that differ. A *path* is a module's name and the steps on from there:
an attribute's name, a dict's key in a tuple, or the number of a closure's cell.
"""

import contextlib
import enum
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
_OF_FUNCTIONS = ("__code__", "__defaults__", "__kwdefaults__")
_OF_CODE = (*_OF_FUNCTIONS, "__func__", "__self__", "__wrapped__", "fget", "fset")
_CONTAINERS = (dict, list, set)


def described(root: Any, names: Any = ()) -> dict[Path, Any]:
    """The parts of the user's modules that are named, that `root` refers to, and that those do.

    Each has a digest, None if it cannot be pickled, or the earlier path of the very same object.
    """
    found: dict[Path, Any] = {}
    seen: dict[int, tuple[Path, Any]] = {}
    modules, done = {*names}, {"__main__"}  # which is pickled whole

    def visit(path: Path, value: Any) -> None:
        found[path], parts = _digest_and_parts(path, value, modules)
        if parts or type(value) in _CONTAINERS:
            first, _ = seen.setdefault(id(value), (path, value))  # kept alive, so that no id is used again
            if first != path:
                found[path], parts = first, []
        for step, part in parts:
            visit((*path, step), part)

    _digest(root, modules)
    for name in names:
        with contextlib.suppress(Exception):  # the function's own pickle then says what is missing
            import_module(name)
    while pending := sorted(filter(_is_users, modules - done)):
        done.update(pending)
        for name in pending:
            visit((name,), sys.modules[name])
    return found


def changes(paths: list[Path], callers: dict[Path, Any], workers: dict[Path, Any]) -> list[tuple[Any, ...]]:
    """In the caller, what `restore` needs for these parts. Other names for an object come last."""
    found: dict[Path, Any] = {}
    for path in sorted(paths, key=lambda path: (isinstance(callers[path], tuple), len(path))):
        with contextlib.suppress(Exception):
            if not any(path[:length] in found for length in range(len(path))):
                is_alias = isinstance(callers[path], tuple)
                found[path] = callers[path] if is_alias else cloudpickle.dumps(_at(path))
    return [(path, value, isinstance(workers.get(path), bytes)) for path, value in found.items()]


def restore(changes: list[tuple[Any, ...]]) -> None:
    """In a worker. A container is changed in place, since other names may refer to it."""
    for path, given, is_its_own in changes:
        with contextlib.suppress(Exception):  # what cannot be set stays as it is
            import_module(path[0])
            owner, step, is_alias = _at(path[:-1]), path[-1], isinstance(given, tuple)
            value = _at(given) if is_alias else pickle.loads(given)
            if is_its_own and not is_alias and type(own := _at(path)) is type(value) in _CONTAINERS:
                own.clear()
                own.extend(value) if type(own) is list else own.update(value)
            elif isinstance(step, tuple):
                owner[step[0]] = value
            elif isinstance(step, int):
                owner.__closure__[step].cell_contents = value
            else:
                (setattr if isinstance(owner, type) else object.__setattr__)(owner, step, value)


def _is_users(module: str) -> bool:
    file = getattr(sys.modules.get(module), "__file__", None)
    return bool(file and file.endswith(".py") and code.is_users(file))


def _is_plain(kind: type) -> bool:
    """Whether it is a class of the user's, whose objects are no more than their attributes."""
    bases = [base for base in kind.__mro__[:-1] if base.__module__ not in ("abc", "typing")]
    return bool(bases) and all(_is_users(base.__module__) and "__slots__" not in vars(base) for base in bases)


def _at(path: Path) -> Any:
    value: Any = sys.modules[path[0]]
    for step in path[1:]:
        if isinstance(step, str):
            value = getattr(value, step) if step in _OF_CODE else vars(value)[step]
        else:
            value = value[step[0]] if isinstance(step, tuple) else value.__closure__[step].cell_contents
    return value


def _digest_and_parts(path: Path, value: Any, modules: set[str]) -> tuple[bytes | None, list[Any]]:
    """If a value has parts that are compared by themselves, the digest is only of its kind."""
    kind = type(value)
    if kind is set:  # whose order differs between processes
        return _digest(sorted(_digest(member, modules) or b"" for member in value), modules), []
    if len(path) > _MOST_STEPS or isinstance(value, enum.Enum):
        return _digest(value, modules), []
    if kind is dict and len(value) <= _MOST_KEYS and all(type(key) in (str, int) for key in value):
        return _digest([*value], modules), [((key,), part) for key, part in value.items()]
    with contextlib.suppress(Exception):  # a proxy may refuse to be looked at
        inner = value.fget if kind is property else value
        name = getattr(inner, "__qualname__", None) if getattr(inner, "__module__", None) == path[0] else None
        parts: list[Any] = [pair for pair in getattr(value, "__dict__", {}).items() if _counts(*pair)]
        if len(path) == 1 or name or _is_plain(kind):
            _digest(kind, modules)
            parts += [(step, getattr(value, step)) for step in _OF_CODE if hasattr(kind, step)]
            cells = value.__closure__ if kind is types.FunctionType else None
            parts += enumerate(cell.cell_contents for cell in cells or ())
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
