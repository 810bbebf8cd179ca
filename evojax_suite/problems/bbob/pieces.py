"""Maps and landscapes of the BBOB definitions, from which the classic and CEC suites are built too.

All act along the last axis and keep the dtype. Each landscape is 0 at z = 0, and is arranged so that
nothing cancels there.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.kernels.linalg import matmul
from evojax_suite.kernels.sine import ripple, sin_pi


def ramp(size: int) -> np.ndarray:
    """(i - 1) / (size - 1) for i from 1 to size."""
    return np.linspace(0, 1, size)


def conditioning(alpha: float, size: int) -> np.ndarray:
    """The diagonal of Λ^alpha."""
    return alpha ** (ramp(size) / 2)


def like(z: Array, constants: np.ndarray) -> np.ndarray:
    """`constants` in the dtype of `z`, so that they do not widen it."""
    return constants.astype(z.dtype)


def _weighted(terms: Array, weights: np.ndarray) -> Array:
    """A sum over the last axis. As a product it lets XLA vectorise the terms, several times faster."""
    return matmul(terms, jnp.asarray(weights, terms.dtype))


def power(base: Array, exponent: float | np.ndarray) -> Array:
    """For base >= 0 and exponent > 0. Unlike `**`, XLA can vectorise it on a CPU."""
    return jnp.exp(exponent * jnp.log(base))


def oscillate(z: Array, asymmetry: float = 0) -> Array:
    """T_osz, then T_asy with this β if one is given: together they need only one logarithm."""
    positive = z > 0
    log = jnp.log(jnp.where(z == 0, 1, abs(z)))
    turns = log / math.pi
    fast, slow = jnp.where(positive, 10 * turns, 5.5 * turns), jnp.where(positive, 7.9 * turns, 3.1 * turns)
    wobble = 0.049 * (sin_pi(fast) + sin_pi(slow))
    if asymmetry:
        log += wobble
        wobble += jnp.where(positive, like(z, asymmetry * ramp(z.shape[-1])) * jnp.exp(log / 2) * log, 0)
    return z * jnp.exp(wobble)


def skew(z: Array, asymmetry: float) -> Array:
    """T_asy with this β."""
    base = jnp.where(z > 0, z, 1)
    return z * jnp.exp(like(z, asymmetry * ramp(z.shape[-1])) * jnp.sqrt(base) * jnp.log(base))


def stretch(z: Array, alpha: float) -> Array:
    """Λ^alpha z."""
    return like(z, conditioning(alpha, z.shape[-1])) * z


def sphere(z: Array) -> Array:
    return jnp.sum(z**2, axis=-1)


def ellipsoid(z: Array, condition: float = 1e6) -> Array:
    return jnp.sum(like(z, condition ** ramp(z.shape[-1])) * z**2, axis=-1)


def discus(z: Array) -> Array:
    return jnp.sum(like(z, np.where(np.arange(z.shape[-1]) == 0, 1e6, 1)) * z**2, axis=-1)


def bent_cigar(z: Array) -> Array:
    return jnp.sum(like(z, np.where(np.arange(z.shape[-1]) == 0, 1, 1e6)) * z**2, axis=-1)


def rastrigin(z: Array) -> Array:
    return jnp.sum(z**2 + 20 * ripple(z), axis=-1)


def ackley(z: Array) -> Array:
    funnel = jnp.expm1(-0.2 * jnp.sqrt(jnp.mean(z**2, axis=-1)))
    return -20 * funnel - math.e * jnp.expm1(-2 * jnp.mean(ripple(z), axis=-1))


def valley(z: Array, following: Array) -> Array:
    """Rosenbrock's term for the pair (z + 1, following + 1)."""
    return 100 * (z * (z + 2) - following) ** 2 + z**2


def rosenbrock(z: Array) -> Array:
    return jnp.sum(valley(z[..., :-1], z[..., 1:]), axis=-1)


def griewank_term(s: Array) -> Array:
    """1 - cos s."""
    return 2 * ripple(s / (2 * math.pi))


def weierstrass(z: Array, terms: int) -> Array:
    """Σ_i Σ_k 2^-k (cos(2π 3^k (z_i + 1/2)) - cos(π 3^k)). Each bracket equals 2 sin²(π 3^k z_i)."""
    k = np.arange(terms)
    return jnp.sum(_weighted(ripple(z[..., None] * like(z, 3.0**k)), 2 * 0.5**k), axis=-1)


def schaffer_f7(z: Array) -> Array:
    squares = z[..., :-1] ** 2 + z[..., 1:] ** 2
    terms = jnp.sqrt(jnp.sqrt(squares)) * (1 + ripple(50 / math.pi * power(squares, 0.1)))
    return jnp.mean(terms, axis=-1) ** 2


def katsuura(z: Array) -> Array:
    size = z.shape[-1]
    scales = 2.0 ** np.arange(1, 33)
    scaled = z[..., None] * like(z, scales)
    roughness = _weighted(abs(scaled - jnp.round(scaled)), 1 / scales)
    # Summing logarithms, since the product itself overflows float32 from about 40 variables.
    log_product = jnp.sum(jnp.log1p(like(z, np.arange(1, size + 1)) * roughness), axis=-1)
    return 10 / size**2 * jnp.expm1(10 / size**1.2 * log_product)


def lunacek(offset: Array, z: Array) -> Array:
    """Two funnels in `offset`, the place relative to the deeper one, under Rastrigin's ripples in `z`."""
    size = z.shape[-1]
    flatness = 1 - 1 / (2 * math.sqrt(size + 20) - 8.2)
    distance = 2.5 + math.sqrt((2.5**2 - 1) / flatness)
    funnels = jnp.minimum(sphere(offset), size + flatness * sphere(offset + distance))
    return funnels + 20 * jnp.sum(ripple(z), axis=-1)
