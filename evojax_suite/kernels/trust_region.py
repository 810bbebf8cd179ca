"""The least of a quadratic model within a ball and a box.

Equation numbers are those of Nocedal and Wright (2006), "Numerical optimization", section 4.3.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_suite.kernels.linalg import matmul, solve

_MOST_SOLVES, _LENIENCE = 16, 1.1


class _Iterate(NamedTuple):
    damping: Array
    held: Array
    at: Array
    """Which variables are held, and where."""
    best: Array
    value: Array
    left: Array


def step(
    hessian: Array, gradient: Array, bounds: tuple[Array, Array], radius: Array, needed: Array | bool = True
) -> tuple[Array, Array]:
    """A z within `bounds`, and at most a tenth longer than `radius`, and its value gᵀz + zᵀHz / 2.

    Without bounds in the way it is the least. A variable that crosses one is held there, and the others are
    found again. It is never worse than the steepest step. `needed` is as for `projection.nearest`.
    """
    (low, high), identity = bounds, jnp.eye(len(gradient), dtype=gradient.dtype)
    ridge = 4 * jnp.finfo(gradient.dtype).eps * abs(jnp.diag(hessian))

    def value(z: Array) -> Array:
        return jnp.sum((gradient + matmul(hessian, z) / 2) * z)

    def solved(now: _Iterate) -> _Iterate:
        free = ~now.held
        matrix = jnp.where(free[:, None] & free[None], hessian + jnp.diag(now.damping + ridge), identity)
        inverse = solve(matrix, identity, definite=True)
        downhill = jnp.where(free, -gradient - matmul(hessian, now.at), 0)
        own = matmul(inverse, downhill)
        z, length = now.at + own, jnp.sqrt(jnp.sum(own**2))
        room = jnp.sqrt(jnp.maximum(radius**2 - jnp.sum(now.at**2), (radius / 10) ** 2))
        bend = jnp.sum(own * matmul(inverse, own))
        is_convex = (jnp.diag(inverse) > 0).all() & (bend >= 0) & (jnp.sum(own * downhill) >= 0)
        fits, inside = is_convex & (length <= _LENIENCE * room), jnp.clip(z, low, high)
        damping = now.damping + jnp.where(fits, 0, length**2 / bend * (length - room) / room)  # eq. 4.44
        damping = jnp.where(is_convex, damping, 4 * now.damping + jnp.sqrt(jnp.sum(downhill**2)) / room / 4)

        crosses = fits & (inside != z)
        trial = inside * jnp.fmin(1, _LENIENCE * radius / jnp.sqrt(jnp.sum(inside**2)))
        is_better = value(trial) < now.value
        return _Iterate(
            damping=jnp.where(crosses.any(), 0, damping),
            held=now.held | crosses,
            at=jnp.where(crosses, inside, now.at),
            best=jnp.where(is_better, trial, now.best),
            value=jnp.where(is_better, value(trial), now.value),
            left=jnp.where(fits & ~crosses.any(), 0, now.left - 1),
        )

    held = jnp.where(gradient > 0, low >= 0, high <= 0) | (jnp.diag(hessian) == 0)
    steepest = jnp.where(held, 0, -gradient)
    size, bend = jnp.sum(steepest**2), jnp.sum(steepest * matmul(hessian, steepest))
    share = jnp.where(size > 0, jnp.minimum(radius / jnp.sqrt(size), size / abs(bend)), 0)  # eq. 4.12
    steepest, zero = jnp.clip(share * steepest, low, high), jnp.zeros_like(gradient)
    first = _Iterate(
        zero[0], held, zero, steepest, value(steepest), jnp.asarray(_MOST_SOLVES * needed, np.int32)
    )
    last = lax.while_loop(lambda now: now.left > 0, solved, first)
    return last.best, last.value
