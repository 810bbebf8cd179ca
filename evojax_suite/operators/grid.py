"""Archives that measure crowding by counting the members in each cell of a grid."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core.score import Population, Score
from evojax_suite.kernels import random, ranking
from evojax_suite.operators import pareto


def occupancy(archive: Population, divisions: int) -> Array:
    """How many members share each slot's cell: at least 1."""
    members = archive.score.evaluated
    cell = _cells(archive.score, members, divisions)
    return jnp.maximum(jnp.sum((cell[:, None] == cell[None]) & members[:, None], 0, dtype=np.int32), 1)


def update_archive(key: Array, archive: Population, offers: Population, divisions: int) -> Population:
    """The non-dominated rows of both, less a random member of the fullest cell until they fit."""
    pool = archive.joined(offers)
    members = pareto.non_dominated(pool.score)
    within_cell, between_cells = random.bits(key, (2, len(pool)))
    # Whoever is k-th in its cell goes before anyone who is (k - 1)-th, so no loop is needed.
    place = pareto.place_in_group(_cells(pool.score, members, divisions), members, within_cell)
    stays = ranking.ranks(jnp.where(members, place, len(pool)), between_cells) < len(archive)
    return pareto.compact(pool, members & stays, len(archive))


def _cells(score: Score, members: Array, divisions: int) -> Array:
    steps = jnp.clip(pareto.normalised(score, members) * divisions, 0, divisions - 1).astype(np.uint32)
    # With an odd base every objective still counts when the number wraps round.
    digits = np.array([pow(divisions | 1, m, 2**32) for m in range(steps.shape[1])], np.uint32)
    return jnp.sum(steps * digits, 1, dtype=np.uint32)
