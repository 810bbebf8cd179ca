"""As many runs as fit in memory at once, and the calls of compiled programs that move them on."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

import jax
import numpy as np

from evojax_suite.core import memory
from evojax_suite.core.guest import nans_allowed
from evojax_suite.core.state import State
from evojax_suite.core.status import Status
from evojax_suite.core.trees import join, size_in_bytes, take
from evojax_suite.engine.compiler import Program, compile_all, tracing_under
from evojax_suite.engine.plan import Plan
from evojax_suite.engine.programs import Packing, Shapes, shapes_of, stage
from evojax_suite.engine.steps import Job, in_smaller_pieces, is_per_run

_CHECKS = ("jax_transfer_guard", "jax_disable_jit", "jax_debug_nans", "jax_debug_infs")


class Wave:
    """Its public methods return NumPy arrays with an axis of runs.

    A *chunk* is a list of device buffers: some runs' packed state and, outside the fused loop, their batch.
    """

    def __init__(self, job: Job, plan: Plan, shapes: Shapes) -> None:
        shared, self._split = plan.shardings(job.count)
        if plan.devices[0] not in jax.local_devices(backend=plan.devices[0].platform):
            job = jax.device_get(job)  # on its way to `without_hand_over`; this copies nothing

        def placed(operand: Any) -> Any:
            """Data that the caller has spread over a mesh stays as it is."""
            on_mesh = getattr(getattr(operand, "sharding", None), "mesh", ()) == plan.mesh
            return operand if on_mesh and not is_per_run(operand) else jax.device_put(operand, shared)

        self.job = dataclasses.replace(
            jax.device_put(job.search, shared),
            objective=job.objective,
            operands=tuple(map(placed, job.operands)),
            runs=job.runs,
            piece=job.piece,
            row_mesh=shared.mesh if len(plan.devices) > 1 and job.count == 1 else None,
        )
        self.plan, self.size, self._shapes, self._shared = plan, plan.wave, shapes, shared
        self._search, self._operands = jax.tree.leaves(self.job.search), jax.tree.leaves(self.job.operands)
        self._packing = Packing(shapes.state, plan.chunk, tight=not plan.fused)
        self._state, self._batch = slice(count := len(self._packing.buffers)), slice(count, None)
        self._x64 = jax.config.read("jax_enable_x64")
        self.compiling = 0.0
        """The seconds that have gone on it."""
        # Unless the caller is checking or debugging, a generation can skip a few costly precautions.
        checks = [value for name, value in jax.config.values.items() if name.startswith(_CHECKS)]
        self._careful = any(check not in (None, False, "allow") for check in checks)
        self._fetch = jax.device_get if self._careful else np.asarray
        self._programs: dict[str, Program] = {}
        self._pool: ThreadPoolExecutor | None = None
        self._indices: list[Any] = []
        self._chunks: list[Any] = []
        """Only ever replaced whole, so that it survives an interrupt."""

    @classmethod
    def within_memory(cls, job: Job, plan: Plan, *more: Any) -> Self:
        """The largest that fits. The state gives a first size, and XLA's report the last word."""
        with tracing_under(plan.mesh):
            shapes = shapes_of(job)
        runs, kept, device = len(plan.own_runs(job.count)), size_in_bytes(shapes.state), plan.devices[0]
        memory.require(memory.WORKING_COPIES * kept, device=device)
        plan = plan.divided(runs, kept, plan.room // (memory.WORKING_COPIES * kept))
        while True:
            wave, shares = cls(job, plan, shapes, *more), len(plan.devices)
            wave._compile(*wave._steps, "init", "result")
            working = max(program.working_bytes for program in wave._programs.values())
            needed = plan.wave * kept // shares + plan.threads * working
            if shares > 1 and any(program.calls_lapack for program in wave._programs.values()):
                # CPU devices share XLA's threads, so their calls would deadlock.
                plan = dataclasses.replace(plan, devices=plan.devices[:1]).divided(runs, kept, plan.wave)
            elif needed > plan.room and plan.wave > shares:
                plan = plan.divided(runs, kept, plan.wave // shares * plan.room // needed)
            elif needed > plan.room and (
                cut := in_smaller_pieces(job, len(shapes.state.x), plan.room / needed)
            ):
                job = cut
            else:
                memory.require(needed, device=device)
                return wave

    @property
    def _steps(self) -> list[str]:
        """The programs of a generation."""
        return ["loop"] if self.plan.fused else ["tell", "evaluate"]

    @property
    def loop(self) -> Program | None:
        """The fused loop, if there is one."""
        return self._programs.get("loop")

    def start(self, indices: np.ndarray) -> None:
        """Begin these runs; negative indices are padding."""
        self._indices = [self._put(part) for part in self._parts(indices)]
        self._chunks = [self._call("init", indices) for indices in self._indices]

    def run(self, generations: int, deadline: float = math.inf) -> None:
        """Go on for at most so many generations. A host function is not called after the deadline."""
        if not self.plan.fused:
            self._chunks = [self._step(self._indices[0], self._chunks[0], generations)]
            return
        # Even one chunk goes to a thread, which leaves this one free for Ctrl-C.
        threads = 1 if self._programs["loop"].calls_out else self.plan.threads
        self._pool = self._pool or ThreadPoolExecutor(threads)
        self._chunks = list(
            self._pool.map(self._loop, self._indices, self._chunks, [generations] * self.size)
        )

    def spent(self) -> tuple[np.ndarray, np.ndarray]:
        """Each run's evaluations and status."""
        places = self._packing.places
        return join(
            [(self._read(c, places.run.evaluations), self._read(c, places.status)) for c in self._chunks]
        )

    def unresolved(self) -> np.ndarray:
        """For each run of a watched job, whether its values seem to have run out of digits."""
        return join([self._read(chunk, self._packing.places.unresolved) for chunk in self._chunks])

    def pace(self, horizons: np.ndarray) -> None:
        """Tell each run of a timed job how many evaluations it is likely to reach."""
        place, parts = self._packing.places.run.horizon, self._parts(horizons)
        self._chunks = [
            self._with(chunk, place, part) for chunk, part in zip(self._chunks, parts, strict=True)
        ]

    def result(self) -> Any:
        """Each run's result so far."""
        return join(list(map(self._result, self._indices, self._chunks)))

    def export(self) -> Any:
        """All that `restore` needs."""
        state = join(list(map(self._unpacked, self._chunks)))
        run = dataclasses.replace(state.run, horizon=None)  # the next call may have other seconds, or none
        return {
            "history": state.history,
            "state": dataclasses.replace(state, run=run, history=None, unresolved=None),
        }

    def restore(self, saved: Any) -> None:
        """Go on from an export."""
        state = saved["state"]
        run = dataclasses.replace(state.run, horizon=state.run.budget if self.job.timed else None)
        unresolved = np.zeros(self.size, bool) if self.job.watched else None
        parts = self._parts(
            dataclasses.replace(state, run=run, history=saved["history"], unresolved=unresolved)
        )
        chunks = [self._put(self._packing.pack(part, np)) for part in parts]
        if not self.plan.fused:
            chunks = [[*chunks[0], *self._call("ask", self._indices[0], *chunks[0])]]
        self._chunks = chunks

    def close(self) -> None:
        """Let go of any threads."""
        if self._pool is not None:
            self._pool.shutdown(wait=False, cancel_futures=True)

    def first_values(self) -> list[np.ndarray]:
        """The objective's values, and any violations, for the first run's first rows."""
        indices = self._put(np.zeros(self.plan.chunk, np.int32))
        chunk = self._call("init", indices)
        batch = self._call("ask", indices, *chunk) if self.plan.fused else chunk[self._batch]
        values, *limits = (self._fetch(part)[0] for part in self._call("evaluate", indices, *batch))
        return [values, *(np.maximum(each, 0).sum(1) if self.job.constraints else each for each in limits)]

    # One chunk at a time.

    def _loop(self, indices: Any, chunk: list[Any], generations: int) -> list[Any]:
        with self._running():
            shared = (*self._search, *self._operands, jax.device_put(np.int32(generations), self._shared))
            return jax.block_until_ready(self._programs["loop"].call(*shared, indices, *chunk))

    def _step(self, indices: Any, chunk: list[Any], generations: int) -> list[Any]:
        evaluate, tell = self._programs["evaluate"].call, self._programs["tell"].call
        with self._running():
            for _ in range(generations):
                values = evaluate(*self._operands, indices, *chunk[self._batch])
                chunk = tell(*self._search, indices, *chunk[self._state], *values)
                if Status.RUNNING.value not in self._read(chunk, self._packing.places.status):
                    break
        return chunk

    def _result(self, indices: Any, chunk: list[Any]) -> Any:
        leaves = self._call("result", indices, *chunk[self._state])
        return jax.tree.unflatten(jax.tree.structure(self._shapes.result), map(self._fetch, leaves))

    def _read(self, chunk: list[Any], place: Any) -> np.ndarray:
        return self._packing.read(chunk, place, self._fetch)

    def _unpacked(self, chunk: list[Any]) -> State:
        return self._packing.unpack([self._fetch(buffer) for buffer in chunk[self._state]])

    def _with(self, chunk: list[Any], place: Any, value: Any) -> list[Any]:
        """The chunk with one array of its state replaced."""
        old = [self._fetch(buffer) for buffer in chunk[self._state]]
        new = self._packing.written(old, place, value)
        buffers = [kept if a is b else self._put(b) for kept, a, b in zip(chunk, old, new, strict=False)]
        return [*buffers, *chunk[self._batch]]

    def _put(self, arrays: Any) -> Any:
        with jax.enable_x64(self._x64):
            return jax.device_put(arrays, self._split)

    def _parts(self, tree: Any) -> list[Any]:
        chunk = self.plan.chunk
        return [take(tree, slice(first, first + chunk)) for first in range(0, self.size, chunk)]

    def _call(self, name: str, *own: Any) -> list[Any]:
        self._compile(name)
        with self._running():
            return self._programs[name].call(*(self._operands if name == "evaluate" else self._search), *own)

    def _compile(self, *names: str) -> None:
        if missing := [name for name in names if name not in self._programs]:
            began = time.monotonic()
            with tracing_under(self.plan.mesh), jax.enable_x64(self._x64):
                stages = {
                    name: stage(name, self.job, self.plan, self._shapes, self._packing) for name in missing
                }
                self._programs |= compile_all(stages, self._split)
            self.compiling += time.monotonic() - began

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        """The caller's settings may be local to its thread."""
        with jax.enable_x64(self._x64), jax.disable_jit(False), nans_allowed():
            yield
