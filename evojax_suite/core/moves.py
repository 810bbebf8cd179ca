"""Algorithms whose generation is a few of many possible moves, so that each can be compiled apart.

A state is a dict, and a move touches only the entries that it names. `joined` makes one program of all the
moves. The engine can instead compile each when it is first due, and make it only for the runs that it is due
in. For that it takes the place of `play`, and holds every entry but "common" itself: they begin as zeros, and
only moves may read them.
"""

import contextlib
import contextvars
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from jax import Array, lax

from evojax_suite.kernels.batching import batch_max, cond_any

Entries = dict[str, Any]
COMMON, GIVEN = "common", "given"
"""The state's entry that every move uses, and the name under which they all get what they only read."""


class Step(NamedTuple):
    make: Callable[[Entries, Array, Array | bool], tuple[Entries, Array]]
    """From the entries, what is due, and whether this is: the entries that change, and what is due then."""
    when: Callable[[Entries], Array] | None = None
    """Unless this holds, the step is passed over."""


@dataclasses.dataclass(frozen=True)
class Move:
    name: str
    program: str
    """Moves with the same one are compiled together."""
    uses: tuple[str, ...]
    """The entries that it needs, besides the common and the given one."""
    steps: tuple[Step, ...]
    is_seldom: bool = False
    """Whether its speed matters less than the time to compile it."""
    is_rare: bool = False
    """Whether an accelerator should ask the host if any run needs it."""


class Agenda(NamedTuple):
    """What a run has to do before its next batch is ready."""

    moves: list[Move]
    state: Entries
    inputs: Entries
    """The given entry, and any more that moves only read."""
    due: Array
    """Bit k of an int32 stands for move k. Moves are made in their order, and one can make later ones due."""
    possible: int
    """The bits that may ever be set."""


class InMoves:
    """An `Optimizer` that calls `play` once in `start` and once in `update`, as the engine needs."""

    def moves(self, run: Any) -> tuple[list[Move], list[str]]:
        """For a run's shapes: all the moves, and the programs that it will likely need."""
        raise NotImplementedError

    def unpruned(self) -> Any:
        """With every move possible. Only `joined` gains by leaving some out, so the engine goes by this."""
        raise NotImplementedError


def joined(agenda: Agenda) -> Entries:
    """The state after all the moves that are due."""
    state, due = agenda.state, agenda.due
    moves = [(1 << place, move) for place, move in enumerate(agenda.moves) if agenda.possible >> place & 1]
    for is_rare, neighbours in itertools.groupby(moves, lambda pair: pair[1].is_rare):
        group = dict(neighbours)
        own = {name: state[name] for move in group.values() for name in (COMMON, *move.uses) if name in state}
        own, due = (_if_any if is_rare else _in_turn)(group, own, agenda.inputs, due)
        state = state | own
    return state


def _if_any(moves: dict[int, Move], state: Entries, inputs: Entries, due: Array) -> tuple[Entries, Array]:
    """An accelerator asks the host once for all these. A loop works in place, where a `cond` would copy."""
    return lax.while_loop(
        lambda now: batch_max(now[1] & sum(moves) != 0),
        lambda now: _in_turn(moves, now[0], inputs, now[1]),
        (state, due),
    )


def _in_turn(moves: dict[int, Move], state: Entries, inputs: Entries, due: Array) -> tuple[Entries, Array]:
    for bit, move in moves.items():
        own = {name: state[name] for name in (COMMON, *move.uses) if name in state}
        is_due, due = due & bit != 0, due & ~bit
        for step in move.steps:
            applies = is_due if step.when is None else is_due & step.when(own | inputs)
            own, due = cond_any(
                applies, functools.partial(_made, step, own, inputs, due, applies), (own, due)
            )
        state = state | own
    return state, due


def _made(step: Step, own: Entries, inputs: Entries, due: Array, active: Array) -> tuple[Entries, Array]:
    changed, due = step.make(own | inputs, due, active)
    return own | changed, due


_player: contextvars.ContextVar[Callable[[Agenda], Entries]] = contextvars.ContextVar(
    "player", default=joined
)


def play(agenda: Agenda) -> Entries:
    """`joined`, unless the engine has taken over."""
    return _player.get()(agenda)


@contextlib.contextmanager
def played_by(player: Callable[[Agenda], Entries]) -> Iterator[None]:
    """Within this, nothing that calls `play` may go through a `jit`, whose cache would not know."""
    token = _player.set(player)
    try:
        yield
    finally:
        _player.reset(token)


def is_taken_over() -> bool:
    """Whether this is within `played_by`."""
    return _player.get() is not joined
