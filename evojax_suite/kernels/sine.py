"""Sines as plain arithmetic. XLA's CPU backend vectorises that, but calls the C library for each `sin`."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from evojax_suite.kernels.polynomial import horner

_TAYLOR = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]


def _series(r: Array, terms: int) -> Array:
    """sin πr for |r| <= 1/2, from so many terms of its Taylor series."""
    return r * horner(_TAYLOR[:terms][::-1], r * r)


def _near_zero(r: Array) -> Array:
    """The series, cut below the dtype's rounding error."""
    return _series(r, 11 if r.dtype.itemsize == 8 else 7)


def rough_sine(r: Array) -> Array:
    """sin πr for |r| <= 1/2. A float32 draw can do with one term fewer than an objective."""
    return _series(r, 11 if r.dtype.itemsize == 8 else 6)


def rough_tangent(r: Array) -> Array:
    """tan πr for |r| < 1/2, for draws."""
    return rough_sine(r) / rough_sine(0.5 - abs(r))


@jax.jit  # traced once a shape, however many functions use it
def ripple(z: Array) -> Array:
    """sin² πz, which is (1 - cos 2πz) / 2."""
    return _near_zero(_fraction(z)) ** 2


@jax.jit
def sin_pi(z: Array) -> Array:
    """sin πz."""
    r = 2 * _fraction(z / 2)
    return _near_zero(jnp.where(abs(r) > 0.5, jnp.where(r < 0, -1 - r, 1 - r), r))


def _fraction(z: Array) -> Array:
    # When z is a product, a fused multiply-subtract keeps its rounding error, which exceeds 1/2 for vast z.
    return jnp.clip(z - jnp.round(z), -0.5, 0.5)
