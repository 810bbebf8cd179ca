"""The hypervolume that each row of a front dominates alone, and thinning a front by it.

It is exact in two objectives. In more it is measured along rays from the row (Shang, Ishibuchi and Ni 2020,
"R2-based hypervolume contribution approximation"), at a cost that grows only linearly with their number.
"""

import functools
import math
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from evojax_suite.kernels import minima, ranges, ranking
from evojax_suite.kernels.crowding import NOBODY, until_few
from evojax_suite.kernels.fusion import fusion_barrier
from evojax_suite.kernels.platforms import by_platform

RAYS = 16


def exclusive(row: Array, columns: Array, members: Array, reference: ArrayLike, rays: int = RAYS) -> Array:
    """The side of a cube with the volume that `row` adds to the other members, none of which dominates it.

    `columns` has a row for each objective. A volume itself would underflow in many objectives.
    """
    count, own = len(columns), columns[:, row]
    gaps, room = columns - own[:, None], jnp.maximum(reference - own, 0)
    others = members & (jnp.arange(len(members)) != row)
    if count == 2:
        sides = [jnp.where(others & (gaps[1 - m] <= 0), gaps[m], jnp.inf) for m in range(2)]
        width, height = (jnp.clip(minima.minimum(side), 0, room[m]) for m, side in enumerate(sides))
        return jnp.sqrt(width * height)

    # A ray ends where it enters what another row dominates, or leaves the reference point's box.
    slowness = jnp.asarray(1 / _directions(count, rays), columns.dtype)
    entries = functools.reduce(jnp.maximum, (gaps[m, :, None] * slowness[m, None] for m in range(count)))
    lengths = minima.minimum(jnp.where(others[:, None], entries, jnp.inf))
    lengths = jnp.clip(lengths, 0, (room[:, None] * slowness).min(0))
    longest = jnp.maximum(lengths.max(), ranges.tiniest(lengths.dtype))
    return longest * (_orthant(count) * jnp.mean((lengths / longest) ** count)) ** (1 / count)


def truncate(values: Array, members: Array, capacity: ArrayLike, reference: ArrayLike) -> Array:
    """The members left after dropping the least contributor, and measuring again, until `capacity` remain."""
    if values.shape[1] > 2:
        return _truncate_lazily(values, members, capacity, reference)
    # The staircase takes less arithmetic, but more kernels.
    return by_platform(
        values, members, capacity, reference, cpu=_truncate_staircase, default=_truncate_lazily
    )


def _truncate_lazily(values: Array, members: Array, capacity: ArrayLike, reference: ArrayLike) -> Array:
    index, columns = lax.iota(np.int32, len(members)), fusion_barrier(values.T)

    def choose(members: Array, bounds: Array) -> tuple[Array, Array]:
        # Removals only enlarge contributions, so `bounds` holds lower bounds, refreshed when they matter.
        row = minima.min_and_argmin(jnp.where(members, bounds, jnp.inf))[1]
        own = fusion_barrier(exclusive(row, columns, members, reference))
        least = own <= minima.minimum(jnp.where(members & (index != row), bounds, jnp.inf))
        return jnp.where(least, row, NOBODY), jnp.where(index == row, own, bounds)

    bounds = jax.vmap(lambda row: exclusive(row, columns, members, reference))(index)
    return until_few(choose, members, bounds, capacity, len(members) ** 2)


def _truncate_staircase(values: Array, members: Array, capacity: ArrayLike, reference: ArrayLike) -> Array:
    """In two objectives a row adds the rectangle up to its neighbours, and only they gain when it goes."""
    columns, count = fusion_barrier(values.T), members.sum(dtype=np.int32)
    place = ranking.ranks(jnp.where(members, columns[0], jnp.inf), -columns[1])
    order = jnp.zeros_like(place).at[place].set(lax.iota(np.int32, len(place)), unique_indices=True)
    # The next row is worse in the first objective, and the previous one in the second.
    places = place + np.array([[1], [-1]], np.int32)
    neighbours = order[places % len(order)]
    limit = jnp.asarray(reference, values.dtype).reshape(-1, 1)
    is_end = (places < 0) | (places >= count)
    corners = jnp.where(is_end, limit, jnp.minimum(jnp.take_along_axis(columns, neighbours, 1), limit))

    def choose(members: Array, links: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        neighbours, corners = links
        width, height = jnp.maximum(corners - columns, 0)
        area = jnp.minimum(width * height, ranges.largest(values.dtype))
        row = minima.min_and_argmin(jnp.where(members, area, jnp.inf))[1]
        beside = neighbours == row
        neighbours = jnp.where(beside, neighbours[:, row, None], neighbours)
        return row, (neighbours, jnp.where(beside, corners[:, row, None], corners))

    links = jnp.where(is_end, NOBODY, neighbours), corners
    return until_few(choose, members, links, capacity, len(members))


def _orthant(objectives: int) -> float:
    """The volume of the unit ball's positive part."""
    return (math.pi / 4) ** (objectives / 2) / math.gamma(objectives / 2 + 1)


@functools.cache
def _directions(objectives: int, rays: int) -> np.ndarray:
    """Unit columns, spread evenly over the positive orthant by Roberts's additive sequence."""
    root = functools.reduce(lambda root, _: (1 + root) ** (1 / (objectives + 1)), range(50), 2.0)
    shares = (0.5 + np.outer(root ** -np.arange(1.0, objectives + 1), np.arange(1, rays + 1))) % 1
    normal = np.vectorize(NormalDist().inv_cdf)((1 + shares) / 2)
    return normal / np.linalg.norm(normal, axis=0)
