"""The best point of each cell, during a run."""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core.cells import Cells
from evojax_suite.core.score import Population, Score
from evojax_suite.core.space import Space
from evojax_suite.core.trees import pytree
from evojax_suite.kernels import random, ranges
from evojax_suite.kernels.fusion import fusion_barrier


@pytree
class Elites:
    """Until a feasible point falls in a cell, it holds the least infeasible, from which the search goes on.

    A batch touches only its own rows of the points, which XLA updates in place.
    """

    cells: Cells
    sign: Array
    """-1 if the values in the scores are those of a maximised objective, else 1."""
    rows: Population
    measures: Array
    order: Array
    count: Array
    """The first `count` of `order` are the cells that have held a point."""
    places: Array
    """The cell of each row just told. One that has none is beyond the last."""
    won: Array
    """Which of those rows took their cells."""
    given: tuple[Population, Array] | None = None
    """On a log scale, the known rows by cell, and their own values, which those hold only to rounding."""

    @classmethod
    def empty(cls, cells: Cells, sign: Array, space: Space) -> Self:
        """Before any evaluation."""
        cells = jax.tree.map(jnp.asarray, cells)
        return cls(
            cells=cells,
            sign=sign,
            rows=Population.unscored(jnp.zeros((cells.count, space.dim), space.dtype)),
            measures=jnp.zeros((cells.count, cells.dim), space.dtype),
            order=jnp.zeros(cells.count, np.int32),
            count=jnp.int32(0),
            places=jnp.zeros(0, np.int32),
            won=jnp.zeros(0, bool),
        )

    def places_of(self, score: Score, measures: Array) -> Array:
        """The cells of some rows. Those that failed, or that `keep_feasible` turned away, have none."""
        has_value = score.usable & (score.value < ranges.largest(score.value.dtype))
        return fusion_barrier(jnp.where(has_value, self.cells.index(measures), len(self.order)))

    def after(self, rows: Population, measures: Array, places: Array, allowed: Array | bool = True) -> Self:
        """With the best of the `allowed` rows in each cell, if it beats the point that is there."""
        cells, holders = len(self.order), at(self.rows.score, places)
        won = _best_in_place(
            rows.score, places, (places < cells) & allowed & rows.score.beats(holders), cells
        )
        won, is_new = fusion_barrier((won, won & ~holders.evaluated))
        slots = jnp.where(is_new, self.count + jnp.cumsum(is_new, dtype=np.int32) - 1, cells)
        new = replace(self, places=places, won=won, count=self.count + is_new.sum(dtype=np.int32))
        return replace(
            new,
            rows=new.entered(self.rows, rows),
            measures=new.entered(self.measures, measures),
            order=self.order.at[slots].set(places, mode="drop"),
        )

    def entered(self, table: Any, rows: Any) -> Any:
        """Arrays with a row for each cell, with the winners' rows in their places."""
        slots = jnp.where(self.won, self.places, len(self.order))
        return jax.tree.map(lambda kept, new: kept.at[slots].set(new, mode="drop"), table, rows)

    def drawn(self, key: Array, rows: int) -> Array:
        """So many of the points, each equally likely. There must be one."""
        return at(self.rows.x, fusion_barrier(at(self.order, random.integers(key, (rows,), self.count))))


def at(table: Any, places: Array) -> Any:
    """Rows of arrays. A place beyond the last reads the last."""
    return jax.tree.map(lambda array: array.at[places].get(mode="clip"), table)


def _best_in_place(score: Score, places: Array, among: Array, cells: int) -> Array:
    """Mask of the best row of each cell; of equals, the first."""
    for key in (score.penalty, score.value, jnp.arange(len(places), dtype=np.int32)):
        key, slots = fusion_barrier((key, jnp.where(among, places, cells)))
        among &= key == at(jax.ops.segment_min(key, slots, cells, mode="drop"), places)
    return among
