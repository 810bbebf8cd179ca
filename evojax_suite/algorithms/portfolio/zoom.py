"""The ranges that a stage's steps are relative to, where the space's own are of the wrong size.

They narrow at a point that is tiny beside its box, and further when a descent sticks there. They widen where
the space has taken a vast box for no bounds at all, and starts small. In any vast box, some restarts look at
every size from that of the starting region, or without one from 1, up to the whole.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core import bounds, differences
from evojax_suite.core.space import Space
from evojax_suite.core.trees import is_traced
from evojax_suite.kernels import random

_TINY = 1e-4


def may_be_vast(space: Space) -> bool:
    """If not, only a descent that sticks changes the ranges."""
    if is_traced(space) or space.corner is not None:
        return True
    return bool(np.max(jax.device_get(space.width)) > bounds.VAST)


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


def restart(key: Array, best: Array, space: Space) -> Array:
    """A uniform point of the starting region. In a vast box, a third are of another size, and a third near
    the best point if that is tiny."""
    x, draw = space.sample(key, 1)[0], random.uniform(random.fold_in(key, 1), (), space.dtype)
    power, least = jnp.maximum(1 - 3 * draw, 0), space.clip(jnp.zeros_like(x))
    sized = jnp.where(draw > 2 / 3, near(key, best, bounds.ranges_at(best, space), space), x)
    sized = jnp.where(power > 0, least + (x - least) * space.width**-power, sized)
    x = jnp.where(bounds.sprawls(space), sized, x)
    if space.corner is None:
        return x
    far = space.clip(space.centre + (x - space.centre) * ((space.high - space.low) / space.width) ** power)
    return jnp.where(bounds.is_vast(space), far, x)


def near(key: Array, x: Array, width: Array, space: Space) -> Array:
    """A uniform point of ranges so wide, as nearly round `x` as the box allows."""
    corner = jnp.maximum(jnp.minimum(x - width / 2, space.high - width), space.low)
    return corner + width * random.uniform(key, (space.dim,), space.dtype)


def around(origin: Array, width: Array, is_restart: Array, space: Space) -> Array:
    """For a stage that takes steps from such a point."""
    own = jnp.where(is_restart, narrowed(origin, width, space), bounds.ranges_at(origin, space))
    width = jnp.where(bounds.sprawls(space), jnp.minimum(own, width), width)
    if space.corner is None:
        return width
    is_far = bounds.is_vast(space) & (abs(origin - space.centre) > space.width)
    return jnp.where(is_far, abs(origin - space.centre), width)
