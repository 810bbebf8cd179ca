"""The default's descents: from the best point, from near it (basin hopping), or from anywhere."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from evojax_suite.algorithms.local import quasi_newton
from evojax_suite.algorithms.local.quasi_newton import Descent
from evojax_suite.algorithms.portfolio import model, neighbours
from evojax_suite.algorithms.portfolio.part import MATRIX_LIMIT, Adviser, Chore, Part, Turn
from evojax_suite.algorithms.portfolio.schedule import DESCEND, DESCENDING, Stage, Verdict, is_coarse
from evojax_suite.core.moves import Entries
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels import random

# The share of new descents that begin near the best point.
_HOPS = 0.8
# The most gradients' worth of evaluations, from the best point and from another.
_LONGEST, _LONGEST_ANEW = 600, 300


@pytree
class Descending:
    descent: Descent
    turns: Array
    """Whether it needs a new step."""
    is_new: Array
    """Whether the gradient for that is one that the Hessian has not learnt from."""


def _measured(state: Descending, turn: Turn) -> Descending:
    descent, complete = quasi_newton.measured(state.descent, turn.told, turn.run, turn.constrained)
    return Descending(descent=descent, turns=complete, is_new=complete)


def _searched(state: Descending, turn: Turn) -> Descending:
    descent, turns = quasi_newton.searched(state.descent, turn.told, turn.at_once, turn.run, turn.constrained)
    return replace(state, descent=descent, turns=turns)


def _turned(state: Descending, turn: Turn) -> Descending:
    return _waiting(
        quasi_newton.turned(state.descent, state.is_new, turn.space, turn.constrained, turn.active)
    )


def _waiting(descent: Descent) -> Descending:
    return Descending(descent=descent, turns=jnp.bool_(False), is_new=jnp.bool_(False))


class Descents(Part[Descending]):
    name, stages = "descent", DESCENDING
    chores = (
        Chore("learn", lambda state, _: ~state.descent.searching & ~state.descent.finished, _measured),
        Chore("learn", lambda state, _: state.descent.searching & ~state.descent.finished, _searched),
        Chore("propose", lambda state, _: state.turns, _turned),
    )

    def suits(self, run: Run) -> bool:
        return run.space.dim <= MATRIX_LIMIT

    def blank(self, turn: Turn) -> Descending:
        return _waiting(quasi_newton.begin(turn.schedule.origin, turn.run))

    def open(self, last: Descending, turn: Turn) -> Descending:
        space, best, (coin_key, kick_key) = turn.space, turn.run.best, random.split(turn.key)
        from_best = turn.schedule.stage == DESCEND
        hops = ~from_best & best.score.usable & (random.uniform(coin_key) < _HOPS)
        x = jnp.where(hops, neighbours.kicked(kick_key, best.x, space), turn.schedule.origin)
        new, old = quasi_newton.begin(x, turn.run), last.descent
        if space.integer is not None:  # a neighbouring integer leaves the reals' curvature much as it was
            warm = replace(new, factor=old.factor, inverse=old.inverse, iterations=jnp.int32(1))
            new = select(hops & (old.iterations > 1) & (old.care < 1), warm, new)
        if turn.run.constraints is None:  # or it needs each constraint's value at its first point
            new = select(from_best & best.score.usable, quasi_newton.from_known(new, best.score, None), new)
        return _waiting(new)

    def propose(self, state: Descending, turn: Turn) -> tuple[Descending, Array, Array]:
        rows, wanted = quasi_newton.asked(state.descent, turn.rows, turn.at_once, turn.space)
        # One that found no step has nothing to ask, and ends after a single row.
        return state, rows, wanted | (jnp.arange(turn.rows) == 0)

    def learn(self, state: Descending, turn: Turn) -> tuple[Descending, Verdict]:
        descent, schedule = state.descent, turn.schedule
        longest = jnp.where(schedule.stage == DESCEND, _LONGEST, _LONGEST_ANEW) * (turn.space.dim + 2)
        hopeless = ~state.turns & quasi_newton.is_outclassed(descent, turn.run)
        over = descent.finished | hopeless | (schedule.spent >= longest)
        rough = ~quasi_newton.has_converged(descent, turn.space)
        on_a_plateau = (descent.pace == 0) | ~descent.slopes[0].any()
        # Three of its iterations are tries with more careful differences.
        blind = on_a_plateau | (rough & (descent.iterations <= turn.space.dim + 3))
        blurred: Array | bool = turn.space.narrow  # no polish will find a host function's last digits
        if is_coarse(turn.space):
            blurred = quasi_newton.is_ill_conditioned(descent, turn.space)
        return state, Verdict(over=over, rough=rough, blind=blind, blurred=blurred)


class KnownSlopes(Adviser):
    """Begins at the best known point, with the gradient and the Hessian that the others suggest."""

    name, stages, after, uses = "slopes", (Stage.DESCEND,), "recall", ("descent",)

    def advise(self, states: Entries, turn: Turn) -> Entries:
        state, known = states["descent"], states["known"]
        if turn.run.constraints is not None and known.constraints is not None:
            informed = quasi_newton.from_known(state.descent, known.rows.score[0], known.constraints[0])
            return {
                "descent": replace(state, descent=select(known.rows.score.usable[0], informed, state.descent))
            }
        if turn.run.constraints is not None or not turn.may_fit or turn.space.dim > model.LIMIT:
            return {}
        sound, *fitted = model.of_known(known.rows, turn.space)
        informed = quasi_newton.from_model(state.descent, *fitted)
        return {"descent": replace(state, descent=select(sound, informed, state.descent), turns=sound)}
