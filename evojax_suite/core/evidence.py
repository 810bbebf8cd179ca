"""What repeated draws have shown of some points' values and measures, a row for each."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core.elites import Elites
from evojax_suite.core.score import Score
from evojax_suite.core.tally import Tally
from evojax_suite.core.trees import pytree, select, take
from evojax_suite.kernels import ranges

# The standard errors by which a contender's mean measures must lie inside a cell.
_INSIDE = 2


@pytree
class Evidence:
    """All that the draws of some points have shown."""

    sought: Tally
    last: Tally
    """The values of the search, and those at its end."""
    scatter: Array
    """The sums of the measures' squared distances from their means."""

    @property
    def draws(self) -> Array:
        """Those that gave a number."""
        return self.sought.usable + self.last.usable


def blank(elites: Elites, rows: int) -> Evidence:
    """For so many points that have had no draw."""
    zeros = jnp.zeros((rows, elites.cells.dim), elites.measures.dtype)
    tally = Tally.empty(Score.unknown((rows,), zeros.dtype))
    return Evidence(sought=tally, last=tally, scatter=zeros)


def counted(evidence: Evidence, score: Score, is_last: Array | bool) -> Evidence:
    """With one more draw for each row that was evaluated."""

    def plus(tally: Tally, score: Score) -> Tally:
        return take(take(tally, None).including(jnp.zeros(1, np.int32), score[None]), 0)

    new = jax.vmap(plus)(select(is_last, evidence.last, evidence.sought), score)
    sought, last = select(is_last, (evidence.sought, new), (new, evidence.last))
    return replace(evidence, sought=sought, last=last)


def measured(evidence: Evidence, means: Array, drawn: Array, is_sound: Array) -> tuple[Evidence, Array]:
    """With these measures in the scatter and in the means, once their draws are counted (Welford 1962)."""
    draws = jnp.maximum(evidence.draws, 1).astype(means.dtype)[:, None]
    limit = ranges.largest(means.dtype, 0.37)
    step = jnp.where(is_sound[:, None], drawn / draws - means / draws, 0)
    scatter = evidence.scatter + draws * (draws - 1) * jnp.minimum(abs(step), limit) ** 2
    return replace(evidence, scatter=jnp.minimum(scatter, limit**2)), means + step


def standard_error(squares: tuple[Array, Array], own: Array, other: Array) -> Array:
    """Of the first of two rivals. Noise differs from cell to cell, so the other's counts as one more draw."""
    return jnp.sqrt(squares[0] + squares[1] / jnp.maximum(other - 1, 1)) / own


def corners(measures: Array, evidence: Evidence, other: Evidence) -> Array:
    """Of a box in which the rows' true measures probably lie. A cell's best points are often at its edge, so
    without this its holder would keep giving way to points that belong next door."""
    mine, theirs = (each.draws.astype(measures.dtype) for each in (evidence, other))
    counts = mine * jnp.maximum(mine + theirs - 2, 1)
    margin = _INSIDE * jnp.sqrt((evidence.scatter + other.scatter) / jnp.maximum(counts, 1)[:, None])
    return jnp.stack([measures - margin, measures + margin])
