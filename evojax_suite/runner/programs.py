"""A job's compiled stages, for one chunk of runs.

A fused job has one program that loops over the generations. Any other has a search that does not know its
objective, so that one compiled search serves every function of the same shape.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, SingleDeviceSharding

from evojax_suite.core import memory
from evojax_suite.core.guest import nans_allowed
from evojax_suite.core.state import total_violation
from evojax_suite.core.status import Status
from evojax_suite.core.trees import size_in_bytes
from evojax_suite.runner import job as jobs
from evojax_suite.runner.compiler import Program, compile_all, tracing
from evojax_suite.runner.job import Carry, Job, is_per_run, over_runs
from evojax_suite.runner.packing import Packing
from evojax_suite.runner.plan import Plan
from evojax_suite.runner.shapes import Shapes, plain_shape, shapes_of
from evojax_suite.storage.digest import digest

_CHECKS = ("jax_transfer_guard", "jax_disable_jit", "jax_debug_nans", "jax_debug_infs")


class Programs:
    """`now` stands for the runs as they are: a list of device buffers that only these methods read."""

    def __init__(self, job: Job, plan: Plan, shapes: Shapes, constrained: bool) -> None:
        if len(plan.devices) > 1 and job.count == 1:
            job = dataclasses.replace(job, row_mesh=Mesh(np.array(plan.devices), ("rows",)))
        self.job, self.plan, self.shapes, self._constrained = job, plan, shapes, constrained
        self._shared: Any = SingleDeviceSharding(plan.devices[0])
        self._split: Any = self._shared
        if mesh := plan.mesh or job.row_mesh:
            self._shared = self._split = NamedSharding(mesh, jax.P())
        elif len(plan.devices) > 1:
            mesh = Mesh(np.array(plan.devices), ("runs",))
            self._shared, self._split = NamedSharding(mesh, jax.P()), NamedSharding(mesh, jax.P("runs"))
        self._packing = Packing(shapes.carry, plan.chunk, tight=not plan.fused)
        self._state = slice(len(self._packing.buffers))
        """The part of `now` that is not the question."""
        search, operands = jax.tree.leaves(job.search), job.operands
        if plan.devices[0] not in jax.local_devices(backend=plan.devices[0].platform):
            search, operands = jax.device_get(
                (search, operands)
            )  # see `without_hand_over`; this copies nothing
        self._search = jax.device_put(search, self._shared)
        self._operands = jax.tree.leaves([jax.device_put(o, self._home(o)) for o in operands])
        self._x64 = jax.config.read("jax_enable_x64")
        # Unless the caller is checking or debugging, a generation can skip a few costly precautions.
        checks = [value for name, value in jax.config.values.items() if name.startswith(_CHECKS)]
        self._careful = any(check not in (None, False, "allow") for check in checks)
        self._fetch = jax.device_get if self._careful else np.asarray
        self._programs: dict[str, Program] = {}

    @classmethod
    def within_memory(cls, job: Job, plan: Plan, constrained: bool) -> Self:
        """For the largest waves that fit. The state gives a first size, and XLA's report the last word."""
        with tracing(plan.mesh):
            shapes = shapes_of(job)
        runs, kept, device = len(plan.own_runs(job.count)), size_in_bytes(shapes.carry), plan.devices[0]
        memory.require(memory.WORKING_COPIES * kept, device=device)
        plan = plan.divided(runs, kept, plan.room // (memory.WORKING_COPIES * kept))
        steps = ["advance"] if plan.fused else ["tell", "evaluate"] if job.objective else ["tell"]
        while True:
            programs, shares = cls(job, plan, shapes, constrained), len(plan.devices)
            programs._compile(*steps, "start", "finish")
            working = max(program.working_bytes for program in programs._programs.values())
            needed = plan.wave * kept // shares + plan.threads * working
            if shares > 1 and any(program.calls_lapack for program in programs._programs.values()):
                # CPU devices share XLA's threads, so their calls would deadlock.
                plan = dataclasses.replace(plan, devices=plan.devices[:1]).divided(runs, kept, plan.wave)
            elif needed > plan.room and plan.wave > shares:
                plan = plan.divided(runs, kept, plan.wave // shares * plan.room // needed)
            else:
                memory.require(needed, device=device)
                return programs

    @property
    def threads(self) -> int:
        """How many chunks may advance at once."""
        return 1 if any(program.calls_out for program in self._programs.values()) else self.plan.threads

    # Running the stages. `indices` has been through `put`.

    def put(self, arrays: Any) -> Any:
        """Arrays with an axis of runs, on the devices."""
        return jax.device_put(arrays, self._split)

    def start(self, indices: Any) -> list[Any]:
        """The runs before their first evaluation."""
        self._compile("start")
        with self._running():
            return self._programs["start"].call(*self._search, indices)

    def advance(self, indices: Any, now: list[Any], generations: int) -> list[Any]:
        """At most so many more generations, with a JAX objective."""
        with self._running():
            if self.plan.fused:
                arrays = (*self._search, *self._operands, jax.device_put(np.int32(generations), self._shared))
                return jax.block_until_ready(self._programs["advance"].call(*arrays, indices, *now))
            evaluate, tell = self._programs["evaluate"].call, self._programs["tell"].call
            for _ in range(generations):
                answers = evaluate(*self._operands, indices, *now[self._state.stop :])
                now = tell(*self._search, indices, *now[self._state], *answers)
                if Status.RUNNING.value not in self.status(now):
                    break
            return now

    def tell(self, indices: Any, now: list[Any], *answers: np.ndarray) -> list[Any]:
        """One generation, from values and any violations that were found on the host."""
        tell = self._programs["tell"].call
        if not self._careful:
            return tell(*self._search, indices, *now[self._state], *answers)
        with self._running():
            return tell(*self._search, indices, *now[self._state], *self.put(answers))

    def result(self, indices: Any, now: list[Any]) -> Any:
        """The runs' results, in NumPy."""
        with self._running():
            leaves = self._programs["finish"].call(*self._search, indices, *now[self._state])
        return jax.tree.unflatten(jax.tree.structure(self.shapes.result), map(self._fetch, leaves))

    def first_answers(self) -> list[np.ndarray]:
        """The objective's values, and any violations, for the first run's first rows."""
        indices = self.put(np.zeros(self.plan.chunk, np.int32))
        now = self.start(indices)
        question = self._ask(indices, now) if self.plan.fused else now[self._state.stop :]
        self._compile("evaluate")
        with self._running():
            answers = self._programs["evaluate"].call(*self._operands, indices, *question)
        return [self._fetch(answer)[0] for answer in answers]

    # Reading and writing the runs, in NumPy.

    def status(self, now: list[Any]) -> np.ndarray:
        return self._packing.read(now, self._packing.places.state.status, self._fetch)

    def evaluations(self, now: list[Any]) -> np.ndarray:
        return self._packing.read(now, self._packing.places.state.run.evaluations, self._fetch)

    def live(self, now: list[Any]) -> np.ndarray:
        return self._packing.read(now, self._packing.places.state.live, self._fetch)

    def question(self, now: list[Any]) -> list[np.ndarray]:
        """The leaves of `Job.question`."""
        return [self._fetch(leaf) for leaf in now[self._state.stop :]]

    def export(self, now: list[Any]) -> Carry:
        return self._packing.unpack([self._fetch(buffer) for buffer in now[self._state]])

    def restore(self, indices: Any, carry: Carry, with_question: bool = True) -> list[Any]:
        now = self.put(self._packing.pack(carry, np))
        return [*now, *self._ask(indices, now)] if with_question and not self.plan.fused else now

    def _ask(self, indices: Any, buffers: list[Any]) -> list[Any]:
        self._compile("ask")
        with self._running():
            return self._programs["ask"].call(*self._search, indices, *buffers)

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        """The caller's settings may be local to its thread."""
        with jax.enable_x64(self._x64), jax.disable_jit(False), nans_allowed():
            yield

    # What is compiled.

    def _home(self, operand: Any) -> Any:
        """Data that the caller has spread over a mesh stays as it is."""
        on_mesh = getattr(getattr(operand, "sharding", None), "mesh", ()) == self.plan.mesh
        return operand.sharding if on_mesh and not is_per_run(operand) else self._shared

    def _compile(self, *names: str) -> None:
        if missing := [name for name in names if name not in self._programs]:
            with tracing(self.plan.mesh):
                self._programs |= compile_all({name: self._stage(name) for name in missing}, self._split)

    def _stage(self, name: str) -> Any:
        """What `compile_all` needs. A stage takes what all runs share, then what has an axis of runs."""
        job, packing, state = self.job, self._packing, self.shapes.carry.state

        def shaped(like: Any, arrays: list[Any]) -> Any:
            shapes = (plain_shape(array).update(sharding=array.sharding) for array in arrays)
            return jax.tree.unflatten(jax.tree.structure(like), shapes)

        def each_run(shape: tuple[int, ...], dtype: Any) -> Any:
            return jax.ShapeDtypeStruct((self.plan.chunk, *shape), dtype, sharding=self._split)

        shared: Any = shaped(job.search, self._search)
        own = [
            each_run((), np.int32),
            [each_run(buffer.shape[1:], buffer.dtype) for buffer in packing.buffers],
        ]
        function: Any = functools.partial(_STAGES[name], packing, self.plan.fused)
        if name == "start":
            del own[1]
        elif name == "tell":
            violation = each_run(state.live.shape, state.x.dtype) if self._constrained else None
            own += [each_run((*state.live.shape, *state.sign.shape), state.x.dtype), violation]
        elif name == "evaluate":
            shared = shaped(job.operands, self._operands)
            own[1] = jax.tree.map(lambda leaf: each_run(leaf.shape, leaf.dtype), self.shapes.question)
            function = functools.partial(_evaluate, job.objective, job.row_mesh)
        elif name == "advance":
            count = jax.ShapeDtypeStruct((), np.int32, sharding=self._shared)
            shared = shared, shaped(job.operands, self._operands), count
            function = functools.partial(_advance, packing, job.objective, job.row_mesh)
        if self._split != self._shared:
            specs = {"in_specs": (jax.P(), *[self._split.spec] * len(own)), "out_specs": self._split.spec}
            function = jax.shard_map(function, mesh=self._split.mesh, check_vma=False, **specs)
        per_run = [is_per_run(operand) for operand in job.operands]
        objective = (job.objective, job.row_mesh, per_run) if name in ("advance", "evaluate") else None
        return function, (shared, *own), digest(self.shapes.code, self.plan.fused, objective)


def _start(packing: Packing, fused: bool, job: Job, indices: Any) -> Any:
    return _packed(packing, fused, job, indices, jobs.start(job, indices))


def _ask(packing: Packing, fused: bool, job: Job, indices: Any, buffers: Any) -> Any:
    return over_runs(Job.question, job, indices)(packing.unpack(buffers).state)


def _evaluate(objective: Any, row_mesh: Any, operands: Any, indices: Any, question: Any) -> Any:
    answer = functools.partial(jobs.answer, objective, row_mesh)
    values, constraints = over_runs(answer, operands, indices)(*question)
    return values, total_violation(constraints)


def _tell(packing: Packing, fused: bool, job: Job, indices: Any, buffers: Any, *answers: Any) -> Any:
    carry = over_runs(Job.learn, job, indices)(packing.unpack(buffers), *answers)
    return _packed(packing, fused, job, indices, carry)


def _advance(packing: Packing, objective: Any, row_mesh: Any, shared: Any, indices: Any, buffers: Any) -> Any:
    search, operands, generations = shared
    job = dataclasses.replace(search, objective=objective, operands=operands, row_mesh=row_mesh)
    return packing.pack(jobs.advance(job, indices, packing.unpack(buffers), generations))


def _finish(packing: Packing, fused: bool, job: Job, indices: Any, buffers: Any) -> Any:
    return jobs.finish(job, indices, packing.unpack(buffers))


def _packed(packing: Packing, fused: bool, job: Job, indices: Any, carry: Carry) -> Any:
    return packing.pack(carry), None if fused else over_runs(Job.question, job, indices)(carry.state)


_STAGES: dict[str, Any] = {
    "start": _start, "ask": _ask, "evaluate": _evaluate, "tell": _tell, "advance": _advance, "finish": _finish
}  # fmt: skip
