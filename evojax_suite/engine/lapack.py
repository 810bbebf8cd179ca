"""Keeping an objective's calls into LAPACK from deadlocking a CPU.

Before JAX 0.12, a batched call blocks one of XLA's threads while the others do its work, so as many calls at
once as there are threads wait for ever. Whole programs take turns; within one, calls that XLA could start
together are made a point at a time, which needs no other thread.
"""

import functools
from typing import Any

import jax
import jax.extend.core
from jax import lax

from evojax_suite.jax_private import CALLS, LAPACK


def calls_lapack(jaxpr: Any) -> bool:
    """Whether it would on a CPU, at any depth."""
    here = any(equation.primitive.name in LAPACK for equation in jaxpr.eqns)
    return here or any(map(calls_lapack, jax.extend.core.subjaxprs(jaxpr)))


def guarded(objective: Any, jaxpr: Any, alone: bool) -> Any:
    """The objective, made safe to `vmap`. Unless it runs `alone`, its caller may call LAPACK too."""
    at_risk = jax.__version_info__ < (0, 12) and calls_lapack(jaxpr) and (not alone or _overlaps(jaxpr))
    return functools.partial(_unbatched, objective) if at_risk else objective


def _unbatched(objective: Any, *inputs: Any) -> Any:
    one_by_one = jax.custom_batching.sequential_vmap(lambda *inputs: objective(*inputs))
    return lax.platform_dependent(*inputs, cpu=one_by_one, default=objective)


def _overlaps(jaxpr: Any) -> bool:
    """Whether some call does not wait for the one before it."""
    made, overlap = 0, False

    def follow(jaxpr: Any, inputs: list[int]) -> list[int]:
        """For each output, the number of the last call that it waits for, given that of each input."""
        nonlocal made, overlap
        waits = dict(zip(map(id, jaxpr.invars), inputs, strict=False))
        for equation in jaxpr.eqns:
            given = [waits.get(id(atom), 0) for atom in equation.invars]
            inner = list(jax.extend.core.jaxprs_in_params(equation.params))
            outputs = [max(given, default=0)] * len(equation.outvars)
            if equation.primitive.name in CALLS:
                outputs = follow(inner[0], given)
            elif equation.primitive.name in LAPACK or any(map(calls_lapack, inner)):
                overlap |= max(given, default=0) < made or any(map(_overlaps, inner))
                made += 1
                outputs = [made] * len(outputs)
            waits.update(zip(map(id, equation.outvars), outputs, strict=True))
        return [waits.get(id(atom), 0) for atom in jaxpr.outvars]

    follow(jaxpr, [])
    return overlap
