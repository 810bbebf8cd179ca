"""Runs whose objective is called from Python, with one compiled call between two generations."""

import dataclasses
import itertools
import time
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from evojax_suite.core import objective
from evojax_suite.core.status import Status
from evojax_suite.core.trees import take
from evojax_suite.runner.compiler import tracing_under
from evojax_suite.runner.host import Call, Host
from evojax_suite.runner.job import Job, is_per_run, share_of
from evojax_suite.runner.plan import Plan, without_hand_over
from evojax_suite.runner.programs import Shapes, shapes_of
from evojax_suite.runner.tracing import counted
from evojax_suite.runner.wave import Wave

_PAUSE_SECONDS = 0.2
_FLOATS = {float, np.float64, np.float32}


class HostWave(Wave):
    """An answer is stored as soon as it comes, so none is asked for twice.

    A *place* numbers the rows of all the runs in turn.
    """

    meanwhile: Callable[[], Any] | None = None
    """Called now and then between answers, since one generation of a simulator may take hours."""
    first_answer: tuple[Any, Any] | None = None
    """A point and what the function returned for it, from `_count`."""

    def __init__(self, job: Job, plan: Plan, shapes: Shapes, fun: Any, constraints: Any, args: Any) -> None:
        super().__init__(job, plan, shapes)
        self._personal = any(map(is_per_run, jax.tree.leaves(args, is_per_run)))
        """Whether the runs have different arguments."""
        self._args = args
        if self._personal:
            self._args = jax.tree.map(
                lambda a: jax.device_get(a) if is_per_run(a) else a, args, is_leaf=is_per_run
            )
        self._paired = constraints is True
        self._fun = fun if isinstance(fun, Host) else Host(fun)
        # A copy, so that it can be told from `fun` even if it is the same function.
        self._limits = dataclasses.replace(constraints) if isinstance(constraints, Host) else None
        if callable(constraints) and self._limits is None:
            self._limits = Host(constraints)
        state, (x, leading, _) = shapes.state, shapes.batch
        self._rows, self._value_shape, self._dtype = len(state.x), state.sign.shape, state.x.dtype
        self._layout: Any = jax.tree.structure(x)
        self._leading: Any = jax.tree.structure(leading)
        self._variables = len(jax.tree.leaves(x))
        # `jax.random` takes bare words only in the number that its default generator has.
        self._key_repeats = 2 if "rbg" in jax.config.values["jax_default_prng_impl"] else 1
        self._personal |= bool(leading)

    @classmethod
    def of(cls, job: Job, plan: Plan, functions: Any, objectives: int | None) -> Self:
        """`objectives` is their number as a checkpoint knows it, in case the job does not."""
        plan, first = dataclasses.replace(plan, devices=(without_hand_over(plan.devices[0]),)), None
        if job.objectives is None:
            job = dataclasses.replace(job, objectives=max(2, objectives or 0))
            if not objectives:
                with tracing_under(None):
                    trial = cls(job, plan, shapes_of(job), *functions)
                job, first = dataclasses.replace(job, objectives=counted(trial._count())), trial.first_answer
        wave = cls.within_memory(job, plan, *functions)
        wave.first_answer = first
        return wave

    def _count(self) -> int:
        """How many values the first point has. Only a call can tell, so its answer is kept."""
        self.start(np.zeros(1, np.int32))
        _, (call,) = self._calls(self._fun, [0])
        ((_, answer),) = self._fun.answers([call])
        if answer is None:
            raise ValueError(
                "fun failed on its first point, so give the number of objectives: objectives=..."
            )
        self.first_answer = (self._calls(self._fun, [0])[1][0][0][0], answer)  # fun may have changed its own
        return int(np.size(objective.split_pair(answer)[0] if self._paired else answer))

    def start(self, indices: np.ndarray) -> None:
        super().start(indices)
        self._own_indices = indices
        # The runs' one chunk, and the values and violations that have come, by place. It is replaced whole.
        self._generation: Any = self._chunks[0], {}, {}

    def run(self, generations: int) -> None:
        live, status = self._packing.places.live, self._packing.places.status
        for _ in range(generations):
            chunk, values, violations = self._generation
            places = self._read(chunk, live).ravel().nonzero()[0].tolist()
            if not places and Status.RUNNING.value not in self._read(chunk, status):
                return
            if self._limits is not None:
                self._collect(self._limits, [place for place in places if place not in violations])
            self._collect(self._fun, [place for place in places if place not in values] if values else places)
            self._generation = self._tell(chunk), {}, {}

    def spent(self) -> tuple[np.ndarray, np.ndarray]:
        self._chunks = [self._generation[0]]
        evaluations, status = super().spent()
        return evaluations + self._known().all(2).sum(1), status

    def result(self) -> Any:
        (indices,), chunk, answered = self._indices, self._generation[0], self._known().all(2)
        before = self._result(indices, chunk)
        if not answered.any():
            return before
        # As if the rows that have their answers were all that had been asked for.
        state = dataclasses.replace(self._unpacked(chunk), live=answered)
        after = self._result(indices, self._tell(self._put(self._packing.pack(state, np))))
        return jax.tree.map(lambda new, old: np.where(answered.any(1), new.T, old.T).T, after, before)

    def export(self) -> Any:
        chunk, values, violations = self._generation
        self._chunks = [chunk]
        tables = {"values": self._table(values, self._value_shape), "violation": self._table(violations)}
        return {"carry": super().export(), "known": self._known(), **tables}

    def restore(self, saved: Any) -> None:
        super().restore(saved["carry"])
        values, violations = saved["values"].reshape(-1, *self._value_shape), saved["violation"].ravel()
        self._generation = (
            self._chunks[0],
            {place: values[place] for place in np.flatnonzero(saved["known"][..., 0]).tolist()},
            {place: violations[place] for place in np.flatnonzero(saved["known"][..., 1]).tolist()},
        )

    def first_values(self) -> list[np.ndarray]:
        """None: every call of the function counts."""
        return []

    def _tell(self, chunk: list[Any]) -> list[Any]:
        if self._careful:
            return self._call("tell", *self._indices, *chunk[self._state], *self._put(self._answers()))
        return self._programs["tell"].call(
            *self._search, *self._indices, *chunk[self._state], *self._answers()
        )

    def _known(self) -> Any:
        """With axes (run, row, 2): whether the value, and whether the violation, has come."""
        _, values, violations = self._generation
        known = np.zeros((self.size * self._rows, 2), bool)
        known[[*values], 0] = True
        known[slice(None) if self._limits is None else [*violations], 1] = True
        return known.reshape(self.size, self._rows, 2)

    def _answers(self) -> list[np.ndarray]:
        _, values, violations = self._generation
        if self._paired or self._limits is not None:
            return [self._table(values, self._value_shape), self._table(violations)]
        return [self._table(values, self._value_shape)]

    @np.errstate(over="ignore")
    def _table(self, answers: dict[int, Any], shape: tuple[int, ...] = ()) -> np.ndarray:
        rows = map(
            answers.get, range(self.size * self._rows), itertools.repeat(np.zeros(shape) if shape else 0)
        )
        return np.array([*rows], self._dtype).reshape(self.size, self._rows, *shape)

    def _calls(self, function: Host, places: list[int]) -> tuple[list[Any], list[Call]]:
        """The calls that cover these places, after the place or the list of places that each answers."""
        leaves = [self._fetch(leaf) for leaf in self._generation[0][self._batch]]
        if function is not self._fun:
            return self._calls_of(function, places, leaves[: self._variables], (), None)
        keys = np.tile(leaves.pop(), self._key_repeats) if self.job.noisy else None
        x, leading = leaves[: self._variables], leaves[self._variables :]
        if not self._personal:
            return self._calls_of(function, places, x, self._args, keys)
        answered, calls = [], []
        for run, group in itertools.groupby(places, lambda place: place // self._rows):
            args = *self._leading.unflatten(take(leading, run)), *share_of(self._args, self._own_indices[run])
            more = self._calls_of(function, [*group], x, args, keys)
            answered += more[0]
            calls += more[1]
        return answered, calls

    def _calls_of(self, function: Host, places: list[Any], x: Any, args: Any, keys: Any) -> Any:
        # Copies, which the function may keep or change.
        arrays = [a.reshape(-1, *a.shape[2:]).take(places, 0) for a in (x if keys is None else [*x, keys])]
        if function.batched:
            size = max(len(places), 1) if function.batched is True else function.batched
            places, *arrays = ([a[i : i + size] for i in range(0, len(a), size)] for a in (places, *arrays))
        points = arrays[0]
        if self._layout.num_nodes > 1:
            points = map(self._layout.unflatten, zip(*arrays[: self._variables], strict=True))
        if keys is None:
            return places, [((point, *args), {}) for point in points]
        return places, [((point, *args), {"key": key}) for point, key in zip(points, arrays[-1], strict=True)]

    def _collect(self, function: Host, places: list[int]) -> None:
        if self.first_answer is not None and function is self._fun:
            (point, answer), self.first_answer = self.first_answer, None
            (first,), (call,) = self._calls(function, places[:1])
            if jax.tree.all(jax.tree.map(np.array_equal, point, call[0][0])):
                self._store(function, first, answer)
                places = places[1:]
        (answered, calls), pause = self._calls(function, places), time.monotonic() + _PAUSE_SECONDS
        is_plain = function is self._fun and not (self._paired or function.batched or self._value_shape)
        values, answers = self._generation[1], function.answers(calls)
        try:
            for index, answer in answers:
                if is_plain and type(answer) in _FLOATS:  # the usual case, which needs no checks
                    values[answered[index]] = answer
                else:
                    self._store(function, answered[index], answer)
                if time.monotonic() > pause and self.meanwhile is not None:
                    self.meanwhile()
                    pause = time.monotonic() + _PAUSE_SECONDS
        finally:
            answers.close()

    def _store(self, function: Host, places: int | list[int], answer: Any) -> None:
        _, values, violations = self._generation
        places = [places] if isinstance(places, int) else places
        if answer is None and function is self._fun:
            values.update(dict.fromkeys(places, np.full(self._value_shape, np.nan)))
        elif answer is None:
            violations.update(dict.fromkeys(places, np.nan))
        else:
            value, limits = objective.split_pair(answer) if self._paired else (answer, answer)
            if self._paired or function is not self._fun:
                rows = [objective.constraint_values(row, np) for row in _rows(function, limits, len(places))]
                with np.errstate(over="ignore"):
                    violations.update(
                        zip(places, (np.maximum(r, 0).sum(dtype=float) for r in rows), strict=True)
                    )
            if function is self._fun:
                rows = [objective.as_values("fun", row, np) for row in _rows(function, value, len(places))]
                objective.check_shape(rows[0].shape, self.job.objectives)
                values.update(zip(places, np.array(rows, float), strict=True))  # fun may use its array again


def _rows(function: Host, answer: Any, count: int) -> Any:
    """An answer for each point of the call."""
    if not function.batched:
        return [answer]
    if np.shape(answer)[:1] != (count,):
        raise ValueError(
            f"a batched function must return {count} rows for {count} points, got shape {np.shape(answer)}"
        )
    return np.asarray(answer)
