"""The default's descents: from the best point, from near it (basin hopping), or from anywhere."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from evojax_suite.algorithms.local import limited, quasi_newton
from evojax_suite.algorithms.local.dense import Dense
from evojax_suite.algorithms.local.limited import Limited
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
# Under constraints a full matrix needs a step for each variable to find its scale, and limited memory a few.
_MATRIX_UNDER_CONSTRAINTS = 40
# The most numbers in the constraints' Jacobian, and the most variables for a model of the residuals.
_MOST_SLOPES, _MOST_FITTED = 10**7, 1_000


@pytree
class Descending:
    descent: Descent
    turns: Array
    """Whether it needs a new step."""
    is_new: Array
    """Whether the gradient for that is one that the Hessian has not learnt from."""


def has_matrix(run: Run) -> bool:
    """Whether the job's quasi-Newton descents keep a full one."""
    return run.space.dim <= (MATRIX_LIMIT if run.constraints is None else _MATRIX_UNDER_CONSTRAINTS)


def fits_residuals(run: Run) -> bool:
    """Whether the job's descents are those of fits.py."""
    return run.residuals is not None and run.constraints is None and run.space.dim <= _MOST_FITTED


def first_point(turn: Turn, share: float) -> tuple[Array, Array]:
    """A descent's, and whether that is a hop from the best point, as this share of new descents are."""
    best, (coin_key, kick_key) = turn.run.best, random.split(turn.key)
    hops = (turn.schedule.stage != DESCEND) & best.score.usable & (random.uniform(coin_key) < share)
    return jnp.where(hops, neighbours.kicked(kick_key, best.x, turn.space), turn.schedule.origin), hops


def may_yield(turn: Turn) -> Array:
    """Whether the descent should give up its turn if it crawls. The best point's does so only once."""
    return (turn.schedule.stage != DESCEND) | (turn.schedule.yielded < 2)


def is_too_long(turn: Turn) -> Array:
    """Whether the descent has had all the evaluations that one may."""
    schedule = turn.schedule
    return schedule.spent >= jnp.where(schedule.stage == DESCEND, _LONGEST, _LONGEST_ANEW) * (
        turn.space.dim + 2
    )


def _measured(state: Descending, turn: Turn) -> Descending:
    descent, complete = quasi_newton.measured(state.descent, turn.told, turn.run, turn.constrained)
    return Descending(descent=descent, turns=complete, is_new=complete)


def _searched(state: Descending, turn: Turn) -> Descending:
    descent, turns = quasi_newton.searched(state.descent, turn.told, turn.at_once, turn.run, turn.constrained)
    return replace(state, descent=descent, turns=turns)


def _turned(state: Descending, turn: Turn) -> Descending:
    return _waiting(quasi_newton.turned(state.descent, state.is_new, turn.run, turn.constrained, turn.active))


def _fresh(run: Run) -> Dense | Limited:
    if has_matrix(run):
        return Dense.fresh(run.space)
    return Limited.fresh(run.space, limited.usual_memory(run.space.dim, run.constraints is not None))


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
        slopes = run.space.dim * (0 if run.constraints is None else run.constraints.shape[1])
        return slopes <= _MOST_SLOPES and not fits_residuals(run)

    def blank(self, turn: Turn) -> Descending:
        return _waiting(quasi_newton.begin(turn.schedule.origin, _fresh(turn.run), turn.run))

    def open(self, last: Descending, turn: Turn) -> Descending:
        space, best, from_best = turn.space, turn.run.best, turn.schedule.stage == DESCEND
        x, hops = first_point(turn, _HOPS)
        new, old = quasi_newton.begin(x, _fresh(turn.run), turn.run), last.descent
        if space.integer is not None:  # a neighbouring integer leaves the reals' curvature much as it was
            warm = replace(new, hessian=old.hessian, iterations=jnp.int32(1))
            new = select(hops & (old.iterations > 1) & (old.care < 1), warm, new)
        if turn.run.constraints is None:  # or it needs each constraint's value at its first point
            new = select(from_best & best.score.usable, quasi_newton.from_known(new, best.score, None), new)
        return _waiting(new)

    def propose(self, state: Descending, turn: Turn) -> tuple[Descending, Array, Array]:
        rows, wanted = quasi_newton.asked(state.descent, turn.rows, turn.at_once, turn.space)
        # One that found no step has nothing to ask, and ends after a single row.
        return state, rows, wanted | (jnp.arange(turn.rows) == 0)

    def learn(self, state: Descending, turn: Turn) -> tuple[Descending, Verdict]:
        descent = state.descent
        hopeless = ~state.turns & quasi_newton.is_outclassed(descent, turn.run)
        yields = quasi_newton.crawls(descent) & may_yield(turn)
        over = descent.finished | hopeless | yields | is_too_long(turn)
        rough = ~quasi_newton.has_converged(descent, turn.space)
        on_a_plateau = (descent.pace.recent == 0) | ~descent.slopes[0].any()
        # Three of its iterations are tries with more careful differences.
        blind = on_a_plateau | (rough & (descent.iterations <= min(turn.space.dim, 50) + 3))
        blurred: Array | bool = turn.space.narrow  # no polish will find a host function's last digits
        if is_coarse(turn.space):
            blurred = descent.hessian.is_ill_conditioned(turn.space)
        return state, Verdict(over=over, rough=rough, blind=blind, blurred=blurred, yields=yields)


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
