"""As many runs as fit in memory at once, and the calls of compiled programs that move them on."""

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from evojax_suite.core import memory
from evojax_suite.core.answer import Answer
from evojax_suite.core.guest import nans_allowed
from evojax_suite.core.layers.stack import stacked
from evojax_suite.core.per_run import is_per_run
from evojax_suite.core.state import State
from evojax_suite.core.task import Task
from evojax_suite.core.trees import join, size_in_bytes, take, with_leaves_of
from evojax_suite.engine import plan as plans
from evojax_suite.engine.compiler import Source, Workshop, tracing_under
from evojax_suite.engine.packing import Packing
from evojax_suite.engine.plan import Plan
from evojax_suite.engine.programs import blank_answer, program, shapes_of
from evojax_suite.engine.steps import Batch
from evojax_suite.kernels.platforms import for_cpu

_CHECKS = ("jax_transfer_guard", "jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
_STATUS = operator.attrgetter("status")


class Chunk(NamedTuple):
    """Some runs on the device. Unless the plan is threaded, a wave has one chunk."""

    indices: Any
    buffers: list[Any]
    """Their packed state."""
    batch: list[Any]
    """Empty in the fused loop."""
    slabs: Any = None
    """See parted.py."""


class Search:
    """A wave of runs. Public methods return NumPy arrays with an axis of runs, unless they say otherwise."""

    def __init__(self, task: Task, plan: Plan, shapes: Any = None) -> None:
        self.task, self._plan, self._shapes = task, plan, shapes or self._shapes_on(task, plan)
        self.size, self.device = plan.wave, plan.devices[0]
        self.loops = plan.loops
        """Whether it takes generations by `loop`, and not by `tell`."""
        self.own_runs, self.is_a_share = plan.own_runs(task.count), plan.processes > 1
        """The indices of all this process's runs, and whether other processes have the rest."""
        self.is_in_step = plan.mesh is not None and plan.mesh.is_multi_process
        """Whether several hosts make each call together."""
        self._x64 = _is_wide(task)
        self._shared, self._split = plan.shardings(task.count)
        if plan.devices[0] not in jax.local_devices(backend=plan.devices[0].platform):
            task = jax.device_get(task)  # on its way to `without_hand_over`; this copies nothing
        with jax.enable_x64(self._x64):
            search, args = jax.device_put(task.search, self._shared), tuple(map(self._placed, task.args))
        self._task = search.with_functions(task, args)
        self._search, self._args = jax.tree.leaves(search), jax.tree.leaves(args)
        self._packing = Packing(self._shapes[1], plan.chunk, tight=not plan.fused)
        self._places, self._buffers = self._packing.places, len(self._packing.buffers)
        self.rows, self._batch = len(self._shapes[1].x), jax.tree.structure(self._shapes[2])
        self._answer = jax.tree.structure(blank_answer(task, self._shapes[1]))
        # Unless the caller is checking or debugging, a generation can skip a few costly precautions.
        checks = [value for name, value in jax.config.values.items() if name.startswith(_CHECKS)]
        self._careful = any(check not in (None, False, "allow") for check in checks)
        self._fetch: Callable[[Any], Any] = jax.device_get if self._careful else np.asarray
        self._programs = Workshop(self._source, self._split, functools.partial(_tracing, self.task, plan))
        self._pool: ThreadPoolExecutor | None = None
        self._chunks: list[Chunk] = []
        """Only ever replaced whole, so that it survives an interrupt."""

    @classmethod
    def within_memory(cls, task: Task, plan: Plan, is_final: bool = True) -> Self:
        """The largest that fits. The state gives a first size, and XLA's report the last word.

        Unless the task `is_final`, only its first rows are compiled for.
        """
        runs, shapes, device = len(plan.own_runs(task.count)), cls._shapes_on(task, plan), plan.devices[0]
        memory.require_state(kept := cls._bytes_kept(shapes), task, device)
        plan = plan.divided(runs, kept, plan.room // (memory.WORKING_COPIES * kept))
        while True:
            search, shares = cls(task, plan, shapes), len(plan.devices)
            search._compile(*search._usual if is_final else ["init"])
            needed = max(each.working_bytes for each in search._programs.ready.values())
            needed = plan.wave * kept // shares + plan.threads * needed
            if shares > 1 and any(each.calls_lapack for each in search._programs.ready.values()):
                # CPU devices share XLA's threads, so their calls would deadlock.
                plan = dataclasses.replace(plan, devices=plan.devices[:1]).divided(runs, kept, plan.wave)
            elif needed > plan.room and plan.wave > shares:
                plan = plan.divided(runs, kept, plan.wave // shares * plan.room // needed)
            elif task.fun and (cut := plan.in_smaller_pieces(search.rows, needed)):
                plan = cut
            else:
                memory.require(needed, device=device)
                return search

    def with_task(self, task: Task) -> Self:
        """A search of the same size on the same devices, as yet with no programs."""
        return type(self)(task, self._plan)

    def begun_again(self, task: Task) -> Self:
        """These runs, for a task with other numbers of values. What has another shape there begins anew."""
        search = self.with_task(task)
        search._programs.seconds = self.compiling
        search._compile(*search._usual)
        search.start(self.indices)
        if self.read(lambda state: state.run.generation).any():
            search.start(self.indices, with_leaves_of(self.export(), search.export()))
        return search

    @property
    def compiling(self) -> float:
        """The seconds that have gone on it."""
        return self._programs.seconds

    def start(self, indices: np.ndarray, saved: State | None = None) -> None:
        """Begin these runs, or go on from their exported states. Negative indices are padding."""
        chunks = []
        for part in self._parts:
            own = self._put(indices[part])
            chunks.append(self._begun(own) if saved is None else self._restored(own, take(saved, part)))
        self.indices, self._chunks = indices, chunks

    def compile_all(self) -> None:
        """Also what a run may never need, so that no generation waits for it."""

    def close(self) -> None:
        """Let go of any threads."""
        if self._pool is not None:
            self._pool.shutdown(wait=False, cancel_futures=True)

    # Generations.

    @property
    def stride(self) -> int:
        """How many generations `loop` last took at once, in this job or an earlier one."""
        return self._programs[self._looped].stride if self.loops else 1

    def loop(self, generations: int) -> None:
        """At most so many."""
        self._programs[self._looped].stride = generations

        def looped(chunk: Chunk) -> Chunk:
            with self._running():
                return self._looping(chunk, generations)

        # Even one chunk goes to a thread, which leaves this one free for Ctrl-C.
        threads = 1 if self._programs[self._looped].calls_out else self._plan.threads
        self._pool = self._pool or ThreadPoolExecutor(threads)
        futures = [self._pool.submit(looped, chunk) for chunk in self._chunks]
        try:
            self._chunks = [future.result() for future in futures]
        except KeyboardInterrupt:
            if self._plan.in_place:  # the old buffers are gone
                self._chunks = [future.result() for future in futures]
            raise
        finally:
            for future in futures:
                future.cancel()

    @property
    def batch(self) -> list[Any]:
        """The leaves of a `Batch`, on the device. Each generation has a new list."""
        return self._chunks[0].batch

    def ask(self) -> Batch:
        """That batch."""
        return jax.tree.unflatten(self._batch, map(self._fetch, self.batch))

    def evaluate(self) -> Answer:
        """The JAX function's answers to it, on the device."""
        return self._evaluated(self._chunks[0].indices, self.batch)

    def evaluate_for(self, other: "Search", last: list[Any]) -> Answer:
        """Those to another search's batch or this one's, with these arrays as the last of its `args`."""
        args = [*self._args[: len(self._args) - len(last)], *jax.device_put(last, self._shared)]
        with self._running_if_needed():
            leaves = self._programs["evaluate"].call(*args, other._chunks[0].indices, *other.batch)
        return jax.tree.unflatten(self._answer, leaves)

    def tell(self, answer: Answer, free: np.ndarray | None = None, only: np.ndarray | None = None) -> None:
        """Take the answers: to the whole batch, or as if it had had `only` some rows."""
        self._chunks = [self._told(answer, free, only)]

    def edit(self, change: Callable[[State, slice], State]) -> None:
        """Change the states in NumPy, some runs at a time. Their batch stays."""
        pairs = zip(self._chunks, self._parts, strict=True)
        self._chunks = [
            self._edited(chunk, lambda state, part=part: change(state, part)) for chunk, part in pairs
        ]

    def pace(self, horizons: np.ndarray) -> None:
        """Tell each run of a timed job how many evaluations it is likely to reach."""
        self.edit(lambda state, part: stacked(self.task).paced(state, horizons[part]))

    # Reading the runs.

    def read(self, pick: Callable[[State], Any]) -> np.ndarray:
        """One array of the state."""
        if len(self._chunks) == 1:
            return self._packing.read(self._chunks[0].buffers, pick(self._places), self._fetch)
        return join(
            [self._packing.read(chunk.buffers, pick(self._places), self._fetch) for chunk in self._chunks]
        )

    @property
    def is_running(self) -> bool:
        """Whether any run goes on, which is the status 0."""
        return bool(np.count_nonzero(self.read(_STATUS)) < self.size)

    def result(self, answer: Answer | None = None, free: Any = None, only: Any = None) -> Any:
        """Each run's result so far or, without moving it on, as it would be after such a `tell`."""
        before = join([*map(self._result, self._chunks)])
        if answer is None:
            return before
        after = self._result(self._told(answer, free, only))
        return jax.tree.map(lambda new, old: np.where(only.any(1), new.T, old.T).T, after, before)

    def export(self) -> State:
        """All that `start` needs to go on."""
        return join([*map(self._exported, self._chunks)])

    def first_rows(self) -> np.ndarray:
        """The points with which run 0 begins, or their centre."""
        x = self._first_batch(np.zeros(1, np.int32))[1].x
        return self._fetch(x.centre)[:1] if self.task.factored else self._fetch(x)[0]

    def answers(self, runs: np.ndarray, x: np.ndarray) -> Answer:
        """A JAX function's at some points of each run, with the keys and arguments of its first batch."""
        chunks, count, rows = [], x.shape[1], np.arange(1 if self.task.factored else self.rows)

        def at(points: np.ndarray, indices: Any, batch: Batch) -> Answer:
            given = self._put(points)
            if self.task.factored:
                centre, still = self._put((points[:, 0], 0 * self._fetch(batch.x.amplitude)))
                given = dataclasses.replace(batch.x, centre=centre, amplitude=still)
            answer = self._evaluated(indices, jax.tree.leaves(batch._replace(x=given)))
            answer = dataclasses.replace(answer, carry=None)
            return jax.tree.map(lambda part: self._fetch(part)[:, : len(rows)], answer)

        for first in range(0, len(runs), self._plan.chunk):
            own = np.arange(first, first + self._plan.chunk) % len(runs)
            begun = self._first_batch(runs[own])
            answers = [at(x[own][:, (i + rows) % count], *begun) for i in range(0, count, len(rows))]
            chunks.append(jax.tree.map(lambda *parts: np.concatenate(parts, 1)[:, :count], *answers))
        return take(join(chunks), slice(len(runs)))

    # One chunk at a time.

    def _begun(self, indices: Any) -> Chunk:
        outputs = self._call("init", indices)
        return Chunk(indices, outputs[: self._buffers], outputs[self._buffers :])

    def _restored(self, indices: Any, state: State) -> Chunk:
        buffers = self._put(self._packing.pack(state, np))
        return Chunk(indices, buffers, [] if self._plan.fused else self._call("ask", indices, *buffers))

    def _looping(self, chunk: Chunk, generations: int) -> Chunk:
        shared = (*self._search, *self._args, jax.device_put(np.int32(generations), self._shared))
        buffers = self._programs["loop"].call(*shared, chunk.indices, *chunk.buffers)
        return chunk._replace(buffers=jax.block_until_ready(buffers))

    def _first_batch(self, runs: np.ndarray) -> tuple[Any, Batch]:
        own, buffers, batch, _ = self._begun(self._put(np.resize(runs, self._plan.chunk)))
        batch = self._call("ask", own, *buffers) if self._plan.fused else batch
        return own, jax.tree.unflatten(self._batch, batch)

    def _evaluated(self, indices: Any, batch: list[Any]) -> Answer:
        return jax.tree.unflatten(self._answer, self._call("evaluate", indices, *batch))

    def _told(self, answer: Answer, free: np.ndarray | None, only: np.ndarray | None) -> Chunk:
        (chunk,), leaves = self._chunks, jax.tree.leaves((answer, free))
        if only is not None:
            chunk = self._edited(chunk, lambda state: dataclasses.replace(state, live=only))
        return self._after(chunk, self._put(leaves) if self._careful else leaves)

    def _after(self, chunk: Chunk, answer: list[Any]) -> Chunk:
        outputs = self._call("tell", chunk.indices, *chunk.buffers, *answer)
        return Chunk(chunk.indices, outputs[: self._buffers], outputs[self._buffers :])

    def _result(self, chunk: Chunk) -> Any:
        leaves = self._call("result", chunk.indices, *chunk.buffers)
        return jax.tree.unflatten(jax.tree.structure(self._shapes[3]), map(self._fetch, leaves))

    def _unpacked(self, chunk: Chunk) -> State:
        return self._packing.unpack([*map(self._fetch, chunk.buffers)])

    def _exported(self, chunk: Chunk) -> State:
        return self._unpacked(chunk)

    def _edited(self, chunk: Chunk, change: Callable[..., State]) -> Chunk:
        changed = self._put(self._packing.changed(state := self._unpacked(chunk), change(state)))
        return chunk._replace(
            buffers=[changed.get(number, each) for number, each in enumerate(chunk.buffers)]
        )

    @property
    def _parts(self) -> list[slice]:
        return [slice(first, first + self._plan.chunk) for first in range(0, self.size, self._plan.chunk)]

    # Devices and programs.

    @classmethod
    def _shapes_on(cls, task: Task, plan: Plan) -> Any:
        with _tracing(task, plan):
            return cls._shapes_of(task)

    @classmethod
    def _shapes_of(cls, task: Task) -> Any:
        return shapes_of(task)

    @classmethod
    def _bytes_kept(cls, shapes: Any) -> int:
        return size_in_bytes(shapes[1])

    @property
    def _looped(self) -> str:
        """The program that holds the objective."""
        return "loop"

    @property
    def _usual(self) -> list[str]:
        """The programs that every such job needs, the slowest to compile first."""
        steps = ["loop"] if self._plan.fused else ["tell", "evaluate"] if self.task.fun else ["tell"]
        return [*steps, "init", "result"]

    def _placed(self, operand: Any) -> Any:
        """Data that the caller has spread over a mesh stays as it is."""
        on_mesh = getattr(getattr(operand, "sharding", None), "mesh", ()) == self._plan.mesh
        return operand if on_mesh and not is_per_run(operand) else jax.device_put(operand, self._shared)

    def _put(self, arrays: Any) -> Any:
        with jax.enable_x64(self._x64):
            return jax.device_put(arrays, self._split)

    def _call(self, name: str, *own: Any) -> list[Any]:
        call, shared = self._programs[name].call, self._args if name == "evaluate" else self._search
        if not self._careful and jax.enable_x64.value == self._x64:
            return call(*shared, *own)
        with self._running_if_needed():
            return call(*shared, *own)

    def _compile(self, *names: str) -> None:
        self._programs.order(*names, wait_for=names)

    def _source(self, name: str) -> Source:
        return program(name, self._task, self._plan, self._shapes, self._packing)

    def _running_if_needed(self) -> Any:
        return self._running() if self._careful else jax.enable_x64(self._x64)

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        """The caller's settings may be local to its thread."""
        with jax.enable_x64(self._x64), jax.disable_jit(False), nans_allowed():
            yield


def shapes_on(task: Task) -> Any:
    """`shapes_of`, under the settings that its programs will have if Python gives the answers."""
    return Search._shapes_on(task, plans.for_python(task, None))


@contextlib.contextmanager
def on_the_host(is_wide: bool) -> Iterator[None]:
    """For a little work on NumPy's arrays, on the CPU, whatever the caller's settings."""
    x64 = jax.enable_x64(is_wide or jax.config.read("jax_enable_x64"))
    with (
        tracing_under(None),
        x64,
        memory.beside(memory.cpu_device()),
        for_cpu(True),
        jax.transfer_guard("allow"),
    ):
        yield


@contextlib.contextmanager
def _tracing(task: Task, plan: Plan) -> Iterator[None]:
    device, is_cpu = plan.devices[0], plan.devices[0].platform == "cpu"
    with tracing_under(plan.mesh), jax.enable_x64(_is_wide(task)), memory.beside(device), for_cpu(is_cpu):
        yield


def _is_wide(task: Task) -> bool:
    """A host function's search is in float64, whatever JAX's mode."""
    return bool(jax.config.read("jax_enable_x64") or task.space.dtype == np.float64)
