"""Digests of traced programs, and of the plain values that go with them.

Equal digests mean equal programs. Nothing is guessed: what cannot be read, such as a callback into Python,
gets a digest that only that very object has.
"""

import dataclasses
import enum
import functools
import hashlib
import sys
import types
import uuid
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive

_PLAIN = (types.NoneType, bool, int, float, complex, str, bytes, np.generic, np.dtype, enum.Enum, slice)
_KNOWN_PACKAGES = ("evojax_suite", "jax", "jaxlib", "numpy", "builtins", "collections")
# Parameters that only serve differentiation, or that another parameter holds in traced form.
_UNUSED = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
    "reduce": ("computation",),
    "remat2": ("policy",),
}
# Settings that change what is reported or checked, and not what is computed.
_REPORTING = {"cache", "caches", "log", "logging", "debug", "guard", "leaks", "traceback", "dump", "pprint"}


class Digest(NamedTuple):
    """What a value is known by."""

    text: str
    owners: tuple[Callable[[], Any], ...] = ()
    """Weak references to what could not be read. If there are any, the digest holds in this process alone,
    and only while they live."""


def digest(*values: Any) -> Digest:
    """Of jaxprs, tree structures, arrays, other digests, and containers of those."""
    reader = _Reader(owner=lambda: None)
    reader.read(values)
    for array in map(as_numpy, reader.arrays):
        reader.words.append(f"{array.shape}{array.dtype}{hashlib.sha256(array.tobytes()).hexdigest()}")
    return reader.digest()


def signature(tree: Any) -> tuple[Any, list[Any]]:
    """A pytree without its numbers."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, [jax.typeof(leaf) for leaf in leaves]


def settings() -> str:
    """JAX's settings as they are in this thread, as far as they can change a program."""
    values = jax.config.values
    return repr([(name, values[name]) for name in _computing(tuple(values))])


def constants(jaxpr: Any) -> list[Any]:
    """The arrays that are part of the program, at any depth."""
    reader = _Reader(owner=lambda: None)
    reader.read(jaxpr)
    return reader.arrays


def as_numpy(array: Any) -> np.ndarray:
    """The array on the host; of a JAX key, its words."""
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return np.asarray(jax.device_get(array))


@functools.cache
def _computing(names: tuple[str, ...]) -> list[str]:
    return sorted(name for name in names if _REPORTING.isdisjoint(name.split("_")))


# JAX reuses the jaxprs of jitted functions, so most of a program was read before. Arrays are left out of
# what is remembered, since NumPy's may change in place.
_read_before: weakref.WeakKeyDictionary[Any, tuple[Digest, list[Any]]] = weakref.WeakKeyDictionary()
_identities: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()


@dataclasses.dataclass
class _Reader:
    owner: Callable[[], Any]
    """The jaxpr that is being read."""
    words: list[str] = dataclasses.field(default_factory=list)
    arrays: list[Any] = dataclasses.field(default_factory=list)
    owners: list[Callable[[], Any]] = dataclasses.field(default_factory=list)

    def digest(self) -> Digest:
        owners = tuple({id(owner): owner for owner in self.owners}.values())
        return Digest(hashlib.sha256(repr(self.words).encode()).hexdigest()[:40], owners)

    def read(self, value: Any) -> None:
        if isinstance(value, _PLAIN):
            self.words.append(repr(value))
        elif isinstance(value, Digest):
            self.words.append(value.text)
            self.owners += value.owners
        elif isinstance(value, Jaxpr | ClosedJaxpr):
            self._read_jaxpr(value)
        elif isinstance(value, jax.core.ShapedArray):
            self.words.append(f"{value!r}{value.sharding}{value.memory_space}")
        elif isinstance(value, np.ndarray | jax.Array) and _is_readable(value):
            self.words.append("array")
            self.arrays.append(value)
        elif isinstance(value, type | Primitive):
            self._read_name(value)
        elif (parts := _parts(value)) is not None:
            self.words.append(f"{type(value).__name__} of {len(parts)}")
            for part in parts:
                self.read(part)
        else:
            self.words.append(uuid.uuid4().hex)
            self.owners.append(self.owner)

    def _read_name(self, value: type | Primitive) -> None:
        if isinstance(value, type) and _package(value) in _KNOWN_PACKAGES:
            self.words.append(f"{value.__module__}.{value.__qualname__}")
        elif isinstance(value, Primitive) and _is_jaxs(value):
            self.words.append(value.name)
        else:  # in another process, its name may stand for other code
            self.words.append(_identities.setdefault(value, uuid.uuid4().hex))
            self.owners.append(weakref.ref(value))

    def _read_jaxpr(self, closed: Any) -> None:
        if closed not in _read_before:
            inner = _Reader(owner=weakref.ref(closed))
            inner._read_equations(getattr(closed, "jaxpr", closed))
            inner.read(list(getattr(closed, "consts", ())))
            _read_before[closed] = inner.digest(), inner.arrays
        known, arrays = _read_before[closed]
        self.read(known)
        self.arrays += arrays

    def _read_equations(self, jaxpr: Jaxpr) -> None:
        numbers: dict[Any, int] = {}

        def define(variables: Any) -> None:
            for variable in variables:
                numbers[variable] = len(self.words)
                self.read(variable.aval)

        def use(atoms: Any) -> None:
            self.words.append(f"{len(atoms)} operands")
            for atom in atoms:
                if not isinstance(atom, Literal):
                    self.words.append(str(numbers[atom]))
                elif np.ndim(atom.val) == 0:
                    self.read((atom.aval, as_numpy(atom.val).tobytes()))
                else:
                    self.read((atom.aval, atom.val))

        define([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            unused = _UNUSED.get(equation.primitive.name, ())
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


@functools.cache
def _is_jaxs(primitive: Primitive) -> bool:
    modules = [module for name, module in [*sys.modules.items()] if name.startswith("jax._src")]
    likely = any(primitive is known for known in vars(jax.lax).values())
    return likely or any(primitive is known for module in modules for known in [*vars(module).values()])
