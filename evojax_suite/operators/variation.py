"""The real-coded genetic operators. Children may stray outside the box: the core clips them.

Deb and Agrawal (1995), "Simulated binary crossover for continuous search space"; Deb and Goyal
(1996), "A combined genetic adaptive search (GeneAS) for engineering design".
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from evojax_suite.core.space import Space
from evojax_suite.kernels import random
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
        return _power(jnp.where(v <= 1, v, 1 / (2 - v)), 1 / (eta + 1))

    if truncate:
        room = jnp.stack([middle - space.low, space.high - middle])
        used = half / jnp.maximum(room, half + jnp.finfo(a.dtype).tiny)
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
    x, u = space.clip(x), random.uniform(step_key, x.shape, x.dtype)
    down = u < 0.5
    room = jnp.where(down, x - space.low, space.high - x) / jnp.where(space.width > 0, space.width, 1)

    def share(u: Array, room: Array) -> Array:
        v, beyond = 2 * jnp.minimum(u, 1 - u), _power(1 - jnp.minimum(room, 1), eta + 1)
        return 1 - _power(v + (1 - v) * beyond, 1 / (eta + 1))

    step = space.width * _flatly(share, u, room)
    mutates = random.uniform(mask_key, x.shape) < (1 / max(space.dim, 2) if rate is None else rate)
    return jnp.where(mutates, jnp.where(down, x - step, x + step), x)


def _flatly(formula: Callable[[Array, Array], Array], u: Array, rows: Array) -> Array:
    """`formula(u, rows)` as one long loop: XLA does not vectorise its powers along short rows."""
    flat = fusion_barrier(rows).reshape(-1, u.size)
    return fusion_barrier(formula(u.reshape(1, -1), flat)).reshape(rows.shape)


def _power(base: Array, exponent: ArrayLike) -> Array:
    # XLA vectorises exp and log on a CPU, but calls pow one number at a time.
    return jnp.exp(exponent * jnp.log(base))
