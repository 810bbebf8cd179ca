"""A Jacobian of residuals that is good enough for a covariance, even if a simulator's last digits are not.

Each variable is moved several times, to either side in turn. The first step is long, and each later one is
sized by the one before, to change the residuals by a share of their scatter: that is far above any jitter,
and the model is linear so far if a covariance means anything. The last two steps give the slope, and the one
before them its error.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core import bounds, differences
from evojax_suite.core.space import Space
from evojax_suite.core.trees import pytree

# As shares of a variable's size.
_FIRST, _LONGEST = 1e-3, 1e-2


@pytree
class Survey:
    """Differences round a point, along each axis."""

    x: Array
    answers: Array
    """The point's residuals, and then its constraint values."""
    step: Array
    """The next one of each variable."""
    offsets: Array
    rises: Array
    """The last three steps that were answered, the latest first, and how they changed the answers."""
    rounds: Array
    failures: Array
    """For each variable, how many calls were answered, and how many were not."""


def begin(x: Array, answers: Array, is_single: Array, space: Space) -> Survey:
    """If each variable has a single call, that is a forward difference with the usual short step."""
    space, none = bounds.sized_at(x, space), jnp.zeros(space.dim, np.int32)
    short = differences.usual_steps(x, 0.0, jnp.bool_(False), space)
    step = jnp.where(is_single, short, jnp.maximum(short, _FIRST * differences.size_of(x, space)))
    return Survey(
        x=x,
        answers=answers,
        step=_inside(step, x, space),
        offsets=jnp.zeros((3, space.dim), x.dtype),
        rises=jnp.zeros((3, space.dim, len(answers)), x.dtype),
        rounds=none,
        failures=none,
    )


def asked(now: Survey, rows: int, rounds: Array, space: Space) -> tuple[Array, Array]:
    """The next rows, and which of them count if each variable is to have so many answers."""
    is_due, level = _due(now, space)
    chosen = is_due[None] & (jnp.cumsum(is_due, dtype=np.int32)[None] == 1 + np.arange(rows)[:, None])
    return now.x[None] + jnp.where(chosen, now.step[None], 0), chosen.any(1) & (level < rounds)


def told(old: Survey, answers: Array, usable: Array, count: int, space: Space) -> Survey:
    """With the rows' answers, of which the first `count` columns are residuals."""
    is_due, x, space = _due(old, space)[0], old.x, bounds.sized_at(old.x, space)
    rows = jnp.cumsum(is_due, dtype=np.int32) - 1
    is_asked, rows = is_due & (rows < len(answers)), jnp.clip(rows, 0, len(answers) - 1)
    is_answered, rise = is_asked & usable[rows], answers[rows] - old.answers[None]
    offsets = jnp.where(is_answered[None], jnp.vstack([old.step, old.offsets[:2]]), old.offsets)
    rises = jnp.where(is_answered[None, :, None], jnp.vstack([rise[None], old.rises[:2]]), old.rises)

    new = replace(old, offsets=offsets, rises=rises)
    sizes, squares = _lengths(rises[0, :, :count]) / abs(offsets[0]), jnp.sum(old.answers[:count] ** 2)
    magnitude = differences.magnitude(x, jnp.where(offsets[0] != 0, sizes, 0), squares)
    scatter = jnp.sqrt(squares / count)
    aim = jnp.clip(1_000 * _parabola(new, count)[2], scatter / 30, 10 * scatter)
    aim = jnp.where(offsets[2] != 0, aim, scatter / 3)  # until the jitter is known
    aim = jnp.maximum(aim, max(space.eps**0.5, 1e4 * space.eps) * magnitude)
    step = jnp.fmin(aim / sizes, _LONGEST * differences.size_of(x, space))
    step *= 1 - 0.15 * (old.rounds % 3).astype(x.dtype)  # so that three steps in a row differ
    step = jnp.where(is_answered, step, differences.NEARER * abs(old.step))
    step = -jnp.sign(old.step) * jnp.maximum(step, 4 * space.eps * abs(x))
    return replace(
        new,
        step=jnp.where(is_asked, _inside(step, x, space), old.step),
        rounds=old.rounds + is_answered,
        failures=old.failures + (is_asked & ~is_answered),
    )


def slopes(done: Survey, count: int, space: Space) -> tuple[Array, Array]:
    """A row for each variable, and the relative error to expect in its first `count` columns."""
    (slope, bend, jitter), (a, b, _) = _parabola(done, count), done.offsets
    sizes, size = _lengths(slope[:, :count]), differences.size_of(done.x, bounds.sized_at(done.x, space))
    rounding = space.eps * differences.magnitude(done.x, sizes, jnp.sum(done.answers[:count] ** 2))
    # The two sides differ by the first order of the step, and the parabola is wrong by the second.
    curved = jnp.where(b != 0, (_lengths(bend[:, :count]) * (a - b) / sizes) ** 2, abs(a) / size)
    return slope, (rounding + jitter) / (sizes * abs(a)) + curved


def reach(now: Survey, space: Space) -> Array:
    """How near a bound or a constraint must be to count as met."""
    step = abs(jnp.where(now.rounds > 0, now.offsets[0], now.step))
    return jnp.minimum(step, _FIRST * differences.size_of(now.x, bounds.sized_at(now.x, space)))


def _parabola(now: Survey, count: int) -> tuple[Array, Array, Array]:
    """Through the point and two steps: its slope, its bend, and the jitter for which it misses the third."""
    (a, b, c), rises = now.offsets[..., None], now.rises
    first, has_two = jnp.where(a != 0, rises[0] / a, 0), (a != 0) & (b != 0) & (a != b)
    bend = jnp.where(has_two, (rises[1] / b - first) / (b - a), 0)
    slope = first - a * bend
    weights = 1 + (abs(c * (c - b) / a) + abs(c * (c - a) / b)) / abs(a - b)
    misses = jnp.where(has_two & (c != 0), (rises[2] - c * (slope + c * bend)) / weights, 0)
    return slope, bend, _lengths(misses[:, :count])


def _due(now: Survey, space: Space) -> tuple[Array, Array]:
    """The variables that have had the fewest answers, and how many. A few failures count as one."""
    levels = jnp.where(differences.free(space), now.rounds + now.failures // differences.TRIES, 2**30)
    return levels == levels.min(), levels.min()


def _inside(step: Array, x: Array, space: Space) -> Array:
    """To the other side if this one has no room, and as the function will see it."""
    step = jnp.sign(step) * jnp.minimum(abs(step), (space.high - space.low) / 4)
    step = jnp.where((x + step >= space.low) & (x + step <= space.high), step, -step)
    return space.rounded(space.clip(x + step)) - x


def _lengths(rows: Array) -> Array:
    return jnp.sqrt(jnp.sum(rows**2, 1))
