"""Keeping constraints met while integers change, by a linear model of them.

A random change all but never keeps a weighted total. So each child gets up to two more changes: one unit of
one variable, and then whatever a second needs. All such pairs are tried on the model, which costs nothing.
"""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_suite.core.score import Score
from evojax_suite.core.space import Space, own_values, search_coordinates, switched_on
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels import random, ranges, ranking
from evojax_suite.kernels.fusion import fusion_barrier
from evojax_suite.kernels.linalg import matmul
from evojax_suite.operators import discrete

# The most variables that may help a child, and the most numbers to work out for it.
_HELPERS, _WORK = 32, 2**14
_MOST_SLOPES = 10**6
# A miss by this share of a unit's effect is put down to rounding.
_ROUNDING = 1e-3
# A real variable is probed by this share of its range.
_PROBE = 0.02
# With a smaller budget for each variable, it learns only from the changes that the search makes anyway.
_BUDGET_FOR_A_PROBE = 10


@pytree
class Slopes:
    table: Array
    """A row for each objective and constraint, and a column for each variable, in its own units."""
    probed: Array
    """How many variables have been changed alone."""
    is_exact: Array
    """Whether it foretold the last batch's constraints."""

    @classmethod
    def blank(cls, run: Run) -> Self | None:
        """None for a job without constraints, or with too many."""
        if run.constraints is None or discrete.is_key(run.space).all():
            return None
        if (shape := (run.objectives + run.constraints.shape[1], run.space.dim))[0] * shape[1] > _MOST_SLOPES:
            return None
        return cls(table=jnp.zeros(shape, run.space.dtype), probed=jnp.int32(0), is_exact=jnp.bool_(False))

    def after(self, parents: Array, children: Array, rises: Array, is_made: Array, run: Run) -> Self:
        """Broyden's update (1965), row by row. `rises` are the children's answers less their parents'.

        Those of a call that failed, or was spared, are vast. A probe that failed is not made again.
        """
        space, places = run.space, np.arange(1, 1 + len(children), dtype=np.int32)
        probed = jnp.minimum(self.probed + jnp.max(is_made * places), space.dim)
        probed = jnp.where(space.dim > run.planned // _BUDGET_FOR_A_PROBE, space.dim, probed)
        steps = _units(children, space) - _units(parents, space)
        weights = steps / _ranges(space) ** 2
        lengths = jnp.sum(weights * steps, 1)
        counts = is_made & jnp.all(_is_linear(space) | (steps == 0), 1) & (lengths > (100 * space.eps) ** 2)
        is_sound = counts[:, None] & (abs(rises) < ranges.largest(space.dtype, 0.3))
        weights /= jnp.where(lengths > 0, lengths, 1)[:, None]
        weights, rises, is_sound = fusion_barrier((weights, rises, is_sound))

        def learnt(row: Array, table: Array) -> Array:
            surprise = jnp.where(is_sound[row], rises[row] - matmul(table, steps[row]), 0)
            return table + surprise[:, None] * weights[row][None]

        misses = abs(rises - matmul(steps, self.table.T)) > _ROUNDING * matmul(abs(steps), abs(self.table.T))
        is_exact = is_sound.any() & ~(misses & is_sound)[:, run.objectives :].any() & (probed == space.dim)
        table = ranges.finite(lax.fori_loop(0, len(steps), learnt, self.table))
        return replace(self, table=table, probed=probed, is_exact=is_exact)


def rises_of(score: Score, limits: Array, parents: Score, their_limits: Array) -> Array:
    """For `Slopes.after`."""
    rises = jnp.column_stack([score.value - parents.value, limits - their_limits])
    return select(score.usable & parents.usable, rises, jnp.full_like(rises, np.inf))


def balanced(
    key: Array, model: Slopes, x: Array, parents: Array, limits: Array, aims: Array, space: Space
) -> tuple[Array, Array]:
    """The rows, and which of them may meet the constraints.

    Args:
        key, space: as usual.
        model: until each variable has changed alone, rows are spent on that.
        x, parents, limits: the children, and their parents with those parents' constraint values.
        aims: each row's weights for the objectives. Of the changes that serve, it takes the best by those and
            the model. With zeros it takes the least.
    """
    keys, columns, is_whole = random.split(key, 3), limits.shape[1], jnp.asarray(space.integer)
    gradients, slopes = matmul(aims, model.table[:-columns]), model.table[-columns:]
    values, is_helpful = _units(x, space), _is_linear(space) & (space.high > space.low)
    steps = values - _units(parents, space)
    limits = limits + matmul(jnp.where(_is_linear(space), steps, 0), slopes.T)

    # A variable that has changed may not help, or the best help would be to undo that.
    may_move = is_helpful & (steps == 0) & (switched_on(space, x) if space.conditions else True)
    room = jnp.where(may_move[:, None], jnp.asarray(space.limits)[None] - values[:, None], 0)
    count = min(space.dim, _HELPERS, max(int((_WORK / 2 / columns) ** 0.5), 4))
    helpers = ranking.order(random.uniform(keys[0], (space.dim,)) - is_helpful)[:count]
    tables = fusion_barrier([a[..., helpers] for a in (room, gradients, slopes, is_whole, _ranges(space))])
    each = jax.vmap(_help, (0, 0, 0, 0, None, None, None))
    changes, is_met = each(random.split(keys[1], len(x)), fusion_barrier(limits), *tables)
    changes = matmul(changes, (helpers[:, None] == np.arange(space.dim)[None]).astype(x.dtype))
    x = jnp.where(changes == 0, x, search_coordinates(_plain(space), values + changes))

    is_probed = is_helpful & (model.probed + np.arange(len(x))[:, None] == np.arange(space.dim)[None])
    parents, is_probe = jnp.broadcast_to(parents, x.shape), is_probed.any(1)
    nudged = parents + jnp.where(parents < space.centre, _PROBE, -_PROBE) * space.width
    probes = jnp.where(is_whole, discrete.stepped(keys[2], parents, space), nudged)
    x = select(is_probe, jnp.where(is_probed, probes, parents), x)
    return discrete.resettled(x, space), is_met | ~model.is_exact


def _help(
    key: Array, limits: Array, room: Array, gradient: Array, slopes: Array, is_whole: Array, width: Array
) -> tuple[Array, Array]:
    """One row's changes of the helpers, and whether the model's constraints are then met.

    The tables have a row for each first change, and a column for each variable that may make the second.
    """
    count, far = len(width), ranges.largest(slopes.dtype, 0.4)
    draws, places = random.uniform(key, (3 * count + 2,), slopes.dtype), np.arange(count)

    # The first change is a unit up or down, or none.
    ups, downs = ((is_whole & has_room).astype(slopes.dtype) for has_room in (room[1] >= 1, room[0] <= -1))
    firsts, which = jnp.concatenate([ups, -downs, 0 * ups[:1]]), np.r_[places, places, 0]
    after = (limits[:, None] + slopes[:, which] * firsts[None])[:, :, None]

    # Each constraint bounds the second on one side. Within that it goes downhill, or as little as it can.
    edges = -after * jnp.where(slopes == 0, 0, 1 / jnp.where(slopes == 0, 1, slopes))[:, None]
    least = jnp.where(slopes[:, None] < 0, edges, -far).max(0)
    most = jnp.where(slopes[:, None] > 0, edges, far).min(0)
    inset = jnp.clip((most - least) / 2, 0, 1e-5 * width)
    least = jnp.where(is_whole, jnp.ceil(least - _ROUNDING), least + inset)
    most = jnp.where(is_whole, jnp.floor(most + _ROUNDING), most - inset)
    reach = width * 100 ** -draws[-1]
    wish = -jnp.sign(gradient) * jnp.where(is_whole, jnp.ceil(reach), reach)
    is_same = (which[:, None] == places[None]) & (firsts != 0)[:, None]
    seconds = fusion_barrier(jnp.where(is_same, 0, jnp.clip(jnp.clip(wish, least, most), room[0], room[1])))

    # A miss counts in units of the least that a variable can do to that constraint.
    units = abs(slopes) * jnp.where(is_whole, 1, 1e-3 * width)
    unit = jnp.maximum(units.min(1, where=units > 1e-3 * units.max(1, keepdims=True), initial=far), 1 / far)
    misses = (after + slopes[:, None] * seconds[None]) / unit[:, None, None]
    misses = jnp.maximum(misses - _ROUNDING, 0).sum(0)
    rises = (gradient[which] * firsts)[:, None] + gradient * seconds
    first_luck, second_luck = jnp.split(1 + 2 * draws[:-1], [len(firsts)])
    sizes = (abs(firsts) * first_luck)[:, None] + abs(seconds) * jnp.where(
        is_whole, 1, 10 / width
    ) * second_luck
    costs = jnp.where(jnp.any(gradient != 0), rises, sizes)
    miss, _, best = ranking.least(*fusion_barrier((misses.ravel(), costs.ravel())))
    first, second = divmod(best, count)
    changes = jnp.where(places == jnp.asarray(which)[first], firsts[first], 0)
    return changes + jnp.where(places == second, seconds[first, second], 0), miss == 0


def _plain(space: Space) -> Space:
    return replace(space, permutations=(), conditions=())


def _units(x: Array, space: Space) -> Array:
    return own_values(_plain(space), x).astype(x.dtype)


def _ranges(space: Space) -> Array:
    half = space.width / 2
    width = _units(space.centre + half, space) - _units(space.centre - half, space)
    return jnp.where(width > 0, width, 1)


def _is_linear(space: Space) -> Any:
    """Nothing lies between options or orders, but any function of two values is linear."""
    is_option = False if space.choice is None else space.choice & (space.high - space.low > 2)
    return ~(discrete.is_key(space) | is_option)
