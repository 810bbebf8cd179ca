"""One descent by sequential quadratic programming. Without constraints it is BFGS within bounds.

Equation numbers are those of Nocedal and Wright (2006), "Numerical optimization". A descent alternates
between a stencil of finite differences and a line search, a point at a time. Its Hessian is that of dense.py
or of limited.py.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_suite.algorithms.local import inside, restoration, subproblem
from evojax_suite.algorithms.local import line_search as lines
from evojax_suite.algorithms.local.dense import Dense
from evojax_suite.algorithms.local.limited import Limited
from evojax_suite.algorithms.local.line_search import Lesson, Line, Point
from evojax_suite.algorithms.local.pace import Pace
from evojax_suite.core import differences
from evojax_suite.core.differences import Stencil
from evojax_suite.core.score import Population, Score
from evojax_suite.core.space import Space
from evojax_suite.core.state import Run, bounded_constraints
from evojax_suite.core.trees import pytree, select, take
from evojax_suite.kernels import ranges
from evojax_suite.kernels.fusion import fusion_barrier
from evojax_suite.kernels.linalg import matmul

# Each failed line search makes the gradient more careful: forward differences, central ones, then wider ones.
_FROM_A_MODEL, _FORWARD, _CENTRAL, _WIDE = -1, 0, 1, 2
# A value comes from many operations, each rounded.
_ROUNDINGS = 20
_KINKED = 0.05


@pytree
class Descent:
    point: Point
    slopes: Array
    """The gradient, with the constraints' beneath it."""
    hessian: Dense | Limited
    multipliers: Array
    step: Array
    """The last step, if the Hessian is still to learn from it: see `Lesson`."""
    stencil: Stencil
    line: Line
    correction: inside.Correction | None
    """With `keep_feasible`."""
    searching: Array
    """Whether the rows are the line search's, and not the stencil's."""
    care: Array
    restorations: Array
    """Steps that have sought only feasibility, at the end."""
    iterations: Array
    pace: Pace
    rise: Array
    """Of the value, in the last step."""
    kinks: Array
    """A fading mean of how far such rises are from what the slopes at both ends imply, as a share."""
    finished: Array


def begin(x: Array, hessian: Dense | Limited, run: Run) -> Descent:
    """A descent from `x`, which is evaluated first."""
    space, count = run.space, 1 if run.constraints is None else run.constraints.shape[1]
    x, zero, no = space.rounded(space.clip(x)), jnp.int32(0), jnp.bool_(False)
    nothing, steps = jnp.zeros(count, space.dtype), differences.usual_steps(x, 0.0, no, space)
    point = Point(x=x, score=Score.unknown((), space.dtype), limits=nothing)
    stencil = differences.along_axes(differences.empty(space, 1 + count), x, steps, no, space)
    return Descent(
        point=point,
        slopes=jnp.zeros((1 + count, space.dim), space.dtype),
        hessian=hessian,
        multipliers=nothing,
        step=jnp.zeros_like(x),
        stencil=replace(stencil, lacks_centre=~no),
        line=lines.idle(point),
        correction=None if run.skipped is None else inside.none(nothing),
        searching=no,
        care=zero,
        restorations=zero,
        iterations=zero,
        pace=Pace.fresh(space.dtype),
        rise=jnp.zeros((), space.dtype),
        kinks=jnp.zeros((), space.dtype),
        finished=no,
    )


def from_known(old: Descent, score: Score, limits: Array | None) -> Descent:
    """A descent that has just begun, and need not evaluate its first point."""
    point = replace(old.point, score=score, limits=_limits(score, limits))
    return replace(old, point=point, stencil=replace(old.stencil, lacks_centre=jnp.bool_(False)))


def from_model(old: Descent, gradient: Array, factor: Array, inverse: Array) -> Descent:
    """The same, with a model's gradient and Hessian for its first step. It is still to be `turned`."""
    slopes, care = jnp.vstack([gradient, old.slopes[1:]]), jnp.int32(_FROM_A_MODEL)
    hessian = Dense(factor=factor, inverse=inverse)
    return replace(old, slopes=slopes, hessian=hessian, care=care, iterations=jnp.int32(1))


def measured(whole: Descent, batch: Population, run: Run, constrained: bool) -> tuple[Descent, Array]:
    """After a batch of the stencil, and whether that has completed a gradient."""
    old = _needed(whole, constrained)
    rows = _points(old, batch, run)
    values = rows.score.value
    if old.correction is not None:  # round a point that has no value, none is missed
        values = jnp.where(
            inside.is_outside(select(old.stencil.lacks_centre, rows.score[0], old.point.score)), 0, values
        )
    answers = jnp.hstack([values[:, None], rows.limits])
    stencil, complete, centre = differences.told(
        old.stencil, answers, rows.score.usable, old.point.x, run.space
    )
    point = select(old.stencil.lacks_centre, take(rows, centre), old.point)
    new = replace(old, stencil=stencil, point=point, finished=~point.score.usable)
    return _restored(new, old, whole), complete & ~new.finished


def searched(
    whole: Descent, batch: Population, trials: int, run: Run, constrained: bool
) -> tuple[Descent, Array]:
    """After so many lengths of the line search, and whether the next step can use the same gradients."""
    old = _needed(whole, constrained)
    rows = _points(old, batch, run)
    new, same_slopes = _searched(old, rows, trials, run)
    if old.correction is not None:
        correction, is_due = inside.corrected(
            old.correction, old.line, old.point, take(rows, 0), old.slopes, old.multipliers, run.space
        )
        is_due &= new.line.best_length == 0
        new = replace(new, correction=select(new.searching, old.correction, inside.none(old.multipliers)))
        new, same_slopes = select(is_due, replace(old, correction=correction), new), same_slopes | is_due
    return _restored(new, old, whole), same_slopes & ~new.finished


def turned(whole: Descent, is_new: Array, run: Run, constrained: bool, needed: Array | bool) -> Descent:
    """With a line search along the solution of the quadratic program. `is_new` says that the gradient is.

    Under `vmap`, a run that has not `needed` it makes no work for the others, and its result means nothing.
    """
    old, space = _needed(whole, constrained), run.space
    now = select(is_new, _learnt(old, space), old)
    if constrained:
        step = _within_constraints(now, run, needed)
    else:
        step = now.hessian.within_bounds(now.point.x, now.slopes[0], space, needed)
    line = lines.opened(now.line, now.point, step, ~_is_constrained(now), now.hessian.bends, space)
    if run.equalities is not None:
        is_lottery = restoration.is_down_to_luck(now.point, now.slopes, now.restorations, run)
        line = select(
            is_lottery, lines.single(line, line.direction + restoration.nudge(now.point.x, run)), line
        )
    new = replace(now, multipliers=step.multipliers, line=line, searching=jnp.bool_(True))
    # Whatever is not finite in the gradient or z is not in the slope or the direction either.
    sums = (step.direction + now.slopes.sum(0)).sum() + step.weights.sum() + step.multipliers.sum()
    sound = jnp.isfinite(now.hessian.total() + sums + step.slope + line.merit)
    return _restored(select(sound, new, replace(old, finished=jnp.bool_(True))), old, whole)


def asked(now: Descent, count: int, trials: int, space: Space) -> tuple[Array, Array]:
    """A batch of so many rows, and which of them count."""
    rows, wanted = select(
        now.searching,
        (lines.asked(now.line, now.point.x, count), jnp.arange(count) < trials),
        differences.asked(now.stencil, now.point.x, count, now.hessian.basis),
    )
    return space.clip(rows), wanted


def is_outclassed(now: Descent, run: Run) -> Array:
    """Whether, between two iterations, the best point known is far more gains ahead than it has left."""
    lead = now.line.best_merit - run.best.score.value
    under_way = now.iterations > jnp.minimum(0.3 * differences.free(run.space).sum(), 20) + 2
    settled = ~now.searching & under_way & (now.line.weights[0] > 0)
    return settled & run.best.score.feasible & (lead > 30 * now.pace.recent) & (lead > 0)


def crawls(now: Descent) -> Array:
    """Whether it goes on steadily among kinks or noise. On a smooth function nothing would do better."""
    return now.pace.is_steady & (now.kinks > _KINKED) & (now.iterations > now.hessian.patience)


def has_converged(now: Descent, space: Space) -> Array:
    """Whether it has finished where its last step promised no more than the noise could hide."""
    return now.finished & now.point.score.feasible & (abs(now.line.slope) <= 1e3 * _noise(now, space))


def _limits(score: Score, constraints: Array | None) -> Array:
    """Without each constraint's own value, their summed violation stands for one."""
    if constraints is None:
        return bounded_constraints(jnp.where(score.usable, score.penalty, 0))[..., None]
    return constraints


def _points(now: Descent, batch: Population, run: Run) -> Point:
    limits = _limits(batch.score, run.constraints)[:, : len(now.multipliers)]
    return Point(x=run.space.rounded(batch.x), score=batch.score, limits=limits)


def _needed(now: Descent, constrained: bool) -> Descent:
    """Unless `constrained`, with no room for constraints, so that nothing is compiled for them."""
    if constrained:
        return now
    line, best = now.line, replace(now.line.best, limits=now.line.best.limits[:0])
    return replace(
        now,
        point=replace(now.point, limits=now.point.limits[:0]),
        slopes=now.slopes[:1],
        multipliers=now.multipliers[:0],
        stencil=replace(now.stencil, table=now.stencil.table[:, :1]),
        line=replace(line, weights=line.weights[:1], best=best),
        restorations=jnp.int32(0),
    )


def _restored(new: Descent, old: Descent, whole: Descent) -> Descent:
    """With that room again. `old` is what was `_needed` of `whole`."""

    def padded(new: Array, old: Array, whole: Array) -> Array:
        if new is old or not new.size:
            return whole
        missing = [(0, full - own) for full, own in zip(whole.shape, new.shape, strict=True)]
        return new if new.shape == whole.shape else jnp.pad(new, missing)

    return jax.tree.map(padded, new, old, whole)


def _learnt(old: Descent, space: Space) -> Descent:
    """With the new gradients, and a Hessian that has learnt from them."""
    slopes = old.hessian.slopes(old.stencil, jnp.append(old.point.score.value, old.point.limits), space)
    change, gaps = slopes - old.slopes, jnp.minimum(old.point.x - space.low, space.high - old.point.x)
    lesson = Lesson(
        step=old.step,
        length=old.line.best_length,
        change=change[0] + matmul(old.multipliers, change[1:]),  # eq. 18.13
        slopes=slopes,
        is_first=old.iterations == 0,
        is_constrained=_is_constrained(old),
        held=jnp.sum((gaps <= abs(old.line.best_length * old.line.direction)) & differences.free(space)),
    )
    move = old.step * space.width if old.hessian.bends else old.line.best_length * old.line.direction
    before, after = jnp.sum(old.slopes[0] * move), jnp.sum(slopes[0] * move)
    kink = jnp.fmin(abs(old.rise - (before + after) / 2) / abs(before), 1)  # the trapezoid rule's error
    return replace(
        old,
        slopes=slopes,
        kinks=old.kinks + (kink - old.kinks) / 10,
        hessian=old.hessian.learnt(lesson, space),
        step=jnp.zeros_like(old.step),
        iterations=old.iterations + ~_is_outside(old),
    )


def _within_constraints(now: Descent, run: Run, needed: Array | bool) -> subproblem.Step:
    point, restoring = now.point, now.restorations > 0
    aims, program = point.limits, now.hessian.program(point.x, now.slopes, run.space, needed)
    if now.correction is not None:
        aims = inside.aims(point, now.slopes, now.stencil, now.correction)
        program = inside.restrained(program, now.correction)
    aims += jnp.where(restoring, restoration.inset(point, now.slopes, now.restorations, run), 0)
    return subproblem.within_constraints(
        program, point.limits, aims, now.line.weights, restoring | _is_outside(now)
    )


def _searched(old: Descent, rows: Point, trials: int, run: Run) -> tuple[Descent, Array]:
    space, noise = run.space, _noise(old, run.space)
    line, over = lines.told(old.line, rows, trials, noise * old.line.weights[0])
    moved = over & (line.best_length > 0)
    point, gain = select(moved, line.best, old.point), line.merit - line.best_merit
    resolution = space.eps * jnp.maximum(abs(point.x), 1e-3 * space.width)
    felt = (gain > noise * line.weights[0]) & jnp.any(abs(point.x - old.point.x) > resolution)
    # Each array that is written would compile all of the above again.
    over, moved, gain, failed = fusion_barrier((over, moved, gain, over & ~(moved & felt)))

    care = jnp.where(failed, old.care + 1, jnp.where(over, jnp.maximum(old.care, _FORWARD), old.care))
    is_late = (run.left <= space.dim + restoration.MOST_STEPS) & ~_is_outside(old)  # where rows are free
    ending = (care > _WIDE) | (over & is_late) | (old.restorations > 0)
    restorations = old.restorations + (over & ending & ~point.score.feasible & bool(point.limits.size))
    restoring = over & (restorations > old.restorations)
    is_lottery = restoration.is_down_to_luck(point, old.slopes, restorations, run)
    most = jnp.where(is_lottery, restoration.MOST_NEIGHBOURS, restoration.MOST_STEPS)
    finished = over & jnp.where(restoring, restorations > most, (care > _WIDE) | (old.restorations > 0))

    # R suits the differences once it has met every direction, and its steps are about right.
    overshoot = jnp.where(moved, jnp.minimum(line.best_length, 1), 1)
    learnt = (old.iterations > differences.free(space).sum()) & (overshoot > 0.03)
    whiten = learnt & ~_is_constrained(old) & point.score.feasible
    noise = jnp.where(whiten, noise, overshoot * _value_noise(point.score, space))
    noise *= jnp.where(care >= _WIDE, 1e4, jnp.where(care == _CENTRAL, 10, 1))
    x, noise, central, whiten = fusion_barrier((point.x, noise, care > _FORWARD, whiten))
    step = line.best_length * line.z
    if old.hessian.bends:
        step = (x - old.point.x) / jnp.where(space.width > 0, space.width, 1)
    new = replace(
        old,
        point=point,
        step=jnp.where(moved & ~failed & (line.weights[0] > 0), step, 0),
        stencil=old.hessian.stencil(old.stencil, x, noise, central, whiten, space),
        line=line,
        searching=~over,
        care=care,
        restorations=restorations,
        pace=select(over, old.pace.after(gain, 0.2), old.pace),
        rise=jnp.where(
            moved & ~_is_outside(old), ranges.finite(point.score.value - old.point.score.value), 0
        ),
        finished=finished,
    )
    return new, restoring & ((restorations % 4 != 0) | is_lottery)


def _is_constrained(now: Descent) -> Array:
    return jnp.any(now.point.limits != 0) | jnp.any(now.slopes[1:] != 0)


def _is_outside(now: Descent) -> Array:
    return jnp.bool_(False) if now.correction is None else inside.is_outside(now.point.score)


def _noise(now: Descent, space: Space) -> Array:
    """The value's rounding error, and what the point's rounding does to it."""
    moved = _ROUNDINGS * space.eps * jnp.sum(abs(now.slopes[0] * now.point.x))
    return _value_noise(now.point.score, space) + moved


def _value_noise(score: Score, space: Space) -> Array:
    eps, value = jnp.asarray(jnp.finfo(space.dtype).eps), jnp.where(inside.is_outside(score), 0, score.value)
    if space.narrow:  # a host function may compute in its points' width
        eps = jnp.where(lax.reduce_precision(value, 8, 23) == value, np.finfo(np.float32).eps, eps)
    return _ROUNDINGS * eps * abs(value)
