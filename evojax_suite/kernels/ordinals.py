"""Numbers as signed integers in the same order, which a CPU compares, sorts and minimises fastest.

A TPU cannot read a float64's bits, so use these only in a `cpu=` branch.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike


def to_ordinal(key: Array) -> Array:
    """For keys without NaN. There is room to add 1, and -0.0 equals 0.0."""
    if key.dtype == bool:
        return key.astype(np.int32)
    signed = np.iinfo(f"i{key.dtype.itemsize}")
    bits = lax.bitcast_convert_type(key, signed.dtype)
    if jnp.issubdtype(key.dtype, jnp.floating):
        return jnp.where(bits < 0, -(bits & signed.max), bits)
    return jnp.minimum(bits if key.dtype == signed.dtype else bits ^ signed.min, signed.max - 1)


def to_float(ordinal: Array, dtype: DTypeLike) -> Array:
    """The float that has this ordinal."""
    bits = jnp.where(ordinal < 0, -ordinal | np.iinfo(ordinal.dtype).min, ordinal)
    return lax.bitcast_convert_type(bits, dtype)
