"""The quadratic program that gives a descent its step (Nocedal and Wright 2006, eq. 18.11).

A step is R z, where R Rᵀ is the inverse Hessian, so in z the program is a projection.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from evojax_suite.algorithms.local.line_search import Point
from evojax_suite.core.space import Space
from evojax_suite.kernels.linalg import matmul
from evojax_suite.kernels.projection import nearest


class Step(NamedTuple):
    z: Array
    multipliers: Array
    weights: Array
    """Of the value and of each constraint's violation, in the merit."""
    slope: Array
    """The merit's derivative along the step."""


def within_bounds(x: Array, gradient: Array, factor: Array, space: Space, needed: Array | bool) -> Step:
    """Without constraints."""
    gradient, room = matmul(gradient, factor), jnp.concatenate([space.high - x, x - space.low])
    z, _ = nearest(-gradient, jnp.vstack([factor, -factor]), room, needed)
    return Step(z, multipliers=z[:0], weights=jnp.ones(1, z.dtype), slope=jnp.sum(gradient * z))


def within_constraints(
    point: Point,
    slopes: Array,
    factor: Array,
    weights: Array,
    restorations: Array,
    space: Space,
    needed: Array | bool,
) -> Step:
    """`weights` are the last step's. After any `restorations`, the step seeks only feasibility."""
    x, restoring, whitened = point.x, restorations > 0, matmul(slopes, factor)
    gradient, jacobian = jnp.where(restoring, 0, whitened[0]), whitened[1:]
    # Iterates converge on a boundary from outside, so the last ones aim a little inside it.
    rounding = space.eps * matmul(abs(slopes[1:]), abs(x)) * 2.0 ** restorations.astype(x.dtype)
    limits = point.limits + restoring * (rounding / 2 + 0.01 * jnp.maximum(point.limits, 0))
    violated, size = jnp.maximum(limits, 0), jnp.sqrt(jnp.sum(jacobian**2, 1))

    # One more variable relaxes the violated constraints, at a high price, so a solution exists (Kraft 1988).
    distance = jnp.where(size > 0, violated / size, 0)
    price = 1e3 * jnp.maximum(jnp.sqrt(jnp.sum(gradient**2)), distance.max())
    relaxing = jnp.where((size > 0) & (price > 0), -violated / price, 0)
    normals = jnp.vstack(
        [jnp.hstack([jacobian, relaxing[:, None]]), jnp.pad(jnp.vstack([factor, -factor]), ((0, 0), (0, 1)))]
    )
    room = jnp.concatenate([-limits, space.high - x, x - space.low])
    z, multipliers = nearest(jnp.append(-gradient, 0), normals, room, needed)
    z, relaxed, multipliers = z[:-1], jnp.where(price > 0, z[-1] / price, 0), multipliers[: len(limits)]

    # The l1 merit function (eq. 18.27), with Powell's weights. Conflicting constraints have it alone.
    for_feasibility = restoring | (relaxed > 1e-3)
    multipliers = jnp.where(for_feasibility, 0, multipliers)
    kept = jnp.where(weights[0] > 0, weights[1:], 0)
    weights = jnp.where(
        for_feasibility,
        jnp.append(0, jnp.where(size > 0, 1 / size, 0)),
        jnp.append(1, jnp.maximum(1.2 * multipliers, (kept + multipliers) / 2)),
    )
    excess = jnp.maximum(point.limits, 0) * (size > 0)
    slope = weights[0] * jnp.sum(gradient * z) - (1 - relaxed) * jnp.sum(weights[1:] * excess)  # eq. 18.29
    return Step(z, multipliers, weights, slope)
