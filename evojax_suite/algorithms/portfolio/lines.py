"""Brent-STEP along every axis at once, after Baudiš and Pošík (2015), for a function that is a sum of terms
in one variable each.

"Global line search algorithm hybridized with quadratic interpolation and its extension to separable
functions". Each row changes one variable of the base point, and the base then takes every change that
gained. Its value must be the sum of the changes; where it is not, the search ends.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core.score import Population
from evojax_suite.core.space import Space
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels import ranges

# The most values for a variable, and the sweeps over them all that may go by without a new optimum.
_POINTS, _PATIENCE = 160, 60
_GOLDEN = 0.381966


@pytree
class Lines:
    base: Array
    value: Array
    """The base's, or what it should be if the first row is to measure it."""
    slack: Array
    """By how much that may be wrong."""
    places: Array
    """For each variable, the values that it has had, rising. The unused slots are at the end."""
    rises: Array
    """How much worse than the base each is."""
    counts: Array
    batches: Array
    """The first holds random changes, and the second all of those together."""
    idle: Array
    """Batches since the last gain that was more than a refinement."""
    finished: Array
    variables: Array
    """The one that each row but the first changes."""
    rows: Array
    wanted: Array


def begin(key: Array, rows: int, space: Space) -> Lines:
    """The one search that a run makes, from a uniform point."""
    table, zero, no = jnp.zeros((space.dim, _POINTS), space.dtype), jnp.int32(0), jnp.bool_(False)
    base, other = space.settled(space.sample(key, 2))
    variables = jnp.arange(min(rows - 1, space.dim), dtype=np.int32)
    lines = Lines(
        base=base,
        value=table[0, 0],
        slack=table[0, 0],
        places=table + base[:, None],
        rises=table,
        counts=jnp.ones(space.dim, np.int32),
        batches=zero,
        idle=zero,
        finished=no,
        variables=variables,
        rows=jnp.zeros((rows, space.dim), space.dtype),
        wanted=jnp.zeros(rows, bool),
    )
    return _with_rows(lines, other[variables], (other != base)[variables], ~no)


def advance(key: Array, old: Lines, told: Population, space: Space) -> Lines:
    """Take the rows' values and make the next rows."""
    score, variables, probing = told.score, old.variables, old.batches == 1
    measured = old.wanted[0] & ~probing
    rounding = 100 * space.eps * abs(old.value)
    adds_up = ~old.wanted[0] | (old.batches == 0) | (abs(score.value[0] - old.value) <= old.slack + rounding)
    summable = abs(score.value) < ranges.largest(space.dtype) / (8 * space.dim)
    sound = adds_up & jnp.all((score.feasible & summable) | ~old.wanted)
    value = jnp.where(measured & sound, score.value[0], old.value)

    own = slice(1, len(variables) + 1)
    tried, made = old.rows[own][jnp.arange(len(variables)), variables], old.wanted[own] & sound
    rise = jnp.where(made, score.value[own] - value, 0)
    entered = jax.vmap(_entered)(
        old.places[variables], old.rises[variables], old.counts[variables], tried, rise
    )
    own_places, own_rises = select(made, entered, (old.places[variables], old.rises[variables]))
    gain = jnp.minimum(rise, 0)
    new = replace(
        old,
        base=old.base.at[variables].set(jnp.where(gain < 0, tried, old.base[variables])),
        places=old.places.at[variables].set(own_places),
        rises=old.rises.at[variables].set(own_rises - gain[:, None]),
        counts=old.counts.at[variables].add(made),
        batches=old.batches + 1,
    )
    value += gain.sum()

    # The probe says nothing about the base's value, which the next batch measures.
    slack = jnp.where(probing, ranges.largest(space.dtype) / 2, -0.01 * gain.sum())
    following = (variables + jnp.where(old.batches == 0, 0, len(variables))) % space.dim
    trials, useful, striking = _trials(key, new, following, value, space)
    idle = jnp.where(jnp.any(-gain > striking), 0, old.idle + 1)
    sweeps = idle * len(variables) / space.dim
    exhausted = (old.batches > 0) & ~useful.any() & (idle * len(variables) >= space.dim)
    over = ~sound | (sweeps > _PATIENCE) | exhausted
    new = replace(new, value=value, slack=slack, variables=following, idle=idle, finished=over)
    usual = _with_rows(new, trials, useful, probing | ((gain < 0).sum() > 1) | ~useful.any())

    together = old.base.at[variables].set(jnp.where(made, tried, old.base[variables]))
    probe = replace(
        usual,
        value=value - gain.sum() + rise.sum(),
        slack=1e-3 * abs(rise).sum(),
        rows=jnp.broadcast_to(together, old.rows.shape),
        wanted=jnp.arange(len(old.rows)) == 0,
    )
    return select(old.batches == 0, probe, usual)


def _with_rows(lines: Lines, trials: Array, useful: Array, measure: Array) -> Lines:
    spare = len(lines.rows) - 1 - len(trials)
    changed = jnp.where(
        lines.variables[:, None] == jnp.arange(len(lines.base))[None], trials[:, None], lines.base
    )
    rows = jnp.vstack([lines.base, changed, jnp.broadcast_to(lines.base, (spare, len(lines.base)))])
    return replace(lines, rows=rows, wanted=jnp.pad(jnp.append(measure, useful), (0, spare)))


def _entered(places: Array, rises: Array, count: Array, place: Array, rise: Array) -> tuple[Array, Array]:
    slots = jnp.arange(_POINTS)
    at = jnp.sum((slots < count) & (places < place))
    return tuple(  # type: ignore[return-value]
        jnp.where(slots < at, row, jnp.where(slots == at, new, jnp.roll(row, 1)))
        for row, new in ((places, place), (rises, rise))
    )


def _trials(
    key: Array, lines: Lines, variables: Array, value: Array, space: Space
) -> tuple[Array, Array, Array]:
    """For each of the variables: its next value, whether it has one, and the least gain that is news."""
    t, v, count = lines.places[variables], jnp.maximum(lines.rises[variables], 0), lines.counts[variables]
    rows, slots = jnp.arange(len(t)), jnp.arange(_POINTS)[None]
    used, gaps = slots < count[:, None], t[:, 1:] - t[:, :-1]
    fine = jnp.maximum(4 * space.eps * abs(t), space.eps * 1e-3 * space.width[variables, None])
    if space.integer is not None:
        grain = 1 if space.log is None else jnp.where(space.log[variables, None], jnp.exp(-t), 1)
        fine = jnp.where(space.integer[variables, None], 0.75 * grain, fine)

    # STEP: halve the interval in which the gentlest parabola would reach a value below the best.
    striking = 1e-4 * jnp.sqrt(v).mean(1, where=used) ** 2
    depth = jnp.sqrt(v + striking[:, None])
    difficulty = jnp.where(
        used[:, 1:] & (gaps > 2 * fine[:, :-1]), (depth[:, 1:] + depth[:, :-1]) / gaps, jnp.inf
    )
    easiest = jnp.argmin(difficulty, 1)
    halved = t[rows, easiest] + gaps[rows, easiest] / 2

    # Brent: of the triples that bracket a minimum, take the one whose parabola goes lowest.
    left, right, middle = gaps[:, :-1], gaps[:, 1:], v[:, 1:-1]
    fall, climb = (middle - v[:, :-2]) / left, (v[:, 2:] - middle) / right
    curvature = (climb - fall) / (left + right)
    shift = -(fall + curvature * left) / (2 * curvature)
    brackets = used[:, 2:] & (fall < 0) & (climb > 0) & (jnp.maximum(left, right) > 2 * fine[:, 1:-1])
    lowest = jnp.where(brackets, middle - curvature * shift**2, jnp.inf)
    at = rows, jnp.argmin(lowest, 1)
    golden = _GOLDEN * jnp.where(left[at] > right[at], -left[at], right[at])
    trusted = abs(shift[at]) < 0.5 * jnp.minimum(left[at], right[at])
    vertex = t[:, 1:-1][at] + jnp.where(trusted, shift[at], golden)
    promising = (lowest[at] < -2 * jnp.finfo(space.dtype).eps * abs(value)) | (
        (count % 10 == 0) & (lowest[at] < jnp.inf)
    )

    def settled(trials: Array) -> tuple[Array, Array]:
        trials = space.settled(lines.base.at[variables].set(trials))[variables]
        return trials, ~jnp.any(used & (abs(t - trials[:, None]) < fine / 2), 1) & jnp.isfinite(trials)

    # In order of preference: one random value, the two bounds, Brent's step, and STEP's.
    trials, useful = settled(halved)
    useful &= difficulty.min(1) < jnp.inf
    for offered, due in (
        (vertex, promising),
        (space.high[variables], True),
        (space.low[variables], True),
        (space.sample(key, 1)[0, variables], count == 1),
    ):
        offered, is_new = settled(offered)
        trials, useful = jnp.where(due & is_new, offered, trials), useful | (due & is_new)
    return trials, useful & (count < _POINTS), striking
