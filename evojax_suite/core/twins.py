"""Rows of a front that differ only by rounding. Neither dominates the other, but one of them is enough."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core.guest import standard_promotion
from evojax_suite.core.score import Population
from evojax_suite.core.space import Space, own_values
from evojax_suite.kernels import dominance, random
from evojax_suite.kernels.batching import repeat
from evojax_suite.kernels.fusion import fusion_barrier

_DIGITS = 8
"""The last digits by which twins may differ."""


def front_first(rows: Population, space: Space) -> tuple[Population, Array]:
    """The non-dominated rows first, by their first objective, and their mask. The others repeat the first."""
    valid = dominance.non_dominated(rows.score.value, rows.score.penalty)
    order = jnp.lexsort((rows.score.value[:, 0], ~valid))
    rows, valid = fusion_barrier((rows[jnp.where(valid[order], order, order[0])], valid[order]))
    x = own_values(space, space.clip(rows.x))
    marks = random.marks(x)  # under noise, equal points are not side by side
    is_same = (marks[:, None, 0] == marks[None, :, 0]) & (marks[:, None, 1] == marks[None, :, 1])
    twins = _table(rows.score.value, x, space, jnp, is_same) & valid[:, None] & valid[None]
    # In turn: a row whose twin has gone may stay.
    last = jnp.max(jnp.where(twins.any(1), jnp.arange(len(rows), dtype=np.int32) + 1, 0))
    valid = repeat(last, len(rows), lambda row, kept: kept & ~(twins[row] & kept[row]), valid)
    counts = jnp.cumsum(valid, dtype=np.int32)
    order = jnp.sum(counts[None] <= np.arange(len(rows))[:, None], 1)
    valid = (order < len(rows)) & rows.score.usable[0]
    return rows[jnp.where(valid, order, 0)], valid


def distinct(values: np.ndarray, x: np.ndarray, space: Space) -> np.ndarray:
    """In NumPy, the mask of those to keep of a sorted front with these own values."""
    with np.errstate(all="ignore"):
        twins, kept = _table(values, x, space, np), np.ones(len(x), bool)
    for row in np.flatnonzero(twins.any(1)):
        kept &= ~(twins[row] & kept[row])
    return kept


@standard_promotion()
def _table(values: Any, x: Any, space: Space, xp: Any, is_same: Any = False) -> Any:
    """Whether each row has each later one as a twin: by their values or, if side by side, by their points.

    A front may be small beside its values, or beside the box, so twins must also be close for its size.
    """
    is_alike: Any = True
    eps, spreads = np.finfo(values.dtype).eps, values.max(0) - values.min(0)
    for column, spread in zip(values.T, spreads, strict=True):
        last_digit = eps * abs(column)
        slack = xp.clip(spread / 1e3, 2 * last_digit, _DIGITS * last_digit)
        is_alike &= abs(column[:, None] - column) <= slack
    sizes = xp.maximum(abs(x[1:]), xp.where(False if space.log is None else space.log, 0, space.width))
    sizes = sizes if space.integer is None else xp.where(space.integer, 0, sizes)
    is_near = xp.all(abs(x[1:] - x[:-1]) <= _DIGITS * space.eps * sizes, 1)
    is_near &= xp.all(abs(values[1:] - values[:-1]) <= 100 * space.eps * spreads, 1)
    gaps = np.arange(len(x)) - np.arange(len(x))[:, None]
    return (gaps > 0) & (is_alike | is_same | ((gaps == 1) & xp.append(False, is_near)))
