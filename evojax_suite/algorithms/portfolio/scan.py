"""Changes one variable of the best point at a time, for as long as that finds better optima."""

import jax.numpy as jnp
from jax import Array

from evojax_suite.algorithms.portfolio import neighbours
from evojax_suite.algorithms.portfolio.part import Part, Turn
from evojax_suite.algorithms.portfolio.schedule import Stage, Verdict

# Evaluations for each variable: the trial period, what each success buys, and until when.
_TRIAL, _EXTENSION, _MOST = 60, 100, 400


class Scan(Part[Array]):
    """Its state is the number of rows that it may have."""

    name, stages = "scan", (Stage.SCAN,)

    def blank(self, turn: Turn) -> Array:
        return jnp.int32(_TRIAL * turn.space.dim)

    def propose(self, state: Array, turn: Turn) -> tuple[Array, Array, Array]:
        rows = neighbours.of_best(
            turn.key, turn.schedule.origin[None], turn.rows, turn.schedule.clock, turn.run
        )
        return state, rows, jnp.ones(turn.rows, bool)

    def learn(self, state: Array, turn: Turn) -> tuple[Array, Verdict]:
        best, spent, dim = turn.run.best.score, turn.schedule.spent, turn.space.dim
        struck = turn.schedule.is_beaten_by(best) & ~best.beats(turn.told.score).all()
        allowance = jnp.where(struck & (spent < _MOST * dim), spent + _EXTENSION * dim, state)
        crawls = turn.schedule.headway.is_steady & (turn.space.integer is None)
        return allowance, Verdict(over=(spent >= allowance) | crawls)
