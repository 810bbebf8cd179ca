"""The default's population method: L-SHADE (Tanabe and Fukunaga 2014), sized to its share of the budget."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core.score import Population
from evojax_suite.core.space import Space
from evojax_suite.core.trees import select
from evojax_suite.kernels import random
from evojax_suite.operators import differential
from evojax_suite.operators.differential import DEState
from evojax_suite.operators.success_history import Memory

_ARCHIVE_RATE = 1.4


def empty(key: Array, space: Space, rows: int) -> DEState:
    """A uniform population of the largest size."""
    memory = Memory.filled(6, 0.5, 0.5, space.dtype)
    return differential.start(key, space, rows, max(min(18 * space.dim, 300), rows), _ARCHIVE_RATE, memory)[0]


def begin(key: Array, old: DEState, allowance: Array, space: Space) -> DEState:
    """With as many members as can converge in so many evaluations."""
    size = jnp.clip(allowance // 450, 2 * space.dim + 8, len(old.members)).astype(np.int32)
    return replace(empty(key, space, old.width), size=size, first_size=size)


def propose(key: Array, pool: DEState, space: Space) -> tuple[DEState, Array]:
    """The next trials."""
    draw_key, trial_key, choice_key = random.split(key, 3)
    f, cr = pool.memory.draw(draw_key, pool.width)
    after, trials = differential.current_to_pbest(trial_key, pool, space, f, cr, p=0.11)
    if space.choice is None:
        return after, trials
    # A difference of two indices means nothing, so an option is inherited whole or, rarely, drawn afresh.
    keys = random.split(choice_key, 4)
    chance = random.uniform(keys[0], trials.shape, space.dtype)
    anyone = pool.members.x[random.integers(keys[1], (pool.width,), pool.size)]
    inherited = jnp.where(chance < (f * cr / 2)[:, None], pool.among_best(keys[2], 0.11), anyone)
    options = jnp.where(chance < (f * cr)[:, None], inherited, pool.parents)
    options = jnp.where(chance > 1 - 0.5 / max(space.dim, 4), space.sample(keys[3], pool.width), options)
    return after, select(jnp.broadcast_to(space.choice, trials.shape), options, trials)


def update(key: Array, pool: DEState, told: Population, progress: Array, active: Array) -> DEState:
    """Take the trials' values, with this share of the allowance spent."""
    size = pool.shrunk_size(differential.FEWEST, progress)
    return differential.update(key, pool, told, pool.memory.after, size, _ARCHIVE_RATE, active=active)
