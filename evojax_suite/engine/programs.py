"""What is compiled for one chunk of runs, and the form of its arguments.

A fused job has the programs "init", "loop" and "result". Any other has "tell" in place of the loop and, for a
JAX function, "evaluate". Its search does not know that function, and so serves all of the same shape.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from evojax_suite.core.answer import Answer
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import holds_foreign_code
from evojax_suite.core.per_run import is_per_run, share_of
from evojax_suite.core.state import State
from evojax_suite.core.task import Task
from evojax_suite.core.trees import flattened
from evojax_suite.engine import cache, steps
from evojax_suite.engine.compiler import Source
from evojax_suite.engine.digest import digest, settings, signature
from evojax_suite.engine.packing import Packing
from evojax_suite.engine.plan import Plan
from evojax_suite.engine.steps import over_runs

# Up to so many numbers in a batch of all runs, other threads would only spin while one does the work.
_ONE_THREADS = 2**15


def shapes_of(task: Task, outputs: Callable[[Task, Any], Any] | None = None) -> tuple[Any, ...]:
    """A digest of the search's code, and the shapes of one run's state, batch and result.

    The library's own algorithms are known by name, and traced once. A user's code is traced each time.
    `outputs` may give those three, and more, for the task and a run's index.
    """
    search = jax.tree.map(plain_shape, task.search)
    outputs = outputs or _outputs
    name = digest(
        "shapes", outputs.__module__, settings(), jax.sharding.get_abstract_mesh(), signature(search)
    )
    if holds_foreign_code(search.optimizer):
        return _traced(search)
    if name.owners and outputs is _outputs:
        return cache.kept(name, lambda: _traced(search))
    return cache.kept(name, lambda: (name, *jax.eval_shape(outputs, search, np.int32(0))))


def plain_shape(array: Any, sharding: Any = None) -> jax.ShapeDtypeStruct:
    """An array's shape and type, wherever it lies."""
    kind = jax.typeof(array)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=sharding, weak_type=kind.weak_type)


def passes_arguments(optimizer: Optimizer[Any]) -> bool:
    """Whether the algorithm may have arguments of its own for the objective."""
    return type(optimizer).objective_args is not Optimizer.objective_args


def blank_answer(task: Task, state: State) -> Answer:
    """One run's, in the form that "evaluate" gives and "tell" takes."""
    zeros = functools.partial(np.zeros, dtype=state.x.dtype)
    constraints = zeros((*state.live.shape, task.columns)) if task.columns else None
    return Answer(
        value=zeros(state.live.shape + state.sign.shape),
        constraints=constraints,
        residuals=zeros((*state.live.shape, task.residuals)) if task.residuals else None,
        measures=task.cells and zeros((*state.live.shape, task.cells.dim)),
        aux=jax.tree.map(lambda leaf: np.zeros(state.live.shape + leaf.shape, leaf.dtype), task.aux),
        carry=state.carry and jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), state.carry.now),
    )


def _outputs(task: Task, index: Any) -> tuple[Any, Any, Any]:
    state = steps.init(task := share_of(task, index), index)
    return state, steps.ask(task, state), steps.result(task, state)


def _traced(search: Task) -> Any:
    def every_step(task: Task, index: Any) -> Any:
        state, *others = _outputs(task, index)
        return state, *others, steps.tell(share_of(task, index), state, blank_answer(task, state))

    function, leaves = flattened(every_step, search, np.int32(0))
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*leaves)
    return digest(settings(), jax.sharding.get_abstract_mesh(), jaxpr), *shapes[:3]


def program(name: str, task: Task, plan: Plan, shapes: Any, packing: Packing) -> Source:
    """For a task whose arrays are on their devices.

    The function takes what all runs share, the runs' indices, and then what else has an axis of runs.
    """
    (code, state, batch, *_), (everywhere, split) = shapes, plan.shardings(task.count)

    def shared(tree: Any) -> Any:
        return jax.tree.map(lambda array: plain_shape(array, array.sharding), tree)

    def each_run(array: Any) -> Any:
        return jax.ShapeDtypeStruct((plan.chunk, *array.shape), array.dtype, sharding=split)

    def packed(task: Task, indices: Any, state: State) -> Any:
        """Outside the fused loop the next batch comes with the state, which saves a call."""
        return packing.pack(state), None if plan.fused else over_runs(steps.ask, task, indices)(state)

    def init(task: Task, indices: Any) -> Any:
        return packed(task, indices, over_runs(steps.init, task, indices)(indices))

    def read(task: Task, indices: Any, buffers: Any) -> Any:
        return over_runs(steps.ask if name == "ask" else steps.result, task, indices)(packing.unpack(buffers))

    def tell(task: Task, indices: Any, buffers: Any, *answer: Any) -> Any:
        return packed(task, indices, over_runs(steps.tell, task, indices)(packing.unpack(buffers), *answer))

    def evaluate(args: Any, indices: Any, batch: Any) -> Any:
        return over_runs(functools.partial(steps.evaluate, task, plan), args, indices)(batch)

    def loop(given: Any, indices: Any, buffers: Any) -> Any:
        search, args, generations = given
        state = steps.loop(
            search.with_functions(task, args), plan, indices, packing.unpack(buffers), generations
        )
        return packing.pack(state)

    search, args = shared(task.search), shared(task.args if name in ("loop", "evaluate") else ())
    buffers = [buffer.update(sharding=split) for buffer in packing.buffers]
    answer = jax.tree.map(each_run, (blank_answer(task, state), state.live if task.recalls else None))
    forms: dict[str, Any] = {
        "init": (init, search),
        "tell": (tell, search, buffers, *answer),
        "evaluate": (evaluate, args, jax.tree.map(each_run, batch)),
        "loop": (loop, (search, args, jax.ShapeDtypeStruct((), np.int32, sharding=everywhere)), buffers),
    }
    function, given, *own = forms.get(name, (read, search, buffers))
    own.insert(0, each_run(np.int32(0)))
    if split != everywhere:
        specs = {"in_specs": (jax.P(), *[split.spec] * len(own)), "out_specs": split.spec}
        function = jax.shard_map(function, mesh=split.mesh, check_vma=False, **specs)
    objective = task.fun, task.tolerance, plan.row_mesh(task.count), plan.piece, *map(is_per_run, task.args)
    objective += (task.update,) * (task.update is not None)
    code = digest(code, plan.fused, plan.stretch, objective if name in ("loop", "evaluate") else None)
    efforts = {
        "tell": "small"
        if plan.chunk * len(state.x) * task.space.dim <= _ONE_THREADS and task.space.dim <= 100
        else "brief",
        "evaluate": "small" if plan.is_light else "full",
        "loop": "short" if plan.has_short_sums else "full",
    }
    effort = "full" if task.factored else efforts.get(name, "full")
    donated = slice(-len(buffers), None) if plan.in_place and name == "loop" else None
    return Source(function, (given, *own), code, effort, donated)
