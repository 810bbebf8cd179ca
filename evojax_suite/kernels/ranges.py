"""The ends of a float's range, on the platform that a program is lowered for.

A TPU's float64 is a pair of float32s. It has more digits but no more range: a larger constant is infinite.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from evojax_suite.kernels.platforms import for_cpu


def largest(dtype: DTypeLike, power: float = 1) -> Any:
    """The largest finite number, to this power."""
    return by_range(dtype, *(float(np.finfo(each).max) ** power for each in (np.float32, np.float64)))


def tiniest(dtype: DTypeLike, power: float = 1) -> Any:
    """The least positive normal number, to this power."""
    return by_range(dtype, *(float(np.finfo(each).tiny) ** power for each in (np.float32, np.float64)))


def finite(x: jax.Array) -> jax.Array:
    """With 0 for NaN, and the range's ends for infinities."""
    return jnp.nan_to_num(x, posinf=largest(x.dtype), neginf=-largest(x.dtype))


def by_range(dtype: DTypeLike, narrow: float, wide: float) -> Any:
    """`wide` where the type has float64's range."""
    if jax.dtypes.canonicalize_dtype(dtype) != np.float64:
        return narrow
    return wide if for_cpu.value else _by_platform(narrow, wide)


@jax.jit(static_argnums=(0, 1))  # so that each is traced once
def _by_platform(narrow: float, wide: float) -> jax.Array:
    return lax.platform_dependent(tpu=lambda: narrow, default=lambda: wide)
