"""Running means and standard errors of repeated evaluations, for a few points at once."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core.score import Score
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels import ranges


@pytree
class Tally:
    """A slot for each point. It stays finite, however large the values are."""

    draws: Array
    usable: Array
    """How many of the draws gave a number. The others are left out of the means."""
    mean: Score
    """Of the values and of the violations."""
    squares: Array
    """The sum of the values' squared distances from their mean."""
    failure: Array
    """The penalty of a draw that gave no number."""

    @classmethod
    def empty(cls, like: Score) -> Self:
        """With a slot for each of these rows."""
        count, value, penalty = (
            jnp.zeros(like.penalty.shape, np.int32),
            jnp.zeros_like(like.value),
            jnp.zeros_like(like.penalty),
        )
        return cls(
            draws=count,
            usable=count,
            mean=Score(value=value, penalty=penalty),
            squares=value,
            failure=penalty,
        )

    def including(self, slots: Array, score: Score) -> Self:
        """With each evaluated row counted in its slot (Chan, Golub and LeVeque's update)."""
        drawn = (slots == jnp.arange(len(self.draws))[:, None]) & score.evaluated
        counted, largest = drawn & score.usable, ranges.largest(score.value.dtype)
        usable = self.usable + counted.sum(1, dtype=np.int32)

        def total(terms: Array) -> Array:
            return select(counted, terms, jnp.zeros_like(terms)).sum(1)

        def averaged(mean: Array, new: Array) -> Array:
            shares = _over(new[None] / 4 - mean[:, None] / 4, usable)
            return jnp.clip(4 * (mean / 4 + total(shares)), -largest, largest)

        def squared(distance: Array) -> Array:
            return jnp.minimum(abs(distance), ranges.largest(distance.dtype, 0.37)) ** 2

        value = averaged(self.mean.value, score.value)
        moved = (squared(self.mean.value - value).T * self.usable).T
        return type(self)(
            draws=self.draws + drawn.sum(1, dtype=np.int32),
            usable=usable,
            mean=Score(value=value, penalty=averaged(self.mean.penalty, score.penalty)),
            squares=self.squares + moved + total(squared(score.value[None] - value[:, None])),
            failure=jnp.maximum(self.failure, jnp.where(drawn & ~counted, score.penalty, 0).max(1)),
        )

    @property
    def score(self) -> Score:
        """The means. A point that failed in most draws has failed, and one without any is unknown."""
        unknown = jnp.full_like(self.failure, ranges.largest(self.failure.dtype))
        worst = jnp.full_like(self.mean.value, ranges.largest(self.failure.dtype))
        failed = Score(value=worst, penalty=jnp.where(self.draws > 0, self.failure, unknown))
        return select((self.usable > 0) & (2 * self.usable >= self.draws), self.mean, failed)

    @property
    def standard_error(self) -> Array:
        """Of the mean values; the largest float for fewer than two."""
        error = jnp.sqrt(_over(_over(self.squares, self.usable - 1), self.usable))
        return select(self.usable > 1, error, jnp.full_like(error, ranges.largest(error.dtype)))


def _over(sums: Array, counts: Array) -> Array:
    """Divide along the leading axis."""
    return (sums.T / jnp.maximum(counts, 1).astype(sums.dtype)).T
