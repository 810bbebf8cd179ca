"""How crowded the rows of a front are, and thinning it one row at a time. Values hold no NaN or infinity."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from evojax_suite.kernels import minima, ranges, ranking
from evojax_suite.kernels.batching import batch_max
from evojax_suite.kernels.fusion import fusion_barrier

T = TypeVar("T")

NOBODY = -1


def distance(values: Array, front: Array) -> Array:
    """Deb's crowding distance of each row within its front, as a mean over the objectives.

    Infinite at the ends of a front. An objective that is flat over a front adds nothing.
    """

    def along(column: Array) -> Array:
        order, (below, above) = _sorted_gaps(column, front)
        return jnp.zeros_like(column).at[order].set(below + above, unique_indices=True)

    return jax.vmap(along)(values.T).mean(0)


def truncate_by_crowding(values: Array, members: Array, capacity: ArrayLike) -> Array:
    """The members left after dropping the most crowded, and measuring again, until `capacity` remain."""

    def chain(column: Array) -> tuple[Array, Array]:
        """Each row's neighbour on either side, and the gap to it."""
        order, gaps = _sorted_gaps(column, (~members).astype(np.int32))
        place = jnp.zeros_like(order).at[order].set(lax.iota(np.int32, len(order)), unique_indices=True)
        return order[(place + np.array([[-1], [1]], np.int32)) % len(order)], gaps[:, place]

    def choose(members: Array, links: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        neighbours, gaps = links
        # Capped, so that even the end of a front goes before a row that is no member.
        crowding = jnp.minimum(sum(below + above for below, above in gaps), 4 * len(gaps))
        row = minima.min_and_argmin(jnp.where(members, crowding, jnp.inf))[1]
        beside = neighbours == row
        neighbours = jnp.where(beside, neighbours[..., row, None], neighbours)
        return row, (neighbours, jnp.where(beside, gaps + gaps[..., row, None], gaps))

    return until_few(choose, members, jax.vmap(chain)(values.T), capacity, len(members))


def truncate_by_nearest(
    values: Array, members: Array, capacity: ArrayLike, lead: ArrayLike = 1.0, spared: Array | None = None
) -> Array:
    """SPEA2's truncation: of the closest pair, drop the row whose second neighbour is nearer, and repeat.

    Where a neighbour is better than a row, the difference counts `lead` times. Below 1, rows that lag
    behind their neighbours go first; 0 is the shifted density of Li, Yang and Liu (2014).
    Rows that are `spared` go last.
    """
    index, far = lax.iota(np.int32, len(members)), ranges.largest(values.dtype)
    columns = fusion_barrier(values.T)

    def squares(own: Array, theirs: Array) -> Array:
        gaps = [b - a for a, b in zip(own, theirs, strict=True)]
        return jnp.minimum(sum(jnp.where(gap < 0, lead * gap, gap) ** 2 for gap in gaps), far / 2)

    def around(row: Array, members: Array) -> Array:
        return jnp.where(members & (index != row), squares(columns[:, row], columns), far)

    def choose(members: Array, nearest: Array) -> tuple[Array, Array]:
        # Removals only lengthen distances, so `nearest` holds lower bounds, refreshed when they matter.
        bounds = nearest if spared is None else jnp.where(spared, far, nearest)
        bound, row = minima.min_and_argmin(jnp.where(members, bounds, jnp.inf))
        own = around(row, members)
        closest, other = minima.min_and_argmin(own)
        theirs = around(other, members)
        second = minima.minimum(jnp.where(index == other, far, own))
        their_second = minima.minimum(jnp.where(index == row, far, theirs))
        keeps = ranking.precedes((theirs[row], their_second), (closest, second))
        fresh = closest <= bound * (1 + 4 * jnp.finfo(values.dtype).eps)
        if spared is not None:
            keeps &= ~spared[other]
        nearest = jnp.where(index == row, jnp.where(fresh, second, closest), nearest)
        nearest = jnp.where(fresh & (index == other), their_second, nearest)
        return jnp.where(fresh, jnp.where(keeps, other, row), NOBODY), nearest

    pairs = squares(columns[:, None], columns[:, :, None])
    nearest = minima.minimum(jnp.where(members[:, None] & (index[:, None] != index), pairs, far))
    return until_few(choose, members, nearest, capacity, len(members) ** 2)


def _sorted_gaps(column: Array, front: Array) -> tuple[Array, Array]:
    """The rows by front and value, and in that order the gaps below and above, over the front's range."""
    order = ranking.order(front, column)
    column, front = column[order] / 4, front[order]  # quartered, so that no difference overflows
    low = jnp.full(len(front) + 1, jnp.inf, column.dtype).at[front].min(column, indices_are_sorted=True)
    high = jnp.full(len(front) + 1, -jnp.inf, column.dtype).at[front].max(column, indices_are_sorted=True)
    span = (high - low)[front]
    steps = jnp.where(front[1:] == front[:-1], jnp.diff(column), jnp.inf)
    steps = jnp.pad(steps, 1, constant_values=jnp.inf)
    return order, jnp.stack([jnp.where(span > 0, side / span, 0) for side in (steps[:-1], steps[1:])])


def until_few(
    choose: Callable[[Array, T], tuple[Array, T]], members: Array, notes: T, capacity: ArrayLike, limit: int
) -> Array:
    """Drop the rows that `choose` names. Runs under `vmap` share the loop; a finished one drops no more."""

    def unfinished(loop: tuple[Array, Array, Array, T]) -> Array:
        turn, excess, *_ = loop
        return batch_max(excess > 0) & (turn < min(limit, 2**30))

    def once(loop: tuple[Array, Array, Array, T]) -> tuple[Array, Array, Array, T]:
        turn, excess, members, notes = loop
        row, notes = choose(members, notes)
        row = jnp.where(excess > 0, row, NOBODY)
        return turn + 1, excess - (row != NOBODY), members & (jnp.arange(len(members)) != row), notes

    return lax.while_loop(unfinished, once, (jnp.int32(0), members.sum() - capacity, members, notes))[2]
