"""Compiling functions, or loading what was compiled for them before."""

import contextlib
import dataclasses
import functools
import gc
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax

from evojax_suite import jax_private
from evojax_suite.core.guest import nans_allowed
from evojax_suite.core.trees import flattened
from evojax_suite.engine import cache
from evojax_suite.engine.digest import Digest, digest

COMPILE_EVENT = "/evojax_suite/compile"
"""What `jax.monitoring` calls the time that goes on compiling or loading programs."""

_lapack_turn = threading.RLock()  # see lapack.py
_BRIEF = jax_private.FEW_BUFFERS | jax_private.QUICK_CODE
_EFFORTS: dict[str | None, dict[str, Any]] = {
    "short": jax_private.PLAIN_SUMS,
    "brief": _BRIEF,
    "small": _BRIEF | jax_private.ONE_THREAD | jax_private.FEW_PASSES,
    "least": _BRIEF | jax_private.ONE_THREAD | jax_private.NO_OPTIMISING,
}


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


class Source(NamedTuple):
    """What a program is made from."""

    function: Callable[..., Any]
    """Of pytrees."""
    args: tuple[Any, ...]
    """Their shapes, with shardings."""
    code: Digest
    """Of what the function does."""
    effort: str = "full"
    """On a CPU, "short" is for a loop whose sums are short, "brief" for a program whose calls take
    microseconds, "small" for such a one on a single thread, and "least" for one that is seldom called."""
    donated: slice | None = None
    """The arrays that it overwrites with its first outputs."""
    commits: bool = True
    """Whether its outputs are bound to their device."""


class Order:
    """A program that is being loaded or compiled in the background, while the next can be traced.

    Make it, and wait for it, under the settings that it is to be traced with.
    """

    def __init__(self, name: str, source: Source, sharding: Any, pool: Executor) -> None:
        """`sharding` is that of every output."""
        devices = list(sharding.mesh.devices.flat) if hasattr(sharding, "mesh") else list(sharding.device_set)
        self._sharding, self._on_cpu = sharding, devices[0].platform == "cpu"
        self._stored = _key(name, source, sharding)
        # A file serves any client, but a loaded program only its own.
        self._loaded = self._stored._replace(text=f"{self._stored.text} {id(devices[0].client)}")
        self._future = cache.recall(self._loaded)
        self.is_new = self._future is None
        """Whether this process has not asked for it before."""
        if self.is_new and (path := cache.entry(self._stored)) and path.exists():
            rebuild = functools.partial(_loaded, devices, jax.config.read("jax_enable_x64"))
            self._keep(pool.submit(cache.load, path, rebuild))
        elif self.is_new:
            self._compile(source, pool)

    def result(self, source: Callable[[], Source], pool: Executor) -> Program:
        """Once it is ready. After a damaged file or a failure, it is compiled once more."""
        if self._future.exception() or self._future.result() is None:
            with jax_private.may_mark(not self._future.exception()):
                self._compile(source(), pool)
        return self._future.result()

    def _compile(self, source: Source, pool: Executor) -> None:
        path, effort = cache.entry(self._stored), source.effort if self._on_cpu else None
        self._keep(pool.submit(_compiled, _lowered(source, self._sharding, path), effort, path))

    def _keep(self, future: Future[Any]) -> None:
        self._future = future
        cache.remember(self._loaded, future)


class Workshop:
    """The programs of one job, by name."""

    def __init__(self, source: Callable[[str], Source], sharding: Any, settings: Callable[[], Any]) -> None:
        """`source` is a method of the owner, and `settings()` the context in which to trace."""
        self._source: Any = weakref.WeakMethod(source)  # or only the collector could free the job's arrays
        self._sharding, self._settings, self._turn = sharding, settings, threading.Lock()
        self._orders: dict[str, Order] = {}
        self.ready: dict[str, Program] = {}
        self.seconds = 0.0
        """How long the job has waited."""

    def __getitem__(self, name: str) -> Program:
        if name not in self.ready:
            self.order(name, wait_for=(name,))
        return self.ready[name]

    def order(self, *names: str, wait_for: Sequence[str] = ()) -> None:
        """Begin on these, the slowest to compile first."""
        source, pool = self._source(), ThreadPoolExecutor(2)
        with self._turn, self._settings(), _without_collecting(), contextlib.ExitStack() as ending:
            ending.callback(pool.shutdown, wait=False)
            began = time.time()
            for name in names:
                if name not in self._orders:
                    self._orders[name] = Order(name, source(name), self._sharding, pool)
            for name in wait_for:
                self.ready[name] = self._orders[name].result(functools.partial(source, name), pool)
            self.seconds += time.time() - began
        if any(self._orders[name].is_new for name in names):
            jax.monitoring.record_event_time_span(COMPILE_EVENT, began, time.time())


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Tracing makes many lasting objects, and the collector would go through them again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _key(name: str, source: Source, sharding: Any) -> Digest:
    leaves, device = jax.tree.leaves(source.args), min(sharding.device_set, key=lambda device: device.id)
    hardware = device.platform, device.device_kind, device.client.platform_version
    places = sharding.mesh.device_ids.tolist() if hasattr(sharding, "mesh") else device.id
    types = [(a.shape, a.dtype, a.weak_type, getattr(a.sharding, "spec", None)) for a in leaves]
    return digest(name, source.code, source.effort, hardware, places, sharding, repr(types))


def _lowered(source: Source, sharding: Any, path: Path | None) -> Any:
    flat, leaves = flattened(lambda *args: jax.tree.leaves(source.function(*args)), *source.args)
    # A name of its own keeps JAX's cache on disk from answering with a program that cannot be stored.
    flat.__name__ = f"evojax_suite_{path.stem if path else ''}"
    placing = {"out_shardings": sharding} if source.commits else {}
    with (
        contextlib.nullcontext() if source.effort in ("full", "short") else jax_private.without_source_lines()
    ):
        donated = range(len(leaves))[source.donated or slice(0)]
        return jax.jit(flat, **placing, donate_argnums=donated).lower(*leaves)


def _compiled(lowered: Any, effort: str | None, path: Path | None) -> Program:
    """`effort` is None on an accelerator."""
    outside = jax_private.outside_calls(lowered)
    calls_lapack = bool(effort) and any(name.startswith(("lapack_", "blas_", "?")) for name in outside)
    options = _EFFORTS.get(effort, {}) | (jax_private.FEW_BUFFERS if calls_lapack else {})
    with jax_private.hits_in_jaxs_cache() as hits:
        compiled = jax_private.compiled(lowered, options)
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
