"""Active CMA-ES. Equation numbers are those of Hansen (2016), "The CMA evolution strategy: a tutorial".

The covariance is carried as a factor A, with C = A Aᵀ, and is never decomposed. Eq. 47 has the form
C ← A (I + E) Aᵀ with a small E, so A ← A (I + E/2) agrees with it to first order in the learning
rates (Beyer and Sendhoff 2017, "Simplify your covariance matrix adaptation evolution strategy").
C cannot lose its definiteness this way, and float32 reaches conditions of 1e12.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import Tunable, static, tunable
from evojax_suite.core.score import Population, Score
from evojax_suite.core.space import FIRST_STEP, Space
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree
from evojax_suite.kernels import random
from evojax_suite.kernels.fusion import fusion_barrier
from evojax_suite.kernels.linalg import matmul, sum_of_outer, sum_of_rows
from evojax_suite.operators import gaussian, repair
from evojax_suite.operators.gaussian import Rates, Stagnation


@pytree
class Distribution:
    """x = fold(mean + deviation * (A z)), with z standard normal."""

    mean: Array
    deviation: Array
    """Sigma times each variable's own scale."""
    factor: Array | None
    """Aᵀ, so that rows of z multiply it from the left, with columns of length 1. None for a diagonal C."""
    path_sigma: Array
    path_c: Array
    """In the coordinates of z, like `path_sigma`."""
    age: Array
    stagnation: Stagnation


@pytree
class CMAState:
    distribution: Distribution
    z: Array
    y: Array


class CMAES(Optimizer[CMAState]):
    """Learns the scaling and the correlations of the variables. One run finds one local optimum.

    Its name is "cmaes". `record` can keep "mean" and "sigma".

    Args:
        population: the samples in a generation; by default 4 + 3 ln D, for D variables.
        sigma: the first step size, as a share of each variable's range.
        active: whether the worse half of a generation shrinks the covariance.

    References:
        Hansen (2016), "The CMA evolution strategy: a tutorial".

    Example:
        >>> import evojax_suite as ejs
        >>> space, algorithm = ejs.Space.box(-5, 5, dim=3), ejs.algorithms.CMAES(sigma=0.2)
        >>> result = ejs.minimize(lambda x: ((x - 1) ** 2).sum(), space, algorithm, budget=1_000)
        >>> print(result.x.round(1))
        [1. 1. 1.]
    """

    population: int | None = static(None, minimum=2)
    sigma: Tunable = tunable(FIRST_STEP, positive=True)
    active: bool = static(True)

    def start(self, key: Array, run: Run) -> tuple[CMAState, Array]:
        return start(key, self.sigma, self.population, run)

    def propose(self, key: Array, state: CMAState, run: Run) -> tuple[CMAState, Array]:
        return sample(key, state.distribution, self.population, run)

    def update(self, key: Array, state: CMAState, told: Population, run: Run) -> CMAState:
        return learn(state, told.score, Rates.of(len(told), run.space.dim, self.active), run.space)

    def converged(self, state: CMAState, run: Run) -> Array:
        return has_converged(state, run.space)

    def recommend(self, state: CMAState, run: Run) -> Array:
        return repair.fold(state.distribution.mean, run.space)

    def traces(self, state: CMAState, run: Run) -> dict[str, Array]:
        return traces(state.distribution, run.space)


def start(
    key: Array, sigma: ArrayLike, population: int | None, run: Run, diagonal: bool = False
) -> tuple[CMAState, Array]:
    """The first distribution and its rows."""
    mean_key, sample_key = random.split(key)
    distribution = isotropic(run.space.first_point(mean_key), sigma, run.space, diagonal)
    z = gaussian.draw(sample_key, population or gaussian.default_population(run.space.dim), run)
    return _generation(z, distribution, run.space)


def isotropic(x: Array, sigma: ArrayLike, space: Space, diagonal: bool = False) -> Distribution:
    """A fresh distribution round the point `x`."""
    return Distribution(
        mean=repair.unfold(x, space),
        deviation=space.width * sigma,
        factor=None if diagonal else jnp.eye(space.dim, dtype=space.dtype),
        path_sigma=jnp.zeros_like(x),
        path_c=jnp.zeros_like(x),
        age=jnp.int32(0),
        stagnation=Stagnation.fresh(space.dtype),
    )


def sample(
    key: Array, distribution: Distribution, population: int | None, run: Run
) -> tuple[CMAState, Array]:
    """A later generation's rows."""
    # Drawn only once the last z and y have been learnt from, the new ones overwrite them without a copy.
    key, mean, deviation = fusion_barrier((key, distribution.mean, distribution.deviation))
    distribution = replace(distribution, mean=mean, deviation=deviation)
    shape = (population or gaussian.default_population(run.space.dim), run.space.dim)
    return _generation(random.rough_normal(key, shape, run.space.dtype), distribution, run.space)  # eq. 38


def _generation(z: Array, distribution: Distribution, space: Space) -> tuple[CMAState, Array]:
    y = shaped(distribution, z)
    x = repair.fold(distribution.mean + distribution.deviation * y, space)  # eq. 40
    return CMAState(distribution=distribution, z=z, y=y), x


def shaped(distribution: Distribution, z: Array) -> Array:
    """Eq. 39: the steps y for rows of z."""
    return z if distribution.factor is None else matmul(z, distribution.factor)


def learn(state: CMAState, score: Score, rates: Rates, space: Space) -> CMAState:
    """Adapt to the ranks of the rows last sampled."""
    ranks, old = score.ranks(), state.distribution
    moments = weigh(state.z, state.y, rates.weights(ranks, space.dtype), diagonal=old.factor is None)
    summary = gaussian.best_and_median(score, ranks)
    return replace(state, distribution=adapt(old, moments, summary, rates, space))


@pytree
class Moments:
    """Weighted sums over a generation. Those of its parts add up."""

    z: Array
    y: Array
    zy: Array
    weight: Array


def weigh(z: Array, y: Array, weights: Array, diagonal: bool = False) -> Moments:
    """The sums that eqs. 41-47 need."""
    positive = jnp.maximum(weights, 0)
    bounded = jnp.where(weights < 0, weights * z.shape[1] / (jnp.sum(z**2, 1) + 1e-9), weights)  # eq. 46
    return Moments(
        z=sum_of_rows(positive, z),
        y=sum_of_rows(positive, y),  # eq. 41
        zy=matmul(bounded, z * y) if diagonal else sum_of_outer(bounded[:, None] * z, y),
        weight=weights.sum(),
    )


def cumulate(old: Distribution, moments: Moments, rates: Rates) -> tuple[Array, Array, Array, Array]:
    """The two evolution paths, the step size's factor, and the share of the covariance that fades."""
    path_sigma = rates.cumulate(old.path_sigma, moments.z, rates.c_sigma)  # eq. 43
    h_sigma = rates.h_sigma(path_sigma, old.age + 1)
    path_c = rates.cumulate(old.path_c, jnp.where(h_sigma, moments.z, 0), rates.c_c)  # eq. 45
    decay = rates.c_1 * jnp.where(h_sigma, 1, 1 - rates.c_c * (2 - rates.c_c)) + rates.c_mu * moments.weight
    return path_sigma, path_c, rates.step_factor(path_sigma), decay  # eq. 44


def adapt(
    old: Distribution, moments: Moments, best_and_median: Score, rates: Rates, space: Space
) -> Distribution:
    """The next generation's distribution."""
    mean = old.mean + old.deviation * moments.y  # eq. 42
    path_sigma, path_c, growth, decay = cumulate(old, moments, rates)
    growth = jnp.where(gaussian.is_flat(best_and_median), 1.2 * growth, growth)  # to leave a plateau
    if old.factor is None:
        variance = 1 - decay + rates.c_1 * path_c**2 + rates.c_mu * moments.zy  # eq. 47's diagonal
        factor, scale = None, jnp.sqrt(jnp.maximum(variance, 0))
    else:
        rank_one = path_c[:, None] * sum_of_rows(path_c, old.factor)[None]
        factor = (1 - decay / 2) * old.factor + (rates.c_1 * rank_one + rates.c_mu * moments.zy) / 2  # eq. 47
        # Moving each variable's scale out of the factor lets it be limited alone.
        variance = jnp.sum(factor**2, 0)
        factor, scale = factor * lax.rsqrt(variance)[None], jnp.sqrt(variance)
    return Distribution(
        mean=mean if space.bounded else space.clip(mean),
        deviation=gaussian.limit_steps(old.deviation * scale * growth, mean, space),
        factor=factor,
        path_sigma=path_sigma,
        path_c=path_c,
        age=old.age + 1,
        stagnation=old.stagnation.after(best_and_median),
    )


def has_converged(state: CMAState, space: Space) -> Array:
    """Whether the steps are down to rounding, or the values have long stopped falling."""
    now = state.distribution
    stagnated = now.stagnation.stagnated(space.dim, len(state.z))
    return stagnated | gaussian.collapsed(now.deviation, now.mean, space)


def traces(now: Distribution, space: Space) -> dict[str, Array]:
    """The mean as a user's point, and each variable's deviation."""
    return {"mean": space.decode(repair.fold(now.mean, space)), "sigma": now.deviation}
