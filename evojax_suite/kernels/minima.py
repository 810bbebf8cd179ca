"""Limits on floats, and the least of many along the first axis and where it is. Those many hold no NaN.

On a CPU, XLA vectorises a minimum of integers well, one of floats badly, and an `argmin` not at all.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from evojax_suite.kernels.fusion import fusion_barrier
from evojax_suite.kernels.ordinals import to_float, to_ordinal
from evojax_suite.kernels.platforms import by_platform


def at_least(x: Array, low: ArrayLike) -> Array:
    """`jnp.maximum`, for a `low` without NaN. On a CPU this is one instruction, and that is five."""
    return jnp.where(x < low, low, x)


def at_most(x: Array, high: ArrayLike) -> Array:
    """`jnp.minimum`, likewise."""
    return jnp.where(x > high, high, x)


def clamp(x: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """`jnp.clip`, likewise."""
    return at_most(at_least(x, low), high)


def minimum(values: Array) -> Array:
    """`values.min(0)`."""

    def by_bits(values: Array) -> Array:
        return to_float(to_ordinal(values).min(0), values.dtype)

    return by_platform(values, cpu=by_bits, default=lambda values: values.min(0))


def min_and_argmin(values: Array) -> tuple[Array, Array]:
    """`values.min(0)` and `values.argmin(0)`."""

    def by_two_minima(values: Array) -> tuple[Array, Array]:
        values = fusion_barrier(values)  # worked out twice, they could round differently
        lowest, index = minimum(values), lax.broadcasted_iota(np.int32, values.shape, 0)
        return lowest, jnp.where(values == lowest[None], index, len(values) - 1).min(0)

    return by_platform(
        values, cpu=by_two_minima, default=lambda values: (values.min(0), lax.argmin(values, 0, np.int32))
    )
