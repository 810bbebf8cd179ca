"""The default's generation as moves: a part learns, the schedule may hand over, and a part proposes."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.algorithms.portfolio import schedule as schedules
from evojax_suite.algorithms.portfolio.part import Adviser, Chore, Part, Turn
from evojax_suite.algorithms.portfolio.schedule import Schedule, Stage, Verdict
from evojax_suite.core.moves import COMMON, GIVEN, Agenda, Entries, Move
from evojax_suite.core.trees import pytree
from evojax_suite.kernels import random


@pytree
class Common:
    schedule: Schedule
    verdict: Verdict
    """The latest."""
    rows: Array
    wanted: Array


@dataclasses.dataclass(frozen=True)
class Team:
    """A job's parts and their advisers."""

    parts: tuple[Part[Any], ...]
    advisers: tuple[Adviser, ...]

    @property
    def stages(self) -> set[Stage]:
        """Those that it has a part for."""
        return {stage for part in self.parts for stage in part.stages}

    @property
    def moves(self) -> list[Move]:
        """In their order."""
        return [move for move, _, _ in self._plan]

    def begun(self, schedule: Schedule, turn: Turn, known: Any, first: set[Stage]) -> Agenda:
        """What leads to the first batch, in one of the `first` stages."""
        verdict = _typed(Verdict(over=False), turn)
        common = Common(schedule=schedule, verdict=verdict, rows=turn.told.x, wanted=jnp.ones(turn.rows, bool))
        events = {"open"} if known is None else {"open", "recall"}
        inputs = {GIVEN: turn} | ({} if known is None else {"known": known})
        state = {COMMON: common} | _blanks(self, replace(turn, schedule=schedule))
        return Agenda(self.moves, state, inputs, self._due(events, schedule), self._possible(events, first))

    def told(self, state: Entries, turn: Turn, stages: set[Stage]) -> Agenda:
        """What leads from `turn.told` to the next batch, in a run that never leaves these stages."""
        schedule = state[COMMON].schedule.after(turn.told.score, turn.run.best.score)
        state = state | {COMMON: replace(state[COMMON], schedule=schedule)}
        possible = self._possible({"learn", "end", "open"}, stages)
        return Agenda(self.moves, state, {GIVEN: turn}, self._due({"learn"}, schedule), possible)

    def key(self, key: Array, move: str) -> Array:
        """The one for the move of this name."""
        return random.fold_in(key, [each.name for each in self.moves].index(move))

    @functools.cached_property
    def _plan(self) -> list[tuple[Move, set[str], tuple[Stage, ...]]]:
        """Each move, the events after which it is due, and in which stages."""
        learning, opening, proposing = [], [], []
        for part in self.parts:
            chores = [(chore.before, self._chore(part, chore)) for chore in part.chores]
            learns = [*(move for before, move in chores if before == "learn"), self._move(_learn, part)]
            proposes = [*(move for before, move in chores if before == "propose"), self._move(_propose, part)]
            proposes[-1] = replace(proposes[-1], is_rare=part.is_costly)
            learning += [(move, {"learn"}, part.stages) for move in learns]
            opening += [(self._move(_open, part), {"open"}, part.stages)]
            proposing += [(move, {"learn", "open"}, part.stages) for move in proposes]
        advising = [
            (replace(self._move(_advise, each), uses=each.uses + ("known",) * (each.after == "recall")), {each.after}, each.stages)
            for each in self.advisers
        ]
        follow = Move("schedule", "schedule", (), functools.partial(self._made, "schedule", _follow, self))
        return [*learning, (follow, {"end"}, tuple(Stage)), *opening, *advising, *proposing]

    def _move(self, step: Callable[..., Any], member: Any) -> Move:
        name = member.name + step.__name__
        return Move(name, member.name, (member.name,), functools.partial(self._made, name, step, member))

    def _chore(self, part: Part[Any], chore: Chore) -> Move:
        @functools.wraps(chore.do)
        def step(part: Part[Any], states: Entries, turn: Turn) -> Entries:
            return {part.name: chore.do(states[part.name], turn)}

        return replace(self._move(step, part), when=lambda states: chore.when(states[part.name]))

    def _made(
        self, name: str, step: Callable[..., Any], member: Any, states: Entries, due: Array, active: Array | bool
    ) -> tuple[Entries, Array]:
        key, schedule = self.key(states[GIVEN].key, name), states[COMMON].schedule
        changed = step(member, states, replace(states[GIVEN], key=key, schedule=schedule, active=active))
        if step is _learn:
            return changed, jnp.where(changed[COMMON].verdict.over, self._possible({"end"}, {*Stage}), due)
        return changed, self._due({"open"}, changed[COMMON].schedule) if step is _follow else due

    def _due(self, events: set[str], schedule: Schedule) -> Array:
        table = np.array([self._possible(events, {stage}) for stage in Stage], np.int32)
        return jax.lax.dynamic_index_in_dim(table, schedule.stage, keepdims=False, allow_negative_indices=False)

    def _possible(self, events: set[str], stages: set[Stage]) -> int:
        return sum(1 << k for k, (_, after, own) in enumerate(self._plan) if after & events and stages & {*own})


def _learn(part: Part[Any], states: Entries, turn: Turn) -> Entries:
    state, verdict = part.learn(states[part.name], turn)
    return {part.name: state, COMMON: replace(states[COMMON], verdict=_typed(verdict, turn))}


def _follow(team: Team, states: Entries, turn: Turn) -> Entries:
    common, best = states[COMMON], turn.run.best
    schedule = schedules.following(common.schedule, common.verdict, team.stages, turn.rows - 1, turn.run)
    from_best = schedule.is_at(Stage.DESCEND, Stage.POLISH, Stage.FIRST, Stage.LINES) & best.score.usable
    origin = jnp.where(from_best, best.x, turn.space.sample(turn.key, 1)[0])
    return {COMMON: replace(common, schedule=replace(schedule, origin=origin))}


def _open(part: Part[Any], states: Entries, turn: Turn) -> Entries:
    return {part.name: part.open(states[part.name], turn)}


def _advise(adviser: Adviser, states: Entries, turn: Turn) -> Entries:
    return adviser.advise(states, turn)


def _propose(part: Part[Any], states: Entries, turn: Turn) -> Entries:
    run = replace(turn.run, generation=turn.run.generation + 1)  # as it will be when these rows are told
    state, rows, wanted = part.propose(states[part.name], replace(turn, run=run))
    return {part.name: state, COMMON: replace(states[COMMON], rows=rows, wanted=wanted)}


@jax.jit(static_argnums=0)
def _blanks(team: Team, turn: Turn) -> Entries:
    blanks = {member.name: member.blank(turn) for member in (*team.parts, *team.advisers)}
    return {name: blank for name, blank in blanks.items() if blank is not None}


def _typed(verdict: Verdict, turn: Turn) -> Verdict:
    verdict = replace(verdict, spread=jnp.asarray(verdict.spread, turn.space.dtype))
    return jax.tree.map(jnp.asarray, verdict)
