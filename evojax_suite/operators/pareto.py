"""Survival and archives with several objectives."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_suite.core.score import Population, Score
from evojax_suite.core.state import Run
from evojax_suite.core.trees import select, stack
from evojax_suite.kernels import crowding, dominance, fronts, random, ranges, ranking
from evojax_suite.kernels.fusion import rounded_once

Thinning = Callable[[Array, Array, Array], Array]


def empty(like: Array, slots: int, objectives: int) -> Population:
    """Slots that hold no evaluated point yet, filled with the first row of `like`."""
    return Population.unscored(jnp.broadcast_to(like[0], (slots, like.shape[1])), objectives)


def clip_values(score: Score) -> Array:
    """The values, cut off where sums of their squares would overflow."""
    limit = ranges.largest(score.value.dtype, 0.4)
    return jnp.clip(score.value, -limit, limit)


def initial_ideal(run: Run) -> Array:
    """The ideal point before any evaluation."""
    return clip_values(Score.unknown((), run.space.dtype, run.objectives))


def update_ideal(ideal: Array, score: Score) -> Array:
    """The ideal point after these rows: the lowest feasible value of each objective so far."""
    return jnp.where(score.feasible[:, None], jnp.minimum(clip_values(score), ideal), ideal).min(0)


def extent(values: Array, members: Array) -> tuple[Array, Array]:
    """The lowest and the highest of each objective over the members; zeros if there is none."""
    low = jnp.where(members[:, None], values, jnp.inf).min(0)
    high = jnp.where(members[:, None], values, -jnp.inf).max(0)
    return jnp.where(members.any(), low, 0), jnp.where(members.any(), high, 0)


def scaled(values: Array, low: Array, high: Array) -> Array:
    """Values as shares of the way from `low` to `high`. Outliers stop where squares are still finite."""
    return jnp.clip((values - low) / jnp.where(high > low, high - low, 1), -1e12, 1e12)


def normalised(score: Score, members: Array) -> Array:
    """The values, scaled so that the members' run from 0 to 1."""
    return scaled(clip_values(score), *extent(clip_values(score), members))


def non_dominated(score: Score) -> Array:
    """Mask of the evaluated rows that none dominates; of equal rows, only the first."""
    return dominance.non_dominated(score.value, score.penalty) & score.evaluated


def non_dominated_ranks(score: Score, enough: int) -> Array:
    """Each row's front, until `enough` are placed. Copies fall behind, or they would fill a population."""
    return fronts.non_dominated_sort(score.value, score.penalty, enough, distinct=True)


def by_crowded_comparison(pool: Population, front: Array, count: int) -> Population:
    """The first `count` rows by front and then by falling crowding distance, in that order."""
    return pool[ranking.order(front, -crowding.distance(pool.score.value, front))[:count]]


def survivors(parents: Population, children: Population) -> Population:
    """NSGA-II's survivors, best first. Children win ties, and so drift across plateaus."""
    pool = children.joined(parents)
    return by_crowded_comparison(pool, non_dominated_ranks(pool.score, len(parents)), len(parents))


def thinned(key: Array, score: Score, count: int, thin: Thinning) -> Array:
    """The indices of `count` survivors, by front and at random within one.

    `thin(values, members, places)` gets the normalised values, and says who stays in the last front.
    """
    front = non_dominated_ranks(score, count)
    last = fronts.last_admitted(front)
    values = normalised(score, (front <= last) & score.usable)
    stays = (front < last) | thin(values, front == last, count - jnp.sum(front < last))
    return ranking.order(jnp.where(stays, front, len(front) + 1), random.bits(key, front.shape))[:count]


def thinned_together(key: Array, scores: list[Score], count: int, thin: Thinning) -> Array:
    """The same for several pools of one size, which then share their loops."""
    keys = random.split(key, len(scores))
    return jax.vmap(lambda key, score: thinned(key, score, count, thin))(keys, stack(scores))


def among(survivors: Array, rows: int) -> Array:
    """Which of the pool's first so many rows are among these indices, along their last axis."""
    return (survivors[..., None] == jnp.arange(rows)).any(-2)


def unconstrained(score: Score) -> Score:
    """With every violation forgiven."""
    return replace(score, penalty=jnp.where(score.usable, 0, score.penalty))


def binary_tournament(key: Array, size: ArrayLike, count: int) -> Array:
    """Winners of binary tournaments among rows that are sorted best first."""
    return random.integers(key, (2, count), size).min(0)


def roulette(key: Array, weights: Array, shape: tuple[int, ...] = ()) -> Array:
    """Indices drawn in proportion to the weights, which may be a mask; 0 if they are all zero."""
    total = jnp.cumsum(weights, dtype=np.float32)
    return jnp.sum(total < random.uniform(key, (*shape, 1)) * total[-1], -1, dtype=np.int32)


def compact(pool: Population, members: Array, slots: int) -> Population:
    """The members in the first of so many slots, which must suffice; the other slots are empty."""
    index = jnp.arange(len(pool), dtype=np.int32)
    place = jnp.where(members, jnp.cumsum(members) - 1, slots + index)
    rows = pool[jnp.zeros(slots, np.int32).at[place].set(index, mode="drop", unique_indices=True)]
    filled = jnp.arange(slots) < members.sum()
    return select(filled, rows, Population.unscored(rows.x, pool.score.value.shape[1]))


def update_archive(archive: Population, offers: Population, truncation: str = "crowding") -> Population:
    """The non-dominated rows of both, thinned one at a time by "crowding" or by the "nearest" neighbour."""
    pool = archive.joined(offers)
    thin = crowding.truncate_by_crowding if truncation == "crowding" else crowding.truncate_by_nearest
    return compact(pool, thin(clip_values(pool.score), non_dominated(pool.score), len(archive)), len(archive))


def place_in_group(group: Array, members: Array, priority: Array) -> Array:
    """How many members of a row's own group come before it, by rising priority and then by position."""
    return _ahead_in_group(group, members, priority).sum(0, dtype=np.int32)


def first_in_group(group: Array, members: Array, *priority: Array) -> Array:
    """Mask of the member that comes first in each group."""
    return members & ~_ahead_in_group(*rounded_once((group, members, *priority))).any(0)


def _ahead_in_group(group: Array, members: Array, *priority: Array) -> Array:
    """Whether row i is a member of row j's group, and comes before it."""
    index = jnp.arange(len(group))
    before = ranking.precedes(tuple(key[:, None] for key in priority), priority, index[:, None] < index)
    return before & members[:, None] & (group[:, None] == group)
