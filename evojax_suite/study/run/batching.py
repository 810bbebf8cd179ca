"""Giving many cells one compiled program, since compiling costs far more than running.

A problem's instances differ only in their numbers, so they are stacked along the runs. Built-in
problems of one shape become the branches of a switch, so an algorithm compiles once for a whole suite.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_suite.core.per_run import per_run
from evojax_suite.core.trees import is_numeric
from evojax_suite.problems.problem import Problem
from evojax_suite.study.spec.problems import ProblemSpec

# Every cell of a bundle carries the data of all, and none ends before all have compiled.
_MOST_PROBLEMS, _MOST_BYTES = 32, 2**19


@dataclasses.dataclass(frozen=True)
class Call:
    """The problem's side of one call of `minimize`."""

    fun: Callable[..., Any]
    like: Problem
    """Has the space, and says whether the function is noisy or changes."""
    runs: int
    limits: dict[str, Any]
    """The keywords for constraints."""
    args: tuple[Any, ...] = ()


def calls(tasks: list[ProblemSpec]) -> dict[ProblemSpec, list[Call]]:
    """For each task, one call for all its instances, or else one call for each."""
    planned, alike = {}, dict[Any, list[ProblemSpec]]()
    for task in tasks:
        first, problems = task.first, list(task.instances.values())
        if task.calls is not None:
            pairs = zip(task.calls, problems, strict=True)
            planned[task] = [Call(fun, p, task.runs, limits) for (fun, limits), p in pairs]
        elif not all(_stackable(first, problem) for problem in problems[1:]):
            planned[task] = [_stacked([problem], task.runs) for problem in problems]
        else:
            planned[task] = [call := _stacked(problems, task.runs)]
            if task.case.name and first.limits is first.cells is None and _bytes(call.args) <= _MOST_BYTES:
                shape = jax.tree.structure((first.space, first.changes, first.optimum))
                alike.setdefault((shape, call.runs, first.noisy, first.objectives), []).append(task)
    for group in alike.values():
        for start in range(0, len(group), _MOST_PROBLEMS):
            bundle = group[start : start + _MOST_PROBLEMS]
            stacks = jax.device_put(tuple(planned[task][0].args[0] for task in bundle))
            for index, task in enumerate(bundle):
                args = (np.int32(index), stacks)
                planned[task] = [dataclasses.replace(planned[task][0], fun=_chosen, args=args)]
    return planned


def _stacked(problems: list[Problem], runs: int) -> Call:
    # The rest would only be more arrays to hand over.
    bare = [dataclasses.replace(problem, optimum=None, optimum_x=None, changes=None) for problem in problems]
    stack = bare[0]
    if len(bare) > 1:
        stack = per_run(jax.tree.map(lambda *leaves: np.repeat(np.stack(leaves), runs, 0), *bare))
    paired = True if problems[0].limits is not None else None
    return Call(_instance, problems[0], runs * len(problems), {"constraints": paired}, (stack,))


def _stackable(a: Problem, b: Problem) -> bool:
    """Whether they differ only in their data and optimum."""
    if len({jax.tree.structure(a), jax.tree.structure(b)}) > 1:
        return False
    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    settings = zip(jax.tree.leaves((a.space, a.changes)), jax.tree.leaves((b.space, b.changes)), strict=True)
    return all(is_numeric(x) and np.shape(x) == np.shape(y) for x, y in pairs) and all(
        np.array_equal(x, y) for x, y in settings
    )


def _bytes(tree: Any) -> int:
    return sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(tree))


def _instance(x: Any, *args: Any, **noise: Any) -> Any:
    *leading, problem = args
    value = problem(x, *leading, **noise)
    if problem.limits is None:
        return value
    return (*(value if problem.cells is not None else [value]), problem.constraints(x))


_traced_once = jax.jit(_instance)


def _chosen(x: Any, *args: Any, **noise: Any) -> Array:
    *leading, index, problems = args
    branches = [functools.partial(_traced_once, x, *leading, problem, **noise) for problem in problems]
    # XLA would inline a lone branch and round it differently, so a cell's bits would depend on its company.
    shape = jax.eval_shape(branches[0])
    return lax.switch(index, [*branches, lambda: jnp.full(shape.shape, jnp.nan, shape.dtype)])
