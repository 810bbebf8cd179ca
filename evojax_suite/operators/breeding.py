"""Children by crossover and mutation, as most methods for several objectives make them."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from evojax_suite.core.space import Space
from evojax_suite.kernels import random
from evojax_suite.kernels.fusion import fusion_barrier
from evojax_suite.operators import pareto
from evojax_suite.operators.variation import polynomial_mutation, sbx


def crossover(key: Array, x: Array, parents: Array, space: Space, rate: ArrayLike, eta: ArrayLike) -> Array:
    """A child for each index in `parents`, whose halves pair up and cross with probability `rate`."""
    pair_key, cross_key = random.split(key)
    pairs = jnp.resize(parents, (2, (len(parents) + 1) // 2))
    crosses = random.uniform(pair_key, (len(pairs[0]), 1)) < rate
    (a, b), crosses = fusion_barrier((x[pairs], crosses))
    children = fusion_barrier(sbx(cross_key, a, b, space, eta, crosses.astype(x.dtype) / 2))
    return jnp.concatenate(children)[: len(parents)]


def mutate(key: Array, x: Array, space: Space, eta: ArrayLike = 20.0, rate: ArrayLike | None = None) -> Array:
    """Polynomial mutation that moves an integer variable by at least one unit, where it moves it."""
    x = space.clip(x)
    moved = polynomial_mutation(key, x, space, eta, rate)
    if space.integer is None:
        return moved
    return jnp.where(abs(moved - x) < space.grain(x), x + jnp.sign(moved - x) * space.grain(x), moved)


def one_variable(key: Array, rows: int, space: Space) -> Array:
    """A mask with one random variable in each row, never a fixed one."""
    return pareto.roulette(key, space.width > 0, (rows, 1)) == jnp.arange(space.dim)
