"""What the strategies that follow a gradient estimate share: mirrored pairs, utilities, and optax."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from evojax_suite.core.score import Score
from evojax_suite.core.space import Space
from evojax_suite.core.state import Run
from evojax_suite.kernels import ranges, ranking
from evojax_suite.kernels.fusion import fusion_barrier, joined
from evojax_suite.operators import repair


def require_pairs(owner: str, population: int | None) -> None:
    """Refuse an odd population."""
    if population is not None and population % 2:
        raise ValueError(f"{owner}'s population must be even, to form mirrored pairs, got {population}")


def mirrored(mean: Array, deviation: Array, z: Array, space: Space) -> Array:
    """The rows mean + deviation * z, and then mean - deviation * z, folded into the box."""
    mean, deviation = fusion_barrier((mean, deviation))  # or XLA works them out again for every row
    signs = jnp.array([1, -1], mean.dtype)[:, None, None]
    return repair.fold(mean + signs * deviation * z, space).reshape(-1, space.dim)


def utilities(score: Score, by_rank: Array) -> Array:
    """Each row's entry of a table that runs from the best rank to the worst. Ties share their mean."""
    ahead = ranking.count_ahead(score.penalty, score.value)
    level = jnp.zeros_like(ahead).at[ahead].add(1)[ahead]
    sums = jnp.concatenate([jnp.zeros(1, by_rank.dtype), jnp.cumsum(by_rank)])
    shared = jnp.where(level > 1, (sums[ahead + level] - sums[ahead]) / level, by_rank[ahead])
    return jnp.where(level == len(by_rank), by_rank.mean(), shared)


def all_tie(score: Score) -> Array:
    """Whether the evaluated rows are all equally good. Sums of utilities show that only up to rounding."""
    return ~jnp.any(score.evaluated & score[score.best()].beats(score))


def differences(score: Score, values: Array) -> Array:
    """Each row's value less its mirror image's, for rows laid out by `mirrored`. Exactly 0 where they tie.

    XLA may fuse a product into the subtraction, and equal values then differ by a rounding error.
    """
    pairs = len(values) // 2
    plus, minus = score[:pairs], score[pairs:]
    return jnp.where(plus.beats(minus) | minus.beats(plus), values[:pairs] - values[pairs:], 0)


def nes_weights(population: int, dtype: Any) -> Array:
    """The utilities of Wierstra et al. (2014), by rank, before 1 / population is taken from each."""
    raw = jnp.maximum(0, jnp.log((population / 2 + 1) / jnp.arange(1, population + 1, dtype=dtype)))
    return raw / raw.sum()


def moved(mean: Array, step: Array, space: Space) -> Array:
    """The mean after a step. In a box it may stray, since the rows are folded."""
    return mean + step if space.bounded else space.clip(mean + step)


def traces(mean: Array, deviation: Array, run: Run) -> dict[str, Array]:
    """The mean as a user's point, and each variable's deviation."""
    return {"mean": run.space.decode(run.space.clip(repair.fold(mean, run.space))), "sigma": deviation}


def require_optax(
    owner: str, optimizer: Any, rate: Any = None, rate_is_for: str = "the default Adam"
) -> None:
    """Refuse anything but an optax optimizer or None, and one beside a learning rate that it would ignore."""
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"{owner}'s optimizer must be from optax, like optax.adam(0.01), got {optimizer!r}")
    if optimizer is not None and rate is not None:
        raise ValueError(f"{owner}'s learning_rate is for {rate_is_for}; give yours to the optimizer")


def optax_step(
    optimizer: Any, state: Any, gradient: Array, mean: Array, score: Score, space: Space
) -> tuple[Array, Any]:
    """The optimizer's step and next state. It sees pytrees shaped like a point, and a typical value."""
    import optax  # which takes a tenth of a second

    if not isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.with_extra_args_support(optimizer)
    gradient, mean = map(space.layout.unflatten, (gradient * (space.width > 0), mean))
    steps, state = optimizer.update(gradient, state, mean, value=_typical_value(score))
    return joined(jax.tree.leaves(steps)).astype(space.dtype), state


def _typical_value(score: Score) -> Array:
    """For transforms such as `reduce_on_plateau`: the mean of the usable values, to be minimised."""
    count = score.usable.sum(dtype=score.value.dtype)
    mean = jnp.where(score.usable, score.value / jnp.maximum(count, 1), 0).sum()
    return jnp.where(count > 0, mean, ranges.largest(mean.dtype))


def rises(score: Score) -> Array:
    """For `mirrored` rows, each pair's share of the gradient. A pair that ties says nothing.

    Ranks scaled to a range of 1 stand in for the values.
    """
    count = len(score.penalty)
    return differences(score, score.ranks()).astype(score.value.dtype) / (count - 1) / count
