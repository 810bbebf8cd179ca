"""Runs whose objective is called from Python, with one compiled call between two generations."""

import contextlib
import dataclasses
import itertools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from evojax_suite.core import objective
from evojax_suite.core.objective import Functions
from evojax_suite.core.space import Space
from evojax_suite.core.status import Status
from evojax_suite.core.trees import take
from evojax_suite.engine.compiler import tracing_under
from evojax_suite.engine.plan import Plan
from evojax_suite.engine.programs import Shapes, shapes_of
from evojax_suite.engine.search import Wave
from evojax_suite.engine.steps import Job, is_per_run, share_of
from evojax_suite.evaluate.caller import Call, Caller
from evojax_suite.evaluate.calls import calls_of, rows_of
from evojax_suite.runner.generation import Generation, in_columns, table
from evojax_suite.runner.ledger import Entry, Ledger

_PAUSE_SECONDS, _BRIEF_SECONDS = 0.2, 0.005
_FLOATS = {float, np.float64, np.float32}
# A run that has asked for nothing new in so many generations has seen all that it will.
_MOST_IDLE = 1000


class Hosted(NamedTuple):
    """The Python side of a job."""

    functions: Functions
    callers: dict[str, Caller]
    """For the constraints and equalities that are functions of their own, and last for "fun"."""
    space: Space
    """As the user gave it, with the choices' options."""
    ledger: Ledger | None
    counted: bool
    """Whether the job's number of constraints is right. If not, the first answers tell it."""


class HostWave(Wave):
    """A wave of one chunk."""

    meanwhile: Callable[[float], Any] | None = None
    """Called between answers, since a generation may take hours, with the seconds of work that a save
    would keep."""
    first_answer: tuple[Any, Any] | None = None
    """A point and what the function returned for it, from `count_objectives`."""

    def __init__(self, job: Job, plan: Plan, shapes: Shapes, hosted: Hosted) -> None:
        super().__init__(job, plan, shapes)
        self.hosted, self._unplaced, self._args = hosted, job, hosted.functions.args
        self._personal = any(map(is_per_run, jax.tree.leaves(self._args, is_per_run)))
        """Whether the runs have different arguments."""
        if self._personal:
            self._args = jax.tree.map(
                lambda a: jax.device_get(a) if is_per_run(a) else a, self._args, is_leaf=is_per_run
            )
        state, (x, leading, _) = shapes.state, shapes.batch
        self._rows, self._value_shape, self._dtype = len(state.x), state.sign.shape, state.x.dtype
        self._leading: Any = jax.tree.structure(leading)
        self._variables = len(jax.tree.leaves(x))
        # `jax.random` takes bare words only in the number that its default generator has.
        self._key_repeats = 2 if "rbg" in jax.config.values["jax_default_prng_impl"] else 1
        self._personal |= bool(leading)
        self._is_plain = not (True in hosted.functions.limits.values() or self._value_shape or hosted.ledger)

    def count_objectives(self) -> int:
        """How many values the first point has. Only a call can tell, so its answer is kept."""
        self.start(np.zeros(1, np.int32))
        answers = self.hosted.callers["fun"].answers(self._calls("fun", [0])[1])
        (answer,) = (answer for index, answer in answers if index is not None)
        if answer is None:
            raise ValueError(
                "fun failed on its first point, so give the number of objectives: objectives=..."
            )
        self.first_answer = (self._calls("fun", [0])[1][0][0][0], answer)  # fun may have changed its own
        return int(np.size(self.hosted.functions.split(answer)[0]))

    def start(self, indices: np.ndarray) -> None:
        super().start(indices)
        self._own_indices, self._idle = indices, np.zeros(self.size, int)
        self._generation = Generation(self._chunks[0])  # replaced whole, so that it survives an interrupt

    def run(self, generations: int, deadline: float = math.inf) -> None:
        for _ in range(generations):
            now, where = self._generation, self._packing.places
            places = self._read(now.chunk, where.live).ravel().nonzero()[0].tolist()
            if not places and Status.RUNNING.value not in self._read(now.chunk, where.status):
                return
            new = self._recalled(places) if self.job.recalls else places
            for name in self.hosted.callers:
                if not self._collect(name, now.lacking(name, new), deadline):
                    return
            if self.job.recalls:
                self._recalled(places)
            self._count_constraints(at_last=True)
            chunk = self._tell(self._generation.chunk)
            self._generation = Generation(self._without_idle_runs(chunk) if self.job.recalls else chunk)

    def spent(self) -> tuple[np.ndarray, np.ndarray]:
        self._chunks = [self._generation.chunk]
        evaluations, status = super().spent()
        return evaluations + self._mask(self._generation.values.keys() - self._generation.free).sum(1), status

    def pace(self, horizons: np.ndarray) -> None:
        self._generation.chunk = self._with(
            self._generation.chunk, self._packing.places.run.horizon, horizons
        )

    def result(self) -> Any:
        self._count_constraints(at_last=bool(self._generation.values))
        (indices,), chunk, answered = (
            self._indices,
            self._generation.chunk,
            self._mask(self._generation.values),
        )
        before = self._result(indices, chunk)
        if not answered.any():
            return before
        # As if the rows that have their answers were all that had been asked for.
        after = self._result(indices, self._tell(self._with(chunk, self._packing.places.live, answered)))
        return jax.tree.map(lambda new, old: np.where(answered.any(1), new.T, old.T).T, after, before)

    def export(self) -> Any:
        self._count_constraints()
        now, ledger = self._generation, self.hosted.ledger
        self._chunks, paid = [now.chunk], now.values.keys() - now.free
        # Constraint values that came before their point's value are kept unless they would have to be parted.
        whole = True not in self.hosted.functions.limits.values() and not (ledger and ledger.keeps)
        limited = paid | (now.inequalities(self.hosted.functions).keys() - now.free if whole else set())
        known = np.stack([self._mask(paid), self._mask(limited) | (len(self.hosted.callers) == 1)], 2)
        return {
            "carry": super().export(),
            "known": known,
            "values": self._values(),
            "violation": self._limits(),
        }

    def restore(self, saved: Any) -> None:
        super().restore(saved["carry"])
        values = saved["values"].reshape(-1, *self._value_shape)
        limits = saved["violation"].reshape(len(values), -1)
        paid, limited = np.moveaxis(saved["known"], 2, 0)
        limited = paid if True in self.hosted.functions.limits.values() else limited & self.job.constrained
        self._generation = Generation(
            self._chunks[0],
            values={place: values[place] for place in np.flatnonzero(paid).tolist()},
            restored={place: limits[place] for place in np.flatnonzero(limited).tolist()},
        )

    def first_values(self) -> list[np.ndarray]:
        """None: every call of the function counts."""
        return []

    # The compiled side.

    @property
    def _steps(self) -> list[str]:
        return ["tell"] if self.hosted.counted else []

    def _count_constraints(self, at_last: bool = False) -> None:
        """Begin again with room for each constraint's value. The first rows do not depend on their number."""
        if self.hosted.counted:
            return
        now = self._generation
        sound = [
            each for each in now.inequalities(self.hosted.functions).values() if not np.isnan(each).all()
        ]
        if not (sound or at_last):
            return
        job, compiling = self._unplaced, self.compiling
        began = time.monotonic()
        with jax.enable_x64(self._x64), tracing_under(None):
            job = job.with_constraints(len(sound[0]), now.equalities()) if sound else job
            HostWave.__init__(self, job, self.plan, shapes_of(job), self.hosted._replace(counted=True))
        self._compile("tell", "init", "result")
        self.compiling = compiling + time.monotonic() - began
        self.start(self._own_indices)
        self._generation = dataclasses.replace(now, chunk=self._chunks[0])

    def _tell(self, chunk: list[Any]) -> list[Any]:
        answers = [self._values()]
        answers += [self._limits()] if self.job.constrained else []
        answers += [self._mask(self._generation.free)] if self.job.recalls else []
        if self._careful:
            return self._call("tell", *self._indices, *chunk[self._state], *self._put(answers))
        with jax.enable_x64(self._x64):
            return self._programs["tell"].call(*self._search, *self._indices, *chunk[self._state], *answers)

    def _values(self) -> np.ndarray:
        return table(self._generation.values, (self.size, self._rows, *self._value_shape), self._dtype)

    def _limits(self) -> np.ndarray:
        columns, merged = self.job.constraints, self._generation.inequalities(self.hosted.functions)
        rows = {place: in_columns(each, columns) for place, each in merged.items()}
        return table(rows, (self.size, self._rows, *[columns] * bool(columns)), self._dtype)

    def _mask(self, places: Any) -> np.ndarray:
        mask = np.zeros(self.size * self._rows, bool)
        mask[[*places]] = True
        return mask.reshape(self.size, self._rows)

    def _without_idle_runs(self, chunk: list[Any]) -> list[Any]:
        now, where = self._generation, self._packing.places
        self._idle = np.where(self._mask(now.values.keys() - now.free).any(1), 0, self._idle + 1)
        if self._idle.max() < _MOST_IDLE:
            return chunk
        status = self._read(chunk, where.status)
        over = (self._idle >= _MOST_IDLE) & (status == Status.RUNNING)
        self._idle[self._idle >= _MOST_IDLE] = 0
        chunk = self._with(chunk, where.live, self._read(chunk, where.live) & ~over[:, None])
        return self._with(chunk, where.status, np.where(over, Status.CONVERGED.value, status))

    # The Python side.

    def _batch_leaves(self) -> list[np.ndarray]:
        return [self._fetch(leaf) for leaf in self._generation.chunk[self._batch]]

    def _flat_points(self) -> np.ndarray:
        x = self._batch_leaves()[: self._variables]
        return np.concatenate([leaf.reshape(self.size * self._rows, -1) for leaf in x], 1, dtype=float)

    def _calls(self, name: str, places: list[int]) -> tuple[list[Any], list[Call]]:
        """The calls that cover these places, after the place or the list of places that each answers."""
        host, space, leaves = self.hosted.callers[name].host, self.hosted.space, self._batch_leaves()
        x = [leaf.reshape(-1, *leaf.shape[2:]) for leaf in leaves[: self._variables]]
        if name != "fun":
            return calls_of(host, space, places, x)
        keys = np.tile(leaves.pop().reshape(-1, 2), self._key_repeats) if self.job.noisy else None
        if not self._personal:
            return calls_of(host, space, places, x, self._args, keys)
        answered, calls = [], []
        for run, group in itertools.groupby(places, lambda place: place // self._rows):
            leading = self._leading.unflatten(take(leaves[self._variables :], run))
            more = calls_of(
                host, space, [*group], x, (*leading, *share_of(self._args, self._own_indices[run])), keys
            )
            answered += more[0]
            calls += more[1]
        return answered, calls

    def _recalled(self, places: list[int]) -> list[int]:
        """Fill in what the ledger knows. Returns the places that need calls: with `remember`, one a point."""
        now, ledger, x = self._generation, self.hosted.ledger, self._flat_points()
        new: dict[Any, int] = {}
        assert ledger is not None
        for place in now.lacking("fun", places):
            run = int(self._own_indices[place // self._rows])
            entry, is_free = ledger.recall(run, x[place])
            if entry is None:
                new.setdefault(ledger.identity(run, x[place]) if ledger.remember else place, place)
                continue
            if is_free:
                now.free.add(place)
            now.restored.pop(place, None)
            now.limits[place], now.values[place] = dict(entry.limits), entry.value
        return list(new.values())

    def _collect(self, name: str, places: list[int], deadline: float) -> bool:
        """Whether every place got its answer before the deadline."""
        if self.first_answer is not None and name == "fun":
            (point, answer), self.first_answer = self.first_answer, None
            (first,), (call,) = self._calls(name, places[:1])
            if jax.tree.all(jax.tree.map(np.array_equal, point, call[0][0])):
                self._store(name, first, answer)
                places = places[1:]
        caller, (answered, calls) = self.hosted.callers[name], self._calls(name, places)
        is_plain = self._is_plain and name == "fun" and not caller.host.batched
        answers, values, missing = caller.answers(calls, deadline), self._generation.values, len(calls)
        began = last = time.monotonic()
        pause, saved = began + _PAUSE_SECONDS, missing
        try:
            for index, answer in answers:
                if index is not None:
                    missing -= 1
                    if is_plain and type(answer) in _FLOATS:  # the usual case, which needs no checks
                        values[answered[index]] = answer
                    else:
                        self._store(name, answered[index], answer)
                now = time.monotonic()
                if not caller.is_parallel:  # a save holds the next call up
                    stake = (now - last) / 10
                else:
                    stake = (now - began) * (missing < saved and (index is None or not missing))
                if (now > pause or stake > _BRIEF_SECONDS) and self.meanwhile is not None:
                    self.meanwhile(stake)
                    now, saved = time.monotonic(), missing if stake else saved
                    pause = now + _PAUSE_SECONDS
                last = now
        except KeyboardInterrupt:
            with contextlib.suppress(
                StopIteration
            ):  # those that have come are handed over, and then it is raised
                for index, answer in itertools.chain([answers.throw(KeyboardInterrupt())], answers):
                    self._store(name, answered[index], answer)  # type: ignore[index]
            raise
        finally:
            answers.close()
        return not missing

    def _store(self, name: str, places: int | list[int], answer: Any) -> None:
        now, host, ledger = self._generation, self.hosted.callers[name].host, self.hosted.ledger
        places = [places] if isinstance(places, int) else places
        value, limits = (None, {name: answer}) if name != "fun" else (None, {})
        if name == "fun" and answer is not None:
            value, limits = self.hosted.functions.split(answer)
        for kind, given in limits.items():
            rows = [None] * len(places) if answer is None else rows_of(host, given, len(places))
            for place, row in zip(places, rows, strict=True):
                vector = None if answer is None else objective.constraint_values(kind, row, np).astype(float)
                now.limits.setdefault(place, {})[kind] = vector
        if name != "fun":
            return
        values = np.full((len(places), *self._value_shape), np.nan)
        if answer is not None:
            each = [objective.as_values("fun", row, np) for row in rows_of(host, value, len(places))]
            objective.check_shape(each[0].shape, self.job.objectives)
            values = np.array(each, float)  # fun may use its array again
        now.values.update(zip(places, values, strict=True))
        if ledger is not None and ledger.keeps:
            x = self._batch_leaves()[: self._variables]
            for place, own in zip(places, values, strict=True):
                run, row = divmod(place, self._rows)
                point = np.concatenate([leaf[run, row].ravel() for leaf in x], dtype=float)
                limits = {
                    kind: np.full(1, np.nan) if v is None else v
                    for kind, v in now.limits.get(place, {}).items()
                }
                ledger.note(Entry(int(self._own_indices[run]), point, own, limits))
