"""Any single-objective algorithm, made to follow an objective that changes.

An ordinary generation is the algorithm's own. All else (a change, the re-evaluations after it, a fresh
start) is rare work, which is skipped unless some run of the batch needs it.
"""

import dataclasses
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_suite.core import validation
from evojax_suite.core.layers.layer import Layer
from evojax_suite.core.perturbed import written
from evojax_suite.core.populations import is_movable, stored_rows, with_rows
from evojax_suite.core.score import Population, Score
from evojax_suite.core.state import Run, State, affordable
from evojax_suite.core.status import Status
from evojax_suite.core.trees import pytree, select, stored_as
from evojax_suite.kernels import random, ranges
from evojax_suite.kernels.batching import cond_any


@pytree
class Mean:
    """A running mean of feasible values."""

    value: Array
    count: Array

    def including(self, values: Array, counted: Array) -> "Mean":
        """With the counted values too. It stays finite, however large they are."""
        count = self.count + counted.sum(dtype=np.int32)
        shares = (values / 4 - self.value / 4) / jnp.maximum(count, 1).astype(values.dtype)
        limit = ranges.largest(values.dtype)
        mean = 4 * (self.value / 4 + jnp.where(counted, shares, 0).sum())
        return Mean(value=jnp.clip(mean, -limit, limit), count=count)


@pytree
class Clock:
    """Where the run is in time."""

    time: Array
    """The environment of the rows that await values."""
    elapsed: Array
    """Evaluations or generations in that environment."""
    fresh: Array
    """Whether it has had no evaluation yet, so that the run's best is still that of the one before."""
    before_change: Mean
    offline: Mean
    sign: Array


@pytree
class Wrapped:
    """The algorithm's state, and what waits while its points are evaluated again."""

    inner: Any
    generation: Array
    """The algorithm's own count, since it last started."""
    salt: Array
    """Added to the run's key, so that each start draws other numbers."""
    former_best: Population
    stale: Array
    """Which stored rows, the former best last, await their new values."""
    overdue: Array
    """Whether a change came before the algorithm had used the values from the one before."""
    waiting: Array
    """The algorithm's next rows."""
    wanted: Array


@pytree
class TrackingState:
    wrapped: Wrapped = stored_as("search")
    clock: Clock


@dataclasses.dataclass(frozen=True)
class Following(Layer):
    """Keeps a `TrackingState` round the algorithm's own. `dynamic.changes.Tracking` makes it an optimizer."""

    changes: Any

    def start(self, key: Array, run: Run) -> tuple[TrackingState, Array]:
        """The algorithm's `start`."""
        algorithm = self.algorithm.at(0, run.space.dtype)
        inner, x = algorithm.start(key, run)
        x = written(x, run.space)  # they wait, move and are evaluated again
        zero, no, nothing = jnp.int32(0), jnp.bool_(False), jnp.zeros((), run.space.dtype)
        wrapped = Wrapped(
            inner=inner,
            generation=zero,
            salt=jnp.zeros(2, np.uint32),
            former_best=run.best,
            stale=jnp.zeros(len(stored_rows((inner, run.best), run.space.dim)), bool),
            overdue=no,
            waiting=run.space.clip(x),
            wanted=jnp.broadcast_to(algorithm.wanted(inner, run), len(x)),
        )
        empty = Mean(value=nothing, count=zero)
        clock = Clock(time=zero, elapsed=zero, fresh=no, before_change=empty, offline=empty, sign=nothing + 1)
        return TrackingState(wrapped=wrapped, clock=clock), x

    def changed(self, state: State) -> State:
        """The state once the user has said that the objective has changed."""
        wrapped = state.search.wrapped
        waiting = select(wrapped.stale.any(), wrapped, replace(wrapped, waiting=state.x, wanted=state.live))
        changed, yes = replace(state, search=replace(state.search, wrapped=waiting)), jnp.bool_(True)
        changed = _without_old_best(self._continued(changed, yes, outdated=yes, converged=~yes), yes)
        return select(state.done, state, changed)

    def tell(self, state: State, score: Score) -> State:
        state = _without_old_best(state, state.search.clock.fresh & ~state.done)
        wrapped, clock = state.search.wrapped, self._ticked(state, score)
        own = self.inner.tell(
            replace(
                state,
                key=state.key + wrapped.salt,
                run=replace(state.run, generation=wrapped.generation),
                search=wrapped.inner,
            ),
            score,
        )
        converged = own.status == Status.CONVERGED.value
        after = replace(
            own,
            key=state.key,
            run=replace(own.run, generation=state.run.generation + ~state.done),
            search=TrackingState(
                wrapped=replace(wrapped, inner=own.search, generation=own.run.generation), clock=clock
            ),
            status=jnp.where(converged, Status.RUNNING.value, own.status),
        )
        near_change = self._remaining(clock) < (len(own.x) if self.changes.unit == "evaluations" else 1)
        unusual = converged | wrapped.stale.any() | wrapped.overdue | near_change

        def upkeep() -> tuple[TrackingState, Array, Array]:
            kept = self._upkeep(state, score, after, converged)
            return kept.search, kept.x, kept.live

        tracked, x, live = cond_any(
            unusual & ~after.done, upkeep, (after.search, after.x, after.live), costly=True
        )
        return replace(after, search=tracked, x=x, live=live)

    def _remaining(self, clock: Clock) -> Array:
        return (validation.MAX_COUNT if self.changes.every is None else self.changes.every) - clock.elapsed

    def within_environment(self, wanted: Array, clock: Clock) -> Array:
        """No batch reaches across a change."""
        if self.changes.unit == "generations":
            return wanted
        return wanted & (jnp.cumsum(wanted) <= self._remaining(clock))

    def _ticked(self, state: State, score: Score) -> Clock:
        """The clock after these rows."""
        clock, best = state.search.clock, state.run.best.score
        if self.changes.unit == "evaluations":
            spent = state.live.sum(dtype=np.int32)
        else:
            spent = (state.run.generation > 0) & ~state.search.wrapped.stale.any() & ~state.done
        if self.changes.offline:
            so_far = jnp.minimum(lax.cummin(_feasible_value(score)), _feasible_value(best))
            clock = replace(clock, offline=clock.offline.including(so_far, state.live & (so_far < jnp.inf)))
        return replace(clock, elapsed=clock.elapsed + spent, sign=state.sign)

    def _upkeep(self, before: State, score: Score, after: State, converged: Array) -> State:
        """`after`, had the rows been re-evaluations, the algorithm converged or the environment ended."""
        old, clock = before.search.wrapped, after.search.clock
        refreshing = old.stale.any()
        stepped = replace(after.search.wrapped, waiting=after.x, wanted=after.live)
        wrapped = select(refreshing, _refreshed(old, score, before.live), stepped)
        changed = self._remaining(clock) <= 0
        # However fast the changes come, the algorithm gets a generation between two re-evaluations.
        due = changed | old.overdue
        wrapped = replace(wrapped, overdue=due & refreshing)
        state = replace(after, search=TrackingState(wrapped=wrapped, clock=clock))
        return self._continued(state, changed, outdated=due & ~refreshing, converged=converged & ~refreshing)

    def _continued(self, state: State, changed: Array, outdated: Array, converged: Array) -> State:
        """The state with its next rows: the stale ones if there are any, else the algorithm's own."""
        wrapped, clock, run, space = state.search.wrapped, state.search.clock, state.run, state.run.space
        move_key, start_key = random.split(state.key)
        clock = replace(
            clock,
            time=clock.time + changed,
            elapsed=jnp.where(changed, 0, clock.elapsed),
            fresh=clock.fresh | changed,
        )
        rows = stored_rows((wrapped.inner, select(outdated, run.best, wrapped.former_best)), space.dim)
        stale = jnp.where(outdated, _worth_evaluating(rows, wrapped.stale), wrapped.stale)
        score = select(outdated, Score.unknown(stale.shape, space.dtype), rows.score)
        x, waiting, best_x = rows.x, wrapped.waiting, run.best.x

        changes = self.changes.at(run.generation, space.dtype)
        restart = converged | (outdated & _collapsed(wrapped, changes.collapse * space.width))
        if run.constraints is not None:  # a model of them and their multipliers cannot be refreshed
            restart |= outdated
        if changes.move is not None:
            points = jnp.concatenate([x, waiting, best_x[None]])
            moved = space.clip(changes.move.moved(random.fold_in(move_key, clock.time), points, space))
            points = jnp.where(changed, moved, points)
            x, waiting, best_x = points[: len(x)], points[len(x) : -1], points[-1]
            restart |= changed & (not is_movable(wrapped.inner, space.dim))

        inner, former_best = with_rows((wrapped.inner, wrapped.former_best), Population(x=x, score=score))
        kept = replace(wrapped, inner=inner, former_best=former_best, stale=stale, waiting=waiting)
        wrapped = select(outdated | changed, kept, wrapped)
        start_key = random.fold_in(start_key, run.generation)
        wrapped = select(restart, self._restarted(start_key, wrapped, best_x, run), wrapped)

        refreshing, width = wrapped.stale.any(), len(waiting)
        (first,) = jnp.nonzero(wrapped.stale, size=width)
        wanted = jnp.where(refreshing, jnp.arange(width) < wrapped.stale.sum(), wrapped.wanted)
        return replace(
            state,
            search=TrackingState(wrapped=wrapped, clock=clock),
            x=space.clip(jnp.where(refreshing, x[first], wrapped.waiting)),
            live=affordable(self.within_environment(wanted, clock), width, run),
        )

    def _restarted(self, key: Array, wrapped: Wrapped, x0: Array, run: Run) -> Wrapped:
        """A fresh start, whose first row is `x0`."""
        blank = jax.tree.map(lambda rows: jnp.zeros_like(rows[:1]), (run.constraints, run.equalities))
        run = replace(run, best=Population.unscored(x0), constraints=blank[0], equalities=blank[1])
        run = replace(run, generation=jnp.int32(0))
        fresh = self.start(key, replace(run, space=replace(run.space, start=x0)))[0].wrapped
        if jax.tree.map(jnp.shape, fresh) != jax.tree.map(jnp.shape, wrapped):
            fresh = self.start(key, run)[0].wrapped  # with a first point, its state would be of another kind
        fresh = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), fresh, wrapped)
        return replace(fresh, salt=key, waiting=fresh.waiting.at[0].set(x0))


def _without_old_best(state: State, forget: Array) -> State:
    """Close the last environment's account."""
    clock, best = state.search.clock, state.run.best
    before_change = clock.before_change.including(best.score.value, forget & best.score.feasible)
    return replace(
        state,
        run=replace(state.run, best=select(forget, Population.unscored(best.x), best)),
        search=replace(
            state.search, clock=replace(clock, fresh=clock.fresh & ~forget, before_change=before_change)
        ),
    )


def _collapsed(wrapped: Wrapped, least: Array) -> Array:
    """Whether the algorithm's next rows span less than `least` in every variable that is free."""
    rows = select(wrapped.wanted, wrapped.waiting, wrapped.waiting[jnp.argmax(wrapped.wanted)][None])
    return (wrapped.wanted.sum() > 1) & jnp.any(least > 0) & jnp.all(jnp.ptp(rows, axis=0) <= least)


def _worth_evaluating(rows: Population, stale: Array) -> Array:
    """Empty slots stay empty, and the former best is left out if the algorithm holds it too."""
    held = rows.score.evaluated | stale
    twice = jnp.any(held[:-1] & jnp.all(rows.x[:-1] == rows.x[-1:], 1))
    return held.at[-1].set(held[-1] & ~twice)


def _refreshed(wrapped: Wrapped, score: Score, live: Array) -> Wrapped:
    """Give the first stale rows their new values."""
    rows = stored_rows((wrapped.inner, wrapped.former_best), wrapped.waiting.shape[1])
    place = jnp.cumsum(wrapped.stale) - 1
    told = wrapped.stale & (place < live.sum())
    rows = replace(rows, score=select(told, score[jnp.clip(place, 0, len(live) - 1)], rows.score))
    inner, former_best = with_rows((wrapped.inner, wrapped.former_best), rows)
    return replace(wrapped, inner=inner, former_best=former_best, stale=wrapped.stale & ~told)


def _feasible_value(score: Score) -> Array:
    return jnp.where(score.feasible, score.value, jnp.inf)
