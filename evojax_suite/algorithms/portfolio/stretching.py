"""The default's runs of LM-MA-ES, which take the small steps where CMA-ES has only a diagonal.

So a problem with many variables meets both a search that learns each variable's scale and one that learns
directions. A generation's samples are drawn again from its key, and are not stored.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.algorithms.portfolio import sampling
from evojax_suite.algorithms.portfolio.part import MATRIX_LIMIT, Part, Turn
from evojax_suite.algorithms.portfolio.schedule import Stage, Verdict
from evojax_suite.algorithms.strategies import lm_maes
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree
from evojax_suite.kernels import random
from evojax_suite.operators import gaussian


@pytree
class Stretched:
    distribution: lm_maes.Distribution
    key: Array
    options: Array
    """It keeps the choices of its first point, as CMA-ES does."""


class Stretching(Part[Stretched]):
    name, stages = "stretching", (Stage.POLISH, Stage.SMALL)
    seldom, rare = (), ("learn", "propose")

    def suits(self, run: Run) -> bool:
        return run.space.dim > MATRIX_LIMIT

    def blank(self, turn: Turn) -> Stretched:
        x, memory = turn.schedule.origin, gaussian.default_population(turn.space.dim)
        first = lm_maes.isotropic(x, sampling.first_step(turn.key, turn), memory, turn.space)
        return Stretched(distribution=first, key=turn.key, options=x)

    def propose(self, state: Stretched, turn: Turn) -> tuple[Stretched, Array, Array]:
        state, space = replace(state, key=turn.key), turn.space
        rows = lm_maes.rows_of(state.distribution, _drawn(state, turn), space)
        rows = rows if space.choice is None else jnp.where(space.choice, state.options, rows)
        return state, rows, jnp.ones(turn.rows, bool)

    def learn(self, state: Stretched, turn: Turn) -> tuple[Stretched, Verdict]:
        space, score = turn.space, turn.told.score
        now = lm_maes.adapted(state.distribution, _drawn(state, turn), score, space)
        best, median = (score[place] for place in score.order()[np.array([0, turn.rows // 2])])
        stalled = now.stagnation.stalled > 30 + 10 * space.dim // turn.rows
        over = (
            stalled
            | turn.schedule.headway.trails(turn.run.best.score)
            | gaussian.collapsed(now.deviation(space), now.mean, space)
        )
        return replace(state, distribution=now), Verdict(over=over, spread=best.gain_over(median))


def _drawn(state: Stretched, turn: Turn) -> Array:
    return random.rough_normal(state.key, (turn.rows, turn.space.dim), turn.space.dtype)
