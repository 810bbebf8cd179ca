"""Runs whose whole loop is compiled: in chunks on a CPU's cores, or sharded over devices."""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from evojax_suite.core.trees import take
from evojax_suite.runner import job as jobs
from evojax_suite.runner import plan as plans
from evojax_suite.runner.devices import Placement
from evojax_suite.runner.job import Carry, Job


@dataclasses.dataclass
class _Program:
    """The compiled stages for one chunk of runs."""

    start: Callable[..., Carry]
    advance: Callable[..., Carry]
    finish: Callable[..., Any]
    shared: Any
    """Where the job goes."""
    split: Any
    """Where arrays with an axis of runs go."""
    concurrent: bool
    stride: int = 4
    """Generations in a stretch, remembered from the last call."""


@functools.lru_cache(maxsize=64)
def _compile(signature: plans.Signature, chunk: int, devices: tuple[Any, ...]) -> _Program:
    job, everywhere, runs = signature.job(), PartitionSpec(), PartitionSpec("runs")
    mesh = job.row_mesh or Mesh(np.array(devices), ("runs",))
    over_devices = job.row_mesh is None and len(devices) > 1
    shared = NamedSharding(mesh, everywhere)
    split = NamedSharding(mesh, runs) if over_devices else shared

    def lower(stage: Callable[..., Any], *args: Any) -> Any:
        if over_devices:
            specs = (everywhere, runs, runs, everywhere)[: len(args)]
            stage = jax.shard_map(stage, mesh=mesh, in_specs=specs, out_specs=runs, check_vma=False)
        shardings = (shared, split, split, shared)[: len(args)]
        return jax.jit(stage, in_shardings=shardings, out_shardings=split).lower(*args)

    indices = jax.ShapeDtypeStruct((chunk,), np.int32)
    # XLA compiles outside the interpreter's lock, so one stage compiles while the next is traced.
    with ThreadPoolExecutor(2) as pool:
        start = lower(jobs.start, job, indices)
        starting = pool.submit(start.compile)
        finishing = pool.submit(lower(jobs.finish, job, indices, start.out_info).compile)
        advance = lower(jobs.advance, job, indices, start.out_info, jax.ShapeDtypeStruct((), np.int32))
        advancing = pool.submit(advance.compile)
        # Batched LAPACK calls block XLA's own threads, and deadlock when as many run at once as there
        # are threads. Callbacks into Python may not expect threads either.
        text = advance.as_text()
        concurrent = "@lapack_" not in text and "callback" not in text and "_ffi" not in text
        return _Program(starting.result(), advancing.result(), finishing.result(), shared, split, concurrent)


class CompiledWave:
    """One wave of runs at a time. `carries` is only ever replaced whole, so it survives an interrupt."""

    def __init__(self, job: Job, placement: Placement, runs: int) -> None:
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            raise ValueError(
                "jax.disable_jit is on, but runs are compiled; to debug fun, pass evojax_suite.host(fun)"
            )
        devices = placement.devices
        if placement.shard_rows:
            job = dataclasses.replace(job, row_mesh=Mesh(np.array(devices), ("rows",)))
        signature = plans.Signature.of(job)
        threads = plans.cores() if devices[0].platform == "cpu" else 1
        self._plan = plans.plan(signature, runs, 1 if placement.shard_rows else len(devices), threads)
        self._program = _compile(signature, self._plan.chunk, devices)
        self._job, self._x64 = jax.device_put(job, self._program.shared), signature.x64
        self._pool = ThreadPoolExecutor(self._plan.threads if self._program.concurrent else 1)
        self._indices: list[Any] = []
        self._carries: list[Carry] = []
        self.size = self._plan.wave

    @property
    def stride(self) -> int:
        return self._program.stride

    @stride.setter
    def stride(self, generations: int) -> None:
        self._program.stride = generations

    def start(self, indices: np.ndarray) -> None:
        self._indices = self._chunks(indices)
        self._carries = [self._program.start(self._job, chunk) for chunk in self._indices]

    def advance(self, generations: int) -> None:
        def stretch(indices: Any, carry: Carry) -> Carry:
            with jax.enable_x64(self._x64):  # the caller's setting may be local to its thread
                carry = self._program.advance(self._job, indices, carry, np.int32(generations))
                carry.state.status.block_until_ready()
                return carry

        self._carries = list(self._pool.map(stretch, self._indices, self._carries))

    def spent(self) -> tuple[np.ndarray, np.ndarray]:
        return join([(carry.state.run.evaluations, carry.state.status) for carry in self._carries])

    def result(self) -> Any:
        pairs = zip(self._indices, self._carries, strict=True)
        return join([self._program.finish(self._job, indices, carry) for indices, carry in pairs])

    def export(self) -> Any:
        return join(self._carries)

    def restore(self, carry: Any) -> None:
        self._carries = self._chunks(carry)

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _chunks(self, tree: Any) -> list[Any]:
        chunk = self._plan.chunk
        parts = (take(tree, slice(first, first + chunk)) for first in range(0, self.size, chunk))
        return [jax.device_put(part, self._program.split) for part in parts]


def join(parts: list[Any]) -> Any:
    """Concatenate like pytrees along the axis of runs, in NumPy."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
