"""A job as part of the caller's own program, under its `jit`, `vmap`, `scan` or `shard_map`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from evojax_suite.core import memory
from evojax_suite.core.guest import as_uniform, as_varying, varying_axes
from evojax_suite.core.per_run import share_of
from evojax_suite.core.space import within_range
from evojax_suite.core.task import Task
from evojax_suite.core.trees import flattened, size_in_bytes
from evojax_suite.engine import lapack, steps
from evojax_suite.engine.plan import Plan, elements, stretch
from evojax_suite.engine.programs import plain_shape, shapes_of


def solve(task: Task, trace: Callable[..., Any]) -> Any:
    """Every run's result, with an axis of runs that may end in padding. Both arguments are a `Traced`'s."""
    task = dataclasses.replace(task, space=within_range(task.space))
    task = jax.tree.map(jnp.asarray, task)  # traced indices cannot pick from NumPy's arrays
    task, axes = _across_shards(task, trace)
    traced, jaxpr = trace(task, lambda array: array)
    plan, guarded = _planned(traced, jaxpr), lapack.guarded(traced.fun, jaxpr, alone=False)
    own = (
        {"fun": task.fun, "update": task.update, "args": task.args}
        if guarded is traced.fun
        else {"fun": guarded}
    )
    task = dataclasses.replace(traced, **own)
    indices = np.pad(np.arange(task.count, dtype=np.int32), (0, -task.count % plan.wave), constant_values=-1)

    def wave(task: Task, indices: Any) -> Any:
        state = steps.loop(
            task, plan, indices, steps.over_runs(steps.init, task.search, indices)(indices), task.budget
        )
        return steps.over_runs(steps.result, task.search, indices)(state)

    def waves(task: Task) -> Any:
        if len(indices) == plan.wave:
            return wave(task, jnp.asarray(indices))
        results = lax.map(functools.partial(wave, task), indices.reshape(-1, plan.wave))
        return jax.tree.map(lambda leaf: leaf.reshape(len(indices), *leaf.shape[2:]), results)

    if not axes:
        return waves(task)
    return jax.jit(lambda: as_varying(waves(_uniform(task)), axes))()


def _across_shards(task: Task, trace: Callable[..., Any]) -> tuple[Task, frozenset[Any]]:
    """Inside a `shard_map`, the axes over which the searches differ, and an objective that knows it."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return task, frozenset()
    given, update, axes = task.fun, task.update, varying_axes(task.search)
    found = set(axes)

    def fun(operands: Any, *point: Any) -> Any:
        answer = given(operands, *as_varying(point, axes))
        found.update(varying_axes(answer))
        return as_uniform(answer)

    def updated(operands: Any, *batch: Any) -> Any:
        carry = update(operands, *as_varying(batch, axes))
        found.update(varying_axes(carry))
        return as_uniform(carry)

    trace(task := dataclasses.replace(task, fun=fun, update=update and updated), lambda array: array)
    axes = frozenset(found)  # values that differ make the next points differ
    return task, axes


def _uniform(task: Task) -> Task:
    """The objective's operands keep their marks, since it is the caller's code."""
    return dataclasses.replace(as_uniform(dataclasses.replace(task, args=())), args=task.args)


def _planned(task: Task, jaxpr: Any) -> Plan:
    """With as many runs, and rows of a run, as fit in memory together. XLA is asked only in doubt."""
    state, plan = shapes_of(task)[1], Plan(devices=(memory.default_device(),), stretch=stretch(task, jaxpr))
    kept, rows = size_in_bytes(state), len(state.x)
    # At worst all of the objective's arrays exist at once, and all pairs of rows are compared.
    most = memory.WORKING_COPIES * kept + 8 * rows * elements(jaxpr, each_turn=False)
    most += 32 * (rows if task.optimizer.multi else min(rows, 512)) ** 2
    if task.count * most > plan.room:
        needed = kept + _reported(task, plan, state)
        while cut := plan.in_smaller_pieces(rows, needed):
            plan, needed = cut, kept + _reported(task, cut, state)
        most = int(min(most, needed))
    return plan.divided(task.count, kept, plan.room // most)


def _reported(task: Task, plan: Plan, state: Any) -> float:
    """The bytes that XLA allocates for a generation of one run."""
    step, leaves = flattened(lambda task, state: steps.step(plan, share_of(task, 0), state), task, state)
    try:
        report = jax.jit(step).lower(*map(plain_shape, leaves)).compile().memory_analysis()
    except (NameError, ValueError, TypeError):  # an objective that names the caller's axes cannot run alone
        return np.inf
    return report.temp_size_in_bytes + report.output_size_in_bytes if report else np.inf
