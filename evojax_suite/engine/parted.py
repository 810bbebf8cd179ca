"""A search whose algorithm's moves are programs of their own (slabs.py), with Python between them."""

import functools
import itertools
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from evojax_suite.core.answer import Answer
from evojax_suite.core.moves import COMMON, Entries, InMoves
from evojax_suite.core.state import State
from evojax_suite.core.task import Task
from evojax_suite.core.trees import join, size_in_bytes, take
from evojax_suite.engine import cache, handover
from evojax_suite.engine.compiler import Source
from evojax_suite.engine.digest import digest
from evojax_suite.engine.plan import Plan
from evojax_suite.engine.programs import shapes_of
from evojax_suite.engine.search import Chunk, Search
from evojax_suite.engine.slabs import Moves, Slab


class Parted(Search):
    """A chunk's own buffers hold all of the state but the algorithm's own, which is in its slabs."""

    def __init__(self, task: Task, plan: Plan, shapes: Any = None) -> None:
        super().__init__(task, plan, shapes)
        moves, self._usual_moves = task.optimizer.moves(self._shapes[1].run)
        (state, inputs), word = self._shapes[4], f"i{task.space.dtype.itemsize}"
        name = digest("moves", self._shapes[0], self._split, id(self.device.client))
        self._moves: Moves = cache.recall(name) or Moves(moves, state, inputs, word, self._split)
        cache.remember(name, self._moves)
        self._spans = self._moves.spans(plan.chunk)
        self._counts = [len(range(plan.chunk)[span]) for span in self._spans]
        self._copies: dict[tuple[int, str], list[np.ndarray]] = {}
        """By slab and entry, the rows that the generation under way has overwritten."""

    def with_task(self, task: Task) -> Any:
        if isinstance(task.optimizer, InMoves):
            return super().with_task(task)
        return Search(task, replace(self._plan, parted=False))

    @classmethod
    def _shapes_of(cls, task: Task) -> Any:
        return shapes_of(replace(task, optimizer=task.optimizer.unpruned()), handover.outputs)

    @classmethod
    def _bytes_kept(cls, shapes: Any) -> int:
        return size_in_bytes((shapes[1], shapes[4]))

    @property
    def _usual(self) -> list[str]:
        own = ["onward"] * self._plan.chains + ["evaluate"] * bool(self.task.fun)
        return ["before tell", "tell", *own, "before init", "init", "result"]

    def _compile(self, *names: str) -> None:
        """The moves that the job will likely need are begun too, and awaited only when they are due."""
        self._programs.order(*self._usual_moves if "tell" in names else (), *names, wait_for=names)

    def compile_all(self) -> None:
        moves, entries = self.task.optimizer.moves(self._shapes[1].run)[0], self._moves.rows.keys()
        names = [*dict.fromkeys(move.program for move in moves if entries >= {*move.uses})]
        self._programs.order(*names, wait_for=names)

    @property
    def _looped(self) -> str:
        return "evaluate"

    def _looping(self, chunk: Chunk, generations: int) -> Chunk:
        chunk = chunk._replace(slabs=jax.device_put(chunk.slabs, may_alias=False))  # see `tell`
        answer = handed = None  # for the batch that is open, if "onward" has worked them out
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
        self._copies, chunks = {}, self._chunks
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
            handed = iter(self._call(f"before {step}", chunk.indices, *chunk.buffers, *answer, *before))
        for number, slab in enumerate(slabs):
            due = next(handed)
            for entry in (COMMON, *self._moves.inputs(step)):
                slab[entry] = [*itertools.islice(handed, self._moves.rows[entry].count)]
            with self._running_if_needed():
                self._moves.play(slab, due, self._programs, note and functools.partial(note, number, slab))
            common += slab[COMMON]
            for entry in self._moves.inputs(step):
                del slab[entry]
        return slabs, common

    def _copy(self, number: int, slab: Slab, entry: str) -> None:
        if entry != COMMON and (number, entry) not in self._copies:
            count = self._counts[number]
            self._copies[number, entry] = [np.asarray(buffer)[:count].copy() for buffer in slab[entry]]

    def _as_it_was(self, chunk: Chunk) -> Chunk:
        slabs = [*map(dict, chunk.slabs)]
        for (number, entry), rows in self._copies.items():
            slabs[number][entry] = self._put(self._moves.padded(rows, np))
        return chunk._replace(slabs=slabs)

    def _restored(self, indices: Any, state: State) -> Chunk:
        def slab(search: Entries) -> Slab:
            return self._put(
                self._moves.padded({name: self._moves.rows[name].packed(search[name]) for name in search}, np)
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

        return replace(self._unpacked(chunk), search={name: entry(name) for name in self._shapes[4][0]})

    def _source(self, name: str) -> Source:
        def halves(step: str) -> handover.Halves:
            whole = Search._source(self, step)
            return handover.Halves(step, whole, self._moves, self._packing, self._plan.chunk)

        if name in self._moves:
            return self._moves.source(name)
        if name == "onward":
            return handover.chained(halves("tell"), self._source("evaluate"))
        if name in ("init", "tell"):
            return halves(name).after()
        if name.startswith("before "):
            return halves(name.removeprefix("before ")).before()
        source, has_covariances = super()._source(name), self.task.loss and self._plan.threaded
        is_quick = name == "result" and self._moves.is_small and not has_covariances
        return source._replace(effort="least") if is_quick else source
