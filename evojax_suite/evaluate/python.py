"""Functions that are called from Python, with one compiled call between two generations.

A *place* numbers the rows of all a wave's runs in turn.
"""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from evojax_suite.core import known as knowns
from evojax_suite.core.answer import KINDS, Answer, counted
from evojax_suite.core.options import holds_foreign_code
from evojax_suite.core.per_run import is_per_run, share_of
from evojax_suite.core.state import State
from evojax_suite.core.status import Status
from evojax_suite.core.task import Task
from evojax_suite.core.trees import take
from evojax_suite.core.trials import ASKED, DONE, FREE, HAS_CONSTRAINTS, HAS_EQUALITIES, NOWHERE, VOID, Trials
from evojax_suite.engine import plan
from evojax_suite.engine.programs import passes_arguments
from evojax_suite.engine.search import Search, shapes_on
from evojax_suite.evaluate.caller import Caller
from evojax_suite.evaluate.calls import Call, calls_of, rows_of
from evojax_suite.evaluate.evaluator import Evaluator, check_count, with_limits
from evojax_suite.evaluate.host import Host
from evojax_suite.evaluate.recall import Memory

_AFTER = {"constraints": HAS_CONSTRAINTS, "equalities": HAS_EQUALITIES, "value": DONE}
_FLOATS = {float, np.float64, np.float32}
# A run that has asked for nothing new in so many generations has seen all that it will.
_MOST_IDLE = 1000


class Python(Evaluator):
    """An answer is stored as soon as it comes, so none is asked for twice."""

    def __init__(self, task: Task, setup: dict[str, Any]) -> None:
        """A resumed job keeps the shapes that it began with, which are in its checkpoint's `setup`."""
        super().__init__(task)
        self._given, self._setup = task, setup
        called = {kind: given for kind, given in task.limits.items() if given is not True}
        self._callers = {name: Caller(given) for name, given in (called | {"value": task.fun}).items()}
        self._remembers = any(caller.host.remember for caller in self._callers.values())
        if self._remembers and (task.noisy or passes_arguments(task.optimizer)):
            other = "noisy" if task.noisy else "changes"
            raise ValueError(
                f"remember=True is for a function that has one value at a point, not for {other}"
            )
        self._args = task.args
        if task.is_personal:
            self._args = jax.tree.map(
                lambda a: jax.device_get(a) if is_per_run(a) else a, task.args, is_leaf=is_per_run
            )
        self._counts: dict[str, int] = {}
        """How many values the first sound answer had, by kind of constraint."""
        self._log: dict[int, Trials] = {}
        """What was told, if it is kept."""
        self._untold: Trials | None = None
        """Answers for a batch that is not open yet."""
        self._now: Any = None
        self._open: tuple[Any, Any] = (None, None)
        """The search and the batch that `_now` is for."""

    def search(self, devices: Any, stepwise: bool) -> Search:
        task, setup, placed = self._given, self._setup, plan.for_python(self._given, devices)
        if task.keeps_calls and placed.processes > 1:
            raise ValueError('record="calls" is for one process; give devices=jax.local_devices()')
        self._known = known = with_limits(task, self._known_limits)
        recalled = None if task.noisy or passes_arguments(task.optimizer) else known
        self._memory = Memory(recalled, self._remembers, task.is_personal)
        self._objectives = task.objectives or setup.get("objectives")
        task = dataclasses.replace(
            task,
            objectives=self._objectives or 2,
            workers=setup.get("workers", max(caller.host.workers or 0 for caller in self._callers.values())),
            recalls=self._remembers or recalled is not None,
        )

        def ready(task: Task) -> Task:
            unused: Any = dict.fromkeys(("fun", *KINDS)) | {"args": ()}
            return dataclasses.replace(task.bound(), known=known and knowns.seeds(known, task), **unused)

        task = _widened(ready, task, placed) if setup.get("float64", True) else ready(task)
        self._counts_limits = bool(task.columns and task.optimizer.reads_constraints and not known)
        if known is not None:
            task = task.with_counts(known.widths)
        elif self._counts_limits and setup.get("constraints"):
            task = dataclasses.replace(task, columns=setup["constraints"], pairs=setup.get("equalities", 0))
            self._counts_limits = False
        self.task = task
        return Search.within_memory(task, placed, self.is_counted)

    @property
    def is_counted(self) -> bool:  # type: ignore[override]
        return self._objectives is not None and not self._counts_limits

    def answer(
        self, search: Search, deadline: float, pause: Callable[[float], Any]
    ) -> tuple[Any, ...] | None:
        state = self._opened(search).state
        state[search.read(lambda state: state.live).ravel() & (state == VOID)] = ASKED
        places = self._lacking()
        while self._objectives is None:  # the rows may depend on their number, so no more are called
            if not places:
                raise ValueError(
                    "fun failed on all its first points, so give their number of values: objectives="
                )
            if not self._call(search, [places.pop(0)], deadline, pause) or search.task is not self.task:
                return None
        if not self._call(search, places, deadline, pause) or search.task is not self.task:
            return None
        self._counts_limits = False  # if every call has failed, the search gets their summed violation
        if self.task.recalls:
            self._lacking()  # those that waited for another call at their point
            self._end_idle_runs(search)
        return self._told(search)

    def so_far(self, search: Search) -> tuple[Any, ...]:
        answered = (self._opened(search).state >= DONE).reshape(search.size, -1)
        return (*self._told(search), answered) if answered.any() else ()

    def owed(self, search: Search) -> Any:
        return (self._opened(search).state == DONE).reshape(search.size, -1).sum(1)

    def again(self, search: Search, run: int, x: np.ndarray) -> Answer | None:
        limits = self._given.limits
        if not limits or any(given is True or isinstance(given, Host) for given in limits.values()):
            return None
        parts = {kind: self._limits_at(kind, x) for kind in limits}
        return Answer(value=None, **parts).merged(self._given.tolerance, np)

    def setup(self) -> dict[str, Any]:
        return {
            "workers": self.task.workers,
            "float64": bool(self.task.space.dtype == np.float64),
            "objectives": self._objectives,
            "constraints": None if self._counts_limits else self.task.columns,
            "equalities": self.task.pairs,
        }

    def trials(self, search: Search) -> Trials:
        now = self._opened(search)
        if self._log:
            self._log = {max(self._log): Trials.joined([*self._log.values()])}
        begun = now[(now.state > ASKED) & (now.state < FREE)]
        return Trials.joined([*self._log.values(), begun, *([self._untold] if self._untold else [])])

    def restore(self, trials: Trials) -> None:
        trials = dataclasses.replace(trials, x=trials.x.astype(self.task.space.point_dtype))
        self._log, self._untold = {-1: trials[trials.row == NOWHERE]}, trials[trials.row != NOWHERE]
        self._memory.note(trials)

    def close(self) -> None:
        for caller in self._callers.values():
            caller.close()

    # The open batch.

    def _opened(self, search: Search) -> Trials:
        """The trials of the search's batch. An interrupt at any point in here loses and repeats nothing."""
        (earlier, batch), now = self._open, self._now
        if batch is search.batch:
            return now
        untold = self._untold
        if earlier is not search:  # the first, or one for a new task
            self._idle, self._serial = np.zeros(search.size, int), 0
            self._rows = np.tile(np.arange(search.rows), search.size)
            untold = Trials.joined([now, untold] if untold else [now]) if now else untold
        elif self._remembers or self._given.keeps_calls:
            told = now[now.state == DONE]
            self._log[self._serial] = dataclasses.replace(told, row=np.full_like(told.row, NOWHERE))
        self._batch, count = search.ask(), len(self._rows)
        shape = (count,) if search.task.objectives == 1 else (count, search.task.objectives)
        limits = {kind: np.zeros((count, self._counts.get(kind, 0))) for kind in self._given.limits}
        now = Trials(
            x=self._batch[0].reshape(count, -1),
            answer=Answer(value=np.zeros(shape), **limits),
            state=np.zeros(count, np.int32),
            run=search.indices.repeat(search.rows),
            row=self._rows,
        )
        if untold is not None:
            now, untold = _with_untold(now, untold), untold[~np.isin(untold.run, search.indices)]
            untold = untold if len(untold.x) else None
        self._now, self._open, self._untold, self._serial = (
            now,
            (search, search.batch),
            untold,
            self._serial + 1,
        )
        return now

    def _lacking(self) -> list[int]:
        """The places that need calls, once memory has answered what it can."""
        now = self._now
        places = ((now.state >= ASKED) & (now.state < DONE)).nonzero()[0].tolist()
        if not self.task.recalls:
            return places
        self._memory.note(now)
        found, places = self._memory.recall(now, places)
        for place, trials, index, state in found:
            self._now = self._now.filled(place, vars(take(trials.answer, index)), state)
        return places

    def _told(self, search: Search) -> tuple[Answer, np.ndarray | None]:
        now, task, lead = self._now, search.task, (search.size, search.rows)
        with np.errstate(over="ignore", invalid="ignore"):
            answer = now.answer.merged(self._given.tolerance, np).in_columns(task.columns, np)
            answer = jax.tree.map(lambda a: a.reshape(lead + a.shape[1:]).astype(task.space.dtype), answer)
        return answer, (now.state == FREE).reshape(lead) if task.recalls else None

    def _end_idle_runs(self, search: Search) -> None:
        self._idle = np.where(self.owed(search) > 0, 0, self._idle + 1)

        def ended(state: Any, runs: slice) -> State:
            over = (self._idle >= _MOST_IDLE) & (state.status == Status.RUNNING)
            return dataclasses.replace(
                state, live=state.live & ~over[:, None], status=np.where(over, Status.CONVERGED, state.status)
            )

        if self._idle.max() >= _MOST_IDLE:
            search.edit(ended)
            self._idle %= _MOST_IDLE

    # Calls.

    def _call(
        self, search: Search, places: list[int], deadline: float, pause: Callable[[float], Any]
    ) -> bool:
        """Whether every function has answered at these places before the deadline."""
        for name, caller in self._callers.items():
            lacking = (
                np.array(places, int)[self._now.state[places] < _AFTER[name]].tolist()
                if name != "value"
                else places
            )
            answered, calls = self._calls(search, name, lacking)
            if not caller.call(calls, self._storing(name, answered), deadline, pause):
                return False
        return True

    def _calls(self, search: Search, name: str, places: list[int]) -> tuple[list[Any], list[Call]]:
        """The calls that cover these places, after the place or the list of places that each answers."""
        calls = functools.partial(calls_of, self._callers[name].host, self._given.space)
        x, (_, leading, keys) = self._now.x, self._batch
        if name != "value":
            return calls(places, x)
        if (
            keys is not None
        ):  # `jax.random` takes bare words only in the number that its default generator has
            keys = np.tile(keys.reshape(-1, 2), 2 if "rbg" in jax.config.jax_default_prng_impl else 1)  # type: ignore[attr-defined]
        if not leading and self._args is self._given.args:
            return calls(places, x, self._args, keys)
        answered, made = [], []
        for run, group in itertools.groupby(places, lambda place: place // search.rows):
            more = calls([*group], x, (*take(leading, run), *share_of(self._args, search.indices[run])), keys)
            answered += more[0]
            made += more[1]
        return answered, made

    def _storing(self, name: str, answered: list[Any]) -> Callable[[int, Any], None]:
        host, names = self._callers[name].host, [name, *self._given.returned] if name == "value" else [name]
        values, state = self._now.answer.value, self._now.state
        is_plain = names == ["value"] and values.ndim == 1 and not host.batched

        def store(index: int, returned: Any) -> None:
            if is_plain and type(returned) in _FLOATS:  # the usual case, which needs no checks
                values[answered[index]], state[answered[index]] = returned, DONE
                return
            places = answered[index] if host.batched else [answered[index]]
            for place, parts in zip(places, rows_of(host, names, returned, len(places)), strict=True):
                self._count(parts)
                self._now = self._now.filled(place, parts or dict.fromkeys(names, np.nan), _AFTER[name])

        return store

    def _count(self, parts: dict[str, np.ndarray]) -> None:
        """Check an answer's shapes. The first ones complete the task."""
        if (
            "value" in parts
            and (objectives := counted(parts["value"].shape, self._objectives)) != self._objectives
        ):
            failed = np.full((len(self._now.x), objectives), np.nan)
            self._now = dataclasses.replace(
                self._now, answer=dataclasses.replace(self._now.answer, value=failed)
            )
            self.task, self._objectives = dataclasses.replace(self.task, objectives=objectives), objectives
        for kind in parts.keys() - {"value", *self._counts}:
            if not (parts[kind].size and np.isnan(parts[kind]).all()):
                check_count(self._known, kind, parts[kind].size)
                self._counts[kind] = parts[kind].size
        if self._counts_limits and self._counts.keys() == self._given.limits.keys():
            self.task, self._counts_limits = self.task.with_counts(self._counts), False

    def _known_limits(self, kind: str, known: Trials) -> np.ndarray:
        """Values that were given stand if the function is marked as costly, or agrees at the best point."""
        given = getattr(known.answer, kind)
        if given is not None and isinstance(self._given.limits[kind], Host):
            return given
        if given is not None and known.answer.value.ndim == 1 and not self._given.is_personal:
            best = knowns.order(known, self._given)[:1]
            if np.array_equal(self._limits_at(kind, known.x[best]), given[best]):
                return given
        return self._limits_at(kind, known.x)

    def _limits_at(self, kind: str, x: np.ndarray) -> np.ndarray:
        """NaN where a call fails."""
        caller, trials = (
            self._callers[kind],
            Trials.finished(x, Answer(value=None, **{kind: np.zeros((len(x), 0))})),
        )
        answered, calls = calls_of(caller.host, self._given.space, [*range(len(x))], x)

        def store(index: int, returned: Any) -> None:
            nonlocal trials
            places = np.atleast_1d(answered[index])
            for place, parts in zip(places, rows_of(caller.host, [kind], returned, len(places)), strict=True):
                trials = trials.filled(place, parts or {kind: np.nan}, DONE)

        caller.call(calls, store)
        return getattr(trials.answer, kind)


def _with_untold(now: Trials, untold: Trials) -> Trials:
    """With the answers that are for its rows. Their points must be the same, if they are known."""
    places = {key: place for place, key in enumerate(zip(now.run.tolist(), now.row.tolist(), strict=True))}
    for index in np.flatnonzero(untold.state > ASKED):
        place = places.get((untold.run[index], untold.row[index]))
        if place is not None and not (abs(untold.x[index] - now.x[place]) > 0).any():
            now = now.filled(place, vars(take(untold.answer, index)), untold.state[index])
    return now


def _widened(ready: Callable[[Task], Task], task: Task, placed: Any) -> Task:
    """Searched in float64, whatever the points' width, so that the values keep all their digits."""
    wide = ready(dataclasses.replace(task, space=task.space.widened()))
    if task.space.dtype == np.float32 and holds_foreign_code(task.optimizer):
        try:
            shapes_on(wide, placed)
        except (TypeError, ValueError) as error:
            shapes_on(narrow := ready(task), placed)
            name = type(task.optimizer).__name__
            warnings.warn(
                f"fun's values are cut to float32, since {name} fails in float64: {error}", stacklevel=6
            )
            return narrow
    return wide
