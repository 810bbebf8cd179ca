"""Compiling functions, or loading what was compiled for them before."""

import contextlib
import dataclasses
import functools
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax

from evojax_suite import jax_private
from evojax_suite.core.guest import nans_allowed
from evojax_suite.core.trees import flattened
from evojax_suite.engine import cache
from evojax_suite.engine.digest import Digest, digest

COMPILE_EVENT = "/evojax_suite/compile"
"""What `jax.monitoring` calls the time that goes on compiling or loading programs."""

_lapack_turn = threading.RLock()  # see lapack.py


@dataclasses.dataclass
class Program:
    """A compiled function from arrays to a list of arrays. It refers to nothing of the caller's."""

    call: Callable[..., list[jax.Array]]
    working_bytes: int
    """Its temporaries and outputs on each device, as XLA reports them."""
    calls_lapack: bool = False
    calls_out: bool = False
    """Whether it calls LAPACK, Python or other code that may not expect threads."""
    stride: int = 1
    """For a loop: how many generations it was last asked for."""


@contextlib.contextmanager
def tracing_under(mesh: Any) -> Iterator[None]:
    """Under this mesh or none, whatever the caller's. `jit` is on, since a caller may be debugging."""
    with jax.set_mesh(mesh), jax.disable_jit(False), nans_allowed():
        yield


def compile_all(
    functions: dict[str, tuple[Callable[..., Any], tuple[Any, ...], Digest]], sharding: Any
) -> dict[str, Program]:
    """A program for each name.

    Args:
        functions: for each name, a function of pytrees, their shapes with shardings, and a digest of
            what it does. The slowest to compile should come first.
        sharding: of every output.
    """
    keys = {name: _key(name, args, code, sharding) for name, (_, args, code) in functions.items()}
    devices = list(sharding.mesh.devices.flat) if hasattr(sharding, "mesh") else list(sharding.device_set)
    # A file serves any client, but a loaded program only its own.
    loaded = {name: key._replace(text=f"{key.text} {id(devices[0].client)}") for name, key in keys.items()}
    programs = {name: cache.recall(key) for name, key in loaded.items()}
    paths = {name: cache.entry(keys[name]) for name in functions if programs[name] is None}
    if not paths:
        return programs
    began = time.time()
    # XLA works outside the interpreter's lock, so one function compiles or loads while the next is traced.
    with ThreadPoolExecutor(2) as pool, jax_private.hits_in_jaxs_cache() as hits:
        rebuild = functools.partial(_loaded, devices, jax.config.read("jax_enable_x64"))
        load = functools.partial(cache.load, rebuild=rebuild)
        loading = {name: pool.submit(load, path) for name, path in paths.items() if path and path.exists()}
        compiling = {}
        for name in sorted(paths, key=lambda name: name in loading):
            programs[name] = loading[name].result() if name in loading else None
            if programs[name] is None:
                lowered = _lowered(*functions[name][:2], sharding, paths[name])
                on_cpu, is_brief = devices[0].platform == "cpu", name == "tell"
                compiling[name] = pool.submit(_compiled, lowered, on_cpu, is_brief, paths[name], hits)
        programs |= {name: future.result() for name, future in compiling.items()}
    for name in paths:
        cache.remember(loaded[name], programs[name])
    jax.monitoring.record_event_time_span(COMPILE_EVENT, began, time.time())
    return programs


def _key(name: str, args: Any, code: Digest, sharding: Any) -> Digest:
    leaves, device = jax.tree.leaves(args), min(sharding.device_set, key=lambda device: device.id)
    hardware = device.platform, device.device_kind, device.client.platform_version
    places = sharding.mesh.device_ids.tolist() if hasattr(sharding, "mesh") else device.id
    types = [(a.shape, a.dtype, a.weak_type, getattr(a.sharding, "spec", None)) for a in leaves]
    return digest(name, code, hardware, places, sharding, repr(types))


def _lowered(function: Callable[..., Any], args: Any, sharding: Any, path: Path | None) -> Any:
    flat, leaves = flattened(lambda *args: jax.tree.leaves(function(*args)), *args)
    # A name of its own keeps JAX's cache on disk from answering with a program that cannot be stored.
    flat.__name__ = f"evojax_suite_{path.stem if path else ''}"
    return jax.jit(flat, out_shardings=sharding).lower(*leaves)


def _compiled(lowered: Any, on_cpu: bool, is_brief: bool, path: Path | None, hits: list[str]) -> Program:
    outside = jax_private.outside_calls(lowered)
    calls_lapack = on_cpu and any(name.startswith(("lapack_", "blas_", "?")) for name in outside)
    options = jax_private.FEW_BUFFERS if is_brief or calls_lapack else {}
    options = options | (jax_private.QUICK_CODE if is_brief else {})
    compiled = jax_private.compiled(lowered, options if on_cpu else {})
    report = compiled.memory_analysis()
    working_bytes = report.temp_size_in_bytes + report.output_size_in_bytes if report else 0
    # LAPACK, cuSOLVER and callbacks are set up while a program is lowered, so one only loaded would crash.
    if not outside and not hits:
        cache.store(path, lambda: (jax_private.serialized(compiled), working_bytes))
    call = functools.partial(_in_turn, compiled) if calls_lapack else compiled
    return Program(call, working_bytes, calls_lapack, bool(outside))


def _loaded(devices: list[Any], x64: bool, stored: Any) -> Program:
    serialized, working_bytes = stored
    with jax.enable_x64(x64):  # the setting may be local to the caller's thread
        return Program(jax_private.deserialized(serialized, devices), working_bytes)


def _in_turn(compiled: Any, *arrays: Any) -> list[jax.Array]:
    with _lapack_turn:
        return jax.block_until_ready(compiled(*arrays))
