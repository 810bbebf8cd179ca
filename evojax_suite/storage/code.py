"""What Python code and objects are made of: for a study's digest of them, and to find the data they read.

Users' functions are followed through their closures and the globals that they read. An installed library
counts as its name and version. A function that JAX cannot trace shows nothing else without being called.
"""

import collections
import contextlib
import copyreg
import dis
import functools
import io
import itertools
import logging
import sys
import sysconfig
import threading
import types
from collections.abc import Iterator
from concurrent.futures import Executor
from importlib import util
from pathlib import Path
from typing import Any

# These say how or where work is done, and nothing of its result.
_INERT = (Executor, io.IOBase, logging.Logger, type(threading.Lock()), type(threading.RLock()))


@functools.cache
def is_users(filename: str) -> bool:
    """Whether code from this file is the user's own, rather than a library's or Python's."""
    path = Path(filename)
    ours, pythons = Path(__file__).parents[1], Path(sysconfig.get_path("stdlib"))
    installed = {"site-packages", "dist-packages"} & set(path.parts) or filename.startswith("<frozen")
    return not (installed or path.is_relative_to(ours) or path.is_relative_to(pythons))


def reachable(root: Any, most: int = 100_000) -> Iterator[Any]:
    """The objects that `root` is made of or reads, nearest first. An array's insides are left alone."""
    pending = collections.deque([root])
    seen: dict[int, Any] = {}
    while pending and len(seen) < most:
        if id(value := pending.popleft()) in seen or isinstance(value, str | bytes | int | float | None):
            continue
        seen[id(value)] = value  # kept alive, so that no id is used again
        yield value
        if isinstance(value, dict | list | tuple):
            pending += itertools.islice(value.values() if isinstance(value, dict) else value, most)
        elif not hasattr(type(value), "__array__"):
            with contextlib.suppress(Exception):
                pending += parts(value)


def parts(value: Any) -> Iterator[Any]:
    """Of anything but plain values, arrays and containers. Raises if it cannot be told."""
    yield type(value).__qualname__
    if isinstance(value, types.ModuleType):
        yield from _module(value)
    elif isinstance(value, type):
        yield from _class(value)
    elif isinstance(value, types.FunctionType):
        yield from _function(value)
    elif isinstance(value, types.CodeType):
        yield from (value.co_code, value.co_consts, value.co_names, value.co_varnames)
    elif isinstance(value, types.MappingProxyType):
        yield from value.items()
    elif isinstance(value, types.MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, property | functools.cached_property):
        yield value.fget if isinstance(value, property) else value.func
    elif isinstance(value, types.MemberDescriptorType):
        yield str(value)
    elif hasattr(value, "__wrapped__"):  # jit, lru_cache, staticmethod
        yield from (type(value), value.__wrapped__)
    elif not isinstance(value, _INERT):
        reducer = copyreg.dispatch_table.get(type(value))
        recipe = reducer(value) if reducer else value.__reduce_ex__(4)  # how the object would be copied
        if isinstance(recipe, str):
            yield recipe
        else:
            yield from (list(part) if isinstance(part, Iterator) else part for part in recipe)


def _module(module: types.ModuleType) -> Iterator[Any]:
    file = getattr(module, "__file__", None)
    if _is_library(module.__name__):
        yield _release(module.__name__)
        return
    # The file may have been edited since it was imported, so both count.
    yield Path(file).read_bytes() if file else None
    yield from (item for item in vars(module).items() if not item[0].startswith("__"))


def _class(cls: type) -> Iterator[Any]:
    yield cls.__qualname__
    if _is_library(cls.__module__):
        yield _release(cls.__module__)
        return
    yield cls.__bases__
    for name, member in vars(cls).items():
        if isinstance(member, types.FunctionType) or not name.startswith(("__", "_abc_")):
            yield name, member


def _function(function: types.FunctionType) -> Iterator[Any]:
    yield from (function.__defaults__, function.__kwdefaults__)
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # not assigned yet
            yield cell.cell_contents
    home = function.__globals__.get("__name__", "")
    if _is_library(home):
        yield from (function.__qualname__, _release(home))
        return
    yield from (function.__code__, vars(function))
    for step in instructions(function.__code__):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield function.__globals__.get(step.argval)
        elif step.opname == "IMPORT_NAME":
            yield from _imported_later(step.argval, function.__globals__.get("__package__"))


def instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    """Its own, and those of the functions that it defines."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from instructions(constant)


def _imported_later(name: str, package: str | None) -> Iterator[bytes]:
    """The user's own source files behind an import inside a function."""
    for top in filter(None, (name.partition(".")[0], package and package.partition(".")[0])):
        if (spec := util.find_spec(top)) is not None:
            folders = map(Path, spec.submodule_search_locations or ())
            inside = [file for folder in folders for file in folder.rglob("*.py")]
            files = sorted(inside) or [Path(spec.origin or "")]
            yield from (file.read_bytes() for file in files if file.suffix == ".py" and is_users(str(file)))


def _is_library(name: str) -> bool:
    if name == "__main__" or name not in sys.modules:
        return False
    known = vars(sys.modules[name])
    # A package without __init__.py has only folders, and a built-in module not even those.
    return not any(map(is_users, [known["__file__"]] if known.get("__file__") else known.get("__path__", ())))


def _release(name: str) -> str:
    package = sys.modules.get(name.partition(".")[0])
    return f"{name} {vars(package).get('__version__') if package else None}"
