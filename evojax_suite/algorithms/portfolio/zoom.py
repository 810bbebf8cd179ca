"""The ranges that a stage's steps are relative to, where the space's own are of the wrong size.

They narrow when a descent sticks at a point that is tiny beside its box. They widen where the space has
taken a vast box for no bounds at all, and starts small: some restarts then look at every size of it.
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
    """A uniform point of the starting region or, now and then, of one between that and a vast box."""
    x = space.sample(key, 1)[0]
    if space.corner is None:
        return x
    power = jnp.maximum(1 - random.uniform(random.fold_in(key, 1), (), space.dtype) / _FAR_RESTARTS, 0)
    far = space.clip(space.centre + (x - space.centre) * ((space.high - space.low) / space.width) ** power)
    return jnp.where(bounds.is_vast(space), far, x)


def widened(origin: Array, width: Array, space: Space) -> Array:
    """For a stage that begins far out in a vast box."""
    if space.corner is None:
        return width
    is_far = bounds.is_vast(space) & (abs(origin - space.centre) > space.width)
    return jnp.where(is_far, abs(origin - space.centre), width)
