"""Two exact ways to draw rows A t, where t is a standard multivariate Student-t vector."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.algorithms.fireworks import lanes
from evojax_suite.kernels import random
from evojax_suite.kernels.fusion import fusion_barrier
from evojax_suite.kernels.linalg import small_matmul
from evojax_suite.kernels.sine import sin_pi


def by_ratio(keys: Array, freedom: Array, factor: Array, count: int) -> Array:
    """The definition: t = z √(ν / χ²), with z standard normal."""
    z = random.normal(keys[0], (count, len(factor)), factor.dtype)
    radius = jnp.sqrt(freedom / random.chi_square(keys[1], freedom, (count,), factor.dtype))
    return radius[:, None] * small_matmul(z, factor.T)


def by_pairs(keys: Array, freedom: Array, factor: Array, count: int) -> Array:
    """Two coordinates at a time, which needs no χ² and so no rejection. For few variables.

    Given k earlier pairs whose squares sum to s, the next is Student-t with ν + 2k degrees of freedom. Its
    angle is uniform, and its squared radius is (ν + s) g with g = u^(-2 / (ν + 2k)) - 1 for a uniform u. So
    each pair multiplies ν + s by 1 + g.
    """
    dim, dtype = len(factor), factor.dtype
    pairs, columns = -(-dim // 2), lanes.padded(count)
    k = np.arange(pairs).repeat(columns).astype(dtype)  # flat, or XLA would not vectorise `log` and `expm1`
    u, turn = random.uniform(keys[0], (2, len(k)), dtype)
    exponent = fusion_barrier(-2 * jnp.log(u) / (freedom + 2 * k))
    g = fusion_barrier(jnp.expm1(exponent)).reshape(pairs, columns)
    earlier = (jnp.where(np.arange(pairs)[:, None] > j, 1 + g[j, None], 1) for j in range(pairs - 1))
    radius = fusion_barrier(jnp.sqrt(functools.reduce(jnp.multiply, earlier, freedom * g)))
    sine_and_cosine = sin_pi(2 * turn[None] + jnp.array([[0], [0.5]], dtype))
    t = fusion_barrier(radius.reshape(1, -1) * sine_and_cosine).reshape(-1, columns)[:dim]
    return lanes.times_columns(factor, t).T[:count]
