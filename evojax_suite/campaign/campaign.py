"""`Campaign`: from the user's arguments, points and answers to a desk's."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from evojax_suite.campaign import outcome
from evojax_suite.campaign import terms as agreed
from evojax_suite.campaign.desk import Desk, Entry
from evojax_suite.core import points, validation
from evojax_suite.core.aliases import Count, Flags, Key, PyTree, Rows
from evojax_suite.core.answer import EQUALITY_TOLERANCE, as_part, counted
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.per_run import holds_per_run
from evojax_suite.core.space import Space
from evojax_suite.core.task import Task
from evojax_suite.core.trees import copied
from evojax_suite.evaluate.calls import calls_of, rows_of
from evojax_suite.evaluate.evaluator import with_limits
from evojax_suite.evaluate.host import Host
from evojax_suite.runner.keywords import naming_ours
from evojax_suite.runner.minimize import objectives_of, task_of
from evojax_suite.storage.campaigns import CampaignFile
from evojax_suite.storage.files import PathLike

_USER = Host(lambda x, key=None: None)
"""Stands for whoever makes the evaluations, one point at a time."""


@dataclasses.dataclass(frozen=True, eq=False)
class Trial:
    """A point to evaluate, from `Campaign.ask`. Two are equal if their ids are."""

    id: int
    """What to tell its answer by."""
    x: PyTree
    """As a host function gets it."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trial) and self.id == other.id

    def __hash__(self) -> int:
        return hash(self.id)


class Campaign:
    """A search whose evaluations you make yourself: at any time, in any order, and in any process.

    Pending points are known to the search, so each `ask` gives new ones, and an answer that never comes holds
    nothing up. The same call opens the file again; with a larger budget, the campaign goes on.

    Args:
        space: where to search.
        algorithm: as in `minimize`, or with several objectives `minimize_pareto`. The default opens with the
            model of `gp`, which also supplies any points that an algorithm cannot yet.
        budget: the most evaluations. Pending, failed and added trials count, and `known` ones do not.
        path: an SQLite file, which any number of processes may share. Without one it is all in memory.
        objectives: how many values a point has; by default one, or as many as `maximize` has flags.
        constraints, equalities: True if you tell their values with the point's, or a function of x.
        keep_feasible: hand out only points that the function for `constraints` allows.
        noisy: spend the last evaluations on the point that the model believes best. `result.fun` is then
            their mean, with a `standard_error`. It is for one objective, and the default or `gp`.
        key, target, maximize, equality_tolerance, known, has_aux: as in `minimize`.

    Example:
        >>> import evojax_suite as ejs
        >>> space = ejs.Space.of({"heat": ejs.Real(20, 90), "salt": ejs.Choice(["none", "some"])})
        >>> campaign = ejs.Campaign(space, budget=30)
        >>> while trials := campaign.ask(3):
        ...     for trial in reversed(trials):
        ...         campaign.tell(trial.id, (trial.x["heat"] - 62) ** 2 + 50 * (trial.x["salt"] == "none"))
        >>> best = campaign.result().rows()[0]
        >>> round(best["heat"]), best["salt"]
        (62, 'some')
    """

    @naming_ours
    def __init__(
        self,
        space: Space,
        algorithm: str | Optimizer[Any] = "auto",
        *,
        budget: Count,
        path: PathLike | None = None,
        key: Key = 0,
        objectives: int | None = None,
        target: Rows | float | None = None,
        maximize: Flags = False,
        constraints: Callable[..., Any] | bool | None = None,
        equalities: Callable[..., Any] | bool | None = None,
        equality_tolerance: float = EQUALITY_TOLERANCE,
        keep_feasible: bool = False,
        noisy: bool = False,
        known: Iterable[Any] | None = None,
        has_aux: bool = False,
    ) -> None:
        keywords = {name: value for name, value in locals().items() if name not in ("self", "path")}
        self._task = task = checked(**keywords)
        self._desk = desk_for(task, path)
        self._call: Any = keywords | {"path": self._desk.file.path}

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process opens the same file."""
        if self._call["path"] is None:
            raise TypeError(
                "a campaign in memory cannot be copied or sent to another process; give it a path"
            )
        return functools.partial(type(self), **self._call), ()

    def __repr__(self) -> str:
        with self._desk.synced():
            account = self._desk.account
            counts = f"{account.paid} of {self._task.budget} told, {len(account.pending)} pending"
        return f"Campaign({counts})"

    def ask(self, count: int = 1) -> list[Trial]:
        """New points to evaluate.

        Args:
            count: how many.

        Returns:
            A trial for each, with an `id` and an `x`. There are fewer, or none, once the budget has been
            handed out, the target is reached, or the space has no new point. With `noisy`, the last ones wait
            until most others have been told.
        """
        return self._trials(self._desk.ask(validation.whole_number("count", count, 0)))

    def tell(self, id: int | Trial, answer: Any) -> None:
        """Give a pending trial's answer. An unknown id, or one that has been told, changes nothing.

        Args:
            id: the trial's, or the trial.
            answer: whatever a function would return for its point. NaN counts as a failure.

        Raises:
            ValueError: for such an id.
        """
        self._desk.enter(Entry(_id(id), self._parts(answer)))

    def fail(self, id: int | Trial, message: str = "failed") -> None:
        """Say that a pending trial has no answer. It counts, and the search avoids its surroundings.

        Args:
            id: the trial's, or the trial.
            message: the `error` of its row in `result().calls()`.
        """
        self._desk.enter(Entry(_id(id), {}, error=str(message) or "failed"))

    def add(self, x: PyTree, answer: Any) -> int:
        """Give the answer at a point that nobody asked for. It counts, but is taken even beyond the budget.

        Args:
            x: a point of the space, like a trial's.
            answer: as for `tell`.

        Returns:
            The id that it gets.
        """
        return self._desk.enter(Entry(None, self._parts(answer), points.one(x, self._task.space)))

    @property
    def pending(self) -> list[Trial]:
        """The trials that any process has asked for, and none has told."""
        with self._desk.synced():
            x = self._desk.ledger.table.x
            return self._trials([(place + 1, x[place]) for place in self._desk.account.pending])

    def result(self) -> Any:
        """What has been found so far.

        Returns:
            A `Result`, or with several objectives a `ParetoResult`. Its status is `RUNNING` until the end,
            and its `calls()` are all the evaluations, in the order in which they were told.
        """
        return outcome.result_of(self._desk, self._task.space)

    def _trials(self, pairs: list[tuple[int, np.ndarray]]) -> list[Trial]:
        return [Trial(id, _shaped(self._task.space, x)) for id, x in pairs]

    def _parts(self, answer: Any) -> dict[str, Any]:
        if answer is None:
            raise TypeError("an answer must be a number, got None; for a trial that has none, call fail")
        try:
            (parts,) = rows_of(_USER, ["value", *self._task.parts], answer, 1)
            counted(parts["value"].shape, self._task.objectives)
        except (TypeError, ValueError) as error:
            message = (
                str(error).replace("fun must return", "the answer must be").replace("must return", "must be")
            )
            raise type(error)(
                message.replace("use minimize_pareto", "give the campaign objectives=")
            ) from None
        return {name: copied(part) for name, part in parts.items()}


def checked(*, objectives: int | None, noisy: Any, **keywords: Any) -> Task:
    """The task of `Campaign`'s keywords."""
    if objectives is None:
        objectives = objectives_of(keywords["maximize"], keywords["target"]) or 1
    if holds_per_run((keywords["space"], keywords["target"], keywords["algorithm"])):
        raise ValueError("per_run is not for a campaign, which is one run")
    unused = dict.fromkeys(("runs", "carry", "data", "record"))
    objectives, noisy = validation.whole_number("objectives", objectives), validation.flag("noisy", noisy)
    task = task_of(fun=_USER, args=(), objectives=objectives, noisy=noisy, timed=False, **unused, **keywords)
    if noisy and (objectives > 1 or type(task.optimizer).__name__ not in ("Auto", "GP")):
        raise ValueError("a noisy campaign is for one objective, and the algorithm auto or gp")
    if noisy and task.target is not None:
        raise ValueError("target is not for a noisy campaign, whose point is measured only at the end")
    return task


def desk_for(task: Task, path: PathLike | None, counts: dict[str, int] | None = None) -> Desk:
    """At the file's campaign, or a new one. `counts` may say how many constraint values a trial has."""
    functions: Any = {
        kind: functools.partial(_limits, kind, each, task.space) for kind, each in task.called.items()
    }

    def limits_at(kind: str, known: Any) -> np.ndarray:
        return np.array([*map(functions[kind], known.x)])

    target = None if task.target is None else np.asarray(task.target).tolist()
    known = functools.partial(with_limits, task, limits_at)
    desk = Desk.opened(CampaignFile(path), agreed.of(task), int(task.budget), target, known, counts)
    desk.optimizer, desk.functions = task.optimizer, functions
    return desk


def _id(given: Any) -> Any:
    if isinstance(given, np.ndarray | jax.Array) and given.shape == ():
        given = given.item()
    return (
        given.id
        if isinstance(given, Trial)
        else int(given)
        if isinstance(given, float) and given.is_integer()
        else given
    )


def _shaped(space: Space, x: np.ndarray) -> Any:
    return calls_of(_USER, space, [0], x[None])[1][0][0][0]


def _limits(kind: str, function: Callable[..., Any], space: Space, x: np.ndarray) -> np.ndarray:
    return as_part(kind, function(_shaped(space, x)), np).astype(float)
