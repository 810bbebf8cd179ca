"""The layers round an algorithm in parts, as small programs for a job's own number of runs.

"init" and "tell" are each traced twice: as far as the moves, to hand over what those need, and again to go on
with what they made.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from evojax_suite.core.moves import COMMON, Agenda, Entries, played_by
from evojax_suite.core.per_run import share_of
from evojax_suite.core.state import State
from evojax_suite.core.task import Task
from evojax_suite.core.trees import take
from evojax_suite.engine import steps
from evojax_suite.engine.compiler import Source
from evojax_suite.engine.digest import digest
from evojax_suite.engine.packing import Packing
from evojax_suite.engine.slabs import Moves
from evojax_suite.kernels.fusion import fusion_barrier


def outputs(task: Task, index: Any) -> tuple[Any, ...]:
    """For `shapes_of`: a state without its search, a batch, a result, and the entries that moves use."""
    agenda, state = _agenda(steps.init, task := share_of(task, index), index)
    return state, steps.ask(task, state), steps.result(task, state), (agenda.state, agenda.inputs)


@dataclasses.dataclass(frozen=True)
class Halves:
    """Of one step. Each takes the whole step's arguments, and then every slab's common buffers."""

    step: str
    whole: Source
    moves: Moves
    packing: Packing
    runs: int

    def before(self) -> Source:
        """It gives, for each slab, what is due, the common buffers, and those of the inputs."""
        rows = self.moves.rows

        def handed(task: Task, common: Any, first: Any, *answer: Any) -> Any:
            old = rows[COMMON].read(common) if common else None
            first = replace(first, search={COMMON: old}) if common else first
            agenda, _ = _agenda(getattr(steps, self.step), task, first, *answer)
            due = jnp.where(first.rests, 0, agenda.due) if common else agenda.due
            inputs = [rows[name].copied(agenda.inputs[name]) for name in self.moves.inputs(self.step)]
            return due, rows[COMMON].copied(agenda.state[COMMON], common, old), inputs

        def before(*args: Any) -> Any:
            made = self._over_runs(handed, *args)
            return [self.moves.padded(take(made, span), jnp) for span in self.moves.spans(self.runs)]

        return self._source(before, has_common=self.step == "tell")

    def after(self) -> Source:
        """It gives what the whole step would."""

        def gone_on(task: Task, common: Any, first: Any, *answer: Any) -> State:
            search = {COMMON: self.moves.rows[COMMON].read(common)}
            first = replace(first, search=search) if answer else first
            with played_by(lambda _: search):
                return replace(getattr(steps, self.step)(task, first, *answer), search=None)

        def after(task: Task, indices: Any, *own: Any) -> Any:
            state = self._over_runs(gone_on, task, indices, *own)
            return self.packing.pack(state), steps.over_runs(steps.ask, task, indices)(state)

        return self._source(after, has_common=True)

    def _over_runs(self, function: Callable[..., Any], task: Task, indices: Any, *own: Any) -> Any:
        common = [jnp.concatenate(each)[: self.runs] for each in zip(*own[-1], strict=True)]
        told = (self.packing.unpack(own[0]), *own[1:-1]) if self.step == "tell" else (indices,)
        return steps.over_runs(function, task, indices)(common, *told)

    def _source(self, function: Callable[..., Any], has_common: bool) -> Source:
        common = [self.moves.shapes(COMMON) for _ in self.moves.spans(self.runs) if has_common]
        effort = "least" if self.step == "init" and self.moves.is_small else "small"
        return Source(function, (*self.whole.args, common), self.whole.code, effort)


def chained(tell: Halves, evaluate: Source) -> Source:
    """From one generation's moves to the next one's: it gives the outputs of all three programs between."""
    after, before = tell.after(), tell.before()

    def onward(task: Task, args: Any, indices: Any, *own: Any) -> Any:
        buffers, batch = after.function(task, indices, *own)
        # The barriers keep the objective's code, and so its rounding, what it is alone.
        answer = fusion_barrier(evaluate.function(args, indices, batch := fusion_barrier(batch)))
        return buffers, batch, answer, before.function(task, indices, buffers, answer, None, own[-1])

    args = after.args[0], evaluate.args[0], *after.args[1:]
    return Source(onward, args, digest(after.code, evaluate.code), after.effort)


def _agenda(step: Callable[..., State], *args: Any) -> tuple[Agenda, State]:
    """What the step would have played, and the state that it makes without that."""
    agendas = []

    def noted(agenda: Agenda) -> Entries:
        agendas.append(agenda)
        return {COMMON: agenda.state[COMMON]}

    with played_by(noted):
        state = step(*args)
    return agendas[0], replace(state, search=None)
