"""Brent-STEP along every axis at once, after Baudiš and Pošík (2015), for a function that is a sum of terms
in one variable each.

"Global line search algorithm hybridized with quadratic interpolation and its extension to separable
functions". Each row changes one variable of the base point, and the base then takes every change that
gained. Its value must be the sum of the changes; where it is not, the search ends. A value whose call
fails is tried again a hair's breadth away, and in the end is taken to be as bad as its neighbours.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.algorithms.portfolio.part import TABLE_LIMIT, Part, Turn
from evojax_suite.algorithms.portfolio.schedule import Stage, Verdict
from evojax_suite.core.score import Score
from evojax_suite.core.space import Space
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels import ranges

# The most values for a variable, and the sweeps over them all that may go by without a new optimum.
_POINTS, _PATIENCE = 160, 60
_TRIES = 4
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
    failures: Array
    """How often each one's next value has failed."""
    idle: Array
    """Batches since the last gain that was more than a refinement."""
    variables: Array
    trials: Array
    useful: Array
    """For each row but the first: the variable that it changes, to what, and whether that is new."""
    measures: Array
    """Whether the first row, which is the base, is to be evaluated."""


class LineSearches(Part[Lines]):
    name, stages = "lines", (Stage.LINES,)
    seldom, rare = (), ("learn",)

    def suits(self, run: Run) -> bool:
        space = run.space
        is_plain = (
            space.choice is None
            and not space.permutations
            and run.constraints is None
            and run.residuals is None
        )
        return space.dim <= TABLE_LIMIT and space.is_box and is_plain

    def blank(self, turn: Turn) -> Lines:
        """From the best point, whose value is known."""
        space, base = turn.space, turn.space.settled(turn.schedule.origin)
        table = jnp.zeros((space.dim, _POINTS), space.dtype)
        variables = jnp.arange(min(turn.rows - 1, space.dim), dtype=np.int32)
        trials = space.settled(space.sample(turn.key, 1)[0])[: len(variables)]
        return Lines(
            base=base,
            value=turn.run.best.score.value,
            slack=table[0, 0],
            places=table + base[:, None],
            rises=table,
            counts=jnp.ones(space.dim, np.int32),
            failures=jnp.zeros(space.dim, np.int32),
            idle=jnp.int32(0),
            variables=variables,
            trials=trials,
            useful=trials != base[: len(variables)],
            measures=~is_summable(turn.run.best.score, space),
        )

    def propose(self, state: Lines, turn: Turn) -> tuple[Lines, Array, Array]:
        measures = state.measures | ~state.useful.any()
        space, variables = turn.space, state.variables
        hair = state.failures[variables].astype(space.dtype) * 16 * space.eps
        trials = state.trials + hair * (space.centre[variables] - state.trials)
        return state, *batch(state.base, variables, trials, state.useful, measures, turn.rows)

    def learn(self, state: Lines, turn: Turn) -> tuple[Lines, Verdict]:
        old, space, score, variables = state, turn.space, turn.told.score, state.variables
        measured, rounding = score.usable[0], 100 * space.eps * abs(old.value)
        adds_up = ~measured | (abs(score.value[0] - old.value) <= old.slack + rounding)
        sound = (
            adds_up
            & jnp.all(is_summable(score, space) | ~score.usable)
            & (measured | ~score.evaluated[0] | is_summable(turn.run.best.score, space))
        )
        value = jnp.where(measured & sound, score.value[0], old.value)

        own = slice(1, len(variables) + 1)
        failures = jnp.where(score.usable[own], 0, old.failures[variables] + score.evaluated[own]) % _TRIES
        made = score.evaluated[own] & sound & (failures == 0)
        rise = jnp.where(made, score.value[own] - value, 0)
        tables = old.places[variables], old.rises[variables]
        rise = jnp.where(made & ~score.usable[own], _beside(*tables, old.counts[variables], old.trials), rise)
        places, rises = select(
            made, jax.vmap(_entered)(*tables, old.counts[variables], old.trials, rise), tables
        )
        gain = jnp.minimum(rise, 0)
        new = replace(
            old,
            base=_put(old.base, variables, jnp.where(gain < 0, old.trials, old.base[variables])),
            value=value + gain.sum(),
            slack=-0.01 * gain.sum(),
            places=_put(old.places, variables, places),
            rises=_put(old.rises, variables, rises - gain[:, None]),
            counts=_put(old.counts, variables, old.counts[variables] + made),
            failures=_put(old.failures, variables, failures),
            variables=(variables + len(variables)) % space.dim,
            measures=(gain < 0).sum() > 1,
        )

        trials, useful, striking = _trials(turn.key, new, space)
        idle = jnp.where(jnp.any(-gain > striking), 0, old.idle + 1)
        sweeps = idle * len(variables) / space.dim
        over = ~sound | (sweeps > _PATIENCE) | (~useful.any() & (sweeps >= 1))
        return replace(new, trials=trials, useful=useful, idle=idle), Verdict(over=over)


def batch(
    base: Array, variables: Array | np.ndarray, trials: Array, useful: Array, measures: Array, rows: int
) -> tuple[Array, Array]:
    """The base, then a row for each changed variable, and then padding; and which of them count."""
    spare = rows - 1 - len(trials)
    changed = jnp.where(variables[:, None] == np.arange(len(base)), trials[:, None], base)
    x = jnp.vstack([base, changed, jnp.broadcast_to(base, (spare, len(base)))])
    return x, jnp.pad(jnp.append(measures, useful), (0, spare))


def is_summable(score: Score, space: Space) -> Array:
    """Whether a value's differences from others like it can be added up."""
    return score.feasible & (abs(score.value) < ranges.largest(space.dtype) / (8 * space.dim))


def _put(table: Array, variables: Array, rows: Array) -> Array:
    """With these rows for the variables. They follow each other round, which spares a CPU a slow scatter."""
    if len(rows) == len(table):
        return rows
    place = (jnp.arange(len(table)) - variables[0]) % len(table)
    return select(place < len(rows), rows[jnp.minimum(place, len(rows) - 1)], table)


def _beside(places: Array, rises: Array, counts: Array, trials: Array) -> Array:
    """For each variable, the higher rise of the two values that its trial lies between."""
    slots = jnp.arange(_POINTS)[None]
    at = jnp.sum((slots < counts[:, None]) & (places < trials[:, None]), 1, keepdims=True)
    return rises.max(1, where=(slots < counts[:, None]) & ((slots == at) | (slots == at - 1)), initial=0)


def _entered(places: Array, rises: Array, count: Array, place: Array, rise: Array) -> tuple[Array, Array]:
    slots = jnp.arange(_POINTS)
    at = jnp.sum((slots < count) & (places < place))
    return tuple(  # type: ignore[return-value]
        jnp.where(slots < at, row, jnp.where(slots == at, new, jnp.roll(row, 1)))
        for row, new in ((places, place), (rises, rise))
    )


def _trials(key: Array, lines: Lines, space: Space) -> tuple[Array, Array, Array]:
    """For each of its variables: the next value, whether there is one, and the least gain that is news."""
    variables, value = lines.variables, lines.value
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
        trials = space.settled(_put(lines.base, variables, trials))[variables]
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
