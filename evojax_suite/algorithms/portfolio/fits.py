"""The default's descents in `least_squares`: Gauss-Newton, on a model of the residuals."""

import jax.numpy as jnp
from jax import Array

from evojax_suite.algorithms.local import marquardt
from evojax_suite.algorithms.local.marquardt import Descent
from evojax_suite.algorithms.portfolio import descent
from evojax_suite.algorithms.portfolio.part import Chore, Part, Turn
from evojax_suite.algorithms.portfolio.schedule import DESCEND, DESCENDING, Verdict
from evojax_suite.core.state import Run
from evojax_suite.kernels import random

# The share of new descents that begin near the best point.
_HOPS = 2 / 3
# In Jacobians' worth. After so many, and a tenth of the budget, a steady pace is one along a long valley.
_PATIENCE = 60


def _told(state: Descent, turn: Turn) -> Descent:
    return marquardt.told(state, turn.told, turn.run)


def _turned(state: Descent, turn: Turn) -> Descent:
    return marquardt.turned(state, turn.interpolates, turn.run, turn.active)


class Fits(Part[Descent]):
    name, stages = "fits", DESCENDING
    chores = (Chore("learn", None, _told), Chore("learn", lambda state, _: state.turns, _turned))

    def suits(self, run: Run) -> bool:
        return descent.fits_residuals(run)

    def blank(self, turn: Turn) -> Descent:
        return marquardt.begin(turn.schedule.origin, turn.run)

    def open(self, last: Descent, turn: Turn) -> Descent:
        x, hops = descent.first_point(turn, _HOPS)
        is_drawn = (turn.schedule.stage != DESCEND) & ~(hops & (x == turn.run.best.x))
        x = jnp.where(is_drawn, marquardt.restart(random.fold_in(turn.key, 1), x, turn.space), x)
        return marquardt.begin(x, turn.run)

    def propose(self, state: Descent, turn: Turn) -> tuple[Descent, Array, Array]:
        return state, *marquardt.asked(state, turn.rows, turn.space)

    def learn(self, state: Descent, turn: Turn) -> tuple[Descent, Verdict]:
        is_long = turn.schedule.spent > jnp.maximum(turn.run.planned // 10, _PATIENCE * (turn.space.dim + 1))
        yields = (marquardt.crawls(state) | (is_long & state.pace.is_steady)) & descent.may_yield(turn)
        over = state.finished | yields | marquardt.is_outclassed(state, turn.run) | descent.is_too_long(turn)
        rough = ~(state.finished & state.converged) & ~yields
        return state, Verdict(over=over, rough=rough, blind=rough & (state.pace.recent == 0), yields=yields)
