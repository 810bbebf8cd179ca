"""CMA-ES with learning rate adaptation."""

import math
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from evojax_suite.algorithms.strategies import cmaes
from evojax_suite.algorithms.strategies.cmaes import CMAState
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import Tunable, static, tunable
from evojax_suite.core.score import Population
from evojax_suite.core.space import FIRST_STEP
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree
from evojax_suite.kernels.linalg import matmul
from evojax_suite.operators import gaussian, gradients, repair
from evojax_suite.operators.gaussian import Rates


@pytree
class LearningRate:
    """The paper's η, with its moving averages E and V. It follows the updates' signal-to-noise ratio."""

    value: Array
    mean: Array
    square: Array

    @classmethod
    def of(cls, like: Any) -> Self:
        """A rate of 1, for updates shaped like this."""
        return cls(
            value=jnp.ones((), like.dtype), mean=jnp.zeros_like(like), square=jnp.zeros((), like.dtype)
        )

    def after(self, update: Array, beta: ArrayLike, alpha: ArrayLike) -> Self:
        """Moved towards the ratio over `alpha`, which is estimated over about 1 / `beta` whitened updates."""
        mean = (1 - beta) * self.mean + beta * update
        square = (1 - beta) * self.square + beta * jnp.sum(update**2)
        signal = jnp.sum(mean**2)
        ratio = (signal - beta / (2 - beta) * square) / jnp.maximum(square - signal, 1e-30)
        pull = jnp.clip(ratio / (alpha * self.value) - 1, -1, 1)
        value = jnp.minimum(self.value * jnp.exp(jnp.minimum(0.1 * self.value, beta) * pull), 1)
        return type(self)(value=value, mean=mean, square=square)


@pytree
class LRAState:
    cma: CMAState
    eta_mean: LearningRate
    eta_covariance: LearningRate


class LRACMAES(Optimizer[LRAState]):
    """Learns more slowly when its updates are mostly noise, and so copes with noise and with many optima.

    Its name is "lra-cmaes". `record` can keep "mean", "sigma", "eta_mean" and "eta_covariance".

    Args:
        population: by default 4 + 3 ln D.
        sigma: the first step size, as a share of each variable's range.
        alpha: each learning rate is steered to the updates' signal-to-noise ratio over this.

    References:
        Nomura, Akimoto and Ono (2023), "CMA-ES with learning rate adaptation: can CMA-ES with default
        population size solve multimodal and noisy problems?". CMA-ES's update is worked out in the
        coordinates of z, where the paper measures it, and a share of it is applied to the factor as in
        cmaes.py.

    Example:
        >>> import evojax_suite as ejs, jax
        >>> def bowl(x, key):
        ...     return ((x - 1) ** 2).sum() + jax.random.normal(key)
        >>> result = ejs.minimize(bowl, ejs.Space.box(-5, 5, dim=3), "lra-cmaes", budget=5000, noisy=True)
        >>> bool(abs(result.x - 1).max() < 0.3)
        True
    """

    population: int | None = static(None, minimum=2)
    sigma: Tunable = tunable(FIRST_STEP, positive=True)
    alpha: Tunable = tunable(1.4, positive=True)

    def start(self, key: Array, run: Run) -> tuple[LRAState, Array]:
        cma, x = cmaes.start(key, self.sigma, self.population, run)
        eta_mean = LearningRate.of(cma.distribution.mean)
        eta_covariance = LearningRate.of(cma.distribution.factor)
        return LRAState(cma=cma, eta_mean=eta_mean, eta_covariance=eta_covariance), x

    def propose(self, key: Array, state: LRAState, run: Run) -> tuple[LRAState, Array]:
        cma, x = cmaes.sample(key, state.cma.distribution, self.population, run)
        return replace(state, cma=cma), x

    def update(self, key: Array, state: LRAState, told: Population, run: Run) -> LRAState:
        space, old, z, n = run.space, state.cma.distribution, state.cma.z, run.space.dim
        assert old.factor is not None
        rates, identity = Rates.of(len(told), n), jnp.eye(n, dtype=space.dtype)
        moments = cmaes.weigh(z, z, rates.weights(told.score.ranks(), space.dtype))
        path_sigma, path_c, growth, decay = cmaes.cumulate(old, moments, rates)
        shape = (1 - decay) * identity + rates.c_1 * jnp.outer(path_c, path_c) + rates.c_mu * moments.zy
        change = growth**2 * shape - identity

        eta_mean = state.eta_mean.after(moments.z, 0.1, self.alpha)
        eta_covariance = state.eta_covariance.after(change / math.sqrt(2), 0.03, self.alpha)
        mean = gradients.moved(old.mean, eta_mean.value * old.deviation * cmaes.shaped(old, moments.z), space)
        change *= eta_covariance.value
        size = 1 + jnp.trace(change) / n
        factor = matmul(identity + (change - (size - 1) * identity) / (2 * size), old.factor)
        scale = jnp.sqrt(jnp.sum(factor**2, 0))
        # The best step size is in inverse proportion to the mean's learning rate.
        deviation = old.deviation * scale * jnp.sqrt(size) * state.eta_mean.value / eta_mean.value
        new = replace(
            old,
            mean=mean,
            deviation=gaussian.limit_steps(deviation, mean, space, gaussian.SHORT_STEPS),
            factor=factor / scale,
            path_sigma=path_sigma,
            path_c=path_c,
            age=old.age + 1,
        )
        return LRAState(
            cma=replace(state.cma, distribution=new), eta_mean=eta_mean, eta_covariance=eta_covariance
        )

    def converged(self, state: LRAState, run: Run) -> Array:
        now = state.cma.distribution
        return gaussian.collapsed(now.deviation, now.mean, run.space)

    def recommend(self, state: LRAState, run: Run) -> Array:
        return repair.fold(state.cma.distribution.mean, run.space)

    def traces(self, state: LRAState, run: Run) -> dict[str, Array]:
        rates = {"eta_mean": state.eta_mean.value, "eta_covariance": state.eta_covariance.value}
        return cmaes.traces(state.cma.distribution, run.space) | rates
