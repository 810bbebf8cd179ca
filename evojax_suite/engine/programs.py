"""What is compiled for one chunk of runs, and the form of its arguments.

A fused job has the programs "init", "loop" and "result". Any other has "evaluate" and "tell" in place of the
loop. Its search does not know its objective, and so serves every function of the same shape.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import holds_foreign_code
from evojax_suite.core.state import State, total_violation
from evojax_suite.core.trees import flattened
from evojax_suite.engine import cache
from evojax_suite.engine.plan import Plan
from evojax_suite.engine.steps import Job, evaluate, is_per_run, loop, over_runs, share_of
from evojax_suite.storage.digest import Digest, digest, settings, signature

# Copying a larger array in and out would take longer than passing it.
_MOST_PACKED = 2**13


class Shapes(NamedTuple):
    """What the search of one run looks like from outside."""

    code: Digest
    state: Any
    batch: Any
    """What `Job.ask` returns."""
    result: Any


def shapes_of(job: Job) -> Shapes:
    """The library's own algorithms are known by name, and traced once. A user's code is traced each time."""
    search = jax.tree.map(plain_shape, job.search)
    name = digest("shapes", settings(), jax.sharding.get_abstract_mesh(), signature(search))
    if holds_foreign_code(search.optimizer):
        return _traced(search)
    if (shapes := cache.recall(name) or cache.load(cache.entry(name))) is None:
        shapes = _traced(search) if name.owners else Shapes(name, *jax.eval_shape(_outputs, search))
        cache.store(cache.entry(name), lambda: shapes)
    cache.remember(name, shapes)
    return shapes


def plain_shape(array: Any) -> jax.ShapeDtypeStruct:
    """An array's shape and type, wherever it lies."""
    kind = jax.typeof(array)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def leading_shapes(job: Job) -> Any:
    """Of the arguments that the algorithm passes to the objective."""
    if type(job.optimizer).objective_args is Optimizer.objective_args:
        return ()
    return shapes_of(dataclasses.replace(job, objectives=job.objectives or 2)).batch[1]


def _outputs(job: Job) -> tuple[Any, Any, Any]:
    job = share_of(job, 0)
    state = job.init(np.int32(0))
    return state, job.ask(state), job.result(state)


def _traced(search: Job) -> Shapes:
    def every_step(job: Job, index: Any) -> Any:
        job = share_of(job, index)
        state = job.init(index)
        rows = jax.numpy.zeros((len(state.x), *state.sign.shape), state.x.dtype)
        limits = jax.numpy.zeros((len(state.x), job.constraints or 1), state.x.dtype)
        return state, job.ask(state), job.result(state), job.tell(state, rows, limits)

    function, leaves = flattened(every_step, search, np.int32(0))
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*leaves)
    return Shapes(digest(settings(), jax.sharding.get_abstract_mesh(), jaxpr), *shapes[:3])


class Packing:
    """A state's many small arrays as a few buffers, since a compiled call takes microseconds to pass each.

    States and buffers have an axis of runs. In NumPy and in the buffers, a JAX key is its words.
    """

    def __init__(self, one_run: Any, runs: int, tight: bool) -> None:
        """Unless `tight`, each array has a buffer of its own."""
        self._structure: Any
        self._typed, self._structure = jax.tree.flatten(one_run)
        self._leaves = [jax.eval_shape(_words, leaf) if _is_key(leaf) else leaf for leaf in self._typed]
        groups: dict[Any, list[int]] = {}
        for place, leaf in enumerate(self._leaves):
            is_shared = tight and runs * leaf.size <= _MOST_PACKED
            groups.setdefault(_carrier(leaf.dtype).name if is_shared else place, []).append(place)
        self._groups = list(groups.values())
        self.buffers = [self._buffer(group, runs) for group in self._groups]
        """Their shapes."""
        self._spans = {}
        for number, group in enumerate(self._groups):
            ends = np.cumsum([self._leaves[place].size for place in group]).tolist()
            for place, start, end in zip(group, [0, *ends], ends, strict=False):
                self._spans[place] = number, slice(start, end) if len(group) > 1 else None
        self.places = self._structure.unflatten(range(len(self._leaves)))
        """The pytree, with each array's number for `read`."""

    def pack(self, tree: Any, xp: Any = jnp) -> list[Any]:
        """The buffers."""
        leaves = [_words(leaf) if _is_key(leaf) else leaf for leaf in jax.tree.leaves(tree)]

        def flat(leaf: Any) -> Any:
            return leaf.reshape(len(leaf), math.prod(leaf.shape[1:])).astype(_carrier(leaf.dtype))

        return [
            xp.concatenate([flat(leaves[place]) for place in group], 1)
            if len(group) > 1
            else leaves[group[0]]
            for group in self._groups
        ]

    def unpack(self, buffers: list[Any]) -> Any:
        """The pytree."""
        leaves = [self.read(buffers, place) for place in range(len(self._leaves))]
        return self._structure.unflatten(
            jax.random.wrap_key_data(leaf, dtype=like.dtype) if _is_key(like) and _is_jax(leaf) else leaf
            for leaf, like in zip(leaves, self._typed, strict=True)
        )

    def read(self, buffers: list[Any], place: int, fetch: Any = lambda buffer: buffer) -> Any:
        """One array, from `fetch` of its buffer."""
        (number, span), like = self._spans[place], self._leaves[place]
        buffer = fetch(buffers[number])
        return (
            buffer if span is None else buffer[:, span].reshape(len(buffer), *like.shape).astype(like.dtype)
        )

    def written(self, buffers: list[Any], place: int, value: Any) -> list[Any]:
        """NumPy's buffers, with one array replaced."""
        (number, span), buffers = self._spans[place], list(buffers)
        buffers[number] = buffer = np.array(buffers[number])
        buffer.reshape(len(buffer), -1)[:, span or slice(None)] = np.reshape(value, (len(buffer), -1))
        return buffers

    def _buffer(self, group: list[int], runs: int) -> jax.ShapeDtypeStruct:
        first, size = self._leaves[group[0]], sum(self._leaves[place].size for place in group)
        if len(group) == 1:
            return jax.ShapeDtypeStruct((runs, *first.shape), first.dtype)
        return jax.ShapeDtypeStruct((runs, size), _carrier(first.dtype))


def _carrier(dtype: Any) -> np.dtype[Any]:
    """Masks and unsigned words come back unchanged from an int32."""
    return np.dtype(np.int32 if dtype in (np.bool_, np.uint32) else dtype)


def _is_key(array: Any) -> bool:
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def _is_jax(array: Any) -> bool:
    return isinstance(array, jax.Array)


def _words(key: Any) -> Any:
    return jax.random.key_data(key)


def stage(name: str, job: Job, plan: Plan, shapes: Shapes, packing: Packing) -> tuple[Any, Any, Digest]:
    """A function, its arguments' shapes and its digest, for a job whose arrays are on their devices.

    The function takes what all runs share, the runs' indices, and then what else has an axis of runs.
    """
    everywhere, split = plan.shardings(job.count)

    def shaped(tree: Any) -> Any:
        return jax.tree.map(lambda array: plain_shape(array).update(sharding=array.sharding), tree)

    def each_run(shape: tuple[int, ...], dtype: Any) -> Any:
        return jax.ShapeDtypeStruct((plan.chunk, *shape), dtype, sharding=split)

    state, shared = shapes.state, shaped(job.search)
    own = [each_run((), np.int32), [each_run(buffer.shape[1:], buffer.dtype) for buffer in packing.buffers]]
    function: Any = functools.partial(_STAGES.get(name, _init), packing, plan.fused)
    if name == "init":
        del own[1]
    elif name == "tell":
        rows, columns = state.live.shape, (job.constraints,) if job.constraints else ()
        own += [
            each_run((*rows, *state.sign.shape), state.x.dtype),
            each_run((*rows, *columns), state.x.dtype) if job.constrained else None,
            each_run(rows, np.bool_) if job.recalls else None,
        ]
    elif name == "evaluate":
        shared, own[1] = (
            shaped(job.operands),
            jax.tree.map(lambda a: each_run(a.shape, a.dtype), shapes.batch),
        )
        function = functools.partial(_evaluate, job.objective, job.row_mesh, job.piece, job.constraints > 0)
    elif name == "loop":
        shared = shared, shaped(job.operands), jax.ShapeDtypeStruct((), np.int32, sharding=everywhere)
        function = functools.partial(_loop, packing, job.objective, job.row_mesh, job.piece)
    if split != everywhere:
        specs = {"in_specs": (jax.P(), *[split.spec] * len(own)), "out_specs": split.spec}
        function = jax.shard_map(function, mesh=split.mesh, check_vma=False, **specs)
    per_run = [is_per_run(operand) for operand in job.operands]
    objective = (job.objective, job.row_mesh, job.piece, per_run) if name in ("loop", "evaluate") else None
    return function, (shared, *own), digest(shapes.code, plan.fused, job.stretch, objective)


def _init(packing: Packing, fused: bool, job: Job, indices: Any) -> Any:
    return _packed(packing, fused, job, indices, over_runs(Job.init, job, indices)(indices))


def _ask(packing: Packing, fused: bool, job: Job, indices: Any, buffers: Any) -> Any:
    return over_runs(Job.ask, job, indices)(packing.unpack(buffers))


def _evaluate(
    objective: Any, row_mesh: Any, piece: Any, each: bool, operands: Any, indices: Any, batch: Any
) -> Any:
    values, constraints = over_runs(
        functools.partial(evaluate, objective, row_mesh, piece), operands, indices
    )(*batch)
    return values, constraints if each else total_violation(constraints)


def _tell(packing: Packing, fused: bool, job: Job, indices: Any, buffers: Any, *values: Any) -> Any:
    state = over_runs(Job.tell, job, indices)(packing.unpack(buffers), *values)
    return _packed(packing, fused, job, indices, state)


def _loop(
    packing: Packing, objective: Any, row_mesh: Any, piece: Any, shared: Any, indices: Any, buffers: Any
) -> Any:
    search, operands, generations = shared
    job = dataclasses.replace(search, objective=objective, operands=operands, row_mesh=row_mesh, piece=piece)
    return packing.pack(loop(job, indices, packing.unpack(buffers), generations))


def _result(packing: Packing, fused: bool, job: Job, indices: Any, buffers: Any) -> Any:
    return over_runs(Job.result, job, indices)(packing.unpack(buffers))


def _packed(packing: Packing, fused: bool, job: Job, indices: Any, state: State) -> Any:
    """Outside the fused loop the next batch comes with the state, which saves a call."""
    return packing.pack(state), None if fused else over_runs(Job.ask, job, indices)(state)


_STAGES: dict[str, Any] = {"init": _init, "ask": _ask, "tell": _tell, "result": _result}
