"""`init`, `tell` and `result` outside `jit`, whose programs are kept on disk like the runner's."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import jax

from evojax_suite.core import memory
from evojax_suite.core.options import holds_foreign_code
from evojax_suite.core.state import State
from evojax_suite.core.task import Task
from evojax_suite.core.trees import size_in_bytes
from evojax_suite.engine import cache
from evojax_suite.engine.compiler import Order, Source
from evojax_suite.engine.digest import Digest, digest, settings, signature
from evojax_suite.engine.programs import plain_shape
from evojax_suite.jax_private import inside_a_trace
from evojax_suite.kernels.batching import unbatched
from evojax_suite.kernels.platforms import as_accelerator, for_cpu


def first_state(begin: Callable[[Task], State], task: Task) -> State | None:
    """`begin(task)`, or None if that is a matter for `jit`."""
    if (
        holds_foreign_code(task.optimizer)
        or (device := _plain_device(leaves := jax.tree.leaves(task))) is None
    ):
        return None
    shapes = _shapes(begin, (task,), name := _name(begin, (task,), device), device)
    memory.require_state(size_in_bytes(shapes), task)
    state = jax.tree.unflatten(jax.tree.structure(shapes), _program(begin, (task,), name, device)(*leaves))
    space = replace(state.run.space, layout=task.space.layout, kinds=task.space.kinds)  # and not copies
    return replace(state, run=replace(state.run, space=space))


def result(read: Callable[..., Any], optimizer: Any, state: State) -> Any:
    """`read` of the rest."""
    found = _stepped(read, False, optimizer, state)
    return read(optimizer, state) if found is None else found


def told(tell: Callable[..., State], optimizer: Any, state: State, answer: Any) -> State | None:
    """`tell` of the rest, or None if that is a matter for `jit`."""
    return _stepped(tell, True, optimizer, state, answer)


def _stepped(function: Callable[..., Any], gives_state: bool, *args: Any) -> Any:
    leaves, structure = jax.tree.flatten(args)
    if (device := _plain_device(leaves)) is None:
        return None
    try:
        hash(structure)
    except TypeError:  # one of the options
        return None
    types = tuple(leaf.aval if isinstance(leaf, jax.Array) else jax.typeof(leaf) for leaf in leaves)
    found = _step(function, gives_state, structure, types, device, jax.enable_x64.value, as_accelerator.value)
    return found and found[1].unflatten(found[0](*leaves))


@functools.lru_cache(64)
def _step(function: Any, gives_state: bool, structure: Any, types: Any, device: Any, *modes: bool) -> Any:
    """The program and the structure of its result. A digest would take longer than a generation does."""
    args = structure.unflatten(jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in types)
    if holds_foreign_code(args[0]):
        return None
    name = _name(function, args, device)
    like = args[1] if gives_state else _shapes(function, args, name, device)
    return _program(function, args, name, device), jax.tree.structure(like)


def _shapes(function: Callable[..., Any], args: Any, name: Digest, device: Any) -> Any:
    with _tracing(device):
        return cache.kept(name, lambda: jax.eval_shape(function, *args))


def _plain_device(leaves: list[Any]) -> Any:
    """The default device, if all the arrays lie there and the caller neither traces, shards nor debugs."""
    config: Any = jax.config
    is_debugging = config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs
    if is_debugging or inside_a_trace() or not jax.sharding.get_abstract_mesh().empty:
        return None
    device, places = (
        memory.default_device(),
        {leaf.sharding for leaf in leaves if isinstance(leaf, jax.Array)},
    )
    return device if places <= {jax.sharding.make_single_device_sharding(device)} else None


def _name(function: Any, args: Any, device: Any) -> Digest:
    return digest(function.__name__, device.platform, settings(), signature(jax.tree.map(plain_shape, args)))


def _program(function: Callable[..., Any], args: Any, name: Digest, device: Any) -> Callable[..., Any]:
    source = Source(function, jax.tree.map(plain_shape, args), name, "brief", commits=False)
    with _tracing(device), ThreadPoolExecutor(1) as pool:
        order = Order("eager", source, jax.sharding.make_single_device_sharding(device), pool)
        return order.result(lambda: source, pool).call


@contextlib.contextmanager
def _tracing(device: Any) -> Iterator[None]:
    is_cpu = device.platform == "cpu"
    with for_cpu(is_cpu), unbatched(is_cpu and not as_accelerator.value):
        yield
