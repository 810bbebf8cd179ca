"""Large convex quadratic programs: the z that minimises gᵀz + zᵀ(I + UᵀU - VᵀV)z / 2.

Equation numbers are those of Nocedal and Wright (2006), "Numerical optimization". U is `stiffer` and V is
`softer`, and both have few rows. By Woodbury's identity a Newton step then has one unknown for each of these
and for each constraint, so time and memory are linear in the number of variables. Its matrix is
quasi-definite, and needs no pivoting. `needed` is as for `projection.nearest`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_suite.kernels.linalg import matmul, solve

_MOST_GUESSES, _MOST_STEPS, _TO_THE_BOUNDARY = 6, 60, 0.995
# As a multiple of the gradient. A limit that is farther off only spoils the start.
_FAR = 1e4


class _Guess(NamedTuple):
    side: Array
    """-1 or 1 for a variable that is held at a bound."""
    best: Array
    left: Array


class _Iterate(NamedTuple):
    z: Array
    slack: Array
    multipliers: Array
    """Both for the rows, then for the upper bounds, then for the lower ones."""
    length: Array
    """Of the last step, as a share of Newton's; 0 to stop."""
    steps: Array


def in_a_box(
    gradient: Array, stiffer: Array, softer: Array, bounds: tuple[Array, Array], needed: Array | bool = True
) -> Array:
    """Within `bounds`, which hold 0, by a few guesses at the active set. Even a wrong one goes downhill.

    Kunisch and Rendl (2003), "An infeasible active set method for quadratic problems with simple bounds".
    """
    (products, signs), (low, high) = _products(stiffer, softer), bounds

    def curved(z: Array) -> Array:
        return z + matmul(signs * matmul(products, z), products)

    def value(z: Array) -> Array:
        return jnp.sum((gradient + curved(z) / 2) * z)

    def guess(now: _Guess) -> _Guess:
        free, held = now.side == 0, jnp.where(now.side < 0, low, jnp.where(now.side > 0, high, 0))
        own, right = products * free[None], jnp.where(free, -gradient - curved(held), 0)
        w = solve(matmul(own, own.T) + jnp.diag(signs), matmul(own, right)[:, None], definite=True)[:, 0]
        z = held + right - matmul(w, own)
        stays = now.side * (gradient + curved(z)) < 0
        side = jnp.where(free, jnp.where(z < low, -1, z > high), now.side * stays).astype(np.int32)
        z = jnp.clip(z, low, high)
        left = jnp.where((side != now.side).any(), now.left - 1, 0)
        return _Guess(side, jnp.where(value(z) < value(now.best), z, now.best), left)

    steepest = jnp.clip(-gradient, low, high)
    share = jnp.fmin(1, -jnp.sum(gradient * steepest) / jnp.sum(steepest * curved(steepest)))
    side = jnp.where((low >= 0) & (gradient > 0), -1, (high <= 0) & (gradient < 0)).astype(np.int32)
    first = _Guess(side, abs(share) * steepest, jnp.int32(_MOST_GUESSES * needed))
    return lax.while_loop(lambda now: now.left > 0, guess, first).best


def in_a_polyhedron(
    gradient: Array,
    stiffer: Array,
    softer: Array,
    normals: Array,
    room: Array,
    bounds: tuple[Array, Array],
    needed: Array | bool = True,
) -> tuple[Array, Array]:
    """With `normals @ z <= room` too, and each row's multiplier, by interior points (section 16.6)."""
    dtype, rows, eps = gradient.dtype, len(room), jnp.finfo(gradient.dtype).eps
    size = jnp.sqrt(jnp.sum(normals**2, 1))
    scale = jnp.where(size > 0, 1 / size, 0)
    unit = jnp.maximum(jnp.sqrt(jnp.sum(gradient**2)), (-room * scale).max(initial=0))
    unit = jnp.where(unit > 0, unit, 1)
    a, g = normals * scale[:, None], gradient / unit
    limits = jnp.concatenate([jnp.where(size > 0, room * scale, unit), bounds[1], -bounds[0]])
    limits = jnp.minimum(limits / unit, _FAR)
    products, signs = _products(stiffer, softer)
    products = jnp.vstack([a, products])

    def sides(z: Array) -> Array:
        return jnp.concatenate([matmul(a, z), z, -z])

    def step(now: _Iterate) -> _Iterate:
        z, y, dual = now.z, now.slack, now.multipliers
        centring = jnp.clip((1 - now.length) ** 2, 0.03, 0.5) * jnp.mean(y * dual)
        weights = jnp.concatenate([dual[:rows], signs * matmul(products[rows:], z)])
        upper, lower = jnp.split(dual[rows:], 2)
        stationarity = z + g + matmul(weights, products) + upper - lower  # eq. 16.59
        # The change of each multiplier, had z stayed.
        pull = (dual * (sides(z) - limits) + centring) / y

        # Eq. 16.62.
        diagonal = 1 + (dual / y)[rows:].reshape(2, -1).sum(0)
        right = (-stationarity - jnp.subtract(*jnp.split(pull[rows:], 2))) / diagonal
        matrix = matmul(products / diagonal[None], products.T)
        own = jnp.concatenate([(y / dual)[:rows] + 10 * eps * jnp.diag(matrix)[:rows], signs])
        drive = matmul(products, right) + jnp.pad((pull * y / dual)[:rows], (0, len(signs)))
        w = solve(matrix + jnp.diag(own), drive[:, None], definite=True)[:, 0]
        dz = right - matmul(w, products) / diagonal
        d_dual = jnp.concatenate([w[:rows], (pull + dual / y * sides(dz))[rows:]])
        dy = (centring - y * d_dual) / dual - y

        length = jnp.minimum(
            1, _TO_THE_BOUNDARY / jnp.maximum(jnp.maximum(-dy / y, -d_dual / dual).max(), eps)
        )
        new = z + length * dz, y + length * dy, dual + length * d_dual
        sound = jnp.isfinite(sum(each.sum() for each in new))
        z, y, dual = (jnp.where(sound, after, before) for after, before in zip(new, now[:3], strict=True))
        settled = (length > 0.5) & (jnp.sum(y * dual) < eps * jnp.maximum(jnp.sum(z**2), eps))
        return _Iterate(z, y, dual, jnp.where(sound & ~settled, length, 0), now.steps + 1)

    slack = jnp.maximum(limits, 1)
    first = _Iterate(jnp.zeros_like(g), slack, 1 / slack, jnp.asarray(0.5 * needed, dtype), jnp.int32(0))
    last = lax.while_loop(lambda now: (now.length > 0) & (now.steps < _MOST_STEPS), step, first)
    return jnp.clip(last.z * unit, *bounds), last.multipliers[:rows] * unit * scale


def _products(stiffer: Array, softer: Array) -> tuple[Array, Array]:
    signs = np.repeat([1, -1], [len(stiffer), len(softer)])
    return jnp.vstack([stiffer, softer]), jnp.asarray(signs, stiffer.dtype)
