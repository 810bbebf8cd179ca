"""The order of the layers, and the two ways in: a run's first state, and an answer."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core import memory, moves
from evojax_suite.core.answer import Answer
from evojax_suite.core.guest import isolated
from evojax_suite.core.layers.carry import Carrying
from evojax_suite.core.layers.digits import Watching
from evojax_suite.core.layers.filing import Filing
from evojax_suite.core.layers.fitting import Fitting
from evojax_suite.core.layers.guard import Guarding
from evojax_suite.core.layers.history import Recording
from evojax_suite.core.layers.known import Seeding
from evojax_suite.core.layers.layer import Layer, Steps
from evojax_suite.core.layers.noise import Auditing
from evojax_suite.core.layers.outputs import Keeping
from evojax_suite.core.layers.reviews import Reviewing
from evojax_suite.core.options import holds_foreign_code
from evojax_suite.core.score import Population, Score
from evojax_suite.core.space import within_range
from evojax_suite.core.state import Run, State, bounded_constraints
from evojax_suite.core.status import Status
from evojax_suite.core.task import Task
from evojax_suite.core.trees import flattened, is_traced, size_in_bytes
from evojax_suite.kernels import random


def stacked(task: Task) -> Layer:
    """The steps of a bound task, from the inside out. Changes come first, as part of the optimizer."""
    steps = (_for_the_best if task.cells is None else _for_cells)(Steps(task.optimizer), task)
    if task.carry is not None:
        steps = Carrying(steps, task.carry)
    if task.keeps_feasible:
        steps = Guarding(steps)
    if task.watched:
        steps = Watching(steps)
    if task.record is not None:
        steps = Recording(steps, task.record, zooms=task.timed and task.record.is_even)
    return steps


def _for_the_best(steps: Layer, task: Task) -> Layer:
    """A point or a front."""
    if task.known is not None:
        steps = Seeding(steps, task.known)
    if task.is_audited:
        steps = Auditing(steps, task.noisy == "shared", task.timed, task.in_batches, task.supply)
    if task.loss is not None:
        steps = Fitting(
            steps, task.loss, task.residuals, task.columns, task.pairs, task.timed, task.timed or task.saved
        )
    return steps if task.aux is None else Keeping(steps, task.aux)


def _for_cells(steps: Layer, task: Task) -> Layer:
    if task.is_audited:
        return Reviewing(steps, task.cells, task.known, task.aux, task.noisy == "shared", task.supply)
    return Filing(steps, task.cells, task.known, task.aux)


def first_state(task: Task) -> State:
    """Of one run of a bound task. It is a program of its own, which JAX traces once."""
    if moves.is_taken_over():
        return plain_first_state(task)
    begin: Any = _begin
    arguments: Any = (task,)
    if is_traced(task.key) and holds_foreign_code(task.optimizer):  # JAX would miss a change to it
        begin, arguments = flattened(plain_first_state, task)
        begin = jax.jit(begin)
    memory.require_state(size_in_bytes(jax.eval_shape(begin, *arguments)), task)
    return begin(*arguments)


@isolated
def plain_first_state(task: Task) -> State:
    """The same, outside any `jit` of its own."""
    space, budget, zero = within_range(task.space.of_its_run()), jnp.asarray(task.budget), jnp.int32(0)
    if np.shape(task.target) not in ((), (task.objectives,) * (task.objectives > 1)):
        raise ValueError(f"target has shape {np.shape(task.target)}, but fun has {task.objectives} value(s)")
    sign = jnp.where(task.maximize, -1, 1).astype(space.dtype)
    sign = jnp.broadcast_to(sign, () if task.objectives == 1 else (task.objectives,))

    def zeros(count: int) -> Array | None:
        return jnp.zeros((1, count), space.dtype) if count and task.optimizer.reads_constraints else None

    run = Run(
        space=space,
        budget=budget,
        evaluations=zero,
        generation=zero,
        best=Population.unscored(space.centre, task.objectives),
        constraints=zeros(task.columns),
        equalities=zeros(task.pairs),
        horizon=budget if task.timed else None,
    )
    blank = State(
        key=random.split(task.key, 1)[0],
        run=run,
        search=None,
        x=space.centre[None],
        live=jnp.zeros(1, bool),
        status=jnp.where(budget > 0, Status.RUNNING.value, Status.BUDGET.value).astype(np.int32),
        sign=sign,
        target=None if task.target is None else sign * jnp.asarray(task.target, space.dtype),
    )
    return stacked(task).begin(blank)


_begin = jax.jit(plain_first_state)


def told(task: Task, state: State, answer: Answer, free: Array | None = None) -> State:
    """The state after the merged answers to its rows. Those that are `free` cost nothing."""
    answer = answer.if_measured(jnp)
    score = Score.of(state.sign * answer.value, answer.violation(jnp), state.live)
    if state.run.constraints is not None:
        constraints = jnp.where(state.live[:, None], bounded_constraints(answer.constraints), 0)
        state = replace(state, run=state.run.with_constraints(constraints))
    state = replace(state, answer=answer, live=state.live if free is None else state.live & ~free)
    return replace(stacked(task).tell(state, score), answer=None)
