"""What a descent needs where the function has no value outside its constraints: `keep_feasible`.

It keeps a stencil's reach away from them. A step along a curved one ends outside, which costs nothing and
shows the curve. The step is then found again with so much less room: a second-order correction (Nocedal and
Wright 2006, "Numerical optimization", section 15.6).
"""

import jax.numpy as jnp
from jax import Array

from evojax_suite.algorithms.local.line_search import Line, Point
from evojax_suite.algorithms.local.subproblem import Program
from evojax_suite.core.differences import Stencil
from evojax_suite.core.score import Score
from evojax_suite.core.space import Space
from evojax_suite.core.trees import pytree
from evojax_suite.kernels import ranges
from evojax_suite.kernels.linalg import matmul

_MOST_CORRECTIONS = 20


@pytree
class Correction:
    curve: Array
    """The room that each constraint gives up."""
    share: Array
    """Of the gradient, for a step short enough that this will do."""
    count: Array


def none(limits: Array) -> Correction:
    """For a new gradient's first step."""
    return Correction(curve=jnp.zeros_like(limits), share=jnp.ones((), limits.dtype), count=jnp.int32(0))


def is_outside(score: Score) -> Array:
    """Whether a point has its constraints' values and none of its own."""
    return score.usable & ~score.feasible & (score.value >= ranges.largest(score.value.dtype))


def aims(point: Point, slopes: Array, stencil: Stencil, correction: Correction) -> Array:
    """The constraints' values for the quadratic program. A point that is already nearer need not back away,
    and once forward differences have done what they can, it goes all the way."""
    margin = 2 * (abs(slopes[1:]) * abs(stencil.offsets).max(0)[None]).max(1)
    limits = point.limits + 0.01 * jnp.maximum(point.limits, 0) * is_outside(point.score)
    is_met = (point.limits <= 0) & ~is_outside(point.score)
    margin = jnp.where(is_met, jnp.minimum(margin, -limits), margin * is_outside(point.score))
    margin = jnp.where(stencil.central & is_met, 0, margin)
    return limits + margin + correction.curve


def restrained(program: Program, correction: Correction) -> Program:
    """The program for a Hessian that is so much stiffer. A share of a long step would point the wrong way."""

    def solve(gradient: Array, normals: Array, room: Array) -> tuple[Array, Array]:
        z, multipliers = program.solve(correction.share * gradient, normals, room)
        return z, multipliers / correction.share

    return program._replace(solve=solve)


def corrected(
    old: Correction, line: Line, point: Point, trial: Point, slopes: Array, multipliers: Array, space: Space
) -> tuple[Correction, Array]:
    """After the line's trial, and whether that lay outside, so that the step is to be found again."""
    jacobian, width = slopes[1:], jnp.where(space.width > 0, space.width, 1)
    curve = trial.limits - point.limits - matmul(jacobian, trial.x - point.x)
    curve = jnp.maximum(1.3 * curve, 0) + jnp.where(trial.limits > 0, old.curve / 2, 0)
    # A shorter step needs less, and it must still go downhill, and mostly along the constraint.
    downhill = (matmul(multipliers, old.curve) - line.slope) / matmul(multipliers, curve)
    reach = jnp.sqrt(jnp.sum((jacobian * width[None]) ** 2, 1) * jnp.sum((line.direction / width) ** 2))
    along = jnp.where((trial.limits > 0) & (curve > 0), reach / curve, jnp.inf).min()
    along = jnp.maximum(
        along, jnp.where(trial.limits > 0, 2 * jnp.sqrt(abs(point.limits) / curve), jnp.inf).min()
    )
    share = jnp.fmin(0.7 * downhill, 0.4 * along)
    share = jnp.clip(share, 0.05, jnp.where(old.count < 3, 1, 0.5))
    new = Correction(curve=share**2 * curve, share=share * old.share * line.length, count=old.count + 1)
    is_due = is_outside(trial.score) & ~is_outside(point.score) & (old.count < _MOST_CORRECTIONS)
    return new, is_due
