"""Gradients by finite differences, with steps that balance truncation against rounding.

Away from bounds and constraints the differences are taken along the columns of R, where R Rᵀ estimates the
inverse Hessian. The curvature is about 1 along each, so one step length suits them all (Brent 1973,
"Algorithms for minimization without derivatives", ch. 7), and ill-conditioning costs no accuracy.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core.space import Space
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels import ranges
from evojax_suite.kernels.linalg import small_matmul


@pytree
class Stencil:
    """The points for one gradient, which are asked for in as many batches as they need."""

    offsets: Array
    """Two for each direction. The second is for central differences."""
    whitened: Array
    """Whether the directions are R's columns, and not the axes."""
    central: Array
    cursor: Array
    """The next point to ask for: 0 is the centre, then come the free directions, once or twice."""
    table: Array
    """For each direction and offset, the value and the constraints' values."""


def free(space: Space) -> Array:
    """The variables that have a gradient."""
    return space.width > 0 if space.integer is None else (space.width > 0) & ~space.integer


def empty(space: Space, constraints: int) -> Stencil:
    """Before the first plan."""
    no, offsets = jnp.bool_(False), jnp.zeros((2, space.dim), space.dtype)
    table = jnp.zeros((2 * space.dim, 1 + constraints), space.dtype)
    return Stencil(offsets=offsets, whitened=no, central=no, cursor=jnp.int32(0), table=table)


def along_axes(old: Stencil, x: Array, least: Array | float, central: Array, space: Space) -> Stencil:
    """Steps of at least `least`, towards the side that has room."""
    size = jnp.maximum(abs(x), 0.01 * space.width)
    step = jnp.sqrt(space.eps * size * jnp.minimum(size, space.width)) * jnp.where(central, 10, 1)
    step = jnp.minimum(jnp.maximum(step, jnp.minimum(least, 0.01 * space.width)), space.width / 4)
    step = jnp.where(x + 2 * step <= space.high, step, -step)
    second = jnp.where((x - step >= space.low) & (x - step <= space.high), -step, 2 * step)
    offsets = space.rounded(space.clip(x + jnp.stack([step, second]))) - x  # as the function will see them
    return replace(old, offsets=offsets, whitened=jnp.bool_(False), central=central, cursor=jnp.int32(1))


def planned(
    old: Stencil,
    x: Array,
    factor: Array,
    inverse: Array,
    noise: Array,
    central: Array,
    whiten: Array,
    space: Space,
) -> Stencil:
    """For values with this much noise. Along R's columns if `whiten` allows it and the bounds leave room."""
    step, width = 2 * jnp.sqrt(noise), jnp.where(free(space), space.width, 1)
    axial = along_axes(old, x, step / jnp.sqrt(jnp.sum(inverse**2, 0) + (~free(space))), central, space)
    reach = (abs(factor) / width[:, None]).max(0)
    felt = (abs(factor) / (space.eps * jnp.maximum(abs(x), space.eps * width))[:, None]).max(0)
    steps = jnp.where(free(space), jnp.minimum(jnp.maximum(step, 8 / felt), 0.01 / reach), 0)
    fits = (abs(factor) * steps[None]).max(1) <= jnp.minimum(x - space.low, space.high - x)
    whitened = replace(axial, offsets=jnp.stack([steps, -steps]), whitened=jnp.bool_(True))
    return select(whiten & fits.all(), whitened, axial)


def asked(stencil: Stencil, x: Array, factor: Array, rows: int, space: Space) -> tuple[Array, Array]:
    """The next rows, and which of them count."""
    slots, wanted = _slots(stencil, rows, space)
    direction = slots % space.dim
    axes = (direction[:, None] == jnp.arange(space.dim)[None]).astype(x.dtype)
    offsets = jnp.where(slots < 0, 0, stencil.offsets.ravel()[slots])
    return x + offsets[:, None] * jnp.where(stencil.whitened, factor.T[direction], axes), wanted


def told(stencil: Stencil, answers: Array, space: Space) -> tuple[Stencil, Array]:
    """With the rows' values and constraint values entered, and whether that was the last of them."""
    rank, is_free = jnp.cumsum(free(space), dtype=np.int32), jnp.tile(free(space), 2)
    places = (rank + np.array([[0], [1]], np.int32) * rank[-1]).ravel()
    rows = places - stencil.cursor
    answered = is_free & (rows >= 0) & (rows < len(answers)) & (places <= _count(stencil, space))
    table = select(answered, answers.at[rows].get(mode="clip", wrap_negative_indices=False), stencil.table)
    after = replace(stencil, cursor=stencil.cursor + len(answers), table=table)
    return after, after.cursor > _count(stencil, space)


def slopes(stencil: Stencil, centre: Array, inverse: Array, space: Space) -> Array:
    """The gradient, with the constraints' beneath it. A point whose value failed is left out."""
    table, (a, b) = stencil.table.reshape(2, space.dim, -1), stencil.offsets[..., None]
    sound = (abs(table[..., :1]) < ranges.largest(table.dtype)) & (stencil.offsets[..., None] != 0)
    first, second = sound[0] & free(space)[:, None], sound[1] & free(space)[:, None] & stencil.central
    slope_a, slope_b = (table[0] - centre) / a, (table[1] - centre) / b
    parabola = jnp.where(first & (a != b), (b * slope_a - a * slope_b) / (b - a), slope_b)
    found = jnp.where(second, parabola, jnp.where(first, slope_a, 0)).T
    return jnp.where(stencil.whitened, small_matmul(found, inverse), found)


def _count(stencil: Stencil, space: Space) -> Array:
    return free(space).sum(dtype=np.int32) * (1 + stencil.central)


def _slots(stencil: Stencil, rows: int, space: Space) -> tuple[Array, Array]:
    """Each row's place in the table, or -1 for the centre, and whether the stencil reaches so far."""
    place, rank = (
        stencil.cursor - 1 + jnp.arange(rows, dtype=np.int32),
        jnp.cumsum(free(space), dtype=np.int32),
    )
    second = place >= rank[-1]
    direction = jnp.sum(rank[None] <= (place - second * rank[-1])[:, None], 1, dtype=np.int32)
    slots = jnp.where(place < 0, -1, jnp.minimum(direction, space.dim - 1) + second * space.dim)
    return slots, place < _count(stencil, space)
