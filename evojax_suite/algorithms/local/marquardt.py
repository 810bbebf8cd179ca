"""One descent on a sum of squares: Levenberg and Marquardt's method as a trust region, within bounds.

The region and its scaling are Moré's (1978), "The Levenberg-Marquardt algorithm: implementation and theory".
Other equation numbers are those of Nocedal and Wright (2006), "Numerical optimization".

A batch holds a trial, or the differences for a Jacobian, or both. Where calls are costly a trial goes alone,
and the Jacobian is made to interpolate its residuals, until it gives a step that fails. Otherwise a trial
brings its differences along, since most succeed. A trial that has left a curved valley is first corrected
towards the residuals that the model expected of it, before the region shrinks. That is geodesic acceleration
(Transtrum and Sethna 2012, "Improvements to the Levenberg-Marquardt algorithm"), with the miss as its probe.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_suite.algorithms.local.pace import Pace
from evojax_suite.core import differences
from evojax_suite.core.differences import Stencil
from evojax_suite.core.score import Population, Score
from evojax_suite.core.space import Space
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels import random, trust_region
from evojax_suite.kernels.fusion import fusion_barrier
from evojax_suite.kernels.linalg import matmul

# Where no step gains, the Jacobian is measured with more care: by central differences, then by wide ones.
_FORWARD, _CENTRAL, _WIDE = range(3)
_MOST_CORRECTIONS, _EXCUSED = 6, 2
_DECADES = 3
# Of a difference, as a share of its variable's size, unless it is a wide one.
_LONGEST = 1e-3
# In Jacobians' worth of evaluations: the budgets that are neither too tight to waste any, nor meant for a
# global search, which needs them all.
_HASTY = 10, 100


@pytree
class Point:
    x: Array
    value: Array
    residuals: Array


@pytree
class Model:
    jacobian: Array
    """A row for each variable."""
    is_fresh: Array
    """Whether it is from differences at the point, and has not been interpolated since."""
    measured: Array
    x: Array
    value: Array
    """The last one that was, where, and the sum of squares there."""
    scale: Array


@pytree
class Trial:
    x: Array
    reach: Array
    """The step's scaled length. This and the next three are from before any correction."""
    promise: Array
    slope: Array
    expected: Array
    """The residuals, by the model."""
    missed: Point
    """The best that has failed so far."""
    misses: Array
    failures: Array
    """Calls that failed, in a row."""
    pressed: Array
    """The variables that the step took most of the way to a bound."""


@pytree
class Descent:
    point: Point
    model: Model
    radius: Array
    trial: Trial
    stencil: Stencil
    """Round the trial."""
    is_trusted: Array
    """Whether no step from this model has failed."""
    care: Array
    iterations: Array
    """Jacobians measured."""
    pace: Pace
    turns: Array
    is_new: Array
    """Whether it needs a step, and whether the stencil has just been completed."""
    finished: Array
    converged: Array


def begin(x: Array, run: Run) -> Descent:
    """A descent from `x`, which is evaluated first."""
    assert run.residuals is not None
    space, count = run.space, run.residuals.shape[1]
    x, none, no = space.rounded(space.clip(x)), jnp.int32(0), jnp.bool_(False)
    zero, jacobian = jnp.zeros((), space.dtype), jnp.zeros((space.dim, count), space.dtype)
    point = Point(x=x, value=Score.unknown((), space.dtype).value, residuals=jacobian[0])
    steps = differences.usual_steps(x, _LONGEST / 100 * differences.size_of(x, space), no, space)
    stencil = differences.along_axes(differences.empty(space, count), x, steps, no, space)
    model = Model(
        jacobian=jacobian, is_fresh=no, measured=jacobian, x=x, value=point.value, scale=jnp.zeros_like(x)
    )
    trial = Trial(
        x=x,
        reach=zero,
        promise=zero,
        slope=zero,
        expected=point.residuals,
        missed=point,
        misses=none,
        failures=none,
        pressed=x != x,
    )
    return Descent(
        point=point,
        model=model,
        radius=zero,
        trial=trial,
        stencil=replace(stencil, lacks_centre=~no),
        is_trusted=~no,
        care=none,
        iterations=none,
        pace=Pace.fresh(space.dtype),
        turns=no,
        is_new=no,
        finished=no,
        converged=no,
    )


def asked(now: Descent, count: int, space: Space) -> tuple[Array, Array]:
    """A batch of so many rows, and which of them count: the first at least."""
    rows, wanted = differences.asked(now.stencil, now.trial.x, count)
    return space.clip(rows), wanted | (np.arange(count) == 0)


def told(old: Descent, batch: Population, run: Run) -> Descent:
    """After a batch. If it then `turns`, it is still to be `turned`."""
    assert run.residuals is not None
    trial, model, is_judged = old.trial, old.model, old.stencil.lacks_centre
    stencil, complete, row = differences.told(
        old.stencil, run.residuals, batch.score.usable, trial.x, run.space
    )
    found = Point(
        x=run.space.rounded(batch.x[row]), value=batch.score.value[row], residuals=run.residuals[row]
    )
    gain, failed = old.point.value - found.value, is_judged & ~batch.score.usable[row]
    gains, misses = fusion_barrier((is_judged & (gain > 0), is_judged & ~failed & (gain <= 0)))

    # Algorithm 4.1. After a miss, the region ends where a parabola along the step is least.
    ratio, shorter = gain / trial.promise, jnp.clip(trial.slope / (2 * (gain + trial.slope)), 0.1, 0.5)
    radius = jnp.maximum(old.radius, jnp.where(ratio > 0.75, 2, 1) * trial.reach)
    radius = jnp.where((ratio < 0.25) & model.is_fresh, trial.reach / 2, radius)
    radius = jnp.where(gains, radius, old.radius)
    radius = jnp.where(
        misses & model.is_fresh & (trial.misses == 0), jnp.fmin(shorter, 0.5) * trial.reach, radius
    )
    radius = jnp.where(failed, jnp.where(trial.failures < _EXCUSED, 0.8, 0.25) * trial.reach, radius)

    is_nearer = misses & ((trial.misses == 0) | (found.value < trial.missed.value))
    jacobian = jnp.where(model.is_fresh & (trial.misses == 0), model.measured, model.jacobian)
    jacobian = _interpolating(
        jacobian, trial.missed, found, model.scale, (gains | is_nearer) & (trial.misses > 0)
    )
    jacobian = _interpolating(jacobian, old.point, found, model.scale, gains)
    is_measuring = jnp.any(old.stencil.tries > 0) & ~misses & ~failed
    is_slow = gains & ~model.is_fresh & (gain < 1e-3 * old.point.value)
    trial = replace(
        trial,
        x=jnp.where(gains, found.x, trial.x),
        missed=select(is_nearer, found, trial.missed),
        misses=jnp.where(is_nearer, trial.misses + 1, 0),
        failures=jnp.where(failed, trial.failures + 1, 0),
    )
    is_lost = failed & (old.iterations == 0)
    return replace(
        old,
        point=select(gains, found, old.point),
        model=replace(model, jacobian=jacobian, is_fresh=model.is_fresh & ~gains),
        radius=radius,
        trial=trial,
        stencil=stencil,
        is_trusted=jnp.where(gains, ~is_slow, old.is_trusted & ~misses),
        turns=(complete | ~is_measuring) & ~is_lost & ~old.finished,
        is_new=complete & is_measuring,
        finished=old.finished | is_lost,
    )


def turned(old: Descent, interpolates: bool | None, run: Run, needed: Array | bool) -> Descent:
    """With the next trial, or the next differences. Whether it `interpolates` may be left to the budget.

    Under `vmap`, a run that has not `needed` it makes no work for the others, and its result means nothing.
    """
    space, now = run.space, select(old.is_new, _measured(old, run.space), old)
    model, point, trial = now.model, now.point, _trial(now, run.space, needed)
    sizes = jnp.sqrt(jnp.sum(model.jacobian**2, 1))
    rounding = differences.magnitude(point.x, sizes, point.value) * space.eps
    is_stuck = ~(
        trial.promise
        > rounding * jnp.sqrt(point.value / len(point.residuals)) + rounding**2 + 1e-11 * point.value
    )
    is_stale = ~model.is_fresh & (is_stuck | (~now.is_trusted & (trial.misses == 0)))

    # Forward differences in float32 leave the gradient a bias, which no step shows.
    is_exact = now.is_trusted & sizes.any() & ((now.care > _FORWARD) | (space.eps < 1e-10))
    converged = is_stuck & model.is_fresh & (is_exact | (point.value <= rounding**2))
    doubts = is_stuck & model.is_fresh & ~converged
    care = jnp.where(doubts, jnp.where(sizes.any(), now.care + 1, jnp.maximum(now.care + 1, _WIDE)), now.care)
    measures = is_stale | doubts
    jacobians = run.planned // (space.dim + 1)
    is_cheap = (
        (jacobians >= _HASTY[0]) & (jacobians <= _HASTY[1]) if interpolates is None else not interpolates
    )
    x, care, measures = fusion_barrier((jnp.where(measures, point.x, trial.x), care, measures))

    steps = differences.steps_for_residuals(x, sizes, point.value, care > _FORWARD, space)
    # A small share of the trial's own reach costs no accuracy that it needs, and rises above any jitter.
    size = differences.size_of(x, space)
    share = jnp.fmin(0.01 * jnp.sqrt(jnp.maximum(trial.promise, 0)) / sizes, _LONGEST * size)
    steps = jnp.maximum(steps, jnp.where(care >= _WIDE, 0.01 * size, share))
    stencil = differences.along_axes(now.stencil, x, steps, care > _FORWARD, space)
    # A JAX function pays for a lone trial's dead rows, and all runs wait for the one that makes most.
    brings_them = measures | (is_cheap & (now.is_trusted | (interpolates is None)))
    new = replace(
        now,
        model=replace(model, scale=jnp.where(doubts, 0, model.scale)),
        trial=replace(trial, x=x),
        stencil=replace(stencil, lacks_centre=~measures, tries=stencil.tries * brings_them),
        care=care,
        turns=jnp.bool_(False),
        finished=converged | (care > _WIDE),
        converged=converged | (doubts & now.converged) | (doubts & now.is_trusted & sizes.any()),
    )
    sound = jnp.isfinite(
        sizes.sum() + now.radius + trial.promise + trial.slope + trial.reach + (x + steps).sum()
    )
    return select(sound, new, replace(old, turns=jnp.bool_(False), finished=jnp.bool_(True)))


def restart(key: Array, x: Array, space: Space) -> Array:
    """From a uniform point, one to begin at. A bound at 0 says little of a variable's size, and a model is
    flat where a rate or a position is far too large. So half the time, sizes are drawn on a log scale."""
    coin, powers = jnp.split(random.uniform(key, (space.dim + 1,), space.dtype), [1])
    least = space.clip(jnp.zeros_like(x))
    is_sized = differences.free(space) & (True if space.log is None else ~space.log) & (coin < 0.5)
    is_sized &= (abs(least) < 0.01 * abs(x)) & (space.start is None or space.is_box)
    return jnp.where(is_sized, least + (x - least) * 10 ** (-_DECADES * powers), x)


def crawls(now: Descent) -> Array:
    """Whether it goes on steadily, at a rate that would take thousands of iterations to halve the value."""
    return now.pace.is_steady & (now.pace.recent < 3e-4 * now.point.value)


def is_outclassed(now: Descent, run: Run) -> Array:
    """Whether the best point known is far more gains ahead than it has left."""
    lead = now.point.value - run.best.score.value
    return (now.iterations > 5) & (lead > 100 * now.pace.recent) & (lead > 0)


def _interpolating(jacobian: Array, start: Point, end: Point, scale: Array, applies: Array) -> Array:
    """Broyden's update (eq. 11.28): the least change that makes it lead from one point to the other."""
    step = end.x - start.x
    along, error = step * scale**2, end.residuals - start.residuals - matmul(step, jacobian)
    along /= jnp.sum(along * step)
    applies &= jnp.isfinite(along.sum() * error.sum())
    return jnp.where(applies, jacobian + along[:, None] * error[None], jacobian)


def _measured(old: Descent, space: Space) -> Descent:
    """With the stencil's Jacobian."""
    point, last = old.point, old.model
    jacobian, is_first = differences.slopes(old.stencil, point.residuals, space).T, ~last.scale.any()
    # A variable that the residuals hardly feel still moves no more than about its range.
    free, width = differences.free(space), jnp.where(space.width > 0, space.width, 1)
    scale = jnp.maximum(jnp.sqrt(jnp.sum(jacobian**2, 1)), 0.3 * jnp.sqrt(point.value) / width)
    # Moré keeps the largest scale so far. It fades here, or one from a wild start would freeze its variable.
    fading = jnp.fmin(1, (point.value / last.value) ** 0.25)
    scale, s = jnp.maximum(scale, fading * last.scale) * free, point.x - last.x
    radius = old.radius * jnp.fmin(1, jnp.sqrt(jnp.sum((scale * s) ** 2) / jnp.sum((last.scale * s) ** 2)))
    first_radius = jnp.sqrt(jnp.sum((scale * width) ** 2) / jnp.maximum(free.sum(dtype=space.dtype), 1))

    model = Model(
        jacobian=jacobian,
        is_fresh=jnp.bool_(True),
        measured=jacobian,
        x=point.x,
        value=point.value,
        scale=scale,
    )
    gain = jnp.where(old.iterations > 0, last.value - point.value, 0)
    return replace(
        old,
        model=model,
        radius=jnp.where(is_first, first_radius, radius),
        is_trusted=jnp.bool_(True),
        iterations=old.iterations + 1,
        pace=old.pace.after(gain, 0.5),
    )


def _trial(now: Descent, space: Space, needed: Array | bool) -> Trial:
    """A correction of the last miss if that promises a gain, or else a step from the point."""
    model, last = now.model, now.trial
    unit = jnp.where(model.scale > 0, 1 / model.scale, 0)

    def attempt(loop: tuple[Array, Array, Trial]) -> tuple[Array, Array, Trial]:
        corrects = loop[1]
        base, radius = select(corrects, (last.missed, last.reach / 2), (now.point, now.radius))
        # On a bound, such as an amplitude of 0, other variables may lose their effect. So it takes two steps.
        gaps = jnp.stack([space.low - base.x, space.high - base.x])
        bounds = gaps * model.scale[None] * jnp.where(last.pressed, 1, 0.9).astype(gaps.dtype)[None]
        jacobian = jnp.where(model.is_fresh & ~corrects, model.measured, model.jacobian) * unit[:, None]
        hessian = matmul(jacobian, jacobian.T)
        gradient = matmul(jacobian, base.residuals - corrects * last.expected)
        z, change = trust_region.step(hessian, gradient, (bounds[0], bounds[1]), radius, needed)
        is_held = (z != 0)[None] & (z[None] == bounds)
        lands = is_held & last.pressed[None]
        x = jnp.where(lands[0], space.low, jnp.where(lands[1], space.high, base.x + z * unit))
        x, expected = space.rounded(space.clip(x)), base.residuals + matmul(z, jacobian)
        step = replace(
            last,
            x=x,
            reach=jnp.sqrt(jnp.sum(z**2)),
            promise=jnp.where((x != base.x).any(), -2 * change, 0),
            expected=expected,
            slope=2 * jnp.sum(gradient * z),
            misses=jnp.int32(0),
            pressed=is_held.any(0),
        )
        is_done = ~corrects | (now.point.value - jnp.sum(expected**2) > 0.1 * last.promise)
        return is_done, jnp.bool_(False), select(corrects, replace(last, x=x), step)

    corrects = (last.misses > 0) & (last.misses <= _MOST_CORRECTIONS)
    return lax.while_loop(lambda loop: ~loop[0], attempt, (~jnp.asarray(needed), corrects, last))[2]
