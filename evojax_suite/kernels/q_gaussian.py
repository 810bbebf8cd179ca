"""q-Gaussian draws by the generalised Box-Muller method.

Thistleton, Marsh, Nelson and Tsallis (2007), "Generalized Box-Muller method for generating q-Gaussian
random deviates". q = 1 is the standard normal and q = 2 the standard Cauchy. Between 1 and 3 it is
Student's t with (3 - q) / (q - 1) degrees of freedom; below 1 it lies within ±sqrt((3 - q) / (1 - q)).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from evojax_suite.kernels import random, sine
from evojax_suite.kernels.fusion import fusion_barrier
from evojax_suite.kernels.polynomial import horner
from evojax_suite.kernels.random import Shape

# Keeps the heaviest tails finite in float32: draws end near 1e15.
_LARGEST_EXPONENT = 70.0


@jax.jit(static_argnums=(2, 3))
def q_gaussian(key: Array, q: ArrayLike, shape: Shape = (), dtype: DTypeLike = np.float32) -> Array:
    """Draws for any q below 3. `q` may be traced, and broadcasts to `shape`."""
    radius_key, angle_key = random.split(key)
    size = (math.prod(shape),)
    q = jnp.asarray(q, dtype)
    k = fusion_barrier(jnp.broadcast_to(2 * (1 - q) / (3 - q), shape)).reshape(size)
    log_u = fusion_barrier(jnp.log(random.uniform(radius_key, size, dtype)))
    # The deformed logarithm (u^k - 1) / k, written so that nothing cancels near q = 1.
    deformed = log_u * _relative_growth(jnp.minimum(k * log_u, _LARGEST_EXPONENT))
    # The sine over half a turn has the same law as the cosine over a whole one.
    z = jnp.sqrt(-2 * deformed) * sine.rough_sine(random.uniform(angle_key, size, dtype) - 0.5)
    return fusion_barrier(z).reshape(shape)


@jax.jit(static_argnums=(1, 2))
def gaussian(key: Array, shape: Shape = (), dtype: DTypeLike = np.float32) -> Array:
    """The case q = 1, in which a radius serves two draws: angles a quarter turn apart are independent.

    That makes many draws up to twice as fast as `random.normal`'s, which is quicker to compile.
    """
    radius_key, angle_key = random.split(key)
    size = math.prod(shape)
    pairs = ((size + 1) // 2,)
    radius = fusion_barrier(jnp.sqrt(-2 * jnp.log(random.uniform(radius_key, pairs, dtype))))
    half_turns = 2 * random.uniform(angle_key, pairs, dtype)[None] - np.array([[1.0], [0.5]], dtype)
    cosine = sine.rough_sine(abs(1 - abs(half_turns)) - 0.5)
    return fusion_barrier(radius[None] * cosine).ravel()[:size].reshape(shape)


def _relative_growth(t: Array) -> Array:
    """(exp(t) - 1) / t, which is 1 at 0."""
    small = abs(t) < (0.25 if t.dtype == np.float32 else 0.01)
    series = horner([1 / math.factorial(n) for n in range(6, 0, -1)], t)
    return jnp.where(small, series, (jnp.exp(t) - 1) / jnp.where(small, 1, t))
