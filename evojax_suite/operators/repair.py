"""Ways to bring rows back into the box, where the core's plain clipping would pile them on a face."""

import jax.numpy as jnp
from jax import Array

from evojax_suite.core.space import Space
from evojax_suite.kernels.minima import at_least, at_most, clamp


def midpoint(x: Array, parent: Array, space: Space) -> Array:
    """Put a stray coordinate halfway between its parent's and the bound that it crossed."""
    bound = clamp(x, space.low, space.high)
    return jnp.where(bound == x, x, (parent + bound) / 2)


def redraw(key: Array, x: Array, space: Space) -> Array:
    """Draw each stray coordinate afresh, uniformly over its range."""
    if not space.bounded:
        return space.clip(x)
    return jnp.where((space.low <= x) & (x <= space.high), x, space.sample(key, len(x)))


def fold(x: Array, space: Space) -> Array:
    """Map the whole line smoothly into the box, like a mirror with rounded corners.

    Away from the bounds nothing changes. A bound becomes the vertex of a parabola, so an optimum on a
    face or in a corner looks like any other smooth minimum, and the search itself needs no bounds.
    """
    if not space.bounded:
        return x
    margin = _margin(space)
    low, high = space.low - margin, space.high + margin
    period = 2 * (high - low)
    x = x - period * jnp.round((x - (low + high) / 2) * (1 / period))
    x = at_most(at_least(x, 2 * low - x), 2 * high - x)
    above, below, curvature = x - low, high - x, 1 / (4 * margin)
    x = jnp.where(above < 2 * margin, space.low + above * curvature * above, x)
    return jnp.where(below < 2 * margin, space.high - below * curvature * below, x)


def unfold(x: Array, space: Space) -> Array:
    """The nearest point that `fold` maps to `x`."""
    if not space.bounded:
        return x
    margin = _margin(space)
    above, below = jnp.maximum(x - space.low, 0), jnp.maximum(space.high - x, 0)
    x = jnp.where(above < margin, space.low - margin + 2 * jnp.sqrt(margin) * jnp.sqrt(above), x)
    return jnp.where(below < margin, space.high + margin - 2 * jnp.sqrt(margin) * jnp.sqrt(below), x)


def _margin(space: Space) -> Array:
    # Narrow, because the bend hides correlations. Any positive number will do for a fixed variable.
    return jnp.where(space.width > 0, space.width / 60, 1)
