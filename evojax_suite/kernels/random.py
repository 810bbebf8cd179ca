"""A counter-based generator made of plain array operations, so that XLA fuses and vectorises it.

Value i of a draw is a keyed hash of i: two passes of a 32-bit xorshift-multiply mixer, with one
word of the 64-bit key entering before each. A key is two uint32 words, which `jax.random` accepts
too. As there, use a key once. Not for cryptography.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from evojax_suite.kernels import ranges
from evojax_suite.kernels.fusion import fusion_barrier
from evojax_suite.kernels.platforms import by_platform
from evojax_suite.kernels.polynomial import horner
from evojax_suite.kernels.sine import rough_tangent

__all__ = [
    "as_key", "bits", "cauchy", "chi_square", "fold_in", "integers", "normal", "split",
    "student_t", "uniform",
]  # fmt: skip

Shape = tuple[int, ...]

_GOLDEN = np.uint32(0x9E3779B9)
_CENTRE = (2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 0.00021858087,
           -0.00125372503, -0.00417768164, 0.246640727, 1.50140941)  # fmt: skip
_TAIL = (-0.000200214257, 0.000100950558, 0.00134934322, -0.00367342844, 0.00573950773,
         -0.0076224613, 0.00943887047, 1.00167406, 2.83297682)  # fmt: skip
# Minimax fits: log2(1 + t) / t on [0, 1], and √2 erfinv(x) / x as a ratio in -log2(1 - x²) on [0, 22].
_LOG2 = (0.046383636, -0.1962659, 0.417593033, -0.709662038, 1.441965549)
_ABOVE = (0.00267105, 0.036352626, 0.292600913, 1.25331169)
_BELOW = (0.000139695402, 0.01346571844, 0.05192721267, 1.0)


def _mix(x: Array) -> Array:
    # A bijection; the multipliers are from Wellons's search for the lowest avalanche bias.
    x = (x ^ (x >> 16)) * np.uint32(0x21F0AAAD)
    x = (x ^ (x >> 15)) * np.uint32(0x735A2D97)
    return x ^ (x >> 15)


def _hash(key: Array, counter: Array) -> Array:
    return _mix(_mix(counter + key[0]) ^ key[1])


def _derive(key: Array, counters: Callable[[Any], Array], count: int) -> Array:
    """So many new keys. `counters` maps the places of their words to what is hashed."""

    def word(places: Any) -> Array:
        # A third pass keeps the children of similar keys (seeds 0, 1, 2, ...) unrelated.
        return _mix(_hash(key, counters(places)) + key[0] * _GOLDEN + _GOLDEN)

    def together() -> Array:
        return fusion_barrier(word(lax.iota(np.uint32, 2 * count))).reshape(count, 2)

    def one_by_one() -> Array:  # a GPU then derives a whole tree of keys in one kernel
        places = np.arange(2 * count, dtype=np.uint32).reshape(count, 2)
        return jnp.stack([jnp.stack([word(first), word(second)]) for first, second in places])

    return by_platform(cpu=together, default=one_by_one) if count <= 4 else together()


def fingerprints(words: Array) -> Array:
    """Two words for each row of words, which are equal only if the rows all but surely are."""
    places = lax.iota(np.uint32, words.shape[-1])
    salts = [_mix(2 * places + np.uint32(half) + _GOLDEN) for half in range(2)]
    return jnp.stack([_mix(_mix(words + salt) ^ salt).sum(-1, dtype=np.uint32) for salt in salts], -1)


def marks(x: Array) -> Array:
    """`fingerprints` of rows of floats. A TPU cannot read a float64's bits, so it counts as two float32s."""
    parts = [x.astype(np.float32)]
    if x.dtype == np.float64:
        parts.append((x - lax.reduce_precision(x, 11, 23)).astype(np.float32))
    values = jnp.concatenate(parts, 1)
    return fingerprints(jnp.where(values == 0, 0, lax.bitcast_convert_type(values, np.uint32)))


def seed_words(seed: Any) -> np.ndarray:
    """The key for a Python or NumPy integer, made without JAX."""
    return np.array(divmod(int(seed) % 2**64, 2**32), np.uint32)


def as_key(key: int | np.integer[Any] | np.ndarray | Array) -> Array:
    """Make a key that these functions and `jax.random` both accept.

    Args:
        key: an integer seed, or a JAX key of any implementation.

    Returns:
        Two 32-bit words.

    Example:
        >>> from evojax_suite.extend import random
        >>> print(random.as_key(7))
        [0 7]
    """
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return jnp.asarray(seed_words(key))
    if isinstance(key, Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            key = jax.random.key_data(key)
        if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            high = key >> 32 if key.dtype.itemsize == 8 else jnp.where(key < 0, -1, 0)
            return jnp.stack([high.astype(np.uint32), key.astype(np.uint32)])
        if key.dtype == np.uint32 and key.shape == (2,):
            return jnp.asarray(key)
        if key.dtype == np.uint32 and key.shape == (4,):  # rbg, whose halves are often equal
            return fold_in(jnp.asarray(key[:2]), key[2]) + key[2:]
    raise TypeError(f"key must be an integer or one JAX key, got {key!r}; use runs= for several runs")


@jax.jit(static_argnums=1)
def split(key: Array, count: int = 2) -> Array:
    """Make independent keys.

    Args:
        key: from `as_key` or `split`, or one that an algorithm was given.
        count: how many.

    Returns:
        A key in each row.

    Example:
        >>> from evojax_suite.extend import random
        >>> random.split(random.as_key(0), 3).shape
        (3, 2)
    """
    return _derive(key, jnp.invert, count)


@jax.jit
def fold_in(key: Array, number: ArrayLike) -> Array:
    """Make the key that belongs to a number, such as a generation's.

    Args:
        key: from `as_key` or `split`, or one that an algorithm was given.
        number: from 0 to 2³¹ − 1.

    Returns:
        A key that is independent of the other numbers'.

    Example:
        >>> from evojax_suite.extend import random
        >>> key = random.as_key(0)
        >>> print(any(random.fold_in(key, 1) == random.fold_in(key, 2)))
        False
    """
    return _derive(key, lambda place: 2 * jnp.asarray(number).astype(np.uint32) + place, 1)[0]


def _draw(key: Array, shape: Shape, convert: Callable[[Array], Array]) -> Array:
    """Made flat, since XLA vectorises only the innermost loop, and apart from whatever reads it.

    Fused into a gather or a concatenation, the hash can take LLVM minutes to compile.
    """
    if math.prod(shape) > 2**32:  # the counter would start again
        raise ValueError(f"cannot draw over 2**32 random numbers at once, got shape {shape}; use fewer rows")
    return fusion_barrier(convert(_hash(key, lax.iota(np.uint32, math.prod(shape))))).reshape(shape)


@jax.jit(static_argnums=1)
def bits(key: Array, shape: Shape = ()) -> Array:
    """Uniform uint32 words.

    Args:
        key: from `as_key` or `split`, or one that an algorithm was given.
        shape: of the result.

    Returns:
        An array of independent draws.

    Example:
        >>> from evojax_suite.extend import random
        >>> print(random.bits(random.as_key(0), (3,)).dtype)
        uint32
    """
    return _draw(key, shape, lambda words: words)


def _unit(words: Array, dtype: DTypeLike) -> Array:
    if np.dtype(dtype) == np.float64:
        return (words.astype(dtype) + 0.5) * 2.0**-32
    return ((words >> 9).astype(np.int32).astype(dtype) + 0.5) * 2.0**-23


@jax.jit(static_argnums=(1, 2))
def uniform(key: Array, shape: Shape = (), dtype: DTypeLike = np.float32) -> Array:
    """Uniform on the open interval (0, 1): 23 bits in float32, 32 in float64.

    Args:
        key: from `as_key` or `split`, or one that an algorithm was given.
        shape: of the result.
        dtype: its float width.

    Returns:
        An array of independent draws.

    Example:
        >>> from evojax_suite.extend import random
        >>> print(random.uniform(random.as_key(0), (10_000,)).mean().round(1))
        0.5
    """
    return _draw(key, shape, lambda words: _unit(words, dtype))


def bernoulli(key: Array, shape: Shape, chance: Array) -> Array:
    """`uniform(key, shape) < chance`, for a chance from 0 to 1, without making floats of the draws."""
    return (bits(key, shape) >> 8).astype(np.int32) < (chance * 2**24).astype(np.int32)


@jax.jit(static_argnums=(1, 2))
def normal(key: Array, shape: Shape = (), dtype: DTypeLike = np.float32) -> Array:
    """Standard normal by inversion, with float32 resolution in either width: tails end at 5.3.

    Args:
        key: from `as_key` or `split`, or one that an algorithm was given.
        shape: of the result.
        dtype: its float width.

    Returns:
        An array of independent draws.

    Example:
        >>> from evojax_suite.extend import random
        >>> print(random.normal(random.as_key(0), (10_000,)).std().round(1))
        1.0
    """
    return _draw(
        key, shape, lambda words: (math.sqrt(2) * _erf_inv(2 * _unit(words, np.float32) - 1)).astype(dtype)
    )


def _erf_inv(x: Array) -> Array:
    """Giles (2010), "Approximating the erfinv function". XLA's own is slowed by a scalar log1p."""
    w = -jnp.log((1 - x) * (1 + x))
    return x * jnp.where(w < 5, horner(_CENTRE, w - 2.5), horner(_TAIL, jnp.sqrt(w) - 3))


@jax.jit(static_argnums=(1, 2))
def rough_normal(key: Array, shape: Shape = (), dtype: DTypeLike = np.float32) -> Array:
    """`normal`'s draws to within 1e-4, in under half the time. A first batch needs `normal` itself, since
    checkpoints know an objective by its values there."""
    # In two loops, each short enough for a CPU to overlap its turns.
    return _draw(key, shape, lambda words: _rough_quantile(fusion_barrier(words)).astype(dtype))


def _rough_quantile(words: Array) -> Array:
    x = ((words >> 8) | 1).astype(np.int32).astype(np.float32) * 2.0**-23 - 1
    w = -_rough_log2(1 - x * x)
    return x * horner(_ABOVE, w) / horner(_BELOW, w)


def _rough_log2(x: Array) -> Array:
    """From a positive float32's exponent and fraction."""
    word = lax.bitcast_convert_type(x, np.int32)
    fraction = (word & (2**23 - 1)).astype(np.float32) * 2.0**-23
    return ((word >> 23) - 127).astype(np.float32) + fraction * horner(_LOG2, fraction)


@jax.jit(static_argnums=(1, 2))
def cauchy(key: Array, shape: Shape = (), dtype: DTypeLike = np.float32) -> Array:
    """Standard Cauchy.

    Args:
        key: from `as_key` or `split`, or one that an algorithm was given.
        shape: of the result.
        dtype: its float width.

    Returns:
        An array of independent draws.

    Example:
        >>> from evojax_suite.extend import random
        >>> print((abs(random.cauchy(random.as_key(0), (10_000,))) < 1).mean().round(1))
        0.5
    """
    return fusion_barrier(rough_tangent(uniform(key, (math.prod(shape),), dtype) - 0.5)).reshape(shape)


@jax.jit(static_argnums=1)
def integers(key: Array, shape: Shape, limit: ArrayLike) -> Array:
    """Uniform int32 from 0 to `limit - 1`.

    Args:
        key: from `as_key` or `split`, or one that an algorithm was given.
        shape: of the result.
        limit: it may be traced, broadcasts, and should be far below 2²³.

    Returns:
        An array of independent draws.

    Example:
        >>> from evojax_suite.extend import random
        >>> print(set(random.integers(random.as_key(0), (100,), 3).tolist()))
        {0, 1, 2}
    """

    def convert(words: Array) -> Array:
        drawn = (_unit(words, np.float32) * jnp.asarray(limit, np.float32)).astype(np.int32)
        return jnp.minimum(drawn, jnp.maximum(limit, 1) - 1).astype(np.int32)

    # Where it can be, this is done in the draw's flat loop. A gather would convert them one by one.
    return convert(bits(key, shape)) if jnp.ndim(limit) else _draw(key, shape, convert)


@jax.jit(static_argnums=(2, 3))
def chi_square(key: Array, freedom: ArrayLike, shape: Shape = (), dtype: DTypeLike = np.float32) -> Array:
    """Chi-square with any positive, traced degrees of freedom (Marsaglia and Tsang 2000).

    Four proposals replace the rejection loop; all fail for fewer than 6 draws in a million, which then take a
    value near the mode.

    Args:
        key: from `as_key` or `split`, or one that an algorithm was given.
        freedom: the degrees of freedom.
        shape: of the result.
        dtype: its float width.

    Returns:
        An array of independent draws.

    Example:
        >>> from evojax_suite.extend import random
        >>> print(random.chi_square(random.as_key(0), 4, (10_000,)).mean().round())
        4.0
    """
    normal_key, accept_key, boost_key = split(key, 3)
    half = jnp.broadcast_to(jnp.asarray(freedom, dtype), shape) / 2
    d = jnp.where(half < 1, half + 1, half) - 1 / 3
    z, u = normal(normal_key, (4, *shape), dtype).ravel(), uniform(accept_key, (4, *shape), dtype).ravel()
    each = d.ravel()[0] if jnp.ndim(freedom) == 0 and d.size else jnp.tile(d.ravel(), 4)  # one flat loop
    v = jnp.maximum(1 + z / jnp.sqrt(9 * each), 1e-10) ** 3
    # For large d the bound is lost to rounding, and the proposal is as good as exact.
    accepted = (jnp.log(u) < z**2 / 2 + each * (1 - v + jnp.log(v))) | (each > 1e3)
    chosen = jnp.ones(shape, dtype)
    for proposal in fusion_barrier(jnp.where(accepted, v, 0)).reshape(4, *shape):
        chosen = jnp.where(proposal > 0, proposal, chosen)
    boost = jnp.where(half < 1, jnp.exp(jnp.log(uniform(boost_key, shape, dtype)) / half), 1)
    return jnp.maximum(2 * d * chosen * boost, ranges.tiniest(dtype))


def student_t(key: Array, freedom: ArrayLike, shape: Shape = (), dtype: DTypeLike = np.float32) -> Array:
    """Student's t with any positive, traced degrees of freedom.

    Args:
        key: from `as_key` or `split`, or one that an algorithm was given.
        freedom: the degrees of freedom.
        shape: of the result.
        dtype: its float width.

    Returns:
        An array of independent draws.

    Example:
        >>> from evojax_suite.extend import random
        >>> print(random.student_t(random.as_key(0), 4, (10_000,)).var().round())
        2.0
    """
    normal_key, scale_key = split(key)
    scale = jnp.sqrt(jnp.asarray(freedom, dtype)) * lax.rsqrt(chi_square(scale_key, freedom, shape, dtype))
    return normal(normal_key, shape, dtype) * scale
