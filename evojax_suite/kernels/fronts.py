"""Non-dominated sorting in fixed shapes. Who beats whom is packed 32 rows to a word."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_suite.kernels import dominance
from evojax_suite.kernels.fusion import fusion_barrier

_BITS = np.uint32(1) << np.arange(32, dtype=np.uint32)


def non_dominated_sort(
    values: Array, penalty: Array, enough: int | None = None, *, distinct: bool = False
) -> Array:
    """Each row's front under constrained dominance, from 0.

    Sorting stops once `enough` rows are placed, and the others get `len(values)`. With `distinct`, a row
    that repeats an earlier one falls behind it.
    """

    def beats(a: Array, b: Array, earlier: Array) -> Array:
        a_values, b_values = (jnp.moveaxis(side[1:], 0, -1) for side in (a, b))
        return dominance.covers(a_values, a[0], b_values, b[0], on_tie=distinct and earlier)

    return peel(beats, jnp.vstack([penalty, values.T]), enough)


def peel(beats: Callable[[Array, Array, Array], Array], columns: Array, enough: int | None = None) -> Array:
    """Fronts under any relation without cycles, of rows that `columns` describes along its last axis.

    `beats(a, b, earlier)` gets two sets of columns that broadcast, and whether `a` has the lower index.
    """
    count = columns.shape[1]
    columns = fusion_barrier(jnp.pad(columns, ((0, 0), (0, -count % 32))))  # or XLA makes them for every pair
    earlier = jnp.arange(columns.shape[1]).reshape(-1, 32, 1) < jnp.arange(count)
    won = beats(columns.reshape(len(columns), -1, 32, 1), columns[:, :count], earlier)
    winners = jnp.where(won, _BITS[:, None], np.uint32(0)).sum(1, dtype=np.uint32)

    def unfinished(loop: tuple[Array, Array]) -> Array:
        number, front = loop
        return (jnp.sum(front < count) < min(count, enough or count)) & (number < count)

    def next_front(loop: tuple[Array, Array]) -> tuple[Array, Array]:
        number, front = loop
        left = front == count
        words = jnp.where(jnp.pad(left, (0, -count % 32)).reshape(-1, 32), _BITS, np.uint32(0))
        beaten = (winners & words.sum(1, dtype=np.uint32)[:, None]).max(0) > 0
        return number + 1, jnp.where(left & ~beaten, number, front)

    return lax.while_loop(unfinished, next_front, (jnp.int32(0), jnp.full(count, count, np.int32)))[1]


def last_admitted(front: Array) -> Array:
    """The number of the front at which sorting stopped."""
    return jnp.where(front < len(front), front, 0).max()
