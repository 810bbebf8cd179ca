"""The default's children among integers, choices and permutations: small changes, as in `auto`'s walk.

They compete with the children of rivals.py. A point that the populations hold is not asked for again.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.algorithms.pareto import rivals
from evojax_suite.core.score import Population, Score
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels import random
from evojax_suite.operators import balance, discrete
from evojax_suite.operators.balance import Slopes
from evojax_suite.operators.discrete import Mates, Merits


@pytree
class Tweaking:
    merits: Merits
    success: Array
    """The rates at which the other children and these join the members."""
    slopes: Slopes | None
    limits: Array | None
    """With those, the constraint values of each population's members."""
    base: Array
    kinds: Array
    is_useful: Array
    """For each row asked: its parent, its kind of change or -1, and whether it is new and may be feasible."""


def begin(key: Array, rows: int, orders: Array, run: Run) -> Tweaking:
    """For so many rows, and populations that `orders` took from the known points."""
    slopes, limits, dtype = Slopes.blank(run), None, run.space.dtype
    if slopes is not None and run.constraints is not None:
        has_known = run.known is not None and run.known.constraints is not None
        limits = (run.known.constraints if has_known else run.constraints)[orders]  # type: ignore[index,union-attr]
    return Tweaking(
        merits=Merits.fresh(key, dtype),
        success=jnp.full(2, rivals.FIRST_SUCCESS, dtype),
        slopes=slopes,
        limits=limits,
        base=jnp.zeros(rows, np.int32),
        kinds=jnp.full(rows, -1, np.int32),
        is_useful=jnp.ones(rows, bool),
    )


def children(
    key: Array, old: Tweaking, others: Array, everyone: Population, base: Array, mates: Array, run: Run
) -> tuple[Tweaking, Array]:
    """The rows to ask for: changes of `everyone[base]`, in place of some of the `others`."""
    keys, space, rows = random.split(key, 5), run.space, len(others)
    settled, merit = space.settled(everyone.x), (old.success + 1e-3) ** 2
    share = 1 if discrete.is_key(space).all() else 0.1 + 0.8 * merit[1] / merit.sum()
    is_own, parents = random.uniform(keys[0], (rows,)) < share, settled[base]
    kinds = old.merits.drawn(keys[1], rows, discrete.possible(space, has_mate=True), reals=0.0)
    merits, spots = old.merits.spotted(kinds)
    x = discrete.children(keys[2], kinds, spots, parents, Mates.of(settled[mates], space), space)
    may_serve: Array | bool = True
    if old.slopes is not None and old.limits is not None:
        is_own |= old.slopes.probed < space.dim
        aims = _aims(keys[3], everyone.score, rows, run) * (spots % 2 == 0)[:, None]
        x, may_serve = balance.balanced(keys[4], old.slopes, x, parents, _of(old.limits, base), aims, space)
        may_serve |= ~is_own | ~everyone.score.feasible[base]
    x = select(is_own, x, jnp.where(discrete.is_key(space), parents, others))  # blended keys keep no order
    is_useful = may_serve & _is_new(space.settled(x), jnp.ones(rows, bool), settled, everyone.score.evaluated)
    return replace(old, merits=merits, base=base, kinds=jnp.where(is_own, kinds, -1), is_useful=is_useful), x


def wanted(now: Tweaking, brood: Array, at_once: int) -> Array:
    """Of the brood, the useful rows. Others fill the workers, and keep a quarter of it, so that runs end."""
    useful = brood & now.is_useful
    count = jnp.maximum(useful.sum(dtype=np.int32), -(-brood.sum(dtype=np.int32) // 4))
    return useful | (brood & (jnp.cumsum(~useful) <= -(-count // at_once) * at_once - useful.sum()))


def without_copies(told: Population, members: Population, run: Run) -> Population:
    """Copies would crowd out the members that differ."""
    x, held = run.space.settled(told.x), run.space.settled(members.x)
    is_new = _is_new(x, told.score.usable, held, members.score.usable)
    unknown = Score.unknown((1,), run.space.dtype, run.objectives)
    return replace(told, score=select(is_new, told.score, unknown))


def update(
    old: Tweaking, told: Population, everyone: Population, orders: Array, judged: Array, won: Array, run: Run
) -> Tweaking:
    """Take the rows' values. `orders` picks each population's survivors from them and its old members."""
    parents, memory = everyone[old.base], discrete.memory(run.space)
    new = replace(
        old,
        merits=old.merits.after(old.kinds, judged, won, jnp.zeros_like(won), memory),
        success=rivals.faded(old.success, old.kinds >= 0, judged, won),
    )
    if old.slopes is None or old.limits is None or (limits := run.constraints) is None:
        return new
    rises = balance.rises_of(told.score, limits, parents.score, _of(old.limits, old.base))
    is_made = told.score.evaluated & parents.score.evaluated
    return replace(
        new,
        slopes=old.slopes.after(parents.x, told.x, rises, is_made, run),
        limits=jax.vmap(lambda own, order: jnp.vstack([limits, own])[order])(old.limits, orders),
    )


def _of(limits: Array, base: Array) -> Array:
    return jnp.concatenate(limits)[base]


def _aims(key: Array, everyone: Score, rows: int, run: Run) -> Array:
    """Random weights for the objectives, each in units of its spread."""
    values, is_sound = everyone.value, everyone.usable[:, None]
    spread = values.max(0, where=is_sound, initial=-np.inf) - values.min(0, where=is_sound, initial=np.inf)
    return random.uniform(key, (rows, run.objectives), values.dtype) / jnp.where(spread > 1e-15, spread, 1)


def _is_new(x: Array, counts: Array, held: Array, is_held: Array) -> Array:
    """Mask of the rows that are neither held nor the same as an earlier one that `counts`."""
    marks = random.marks(jnp.vstack([held, x]))
    own, is_earlier = marks[len(held) :, None], np.tri(len(x), len(marks), len(held) - 1, bool)
    is_same = (own[..., 0] == marks[:, 0]) & (own[..., 1] == marks[:, 1])
    return ~jnp.any(is_same & is_earlier & jnp.append(is_held, counts), 1)
