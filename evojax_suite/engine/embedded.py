"""A job as part of the caller's own program, under its `jit`, `vmap`, `scan` or `shard_map`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from evojax_suite.core import memory
from evojax_suite.core.guest import as_uniform, as_varying, varying_axes
from evojax_suite.core.trees import flattened, size_in_bytes
from evojax_suite.engine import lapack, plan
from evojax_suite.engine.plan import Plan
from evojax_suite.engine.programs import plain_shape, shapes_of
from evojax_suite.engine.steps import Job, in_smaller_pieces, loop, over_runs, share_of
from evojax_suite.evaluate import traced as tracing


def solve(job: Job) -> Any:
    """Every run's result, with an axis of runs that may end in padding."""
    job = jax.tree.map(jnp.asarray, job)  # traced indices cannot pick from NumPy's arrays
    job, axes = _across_shards(job)
    traced, jaxpr = tracing.trace(job, lambda array: array)
    job = dataclasses.replace(
        job, objectives=traced.objectives, constraints=traced.constraints, equalities=traced.equalities
    )
    size, piece = _sizes(traced, jaxpr)
    if lapack.calls_lapack(jaxpr):
        guarded = lapack.guarded(traced.objective, jaxpr, alone=False)
        job = job if guarded is traced.objective else dataclasses.replace(traced, objective=guarded)
    job = dataclasses.replace(job, piece=piece, stretch=plan.stretch(traced, jaxpr))
    indices = np.pad(np.arange(job.count, dtype=np.int32), (0, -job.count % size), constant_values=-1)

    def wave(job: Job, indices: Any) -> Any:
        state = loop(job, indices, over_runs(Job.init, job, indices)(indices), job.budget)
        return over_runs(Job.result, job, indices)(state)

    def waves(job: Job) -> Any:
        if len(indices) == size:
            return wave(job, jnp.asarray(indices))
        results = lax.map(functools.partial(wave, job), indices.reshape(-1, size))
        return jax.tree.map(lambda leaf: leaf.reshape(len(indices), *leaf.shape[2:]), results)

    if not axes:
        return waves(job)
    return jax.jit(lambda: as_varying(waves(_uniform(job)), axes))()


def _across_shards(job: Job) -> tuple[Job, frozenset[Any]]:
    """Inside a `shard_map`, the axes over which the searches differ, and an objective that knows it."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return job, frozenset()
    given, axes = job.objective, varying_axes(job.search)
    assert given is not None
    found = set(axes)

    def evaluate(operands: Any, *point: Any) -> Any:
        answer = given(operands, *as_varying(point, axes))
        found.update(varying_axes(answer))
        return as_uniform(answer)

    job = dataclasses.replace(job, objective=evaluate)
    tracing.trace(job, lambda array: array)
    axes = frozenset(found)  # values that differ make the next points differ
    return job, axes


def _uniform(job: Job) -> Job:
    """The objective's operands keep their marks, since it is the caller's code."""
    return dataclasses.replace(as_uniform(dataclasses.replace(job, operands=())), operands=job.operands)


def _sizes(job: Job, jaxpr: Any) -> tuple[int, int | None]:
    """How many runs, and how many of a run's rows, fit in memory together. XLA is asked only in doubt."""
    shapes, placed = shapes_of(job), Plan(devices=(memory.default_device(),))
    kept, rows = size_in_bytes(shapes.state), len(shapes.state.x)
    memory.require(memory.WORKING_COPIES * kept)
    # At worst all of the objective's arrays exist at once, and all pairs of rows are compared.
    most = memory.WORKING_COPIES * kept + 8 * rows * plan.elements(jaxpr, each_turn=False)
    most += 32 * (rows if job.optimizer.multi else min(rows, 512)) ** 2
    if job.count * most > placed.room:
        needed = kept + _reported(job, shapes)
        while placed.room < needed < np.inf and (cut := in_smaller_pieces(job, rows, placed.room / needed)):
            job, needed = cut, kept + _reported(cut, shapes)
        most = int(min(most, needed))
    return placed.divided(job.count, kept, placed.room // most).wave, job.piece


def _reported(job: Job, shapes: Any) -> float:
    """The bytes that XLA allocates for a generation of one run."""
    step, leaves = flattened(lambda job, state: share_of(job, 0).step(state), job, shapes.state)
    try:
        report = jax.jit(step).lower(*map(plain_shape, leaves)).compile().memory_analysis()
    except (NameError, ValueError, TypeError):  # an objective that names the caller's axes cannot run alone
        return np.inf
    return report.temp_size_in_bytes + report.output_size_in_bytes if report else np.inf
