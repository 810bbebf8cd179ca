"""The default's search among integers, choices and permutations: one point that walks by small changes.

It goes to its best child if that is no worse, so it crosses plateaus. When so many children in a row have
brought no gain, it falls back on the least bad of them. That patience grows over a turn, which anneals the
walk by ranks alone, with no temperature to set. The turn ends with a descent, in which it also breeds with
the best point of the turns before.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.algorithms.portfolio import walk_rules
from evojax_suite.algorithms.portfolio.part import Part, Turn
from evojax_suite.algorithms.portfolio.schedule import Stage, Verdict
from evojax_suite.core import differences
from evojax_suite.core.score import Score
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree, select, take
from evojax_suite.kernels import random, ranking
from evojax_suite.operators import balance, discrete
from evojax_suite.operators.balance import Slopes
from evojax_suite.operators.discrete import Change, Mates, Merits

# In neighbourhoods: the first annealing, the children without a gain that end a descent, and a budget.
_SHORTEST, _STALL, _AMPLE = 100, 3, 40
_LEAST_PATIENCE = 8
_ON_A_PLATEAU, _ON_A_RIDGE = 0.05, 0.002


@pytree
class Place:
    x: Array
    score: Score
    limits: Array | None
    """Its constraint values."""


@pytree
class Plateau:
    """A walk at random would take the square of its width to cross it, so ties that lead back are refused."""

    shore: Array
    """Where the walk came on to it, or last stuck."""
    stuck: Array
    dry: Array
    """The rows since the walk moved, and since a child tied."""

    def leads_back(self, children: Array, here: Array) -> Array:
        """Mask of those that are nearer the shore."""
        return jnp.sum(children != self.shore[None], 1) < jnp.sum(here != self.shore)

    def weight(self, descends: Array) -> Array:
        """What a child counts for towards a stall. A descent also follows a ridge, where ties are few."""
        is_on_a_ridge = descends & (self.dry < 2 * len(self.shore))
        return jnp.where(self.dry == 0, _ON_A_PLATEAU, jnp.where(is_on_a_ridge, _ON_A_RIDGE, 1))


@pytree
class Walking:
    here: Place
    changed: Array
    """Mask of the integers in which its last batch has moved it."""
    plateau: Plateau
    fallback: Place
    """The least bad of its worse children."""
    idle: Array
    """How many there have been since it last gained or fell back."""
    length: Array
    """The rows of this turn for which it anneals, if the budget lasts."""
    mate: Mates
    merits: Merits
    slopes: Slopes | None
    kinds: Array
    """Those of the changes in the rows asked."""


class Walk(Part[Walking]):
    name, stages = "walk", (Stage.WALK,)

    def suits(self, run: Run) -> bool:
        return run.space.integer is not None

    def blank(self, turn: Turn) -> Walking:
        """At the best point, if there is one."""
        best, limits = turn.run.best, None if turn.run.constraints is None else turn.run.constraints[0]
        x = turn.space.settled(jnp.where(best.score.usable, best.x, turn.schedule.origin))
        is_known = best.score.usable & (limits is None)  # or it needs each constraint's value there
        here = Place(x=x, score=select(is_known, best.score, Score.unknown((), x.dtype)), limits=limits)
        zero = jnp.zeros((), turn.space.dtype)
        return Walking(
            here=here,
            changed=jnp.zeros(turn.space.dim, bool),
            plateau=Plateau(shore=here.x, stuck=zero, dry=zero),
            fallback=here,
            idle=zero,
            length=zero,
            mate=Mates.of(here.x[None], turn.space),
            merits=Merits.fresh(turn.key, zero.dtype),
            slopes=Slopes.blank(turn.run),
            kinds=jnp.zeros(turn.rows, np.int32),
        )

    def open(self, last: Walking, turn: Turn) -> Walking:
        """Each turn anneals twice as long as the last, or to the end if another would not fit."""
        length = jnp.maximum(_SHORTEST * _size(turn), 2 * last.length)
        length = jnp.where(turn.run.left < 2.5 * length, 2.5 * length, length)
        length = jnp.minimum(length, turn.schedule.allowance.astype(length.dtype))
        return replace(self.blank(turn), length=length, slopes=last.slopes)

    def propose(self, state: Walking, turn: Turn) -> tuple[Walking, Array, Array]:
        keys, space, here = random.split(turn.key, 3), turn.space, state.here
        x, is_first = here.x[None], np.arange(turn.rows) == 0
        has_mate = (state.length > 0) & (_progress(state, turn) >= 1) & jnp.any(x != state.mate.x)
        reals = differences.free(space).sum(dtype=np.float32) / (2 * space.dim)
        kinds = state.merits.drawn(keys[0], turn.rows, discrete.possible(space, has_mate), reals)
        merits, spots = state.merits.spotted(kinds)
        if not discrete.is_key(space).all():  # carried on so, a change can sweep along a plateau
            follows = is_first & jnp.any(state.changed)
            kinds = jnp.where(follows, np.int32(Change.SINGLE), kinds)
            spots = jnp.where(follows, discrete.spot_after(state.changed, space), spots)
        rows = discrete.children(keys[1], kinds, spots, x, state.mate, space)
        may_serve: Array | bool = True
        if state.slopes is not None and here.limits is not None:
            given = rows, x, here.limits[None], (spots[:, None] % 2).astype(x.dtype)
            rows, may_serve = balance.balanced(keys[2], state.slopes, *given, space)
        wanted = jnp.any(rows != x, 1) & (may_serve | ~here.score.feasible) & here.score.evaluated
        wanted &= jnp.cumsum(wanted) <= _brood(merits, turn)
        rows = jnp.where(here.score.evaluated, rows, x)
        return replace(state, merits=merits, kinds=kinds), rows, wanted | (is_first & ~wanted.any())

    def learn(self, state: Walking, turn: Turn) -> tuple[Walking, Verdict]:
        here, score, size, progress = state.here, turn.told.score, _size(turn), _progress(state, turn)
        x = jnp.where(here.score.evaluated, turn.told.x, here.x[None])  # an `x0` may not be settled
        rows, count = Place(x=x, score=score, limits=turn.run.constraints), score.evaluated.sum(dtype=x.dtype)
        luck, nothing = random.uniform(turn.key, (turn.rows,), x.dtype), Score.unknown((), x.dtype)

        def best_of(mask: Array) -> Place:
            own = select(mask, score, take(nothing, None))
            return take(replace(rows, score=own), ranking.first(own.penalty, own.value, luck))

        is_discrete = (state.kinds != Change.REAL) & jnp.any(x != here.x[None], 1)
        is_better, is_worse = score.beats(here.score), here.score.beats(score)
        gains, is_tie = jnp.any(is_better & is_discrete), ~is_better & ~is_worse & is_discrete
        child = best_of(~(is_tie & state.plateau.leads_back(x, here.x)))
        rival = best_of(is_worse & is_discrete & score.usable & (score.feasible == here.score.feasible))
        fallback = select(rival.score.beats(state.fallback.score), rival, state.fallback)

        plateau = replace(state.plateau, dry=jnp.where(is_tie.any(), 0, state.plateau.dry + count))
        idle = jnp.where(gains, 0, state.idle + plateau.weight(progress >= 1) * jnp.maximum(count, 1))
        patience = _LEAST_PATIENCE * (size / _LEAST_PATIENCE) ** jnp.minimum(progress, 1)
        falls = (progress < 1) & (idle >= patience) & fallback.score.evaluated
        after = select(falls, fallback, select(here.score.beats(child.score), here, child))
        changed = (after.x != here.x) & ~differences.free(turn.space)
        stuck = jnp.where(changed.any(), 0, plateau.stuck + count)
        shore = jnp.where(gains | falls | (stuck > 2 * size), after.x, plateau.shore)

        counted, slopes = score.evaluated & here.score.evaluated, state.slopes
        if slopes is not None and here.limits is not None and rows.limits is not None:
            rises = balance.rises_of(score, rows.limits, here.score, here.limits[None])
            slopes = slopes.after(here.x[None], x, rises, counted, turn.run)
        new = replace(
            state,
            here=after,
            changed=changed & ~discrete.is_key(turn.space),
            plateau=replace(plateau, shore=shore, stuck=stuck),
            fallback=replace(fallback, score=select(gains | falls, nothing, fallback.score)),
            idle=jnp.where(falls, 0, idle),
            merits=state.merits.after(state.kinds, counted, is_better, is_tie, 300 + 4 * size),
            slopes=slopes,
        )
        is_overdue = walk_rules.is_overdue(turn.schedule.spent - state.length, turn.run)
        return new, Verdict(over=(progress >= 1) & ((idle >= 100 + _STALL * size) | is_overdue))


def _size(turn: Turn) -> Array:
    """That of a neighbourhood. Under constraints a change comes with others, so there are more."""
    size = jnp.maximum(discrete.neighbourhood(turn.space), _LEAST_PATIENCE)
    return size if turn.run.constraints is None else 3 * size


def _brood(merits: Merits, turn: Turn) -> Array:
    """Only one child of a batch is taken. While many gain, small batches make a tight budget go further."""
    ample = turn.run.planned.astype(turn.space.dtype) / (_AMPLE * _size(turn))
    useful = (merits.tries.sum() + 2) / (2 * merits.wins.sum() + 2)
    return jnp.maximum(jnp.maximum(useful, ample * turn.rows), turn.at_once)


def _progress(state: Walking, turn: Turn) -> Array:
    """Of the annealing, which leaves some of the budget for the descent."""
    spent = turn.schedule.spent.astype(turn.space.dtype)
    length = jnp.minimum(state.length, 0.9 * (spent + turn.run.left.astype(spent.dtype)))
    return (spent + 1) / jnp.maximum(length, 1)
