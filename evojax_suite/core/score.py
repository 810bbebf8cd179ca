"""The one ordering of evaluated points, held in finite numbers.

Feasible points come first, by value; then infeasible ones, by violation; then +inf; then NaN; then
rows that were never evaluated. Algorithms compare scores, and so need no case for any of these.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from evojax_suite.core.trees import pytree, select, take
from evojax_suite.kernels import dominance, ranges, ranking

# Bands of the penalty, as shares of the largest float.
_VIOLATION, _INFINITE, _NAN = 2.0**-8, 2.0**-6, 2.0**-3


def _largest(like: Array) -> Any:
    return ranges.largest(like.dtype)


@pytree
class Score:
    """How good some rows are. With several objectives `value` has one more axis than `penalty`.

    Feasible rows come first, by value; then infeasible ones, by violation; then +inf; then NaN; then rows
    that were never evaluated.

    Example:
        >>> import jax.numpy as jnp
        >>> from evojax_suite.extend import Score
        >>> score = Score.of(jnp.array([jnp.nan, 1.0, 5.0, 3.0]), violation=jnp.array([0.0, 2.0, 0.0, 0.0]))
        >>> print(score.order())
        [3 2 1 0]
    """

    value: Array
    """To be minimised. The largest float unless `usable`."""
    penalty: Array
    """0 when feasible, the violation when not, and larger still unless `usable`."""

    @classmethod
    def of(cls, value: Array, violation: Array | None = None, live: Array | bool = True) -> Self:
        """Score raw values, one row each."""
        largest = _largest(value)
        is_nan, is_infinite = jnp.isnan(value), value == jnp.inf
        if value.ndim == 2:
            is_nan, is_infinite = is_nan.any(1), is_infinite.any(1)
        if violation is None:
            violation = jnp.zeros(is_nan.shape, value.dtype)
        cap = _VIOLATION * largest
        violation = jnp.where(violation < cap, jnp.maximum(violation, 0), cap)  # NaN takes the cap
        # Failed rows keep their order by violation, which leads out of a region where values fail.
        band = jnp.where(is_nan, _NAN * largest, _INFINITE * largest) * (1 + jnp.log1p(violation) / 1024)
        failed = is_nan | is_infinite
        return cls(
            value=select(live & ~failed, jnp.maximum(value, -largest), jnp.full_like(value, largest)),
            penalty=jnp.where(live, jnp.where(failed, band, violation), largest),
        )

    @classmethod
    def unknown(cls, shape: tuple[int, ...], dtype: DTypeLike, objectives: int = 1) -> Self:
        """The score of rows not evaluated yet, which every evaluated row beats."""
        penalty = jnp.full(shape, ranges.largest(dtype), dtype)
        return cls(
            value=penalty if objectives == 1 else jnp.stack([penalty] * objectives, -1), penalty=penalty
        )

    def __getitem__(self, index: Any) -> Self:
        return take(self, index)

    @property
    def evaluated(self) -> Array:
        """False for dead rows and empty slots."""
        return self.penalty < _largest(self.penalty)

    @property
    def usable(self) -> Array:
        """Whether `value` is a number that the objective returned (-inf is the lowest float)."""
        return self.penalty <= _VIOLATION * _largest(self.penalty)

    @property
    def feasible(self) -> Array:
        """Usable, and within the constraints."""
        return self.penalty == 0

    def raw(self) -> tuple[Array, Array]:
        """The value and violation as they were told; NaN and +inf for rows never evaluated."""
        largest = _largest(self.value)
        is_nan = self.penalty >= _NAN * largest
        failure = select(is_nan, jnp.full_like(self.value, jnp.nan), jnp.full_like(self.value, jnp.inf))
        value = jnp.where(self.value == -largest, -jnp.inf, self.value)
        value = select(self.usable, value, failure)
        band = jnp.where(is_nan, _NAN * largest, _INFINITE * largest)
        violation = jnp.where(self.usable, self.penalty, jnp.expm1((self.penalty / band - 1) * 1024))
        return value, jnp.where(violation < _VIOLATION * largest, violation, jnp.inf)

    def beats(self, other: "Score") -> Array:
        """Strictly better, row by row; with several objectives, dominating."""
        if self.value.ndim > self.penalty.ndim:
            return dominance.dominates(self.value, self.penalty, other.value, other.penalty)
        return ranking.precedes((self.penalty, self.value), (other.penalty, other.value))

    def gain_over(self, other: "Score") -> Array:
        """By how much this is better: in violation where those differ, else in value.

        0 where either is not usable, and small enough to square and sum.
        """
        gain = jnp.where(
            self.penalty == other.penalty, other.value - self.value, other.penalty - self.penalty
        )
        limit = ranges.largest(gain.dtype, 0.4)
        return jnp.where(self.usable & other.usable, jnp.clip(gain, -limit, limit), 0)

    def ranks(self) -> Array:
        """Each row's place, from 0 for the best. Ties go by position, so this is a permutation."""
        return ranking.ranks(self.penalty, self.value)

    def order(self) -> Array:
        """The rows' indices, best first."""
        return ranking.order(self.penalty, self.value)

    def best(self) -> Array:
        """The index of the best row."""
        return ranking.first(self.penalty, self.value)


@pytree
class Population:
    """Points in search coordinates with their scores. Keep stored points in one of these.

    It can be indexed like an array of rows.

    Example:
        >>> import jax.numpy as jnp
        >>> from evojax_suite.extend import Population, Score
        >>> rows = Population(x=jnp.eye(3), score=Score.of(jnp.array([4.0, 2.0, 9.0])))
        >>> print(rows.best().x, len(rows.joined(rows[:1])))
        [0. 1. 0.] 4
    """

    x: Array
    score: Score

    @classmethod
    def unscored(cls, x: Array, objectives: int = 1) -> Self:
        """Points that lose to any evaluated point."""
        return cls(x=x, score=Score.unknown(x.shape[:-1], x.dtype, objectives))

    def __getitem__(self, index: Any) -> Self:
        return take(self, index)

    def __len__(self) -> int:
        return len(self.x)

    def best(self) -> Self:
        """The best row."""
        return self[self.score.best()]

    def improved_by(self, rivals: Self) -> Self:
        """Each row, or its rival where that is strictly better."""
        return select(rivals.score.beats(self.score), rivals, self)

    def joined(self, other: Self) -> Self:
        """These rows followed by the other's."""
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), self, other)


def standing(value: Any, violation: Any, xp: Any) -> Any:
    """The class of rows of raw values: 0 feasible, 1 infeasible, 2 with a value of +inf, 3 with NaN."""
    failure = xp.where(xp.isnan(value).any(-1), 3, xp.where((value == np.inf).any(-1), 2, 0))
    return xp.maximum(failure, xp.where(violation <= 0, 0, 1))


def best_first(value: Any, violation: Any, xp: Any, among_equals: Any = None) -> Any:
    """`Score.order` for such rows, by their first value. In NumPy it compiles nothing, and keeps float64."""
    return xp.lexsort(
        (value[:, 0] if among_equals is None else among_equals, violation, standing(value, violation, xp))
    )
