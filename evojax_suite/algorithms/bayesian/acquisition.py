"""Where a Gaussian process expects the most improvement, within a box."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc

from evojax_suite.core.space import Space
from evojax_suite.core.trees import select
from evojax_suite.kernels import random, ranking

PARENTS = 8
"""The best points, round which the search for the next begins."""
_CANDIDATES, _ROUNDS, _KEPT = 128, 4, 4
# Beyond so many deviations, a normal tail is worked out from its asymptote.
_TAIL = 4


def log_improvement(z: Array) -> Array:
    """log E max(z + N(0, 1), 0), which keeps a slope where the improvement itself rounds to 0.

    Ament et al. (2023), "Unexpected improvements to expected improvement for Bayesian optimization".
    """
    near, far = jnp.maximum(z, -_TAIL), jnp.minimum(z, -_TAIL)
    gain = near * erfc(-near / 2**0.5) / 2 + jnp.exp(-(near**2) / 2) / (2 * np.pi) ** 0.5
    return jnp.log(gain) - (far**2 - _TAIL**2) / 2 - jnp.log((far**2 + 3) / (_TAIL**2 + 3))


def log_chance(z: Array) -> Array:
    """log Φ(z)."""
    near, far = jnp.maximum(z, -_TAIL), jnp.minimum(z, -_TAIL)
    return jnp.log(erfc(-near / 2**0.5) / 2) - (far**2 - _TAIL**2) / 2 - jnp.log(far / -_TAIL)


def promise(mean: Array, deviation: Array, incumbent: Array) -> Array:
    """The log of the improvement times the chance of meeting all constraints (Gardner et al. 2014).

    While no point is feasible the incumbent is infinite, and only that chance counts.
    """
    z = jnp.clip((jnp.zeros_like(mean[0]).at[0].set(incumbent) - mean) / deviation, -1e6, 1e6)
    gain = jnp.where(incumbent < jnp.inf, jnp.log(deviation[:, 0]) + log_improvement(z[:, 0]), 0)
    return gain + log_chance(z[:, 1:]).sum(1)


def highest(key: Array, judge: Callable[[Array], Array], parents: Array, reach: Array, space: Space) -> Array:
    """The point within `reach` of the first parent that the judge likes best, by a short evolution."""
    low, high = jnp.maximum(parents[0] - reach, space.low), jnp.minimum(parents[0] + reach, space.high)
    place = jnp.arange(_CANDIDATES)

    def improved(turn: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        parent_key, step_key, uniform_key = random.split(random.fold_in(key, turn), 3)
        drawn = (PARENTS * random.uniform(parent_key, (_CANDIDATES,)) ** 2).astype(np.int32)
        x = jnp.where(turn == 0, parents[drawn], best[0][place % _KEPT])
        x = _varied(step_key, x, (high - low) / 2 * 0.5 ** jnp.maximum(turn - 1, 0).astype(x.dtype), space)
        uniform = low + (high - low) * random.uniform(uniform_key, x.shape, x.dtype)
        x = space.settled(
            jnp.clip(select((turn == 0) & (5 * place < 2 * _CANDIDATES), uniform, x), low, high)
        )
        x, merits = jnp.vstack([best[0], x]), jnp.concatenate([best[1], judge(x)])
        kept = ranking.order(-merits)[:_KEPT]
        return x[kept], merits[kept]

    # If the judge rules every candidate out, one of these stands.
    first = space.settled(space.sample(key, _KEPT)), jnp.full(_KEPT, -jnp.inf, space.dtype)
    return lax.fori_loop(0, _ROUNDS, improved, first)[0][0]


def _varied(key: Array, x: Array, longest: Array, space: Space) -> Array:
    """Each row with some of its variables moved, by steps of many lengths, or to another option."""
    keys, column = random.split(key, 5), (len(x), 1)
    chances = random.uniform(keys[0], x.shape)
    moves = chances <= jnp.maximum(chances.min(1, keepdims=True), 1.5 * random.uniform(keys[1], column))
    step = random.normal(keys[2], x.shape, x.dtype)
    step *= longest * 10 ** (-1.5 * random.uniform(keys[3], column, x.dtype))
    moved = x + step + jnp.sign(step) * space.grain(x) / 2
    if space.choice is not None:
        moved = jnp.where(space.choice, space.sample(keys[4], len(x)), moved)
    return jnp.where(moves, moved, x)
