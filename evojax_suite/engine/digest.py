"""Digests of data, jaxprs and code, by which the cache of programs, a checkpoint and a study know a job.

Equal digests mean equal values. What cannot be read, such as a callback into Python, gets a digest that only
that very object has.
"""

import dataclasses
import enum
import functools
import hashlib
import os
import types
import uuid
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive

from evojax_suite import jax_private
from evojax_suite.kernels.platforms import as_accelerator
from evojax_suite.storage import code

_BUILT_IN = (types.NoneType, types.EllipsisType, bool, int, float, complex, str, bytes)
_PLAIN = (*_BUILT_IN, np.generic, np.dtype, enum.Enum, slice)
_KNOWN_PACKAGES = ("evojax_suite", "jax", "jaxlib", "numpy", "builtins", "collections")
# Settings that change what is reported or checked, and not what is computed.
_REPORTING = {"cache", "caches", "log", "logging", "debug", "guard", "leaks", "traceback", "dump", "pprint"}


class Digest(NamedTuple):
    """What a value is known by."""

    text: str
    owners: tuple[Callable[[], Any], ...] = ()
    """Weak references to what could not be read. If there are any, the digest holds in this process alone,
    and only while they live."""
    unread: tuple[str, ...] = ()
    """The types of what could not be read."""


def digest(*values: Any, follow_code: bool = False) -> Digest:
    """Of plain values, arrays, jaxprs, tree structures, other digests, and containers of those.

    Strings and arrays that are given directly are run together, in a way that checkpoints rely on; a tuple
    keeps its items apart. With `follow_code`, users' functions and objects are read too.
    """
    reader = _Reader(follow_code=follow_code)
    for value in values:
        if isinstance(value, str):
            reader.words.append(value)
        else:
            reader.read(value)
    return reader.digest()


def of_data(tree: Any) -> str:
    """The digest of a pytree's numbers and strings, the same in any release. Other objects count by type."""

    def plain(leaf: Any) -> Any:
        is_array = isinstance(leaf, np.ndarray | np.generic) and _is_number(leaf.dtype)
        if is_array or isinstance(leaf, jax.Array | int | float | complex) or hasattr(type(leaf), "to_numpy"):
            array = _as_numpy(leaf)
            return f"{array.shape}{array.dtype}{array.tolist()!r}" if array.dtype == object else array
        return str(leaf) if isinstance(leaf, str | os.PathLike) else type(leaf).__name__

    return digest(*map(plain, jax.tree.leaves(tree))).text


def signature(tree: Any) -> tuple[Any, list[Any]]:
    """A pytree without its numbers."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, [jax.typeof(leaf) for leaf in leaves]


def settings() -> str:
    """JAX's settings as they are in this thread, as far as they can change a program."""
    values = jax.config.values
    return repr([(name, values[name]) for name in _computing(tuple(values))] + [as_accelerator.value])


def constants(jaxpr: Any) -> list[Any]:
    """The arrays that are part of the program, at any depth."""
    reader = _Reader()
    reader.read(jaxpr)
    return reader.arrays


def _as_numpy(array: Any) -> np.ndarray:
    """The array on the host; of a JAX key, its words."""
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return np.asarray(jax.device_get(array))


@functools.lru_cache(maxsize=1024)
def _described(kind: jax.core.ShapedArray) -> str:
    return f"{kind!r}{kind.sharding}{kind.memory_space};"


@functools.cache
def _computing(names: tuple[str, ...]) -> list[str]:
    return sorted(name for name in names if _REPORTING.isdisjoint(name.split("_")))


# JAX reuses the jaxprs of jitted functions, so most of a program was read before. Arrays are left out of
# what is remembered, since NumPy's may change in place.
_read_before: weakref.WeakKeyDictionary[Any, tuple[Digest, list[Any]]] = weakref.WeakKeyDictionary()
_identities: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()


@dataclasses.dataclass
class _Reader:
    owner: Callable[[], Any] = lambda: None
    """The jaxpr that is being read."""
    follow_code: bool = False
    words: list[Any] = dataclasses.field(default_factory=list)
    """Strings and arrays."""
    owners: list[Callable[[], Any]] = dataclasses.field(default_factory=list)
    unread: list[str] = dataclasses.field(default_factory=list)
    seen: dict[int, tuple[int, Any]] = dataclasses.field(default_factory=dict)
    """Objects may refer to each other. They are kept alive here, so that no id is used again."""

    @property
    def arrays(self) -> list[Any]:
        return [word for word in self.words if not isinstance(word, str)]

    def digest(self, with_arrays: bool = True) -> Digest:
        hashed = hashlib.sha256()
        for word in self.words:
            if isinstance(word, str):
                hashed.update(word.encode(errors="surrogatepass"))
            elif with_arrays:
                array = _as_numpy(word)
                hashed.update(f"{array.shape}{array.dtype}".encode() + array.tobytes())
            else:
                hashed.update(b"array;")
        owners = tuple({id(owner): owner for owner in self.owners}.values())
        return Digest(hashed.hexdigest()[:32], owners, tuple(self.unread))

    def read(self, value: Any) -> None:
        pending = [value]  # not recursive, since a user's objects may be nested to any depth
        while pending:
            pending += reversed(self._read_one(pending.pop()))

    def _read_one(self, value: Any) -> Sequence[Any]:
        """Returns the parts that are still to be read."""
        if type(value) in _BUILT_IN or (isinstance(value, _PLAIN) and not self.follow_code):
            self.words.append(f"{value!r};")
        elif isinstance(value, Digest):
            self.words.append(f"{value.text};")
            self.owners += value.owners
        elif isinstance(value, Jaxpr | ClosedJaxpr):
            self._read_jaxpr(value)
        elif isinstance(value, jax.core.ShapedArray):
            self.words.append(_described(value))
        elif isinstance(value, np.ndarray | jax.Array) and _is_readable(value):
            self.words.append(value)
        elif isinstance(value, type | Primitive) and not self.follow_code:
            self._read_name(value)
        elif id(value) in self.seen:
            self.words.append(f"again {self.seen[id(value)][0]};")
        elif (parts := self._code_parts(value) if self.follow_code else _parts(value)) is not None:
            self.words.append(f"{type(value).__name__} of {len(parts)};")
            return parts
        else:
            self.words.append(uuid.uuid4().hex)
            self.owners.append(self.owner)
            self.unread.append(type(value).__name__)
        return ()

    def _code_parts(self, value: Any) -> Any:
        if not isinstance(value, tuple):
            self.seen[id(value)] = len(self.seen), value
        if type(value) in (set, frozenset):
            members = [digest((member,), follow_code=True) for member in value]
            self.unread += (kind for member in members for kind in member.unread)
            return sorted(members, key=lambda member: member.text)
        if type(value) in (tuple, list, dict, jax.tree_util.PyTreeDef):
            return _parts(value)
        try:
            return list(code.parts(value))
        except Exception:
            return None

    def _read_name(self, value: type | Primitive) -> None:
        if isinstance(value, type) and _package(value) in _KNOWN_PACKAGES:
            self.words.append(f"{value.__module__}.{value.__qualname__};")
        elif isinstance(value, Primitive) and jax_private.is_jaxs(value):
            self.words.append(f"{value.name};")
        else:  # in another process, its name may stand for other code
            self.words.append(_identities.setdefault(value, uuid.uuid4().hex))
            self.owners.append(weakref.ref(value))

    def _read_jaxpr(self, closed: Any) -> None:
        if closed not in _read_before:
            inner = _Reader(owner=weakref.ref(closed))
            inner._read_equations(getattr(closed, "jaxpr", closed))
            inner.read(list(getattr(closed, "consts", ())))
            _read_before[closed] = inner.digest(with_arrays=False), inner.arrays
        known, arrays = _read_before[closed]
        self.read(known)
        self.words += arrays

    def _read_equations(self, jaxpr: Jaxpr) -> None:
        numbers: dict[Any, int] = {}

        def define(variables: Any) -> None:
            for variable in variables:
                numbers[variable] = len(self.words)
                self.read(variable.aval)

        def use(atoms: Any) -> None:
            self.words.append(f"{len(atoms)} operands;")
            for atom in atoms:
                if not isinstance(atom, Literal):
                    self.words.append(f"{numbers[atom]};")
                elif np.ndim(atom.val) == 0:
                    self.read((atom.aval, _as_numpy(atom.val).tobytes()))
                else:
                    self.read((atom.aval, atom.val))

        define([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            unused = jax_private.UNUSED_PARAMETERS.get(equation.primitive.name, ())
            self.read(equation.primitive)
            self.read([item for item in sorted(equation.params.items()) if item[0] not in unused])
            self.words.append(repr(equation.ctx))
            use(equation.invars)
            define(equation.outvars)
        use(jaxpr.outvars)


def _parts(value: Any) -> Any:
    """All that a value is made of, or None if that cannot be told."""
    if type(value).__name__ == "PRNGImpl" and value.name in ("threefry2x32", "rbg", "unsafe_rbg"):
        return (value.name,)
    if isinstance(value, tuple | list):
        return value
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, frozenset | set):
        return sorted(value, key=repr)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return value.node_data(), *value.children()
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.FunctionType):
        is_ours = _package(value) == "evojax_suite" and "<" not in value.__qualname__
        return (value.__module__, value.__qualname__) if is_ours else None
    if _package(type(value)) not in ("evojax_suite", "jax", "jaxlib"):
        return None
    if isinstance(value, jax.sharding.Mesh):
        return value.abstract_mesh, None if value.empty else value.device_ids.tolist()
    if isinstance(value, jax.sharding.NamedSharding):
        return value.mesh, value.spec, value.memory_kind
    if type(value).__name__ == "ClosedRule":  # of `custom_vmap`
        return (value.rule,)
    if dataclasses.is_dataclass(value):
        return type(value), *(getattr(value, field.name) for field in dataclasses.fields(value))
    if callable(value) or isinstance(value, jax.Array | jax.Ref) or " at 0x" in (text := repr(value)):
        return None
    return (text,)  # shardings, meshes and the like


def _package(value: Any) -> str:
    return str(value.__module__).partition(".")[0]


def _is_readable(array: Any) -> bool:
    if isinstance(array, np.ndarray):
        return array.dtype != object
    return not isinstance(array, jax.core.Tracer) and array.is_fully_addressable


def _is_number(dtype: Any) -> bool:
    return dtype.kind in "biufc" or jax.dtypes.issubdtype(dtype, np.floating)
