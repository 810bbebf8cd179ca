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
from jax.experimental import serialize_executable

from evojax_suite.core.guest import nans_allowed
from evojax_suite.core.trees import flattened
from evojax_suite.engine import cache
from evojax_suite.storage.digest import Digest, digest

COMPILE_EVENT = "/evojax_suite/compile"
"""What `jax.monitoring` calls the time that goes on compiling or loading programs."""

# Kernels that share buffers must wait for each other, so XLA hands fewer of them to other threads.
_FEW_BUFFERS = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
# JAX 0.10's older code generator compiles in half the time. Its kernels are slower only on large arrays.
_QUICK_CODE = {"xla_cpu_use_fusion_emitters": False} if jax.__version__.startswith("0.10.") else {}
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
    """For a loop: how many generations last made a stretch of the right length."""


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
    with ThreadPoolExecutor(2) as pool, _hits_in_jaxs_cache() as hits:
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
    text = lowered.as_text()
    calls_lapack = on_cpu and ("@lapack_" in text or "@blas_" in text)
    calls_out = calls_lapack or "callback" in text or "_ffi" in text
    options = (_FEW_BUFFERS if is_brief or calls_lapack else {}) | (_QUICK_CODE if is_brief else {})
    compiled = lowered.compile(options if on_cpu and options else None)
    report = compiled.memory_analysis()
    working_bytes = report.temp_size_in_bytes + report.output_size_in_bytes if report else 0
    # LAPACK is set up while a program is lowered, so one that was only loaded would crash.
    if not (on_cpu and calls_out) and not hits:
        cache.store(path, lambda: (serialize_executable.serialize(compiled), working_bytes))
    call = functools.partial(_in_turn, compiled) if calls_lapack else compiled
    return Program(call, working_bytes, calls_lapack, calls_out)


def _loaded(devices: list[Any], x64: bool, stored: Any) -> Program:
    (code, inputs, outputs), working_bytes = stored
    with jax.enable_x64(x64):  # the setting may be local to the caller's thread
        compiled = serialize_executable.deserialize_and_load(
            code, inputs, outputs, devices[0].client, devices
        )
    return Program(compiled, working_bytes)


def _in_turn(compiled: Any, *arrays: Any) -> list[jax.Array]:
    with _lapack_turn:
        return jax.block_until_ready(compiled(*arrays))


@contextlib.contextmanager
def _hits_in_jaxs_cache() -> Iterator[list[str]]:
    """A CPU program that JAX's own cache has loaded serialises without its kernels."""
    hits: list[str] = []

    def note(event: str, **_: Any) -> None:
        if event.endswith("compilation_cache/cache_hits"):
            hits.append(event)

    jax.monitoring.register_event_listener(note)
    try:
        yield hits
    finally:
        jax.monitoring.unregister_event_listener(note)
