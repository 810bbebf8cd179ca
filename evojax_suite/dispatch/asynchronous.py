"""A host function whose workers never wait: calls outlast the generations in which they began."""

import collections
import contextlib
import operator
import queue
import time
from concurrent.futures import Future
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from evojax_suite.algorithms.bayesian.gp import GP
from evojax_suite.algorithms.portfolio.auto import opening_of
from evojax_suite.core.per_run import share_of
from evojax_suite.core.score import best_first
from evojax_suite.core.status import Status
from evojax_suite.core.task import Task
from evojax_suite.core.trees import take
from evojax_suite.core.trials import DONE, FREE, HAS_CONSTRAINTS, Trials
from evojax_suite.dispatch import standings
from evojax_suite.dispatch.dispatcher import Dispatcher, answers_for
from evojax_suite.dispatch.ledger import Ledger
from evojax_suite.dispatch.spares import Spares
from evojax_suite.engine.programs import passes_arguments
from evojax_suite.engine.search import Search
from evojax_suite.evaluate.caller import PAUSE_SECONDS
from evojax_suite.evaluate.calls import Call, calls_of
from evojax_suite.evaluate.evaluator import Pause
from evojax_suite.evaluate.python import AFTER, Python

_STATUS, _LIVE = operator.attrgetter("status"), operator.attrgetter("live")
_COUNT, _BUDGET = operator.attrgetter("run.evaluations"), operator.attrgetter("run.budget")
# How long the workers may wait for the model: so many seconds in all, and this share of their work.
_FREE_SECONDS, _IDLE_SHARE = 0.5, 0.03


class _UnderWay(NamedTuple):
    place: int
    name: str
    """Of the function, as in `Answer`."""
    call: Call


class Asynchronous(Python):
    """A trial goes through its functions in turn, and takes one worker's place until it is over."""

    def __init__(self, task: Task, setup: dict[str, Any]) -> None:
        super().__init__(task, setup)
        causes = {"noisy": task.noisy, "carry": task.update, "data": task.data is not None}
        causes |= {"changes": passes_arguments(task.optimizer)}
        causes |= {"batched": any(caller.host.batched for caller in self._callers.values())}
        causes |= {"minimize_diverse": task.cells is not None}
        if refused := " or ".join(name for name, is_given in causes.items() if is_given):
            raise ValueError(
                f"asynchronous is not for {refused}, which needs whole generations; leave one out"
            )
        self._ledger = Ledger(task.space.dim, self._objectives or 2, self._vectors, task.has_aux)
        self._spares = Spares(task, self._ledger)
        self._room = self._callers["value"].host.workers or super().rows_at_once() or 1
        self._under_way: dict[Future[Any], _UnderWay] = {}
        self._queued: list[int] = []
        """The trials whose next call has yet to begin."""
        self._finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self._wave: tuple[Any, Any, Any] = (None, None, None)
        """The search, its runs and its batch, as the dispatchers know them."""
        self._opening = setup.get("opening")
        """How many evaluations go to the model before the search has any."""
        self._stake, self._turn, self._may_have_more = 0.0, 0, False
        self._worked = self._waited = 0.0
        """The workers' seconds in calls, and in waiting for the model."""

    def rows_at_once(self) -> int:
        """The search asks only for the rows that it needs."""
        return 0

    def search(self, devices: Any, stepwise: bool) -> Search:
        search, task = super().search(devices, stepwise), self._given
        for run in search.own_runs.tolist() if (known := self._known) else ():
            self._ledger.enter(run, self._own(known, run), FREE)
        if self.is_counted and not task.limits:  # or some shapes are still to be learnt
            search.compile_all()
            self._spares.prepare()
        return search

    def answer(self, search: Search, deadline: float, pause: Pause) -> tuple[Any, ...] | None:
        self._follow(search)
        while search.task is self.task:
            is_late = time.monotonic() > deadline
            self._end(search, [each.is_shut_out for each in self._dispatchers])
            if self._is_ready():
                break
            if is_late:
                return None
            if not self._hand_out() and not self._under_way:
                self._end(search, [each.is_used_up and not each.has_news for each in self._dispatchers])
                break
            self._collect(pause)
        else:
            return None
        if self._objectives is None:
            raise ValueError("fun failed on all its first points, so say how many values it has: objectives=")
        self._has_told = True
        return answers_for(search, self._dispatchers)

    def so_far(self, search: Search) -> tuple[Any, ...]:
        return ()

    def result(self, search: Search) -> Any:
        self._follow(search)
        result, statuses = search.result(), search.read(_STATUS)
        slots = result.valid.shape[1] if hasattr(result, "valid") else None
        runs = []
        for row, each in enumerate(self._dispatchers):
            leaders, own = self._ledger.table[each.leader], take(result, row)
            status = Status.TARGET if each.has_reached and statuses[row] else statuses[row]
            fields = standings.reported(
                leaders, self._given, status, own.x.reshape(-1, own.x.shape[-1])[0], slots
            )
            if self._given.loss and len(leaders.x) and np.isfinite(fields["fun"]):
                fields["residuals"] = leaders.answer.residuals[0]
            fields["evaluations"] = each.account.paid
            fields = {name: np.asarray(new, getattr(own, name).dtype) for name, new in fields.items()}
            runs.append(replace(own, **fields, history=own.history and self._history(each.run, own.history)))
        return jax.tree.map(lambda *leaves: np.stack(leaves), *runs)

    def owed(self, search: Search) -> Any:
        self._follow(search)
        return np.array([each.account.paid for each in self._dispatchers]) - search.read(_COUNT)

    def setup(self) -> dict[str, Any]:
        """An opening that the budget has cut short may go on if that is raised."""
        opening = self._opening if self._opening and self._opening < self._given.budget else None
        return super().setup() | {"opening": opening}

    def trials(self, search: Search) -> Trials:
        return self._ledger.settled()

    def restore(self, trials: Trials, objects: Any) -> None:
        for run in np.unique(trials.run).tolist():  # each begins with the known points, which are there
            own = trials[trials.run == run][len(self._ledger.accounts[run].settled) :]
            self._ledger.enter(run, own, own.state)
        if self._cloakroom:
            self._cloakroom.restore(objects)

    # The runs.

    def _own(self, known: Any, run: int) -> Trials:
        """The known points that are of this run's function, and within its bounds."""
        space = share_of(jax.device_get(self._given.space), run).of_its_run()
        low, high = (space.low, space.high) if space.limits is None else space.limits
        is_inside = np.all((known.x >= low) & (known.x <= high), 1)
        return known[is_inside & ((known.run == run) | (not self._given.is_personal))]

    def _follow(self, search: Search) -> None:
        """Give the dispatchers the search's batch, if it is new."""
        if self._wave[0] is not search or self._wave[1] is not search.indices:
            runs = search.indices.tolist()
            self._dispatchers = [Dispatcher(self._given, self._ledger, self._spares, run) for run in runs]
            budget, optimizer = int(search.read(_BUDGET).max()), search.task.optimizer
            usual = budget if type(optimizer) is GP else opening_of(optimizer, search.task, budget)
            self._opening = self._opening or usual
        elif self._wave[2] is search.batch:
            return
        counts, budgets = search.read(_COUNT), search.read(_BUDGET)
        self._is_opening, self._counts_told = counts < self._opening, counts
        rows, live = search.ask().x, search.read(_LIVE) & ~self._is_opening[:, None]
        self._asks_nothing = ~np.any(search.read(_LIVE), axis=1)
        # A fit keeps some of its budget for a survey, which begins when the rest is spent.
        self._limits = np.where(counts < budgets, budgets, self._given.budget) * (search.read(_STATUS) == 0)
        self._spare_limits = np.minimum(self._limits, budgets)
        for each, own_rows, own_live in zip(self._dispatchers, rows, live, strict=True):
            each.open(own_rows, own_live)
        self._wave = search, search.indices, search.batch

    def _is_ready(self) -> bool:
        """Whether the search has all that it waits for, and something to learn."""
        running = np.flatnonzero(self._limits).tolist()
        if not all(self._dispatchers[row].is_complete for row in running):
            return False
        return not running or any(map(self._has_news, running))

    def _has_news(self, row: int) -> bool:
        """In the opening only evaluations count, since the search ends that by their number."""
        each = self._dispatchers[row]
        has_news = each.account.paid > self._counts_told[row] if self._is_opening[row] else each.has_news
        return bool(has_news or self._asks_nothing[row])

    def _hand_out(self) -> bool:
        """Whether there were any trials for the free workers: the batches' rows, and then spares in turn."""
        before = self._ledger.count
        self._begin([])
        for each, limit in zip(self._dispatchers, self._limits.tolist(), strict=True):
            self._begin(each.next_rows(min(self._free, limit - each.account.spent)))
        for _ in self._dispatchers:
            if (free := self._free) <= 0:
                break
            self._turn = (self._turn + 1) % len(self._dispatchers)
            each = self._dispatchers[self._turn]
            count = min(
                -(-free // len(self._dispatchers)), self._spare_limits[self._turn] - each.account.spent
            )
            if count > 0 and not each.is_used_up and not each.has_reached:
                self._begin(self._spares_for(self._turn, int(count)))
        self._may_have_more = self._ledger.count > before and self._free > 0
        return self._ledger.count > before

    def _spares_for(self, row: int, count: int) -> list[int]:
        """From the model, unless it has kept workers waiting for too long. Bred ones take no time."""
        is_cheap = self._waited > _FREE_SECONDS + _IDLE_SHARE * self._worked and not self._is_opening[row]
        began, places = time.perf_counter(), self._dispatchers[row].next_spares(count, is_cheap)
        if not is_cheap:  # some more will have come free meanwhile
            idle = self._free + self._finished.qsize() / 2
            self._waited += (time.perf_counter() - began) * idle
        return places

    def _end(self, search: Search, has_no_points: list[bool]) -> None:
        if (is_over := has_no_points & (self._limits > 0)).any():
            status: Any = np.where(is_over, Status.CONVERGED, search.read(_STATUS))
            search.edit(lambda state, _: replace(state, status=status))
            self._limits, self._spare_limits = self._limits * ~is_over, self._spare_limits * ~is_over

    def _history(self, run: int, history: dict[str, Any]) -> dict[str, Any]:
        """With what the search cannot know of the spares."""
        if self._given.objectives != 1 or not history.keys() & {"aux", "hits"}:
            return history
        trials, task = self._ledger.settled(run), self._given
        value, violation = standings.values(trials, task), standings.violations(trials, task)
        counts, history = np.cumsum(trials.state == DONE), dict(history)
        if "hits" in history:
            targets = np.asarray(share_of(task.record.targets, run)) * np.where(task.maximize, -1, 1)
            is_hit = (value <= targets) & (violation == 0)[:, None]
            history["hits"] = np.array([[*counts[own][:1], -1][0] for own in is_hit.T], np.int32)
        if "aux" in history and len(counts):
            order = best_first(value, violation, np)
            rows = order[np.argmax(counts[order] <= history["evaluations"][:, None], 1)]
            history["aux"] = trials.answer.aux[rows]
        return history

    # Calls.

    @property
    def _free(self) -> int:
        return self._room - len(self._under_way) - len(self._queued)

    def _begin(self, places: list[int]) -> None:
        """The next call of these trials and of the queued ones, as far as its function has a worker free."""
        table, task, waiting = self._ledger.table, self._given, [*self._queued, *places]
        busy, self._queued = collections.Counter(each.name for each in self._under_way.values()), []
        for place in waiting:
            name = next(name for name in self._callers if table.state[place] < AFTER[name])
            if busy[name] >= ((caller := self._callers[name]).host.workers or self._room):
                self._queued.append(place)
                continue
            args = share_of(self._args, int(table.run[place])) if task.is_personal else self._args
            (call,) = calls_of(caller.host, task.space, [place], table.x, args * (name == "value"))[1]
            self._under_way[future := caller.begin(call)] = _UnderWay(place, name, call)
            future.add_done_callback(self._finished.put)
            busy[name] += 1

    def _collect(self, pause: Pause) -> None:
        """Take the calls that have ended, after waiting a while for the first."""
        if self._finished.empty():
            pause(self._stake)
            self._stake = 0
        with contextlib.suppress(queue.Empty):
            self._take(self._finished.get(not self._may_have_more, PAUSE_SECONDS))
            for _ in range(self._finished.qsize()):
                self._take(self._finished.get())

    def _take(self, future: Future[Any]) -> None:
        if future not in self._under_way:  # it was withdrawn
            return
        (place, name, call), table = self._under_way.pop(future), self._ledger.table
        outcome = self._callers[name].outcome(future, call)
        self._storing(table, name, [place])(0, *outcome)
        self._worked += outcome[1]
        self._stake += outcome[1] / self._room / 10  # a save holds the next calls up
        is_checked = self._given.keeps_feasible and table.state[place] == HAS_CONSTRAINTS
        if is_checked and not (table.answer.constraints[place] <= 0).all():
            table.fill(place, {"value": np.nan}, FREE)
        if table.state[place] >= DONE:
            self._ledger.settle(place)
        else:
            self._queued.append(place)

    def finish(self, pause: Pause) -> None:
        """The first error among them is raised after the last."""
        first = None
        for future, each in [*self._under_way.items()]:
            if self._callers[each.name].withdrawn(future):
                self._queued.append(self._under_way.pop(future).place)
        self._may_have_more = False
        while self._under_way:
            try:
                self._collect(pause)
            except Exception as error:
                first = first or error
        if first is not None:
            raise first

    def abandon(self) -> None:
        for future in [*self._under_way]:
            with contextlib.suppress(Exception):
                self._take(future) if future.done() else future.cancel()
        self._under_way = {}
