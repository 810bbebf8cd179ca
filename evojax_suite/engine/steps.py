"""One call of `minimize` as a pytree, and the pure functions that take its runs from start to result."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from evojax_suite.core.guest import isolated
from evojax_suite.core.known import Seeds
from evojax_suite.core.layers import digits as resolution
from evojax_suite.core.layers.history import Recorder
from evojax_suite.core.optimizer import Optimizer, advanced, paid
from evojax_suite.core.space import Space
from evojax_suite.core.state import State, noise_keys, scored
from evojax_suite.core.trees import static_field, take
from evojax_suite.kernels import random
from evojax_suite.kernels.batching import batch_max
from evojax_suite.kernels.platforms import on_cpu


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PerRun:
    """A pytree whose leading axis goes over the runs."""

    values: Any


def per_run(values: Any) -> Any:
    """Give each run its own value: in `args`, as `target` or `Record.targets`, or as a tunable option.

    Args:
        values: an array, or a pytree of arrays, with a leading axis of length `runs`.

    Returns:
        What to pass in place of one value. Run i gets `values[i]`.

    Example:
        >>> import evojax_suite as ejs
        >>> space, centres = ejs.Space.box(-5, 5, dim=1), (ejs.per_run([1.0, 2.0, 3.0]),)
        >>> result = ejs.minimize(lambda x, c: abs(x[0] - c), space, "de", budget=3_000, runs=3, args=centres)
        >>> print(result.x[:, 0].round(2))
        [1. 2. 3.]
    """
    numbers = isinstance(values, list | tuple) and all(isinstance(value, int | float) for value in values)
    return PerRun(np.asarray(values) if numbers else values)


def is_per_run(node: Any) -> bool:
    """Whether the node came from `per_run`."""
    return isinstance(node, PerRun)


def share_of(tree: Any, index: Any) -> Any:
    """The pytree as run `index` sees it."""
    return jax.tree.map(
        lambda node: take(node.values, index) if is_per_run(node) else node, tree, is_leaf=is_per_run
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Job:
    """What to run. Two jobs with the same structure and shapes share compiled programs."""

    optimizer: Optimizer[Any]
    pruned: Optimizer[Any]
    """The same, without what this job never reaches. It takes the steps."""
    space: Space
    key: Array
    budget: Any
    target: Any
    maximize: Any
    recorder: Recorder | None
    known: Seeds | None = None
    objective: Callable[..., tuple[Array, Array | None]] | None = static_field(default=None)
    """`objective(operands, x, leading, key)` is `evaluate_point`'s answer. None for a host function."""
    operands: tuple[Any, ...] = ()
    """The arrays that it reads."""
    noisy: bool | str = static_field()
    constrained: bool = static_field()
    constraints: int = static_field(default=0)
    """How many constraint values the algorithm gets for a row; 0 if only their summed violation."""
    equalities: int = static_field(default=0)
    """How many equalities are among them. Before the objective is traced, 1 stands for any number."""
    recalls: bool = static_field(default=False)
    """Whether a host function's answers may come from memory."""
    timed: bool = static_field(default=False)
    watched: bool = static_field(default=False)
    """Whether to notice values that run out of digits."""
    objectives: Any = static_field()
    """How many values a point has; None for several, until they have been counted."""
    runs: int | None = static_field()
    """None for one run whose result has no axis of runs."""
    row_mesh: Mesh | None = static_field(default=None)
    """Devices that share each batch's rows."""
    piece: int | None = static_field(default=None)
    """How many rows are evaluated at once, if not all fit."""
    stretch: int = static_field(default=1)
    """How many generations an accelerator takes without a round trip to the host."""

    @property
    def count(self) -> int:
        """The number of runs."""
        return self.runs or 1

    @property
    def search(self) -> "Job":
        """What the search's programs depend on."""
        return dataclasses.replace(self, objective=None, operands=(), runs=None, row_mesh=None, piece=None)

    @property
    def reads_constraints(self) -> bool:
        """Whether there are constraints, and the algorithm wants each one's value."""
        acting = self.optimizer.specialised(self.space, self.noisy not in (False, "raw"))
        return self.constrained and acting.reads_constraints

    def with_constraints(self, count: int, equalities: int = 0, check: bool = True) -> "Job":
        """The job, once it is known how many constraint values a row has."""
        earlier = None if self.known is None else self.known.constraints
        if check and earlier is not None and earlier.shape[1] != count:
            raise ValueError(
                f"known has {earlier.shape[1]} constraint values a point, but the functions give {count} "
                "(an equality counts twice)"
            )
        return dataclasses.replace(
            self, constraints=count * self.reads_constraints, equalities=equalities * self.reads_constraints
        )

    # `Optimizer`'s init, ask, tell, step and result for one run, with the job's arguments and history.

    @isolated
    def init(self, index: Array) -> State:
        """Run `index`, before its first evaluation. A negative index is padding: a run with no budget."""
        # Run 0 takes the key itself, so that it equals a hand-written loop from `init(key, ...)`.
        key = jnp.where(index == 0, self.key, random.fold_in(self.key, index))
        budget = jnp.where(index < 0, 0, self.budget)
        state = self.optimizer.init(
            key,
            self.space,
            budget,
            self.objectives,
            target=self.target,
            maximize=self.maximize,
            noisy=self.noisy,
            known=self.known,
            constraints=self.constraints,
            equalities=self.equalities,
            timed=self.timed,
        )
        state = dataclasses.replace(state, unresolved=jnp.bool_(False) if self.watched else None)
        if self.recorder is None:
            return state
        return dataclasses.replace(state, history=self.recorder.start(self.optimizer, state))

    @isolated
    def ask(self, state: State) -> tuple[Any, tuple[Array, ...], Array | None]:
        """The rows, the algorithm's arguments for the objective, and a noise key for each row."""
        batch = self.optimizer.ask(state)[0]
        keys = noise_keys(state) if self.noisy == "raw" else batch.keys
        return batch.x, self.optimizer.objective_args(state.search), keys

    @isolated
    def tell(
        self, state: State, values: Array, constraints: Array | None, free: Array | None = None
    ) -> State:
        """Take the rows' values, and keep the history. The `free` rows were remembered, and cost nothing."""
        score = scored(state, values, constraints)
        after = advanced(self.pruned, state, score, constraints, free)
        if self.watched:
            after = dataclasses.replace(after, unresolved=resolution.ran_out(state, after))
        if self.recorder is None or state.history is None:
            return after
        history = self.recorder.add(state.history, self.optimizer, paid(state, free), score, after)
        return dataclasses.replace(after, history=history)

    def step(self, state: State) -> State:
        """One generation."""
        return self.tell(
            state, *evaluate(self.objective, self.row_mesh, self.piece, self.operands, *self.ask(state))
        )

    @isolated
    def result(self, state: State) -> Any:
        """The result, with its history."""
        result = self.optimizer.result(state)
        if self.recorder is None or state.history is None:
            return result
        return dataclasses.replace(result, history=self.recorder.finish(state.history))


def evaluate(
    objective: Any,
    row_mesh: Mesh | None,
    piece: int | None,
    operands: Any,
    x: Any,
    leading: Any,
    keys: Array | None,
) -> tuple[Array, Array | None]:
    """A value for each row, and a row of constraint values if there are constraints."""

    def each(rows: tuple[Any, Array | None], shared: Any) -> tuple[Array, Array | None]:
        def one(row: tuple[Any, Array | None]) -> tuple[Array, Array | None]:
            return objective(shared[0], row[0], shared[1], row[1])

        return jax.vmap(one)(rows) if piece is None else lax.map(one, rows, batch_size=piece)

    if row_mesh is None:
        return each((x, keys), (operands, leading))
    count, rows = len(jax.tree.leaves(x)[0]), PartitionSpec(*row_mesh.axis_names)
    padded = take((x, keys), np.minimum(np.arange(count + -count % row_mesh.size), count - 1))
    sharded = jax.shard_map(
        each, mesh=row_mesh, in_specs=(rows, PartitionSpec()), out_specs=rows, check_vma=False
    )
    return take(sharded(padded, (operands, leading)), slice(count))


def in_smaller_pieces(job: Job, rows: int, share: float) -> Job | None:
    """The job with about this share of the rows evaluated at once, or None if it cannot be cut further."""
    piece = job.piece or rows
    if piece == 1 or job.objective is None:
        return None
    # Equal pieces, or XLA would compile the remainder's too, and might run it beside the others.
    sizes = range(max(1, min(piece // 2, int(piece * share))), 0, -1)
    return dataclasses.replace(job, piece=next(size for size in sizes if rows % size == 0))


def over_runs(method: Callable[..., Any], job: Any, indices: Array) -> Callable[..., Any]:
    """A method of `Job`, vmapped over the runs with these indices."""
    nodes, structure = jax.tree.flatten(job, is_per_run)
    own = [share_of(node, indices) if is_per_run(node) else None for node in nodes]

    def one(own: list[Any], *args: Any) -> Any:
        leaves = [mine if is_per_run(node) else node for mine, node in zip(own, nodes, strict=True)]
        return method(jax.tree.unflatten(structure, leaves), *args)

    def alone(*args: Any) -> Any:  # under vmap, every index and update would be a slower gather or scatter
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], one(*take(args, 0)))

    return functools.partial(alone if len(indices) == 1 else jax.vmap(one), own)


def loop(job: Job, indices: Array, state: State, generations: Any) -> State:
    """So many more generations, or fewer if all runs end. Cutting a run into such parts does not change it.

    An accelerator looks at the runs only once a `Job.stretch`, and so may go on to the end of that.
    """
    step = over_runs(Job.step, job, indices)

    def unfinished(carry: tuple[Array, State]) -> Array:
        return batch_max((carry[0] < generations) & ~carry[1].done.all())

    def once(carry: tuple[Array, State]) -> tuple[Array, State]:
        return carry[0] + 1, step(carry[1])

    def stretch(carry: tuple[Array, State]) -> tuple[Array, State]:
        turns, state = lax.while_loop(
            lambda inner: inner[0] < on_cpu(np.int32(1), job.stretch), once, (jnp.int32(0), carry[1])
        )
        return carry[0] + turns, state

    return lax.while_loop(unfinished, once if job.stretch == 1 else stretch, (jnp.int32(0), state))[1]
