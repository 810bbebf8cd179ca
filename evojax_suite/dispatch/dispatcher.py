"""Between a search, which wants whole batches, and trials that are made one at a time.

A batch's rows are handed out first, and the search is told once all have their answers. Whoever asks in the
meantime gets a spare point. The search learns the best of those, and their number.
"""

import collections
from dataclasses import replace
from typing import Any

import numpy as np

from evojax_suite.core.score import Population, Score
from evojax_suite.core.space import search_coordinates
from evojax_suite.core.status import Status
from evojax_suite.core.task import Task
from evojax_suite.core.trees import take
from evojax_suite.core.trials import FREE
from evojax_suite.dispatch import standings
from evojax_suite.dispatch.ledger import Ledger
from evojax_suite.dispatch.spares import Spares
from evojax_suite.engine.search import Search
from evojax_suite.evaluate.evaluator import as_told

# After so many trials in a row that `keep_feasible` has ruled out, the model is spared; and then all is.
_FEW_OUTSIDE, _MOST_OUTSIDE = 300, 20_000


class Dispatcher:
    """For one run. A row is known by its point, so none is evaluated twice."""

    def __init__(self, task: Task, ledger: Ledger, spares: Spares, run: int) -> None:
        self.task, self.ledger, self.run = task, ledger, run
        self.account, self._spares = ledger.accounts[run], spares
        self.is_used_up = False
        """Whether it has found no new point."""
        self._leader, self._compared = np.zeros(0, int), 0
        self.open(np.zeros((0, task.space.dim)), np.zeros(0, bool))

    def open(self, rows: np.ndarray, live: np.ndarray, told: int | None = None) -> None:
        """Go on to this batch, which the search made when so many trials were over; by default, now."""
        self._rows, self._live = rows, live
        self._due = collections.deque(np.flatnonzero(live).tolist())
        self._awaited: list[int] = []
        self.told = len(self.account.settled) if told is None else told

    def next_rows(self, count: int) -> list[int]:
        """The places of new trials for at most so many of the batch's rows."""
        places: list[int] = []
        while self._has_rows() and len(places) < count and not self.is_shut_out:
            places.append(self.ledger.add(self.run, self._rows[self._due[0]]))
        return places

    def next_spares(self, count: int, is_cheap: bool = False) -> list[int]:
        """The same for other points."""
        is_cheap = is_cheap or self._outside > _FEW_OUTSIDE
        points: Any = [] if self.is_shut_out else self._spares.new(self.run, count, is_cheap)
        self.is_used_up = not len(points)
        return [self.ledger.add(self.run, x) for x in points]

    @property
    def is_complete(self) -> bool:
        """Whether no row of the batch is still to be handed out, or worth waiting for."""
        if self._has_rows():
            return False
        first = self.account.awaited
        self._awaited = [place for place in self._awaited if place >= first and place in self.account.pending]
        return not self._awaited

    @property
    def is_shut_out(self) -> bool:
        """Whether `keep_feasible` has ruled out so many points in a row that it gives up."""
        return self._outside >= _MOST_OUTSIDE

    @property
    def _outside(self) -> int:
        return self.account.outside * self.task.keeps_feasible

    @property
    def has_news(self) -> bool:
        """Whether a trial has ended since the batch was made. If none has, the search is going in circles."""
        return len(self.account.settled) > self.told

    @property
    def leader(self) -> np.ndarray:
        """The places of the best trials that are over: of one, of a front, or of none."""
        if self._compared < len(settled := self.account.settled):
            rivals = np.append(self._leader, settled[self._compared :]).astype(int)
            self._leader = rivals[standings.leading(self.ledger.table[rivals], self.task)]
            self._compared = len(settled)
        return self._leader

    @property
    def has_reached(self) -> bool:
        """Whether one of those is as good as the target."""
        return self.task.target is not None and standings.reaches(
            self.ledger.table[self.leader], self.task, self.run
        )

    def answered(self, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """For each of so many rows, its trial's place, and whether that has an answer for the search."""
        places, has_answer = np.zeros(rows, int), np.zeros(rows, bool)
        for row in np.flatnonzero(self._live):
            if (place := self.account.find(self._rows[row])) is not None:
                places[row], has_answer[row] = place, place not in self.account.pending
        return places, has_answer

    def _has_rows(self) -> bool:
        while self._due and (place := self.account.find(self._rows[self._due[0]])) is not None:
            self._awaited.append(place)
            self._due.popleft()
        return bool(self._due)


def answers_for(search: Search, dispatchers: list[Dispatcher]) -> tuple[Any, np.ndarray]:
    """The arguments of `search.tell`, which the search is made ready for. Rows without an answer are dead."""
    table, tolerance = dispatchers[0].ledger.table, dispatchers[0].task.tolerance
    places, live = map(np.stack, zip(*(each.answered(search.rows) for each in dispatchers), strict=True))
    free = table.state[places] == FREE
    counts = np.array([each.account.paid for each in dispatchers]) - (live & ~free).sum(1)

    def informed(state: Any, _: slice) -> Any:
        state = replace(state, live=live, run=replace(state.run, evaluations=counts))
        if search.task.objectives == 1:
            return _with_leaders(state, search.task, dispatchers)
        has_reached = np.array([each.has_reached for each in dispatchers]) & ~state.done
        return replace(state, status=np.where(has_reached, Status.TARGET, state.status))

    search.edit(informed)
    return as_told(take(table.answer, places.ravel()), search, tolerance), free


def _with_leaders(state: Any, task: Task, dispatchers: list[Dispatcher]) -> Any:
    """With each run's best trial as its best point."""
    best, table = state.run.best, dispatchers[0].ledger.table
    leaders = table[np.array([[*each.leader, 0][0] for each in dispatchers])]
    answer = leaders.answer.merged(dispatchers[0].task.tolerance, np)
    value, violation = state.sign * answer.value, standings.violations(leaders, dispatchers[0].task)
    is_better = (violation < best.score.penalty) | (
        (violation == best.score.penalty) & (value < best.score.value)
    )
    is_better &= np.isfinite(value) & (violation < 1e30) & [len(each.leader) > 0 for each in dispatchers]
    if not is_better.any():
        return state

    def chosen(new: Any, old: Any) -> Any:
        return np.where(is_better, new.T, old.T).T

    x = chosen(search_coordinates(state.run.space, leaders.x, np), best.x)
    score = Score(value=chosen(value, best.score.value), penalty=chosen(violation, best.score.penalty))
    state = replace(state, run=replace(state.run, best=Population(x=x, score=score)))
    if state.fit is None:
        return state
    limits = answer.in_columns(task.columns, np).constraints
    answers = np.hstack([answer.residuals, *[limits] * (limits is not None)])
    return replace(state, fit=replace(state.fit, answers=chosen(answers, state.fit.answers)))
