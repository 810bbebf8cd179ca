"""The separable natural evolution strategy."""

import math
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import OptionalTunable, Tunable, static, tunable
from evojax_suite.core.score import Population
from evojax_suite.core.space import FIRST_STEP
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree
from evojax_suite.kernels import random
from evojax_suite.kernels.linalg import matmul
from evojax_suite.operators import gaussian, gradients, repair


@pytree
class SNESState:
    """x = fold(mean + deviation * z), with z standard normal."""

    mean: Array
    deviation: Array
    z: Array


class SNES(Optimizer[SNESState]):
    """Follows the natural gradient of a mean and of a deviation for each variable, in linear time and memory.

    Its name is "snes". `record` can keep "mean" and "sigma".

    Args:
        population: by default 4 + 3 ln D. Noise calls for more.
        sigma: the first deviation, as a share of each variable's range.
        learning_rate: of the mean.
        sigma_rate: of the deviations; by default (3 + ln D) / (5 √D).

    References:
        Algorithm 6 of Wierstra, Schaul, Glasmachers, Sun, Peters and Schmidhuber (2014), "Natural evolution
        strategies", with the defaults of its Table 1.

    Example:
        >>> import evojax_suite as ejs
        >>> space, algorithm = ejs.Space.box(-5, 5, dim=9), ejs.algorithms.SNES()
        >>> result = ejs.minimize(lambda x: ((x - 1) ** 2).sum(), space, algorithm, budget=4000)
        >>> bool(result.fun < 1e-6)
        True
    """

    population: int | None = static(None, minimum=2)
    sigma: Tunable = tunable(FIRST_STEP, positive=True)
    learning_rate: Tunable = tunable(1.0, positive=True)
    sigma_rate: OptionalTunable = tunable(None, 0)

    def start(self, key: Array, run: Run) -> tuple[SNESState, Array]:
        mean_key, sample_key = random.split(key)
        mean = repair.unfold(run.space.first_point(mean_key), run.space)
        state = SNESState(mean=mean, deviation=run.space.width * self.sigma, z=mean)
        return self.propose(sample_key, state, run)

    def propose(self, key: Array, state: SNESState, run: Run) -> tuple[SNESState, Array]:
        z = gaussian.draw(key, self.population or gaussian.default_population(run.space.dim), run)
        return replace(state, z=z), repair.fold(state.mean + state.deviation * z, run.space)

    def update(self, key: Array, state: SNESState, told: Population, run: Run) -> SNESState:
        space, weights = run.space, gradients.nes_weights(len(told), run.space.dtype)
        u = gradients.utilities(told.score, weights - weights.mean())
        default_rate = (3 + math.log(space.dim)) / (5 * math.sqrt(space.dim))
        rate = default_rate if self.sigma_rate is None else self.sigma_rate
        mean = gradients.moved(state.mean, self.learning_rate * state.deviation * matmul(u, state.z), space)
        # The u sum to 0, so z² - 1 is z².
        deviation = state.deviation * jnp.exp(rate / 2 * matmul(u, state.z**2))
        return replace(state, mean=mean, deviation=gaussian.limit_steps(deviation, mean, space))

    def converged(self, state: SNESState, run: Run) -> Array:
        return gaussian.collapsed(state.deviation, state.mean, run.space)

    def recommend(self, state: SNESState, run: Run) -> Array:
        return repair.fold(state.mean, run.space)

    def traces(self, state: SNESState, run: Run) -> dict[str, Array]:
        return gradients.traces(state.mean, state.deviation, run)
