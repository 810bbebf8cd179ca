"""A search whose algorithm's moves are programs of their own (slabs.py), with Python between them.

The layers round the algorithm are small programs, for the job's own number of runs. Each of their steps is
traced twice: once as far as the moves, to hand over what they need, and once to go on with what they made.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojax_suite.core.answer import Answer
from evojax_suite.core.moves import COMMON, GIVEN, Agenda, Entries, InMoves, played_by
from evojax_suite.core.per_run import share_of
from evojax_suite.core.state import State
from evojax_suite.core.task import Task
from evojax_suite.core.trees import join, size_in_bytes, take
from evojax_suite.engine import steps
from evojax_suite.engine.compiler import Source
from evojax_suite.engine.digest import digest
from evojax_suite.engine.plan import Plan
from evojax_suite.engine.programs import shapes_of
from evojax_suite.engine.search import Chunk, Search
from evojax_suite.engine.slabs import Moves, Slab
from evojax_suite.kernels.fusion import fusion_barrier

_HANDING_OVER = {"init": "before init", "tell": "before tell"}


class Parted(Search):
    """A chunk's own buffers hold all of the state but the algorithm's own, which is in its slabs."""

    def __init__(self, task: Task, plan: Plan, shapes: Any = None) -> None:
        super().__init__(task, plan, shapes)
        moves, self._usual_moves = task.optimizer.moves(self._shapes[1].run)
        state, inputs = self._shapes[4]
        self._moves = Moves(moves, state, inputs, f"i{task.space.dtype.itemsize}", self._split)
        self._entries, self._inputs = [*state], {"init": [*inputs], "tell": [GIVEN]}
        self._counts = [len(range(plan.chunk)[part]) for part in self._spans]

    def with_task(self, task: Task) -> Any:
        if isinstance(task.optimizer, InMoves):
            return super().with_task(task)
        return Search(task, replace(self._plan, parted=False))

    @classmethod
    def _shapes_of(cls, task: Task) -> Any:
        return shapes_of(task, _outputs)

    @classmethod
    def _bytes_kept(cls, shapes: Any) -> int:
        return size_in_bytes((shapes[1], shapes[4]))

    @property
    def _usual(self) -> list[str]:
        own = ["onward"] * self._plan.chains + ["evaluate"] * bool(self.task.fun)
        return ["before tell", "tell", *own, "before init", "init", "result"]

    def _compile(self, *names: str) -> None:
        """The job can begin while the moves that it will need are still being compiled."""
        self._programs.order(*self._usual_moves if "tell" in names else (), *names, wait_for=names)

    @property
    def _looped(self) -> str:
        return "evaluate"

    def _looping(self, chunk: Chunk, generations: int) -> Chunk:
        chunk = chunk._replace(slabs=jax.device_put(chunk.slabs, may_alias=False))  # see `tell`
        answer = handed = None
        for left in reversed(range(generations)):
            if self._packing.read(chunk.buffers, self._places.status, self._fetch).all():
                break
            answer = answer or self._call("evaluate", chunk.indices, *chunk.batch)
            if not (left and self._plan.chains):
                chunk, answer = self._stepped("tell", chunk, answer, handed), None
                continue
            slabs, common = self._played("tell", chunk, answer, handed)
            own = *self._args, chunk.indices, *chunk.buffers, *answer, *common
            outputs = iter(self._call("onward", *own))
            buffers, batch, answer = ([next(outputs) for _ in like] for like in (*chunk[1:3], answer))
            chunk, handed = Chunk(chunk.indices, buffers, batch, slabs), outputs
        return chunk

    def tell(self, answer: Answer, free: np.ndarray | None = None, only: np.ndarray | None = None) -> None:
        """Moves use up a slab's buffers, so Ctrl-C would leave no state but for a copy of their rows."""
        self._copies: dict[tuple[int, str], list[np.ndarray]] = {}
        chunks = self._chunks
        try:
            super().tell(answer, free, only)
        except BaseException:
            self._chunks = [self._as_it_was(chunks[0])]
            raise

    def result(self, answer: Answer | None = None, free: Any = None, only: Any = None) -> Any:
        if answer is None:
            return super().result()
        self._copies = {}
        try:
            return super().result(answer, free, only)
        finally:
            self._chunks = [self._as_it_was(self._chunks[0])]

    # One chunk at a time.

    def _begun(self, indices: Any) -> Chunk:
        return self._stepped("init", Chunk(indices, [], [], [{} for _ in self._spans]), [])

    def _after(self, chunk: Chunk, answer: list[Any]) -> Chunk:
        return self._stepped("tell", chunk, answer, note=self._copy)

    def _stepped(
        self, step: str, chunk: Chunk, answer: list[Any], handed: Any = None, note: Any = None
    ) -> Chunk:
        slabs, common = self._played(step, chunk, answer, handed, note)
        outputs = self._call(step, chunk.indices, *chunk.buffers, *answer, *common)
        return Chunk(chunk.indices, outputs[: self._buffers], outputs[self._buffers :], slabs)

    def _played(
        self, step: str, chunk: Chunk, answer: list[Any], handed: Any, note: Any = None
    ) -> tuple[list[Slab], list[Any]]:
        """The slabs after the step's moves, and their common buffers."""
        slabs, common = [*map(dict, chunk.slabs)], []
        if handed is None:
            before = [buffer for slab in slabs for buffer in slab.get(COMMON, ())]
            handed = iter(self._call(_HANDING_OVER[step], chunk.indices, *chunk.buffers, *answer, *before))
        for number, slab in enumerate(slabs):
            due = next(handed)
            for entry in (COMMON, *self._inputs[step]):
                slab[entry] = [*itertools.islice(handed, self._moves.rows[entry].count)]
            with self._running_if_needed():
                self._moves.play(slab, due, self._programs, note and functools.partial(note, number, slab))
            common += slab[COMMON]
            for entry in self._inputs[step]:
                del slab[entry]
        return slabs, common

    def _copy(self, number: int, slab: Slab, entry: str) -> None:
        if entry != COMMON and (number, entry) not in self._copies:
            count = self._counts[number]
            self._copies[number, entry] = [np.asarray(buffer)[:count].copy() for buffer in slab[entry]]

    def _as_it_was(self, chunk: Chunk) -> Chunk:
        slabs = [*map(dict, chunk.slabs)]
        for (number, entry), rows in self._copies.items():
            slabs[number][entry] = self._put(self._padded(rows, np))
        return chunk._replace(slabs=slabs)

    def _restored(self, indices: Any, state: State) -> Chunk:
        def slab(search: Entries) -> Slab:
            return self._put(
                self._padded({name: self._moves.rows[name].packed(search[name]) for name in search}, np)
            )

        chunk = super()._restored(indices, replace(state, search=None))
        return chunk._replace(slabs=[slab(take(state.search, span)) for span in self._spans])

    def _exported(self, chunk: Chunk) -> State:
        def entry(name: str) -> Any:
            rows = self._moves.rows[name]
            return rows.unpacked(join([
                [self._fetch(buffer)[:count] for buffer in slab[name]] if name in slab else rows.zeros(count)
                for slab, count in zip(chunk.slabs, self._counts, strict=True)
            ]))  # fmt: skip

        return replace(self._unpacked(chunk), search={name: entry(name) for name in self._entries})

    @property
    def _spans(self) -> list[slice]:
        """Each slab's runs, within a chunk."""
        capacity = self._moves.capacity
        return [slice(first, first + capacity) for first in range(0, self._plan.chunk, capacity)]

    def _padded(self, tree: Any, xp: Any) -> Any:
        """Arrays of some runs, with as many rows as a slab."""

        def padded(rows: Any) -> Any:
            return xp.pad(rows, [(0, self._moves.capacity - len(rows))] + [(0, 0)] * (rows.ndim - 1))

        return jax.tree.map(padded, tree)

    # Programs.

    def _source(self, name: str) -> Source:
        if name in self._moves:
            return self._moves.source(name)
        if name == "onward":
            return self._onward(*map(self._source, ("tell", "evaluate", "before tell")))
        step = name.removeprefix("before ")
        if step not in _HANDING_OVER:
            source = super()._source(name)
            return source._replace(effort="least") if name == "result" else source
        whole, rows, run = super()._source(step), self._moves.rows, getattr(steps, step)

        def told(indices: Any, *own: Any) -> tuple[Any, ...]:
            """What each run's step takes, besides its task."""
            return (self._packing.unpack(own[0]), *own[1:]) if own else (indices,)

        def of_all_slabs(common: list[Any], indices: Any) -> Any:
            return [jnp.concatenate(each)[: len(indices)] for each in zip(*common, strict=True)]

        def handed(task: Task, common: Any, first: Any, *answer: Any) -> Any:
            old = rows[COMMON].read(common) if common else None
            agenda, _ = _agenda(run, task, replace(first, search={COMMON: old}) if common else first, *answer)
            inputs = [rows[name].copied(agenda.inputs[name]) for name in self._inputs[step]]
            due = jnp.where(first.done, 0, agenda.due) if common else agenda.due
            return due, rows[COMMON].copied(agenda.state[COMMON], common, old), inputs

        def gone_on(task: Task, common: Any, first: Any, *answer: Any) -> State:
            search = {COMMON: rows[COMMON].read(common)}
            with played_by(lambda _: search):
                state = run(task, replace(first, search=search) if answer else first, *answer)
            return replace(state, search=None)

        def before(task: Task, indices: Any, *own: Any) -> Any:
            made = steps.over_runs(handed, task, indices)(
                of_all_slabs(own[-1], indices), *told(indices, *own[:-1])
            )
            return [self._padded(take(made, span), jnp) for span in self._spans]

        def after(task: Task, indices: Any, *own: Any) -> Any:
            state = steps.over_runs(gone_on, task, indices)(
                of_all_slabs(own[-1], indices), *told(indices, *own[:-1])
            )
            return self._packing.pack(state), steps.over_runs(steps.ask, task, indices)(state)

        common = [] if name == "before init" else [rows[COMMON].shapes(self._moves.capacity, self._split)]
        args, effort = (*whole.args, common * len(self._spans)), "least" if step == "init" else "small"
        return Source(after if name == step else before, args, whole.code, effort)

    @staticmethod
    def _onward(tell: Source, evaluate: Source, before: Source) -> Source:
        """All three as one. The barriers keep the objective's code, and so its rounding, what it is alone."""

        def onward(task: Task, args: Any, indices: Any, *own: Any) -> Any:
            buffers, batch = tell.function(task, indices, *own)
            answer = fusion_barrier(evaluate.function(args, indices, batch := fusion_barrier(batch)))
            return buffers, batch, answer, before.function(task, indices, buffers, answer, None, own[-1])

        args = tell.args[0], evaluate.args[0], *tell.args[1:]
        return Source(onward, args, digest(tell.code, evaluate.code), tell.effort)


def _agenda(step: Callable[..., State], *args: Any) -> tuple[Agenda, State]:
    """What the step would have played, and the state that it makes without that."""
    agendas = []

    def noted(agenda: Agenda) -> Entries:
        agendas.append(agenda)
        return {COMMON: agenda.state[COMMON]}

    with played_by(noted):
        state = step(*args)
    return agendas[0], replace(state, search=None)


def _outputs(task: Task, index: Any) -> tuple[Any, ...]:
    agenda, state = _agenda(steps.init, task := share_of(task, index), index)
    return state, steps.ask(task, state), steps.result(task, state), (agenda.state, agenda.inputs)
