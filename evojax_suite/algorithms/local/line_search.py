"""A line search by quadratic interpolation (Nocedal and Wright 2006, section 3.5).

A gradient costs an evaluation for each variable and a trial only one, so without constraints it goes on
until it is near the line's minimum. A trial whose call fails says nothing of the line, so the next one is
close by. Only after a few such does the search back away.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.algorithms.local.subproblem import Step
from evojax_suite.core.score import Score
from evojax_suite.core.space import Space
from evojax_suite.core.trees import pytree, select, take
from evojax_suite.kernels import ranges
from evojax_suite.kernels.fusion import fusion_barrier

_MOST_TRIES, _EXCUSED = 10, 2


@pytree
class Point:
    x: Array
    score: Score
    limits: Array
    """Each constraint's value."""


@pytree
class Line:
    z: Array
    direction: Array
    """The full step, in the coordinates of z and of x."""
    weights: Array
    """Of the value and of each constraint's violation, in the merit."""
    merit: Array
    slope: Array
    """The merit and its derivative at length 0."""
    length: Array
    """The next to try, as a share of the full step."""
    longest: Array
    exact: Array
    """Whether to look for the minimum, or else take the first gain."""
    tries: Array
    failures: Array
    best: Point
    best_length: Array
    """0 until a trial has gained."""
    best_merit: Array


class Lesson(NamedTuple):
    """What a search, and the gradients at its two ends, teach a Hessian."""

    step: Array
    """In z, or for a line that bends, in ranges. Zeros if there is nothing to learn."""
    length: Array
    """As a share of the full step."""
    change: Array
    """Of the Lagrangian's gradient."""
    slopes: Array
    is_first: Array
    is_constrained: Array
    held: Array
    """How many variables are within that step of a bound."""


def idle(point: Point) -> Line:
    """Before the first search."""
    zero, nowhere = jnp.zeros((), point.x.dtype), jnp.zeros_like(point.x)
    return Line(
        z=nowhere,
        direction=nowhere,
        weights=jnp.zeros(1 + len(point.limits), zero.dtype),
        merit=zero,
        slope=zero,
        length=zero,
        longest=zero,
        exact=jnp.bool_(False),
        tries=jnp.int32(0),
        failures=jnp.int32(0),
        best=point,
        best_length=zero,
        best_merit=zero,
    )


def opened(last: Line, point: Point, step: Step, exact: Array, bends: bool, space: Space) -> Line:
    """A search from `point`. One that `bends` goes on along the bounds, and any other stops at the first."""
    direction, longest = step.direction, jnp.asarray(1e6, point.x.dtype)
    if not bends:
        room = jnp.where(direction > 0, space.high - point.x, space.low - point.x)
        longest = jnp.clip(
            jnp.where((direction != 0) & (room != 0), room / direction, jnp.inf).min(), 1, longest
        )
    width = jnp.where(space.width > 0, space.width, 1)
    reach, before = (
        jnp.sqrt(jnp.sum((each / width) ** 2)) for each in (direction, last.best_length * last.direction)
    )
    # A Hessian that is still mostly guessed may ask for far more than the last step could bear.
    trusted = jnp.where(before > 0, 3 * before, 0.1)
    length = jnp.where(exact & (reach > trusted), trusted / reach, 1)
    merit, longest = _merit(point, step.weights), jnp.where(exact, longest, 1)
    return replace(
        idle(point), z=step.z, direction=direction, weights=step.weights, merit=merit, slope=step.slope,
        length=length, longest=longest, exact=exact, best_merit=merit,
    )  # fmt: skip


def single(line: Line, step: Array) -> Line:
    """A search that tries only this step, and takes any gain."""
    return replace(line, direction=step, slope=0 * line.slope, tries=line.tries + (_MOST_TRIES - 1))


def asked(line: Line, x: Array, rows: int) -> Array:
    """The next trial, and in the other rows longer and shorter ones."""
    return x + _lengths(line, rows)[:, None] * line.direction[None]


def told(old: Line, rows: Point, trials: int, noise: Array) -> tuple[Line, Array]:
    """After so many rows' values, and whether the search is over."""
    rows, lengths = take(rows, slice(trials)), _lengths(old, trials)
    merits, largest = _merit(rows, old.weights), ranges.largest(lengths.dtype)
    gains = merits < jnp.minimum(old.best_merit, old.merit + 1e-4 * lengths * old.slope)  # eq. 3.4
    chosen: Array | int = 0
    if trials > 1:  # the best that gains, or else the shortest that did not fail
        shortest = jnp.where(merits < largest, lengths, largest)
        chosen = jnp.argmin(jnp.where(gains.any(), jnp.where(gains, merits, jnp.inf), shortest))
    length, merit, gained = fusion_barrier((lengths[chosen], merits[chosen], gains.any()))
    new = select(gained, replace(old, best=take(rows, chosen), best_length=length, best_merit=merit), old)

    bend = merit - old.merit - old.slope * length
    ratio = jnp.where(bend > 0, -old.slope * length / (2 * bend), jnp.inf)  # eq. 3.58
    ratio = jnp.where(gained, jnp.minimum(ratio, 10), jnp.clip(ranges.finite(ratio), 0.1, 0.5))
    excused = (merit >= largest) & (old.failures < _EXCUSED)
    following = jnp.minimum(length * jnp.where(excused, 0.85, ratio), old.longest)
    near = (following > length / 1.4) & (following < length * 1.4)
    hopeless = -old.slope * following <= noise
    over = jnp.where(gained, near | ~old.exact, (old.best_length > 0) | hopeless)
    over = (over | (old.tries + 1 >= _MOST_TRIES)) & ~excused
    return replace(new, length=following, tries=old.tries + ~excused, failures=old.failures + excused), over


def _lengths(line: Line, rows: int) -> Array:
    order = np.arange(rows)
    factors = 2.0 ** np.clip(np.where(order % 3 == 2, (order + 1) / 3, order // 3 - order), -60, 60)
    lengths = line.length * jnp.asarray(factors, line.length.dtype)
    return jnp.where(
        lengths > line.longest,
        line.longest * jnp.asarray(1 - 0.5 / (order + 1) ** 0.5, lengths.dtype),
        lengths,
    )


def _merit(point: Point, weights: Array) -> Array:
    largest = ranges.largest(weights.dtype)
    merit = weights[0] * point.score.value + jnp.sum(weights[1:] * jnp.maximum(point.limits, 0), -1)
    return jnp.where(point.score.usable & (merit < largest), jnp.maximum(merit, -largest), largest)
