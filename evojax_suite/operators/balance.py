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

from evojax_suite.core.space import Space, own_values, search_coordinates, switched_on
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree
from evojax_suite.kernels import random, ranges, ranking
from evojax_suite.kernels.fusion import fusion_barrier
from evojax_suite.kernels.linalg import matmul
from evojax_suite.operators import discrete

# The most variables that may help a child, and the most numbers to work out for it.
_HELPERS, _WORK = 32, 2**14
_MOST_SLOPES = 10**6
# A miss by this share of a unit's effect is put down to rounding.
_ROUNDING = 1e-3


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

    def after(self, parents: Array, children: Array, rises: Array, is_sound: Array, run: Run) -> Self:
        """Broyden's update (1965), row by row. `rises` are the children's answers less their parents'."""
        space, limits = run.space, slice(run.objectives, None)
        steps, width = _units(children, space) - _units(parents, space), _ranges(space)
        probed = jnp.minimum(
            self.probed + jnp.max(is_sound * np.arange(1, 1 + len(steps), dtype=np.int32)), space.dim
        )
        is_sound = (is_sound & jnp.all(_is_linear(space) | (steps == 0), 1))[:, None]
        weights = steps / width**2
        lengths = jnp.sum(weights * steps, 1, keepdims=True)
        is_sound &= (lengths > (100 * space.eps) ** 2) & (abs(rises) < ranges.largest(space.dtype, 0.3))
        weights, rises, is_sound = fusion_barrier(
            (weights / jnp.where(lengths > 0, lengths, 1), rises, is_sound)
        )

        def learnt(row: Array, table: Array) -> Array:
            surprise = jnp.where(is_sound[row], rises[row] - matmul(table, steps[row]), 0)
            return table + surprise[:, None] * weights[row][None]

        misses = abs(rises - matmul(steps, self.table.T)) > _ROUNDING * matmul(abs(steps), abs(self.table.T))
        return replace(
            self,
            probed=probed,
            table=ranges.finite(lax.fori_loop(0, len(steps), learnt, self.table)),
            is_exact=is_sound[:, limits].any()
            & ~(misses & is_sound)[:, limits].any()
            & (probed >= space.dim),
        )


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
    keys, columns = random.split(key, 3), limits.shape[1]
    gradients, slopes = matmul(aims, model.table[:-columns]), model.table[-columns:]
    count = min(space.dim, _HELPERS, max(int((_WORK / 2 / columns) ** 0.5), 4))
    is_helpful = _is_linear(space) & (space.high > space.low)
    helpers = ranking.order(random.uniform(keys[0], (space.dim,)) - is_helpful)[:count]
    values = _units(x, space)
    steps = values - _units(parents, space)
    limits = limits + matmul(jnp.where(_is_linear(space), steps, 0), slopes.T)
    may_move = is_helpful & (steps == 0) & (switched_on(space, x) if space.conditions else True)
    room = jnp.where(may_move[:, None], space.limits[None] - values[:, None], 0)[..., helpers]  # type: ignore[index]
    is_whole, width = jnp.asarray(space.integer)[helpers], _ranges(space)[helpers]
    given = fusion_barrier((slopes[:, helpers], is_whole, width))
    help_, is_met = jax.vmap(lambda *own: _help(*own, *given))(
        random.split(keys[1], len(x)), *fusion_barrier((limits, room, gradients[:, helpers]))
    )
    moves = matmul(help_, (helpers[:, None] == np.arange(space.dim)[None]).astype(x.dtype))
    x = jnp.where(moves == 0, x, search_coordinates(_plain(space), values + moves))

    probed = model.probed + np.arange(len(x), dtype=np.int32)
    alone = (probed[:, None] == np.arange(space.dim)[None]) & is_helpful
    is_probe, parents = alone.any(1), jnp.broadcast_to(parents, x.shape)
    longer = jnp.where(parents < space.centre, 0.02, -0.02) * space.width
    probes = jnp.where(
        alone, jnp.where(space.integer, discrete.stepped(keys[2], parents, space), parents + longer), parents
    )
    return discrete.resettled(
        jnp.where(is_probe[:, None], probes, x), space
    ), is_met | ~model.is_exact | is_probe


def _help(
    key: Array, limits: Array, room: Array, gradient: Array, slopes: Array, is_whole: Array, width: Array
) -> tuple[Array, Array]:
    """One row's changes of the helpers, and whether the model's constraints are then met."""
    count, far, is_guided = len(width), ranges.largest(slopes.dtype, 0.4), jnp.any(gradient != 0)
    draws = random.uniform(key, (3 * count + 2,), slopes.dtype)

    # The first change is a unit up or down, or none.
    firsts = jnp.append(jnp.concatenate([room[1] >= 1, -1.0 * (room[0] <= -1)]) * jnp.tile(is_whole, 2), 0)
    firsts, which = firsts.astype(slopes.dtype), np.append(np.tile(np.arange(count), 2), 0)
    after = (limits[:, None] + slopes[:, which] * firsts[None])[:, :, None]

    # Each constraint bounds the second on one side.
    edges = -after * jnp.where(slopes == 0, 0, 1 / jnp.where(slopes == 0, 1, slopes))[:, None]
    least = jnp.where(slopes[:, None] < 0, edges, -far).max(0)
    most = jnp.where(slopes[:, None] > 0, edges, far).min(0)
    inset = jnp.where(is_whole, -_ROUNDING, jnp.clip((most - least) / 2, 0, 1e-5 * width))
    least, most = least + inset, most - inset
    wish = -jnp.sign(gradient) * jnp.maximum(width * 100 ** -draws[-1], is_whole)
    seconds = jnp.clip(
        wish, jnp.where(is_whole, jnp.ceil(least), least), jnp.where(is_whole, jnp.floor(most), most)
    )
    seconds = jnp.where(is_whole, jnp.round(seconds), seconds)
    is_same = (which[:, None] == np.arange(count)[None]) & (firsts != 0)[:, None]
    seconds = fusion_barrier(jnp.where(is_same, 0, jnp.clip(seconds, room[0], room[1])))

    units = abs(slopes) * jnp.where(is_whole, 1, 1e-3 * width)
    unit = jnp.maximum(units.min(1, where=units > 1e-3 * units.max(1, keepdims=True), initial=far), 1 / far)
    misses = jnp.maximum((after + slopes[:, None] * seconds[None]) / unit[:, None, None] - _ROUNDING, 0).sum(
        0
    )
    gains = (gradient[which] * firsts)[:, None] + gradient * seconds
    luck = 1 + 2 * draws[: 2 * count + 1], 1 + 2 * draws[2 * count + 1 : -1]
    sizes = (abs(firsts) * luck[0])[:, None] + abs(seconds) * jnp.where(is_whole, 1, 10 / width) * luck[1]
    miss, _, best = ranking.least(
        *fusion_barrier((misses.ravel(), jnp.where(is_guided, gains, sizes).ravel()))
    )
    first, places = best // count, np.arange(count)
    changes = (places == jnp.asarray(which)[first]) * firsts[first] + (
        places == best % count
    ) * seconds.ravel()[best]
    return changes, miss == 0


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
