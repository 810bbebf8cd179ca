"""One CMA-ES search between two restarts, whose population is traced: 2^level times the default.

A generation is asked for in blocks of the default size, so no row is dead. Only its scores are stored;
its samples are drawn again from the key when it ends. Generations end when the count of asks is a
multiple of their length, so that under `vmap` the runs pay for their long updates at the same time.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from evojax_suite.algorithms.strategies import cmaes
from evojax_suite.core.score import Score
from evojax_suite.core.space import Space
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels import random, ranking
from evojax_suite.kernels.batching import batch_max
from evojax_suite.kernels.platforms import by_platform
from evojax_suite.operators import gaussian, repair
from evojax_suite.operators.gaussian import Rates

MOST_DOUBLINGS = 12
"""Each one makes the table of rates four times as slow to build; this many take half a minute."""

# A lead of this many times a generation's own spread of values will not be made up. On a bowl the spread
# falls as 1 / D beside what is left to gain, so beyond 20 variables it takes as many more.
_OUT_OF_REACH = 6
# The share of a lone search's patience that is worth having when a restart is at hand.
_PATIENCE = 0.15
# Up to arrays of this size for a run, an accelerator weighs all the blocks at once, used or not.
_AT_ONCE = 2**15
# On a CPU, a block is ranked against so many others at a time.
_GROUP = 8


@pytree
class RestartState:
    distribution: cmaes.Distribution
    level: Array
    key: Array
    """Of the current generation."""
    block: Array
    """The part of it that is being asked for."""
    scores: Score
    """With axes (block, row); unknown beyond the blocks told."""
    summary: Score
    """The last generation's best and median."""
    flat_for: Array
    """For how many generations the best has equalled the median, or the best before it, to rounding."""
    outclassed_for: Array
    """For how many the run's best has been out of reach."""
    spent: Array

    @property
    def width(self) -> int:
        """The rows of a block."""
        return self.scores.value.shape[1]

    @property
    def population(self) -> Array:
        """The rows of a generation."""
        return self.width << self.level


def first(
    key: Array, sigma: ArrayLike, space: Space, width: int, doublings: int, diagonal: bool = False
) -> RestartState:
    """The first search, of the default size, with room for `doublings` levels."""
    mean_key, sample_key = random.split(key)
    return RestartState(
        distribution=cmaes.isotropic(space.first_point(mean_key), sigma, space, diagonal),
        level=jnp.int32(0),
        key=sample_key,
        block=jnp.int32(0),
        scores=Score.unknown((2**doublings, width), space.dtype),
        summary=Score.unknown((2,), space.dtype),
        flat_for=jnp.int32(0),
        outclassed_for=jnp.int32(0),
        spent=jnp.int32(0),
    )


def restarted(old: RestartState, x: Array, sigma: ArrayLike, level: Array, space: Space) -> RestartState:
    """A new search round the point `x`, to follow one that is between two generations."""
    zero, highest = jnp.int32(0), len(old.scores.value).bit_length() - 1
    fresh = cmaes.isotropic(x, sigma, space, diagonal=old.distribution.factor is None)
    level = jnp.clip(level, 0, highest).astype(np.int32)
    return replace(old, distribution=fresh, level=level, flat_for=zero, outclassed_for=zero, spent=zero)


def propose(restart: RestartState, run: Run) -> Array:
    """The next block's rows."""
    return repair.fold(unfolded(restart, run), run.space)


def unfolded(restart: RestartState, run: Run, rough: bool = False) -> Array:
    """The same, before they are folded into the box. `rough` draws are faster, and `adapted` must know."""
    now, z = restart.distribution, _draw(restart, restart.block, run, rough)
    return now.mean + now.deviation * cmaes.shaped(now, z)


def update(
    key: Array, old: RestartState, score: Score, run: Run, active: Array | bool = True
) -> RestartState:
    """Take a block's scores, and adapt if it is its generation's last. Does nothing unless `active`."""
    waiting = with_block(old, score, active)
    last = active & is_complete(waiting, run)
    return select(last, adapted(key, waiting, run, last), waiting)


def with_block(old: RestartState, score: Score, active: Array | bool = True) -> RestartState:
    """With a block's scores."""
    slots = jnp.arange(len(old.scores.value))
    earlier = select(slots < old.block, old.scores, Score.unknown((1, 1), score.value.dtype))
    scores = select(slots == old.block, score[None], earlier)
    return replace(old, scores=scores, block=old.block + active, spent=old.spent + active * old.width)


def is_complete(restart: RestartState, run: Run) -> Array:
    """Whether the block just told is its generation's last."""
    return (run.generation + 1) & ((1 << restart.level) - 1) == 0


def adapted(
    key: Array, old: RestartState, run: Run, needed: Array | bool, rough: bool = False
) -> RestartState:
    """After a generation's last block. Under `vmap`, a run that has not `needed` it makes no work."""
    rates = _rates(old, run.space)
    moments, summary = _sums(old, jnp.where(needed, old.block, 0), rates, run, rough)
    best, median = summary[0], summary[1]
    reach = _OUT_OF_REACH * max(1, run.space.dim / 20)
    outclassed = median.feasible & (run.best.score.gain_over(best) > reach * best.gain_over(median))
    return replace(
        old,
        distribution=cmaes.adapt(old.distribution, moments, summary, rates, run.space),
        key=key,
        block=jnp.int32(0),
        summary=summary,
        flat_for=jnp.where(_is_flat(best, median, old.summary[0]), old.flat_for + 1, 0),
        outclassed_for=jnp.where(outclassed, old.outclassed_for + 1, 0),
    )


def finished(restart: RestartState, space: Space) -> Array:
    """Whether, between two generations, it has converged, stagnated, fallen behind or crept on too long."""
    now, population = restart.distribution, restart.population.astype(space.dtype)
    return (restart.block == 0) & (
        (restart.flat_for >= 8)
        | (restart.outclassed_for >= 5)
        | gaussian.collapsed(now.deviation, now.mean, space)
        | (now.stagnation.stalled > _PATIENCE * gaussian.patience(space.dim, population))
        | (now.age > 100 + 50.0 * (space.dim + 3) ** 2 / jnp.sqrt(population))
    )


def _draw(restart: RestartState, block: Array, run: Run, rough: bool) -> Array:
    return gaussian.draw(random.fold_in(restart.key, block), restart.width, run, rough)


def _sums(
    restart: RestartState, blocks: Array, rates: Rates, run: Run, rough: bool
) -> tuple[cmaes.Moments, Score]:
    """The moments of a generation of so many blocks, and its best and median."""
    scores, now, dtype = restart.scores, restart.distribution, run.space.dtype
    places = jnp.arange(2) * (blocks * restart.width // 2)

    def of_block(block: Array) -> tuple[cmaes.Moments, Score]:
        own, z, ranks = scores[block], _draw(restart, block, run, rough), _ranks(scores, block, blocks)
        weights = jnp.where(block < blocks, rates.weights(ranks, dtype), 0)
        summary = gaussian.at_ranks(own, ranks, places)
        return cmaes.weigh(z, cmaes.shaped(now, z), weights, diagonal=now.factor is None), summary

    def in_turn() -> tuple[cmaes.Moments, Score]:
        vector, pair = jnp.zeros_like(now.mean), jnp.zeros_like(restart.summary.value)
        matrix = vector if now.factor is None else jnp.zeros_like(now.factor)
        nothing = (
            cmaes.Moments(z=vector, y=vector, zy=matrix, weight=pair[0]),
            Score(value=pair, penalty=pair),
        )
        return lax.fori_loop(
            0, batch_max(blocks), lambda block, sums: jax.tree.map(jnp.add, sums, of_block(block)), nothing
        )

    def at_once() -> tuple[cmaes.Moments, Score]:
        return jax.tree.map(
            lambda each: each.sum(0), jax.vmap(of_block)(jnp.arange(len(scores.value), dtype=np.int32))
        )

    is_small = len(scores.value) * max(now.mean.size**2, scores.value.size) <= _AT_ONCE
    return by_platform(cpu=in_turn, default=at_once) if is_small else in_turn()


def _ranks(scores: Score, block: Array, blocks: Array) -> Array:
    """A block's, in a generation of so many. Most are short, and a CPU passes over the slots beyond them."""
    own, (slots, width) = scores[block], scores.value.shape
    group = min(_GROUP, slots)  # both are powers of two, so no slice runs past the end

    def among(rivals: Score, first: Array | int) -> Array:
        keys = (rivals.penalty.ravel(), rivals.value.ravel())
        index = (block - first) * width + jnp.arange(width)
        return ranking.ranks_among((own.penalty, own.value), keys, index)

    def add_group(turn: Array, ranks: Array) -> Array:
        rivals = jax.tree.map(lambda each: lax.dynamic_slice_in_dim(each, turn * group, group), scores)
        return ranks + among(rivals, turn * group)

    def by_groups() -> Array:
        return lax.fori_loop(0, -(-batch_max(blocks) // group), add_group, jnp.zeros(width, np.int32))

    return by_platform(cpu=by_groups, default=lambda: among(scores, 0))


def _is_flat(best: Score, median: Score, previous_best: Score) -> Array:
    """TolFun: whether the best equals the median or the last generation's best, to rounding."""
    resolution = max(2 * float(jnp.finfo(best.value.dtype).eps), 1e-13)
    rounding = resolution * jnp.where(best.feasible, abs(best.value), best.penalty)
    level = (best.gain_over(median) <= rounding) & (median.usable | ~best.beats(median))
    still = best.usable & previous_best.usable & (abs(best.gain_over(previous_best)) <= rounding)
    return level | still


def _rates(restart: RestartState, space: Space) -> Rates:
    """For a generation of the blocks told. A first one may be short, to fall into step."""
    make = Rates.diagonal if restart.distribution.factor is None else Rates.of
    structure, table = _table(make, *restart.scores.value.shape, space.dim)
    return structure.unflatten(
        lax.dynamic_index_in_dim(
            table.astype(space.dtype), restart.block - 1, keepdims=False, allow_negative_indices=False
        )
    )


@functools.cache
def _table(make: Callable[[int, int], Rates], blocks: int, width: int, dim: int) -> tuple[Any, np.ndarray]:
    rows = [make(count * width, dim) for count in range(1, blocks + 1)]
    return jax.tree.structure(rows[0]), np.array([jax.tree.leaves(rates) for rates in rows])
