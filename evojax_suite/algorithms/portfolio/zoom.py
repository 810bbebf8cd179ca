"""The ranges that a stage's steps are relative to, where the space's own are of the wrong size.

They narrow when a descent sticks at a point that is tiny beside its box. They widen where the space has
taken a vast box for no bounds at all, and starts small. In any vast box, some restarts look at every size
from that of the starting region, or without one from 1, up to the whole.
"""

import jax.numpy as jnp
from jax import Array

from evojax_suite.core import bounds, differences
from evojax_suite.core.space import Space
from evojax_suite.kernels import random

_TINY, _FAR_RESTARTS = 1e-4, 1 / 3


def is_cramped(x: Array, width: Array, space: Space) -> Array:
    """Whether differences for these ranges are coarse beside some variable's size."""
    return jnp.any(narrowed(x, width, space) < width)


def narrowed(x: Array, width: Array, space: Space) -> Array:
    """With ten times its size as such a variable's range. 0 has no size, and counts as 1."""
    size = jnp.where(x == 0, 1, abs(x))
    is_plain = differences.free(space) & (True if space.log is None else ~space.log)
    return jnp.where(
        is_plain & (size < _TINY * width), 10 * jnp.maximum(size, space.eps**2 * space.width), width
    )


def restart(key: Array, space: Space) -> Array:
    """A uniform point of the starting region or, now and then, of another size."""
    x = space.sample(key, 1)[0]
    power = jnp.maximum(1 - random.uniform(random.fold_in(key, 1), (), space.dtype) / _FAR_RESTARTS, 0)
    least = space.clip(jnp.zeros_like(x))
    x = jnp.where(_sprawls(space), least + (x - least) * space.width**-power, x)
    if space.corner is None:
        return x
    far = space.clip(space.centre + (x - space.centre) * ((space.high - space.low) / space.width) ** power)
    return jnp.where(bounds.is_vast(space), far, x)


def around(origin: Array, width: Array, is_restart: Array, space: Space) -> Array:
    """For a stage that begins at such a point."""
    width = jnp.where(is_restart & _sprawls(space), narrowed(origin, width, space), width)
    if space.corner is None:
        return width
    is_far = bounds.is_vast(space) & (abs(origin - space.centre) > space.width)
    return jnp.where(is_far, abs(origin - space.centre), width)


def _sprawls(space: Space) -> Array:
    """Mask of the variables whose starting region is a vast box, which reaches down to ordinary sizes."""
    is_vast = space.width > bounds.VAST * jnp.maximum(abs(space.clip(jnp.zeros_like(space.width))), 1)
    return is_vast & (space.width == space.high - space.low) & differences.free(space)
