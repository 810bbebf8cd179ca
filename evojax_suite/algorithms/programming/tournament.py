"""Evolutionary programming's selection: everyone meets some opponents, and those with most wins stay."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core import validation
from evojax_suite.core.score import Score
from evojax_suite.kernels import random, ranking
from evojax_suite.kernels.batching import cond_any
from evojax_suite.kernels.fusion import fusion_barrier


def most_wins(key: Array, score: Score, count: int, opponents: int) -> Array:
    """The indices of the `count` rows with most wins.

    Opponents are drawn with replacement, and a draw is a win. Equal wins go to the better row, then to
    the earlier. A row loses if its opponent is one of those ahead of it, so no opponent is ever looked up.
    """
    size = len(score.penalty)
    penalised = jnp.any(score.evaluated & ~score.feasible)  # otherwise the values alone give the order
    by_value = ranking.count_ahead(score.value)
    ahead = cond_any(penalised, lambda: ranking.count_ahead(score.penalty, score.value), by_value)
    rivals = fusion_barrier(random.integers(key, (opponents * size,), size)).reshape(opponents, size)
    losses = jnp.sum(rivals < ahead[None], 0, dtype=np.int32)
    # One key is quicker to rank than two.
    keys = (losses * size + ahead,) if (opponents + 1) * size < validation.MAX_COUNT else (losses, ahead)
    return ranking.order(*keys)[:count]
