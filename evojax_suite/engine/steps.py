"""The pure functions that take a task's runs from start to result.

Here a task is bound and counted. For a JAX function, `fun(args, x, leading, key, carry, item)` answers one
flat point, and `update(args, carry, aux, live)` gives the next carry.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from evojax_suite.core import carry as carries
from evojax_suite.core.answer import Answer
from evojax_suite.core.guest import isolated, standard_promotion
from evojax_suite.core.layers.audits import RACE
from evojax_suite.core.layers.stack import first_state, stacked, told
from evojax_suite.core.per_run import is_per_run, share_of
from evojax_suite.core.perturbed import joined_row, split_rows, written
from evojax_suite.core.space import own_values, within_range
from evojax_suite.core.state import State, noise_keys
from evojax_suite.core.task import Task
from evojax_suite.core.trees import take
from evojax_suite.engine.plan import Plan
from evojax_suite.kernels import random
from evojax_suite.kernels.batching import batch_max
from evojax_suite.kernels.platforms import on_cpu


class Batch(NamedTuple):
    """All that one run's evaluations need of its state."""

    x: Any
    """The rows' own values, or `Perturbed` rows if the task is `factored`."""
    leading: tuple[Array, ...]
    """The algorithm's arguments for the objective."""
    keys: Any
    """Under noise, one for each row."""
    carry: Any
    live: Any
    """With a carry, the rows that update it."""
    item: Array | None
    """With `data`, the number of the item that the rows share."""


@isolated
def init(task: Task, index: Array) -> State:
    """Run `index`, before its first evaluation. A negative index is padding: a run with no budget."""
    # Run 0 takes the key itself, so that it equals a hand-written loop from `init(key, ...)`.
    key = jnp.where(index == 0, task.key, random.fold_in(task.key, index))
    budget = jnp.where(index < 0, 0, task.budget)
    return _without_space(task, first_state(dataclasses.replace(task, key=key, budget=budget)))


@isolated
def ask(task: Task, state: State) -> Batch:
    """What to evaluate next."""
    x, keys = stacked(task).ask(state := _with_space(task, state))
    leading = task.optimizer.objective_args(state.search)
    x = x if task.factored else own_values(state.run.space, written(x, state.run.space))
    keys = noise_keys(state) if task.noisy == "raw" else keys if task.noisy else None
    carry, live = (
        (None, None) if state.carry is None else (state.carry.now, state.live & (state.noise.phase < RACE))
    )
    return Batch(x, leading, keys, carry, live, state.noise and state.noise.item)


@isolated
def tell(task: Task, state: State, answer: Answer, free: Array | None = None) -> State:
    """The state after the answers to that batch."""
    return _without_space(task, told(task, _with_space(task, state), answer, free))


@isolated
def result(task: Task, state: State) -> Any:
    """With flat points."""
    return stacked(task).result(_with_space(task, state))


def _without_space(task: Task, state: State) -> State:
    """For a large network. Copies of its space would be a third of the memory, and the task has it."""
    nothing: Any = None
    return (
        dataclasses.replace(state, run=dataclasses.replace(state.run, space=nothing))
        if task.factored
        else state
    )


def _with_space(task: Task, state: State) -> State:
    if not task.factored:
        return state
    space = within_range(task.space.of_its_run())
    return dataclasses.replace(state, run=dataclasses.replace(state.run, space=space))


def evaluate(task: Task, plan: Plan, args: Any, batch: Batch) -> Answer:
    """The answers that `tell` takes."""

    def each(rows: tuple[Any, Array | None], shared: Any) -> Answer:
        def one(row: tuple[Any, Array | None]) -> Answer:
            args, common, leading, *given = shared
            return task.fun(args, joined_row(row[0], common), leading, row[1], *given)

        return jax.vmap(one)(rows) if plan.piece is None else lax.map(one, rows, batch_size=plan.piece)

    (own, common), count, mesh = split_rows(batch.x), len(batch.x), plan.row_mesh(task.count)
    shared = args, common, batch.leading, batch.carry, batch.item
    if mesh is None:
        answer = each((own, batch.keys), shared)
    else:
        padded = take((own, batch.keys), np.minimum(np.arange(count + -count % mesh.size), count - 1))
        rows = PartitionSpec(*mesh.axis_names)
        sharded = jax.shard_map(each, mesh=mesh, in_specs=(rows, jax.P()), out_specs=rows, check_vma=False)
        answer = take(sharded(padded, shared), slice(count))
    if task.update is not None:
        update = functools.partial(task.update, args)
        answer = dataclasses.replace(answer, carry=carries.updated(update, batch.carry, answer, batch.live))
    with standard_promotion():
        answer = answer.merged(task.tolerance, jnp).cast(lambda part: part.astype(task.space.dtype))
        return answer.in_columns(task.columns, jnp)


def step(plan: Plan, task: Task, state: State) -> State:
    """One generation."""
    return tell(task.search, state, evaluate(task, plan, task.args, ask(task.search, state)))


def over_runs(function: Callable[..., Any], task: Any, indices: Array) -> Callable[..., Any]:
    """A function of one run's share of `task`, vmapped over the runs with these indices."""
    nodes, structure = jax.tree.flatten(task, is_per_run)
    own = [share_of(node, indices) if is_per_run(node) else None for node in nodes]

    def one(own: list[Any], *args: Any) -> Any:
        leaves = [mine if is_per_run(node) else node for mine, node in zip(own, nodes, strict=True)]
        return function(jax.tree.unflatten(structure, leaves), *args)

    def alone(*args: Any) -> Any:  # under vmap, every index and update would be a slower gather or scatter
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], one(*take(args, 0)))

    return functools.partial(alone if len(indices) == 1 else jax.vmap(one), own)


def loop(task: Task, plan: Plan, indices: Array, state: State, generations: Any) -> State:
    """So many more generations, or fewer if all runs end. Cutting a run into such parts does not change it.

    An accelerator looks at the runs only once a `Plan.stretch`, and so may go on to the end of that.
    """
    generation = over_runs(functools.partial(step, plan), task, indices)

    def unfinished(carry: tuple[Array, State]) -> Array:
        return batch_max((carry[0] < generations) & ~carry[1].done.all())

    def once(carry: tuple[Array, State]) -> tuple[Array, State]:
        return carry[0] + 1, generation(carry[1])

    def stretch(carry: tuple[Array, State]) -> tuple[Array, State]:
        turns, state = lax.while_loop(
            lambda inner: inner[0] < on_cpu(np.int32(1), plan.stretch), once, (jnp.int32(0), carry[1])
        )
        return carry[0] + turns, state

    return lax.while_loop(unfinished, once if plan.stretch == 1 else stretch, (jnp.int32(0), state))[1]
