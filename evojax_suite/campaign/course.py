"""A campaign's search, which any process may load from the file and move on.

It begins once the model's opening is over, with all the trials so far as its known points. Most asks need
only its open batch, and so load no program.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from evojax_suite import algorithms
from evojax_suite.algorithms.bayesian.model import POINTS
from evojax_suite.algorithms.portfolio import surrogate, zoom
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.task import Task
from evojax_suite.dispatch.dispatcher import Dispatcher, answers_for
from evojax_suite.engine import searches
from evojax_suite.engine.search import Search
from evojax_suite.evaluate.python import widened
from evojax_suite.storage.campaigns import CampaignFile
from evojax_suite.storage.checkpoints import named

_RUN = np.zeros(1, np.int32)


class Course:
    """For use within the file's transactions."""

    def __init__(self, file: CampaignFile, dispatcher: Dispatcher, optimizer: Optimizer[Any]) -> None:
        self._file, self._dispatcher, self._optimizer = file, dispatcher, optimizer
        self._search: Search | None = None
        self._marks: Any = None
        """The file's setting "batch": its number, and the trials that were over then and at the beginning."""
        self._loaded = self._shaped_by = -1
        """The number of the batch that the search here is at, and the known points that it was made for."""

    def move_on(self) -> None:
        """To a batch that has rows to hand out, or to wait for."""
        dispatcher = self._dispatcher
        if (marks := self._file.setting("batch")) != self._marks:
            self._marks, self._batch = marks, self._file.saved("batch")
            dispatcher.open(self._batch["rows"], self._batch["live"], marks["told"])
        if self._marks is None and not self._is_opening:
            self._begin()
        while self._marks and not self._marks["is over"] and dispatcher.is_complete:
            if self._batch["live"].any() and not dispatcher.has_news:
                break
            if (search := self._restored()) is None:
                self._begin()
                continue
            search.edit(self._with_budget)
            search.tell(*answers_for(search, [dispatcher]))
            self._save(search)

    @property
    def _is_opening(self) -> bool:
        """Whether the model alone still chooses the points, as it must until the constraints are counted."""
        task, account, answer = (
            self._dispatcher.task,
            self._dispatcher.account,
            self._dispatcher.ledger.table.answer,
        )
        is_uncounted = any(np.isnan(getattr(answer, kind)[account.settled]).all() for kind in task.limits)
        if is_uncounted or type(optimizer := self._optimizer) is algorithms.GP:
            return True
        is_vast = task.space.is_box and zoom.may_be_vast(task.space)
        if not surrogate.suits(task.space) or "equalities" in task.limits or is_vast:
            return False
        if type(optimizer) is algorithms.Auto:
            return optimizer.surrogate and account.paid < surrogate.allowance(task.budget, task.space, np)
        return type(optimizer) is algorithms.AutoPareto and account.paid < POINTS

    def _with_budget(self, state: Any, runs: slice) -> Any:
        """It may have been raised. The last batch is never told, so the search has not seen its end."""
        return replace(state, run=replace(state.run, budget=np.full(1, self._dispatcher.task.budget)))

    def _begin(self) -> None:
        search = self._search_for(len(self._dispatcher.account.settled))
        search.start(_RUN)
        self._save(search)

    def _restored(self) -> Search | None:
        """None if a release with another search saved it. The trials are all that a new one needs."""
        search = self._search_for(self._marks["known"])
        if self._loaded != self._marks["number"]:
            search.start(_RUN)
            like, saved = search.export(), self._file.saved("state")
            wanted = named("state", like)
            if _shapes(saved) != _shapes(wanted):
                return None
            search.start(_RUN, jax.tree.unflatten(jax.tree.structure(like), map(saved.get, wanted)))
        return search

    def _search_for(self, count: int) -> Search:
        """With the first so many trials as its known points."""
        if self._search is None or self._shaped_by != count:
            ledger, optimizer = self._dispatcher.ledger, self._optimizer
            known = ledger.settled(0)[:count]
            known = replace(known, answer=replace(known.answer, aux=None), seconds=None, error=None)
            if type(optimizer) is algorithms.Auto:
                optimizer = replace(optimizer, surrogate=False)  # type: ignore[type-var]
            task: Task = replace(self._dispatcher.task, optimizer=optimizer, target=None, recalls=True)
            task = widened(task, known if count else None).with_counts(ledger.table.widths)
            self._search, self._shaped_by, self._loaded = searches.for_python(task, None, True), count, -1
        return self._search

    def _save(self, search: Search) -> None:
        self._batch = {"rows": search.ask().x[0], "live": search.read(lambda state: state.live)[0]}
        self._dispatcher.open(self._batch["rows"], self._batch["live"])
        self._loaded = self._marks["number"] + 1 if self._marks else 1
        self._marks = {"number": self._loaded, "told": self._dispatcher.told, "known": self._shaped_by}
        self._marks["is over"] = not search.is_running
        self._file.set({"batch": self._marks})
        self._file.save(batch=self._batch, state=named("state", search.export()))


def _shapes(arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    return {name: (array.shape, array.dtype) for name, array in arrays.items()}
