"""A job's objective as a program. It is traced on every call, so it is never out of date."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from evojax_suite import jax_private
from evojax_suite.core.objective import Functions, answers_at, check_shape, evaluate_point
from evojax_suite.core.trees import flattened, is_numeric, is_traced
from evojax_suite.engine.compiler import tracing_under
from evojax_suite.engine.programs import leading_shapes, plain_shape
from evojax_suite.engine.steps import Job, is_per_run
from evojax_suite.storage import code
from evojax_suite.storage.digest import constants, digest


def attach(job: Job, functions: Functions) -> Job:
    """The job with an objective that calls the user's functions. Their numbers become its operands."""
    structure: Any
    called = {name: given for name, given in functions.limits.items() if given is not True}
    leaves, structure = jax.tree.flatten((functions.fun, called, functions.args), is_per_run)
    is_operand = [is_numeric(leaf) or is_per_run(leaf) for leaf in leaves]
    dtype = job.space.dtype

    def objective(operands: Any, x: Any, leading: Any, key: Any, call: Any = evaluate_point) -> Any:
        given = iter(operands)
        fun, limits, args = structure.unflatten(
            next(given) if traced else leaf for leaf, traced in zip(leaves, is_operand, strict=True)
        )
        answer = call(functions._replace(fun=fun, args=(*leading, *args), **limits), x, key)
        return jax.tree.map(lambda array: array.astype(dtype), answer)

    operands = tuple(leaf for leaf, traced in zip(leaves, is_operand, strict=True) if traced)
    operands, uncounted = jax.tree.map(_narrowed, operands), int("equalities" in functions.limits)
    return dataclasses.replace(job, objective=objective, operands=operands, equalities=uncounted)


def trace(job: Job, type_of: Callable[[Any], Any]) -> tuple[Job, Any]:
    """The job with an objective that runs a jaxpr and holds no array, and that jaxpr, for one point.

    This also counts the constraints and the objectives, or checks the latter's number.

    Args:
        type_of: gives an operand's shape as the objective will meet it.
    """
    x, objective = job.space.point_shapes(), job.objective
    assert objective is not None
    key = jax.ShapeDtypeStruct((2,), np.uint32) if job.noisy else None
    operands = tuple(
        jax.tree.map(_one_runs, operand.values) if is_per_run(operand) else type_of(operand)
        for operand in job.operands
    )
    # The function is new, so JAX has no earlier trace of it.
    arguments = operands, x, leading_shapes(job), key
    function, leaves = flattened(objective, *arguments)
    closed = jax.make_jaxpr(function)(*leaves)
    if constants(jaxpr := jax_private.opened(closed)) and not digest(jaxpr).owners:
        closed = jax_private.without_inner_jits(closed, leaves, constants)
        jaxpr = jax_private.opened(closed)

    equalities = 0
    if job.equalities:
        apart, _ = flattened(functools.partial(objective, call=answers_at), *arguments)
        equalities = jax.eval_shape(apart, *leaves)[2].size
    objectives = job.objectives or counted(closed.out_avals[0].size)
    check_shape(closed.out_avals[0].shape, objectives)

    # A mutable `Ref` stays what it is, and so a program that holds one is not reused.
    refs = {place: const for place, const in enumerate(closed.consts) if isinstance(const, jax.Ref)}
    consts = [
        jax_private.as_it_is_now(
            const,
            code.reachable(objective.__closure__ and [cell.cell_contents for cell in objective.__closure__]),
        )
        for place, const in enumerate(closed.consts)
        if place not in refs
    ]
    program = functools.partial(_run, jaxpr, refs)
    operands = (*consts, *job.operands)
    job = job.with_constraints(sum(values.size for values in closed.out_avals[1:]), equalities)
    return dataclasses.replace(job, objective=program, operands=operands, objectives=objectives), jaxpr


def trace_outside(job: Job, devices_given: bool) -> tuple[Job, Any, Any]:
    """`trace` for a call from plain Python, and the caller's mesh if the objective needs it."""
    ambient = None if jax.sharding.get_mesh().empty else jax.sharding.get_mesh()
    meshes = [] if devices_given else [a.sharding.mesh for a in job.operands if _is_spread(a)]
    if not meshes:
        # Under a mesh, an objective that fails without it may be naming its axes.
        with tracing_under(None), contextlib.suppress(*([Exception] if ambient else [])):
            traced, jaxpr = trace(job, plain_shape)
            consts = traced.operands[: len(traced.operands) - len(job.operands)]
            meshes = [a.sharding.mesh for a in consts if hasattr(getattr(a, "sharding", None), "mesh")]
            if not meshes or (devices_given and not ambient):
                return traced, jaxpr, None
    mesh = ambient or meshes[0]
    with tracing_under(mesh):

        def type_of(array: Any) -> Any:
            return (
                array
                if getattr(getattr(array, "sharding", None), "mesh", None) == mesh
                else plain_shape(array)
            )

        return *trace(job, type_of), mesh


def _is_spread(array: Any) -> bool:
    return hasattr(getattr(array, "sharding", None), "mesh") and not array.is_fully_replicated


class OneObjective(ValueError):
    """`minimize_pareto` found that a function returns one value."""


def counted(values: int) -> int:
    """The number of objectives of a function given to `minimize_pareto` that returned so many values."""
    if values < 2:
        raise OneObjective("fun must return two or more values for minimize_pareto, got one; use minimize")
    return values


def _one_runs(values: Any) -> Any:
    return values[0] if is_traced(values) else jax.ShapeDtypeStruct(values.shape[1:], values.dtype)


def _run(jaxpr: Any, refs: dict[int, Any], *inputs: Any) -> tuple[Array, Array | None]:
    arrays = jax.tree.leaves(inputs)
    for place, ref in refs.items():
        arrays.insert(place, ref)
    value, *constraints = jax_private.run(jaxpr, *arrays)
    return value, constraints[0] if constraints else None


def _narrowed(value: Any) -> Any:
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
