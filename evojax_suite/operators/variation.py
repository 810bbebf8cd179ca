"""The real-coded genetic operators. Children may stray outside the box: the core clips them.

Deb and Agrawal (1995), "Simulated binary crossover for continuous search space"; Deb and Goyal
(1996), "A combined genetic adaptive search (GeneAS) for engineering design".
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_suite.core.space import Space
from evojax_suite.kernels import random, ranges
from evojax_suite.kernels.fusion import fusion_barrier


def sbx(
    key: Array,
    a: Array,
    b: Array,
    space: Space,
    eta: ArrayLike = 20.0,
    rate: ArrayLike = 0.5,
    *,
    truncate: bool = True,
) -> tuple[Array, Array]:
    """Simulated binary crossover: two children for each pair of rows.

    A variable crosses with probability `rate` (one number, or a column of one a pair), and its two
    new values then go to the children in random order. A larger `eta` keeps them nearer the parents'.
    `truncate` cuts the distribution off at the bounds, as NSGA-II does.
    """
    cross_key, spread_key = random.split(key)
    chance, u = random.uniform(cross_key, a.shape, a.dtype), random.uniform(spread_key, a.shape, a.dtype)
    middle, half = (a + b) / 2, abs(a - b) / 2

    def spread(v: Array) -> Array:
        return _power(jnp.minimum(v, 2 - v), jnp.where(v <= 1, 1 / (eta + 1), -1 / (eta + 1)))

    if truncate:
        room = jnp.stack([middle - space.low, space.high - middle])
        used = half / jnp.maximum(room, half + ranges.tiniest(a.dtype))
        down, up = _flatly(lambda u, used: spread(u * (2 - _power(used, eta + 1))), u, used)
    else:
        down = up = fusion_barrier(spread(2 * u.ravel())).reshape(u.shape)
    lower, upper = middle - half * down, middle + half * up
    crosses, swaps = chance < rate, chance < rate / 2
    return (
        jnp.where(crosses, jnp.where(swaps, upper, lower), a),
        jnp.where(crosses, jnp.where(swaps, lower, upper), b),
    )


def polynomial_mutation(
    key: Array, x: Array, space: Space, eta: ArrayLike = 20.0, rate: ArrayLike | None = None
) -> Array:
    """Move each variable with probability `rate` (by default 1 / dim, at most 1/2), within its bounds.

    Steps are at most the variable's width, and about 1 / (eta + 2) of it on average.
    """
    mask_key, step_key = random.split(key)
    x, chance = space.clip(x), 1 / max(space.dim, 2) if rate is None else rate
    moved = _mutated(step_key, x, (space.low, space.high, space.width), eta)
    return jnp.where(random.uniform(mask_key, x.shape) < chance, moved, x)


def sparse_mutation(key: Array, x: Array, space: Space, eta: ArrayLike = 20.0) -> Array:
    """`polynomial_mutation` at its default rate, for rows in the box. It works out only the steps taken.

    The gaps between the variables that mutate are geometric. Too few are drawn less than once in 1e9 calls.
    """
    gap_key, step_key = random.split(key)
    most = len(x) + math.ceil(7 * math.sqrt(len(x))) + 7
    gaps = jnp.log(random.uniform(gap_key, (most,))) / math.log1p(-1 / max(space.dim, 2))
    places = jnp.cumsum(fusion_barrier(gaps.astype(np.int32) + 1)) - 1
    flat, column = x.ravel(), places % space.dim
    own, *limits = fusion_barrier(
        (flat.at[places].get(mode="clip"), space.low[column], space.high[column], space.width[column])
    )
    moved = _mutated(step_key, own, limits, eta)
    return flat.at[places].set(moved, mode="drop", unique_indices=True).reshape(x.shape)


def _mutated(key: Array, x: Array, limits: Sequence[Array], eta: ArrayLike) -> Array:
    """Every number after a polynomial step."""
    (low, high, width), u = limits, random.uniform(key, x.shape, x.dtype)
    down = u < 0.5
    room = jnp.where(down, x - low, high - x) / jnp.where(width > 0, width, 1)

    def share(u: Array, room: Array) -> Array:
        v, beyond = 2 * jnp.minimum(u, 1 - u), _power(1 - jnp.minimum(room, 1), eta + 1)
        return 1 - _power(v + (1 - v) * beyond, 1 / (eta + 1))

    step = width * _flatly(share, u, room)
    return jnp.where(down, x - step, x + step)


def _flatly(formula: Callable[[Array, Array], Array], u: Array, rows: Array) -> Array:
    """`formula(u, rows)` as one long loop: XLA does not vectorise its powers along short rows."""
    flat = fusion_barrier(rows).reshape(-1, u.size)
    return fusion_barrier(formula(u.reshape(1, -1), flat)).reshape(rows.shape)


def _power(base: Array, exponent: ArrayLike) -> Array:
    # XLA vectorises exp and log on a CPU, but calls pow one number at a time.
    return jnp.exp(exponent * jnp.log(base))
