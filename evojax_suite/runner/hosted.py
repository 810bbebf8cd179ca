"""Runs whose objective is called from Python, with one compiled call between two generations."""

import contextlib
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
_VALUE, _VIOLATION = 0, 1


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
        self._functions = [(_VALUE, self._fun)]
        if callable(constraints):
            limits = constraints if isinstance(constraints, Host) else Host(constraints)
            self._functions.insert(0, (_VIOLATION, limits))
        state, (x, leading, _) = programs.shapes.carry.state, programs.shapes.question
        self._rows, self._value_shape, self._dtype = len(state.x), state.sign.shape, state.x.dtype
        self._layout: Any = jax.tree.structure(x)
        self._question: Any = jax.tree.structure(programs.shapes.question)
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
        self._begin_generation(self._programs.start(self._indices))

    def advance(self, generations: int) -> None:
        for _ in range(generations):
            now, _, _, known = self._generation
            live = self._programs.live(now).ravel()
            if not live.any() and Status.RUNNING.value not in self._programs.status(now):
                return
            for column, function in self._functions:
                self._collect(function, column, (live > known[column]).nonzero()[0].tolist())
            self._begin_generation(self._programs.tell(self._indices, now, *self._answers()))

    def spent(self) -> tuple[np.ndarray, np.ndarray]:
        now = self._generation[0]
        return self._programs.evaluations(now) + self._answered().sum(1), self._programs.status(now)

    def result(self) -> Any:
        programs, indices, now, answered = (
            self._programs,
            self._indices,
            self._generation[0],
            self._answered(),
        )
        before = programs.result(indices, now)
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
        (now, _, _, known), (values, violation) = self._generation, self._answers()
        known = known.T.reshape(self.size, self._rows, 2)
        return {"carry": self._programs.export(now), "known": known, "values": values, "violation": violation}

    def restore(self, saved: Any) -> None:
        self._generation = (
            self._programs.restore(self._indices, saved["carry"]),
            saved["values"].reshape(-1, *self._value_shape).astype(float),
            saved["violation"].ravel().astype(float),
            saved["known"].reshape(-1, 2).T.copy(),
        )

    def close(self) -> None:
        """The executor is the user's to close."""

    def _begin_generation(self, now: list[Any]) -> None:
        """The runs, each place's value and violation, and whether each has come: replaced as a whole."""
        places = self.size * self._rows
        known = np.zeros((2, places), bool)
        if len(self._functions) == 1:
            known[_VIOLATION] = True
        self._generation = now, np.zeros((places, *self._value_shape)), np.zeros(places), known

    def _answered(self) -> Any:
        return self._generation[3].all(0).reshape(self.size, self._rows)

    @np.errstate(over="ignore")
    def _answers(self) -> tuple[np.ndarray, np.ndarray]:
        _, values, violation, _ = self._generation
        return (
            values.astype(self._dtype).reshape(self.size, self._rows, *self._value_shape),
            violation.astype(self._dtype).reshape(self.size, self._rows),
        )

    def _calls(self, function: Host, places: list[int]) -> tuple[list[Any], list[Call]]:
        """The calls that cover these places, after the place or the list of places that each answers."""
        leaves = self._programs.question(self._generation[0])
        x, (_, leading, keys) = leaves[: self._layout.num_leaves], self._question.unflatten(leaves)
        keys = keys if keys is None else np.tile(keys, self._key_repeats)
        groups: list[Any] = [places]
        if self._personal:
            groups = [list(group) for _, group in itertools.groupby(places, lambda p: p // self._rows)]
        answered: list[Any] = []
        calls: list[Call] = []
        for group in filter(None, groups):
            run, args = group[0] // self._rows, self._args
            if function is not self._fun:
                args, keys = (), None
            elif self._personal:
                args = (*take(leading, run), *share_of(args, self._own_indices[run]))
            # Copies, which the function may keep or change.
            arrays: list[Any] = [
                a.reshape(-1, *a.shape[2:]).take(group, 0) for a in (x if keys is None else [*x, keys])
            ]
            if function.batched:
                size = len(group) if function.batched is True else function.batched
                group, *arrays = ([a[i : i + size] for i in range(0, len(a), size)] for a in (group, *arrays))
            answered += group
            points = map(self._layout.unflatten, zip(*arrays[: len(x)], strict=True))
            if keys is None:
                calls += [((point, *args), {}) for point in points]
            else:
                calls += [
                    ((point, *args), {"key": key}) for point, key in zip(points, arrays[-1], strict=True)
                ]
        return answered, calls

    def _collect(self, function: Host, column: int, places: list[int]) -> None:
        if column == _VALUE and self.first_answer is not None:
            (point, answer), self.first_answer = self.first_answer, None
            (first,), (call,) = self._calls(function, places[:1])
            if jax.tree.all(jax.tree.map(np.array_equal, point, call[0][0])):
                self._store(function, column, first, answer)
                places = places[1:]
        (answered, calls), pause = self._calls(function, places), time.monotonic() + _PAUSE_SECONDS
        values, known = self._generation[1], self._generation[3][column]
        is_plain = column == _VALUE and not (self._paired or function.batched or self._value_shape)
        with contextlib.closing(function.answers(calls)) as answers:
            for index, answer in answers:
                if is_plain and type(answer) in _FLOATS:  # the usual case, which needs no checks
                    values[answered[index]], known[answered[index]] = answer, True
                else:
                    self._store(function, column, answered[index], answer)
                if self.meanwhile is not None and time.monotonic() > pause:
                    self.meanwhile()
                    pause = time.monotonic() + _PAUSE_SECONDS

    def _store(self, function: Host, column: int, places: int | list[int], answer: Any) -> None:
        _, values, violation, known = self._generation
        places = [places] if isinstance(places, int) else places
        if answer is None:
            (violation if column == _VIOLATION else values)[places] = np.nan
        else:
            value, limits = objective.split_pair(answer) if self._paired else (answer, answer)
            if column == _VALUE:
                rows = [objective.as_values("fun", row, np) for row in _rows(function, value, len(places))]
                objective.check_shape(rows[0].shape, self._programs.job.objectives)
                values[places] = rows
            if column == _VIOLATION or self._paired:
                rows = [objective.constraint_values(row, np) for row in _rows(function, limits, len(places))]
                with np.errstate(over="ignore"):
                    violation[places] = [np.maximum(row, 0).sum(dtype=float) for row in rows]
        known[column, places] = True


def _rows(function: Host, answer: Any, count: int) -> Any:
    """An answer for each point of the call."""
    if not function.batched:
        return [answer]
    if np.shape(answer)[:1] != (count,):
        raise ValueError(
            f"a batched function must return {count} rows for {count} points, got shape {np.shape(answer)}"
        )
    return np.asarray(answer)
