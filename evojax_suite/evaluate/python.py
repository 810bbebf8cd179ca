"""Functions that are called from Python, with one compiled call between two generations.

A *place* numbers the rows of all a wave's runs in turn.
"""

import collections
import functools
import itertools
import operator
import warnings
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from evojax_suite.core import carry as carries
from evojax_suite.core import known as knowns
from evojax_suite.core.answer import Answer, counted
from evojax_suite.core.cells import require_measures
from evojax_suite.core.options import holds_foreign_code
from evojax_suite.core.per_run import is_per_run, share_of
from evojax_suite.core.status import Status
from evojax_suite.core.task import Task
from evojax_suite.core.trees import take
from evojax_suite.core.trials import DONE, FREE, HAS_CONSTRAINTS, HAS_EQUALITIES, Trials
from evojax_suite.engine import searches
from evojax_suite.engine.programs import passes_arguments
from evojax_suite.engine.search import Search, shapes_on
from evojax_suite.evaluate import rounding
from evojax_suite.evaluate.caller import Caller, Store
from evojax_suite.evaluate.calls import Call, calls_of, rows_of
from evojax_suite.evaluate.cloakroom import Cloakroom
from evojax_suite.evaluate.evaluator import Evaluator, Pause, as_told, check_count, for_engine, with_limits
from evojax_suite.evaluate.feed import Feed
from evojax_suite.evaluate.host import Host
from evojax_suite.evaluate.journal import Journal

AFTER = {"constraints": HAS_CONSTRAINTS, "equalities": HAS_EQUALITIES, "value": DONE}
_LIVE = operator.attrgetter("live")
_TICKETS = operator.attrgetter("outputs.aux")
_FLOATS = {float, np.float64, np.float32}
# A run that has asked for nothing new in so many generations has seen all that it will.
_MOST_IDLE = 1000


class Python(Evaluator):
    """An answer is stored as soon as it comes, so none is asked for twice."""

    def __init__(self, task: Task, setup: dict[str, Any]) -> None:
        """A resumed job keeps the shapes that it began with, which are in its checkpoint's `setup`."""
        super().__init__(task)
        self._given, self._setup = task, setup
        self._callers = {name: Caller(given) for name, given in (task.called | {"value": task.fun}).items()}
        self._args = task.args
        if task.is_personal:
            self._args = jax.tree.map(_on_host, task.args, is_leaf=is_per_run)
        self._objectives = task.objectives or setup.get("objectives")
        self._counts: dict[str, int] = {}
        """How many values the first sound answer had, of each kind of constraint and of residuals."""
        self._counts |= {"measures": task.cells.dim} if task.cells else {}
        self._vectors = [*task.limits, *["residuals"] * (task.loss is not None), *self._counts]
        self._has_told = False
        self._latest: collections.deque[Trials] = collections.deque(maxlen=32 * ("equalities" in task.limits))
        self._open: tuple[Any, Any] = (None, None)
        """The search and the batch that the journal's open trials are for."""
        self._cloakroom = Cloakroom() if task.has_aux else None
        self._feed = None if task.data is None else Feed(task.data)
        self._items: list[tuple[Any, np.ndarray]] = []

    def search(self, devices: Any, stepwise: bool) -> Search:
        task, setup = self._given, self._setup
        hosts = [caller.host for caller in self._callers.values()]
        remembers = any(host.remember or host.asynchronous for host in hosts)
        causes = {"noisy": task.noisy, "carry": task.update, "data": self._feed}
        causes["changes"] = passes_arguments(task.optimizer)
        varies = " or ".join(name for name, is_given in causes.items() if is_given)
        if remembers and varies:
            raise ValueError(f"remember=True is for a function with one value at a point, not for {varies}")
        self._known = known = with_limits(task, self._known_limits)
        self._journal = Journal(task, None if varies else known, remembers)
        task = replace(
            task,
            objectives=self._objectives or 2,
            workers=setup.get("workers", self.rows_at_once()),
            recalls=remembers or bool(known and not varies) or task.keeps_feasible,
            aux=self._cloakroom and np.int32(0),
        )
        task = widened(task, known) if setup.get("float64", True) else for_engine(task, known)
        self._counts_limits = False
        if known is not None:
            task = task.with_counts(known.widths)
        elif task.is_sized_by_answers:
            self._counts_limits = (columns := setup.get("constraints")) is None
            columns = task.columns if columns is None else columns
            residuals = setup.get("residuals", int(task.loss is not None))
            task = replace(task, columns=columns, pairs=setup.get("equalities", 0), residuals=residuals)
            self._counts |= {"residuals": residuals} if residuals and not self._counts_limits else {}
        self.task = task
        search = searches.for_python(task, devices, self.is_counted)
        if (task.keeps_calls or task.has_aux) and search.is_a_share:
            what = 'record="calls"' if task.keeps_calls else "a host function's has_aux"
            raise ValueError(f"{what} is for one process; give devices=jax.local_devices()")
        self._keeps_all = remembers or task.keeps_calls
        return search

    def rows_at_once(self) -> int:
        """What the algorithm's batches should be a multiple of, or 0."""
        return max(caller.host.workers or 0 for caller in self._callers.values())

    @property
    def is_counted(self) -> bool:  # type: ignore[override]
        return self._objectives is not None and (self._has_told or not self._counts_limits)

    def answer(self, search: Search, deadline: float, pause: Pause) -> tuple[Any, ...] | None:
        self._opened(search)
        self._items = self._feed.items(search) if self._feed else []
        places = self._journal.lacking(live := search.read(_LIVE).ravel())
        # The rows may depend on the number of objectives, so until that is known they go one by one.
        for some in [places] if self._objectives else ([place] for place in places):
            if not self._call(search, some, deadline, pause) or search.task is not self.task:
                return None
        if self._objectives is None:
            raise ValueError("fun failed on all its first points, so say how many values it has: objectives=")
        self._has_told = True  # even if every call has failed, and the counts are still to come
        if self.task.recalls:
            # Some have waited for another call at their point. One that was outside has left no answer.
            while places := self._journal.lacking(live):
                if not self._call(search, places, deadline, pause):
                    return None
            self._end_idle_runs(search)
        return self._told(search)

    def so_far(self, search: Search) -> tuple[Any, ...]:
        answered = (self._opened(search).state >= DONE).reshape(search.size, -1)
        return (*self._told(search), answered) if answered.any() else ()

    def owed(self, search: Search) -> Any:
        return (self._opened(search).state == DONE).reshape(search.size, -1).sum(1)

    def again(self, search: Search, runs: np.ndarray, x: np.ndarray) -> Answer:
        limits = [kind for kind, given in self._given.called.items() if not isinstance(given, Host)]
        parts = {kind: self._limits_at(kind, np.concatenate(x)).reshape(*x.shape[:2], -1) for kind in limits}
        return Answer(value=None, **parts).merged(self._given.tolerance, np)

    def rounding(self, search: Search, x: np.ndarray) -> float:
        return rounding.of_batches([*self._latest]) if self._latest else 0.0

    def setup(self) -> dict[str, Any]:
        return {
            "workers": self.task.workers,
            "float64": bool(self.task.space.dtype == np.float64),
            "objectives": self._objectives,
            "constraints": None if self._counts_limits else self.task.columns,
            "equalities": self.task.pairs,
            "residuals": self.task.residuals,
        }

    def trials(self, search: Search) -> Trials:
        self._opened(search)
        return self._journal.kept()

    def objects(self) -> Any:
        return self._cloakroom and self._cloakroom.contents()

    def restore(self, trials: Trials, objects: Any) -> None:
        self._journal.restore(trials.noting() if self._given.keeps_calls else trials)
        if self._cloakroom:
            self._cloakroom.restore(objects)

    def handed_back(self, result: Any) -> Any:
        return self._cloakroom.handed_back(result) if self._cloakroom else result

    def close(self) -> None:
        for caller in self._callers.values():
            caller.close()

    # The open batch.

    def _opened(self, search: Search) -> Trials:
        earlier, batch = self._open
        if batch is not search.batch:
            if earlier is not search:
                self._idle = np.zeros(search.size, int)
                self._runs, self._rows = np.divmod(np.arange(search.size * search.rows), search.rows)
            self._batch, count, objectives = search.ask(), len(self._rows), search.task.objectives
            limits = {kind: np.zeros((count, self._counts.get(kind, 0))) for kind in self._vectors}
            aux = np.zeros(count, np.int32) if self._cloakroom else None
            trials = Trials(
                x=self._batch.x.reshape(count, -1),
                answer=Answer(
                    value=np.zeros(count if objectives == 1 else (count, objectives)), aux=aux, **limits
                ),
                state=np.zeros(count, np.int32),
                run=search.indices[self._runs],
                row=self._rows,
            )
            trials = trials.noting() if self._given.keeps_calls else trials
            self._journal.open(trials, is_told=earlier is search)
            self._open = search, search.batch
            self._latest.append(trials)
            if self._cloakroom and not self._keeps_all:
                kept = [search.read(_TICKETS), *(each.answer.aux for each in self._journal.pending())]
                if self.task.record and "aux" in self.task.record.fields:
                    kept.append(search.read(lambda state: state.history["aux"]))  # type: ignore[index]
                self._cloakroom.clear(search.indices, kept)
        return self._journal.now

    def _told(self, search: Search) -> tuple[Answer, np.ndarray | None]:
        now, task, lead = self._journal.now, search.task, (search.size, search.rows)
        free = (now.state == FREE).reshape(lead) if task.recalls else None
        is_plain = not (task.columns or task.has_aux or task.loss or task.cells)
        if is_plain and task.space.dtype == np.float64:  # in a tenth of the time
            return Answer(value=now.answer.value.reshape(lead + now.answer.value.shape[1:])), free
        answer = as_told(now.answer, search, self._given.tolerance)
        return replace(answer, carry=self._given.update and self._next_carries(answer)), free

    def _next_carries(self, answer: Answer) -> Any:
        """A row that failed is not live, and has a sound row's aux."""
        assert self._cloakroom is not None
        tickets = answer.aux * np.isfinite(answer.value).reshape(*answer.aux.shape, -1).all(2)
        carried = [_own(self._batch.carry, run) for run in range(len(tickets))]
        for run, (own, live) in enumerate(zip(tickets, tickets > 0, strict=True)):
            if live.any() and self._batch.live[run].any():
                aux = self._cloakroom.stacked(np.where(live, own, own.max()))
                carried[run] = carries.like(self._given.update(carried[run], aux, live), carried[run], np)
        return jax.tree.map(lambda *leaves: np.stack(leaves), *carried)

    def _end_idle_runs(self, search: Search) -> None:
        def ended(state: Any, runs: slice) -> Any:
            over = (self._idle >= _MOST_IDLE) & (state.status == Status.RUNNING)
            status = np.where(over, Status.CONVERGED, state.status)
            return replace(state, live=state.live & ~over[:, None], status=status)

        self._idle = np.where(self.owed(search) > 0, 0, self._idle % _MOST_IDLE + 1)
        if self._idle.max() >= _MOST_IDLE:
            search.edit(ended)

    # Calls.

    def _call(self, search: Search, places: list[int], deadline: float, pause: Pause) -> bool:
        """Whether every function has answered at these places before the deadline."""
        now, space = self._journal.now, self._given.space
        for name, caller in self._callers.items():
            if self._given.keeps_feasible and name != "constraints":
                places = self._inside(places)
            if name == "value":
                answered, calls = self._calls_of_fun(search, places)
            else:
                lacking = [place for place in places if now.state[place] < AFTER[name]]
                answered, calls = calls_of(caller.host, space, lacking, now.x)
            if not caller.call(calls, self._storing(now, name, answered), deadline, pause):
                return False
        return True

    def _inside(self, places: list[int]) -> list[int]:
        """Those whose constraints are met. The others are answered, with no value and for nothing."""
        now = self._journal.now
        is_met = (now.answer.constraints <= 0).all(1)
        for place in places:
            if not is_met[place]:
                now.fill(place, {"value": np.nan}, FREE)
        return [place for place in places if is_met[place]]

    def _calls_of_fun(self, search: Search, places: list[int]) -> tuple[list[Any], list[Call]]:
        calls = functools.partial(calls_of, self._callers["value"].host, self._given.space)
        x, leading, keys = self._journal.now.x, self._batch.leading, self._batch.keys
        if keys is not None:
            # `jax.random` takes bare words only in the number that its default generator has.
            keys = np.tile(keys.reshape(-1, 2), 1 + ("rbg" in jax.config.values["jax_default_prng_impl"]))
        if not (leading or self._items or self._given.update) and self._args is self._given.args:
            return calls(places, x, self._args, keys)
        answered, made = [], []
        for run, group in itertools.groupby(places, lambda place: place // search.rows):
            args = *take(leading, run), *share_of(self._args, search.indices[run])
            given = next(({"data": item} for item, runs in self._items if runs[run]), {})
            given |= {"carry": _own(self._batch.carry, run)} if self._given.update else {}
            more = calls([*group], x, args, keys, **given)
            answered += more[0]
            made += more[1]
        return answered, made

    def _storing(self, trials: Trials, name: str, answered: list[Any]) -> Store:
        host, names = (
            self._callers[name].host,
            [self._given.lead, *self._given.parts] if name == "value" else [name],
        )
        values, state = trials.answer.value, trials.state
        is_plain = names == ["value"] and self._objectives is not None
        is_scalar = is_plain and self._objectives == 1 and not host.batched

        def store(index: int, returned: Any, seconds: float, error: str | None) -> None:
            if trials.seconds is not None:
                for place in (places := answered[index] if host.batched else [answered[index]]):
                    trials.note(place, seconds / len(places), error)
            is_usual = is_scalar and type(returned) in _FLOATS  # such answers need no more checks
            if not is_usual and is_plain and type(returned) is np.ndarray:
                is_usual = returned.dtype.kind == "f" and returned.shape == values[answered[index]].shape
            if is_usual:
                values[answered[index]], state[answered[index]] = returned, DONE
                return
            places = answered[index] if host.batched else [answered[index]]
            for place, parts in zip(places, rows_of(host, names, returned, len(places)), strict=True):
                if "residuals" in parts:
                    with np.errstate(all="ignore"):
                        parts["value"] = self._given.loss.total(parts["residuals"], np)
                    self._check_residuals(parts)
                if "measures" in parts and not (
                    parts["measures"].size == 1 and np.isnan(parts["measures"][0])
                ):
                    require_measures(self._given.cells, parts["measures"].size)
                if values is not None:  # or else only a constraint is being asked again
                    self._count(trials, parts)
                if self._cloakroom and "aux" in parts:
                    parts["aux"] = self._cloakroom.ticket(parts["aux"], int(trials.run[place]))
                trials.fill(
                    place, parts or dict.fromkeys([name, *names[1:]], np.nan) | {"aux": None}, AFTER[name]
                )

        return store

    def _check_residuals(self, parts: dict[str, np.ndarray]) -> None:
        """A call that has failed may return one NaN, or one inf, for them all."""
        count = parts["residuals"].size
        if count == 1 and not np.isfinite(parts["value"]):
            del parts["residuals"]
        elif count != (first := self._counts.get("residuals", count)):
            raise ValueError(
                f"residuals must return as many numbers at every point, got {first} and then {count}"
            )

    def _count(self, trials: Trials, parts: dict[str, np.ndarray]) -> None:
        """Check an answer's shapes. The first ones complete the task."""
        objectives = counted(parts["value"].shape, self._objectives) if "value" in parts else self._objectives
        if objectives != self._objectives:
            trials.answer = replace(trials.answer, value=np.full((len(trials.x), objectives), np.nan))
            self.task, self._objectives = replace(self.task, objectives=objectives), objectives
        for kind in parts.keys() - {"value", "aux", *self._counts}:
            if not (parts[kind].size and np.isnan(parts[kind]).all()):
                check_count(self._known, kind, parts[kind].size)
                self._counts[kind] = parts[kind].size
        if self._counts_limits and self._counts.keys() == {*self._vectors}:
            self.task, self._counts_limits = self.task.with_counts(self._counts), False

    def _known_limits(self, kind: str, known: Trials) -> np.ndarray:
        """Values that were given stand if the function is marked as costly, or agrees at the best point."""
        given = getattr(known.answer, kind)
        if given is not None and isinstance(self._given.limits[kind], Host):
            return given
        if given is not None and self._objectives == 1 and not self._given.is_personal:
            best = knowns.order(known, self._given)[:1]
            # A 0 proves nothing, since a function may give it wherever it is met.
            if given[best].all() and np.array_equal(self._limits_at(kind, known.x[best]), given[best]):
                return given
        return self._limits_at(kind, known.x)

    def _limits_at(self, kind: str, x: np.ndarray) -> np.ndarray:
        """NaN where a call fails."""
        trials = Trials.finished(x, Answer(value=None, **{kind: np.zeros((len(x), 0))}))
        answered, calls = calls_of(self._callers[kind].host, self._given.space, [*range(len(x))], x)
        self._callers[kind].call(calls, self._storing(trials, kind, answered))
        return getattr(trials.answer, kind)


def _on_host(node: Any) -> Any:
    return jax.device_get(node) if is_per_run(node) else node


def _own(carry: Any, run: int) -> Any:
    """A copy, which a function may change in place."""
    return jax.tree.map(lambda leaf: leaf[run].copy(), carry)


def widened(task: Task, known: Trials | None) -> Task:
    """Searched in float64, whatever the points' width, so that the values keep all their digits."""
    wide = for_engine(replace(task, space=task.space.widened()), known)
    if task.space.dtype == np.float32 and holds_foreign_code(task.optimizer):
        try:
            shapes_on(wide)
        except (TypeError, ValueError) as error:
            shapes_on(narrow := for_engine(task, known))
            cause = f"{type(task.optimizer).__name__} fails in float64: {error}"
            warnings.warn(f"fun's values are cut to float32, since {cause}", stacklevel=8)
            return narrow
    return wide
