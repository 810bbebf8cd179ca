"""The default's generation as moves: a part learns, the schedule may hand over, and a part proposes."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_suite.algorithms.portfolio import schedule as schedules
from evojax_suite.algorithms.portfolio import zoom
from evojax_suite.algorithms.portfolio.part import Adviser, Chore, Part, Turn
from evojax_suite.algorithms.portfolio.schedule import Schedule, Stage, Verdict
from evojax_suite.core.moves import COMMON, GIVEN, Agenda, Entries, Move, Step
from evojax_suite.core.space import switched_on
from evojax_suite.core.trees import pytree
from evojax_suite.kernels import random
from evojax_suite.kernels.fusion import fusion_barrier
from evojax_suite.operators import discrete

SCHEDULE = "schedule"
"""The program of all that happens only once or twice in a stage."""


@pytree
class Common:
    schedule: Schedule
    verdict: Verdict
    """The latest."""
    rows: Array
    wanted: Array


class _Planned(NamedTuple):
    move: Move
    events: set[str]
    """It is due after any of these: "learn", "end", "open" and "recall"."""
    stages: tuple[Stage, ...]
    is_wanted: Callable[[Schedule], Array | bool] | None = None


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
        return [planned.move for planned in self._plan]

    def begun(self, schedule: Schedule, turn: Turn, known: Any, stages: set[Stage]) -> Agenda:
        """What leads to the first batch, in one of these stages."""
        verdict, wanted = _typed(Verdict(over=False), turn), jnp.ones(turn.rows, bool)
        state = {COMMON: Common(schedule=schedule, verdict=verdict, rows=turn.told.x, wanted=wanted)}
        state |= _blanks(self, replace(turn, schedule=schedule))
        events, inputs = ({"open"}, {}) if known is None else ({"open", "recall"}, {"known": known})
        due = self._due(events, schedule)
        # Only known points give a part chores before its first batch.
        moves = [replace(move, steps=move.steps[-1:]) if known is None else move for move in self.moves]
        return Agenda(moves, state, {GIVEN: turn} | inputs, due, self._bits(events, stages))

    def told(self, state: Entries, turn: Turn, stages: set[Stage]) -> Agenda:
        """What leads from `turn.told` to the next batch, in a run that never leaves these stages."""
        schedule = state[COMMON].schedule.after(turn.told.score, turn.run)
        state = state | {COMMON: replace(state[COMMON], schedule=schedule)}
        possible = self._bits({"learn", "end", "open"}, stages)
        return Agenda(self.moves, state, {GIVEN: turn}, self._due({"learn"}, schedule), possible)

    def key(self, key: Array, move: str) -> Array:
        """The one for the move of this name."""
        return random.fold_in(key, [each.name for each in self.moves].index(move))

    @functools.cached_property
    def _plan(self) -> list[_Planned]:
        def of_parts(hook: str, step: Callable[..., Any], *events: str) -> Iterator[_Planned]:
            for part in self.parts:
                chores = [(functools.partial(_chore, c), c.when) for c in part.chores if c.before == hook]
                move = self._move(part, part.name, hook, (part.name,), [*chores, (step, None)])
                move = replace(move, is_rare=hook in part.rare)
                yield _Planned(_seldom(move) if hook in part.seldom else move, {*events}, part.stages)

        def of_advisers(*events: str) -> Iterator[_Planned]:
            for adviser in (each for each in self.advisers if each.after in events):
                uses = (*adviser.uses, "known") if adviser.after == "recall" else adviser.uses
                move = self._move(adviser, adviser.name, "advise", uses, [(type(adviser).advise, None)])
                move = replace(move, is_seldom=adviser.after == "recall", is_rare=adviser.after == "learn")
                move = _seldom(move) if adviser.after == "open" else move
                yield _Planned(move, {adviser.after}, adviser.stages, adviser.is_wanted)

        follow = _seldom(self._move(self, SCHEDULE, "follow", (), [(_follow, None)]))
        return [
            *sorted(of_parts("learn", _learn, "learn"), key=lambda planned: planned.move.is_rare),
            *of_advisers("learn"),
            _Planned(follow, {"end"}, (*Stage,)),
            *of_parts("open", _open, "open"),
            *of_advisers("open", "recall"),
            *of_parts("propose", _propose, "learn", "open"),
        ]

    def _move(self, member: Any, name: str, hook: str, uses: tuple[str, ...], steps: list[Any]) -> Move:
        def made(step: Any, states: Entries, due: Array, active: Array | bool) -> tuple[Entries, Array]:
            key, schedule = self.key(states[GIVEN].key, f"{name}.{hook}"), states[COMMON].schedule
            run = states[GIVEN].run
            run = run if step is _follow else replace(run, space=replace(run.space, width=schedule.width))
            changed = step(
                member, states, replace(states[GIVEN], key=key, run=run, schedule=schedule, active=active)
            )
            if step is _learn:
                due = jnp.where(changed[COMMON].verdict.over, self._bits({"end"}, {*Stage}), due)
            return changed, self._due({"open"}, changed[COMMON].schedule) if step is _follow else due

        def holds(when: Any, states: Entries) -> Array:
            return when(states[name], states[GIVEN])

        partial = functools.partial
        steps = [Step(partial(made, step), when and partial(holds, when)) for step, when in steps]
        return Move(f"{name}.{hook}", name, uses, (*steps,))

    def _due(self, events: set[str], schedule: Schedule) -> Array:
        table = np.array([self._bits(events, {stage}) for stage in Stage], np.int32)
        due = lax.dynamic_index_in_dim(table, schedule.stage, keepdims=False, allow_negative_indices=False)
        for place, each in enumerate(self._plan):
            if each.is_wanted and each.events & events:
                due = jnp.where(each.is_wanted(schedule), due, due & ~(1 << place))
        return due

    def _bits(self, events: set[str], stages: set[Stage]) -> int:
        return sum(
            1 << k for k, each in enumerate(self._plan) if each.events & events and stages & {*each.stages}
        )


def _seldom(move: Move) -> Move:
    return replace(move, program=SCHEDULE, is_seldom=True)


def _chore(chore: Chore, part: Part[Any], states: Entries, turn: Turn) -> Entries:
    return {part.name: chore.do(states[part.name], turn)}


def _learn(part: Part[Any], states: Entries, turn: Turn) -> Entries:
    state, verdict = part.learn(states[part.name], turn)
    verdict = replace(verdict, over=fusion_barrier(verdict.over))  # or its rules would be compiled twice
    return {part.name: state, COMMON: replace(states[COMMON], verdict=_typed(verdict, turn))}


def _follow(team: Team, states: Entries, turn: Turn) -> Entries:
    common, best = states[COMMON], turn.run.best
    schedule = schedules.following(common.schedule, common.verdict, team.stages, turn.rows - 1, turn.run)
    from_best = schedule.is_at(Stage.DESCEND, Stage.POLISH, Stage.FIRST, Stage.LINES) & best.score.usable
    drawn = zoom.restart(turn.key, best.x, turn.space) if turn.is_vast else turn.space.sample(turn.key, 1)[0]
    origin, width = jnp.where(from_best, best.x, drawn), schedule.width
    if turn.is_vast:
        own = zoom.around(origin, width, ~from_best, turn.space)
        width = jnp.where(schedule.is_at(*schedules.EVERYWHERE), width, own)
    if turn.space.conditions:  # these keep their first point's options
        keeps = schedule.is_at(Stage.DESCEND, Stage.POLISH, Stage.FIRST, Stage.LARGE, Stage.SMALL)
        width = jnp.where(keeps & ~switched_on(turn.space, origin), 0, width)
    if turn.space.permutations and Stage.WALK in team.stages:  # CMA-ES would spend long on their keys
        is_key = discrete.is_key(turn.space)
        origin = jnp.where(is_key & best.score.usable, best.x, origin)
        width = jnp.where(is_key & schedule.is_at(*schedules.SAMPLING), 0, width)
    return {COMMON: replace(common, schedule=replace(schedule, origin=origin, width=width))}


def _open(part: Part[Any], states: Entries, turn: Turn) -> Entries:
    return {part.name: part.open(states[part.name], turn)}


def _propose(part: Part[Any], states: Entries, turn: Turn) -> Entries:
    run = replace(turn.run, generation=turn.run.generation + 1)  # as it will be when these rows are told
    state, rows, wanted = part.propose(states[part.name], replace(turn, run=run))
    return {part.name: state, COMMON: replace(states[COMMON], rows=rows, wanted=wanted)}


@jax.jit(static_argnums=0)
def _blanks(team: Team, turn: Turn) -> Entries:
    members: list[Any] = [*team.parts, *team.advisers]
    blanks = {member.name: member.blank(turn) for member in members}
    return {name: blank for name, blank in blanks.items() if blank is not None}


def _typed(verdict: Verdict, turn: Turn) -> Verdict:
    verdict = replace(verdict, spread=jnp.asarray(verdict.spread, turn.space.dtype))
    return jax.tree.map(jnp.asarray, verdict)
