"""A JAX function as a program. It is traced on every call, so it is never out of date."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from evojax_suite import jax_private
from evojax_suite.core import carry as carries
from evojax_suite.core.answer import Answer, counted
from evojax_suite.core.bounds import require_width
from evojax_suite.core.objective import answer_at, answers_at
from evojax_suite.core.per_run import is_per_run
from evojax_suite.core.perturbed import Perturbed, Perturbing, one_row
from evojax_suite.core.task import Task
from evojax_suite.core.trees import flattened, is_numeric, is_traced
from evojax_suite.core.trials import Trials
from evojax_suite.engine import lapack, searches
from evojax_suite.engine.compiler import tracing_under
from evojax_suite.engine.digest import constants, digest
from evojax_suite.engine.programs import passes_arguments, plain_shape, shapes_of
from evojax_suite.engine.search import Search
from evojax_suite.evaluate import rounding
from evojax_suite.evaluate.evaluator import Evaluator, Pause, check_count, for_engine, with_limits
from evojax_suite.storage import code


class Traced(Evaluator):
    """Its task's `args` are all the numbers that the functions read."""

    def __init__(self, task: Task, item: Any = None, is_stack: bool = False) -> None:
        """With `data`, the arrays of an `item` are the last `args`; or of all, if that `is_stack`."""
        require_width(task.space.dtype)
        self._given, self._known = task, with_limits(task, functools.partial(_limits_at, task))
        structure: Any
        items: Any
        leaves, structure = jax.tree.flatten((task.fun, task.called, task.args), is_per_run)
        item, items = jax.tree.flatten(item)
        is_operand = [is_numeric(leaf) or is_per_run(leaf) for leaf in leaves]

        def fun(operands: Any, x: Any, leading: Any, key: Any, carry: Any, place: Any) -> Answer:
            given = iter(operands)
            fun, limits, args = structure.unflatten(
                next(given) if traced else leaf for leaf, traced in zip(leaves, is_operand, strict=True)
            )
            now = dataclasses.replace(task, fun=fun, args=args, **limits)
            keywords = {} if carry is None else {"carry": carry}
            if place is not None:
                keywords["data"] = items.unflatten(each[place] if is_stack else each for each in given)
            x = x if isinstance(x, Perturbed) else task.space.as_points(x)
            return answer_at(now, x, leading, key, **keywords)

        def update(operands: Any, carry: Any, aux: Any, live: Any) -> Any:
            return carries.like(task.update(carry, aux, live), carry)

        operands = tuple(leaf for leaf, traced in zip(leaves, is_operand, strict=True) if traced)
        bound = for_engine(task, self._known, fun, jax.tree.map(narrowed, (*operands, *item)))
        factored = isinstance(bound.optimizer, Perturbing) and not task.space.bounded
        super().__init__(dataclasses.replace(bound, factored=factored, update=task.update and update))

    def search(self, devices: Any, stepwise: bool) -> Search:
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            raise ValueError(
                "jax.disable_jit is on, but runs are compiled; to debug fun, pass evojax_suite.host(fun)"
            )
        self.task, jaxpr, mesh = self.completed(devices)
        return searches.for_jax(self.task, devices, jaxpr, mesh, stepwise)

    def completed(self, devices: Any) -> tuple[Task, Any, Any]:
        """The task for the engine, its function's jaxpr, and the caller's mesh if that needs it."""
        task, jaxpr, mesh = self._trace_outside(devices is not None)
        if (is_spread := mesh is not None and mesh.is_multi_process) and task.timed:
            raise ValueError("seconds is not for a mesh over several hosts, whose clocks would disagree")
        fun = lapack.guarded(task.fun, jaxpr, alone=True)
        return dataclasses.replace(task, fun=fun, watched=task.watched and not is_spread), jaxpr, mesh

    def answer(self, search: Search, deadline: float, pause: Pause) -> tuple[Any, ...]:
        return (search.evaluate(),)

    def again(self, search: Search, runs: np.ndarray, x: np.ndarray) -> Answer:
        return search.answers(runs, x)

    def rounding(self, search: Search, x: np.ndarray) -> float:
        if "constraints" in self._given.limits and not self.task.pairs:
            return 0.0  # only their summed violation is known
        # One last digit may be lost in the equality's own rounding.
        points = np.stack([x, *(rounding.nudged(x, self._given.space, seed, 64) for seed in range(4))], 1)
        runs = search.own_runs[: search.size]
        sides = self.again(search, runs, points[: len(runs)]).constraints[..., -max(self.task.pairs, 1) :]
        with np.errstate(invalid="ignore"):
            return float(np.median(np.nan_to_num(np.ptp(sides, 1).max(1), posinf=0))) / 128

    def trace(self, task: Task, type_of: Callable[[Any], Any]) -> tuple[Task, Any]:
        """The task, counted, with a `fun` that runs a jaxpr and holds no array; and that jaxpr.

        Args:
            task: this evaluator's, or one made from it.
            type_of: gives an operand's shape as the objective will meet it.
        """
        x: Any = jax.ShapeDtypeStruct((task.space.dim,), task.space.dtype)
        x = one_row(task.space, task.optimizer.rank) if task.factored else x
        key, leading = jax.ShapeDtypeStruct((2,), np.uint32) if task.noisy else None, ()
        if passes_arguments(task.optimizer):
            leading = shapes_of(dataclasses.replace(task, objectives=task.objectives or 2))[2][1]
        operands = tuple(
            _one_share(operand) if is_per_run(operand) else type_of(operand) for operand in task.args
        )
        carry = jax.tree.map(_one_share, task.carry, is_leaf=is_per_run)
        place = None if task.supply is None else jax.ShapeDtypeStruct((), np.int32)
        fun, consts, answer, jaxpr = self._program(task.fun, operands, x, leading, key, carry, place)
        counts = {kind: getattr(answer, kind).size for kind in self._given.limits}
        for kind, count in counts.items():
            check_count(self._known, kind, count)
        counts |= {} if task.loss is None else {"residuals": answer.residuals.size}
        task = dataclasses.replace(
            task.with_counts(counts),
            objectives=counted(answer.value.shape, task.objectives),
            aux=jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), answer.aux),
        )
        if task.update is None:
            return dataclasses.replace(task, fun=fun, args=(*consts, *task.args)), jaxpr

        state = shapes_of(task)[1]
        aux = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(state.live.shape + leaf.shape, leaf.dtype), task.aux
        )
        update, own, *_ = self._program(task.update, (), carry, aux, plain_shape(state.live))
        return dataclasses.replace(
            task,
            fun=functools.partial(_with_args, fun, len(own), None),
            update=functools.partial(_with_args, update, 0, len(own)),
            args=(*own, *consts, *task.args),
        ), jaxpr

    def _program(self, function: Any, *shapes: Any) -> tuple[Any, list[Any], Any, Any]:
        """A function that runs its jaxpr, the constants that begin its arguments, its outputs, that jaxpr."""
        # The function is new, so JAX has no earlier trace of it.
        function, leaves = flattened(function, *shapes)
        closed, outputs = jax.make_jaxpr(function, return_shape=True)(*leaves)
        if constants(jaxpr := jax_private.opened(closed)) and not digest(jaxpr).owners:
            closed = jax_private.without_inner_jits(closed, leaves, constants)  # or they would be compiled in
            jaxpr = jax_private.opened(closed)
        # A mutable `Ref` stays what it is, and so a program that holds one is not reused.
        refs = {place: const for place, const in enumerate(closed.consts) if isinstance(const, jax.Ref)}
        read = self._given.fun, self._given.limits, self._given.args, self._given.update
        consts = [
            jax_private.as_it_is_now(const, code.reachable(read))
            for place, const in enumerate(closed.consts)
            if place not in refs
        ]
        return functools.partial(_run, jaxpr, refs, jax.tree.structure(outputs)), consts, outputs, jaxpr

    def _trace_outside(self, devices_given: bool) -> tuple[Task, Any, Any]:
        """`trace` for a call from plain Python, and the caller's mesh if the objective needs it."""
        task, ambient = self.task, None if jax.sharding.get_mesh().empty else jax.sharding.get_mesh()
        spread = [] if devices_given else [a for a in task.args if _mesh_of(a) and not a.is_fully_replicated]
        if not spread:
            # Under a mesh, an objective that fails without it may be naming its axes.
            with tracing_under(None), contextlib.suppress(*([Exception] if ambient else [])):
                traced, jaxpr = self.trace(task, plain_shape)
                spread = [*filter(_mesh_of, traced.args[: len(traced.args) - len(task.args)])]
                if not spread or (devices_given and not ambient):
                    return traced, jaxpr, None
        mesh = ambient or _mesh_of(spread[0])
        with tracing_under(mesh):
            return *self.trace(task, lambda a: a if _mesh_of(a) == mesh else plain_shape(a)), mesh


def _limits_at(task: Task, kind: str, known: Trials) -> Any:
    """Worked out even if they were given, which may have been for other constraints."""
    limit, points = {kind: task.limits[kind]}, task.space.as_points(known.x.astype(task.space.dtype))
    with jax.transfer_guard("allow"):
        values = getattr(answers_at(Task(space=task.space, fun=lambda x: 0.0, **limit), points), kind)
    return values if is_traced(values) else jax.device_get(values)


def _mesh_of(array: Any) -> Any:
    return getattr(getattr(array, "sharding", None), "mesh", None)


def _one_runs(values: Any) -> Any:
    return values[0] if is_traced(values) else jax.ShapeDtypeStruct(values.shape[1:], values.dtype)


def _one_share(node: Any) -> Any:
    return jax.tree.map(_one_runs, node.values) if is_per_run(node) else plain_shape(node)


def _with_args(function: Any, first: int, end: int | None, args: Any, *inputs: Any) -> Any:
    return function(args[first:end], *inputs)


def _run(jaxpr: Any, refs: dict[int, Any], outputs: Any, *inputs: Any) -> Any:
    arrays = jax.tree.leaves(inputs)
    for place, ref in refs.items():
        arrays.insert(place, ref)
    return outputs.unflatten(jax_private.run(jaxpr, *arrays))


def narrowed(value: Any) -> Any:
    """A NumPy array in JAX's width; anything else as it is."""
    if not isinstance(value, np.ndarray | np.generic):
        return value
    narrow = value.astype(jax.dtypes.canonicalize_dtype(value.dtype), copy=False)
    if value.dtype.kind in "iu" and narrow.dtype != value.dtype and (narrow != value).any():
        raise ValueError(
            f"fun is given integers beyond {narrow.dtype}, up to {np.abs(value).max()}; give floats, or "
            "turn on JAX's 64-bit mode: jax.config.update('jax_enable_x64', True)"
        )
    return narrow
