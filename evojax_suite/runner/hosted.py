"""Runs whose objective is called from Python, with one compiled call between two generations."""

import dataclasses
import itertools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from evojax_suite.core import objective
from evojax_suite.core.status import Status
from evojax_suite.core.trees import take
from evojax_suite.runner.host import Call, Host
from evojax_suite.runner.job import is_per_run, share_of
from evojax_suite.runner.programs import Programs

_PAUSE_SECONDS = 0.2
_FLOATS = {float, np.float64, np.float32}


class HostedWave:
    """One wave of runs at a time. An answer is stored as soon as it comes, so none is asked for twice.

    A *place* numbers the rows of all the runs in turn.
    """

    meanwhile: Callable[[], Any] | None = None
    """Called now and then between answers, since one generation of a simulator may take hours."""
    first_answer: tuple[Any, Any] | None = None
    """A point and what the function returned for it, from `count_objectives`."""

    def __init__(self, programs: Programs, fun: Any, constraints: Any, args: tuple[Any, ...]) -> None:
        self._programs, self.size = programs, programs.plan.wave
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
        state, (x, leading, _) = programs.shapes.carry.state, programs.shapes.question
        self._rows, self._value_shape, self._dtype = len(state.x), state.sign.shape, state.x.dtype
        self._layout: Any = jax.tree.structure(x)
        self._leading: Any = jax.tree.structure(leading)
        self._variables = len(jax.tree.leaves(x))
        # `jax.random` takes bare words only in the number that its default generator has.
        self._key_repeats = 2 if "rbg" in jax.config.values["jax_default_prng_impl"] else 1
        self._personal |= bool(leading)

    def count_objectives(self) -> int:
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
        self._own_indices, self._indices = indices, self._programs.put(indices)
        # The runs, and the values and violations that have come, by place. It is replaced as a whole.
        self._generation: Any = self._programs.start(self._indices), {}, {}

    def advance(self, generations: int) -> None:
        for _ in range(generations):
            now, values, violations = self._generation
            places = self._programs.live(now).ravel().nonzero()[0].tolist()
            if not places and Status.RUNNING.value not in self._programs.status(now):
                return
            if self._limits is not None:
                self._collect(self._limits, [place for place in places if place not in violations])
            self._collect(self._fun, [place for place in places if place not in values] if values else places)
            self._generation = self._programs.tell(self._indices, now, *self._answers()), {}, {}

    def spent(self) -> tuple[np.ndarray, np.ndarray]:
        now = self._generation[0]
        return self._programs.evaluations(now) + self._known().all(2).sum(1), self._programs.status(now)

    def result(self) -> Any:
        programs, indices, now = self._programs, self._indices, self._generation[0]
        before, answered = programs.result(indices, now), self._known().all(2)
        if not answered.any():
            return before
        # As if the rows that have their answers were all that had been asked for.
        carry = programs.export(now)
        carry = dataclasses.replace(carry, state=dataclasses.replace(carry.state, live=answered))
        told = programs.tell(indices, programs.restore(indices, carry, with_question=False), *self._answers())
        return jax.tree.map(
            lambda new, old: np.where(answered.any(1), new.T, old.T).T, programs.result(indices, told), before
        )

    def export(self) -> Any:
        now, values, violations = self._generation
        saved = {"carry": self._programs.export(now), "known": self._known()}
        return saved | {
            "values": self._table(values, self._value_shape),
            "violation": self._table(violations),
        }

    def restore(self, saved: Any) -> None:
        values, violations = saved["values"].reshape(-1, *self._value_shape), saved["violation"].ravel()
        self._generation = (
            self._programs.restore(self._indices, saved["carry"]),
            {place: values[place] for place in np.flatnonzero(saved["known"][..., 0]).tolist()},
            {place: violations[place] for place in np.flatnonzero(saved["known"][..., 1]).tolist()},
        )

    def close(self) -> None:
        """The executor is the user's to close."""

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
        leaves = self._programs.question(self._generation[0])
        if function is not self._fun:
            return self._calls_of(function, places, leaves[: self._variables], (), None)
        keys = np.tile(leaves.pop(), self._key_repeats) if self._programs.job.noisy else None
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
                objective.check_shape(rows[0].shape, self._programs.job.objectives)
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
