"""The limited-memory matrix adaptation evolution strategy.

The names are those of Algorithm 1 in Loshchilov, Glasmachers and Beyer (2017), "Limited-memory matrix
adaptation for large scale black-box optimization". Its rates are for many variables, and would exceed 1 with
few, so n is taken as at least four times the population.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import Tunable, static, tunable
from evojax_suite.core.score import Population, Score
from evojax_suite.core.space import FIRST_STEP, Space
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree
from evojax_suite.kernels import random, ranges
from evojax_suite.kernels.linalg import invert_lower, matmul
from evojax_suite.operators import gaussian, gradients, repair
from evojax_suite.operators.gaussian import Rates, Stagnation


@pytree
class Distribution:
    """x = fold(mean + sigma * width * d), where d is a standard normal z, stretched along each direction."""

    mean: Array
    sigma: Array
    path: Array
    directions: Array
    """Fading sums of the steps in z, each four times as slow as the one before."""
    age: Array
    stagnation: Stagnation

    def deviation(self, space: Space) -> Array:
        """Each variable's step size."""
        return gaussian.limit_steps(self.sigma * space.width, self.mean, space)


@pytree
class LMMAState:
    distribution: Distribution
    z: Array


class LMMAES(Optimizer[LMMAState]):
    """Learns the few longest axes of a rotated problem, in time and memory of D ln D for each sample.

    Its name is "lm-maes". `record` can keep "mean" and "sigma".

    Args:
        population: the samples in a generation; by default 4 + 3 ln D, for D variables.
        memory: how many directions it keeps; by default as many.
        sigma: the first step size, as a share of each variable's range.

    References:
        Loshchilov, Glasmachers and Beyer (2019), "Large scale black-box optimization by limited-memory matrix
        adaptation".

    Example:
        >>> import evojax_suite as ejs
        >>> space, algorithm = ejs.Space.box(-5, 5, dim=50), ejs.algorithms.LMMAES()
        >>> result = ejs.minimize(lambda x: ((x - 1) ** 2).sum(), space, algorithm, budget=10_000)
        >>> bool(result.fun < 1e-6)
        True
    """

    population: int | None = static(None, minimum=2)
    memory: int | None = static(None, minimum=1)
    sigma: Tunable = tunable(FIRST_STEP, positive=True)

    def start(self, key: Array, run: Run) -> tuple[LMMAState, Array]:
        mean_key, sample_key = random.split(key)
        usual = gaussian.default_population(run.space.dim)
        first = isotropic(run.space.first_point(mean_key), self.sigma, self.memory or usual, run.space)
        z = jnp.zeros((self.population or usual, run.space.dim), run.space.dtype)
        return self.propose(sample_key, LMMAState(distribution=first, z=z), run)

    def propose(self, key: Array, state: LMMAState, run: Run) -> tuple[LMMAState, Array]:
        z = gaussian.draw(key, len(state.z), run)
        return replace(state, z=z), rows_of(state.distribution, z, run.space)

    def update(self, key: Array, state: LMMAState, told: Population, run: Run) -> LMMAState:
        return replace(state, distribution=adapted(state.distribution, state.z, told.score, run.space))

    def converged(self, state: LMMAState, run: Run) -> Array:
        now = state.distribution
        stuck = now.stagnation.stagnated(run.space.dim, len(state.z))
        return stuck | gaussian.collapsed(now.deviation(run.space), now.mean, run.space)

    def recommend(self, state: LMMAState, run: Run) -> Array:
        return repair.fold(state.distribution.mean, run.space)

    def traces(self, state: LMMAState, run: Run) -> dict[str, Array]:
        return {
            "mean": run.space.decode(self.recommend(state, run)),
            "sigma": state.distribution.deviation(run.space),
        }


def isotropic(x: Array, sigma: ArrayLike, memory: int, space: Space) -> Distribution:
    """A fresh distribution round the point `x`."""
    return Distribution(
        mean=repair.unfold(x, space),
        sigma=jnp.asarray(sigma, space.dtype),
        path=jnp.zeros_like(x),
        directions=jnp.zeros((memory, space.dim), space.dtype),
        age=jnp.int32(0),
        stagnation=Stagnation.fresh(space.dtype),
    )


def rows_of(now: Distribution, z: Array, space: Space) -> Array:
    """The points for rows of z."""
    return repair.fold(now.mean + now.deviation(space) * _stretched(now, z, len(z)), space)


def adapted(old: Distribution, z: Array, score: Score, space: Space) -> Distribution:
    """The next generation's distribution."""
    rates, ranks, n = Rates.of(len(z), space.dim, active=False), score.ranks(), _n(*z.shape)
    step = matmul(rates.weights(ranks, space.dtype), z)
    mean = gradients.moved(old.mean, old.deviation(space) * _stretched(old, step[None], len(z))[0], space)
    c_sigma = 2 * len(z) / n
    c_c = jnp.asarray(len(z) / n * 0.25 ** np.arange(len(old.directions)).clip(max=50), space.dtype)
    path = rates.cumulate(old.path, step, c_sigma)
    summary = gaussian.best_and_median(score, ranks)
    growth = jnp.exp(jnp.minimum(c_sigma / 2 * (jnp.mean(path**2) - 1), 1))
    growth = jnp.where(gaussian.is_flat(summary), 1.2 * growth, growth)  # to leave a plateau
    most = 1 / 3 if space.is_box else ranges.largest(space.dtype, 0.4)
    return Distribution(
        mean=mean,
        sigma=jnp.clip(old.sigma * growth, jnp.finfo(space.dtype).eps ** 2, most),
        path=path,
        directions=rates.cumulate(old.directions, step[None], c_c[:, None]),
        age=old.age + 1,
        stagnation=old.stagnation.after(summary),
    )


def _n(population: int, dim: int) -> int:
    return max(dim, 4 * population)


def _stretched(now: Distribution, z: Array, population: int) -> Array:
    """d ← (1 - c) d + c m (mᵀd) for each direction m in turn, as one triangular solve."""
    m, order = now.directions, np.arange(len(now.directions))
    c_d = jnp.where(
        order < now.age, jnp.asarray(1.5 ** -order.clip(max=100) / _n(population, m.shape[1]), z.dtype), 0
    )
    odds = (c_d / (1 - c_d))[:, None]
    lower = jnp.eye(len(m), dtype=z.dtype) - odds * jnp.tril(matmul(m, m.T), -1)
    return jnp.prod(1 - c_d) * (z + matmul(matmul(invert_lower(lower), odds * matmul(m, z.T)).T, m))
