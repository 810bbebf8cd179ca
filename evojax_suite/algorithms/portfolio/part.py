"""What the default's parts have in common. Each has a state of its own, and a program of its own."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax
from jax import Array

from evojax_suite.algorithms.portfolio.schedule import Schedule, Stage, Verdict
from evojax_suite.core.moves import Entries
from evojax_suite.core.score import Population
from evojax_suite.core.space import Space
from evojax_suite.core.state import Run
from evojax_suite.core.trees import static_field

S = TypeVar("S")

MATRIX_LIMIT = 200
TABLE_LIMIT = 2_000
"""The most variables for a search that keeps a matrix, and for one that keeps hundreds of rows."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Turn:
    """All that a part may know. Its shapes do not depend on the budget, `x0`, `target` or `record`."""

    key: Array
    run: Run
    told: Population
    """The last batch."""
    sigma: Array
    at_once: int = static_field()
    """How many rows are evaluated side by side."""
    constrained: bool = static_field()
    interpolates: bool | None = static_field()
    """As for `GaussNewton`."""
    is_vast: bool = static_field()
    """Whether the box may be: see zoom.py."""
    may_pause: bool = static_field()
    may_fit: bool = static_field()
    schedule: Schedule = None  # type: ignore[assignment]
    active: Array | bool = None  # type: ignore[assignment]
    """Under `vmap`, false for a run in another stage. It should make no loop longer for the others."""

    @property
    def space(self) -> Space:
        """The run's."""
        return self.run.space

    @property
    def rows(self) -> int:
        """Of every batch."""
        return len(self.told)


class Chore(NamedTuple):
    """Work that a part does only now and then."""

    before: str
    """"learn" or "propose"."""
    when: Callable[[Any, Turn], Array] | None
    do: Callable[[Any, Turn], Any]
    """Both take its state. Without `when` it is always done, and only compiled as a step of its own."""


class Part(Generic[S]):
    """A search that the schedule can give a turn. It opens, and then proposes and learns until it is over."""

    name: ClassVar[str]
    stages: ClassVar[tuple[Stage, ...]]
    chores: ClassVar[tuple[Chore, ...]] = ()
    seldom: ClassVar[tuple[str, ...]] = ("open",)
    """The methods that are compiled in haste, with the schedule. A part that few runs reach has none."""
    rare: ClassVar[tuple[str, ...]] = ()
    """Those that cost an accelerator more than asking the host whether any run needs them."""

    def suits(self, run: Run) -> bool:
        """Whether such a job has it, by its shapes alone."""
        return True

    def blank(self, turn: Turn) -> S:
        """A state of the right shapes. Until the first `open`, zeros may stand in for it."""
        raise NotImplementedError

    def open(self, last: S, turn: Turn) -> S:
        """The state for a new stage, which begins at `turn.schedule.origin`."""
        return self.blank(turn)

    def propose(self, state: S, turn: Turn) -> tuple[S, Array, Array]:
        """The state, the next rows, and which of them it wants."""
        raise NotImplementedError

    def learn(self, state: S, turn: Turn) -> tuple[S, Verdict]:
        """The state after `turn.told`, and whether the stage is over."""
        raise NotImplementedError


class Adviser:
    """Changes a part's state just before it proposes, from what that part does not know itself."""

    name: ClassVar[str]
    stages: ClassVar[tuple[Stage, ...]]
    after: ClassVar[str]
    """"learn", "open", or "recall": the opening of a run that has `known` points."""
    uses: ClassVar[tuple[str, ...]]
    """The parts whose states it gets. With "recall" it gets "known" too, and with a `blank`, its own."""

    def suits(self, run: Run) -> bool:
        """As for a part."""
        return True

    def is_wanted(self, schedule: Schedule) -> Array | bool:
        """Whether it has something to add to this turn of one of its stages. If never, it is not compiled."""
        return True

    def blank(self, turn: Turn) -> Any:
        """Its own state, if it has one."""
        return None

    def advise(self, states: Entries, turn: Turn) -> Entries:
        """Those that it changes."""
        raise NotImplementedError
