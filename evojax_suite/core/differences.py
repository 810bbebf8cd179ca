"""Gradients by finite differences, with steps that balance truncation against rounding.

The differences are taken along the axes or, if the stencil is whitened, along the columns of a matrix. A
point whose call fails is asked for again, a little nearer and on the other side.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_suite.core.space import Space
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels import ranges

TRIES, NEARER = 4, 0.7


@pytree
class Stencil:
    """The points for one gradient, which are asked for in as many batches as they need."""

    offsets: Array
    """Two for each direction. The second is for central differences."""
    whitened: Array
    central: Array
    lacks_centre: Array
    """Whether the point itself is still to be asked for. It comes first."""
    tries: Array
    """For each offset, how often it may still be asked for; 0 once it has been answered."""
    table: Array
    """For each offset, all that was returned. What failed is the largest float."""


def free(space: Space) -> Array:
    """The variables that have a gradient."""
    return space.width > 0 if space.integer is None else (space.width > 0) & ~space.integer


def empty(space: Space, columns: int) -> Stencil:
    """Before the first plan, for so many numbers a point."""
    no, offsets = jnp.bool_(False), jnp.zeros((2, space.dim), space.dtype)
    table, tries = jnp.zeros((2 * space.dim, columns), space.dtype), jnp.zeros(2 * space.dim, np.int32)
    return Stencil(offsets=offsets, whitened=no, central=no, lacks_centre=no, tries=tries, table=table)


def usual_steps(x: Array, least: Array | float, central: Array, space: Space) -> Array:
    """For a function of which nothing is known but that shorter steps than `least` are lost in rounding."""
    step = jnp.sqrt(space.eps * jnp.maximum(abs(x), 0.01 * space.width) * size_of(x, space))
    return jnp.maximum(step * jnp.where(central, 10, 1), jnp.minimum(least, 0.01 * space.width))


def steps_for_residuals(x: Array, sizes: Array, squares: Array, central: Array, space: Space) -> Array:
    """From the lengths of an earlier Jacobian's columns, and the sum of squares."""
    # A move of this size would change the residuals by as much as the terms that they are rounded to.
    felt = jnp.fmin(magnitude(x, sizes, squares) / sizes, jnp.maximum(abs(x), space.width))
    felt = jnp.maximum(felt, space.eps * space.width)
    step = jnp.sqrt(space.eps * felt * jnp.minimum(felt, size_of(x, space)))
    return jnp.maximum(step * jnp.where(central, space.eps ** (-1 / 6) / 3, 1), 4 * space.eps * abs(x))


def size_of(x: Array, space: Space) -> Array:
    """A guess at the distance over which the function bends along each variable."""
    return jnp.clip(abs(x), 0.01 * space.width, space.width)


def magnitude(x: Array, sizes: Array, squares: Array) -> Array:
    """About the length of the largest term in the residuals."""
    return jnp.maximum(jnp.sqrt(squares), (sizes * abs(x)).max())


def along_axes(old: Stencil, x: Array, step: Array, central: Array, space: Space) -> Stencil:
    """With these steps, towards the side that has room."""
    step = jnp.minimum(step, jnp.minimum(space.high - space.low, jnp.maximum(space.width, abs(x))) / 4)
    step = jnp.where(x + 2 * step <= space.high, step, -step)
    second = jnp.where((x - step >= space.low) & (x - step <= space.high), -step, 2 * step)
    offsets = space.rounded(space.clip(x + jnp.stack([step, second]))) - x  # as the function will see them
    no, tries = jnp.bool_(False), jnp.concatenate([free(space), free(space) & central]) * np.int32(TRIES)
    return replace(old, offsets=offsets, whitened=no, central=central, lacks_centre=no, tries=tries)


def asked(stencil: Stencil, x: Array, rows: int, basis: Array | None = None) -> tuple[Array, Array]:
    """The next rows, and which of them count. A whitened stencil goes along the columns of `basis`."""
    rank, place = _ranks(stencil), jnp.arange(rows, dtype=np.int32) - stencil.lacks_centre
    slots = jnp.minimum(jnp.sum(rank[None] <= place[:, None], 1, dtype=np.int32), len(rank) - 1)
    direction = slots % len(x)
    along = (direction[:, None] == jnp.arange(len(x))[None]).astype(x.dtype)
    if basis is not None:
        along = jnp.where(stencil.whitened, basis.T[direction], along)
    return x + jnp.where(place < 0, 0, stencil.offsets.ravel()[slots])[:, None] * along, place < rank[-1]


def told(old: Stencil, answers: Array, usable: Array, x: Array, space: Space) -> tuple[Stencil, Array, Array]:
    """With the rows' answers entered, whether that was the last of them, and the row of a new centre.

    If the centre itself has failed, a neighbour takes its place, and the stencil begins again.
    """
    answers = jnp.where(usable[:, None], answers, ranges.largest(answers.dtype))
    rows = _ranks(old) - 1 + old.lacks_centre
    answered = (old.tries > 0) & (rows < len(answers))
    table = select(answered, answers.at[rows].get(mode="clip", wrap_negative_indices=False), old.table)
    tries = jnp.where(answered, jnp.where(_is_sound(table[:, 0]), 0, old.tries - 1), old.tries)

    nearer = NEARER * old.offsets
    has_room = (x - nearer >= space.low) & (x - nearer <= space.high)
    nearer = jnp.where(has_room | old.whitened, -nearer, nearer)
    nearer = jnp.where(old.whitened, nearer, space.rounded(space.clip(x + nearer)) - x)
    offsets = jnp.where((answered & (tries > 0)).reshape(2, -1), nearer, old.offsets)
    offsets, tries = select(old.lacks_centre & ~usable[0], (old.offsets, old.tries), (offsets, tries))
    new = replace(old, offsets=offsets, lacks_centre=jnp.bool_(False), tries=tries, table=table)
    return new, ~jnp.any(tries > 0), lax.argmax(usable, 0, np.int32)


def slopes(stencil: Stencil, centre: Array, space: Space) -> Array:
    """A row for each of the table's columns, along the stencil's directions. 0 where all tries failed."""
    table, (a, b) = stencil.table.reshape(2, space.dim, -1), stencil.offsets[..., None]
    sound = _is_sound(table) & _is_sound(centre) & ((stencil.offsets != 0) & free(space))[..., None]
    first, second = sound[0], sound[1] & stencil.central
    slope_a, slope_b = (table[0] - centre) / a, (table[1] - centre) / b
    parabola = jnp.where(first & (a != b), (b * slope_a - a * slope_b) / (b - a), slope_b)
    return jnp.where(second, parabola, jnp.where(first, slope_a, 0)).T


def _is_sound(answers: Array) -> Array:
    return abs(answers) < ranges.largest(answers.dtype)


def _ranks(stencil: Stencil) -> Array:
    return jnp.cumsum(stencil.tries > 0, dtype=np.int32)
