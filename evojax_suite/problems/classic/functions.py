"""The formulas, each of one vector. Ripples use 1 - cos 2a = 2 sin² a, which stays exact near the optimum."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.kernels.sine import ripple
from evojax_suite.problems.bbob.pieces import ackley as ackley
from evojax_suite.problems.bbob.pieces import rastrigin as rastrigin
from evojax_suite.problems.bbob.pieces import sphere as sphere


def _ramp(z: Array) -> np.ndarray:
    return np.linspace(0, 1, len(z), dtype=z.dtype)


def _count(z: Array) -> np.ndarray:
    return np.arange(1, len(z) + 1, dtype=z.dtype)


def _outside(z: Array, limit: float) -> Array:
    return 100 * jnp.sum(jnp.maximum(abs(z) - limit, 0) ** 4)


def schwefel_2_22(z: Array) -> Array:
    return jnp.sum(abs(z)) + jnp.prod(abs(z))


def schwefel_1_2(z: Array) -> Array:
    return jnp.sum(jnp.cumsum(z) ** 2)


def schwefel_2_21(z: Array) -> Array:
    return jnp.max(abs(z))


def rosenbrock(z: Array) -> Array:
    return jnp.sum(100 * (z[1:] - z[:-1] ** 2) ** 2 + (z[:-1] - 1) ** 2)


def step(z: Array) -> Array:
    return jnp.sum(jnp.floor(z + 0.5) ** 2)


def quartic(z: Array) -> Array:
    return jnp.sum(_count(z) * z**4)


def schwefel(z: Array) -> Array:
    return -jnp.sum(z * jnp.sin(jnp.sqrt(abs(z))))


def griewank(z: Array) -> Array:
    return jnp.sum(z**2) / 4000 + (1 - jnp.prod(jnp.cos(z / np.sqrt(_count(z)))))


def penalized_1(z: Array) -> Array:
    y = (z + 1) / 4  # the usual y, less 1
    inner = 10 * ripple(y[0]) + jnp.sum(y[:-1] ** 2 * (1 + 10 * ripple(y[1:]))) + y[-1] ** 2
    return jnp.pi / len(z) * inner + _outside(z, 10)


def penalized_2(z: Array) -> Array:
    y = z - 1
    inner = ripple(3 * y[0]) + jnp.sum(y[:-1] ** 2 * (1 + ripple(3 * y[1:])))
    return 0.1 * (inner + y[-1] ** 2 * (1 + ripple(2 * y[-1]))) + _outside(z, 5)


def paraboloid(z: Array) -> Array:
    return 10 * sphere(z)


def discus(z: Array) -> Array:
    return 1e6 * z[0] ** 2 + sphere(z[1:])


def xin_she_yang(z: Array) -> Array:
    return jnp.sum(abs(z)) * jnp.exp(-jnp.sum(jnp.sin(z**2)))


def ellipsoid(z: Array) -> Array:
    return jnp.sum(10 ** (6 * _ramp(z)) * z**2)


def bent_cigar(z: Array) -> Array:
    return z[0] ** 2 + 1e6 * sphere(z[1:])


def different_powers(z: Array) -> Array:
    return jnp.sum(abs(z) ** (2 + 4 * _ramp(z)))


def zakharov(z: Array) -> Array:
    form = jnp.sum(0.5 * _count(z) * z)
    return sphere(z) + form**2 + form**4


def levy(z: Array) -> Array:
    w = (z - 1) / 4  # the usual w, less 1
    middle = jnp.sum(w[:-1] ** 2 * (1 + 10 * jnp.sin(jnp.pi * w[:-1] + 1) ** 2))
    return ripple(w[0]) + middle + w[-1] ** 2 * (1 + ripple(2 * w[-1]))


def styblinski_tang(z: Array) -> Array:
    return jnp.sum(z**4 - 16 * z**2 + 5 * z) / 2


def salomon(z: Array) -> Array:
    radius = jnp.sqrt(sphere(z))
    return 2 * ripple(radius) + 0.1 * radius
