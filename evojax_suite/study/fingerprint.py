"""A digest of everything that decides a cell's numbers, users' code and data included.

Users' functions are followed through their closures and the globals that they read. An installed
library counts as its name and version.
"""

import contextlib
import copyreg
import dis
import functools
import hashlib
import io
import logging
import sys
import threading
import types
import uuid
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from importlib import util
from pathlib import Path
from typing import Any

import jax
import numpy as np

from evojax_suite.core.loading import is_users

_PACKAGE = Path(__file__).parents[1]
_RUNNING_CODE = (
    *(
        f"{part}/**/*.py"
        for part in ("kernels", "core", "operators", "algorithms", "problems", "runner", "storage")
    ),
    *(f"study/{name}.py" for name in ("tasks", "bundles", "cells")),
)
_PLAIN = (type(None), bool, int, float, complex, str, type(...))
# These say how or where work is done, and nothing of its result.
_INERT = (Executor, io.IOBase, logging.Logger, type(threading.Lock()), type(threading.RLock()))


def fingerprint(label: str, value: Any) -> str:
    """Equal for equal code and data, in any process. What cannot be read gets a new one each time."""
    digest, seen, pending = hashlib.sha256(), dict[int, tuple[int, Any]](), [value]
    while pending:
        value = pending.pop()
        if type(value) in _PLAIN or isinstance(value, bytes):
            content = value if isinstance(value, bytes) else repr(value).encode()
            digest.update(b"%d:" % len(content) + content)
        elif id(value) in seen:
            digest.update(b"again %d;" % seen[id(value)][0])
        else:
            if not isinstance(value, tuple):
                seen[id(value)] = len(seen), value  # kept alive, so that its id is not used again
            try:
                parts = list(_parts(value))
            except Exception:
                warnings.warn(
                    f"{label} holds a {type(value).__name__}, which cannot be checked for changes, so its "
                    "cells are never reused",
                    stacklevel=2,
                )
                return uuid.uuid4().hex
            digest.update(f"{type(value).__qualname__} {len(parts)};".encode())
            pending += parts
    return digest.hexdigest()


@functools.cache
def library() -> str:
    """Of the code that runs cells: a version number would miss an edited checkout."""
    files = [file for pattern in _RUNNING_CODE for file in sorted(_PACKAGE.glob(pattern))]
    return fingerprint("evojax_suite", (jax.__version__, [file.read_bytes() for file in files]))


def _parts(value: Any) -> Iterator[Any]:
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)  # type: ignore[arg-type]
        content = array.tolist() if array.dtype == object else array.tobytes()
        yield from (str(array.dtype), array.shape, content)
    elif type(value) in (list, tuple):
        yield from value
    elif type(value) in (dict, types.MappingProxyType):
        yield from value.items()
    elif type(value) in (set, frozenset):
        yield from sorted(fingerprint("a set", member) for member in value)
    elif isinstance(value, types.ModuleType):
        yield from _module(value)
    elif isinstance(value, type):
        yield from _class(value)
    elif isinstance(value, types.FunctionType):
        yield from _function(value)
    elif isinstance(value, types.CodeType):
        yield from (value.co_code, value.co_consts, value.co_names, value.co_varnames)
    elif isinstance(value, types.MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, property | functools.cached_property):
        yield value.fget if isinstance(value, property) else value.func
    elif isinstance(value, jax.tree_util.PyTreeDef | types.MemberDescriptorType):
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
    for step in _instructions(function.__code__):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield function.__globals__.get(step.argval)
        elif step.opname == "IMPORT_NAME":
            yield from _imported_later(step.argval, function.__globals__.get("__package__"))


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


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
