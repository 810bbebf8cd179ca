"""What the Python loop asks of anything that turns rows into answers."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from evojax_suite.core import known as knowns
from evojax_suite.core.answer import KINDS, Answer
from evojax_suite.core.cells import in_width
from evojax_suite.core.task import Task
from evojax_suite.core.trials import Trials
from evojax_suite.engine.search import Search

Pause = Callable[[float], Any]
"""Gives Python a turn during long work. It takes the seconds of that work which a save would keep."""


class Evaluator:
    """For one job. A subclass gives `search` and `answer`; the rest is for one that keeps answers itself."""

    is_counted = True
    """Whether the task's numbers of values are final. If not, the first answers will tell."""

    def __init__(self, task: Task) -> None:
        self.task = task
        """As the user gave it, and from `search` on as the engine takes it. The search follows a new one."""

    def search(self, devices: Any, stepwise: bool) -> Search:
        """Complete the task, and compile for it. `stepwise` says that Python looks at every generation."""
        raise NotImplementedError

    def answer(self, search: Search, deadline: float, pause: Pause) -> tuple[Any, ...] | None:
        """The arguments of `search.tell`, or None if the deadline or a new task came first."""
        raise NotImplementedError

    def so_far(self, search: Search) -> tuple[Any, ...]:
        """The same for the rows that have their answers, with their mask; empty if there are none."""
        return ()

    def finish(self, pause: Pause) -> None:
        """When no more answers are wanted, wait for any calls that are under way."""

    def abandon(self) -> None:
        """Or, after Ctrl-C, take those that have ended, and give up the others."""

    def result(self, search: Search) -> Any:
        """Each run's, with all the answers that have come."""
        return search.result(*self.so_far(search))

    def owed(self, search: Search) -> Any:
        """The evaluations that each run has made, and the search has yet to count."""
        return 0

    def again(self, search: Search, runs: np.ndarray, x: np.ndarray) -> Answer:
        """What the functions give now for some points of each run, merged, as far as asking costs nothing."""
        return Answer(value=None)

    def rounding(self, search: Search, x: np.ndarray) -> float:
        """About what a last digit does to the equalities at the runs' points, if that is free to know."""
        return 0.0

    def setup(self) -> dict[str, Any]:
        """What a checkpoint must know of the task, besides the user's arguments."""
        return {}

    def trials(self, search: Search) -> Trials | None:
        """The evaluations to save."""
        return None

    def objects(self) -> Any:
        """What else to save with them, which may be more than arrays."""
        return None

    def restore(self, trials: Trials, objects: Any) -> None:
        """Take those of a checkpoint."""

    def handed_back(self, result: Any) -> Any:
        """The result, with whatever the search knew only by a number."""
        return result

    def close(self) -> None:
        """End whatever was started for the job."""


def as_told(answer: Answer, search: Search, tolerance: float) -> Answer:
    """Those of all its runs' rows in turn, in the form that the search takes."""
    task, lead = search.task, (search.size, search.rows)
    with np.errstate(over="ignore", invalid="ignore"):
        answer = answer.merged(tolerance, np).in_columns(task.columns, np)
        if task.loss and answer.residuals.shape[1] != task.residuals:  # every call has failed
            answer = replace(answer, residuals=np.zeros((len(answer.value), task.residuals)))
        answer = answer.cast(lambda part: part.astype(task.space.dtype))
    return jax.tree.map(lambda part: part.reshape(lead + part.shape[1:]), answer)


def with_limits(task: Task, limits_at: Callable[[str, Trials], Any]) -> Trials | None:
    """The known points, with values for the task's own kinds of constraint and no others."""
    known = task.known
    if known is None or not len(known.x):
        return None
    for kind in task.returned:
        if getattr(known.answer, kind) is None:
            raise ValueError(
                f"with {kind}=True, known needs their values too: {knowns.form(task.cells, *KINDS)}"
            )
    parts = {kind: None for kind in KINDS if kind not in task.limits}
    known = replace(known, answer=replace(known.answer, **parts))
    return replace(
        known, answer=replace(known.answer, **{kind: limits_at(kind, known) for kind in task.called})
    )


def for_engine(task: Task, known: Trials | None, fun: Any = None, args: tuple[Any, ...] = ()) -> Task:
    """The task bound to its algorithm, with seeds from these trials, and without the user's functions."""
    seeds, optimizer = known and knowns.seeds(known, task), task.optimizer.bind(task)
    dropped: Any = dict.fromkeys((*KINDS, "update", "data"))
    cells = task.cells and in_width(task.cells, task.space.dtype)
    return replace(task, optimizer=optimizer, known=seeds, cells=cells, fun=fun, args=args, **dropped)


def check_count(known: Trials | None, kind: str, count: int) -> None:
    """Refuse known points that were measured for other constraints."""
    if known is not None and known.widths[kind] != count:
        raise ValueError(
            f"known has {known.widths[kind]} value(s) of the {kind} a point, but this job has {count}; give "
            f"those of these {kind}, or with a function for them leave them out"
        )
