"""The quadratic program that gives a descent its step under constraints.

Equation numbers are those of Nocedal and Wright (2006), "Numerical optimization". The program (eq. 18.11) is
posed in coordinates z in which the Hessian is about the identity, and each kind of Hessian brings a solver.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

Solver = Callable[[Array, Array, Array], tuple[Array, Array]]
"""From the gradient, the constraints' normals and their room, to z and the multipliers, within the bounds.
There is one more variable than the space has, which has no bounds and a curvature of 1."""


class Step(NamedTuple):
    z: Array
    direction: Array
    """The same step in x."""
    multipliers: Array
    weights: Array
    """Of the value and of each constraint's violation, in the merit."""
    slope: Array
    """The merit's derivative along the step."""


class Program(NamedTuple):
    slopes: Array
    """The gradient in z, with the constraints' beneath it."""
    solve: Solver
    in_x: Callable[[Array], Array]


def unconstrained(z: Array, direction: Array, slope: Array) -> Step:
    """A step whose merit is the value."""
    return Step(z, direction, multipliers=z[:0], weights=jnp.ones(1, z.dtype), slope=slope)


def within_constraints(
    program: Program, limits: Array, aims: Array, weights: Array, restoring: Array
) -> Step:
    """The constraints have the values `limits`, and the step meets them as if they had the values `aims`.

    `weights` are the last step's. A step that is `restoring` seeks only feasibility.
    """
    gradient, jacobian = jnp.where(restoring, 0, program.slopes[0]), program.slopes[1:]
    violated, size = jnp.maximum(aims, 0), jnp.sqrt(jnp.sum(jacobian**2, 1))

    # One more variable relaxes the violated constraints, at a high price, so a solution exists (Kraft 1988).
    distance = jnp.where(size > 0, violated / size, 0)
    price = 1e3 * jnp.maximum(jnp.sqrt(jnp.sum(gradient**2)), distance.max())
    relaxing = jnp.where((size > 0) & (price > 0), -violated / price, 0)
    z, multipliers = program.solve(jnp.append(gradient, 0), jnp.hstack([jacobian, relaxing[:, None]]), -aims)
    z, relaxed = z[:-1], jnp.where(price > 0, z[-1] / price, 0)

    # The l1 merit function (eq. 18.27), with Powell's weights. Conflicting constraints have it alone.
    for_feasibility = restoring | (relaxed > 1e-3)
    multipliers = jnp.where(for_feasibility, 0, multipliers)
    kept = jnp.where(weights[0] > 0, weights[1:], 0)
    weights = jnp.where(
        for_feasibility,
        jnp.append(0, jnp.where(size > 0, 1 / size, 0)),
        jnp.append(1, jnp.maximum(1.2 * multipliers, (kept + multipliers) / 2)),
    )
    excess = jnp.maximum(limits, 0) * (size > 0)
    slope = weights[0] * jnp.sum(gradient * z) - (1 - relaxed) * jnp.sum(weights[1:] * excess)  # eq. 18.29
    return Step(z, program.in_x(z), multipliers, weights, slope)
