"""The default's population method: L-SHADE (Tanabe and Fukunaga 2014), sized to its share of the budget."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.algorithms.portfolio.part import TABLE_LIMIT, Part, Turn
from evojax_suite.algorithms.portfolio.schedule import Stage, Verdict
from evojax_suite.core.space import Space
from evojax_suite.core.state import Run
from evojax_suite.core.trees import select
from evojax_suite.kernels import random
from evojax_suite.operators import differential
from evojax_suite.operators.differential import DEState
from evojax_suite.operators.success_history import Memory

_ARCHIVE_RATE = 1.4


class Evolution(Part[DEState]):
    name, stages = "evolution", (Stage.EVOLVE,)
    seldom = ()

    def suits(self, run: Run) -> bool:
        return run.space.dim <= TABLE_LIMIT

    def blank(self, turn: Turn) -> DEState:
        """A uniform population of the largest size."""
        size, memory = (
            max(min(18 * turn.space.dim, 300), turn.rows),
            Memory.filled(6, 0.5, 0.5, turn.space.dtype),
        )
        return differential.start(turn.key, turn.space, turn.rows, size, _ARCHIVE_RATE, memory)[0]

    def open(self, last: DEState, turn: Turn) -> DEState:
        """With as many members as can converge within the allowance."""
        size = jnp.clip(turn.schedule.allowance // 450, 2 * turn.space.dim + 8, len(last.members)).astype(
            np.int32
        )
        return replace(self.blank(turn), size=size, first_size=size)

    def propose(self, state: DEState, turn: Turn) -> tuple[DEState, Array, Array]:
        draw_key, trial_key, choice_key = random.split(turn.key, 3)
        f, cr = state.memory.draw(draw_key, state.width)
        after, trials = differential.current_to_pbest(trial_key, state, turn.space, f, cr, p=0.11)
        return after, _with_options(choice_key, state, trials, f * cr, turn.space), after.wanted

    def learn(self, state: DEState, turn: Turn) -> tuple[DEState, Verdict]:
        spent, allowance = turn.schedule.spent, turn.schedule.allowance
        progress = spent.astype(turn.space.dtype) / jnp.maximum(allowance, 1)
        size, learn = state.shrunk_size(differential.FEWEST, progress), state.memory.after
        state = differential.update(
            turn.key, state, turn.told, learn, size, _ARCHIVE_RATE, active=turn.active
        )
        return state, Verdict(over=spent >= allowance)


def _with_options(key: Array, pool: DEState, trials: Array, rate: Array, space: Space) -> Array:
    """A difference of two indices means nothing, so an option is inherited whole or, rarely, drawn afresh."""
    if space.choice is None:
        return trials
    keys = random.split(key, 4)
    chance = random.uniform(keys[0], trials.shape, space.dtype)
    anyone = pool.members.x[random.integers(keys[1], (pool.width,), pool.size)]
    inherited = jnp.where(chance < (rate / 2)[:, None], pool.among_best(keys[2], 0.11), anyone)
    options = jnp.where(chance < rate[:, None], inherited, pool.parents)
    options = jnp.where(chance > 1 - 0.5 / max(space.dim, 4), space.sample(keys[3], pool.width), options)
    return select(jnp.broadcast_to(space.choice, trials.shape), options, trials)
