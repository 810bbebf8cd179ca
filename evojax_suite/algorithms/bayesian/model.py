"""A Bayesian search's points, and its choice of the next ones.

It begins on a Latin hypercube. Then steps within a trust region round the best point, which shrinks with
each failure, alternate with steps that may go anywhere (Diouane, Picheny, Le Riche and Scotto Di Perrotolo
2023). Once its table is full it keeps the points nearest the best, and so closes in for as long as it gains.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_suite.algorithms.bayesian import acquisition, process
from evojax_suite.algorithms.bayesian.process import Process, Shape
from evojax_suite.core.score import Population
from evojax_suite.core.space import Space
from evojax_suite.core.state import Known, Run
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels import random, ranges, ranking
from evojax_suite.kernels.batching import repeat
from evojax_suite.kernels.linalg import matmul

POINTS, DESIGN = 128, 8
"""How many a table usually holds, and how many come before the first fit."""
# The most variables in which so few points still say something, and the most if only some are on at once.
_MOST_ON, _MOST_VARIABLES = 50, 200
# The trust region's half side as a share of the points' spread: its largest, and its factor at a failure.
_RADIUS, _SHRINK, _CYCLE = 0.25, 0.9, 32
_GLOBAL_EVERY = 3
# A gap beyond so many times the median one counts as that.
_WORST = 1e4
_MOST_TRIED = 1_024


@pytree
class Model:
    seen: Population
    """Those nearest the best come first, and empty rows last."""
    limits: Array
    """Their constraint values or, without those, their violation."""
    design: Array
    shape: Shape
    failures: Array
    """The points since the best."""
    batches: Array
    tried: Array | None = None
    """With variables inside options, a mark of each of the latest points, even those that it has let go."""

    @property
    def count(self) -> Array:
        """How many points it holds."""
        return self.seen.score.evaluated.sum(dtype=np.int32)


def suits(space: Space) -> bool:
    """Whether it has few enough variables for a default to use this model."""
    return process.variables_on(space) <= _MOST_ON and space.dim <= _MOST_VARIABLES


def blank(key: Array, points: int, run: Run) -> Model:
    """With room for so many."""
    space, columns = run.space, 1 if run.constraints is None else run.constraints.shape[1]
    return Model(
        seen=Population.unscored(jnp.zeros((points, space.dim), space.dtype)),
        limits=jnp.zeros((points, columns), space.dtype),
        design=space.settled(hypercube(random.uniform(key, (2, DESIGN, space.dim), space.dtype), space, jnp)),
        shape=process.prior(space),
        failures=jnp.int32(0),
        batches=jnp.int32(0),
        tried=jnp.zeros(_MOST_TRIED, np.uint32) if space.conditions else None,
    )


def hypercube(draws: Any, space: Space, xp: Any) -> Any:
    """From two uniform tables. Reals keep a little off the bounds, where a point tells only half as much."""
    shares = (xp.sum(draws[0][None] < draws[0][:, None], 1).astype(space.dtype) + draws[1]) / DESIGN - 0.5
    span = 0.8 * space.width if space.integer is None else xp.where(space.integer, 1, 0.8) * space.width
    return space.centre + shares * span.astype(space.dtype)


def _distinct(key: Array, x: Array, taken: Array, space: Space) -> Array:
    """With uniform rows for any that repeat another, or have one of these marks. An option may have few."""
    rows = jnp.vstack([x, space.settled(space.sample(key, 4 * DESIGN + len(x)))])
    marks = random.marks(rows)[:, 0]
    is_old = jnp.any((marks[:, None] == marks[None]) & np.tri(len(rows), k=-1, dtype=bool), 1)
    return rows[ranking.order(is_old + 1.0 * jnp.any(marks[:, None] == taken[None], 1))[: len(x)]]


def including(old: Model, told: Population, constraints: Array | None, space: Space) -> Model:
    """With these rows too, as far as there is room."""
    limits = told.score.penalty[:, None] if constraints is None else constraints
    both = old.seen.joined(replace(told, x=space.settled(told.x)))
    best, spread = both.score.best(), _frame(old.seen, space)[1]
    squares = ((both.x - both.x[best]) / spread) ** 2
    squares = squares if space.choice is None else jnp.where(space.choice, squares > 0, squares)
    distances = jnp.where(both.score.evaluated, jnp.minimum(squares.sum(1), 1e30), jnp.inf)
    kept = ranking.order(distances.at[best].set(-1))[: len(old.seen)]
    failures = old.failures + told.score.evaluated.sum(dtype=np.int32)
    failures = jnp.where(best >= len(old.seen), 0, failures)
    if old.tried is not None:
        is_new = told.score.evaluated
        marks = random.marks(both.x[len(old.seen) :])[ranking.order(1.0 * is_new), 0]
        tried = lax.dynamic_slice_in_dim(jnp.append(marks, old.tried), jnp.sum(~is_new), len(old.tried))
        old = replace(old, tried=tried)
    return replace(old, seen=both[kept], limits=jnp.vstack([old.limits, limits])[kept], failures=failures)


def recalling(old: Model, known: Known, space: Space) -> Model:
    """With the best known points, and some from all over their ranking, which show where not to look."""
    room, count = len(old.seen), known.rows.score.evaluated.sum(dtype=np.int32)
    places, half = jnp.arange(min(room, len(known.rows))), room // 2
    kept = jnp.where(
        (places < half) | (count <= room), places, half + (places - half) * (count - half) // half
    )
    has_columns = known.constraints is not None and known.constraints.shape[1] == old.limits.shape[1]
    return including(old, known.rows[kept], known.constraints[kept] if has_columns else None, space)  # type: ignore[index]


def designed(key: Array, model: Model, rows: int, space: Space) -> Array:
    """The design's next rows, and after its end uniform ones."""
    places, uniform = model.count + jnp.arange(rows), space.settled(space.sample(key, rows))
    x = select(places < DESIGN, model.design[jnp.minimum(places, DESIGN - 1)], uniform)
    return x if model.tried is None else _distinct(random.fold_in(key, 1), x, model.tried, space)


def proposed(
    key: Array, old: Model, rows: int, count: Array | int, space: Space, pending: Any = None, fits: Any = None
) -> tuple[Model, Array, Array]:
    """The model, some rows, and the place in `seen` of the point that it believes best.

    Args:
        key, old, space: as usual.
        rows, count: of so many rows, so many are chosen, each with those before it pending. The others, and
            any beyond a quarter of the table's room, are uniform.
        pending: the rows that await their answers, and their number, which is at most half of that room.
        fits: how many steps the shape takes, if not one.
    """
    room, waiting = len(old.seen), 0 if pending is None else pending[1]
    count, frame = jnp.minimum(jnp.int32(count), most := min(rows, room // 4)), _frame(old.seen, space)
    fit_with = functools.partial(_fit, old, jnp.minimum(old.count, room - waiting - count + 1), frame, space)
    fit, smoothed, shape = (
        fit_with(old.shape, process.PACE) if fits is None else _refitted(fit_with, old.shape, fits)
    )

    taken = jnp.where(jnp.arange(room) < fit.count, random.marks(old.seen.x)[:, 0], 0)
    taken = taken if old.tried is None else jnp.append(taken, old.tried)
    outlook = _Outlook(fit=fit, incumbent=smoothed.min(), taken=taken, frame=frame)
    if pending is not None:
        outlook = lax.fori_loop(0, waiting, lambda j, now: now.awaiting(pending[0][j], space), outlook)
    order = ranking.order(smoothed, old.seen.score.penalty)[: acquisition.PARENTS]
    parents = old.seen.x[jnp.where(old.seen.score.evaluated[order], order, order[0])]

    def with_next(row: Array, now: tuple[_Outlook, Array]) -> tuple[_Outlook, Array]:
        (outlook, chosen), reach = now, _reach(old, old.batches + row, frame[1], space)
        judge = functools.partial(outlook.merits, space=space)
        x = acquisition.highest(random.fold_in(key, row), judge, parents, reach, space)
        chosen = chosen.at[row].set(jnp.where(row < count, x, chosen[row]))
        return outlook.awaiting(x, space) if rows > 1 else outlook, chosen

    uniform = space.settled(space.sample(random.fold_in(key, rows), rows))
    chosen = repeat(count, most, with_next, (outlook, uniform))[1]
    return replace(old, shape=shape, batches=old.batches + count), chosen, order[0]


@pytree
class _Outlook:
    """What the next point is judged by."""

    fit: Process
    incumbent: Array
    """The least feasible value that is believed."""
    taken: Array
    """A mark of each point that the fit has."""
    frame: tuple[Array, Array]

    def merits(self, x: Array, space: Space) -> Array:
        """None for a row that has been tried, or is pending."""
        merits = acquisition.promise(*self.fit.predicted(self._scaled(x), space.choice), self.incumbent)
        is_new = jnp.all(random.marks(x)[:, :1] != self.taken[None], 1)
        return jnp.where(is_new & (merits == merits), merits, -jnp.inf)

    def awaiting(self, x: Array, space: Space) -> Self:
        """As if this point had been answered as predicted."""
        mean = self.fit.predicted(u := self._scaled(x[None]), space.choice)[0][0]
        return replace(
            self,
            fit=self.fit.believing(u[0], space.choice),
            incumbent=jnp.where(jnp.all(mean[1:] <= 0), jnp.minimum(self.incumbent, mean[0]), self.incumbent),
            taken=self.taken.at[self.fit.count].set(random.marks(x[None])[0, 0], mode="drop"),
        )

    def _scaled(self, x: Array) -> Array:
        return (x - self.frame[0]) / self.frame[1]


def _refitted(fit_with: Callable[..., Any], shape: Shape, steps: Array) -> Any:
    """By steps that shorten to the usual, so that ten reach any shape."""

    def stepped(step: Array, last: Any) -> Any:
        return fit_with(last[2], process.PACE * 1.2 ** (steps - 1 - step).astype(shape.noise.dtype))

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(fit_with, shape, process.PACE)[:2])
    return lax.fori_loop(jnp.int32(0), steps, stepped, (*nothing, shape))


def _frame(seen: Population, space: Space) -> tuple[Array, Array]:
    """The middle and the sides of a box that holds the points and, until they fill the table, the start."""
    used, is_full = seen.score.evaluated[:, None], seen.score.evaluated[-1]
    low, high = jnp.where(used, seen.x, jnp.inf).min(0), jnp.where(used, seen.x, -jnp.inf).max(0)
    low = jnp.where(is_full, low, jnp.minimum(low, space.centre - space.width / 2))
    high = jnp.where(is_full, high, jnp.maximum(high, space.centre + space.width / 2))
    # A variable in which they all agree, as on a bound, must still be able to move.
    share = jnp.where(space.width > 0, (high - low) / space.width, 0).max()
    spread = jnp.maximum(high - low, jnp.maximum(share * space.width / 100, 2 * space.grain(low)))
    return low / 2 + high / 2, jnp.where(spread > 0, spread, jnp.where(space.width > 0, space.width, 1))


def _fit(
    model: Model, count: Array, frame: tuple[Array, Array], space: Space, shape: Shape, pace: Any
) -> tuple[Process, Array, Shape]:
    """To the first rows. Also their smoothed values, infinite unless feasible, and the next shape."""
    score, largest = model.seen.score, ranges.largest(space.dtype)
    used = jnp.arange(len(model.seen)) < count
    is_sound = used & score.usable
    has_value, halves = is_sound & (score.value < largest), score.value / 2
    gaps = jnp.where(has_value, halves - halves.min(where=has_value, initial=largest), 0)
    is_low = (gaps > 0) & (2 * ranking.ranks(jnp.where(gaps > 0, gaps, jnp.inf)) < jnp.sum(gaps > 0))
    median = gaps.max(where=is_low, initial=0)
    gaps = jnp.minimum(gaps / jnp.where(median > 0, median, 1), _WORST)
    # A failure is as bad as the worst. A point that `keep_feasible` has spared is like its nearest neighbour,
    # since a cliff would hide a best point on the constraint.
    u = jnp.where(used[:, None], (model.seen.x - frame[0]) / frame[1], 0)
    nearest = jnp.argmin(jnp.where(has_value, jnp.sum(u**2, 1) - 2 * matmul(u, u.T), jnp.inf), 1)
    gaps = jnp.where(has_value, gaps, jnp.where(is_sound, gaps[nearest], jnp.maximum(gaps.max(), 1)))

    # A constraint that no point has broken is no concern yet. A violation of 0 says only that it is met.
    is_sound = is_sound[:, None] & (model.limits < ranges.largest(space.dtype, 0.39))
    worst = model.limits.max(0, where=is_sound, initial=0)
    limits = jnp.where(is_sound, model.limits, worst) / jnp.where(worst > 0, worst, 1)
    only_violations = jnp.all(limits >= 0, 0)
    limits = jnp.where(
        worst > 0, jnp.where(only_violations & (limits == 0), -0.1, jnp.maximum(limits, -_WORST)), 0
    )

    fit, smoothed, shape = process.fitted(shape, u, gaps, limits, count, space, pace)
    return fit, jnp.where(used & score.feasible, smoothed, jnp.inf), shape


def _reach(model: Model, turn: Array, spread: Array, space: Space) -> Array:
    """The trust region's half sides, which follow the lengths (Eriksson et al. 2019). It bounds only reals.

    With choices there is none, since another option's best settings may lie anywhere.
    """
    if space.choice is not None:
        return jnp.where(space.choice, space.width, spread)
    lengths = jnp.clip(jnp.exp((model.shape.relevance.mean() - model.shape.relevance) / 2), 0.2, 5)
    radius = _RADIUS * _SHRINK ** (model.failures % _CYCLE).astype(space.dtype) * lengths
    is_free = turn % _GLOBAL_EVERY == _GLOBAL_EVERY - 1
    is_free = is_free if space.integer is None else is_free | space.integer
    return jnp.where(is_free, 1, radius) * spread
