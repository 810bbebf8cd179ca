"""What DEs share: a ranked population that may shrink, its archive, their mutation and their crossover.

A generation is asked for in parts of one fixed width, so a shrunken population leaves few rows dead.
Parents stay until the last part is told: the width changes the cost, and not the algorithm.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_suite.core.score import Population
from evojax_suite.core.space import Space
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels import random
from evojax_suite.kernels.batching import update_if
from evojax_suite.operators import repair
from evojax_suite.operators.selection import other_than
from evojax_suite.operators.success_history import Outcome

FEWEST = 4
"""The smallest population that has enough distinct members for a mutant."""


@pytree
class Archive:
    """Beaten parents, in the first `count` rows."""

    x: Array
    count: Array

    def including(self, key: Array, x: Array, enters: Array, limit: Array) -> "Archive":
        """With the rows that enter. Past `limit` they overwrite old rows, from a random one onwards."""
        count = jnp.minimum(self.count, limit)
        place = count + jnp.cumsum(enters, dtype=np.int32) - 1
        excess = place - limit
        evicted = (random.integers(key, (), count) + excess) % jnp.maximum(count, 1)
        nowhere = len(self.x) + jnp.arange(len(x))  # distinct, so that accelerators write all rows at once
        place = jnp.where(enters & (excess < count), jnp.where(excess < 0, place, evicted), nowhere)
        count = jnp.minimum(count + enters.sum(dtype=np.int32), limit)
        return Archive(x=self.x.at[place].set(x, mode="drop", unique_indices=True), count=count)


@pytree
class DEState:
    """A population partway through a generation."""

    members: Population
    """Best first. Only the first `size` take part."""
    size: Array
    first_size: Array
    archive: Archive
    memory: Any
    """What the algorithm has learnt."""
    part: Array
    """The part of the generation that is being asked for."""
    trials: Population
    """With leading axes (parts, width), like `f` and `cr`."""
    f: Array
    cr: Array

    @property
    def width(self) -> int:
        """The rows of one ask."""
        return self.f.shape[1]

    @property
    def own(self) -> Array:
        """The members whose trials are being asked for."""
        return self.part * self.width + jnp.arange(self.width, dtype=np.int32)

    @property
    def parents(self) -> Array:
        """Their points."""
        return self.members.x.reshape(self.trials.x.shape)[self.part]

    @property
    def wanted(self) -> Array:
        """Which of them take part."""
        return self.own < self.size

    def among_best(self, key: Array, share: ArrayLike) -> Array:
        """For each row, a point from the best `share` of the members, which is never fewer than two."""
        count = jnp.maximum(jnp.round(share * self.size.astype(self.f.dtype)).astype(np.int32), 2)
        return self.members.x[random.integers(key, (self.width,), count)]

    def member_or_archived(self, index: Array) -> Array:
        """Points of the members followed by the archive."""
        return select(index < self.size, self.members.x[index], self.archive.x[index - self.size])

    def shrunk_size(self, final: int, progress: Array) -> Array:
        """The size on the straight line from the first to the final one."""
        fall = jnp.maximum(self.first_size - final, 0).astype(progress.dtype) * jnp.minimum(progress, 1)
        return jnp.minimum(self.size, self.first_size - jnp.round(fall).astype(np.int32))


def width_for(first: int, final: int) -> int:
    """The widest equal parts that keep two rows in three alive while the size falls from first to final."""
    sizes = np.linspace(min(first, final), first, 1000).round()
    widths = (math.ceil(first / parts) for parts in range(1, first + 1))
    return next(width for width in widths if np.mean(np.ceil(sizes / width) * width / sizes) <= 1.5)


def start(
    key: Array,
    space: Space,
    width: int,
    population: int,
    archive_rate: float,
    memory: Any,
) -> tuple[DEState, Array]:
    """A uniform population and its first part."""
    shape = (math.ceil(population / width), width)
    x = space.sample(key, math.prod(shape))
    size = jnp.int32(population)
    archive = jnp.zeros((max(1, math.ceil(archive_rate * population)), space.dim), space.dtype)
    pool = DEState(
        members=Population.unscored(x),
        size=size,
        first_size=size,
        archive=Archive(x=archive, count=jnp.int32(0)),
        memory=memory,
        part=jnp.int32(0),
        trials=Population.unscored(x.reshape(*shape, space.dim)),
        f=jnp.zeros(shape, space.dtype),
        cr=jnp.zeros(shape, space.dtype),
    )
    return pool, x[:width]


def binomial(key: Array, parent: Array, mutant: Array, rate: ArrayLike) -> Array:
    """Take each coordinate from the mutant with probability `rate` (one, or one a row), and one for sure."""
    mask_key, forced_key = random.split(key)
    rows, dim = parent.shape
    forced = random.integers(forced_key, (rows, 1), dim) == jnp.arange(dim)[None]
    crosses = random.bernoulli(mask_key, parent.shape, jnp.reshape(rate, (-1, 1)))
    return jnp.where(crosses | forced, mutant, parent)


def current_to_pbest(
    key: Array, pool: DEState, space: Space, f: Array, cr: Array, p: ArrayLike, pull: ArrayLike = 1
) -> tuple[DEState, Array]:
    """The next part's trials by DE/current-to-pbest/1/bin. `pull` weighs the step to one of the best."""
    keys, x = random.split(key, 4), pool.parents
    r1 = other_than(keys[0], [pool.own], pool.size)
    r2 = other_than(keys[1], [pool.own, r1], pool.size + pool.archive.count)
    difference = pool.members.x[r1] - pool.member_or_archived(r2)
    mutant = x + f[:, None] * (pull * (pool.among_best(keys[2], p) - x) + difference)
    return offer(pool, repair.midpoint(binomial(keys[3], x, mutant, cr), x, space), f, cr)


def offer(pool: DEState, trials: Array, f: Array, cr: Array) -> tuple[DEState, Array]:
    """Note how the trials were made, and give the rows to ask for: a member without a value goes itself."""
    known = pool.members.score.evaluated.reshape(pool.f.shape)[pool.part]
    noted = replace(pool, f=_put(pool.f, f, pool.part), cr=_put(pool.cr, cr, pool.part))
    return noted, select(known, trials, pool.parents)


def update(
    key: Array,
    pool: DEState,
    told: Population,
    learn: Callable[[Outcome], Any],
    next_size: Array,
    archive_rate: float,
    ties_replace: bool = True,
    active: Array | bool = True,
) -> DEState:
    """Take a part's values. After the last part: select, archive, `learn` a new memory, rank and shrink.

    Unless `active`, the same part is asked for again.
    """
    trials = jax.tree.map(lambda parts, part: _put(parts, part, pool.part), pool.trials, told)
    last = active & ((pool.part + 1) * pool.width >= pool.size)

    def close(kept: tuple[Population, Archive, Any]) -> tuple[Population, Archive, Any]:
        parents, archive, _ = kept
        rivals = jax.tree.map(lambda parts, like: parts.reshape(like.shape), trials, parents)
        present = (jnp.arange(len(parents)) < pool.size) & rivals.score.evaluated
        better = present & rivals.score.beats(parents.score)
        won = better & parents.score.evaluated
        gain = jnp.where(won, rivals.score.gain_over(parents.score), 0)
        # Accepting ties lets the population drift across a plateau.
        accepted = present & ~parents.score.beats(rivals.score) if ties_replace else better
        members = select(accepted, rivals, parents)
        limit = jnp.round(archive_rate * next_size.astype(np.float32)).astype(np.int32)
        outcome = Outcome(f=pool.f.ravel(), cr=pool.cr.ravel(), won=won, gain=gain, value=rivals.score.value)
        return members[members.score.order()], archive.including(key, parents.x, won, limit), learn(outcome)

    kept, always = (pool.members, pool.archive, pool.memory), len(pool.f) == 1 and active is True
    members, archive, memory = close(kept) if always else update_if(last, close, kept)
    return replace(
        pool,
        members=members,
        size=jnp.where(last, next_size, pool.size),
        archive=archive,
        memory=memory,
        part=jnp.where(last, 0, pool.part + active),
        trials=trials,
    )


def _put(parts: Array, part: Array, index: Array) -> Array:
    return part[None] if len(parts) == 1 else parts.at[index].set(part, mode="promise_in_bounds")
