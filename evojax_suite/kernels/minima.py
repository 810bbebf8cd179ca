"""The least of many floats along the first axis, and where it is. Values hold no NaN.

On a CPU, XLA vectorises a minimum of integers well, one of floats badly, and an `argmin` not at all. A TPU
cannot read a float64's bits.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_suite.kernels.fusion import in_memory


def least(values: Array) -> Array:
    """`values.min(0)`."""

    def by_bits(values: Array) -> Array:
        bits = lax.bitcast_convert_type(values, np.dtype(f"i{values.dtype.itemsize}"))
        return lax.bitcast_convert_type(_in_order(_in_order(bits).min(0)), values.dtype)

    return lax.platform_dependent(values, cpu=by_bits, default=lambda values: values.min(0))


def located(values: Array) -> tuple[Array, Array]:
    """`values.min(0)` and `values.argmin(0)`."""

    def by_two_minima(values: Array) -> tuple[Array, Array]:
        values = in_memory(values)  # worked out twice, they could round differently
        lowest, index = least(values), lax.broadcasted_iota(np.int32, values.shape, 0)
        return lowest, jnp.where(values == lowest[None], index, len(values) - 1).min(0)

    return lax.platform_dependent(
        values, cpu=by_two_minima, default=lambda values: (values.min(0), lax.argmin(values, 0, np.int32))
    )


def _in_order(bits: Array) -> Array:
    """A float's bits as an integer in the floats' order, and back again."""
    negative = bits >> (8 * bits.dtype.itemsize - 1)
    return bits ^ (negative & np.iinfo(bits.dtype).max)
