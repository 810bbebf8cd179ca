"""Evolutionary programming with Gaussian, Cauchy or self-adapting q-Gaussian mutation."""

import math
import numbers
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from evojax_suite.core import validation
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import OptionalTunable, Tunable, static, tunable
from evojax_suite.core.score import Population, Score
from evojax_suite.core.space import Space
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree, take
from evojax_suite.kernels import random, ranges, ranking
from evojax_suite.kernels.batching import cond_any
from evojax_suite.kernels.fusion import fusion_barrier
from evojax_suite.kernels.q_gaussian import gaussian, q_gaussian

# As shares of each variable's range.
_FIRST_SIGMA, _LEAST_SIGMA = 0.05, 1e-5


@pytree
class Strategy:
    """How each individual mutates."""

    sigma: Array
    q: Array


@pytree
class EPState:
    parents: Population
    strategy: Strategy
    offspring: Strategy
    """That of the rows which await values."""


class EP(Optimizer[EPState]):
    """Each individual has one child, which inherits and varies its step sizes and the shape of its steps.

    The names "gep", "cep", "qgep", "igep", "icep", "iqgep" and "fep" are settings of it. `record` can keep
    "sigma_norm" and "q".

    Args:
        population: the number of parents.
        opponents: the bouts in the tournament for each parent and child.
        mutation: the shape of the steps: "gaussian", "cauchy" or "q-gaussian".
        isotropic: one draw along a uniform direction, instead of one for each variable. `sigma` is then
            scaled by √D, for D variables.
        adapt_first: whether a child moves by its own new step sizes, or by its parent's as in Yao's FEP.
        sigma: the first step size in the variables' own units (of the logarithm, if log-scaled); by default
            5% of each range. The papers use 3.
        random_sigma: draw each first step size uniformly between 0 and `sigma`.
        sigma_min: the least step size in those units; by default 1e-5 of each range. Tinós and Yang use 0.01.
            A higher floor follows changes sooner, and ends less precisely.
        shared_rate: the deviation of the change in log sigma that a child's variables share; by default 1 /
            √(2 D).
        own_rate: that of each variable's own change; by default 1 / √(2 √D).
        q: the first q of q-Gaussian mutation: 1 is Gaussian and 2 is Cauchy.
        q_min: the lowest q.
        q_max: the highest q.
        q_rate: the deviation of the change in log q; by default 5 / √D.

    References:
        Equation and line numbers are those of Tinós and Yang (2008), "Evolutionary programming with
        q-Gaussian mutation for dynamic optimization problems". The step sizes' rule and the tournament are
        from Yao, Liu and Lin (1999), "Evolutionary programming made faster".

    Example:
        >>> import evojax_suite as ejs
        >>> space, algorithm = ejs.Space.box(-5, 5, dim=3), ejs.algorithms.EP(mutation="cauchy")
        >>> result = ejs.minimize(lambda x: ((x - 1) ** 2).sum(), space, algorithm, budget=6_000)
        >>> print(result.x.round(1))
        [1. 1. 1.]
    """

    population: int = static(100, minimum=1)
    opponents: int = static(10, minimum=1)
    mutation: str = static("q-gaussian", choices=("gaussian", "cauchy", "q-gaussian"))
    isotropic: bool = static(False)
    adapt_first: bool = static(True)
    sigma: OptionalTunable = tunable(None, positive=True)
    random_sigma: bool = static(False)
    sigma_min: OptionalTunable = tunable(None, 0)
    shared_rate: OptionalTunable = tunable(None, 0)
    own_rate: OptionalTunable = tunable(None, 0)
    q: Tunable = tunable(1.0, 0, 2.99, positive=True)
    q_min: Tunable = tunable(0.9, 0, 2.99, positive=True)
    q_max: Tunable = tunable(2.5, 0, 2.99, positive=True)
    q_rate: OptionalTunable = tunable(None, 0)

    def __post_init__(self) -> None:
        super().__post_init__()
        low, high = self.q_min, self.q_max
        if isinstance(low, numbers.Real) and isinstance(high, numbers.Real) and high < low:
            raise ValueError(f"EP's q_min must not exceed q_max, got {low} and {high}")

    def start(self, key: Array, run: Run) -> tuple[EPState, Array]:
        space, (position_key, sigma_key) = run.space, random.split(key)
        x = space.sample(position_key, self.population)  # line 1
        sigma = jnp.broadcast_to(_given(self.sigma, _FIRST_SIGMA * space.width), x.shape)
        if self.isotropic:
            sigma *= math.sqrt(space.dim)
        if self.random_sigma:
            sigma *= random.uniform(sigma_key, x.shape, x.dtype)
        q = {"gaussian": 1, "cauchy": 2}.get(self.mutation, self.q)
        strategy = Strategy(sigma=sigma, q=jnp.full(len(x), q, x.dtype))
        return EPState(parents=Population.unscored(x), strategy=strategy, offspring=strategy), x

    def propose(self, key: Array, state: EPState, run: Run) -> tuple[EPState, Array]:
        sigma_key, q_key, step_key = random.split(key, 3)
        sigma, q = self._varied(sigma_key, state.strategy.sigma, run.space), state.strategy.q  # line 4
        if self.mutation == "q-gaussian":
            rate = _given(self.q_rate, 5 / math.sqrt(run.space.dim))
            q = jnp.clip(q * _log_normal(q_key, rate, len(q), q.dtype), self.q_min, self.q_max)  # eq. 2
        z = self._steps(step_key, q, run.space.dim)
        x = state.parents.x + (sigma if self.adapt_first else state.strategy.sigma) * z  # eq. 1
        return replace(state, offspring=Strategy(sigma=sigma, q=q)), x

    def update(self, key: Array, state: EPState, told: Population, run: Run) -> EPState:
        # Children come first and so win ties, which lets the population drift over a plateau.
        pool = jax.tree.map(
            lambda children, parents: jnp.concatenate([children, parents]),
            (told, state.offspring),
            (state.parents, state.strategy),
        )
        chosen = most_wins(key, pool[0].score, self.population, self.opponents)  # lines 9-10
        chosen = jnp.where(run.generation == 0, jnp.arange(self.population, dtype=np.int32), chosen)
        parents, strategy = take(pool, chosen)
        return replace(state, parents=parents, strategy=strategy)

    def traces(self, state: EPState, run: Run) -> dict[str, Array]:
        best = take(state.strategy, state.parents.score.best())
        return {"sigma_norm": jnp.sqrt(jnp.sum(best.sigma**2)), "q": best.q}

    def _varied(self, key: Array, sigma: Array, space: Space) -> Array:
        """The children's step sizes."""
        shared_key, own_key = random.split(key)
        shared_rate = _given(self.shared_rate, (2 * space.dim) ** -0.5)
        own_rate = _given(self.own_rate, (2 * space.dim**0.5) ** -0.5)
        shared = _log_normal(shared_key, shared_rate, len(sigma), sigma.dtype)
        own = _log_normal(own_key, own_rate, sigma.size, sigma.dtype)
        growth = shared[:, None] * own.reshape(sigma.shape)
        vast = jnp.maximum(ranges.largest(sigma.dtype, 0.4), space.width)
        return jnp.clip(sigma * growth, _given(self.sigma_min, _LEAST_SIGMA * space.width), vast)

    def _steps(self, key: Array, q: Array, dim: int) -> Array:
        """The rows z of eq. 1."""
        length_key, direction_key = random.split(key)
        shape = (len(q), 1 if self.isotropic else dim)
        if self.mutation == "q-gaussian":
            z = q_gaussian(length_key, q[:, None], shape, q.dtype)
        else:
            z = (random.cauchy if self.mutation == "cauchy" else gaussian)(length_key, shape, q.dtype)
        if not self.isotropic:
            return z
        v = gaussian(direction_key, (len(q), dim), q.dtype)
        return fusion_barrier(z * lax.rsqrt(jnp.sum(v**2, 1, keepdims=True))) * v  # eq. 3


def most_wins(key: Array, score: Score, count: int, opponents: int) -> Array:
    """The indices of the `count` rows with most wins, once each has met so many opponents.

    Opponents are drawn with replacement, and a draw is a win. Equal wins go to the better row, then to
    the earlier. A row loses if its opponent is one of those ahead of it, so no opponent is ever looked up.
    """
    size = len(score.penalty)
    penalised = jnp.any(score.evaluated & ~score.feasible)  # otherwise the values alone give the order
    by_value = ranking.count_ahead(score.value)
    ahead = cond_any(penalised, lambda: ranking.count_ahead(score.penalty, score.value), by_value)
    rivals = fusion_barrier(random.integers(key, (opponents * size,), size)).reshape(opponents, size)
    losses = jnp.sum(rivals < ahead[None], 0, dtype=np.int32)
    # One key is quicker to rank than two.
    keys = (losses * size + ahead,) if (opponents + 1) * size < validation.MAX_COUNT else (losses, ahead)
    return ranking.order(*keys)[:count]


def _log_normal(key: Array, rate: ArrayLike, count: int, dtype: DTypeLike) -> Array:
    return fusion_barrier(jnp.exp(jnp.minimum(rate * gaussian(key, (count,), dtype), 40)))


def _given(option: ArrayLike | None, default: ArrayLike) -> ArrayLike:
    return default if option is None else option
