"""Policy gradients with parameter-based exploration, followed by ClipUp or an optax optimizer."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import Tunable, static, tunable
from evojax_suite.core.score import Population
from evojax_suite.core.space import FIRST_STEP
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree
from evojax_suite.kernels import random, ranges
from evojax_suite.kernels.linalg import matmul
from evojax_suite.operators import gaussian, gradients, repair


@pytree
class PGPEState:
    """x = fold(mean ± deviation * z), with z standard normal."""

    mean: Array
    deviation: Array
    optimizer_state: Any
    """For ClipUp, the velocity as a share of each variable's range."""
    z: Array


class PGPE(Optimizer[PGPEState]):
    """A pair's difference moves the mean, and its sum the deviations. Time and memory are linear in D.

    Its name is "pgpe". `record` can keep "mean" and "sigma".

    Args:
        population: an even number.
        sigma: the first deviation, as a share of each variable's range.
        sigma_rate: the deviations' learning rate.
        max_sigma_change: the share by which a deviation may change in a generation.
        max_speed: ClipUp's longest move, as a share of the search's radius ‖deviation‖. Its step is half.
        momentum: ClipUp's.
        optimizer: any optax optimizer, in place of ClipUp. It sees pytrees shaped like a point, and its steps
            are taken as they are.

    References:
        Sehnke et al. (2010), "Parameter-exploring policy gradients", with symmetric sampling. The centred
        ranks and the defaults are those of Toklu, Liskowski and Srivastava (2020), "ClipUp: a simple and
        powerful optimizer for distribution-based policy evolution".

    Example:
        >>> import evojax_suite as ejs
        >>> space, algorithm = ejs.Space.box(-5, 5, dim=9), ejs.algorithms.PGPE()
        >>> result = ejs.minimize(lambda x: ((x - 1) ** 2).sum(), space, algorithm, budget=9000)
        >>> bool(result.fun < 0.1)
        True
    """

    population: int = static(32, minimum=2)
    sigma: Tunable = tunable(FIRST_STEP, positive=True)
    sigma_rate: Tunable = tunable(0.1, 0)
    max_sigma_change: Tunable = tunable(0.2, 0, 0.99)
    max_speed: Tunable = tunable(1 / 15, positive=True)
    momentum: Tunable = tunable(0.9, 0, 1)
    optimizer: Any = static(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        gradients.require_pairs("PGPE", self.population)
        gradients.require_optax("PGPE", self.optimizer)

    def start(self, key: Array, run: Run) -> tuple[PGPEState, Array]:
        (mean_key, sample_key), space = random.split(key), run.space
        mean = repair.unfold(space.first_point(mean_key), space)
        if self.optimizer is None:
            own = jnp.zeros_like(mean)
        else:
            own = self.optimizer.init(space.layout.unflatten(mean))
        state = PGPEState(mean=mean, deviation=space.width * self.sigma, optimizer_state=own, z=mean)
        return self.propose(sample_key, state, run)

    def propose(self, key: Array, state: PGPEState, run: Run) -> tuple[PGPEState, Array]:
        z = gaussian.draw(key, self.population // 2, run)
        return replace(state, z=z), gradients.mirrored(state.mean, state.deviation, z, run.space)

    def update(self, key: Array, state: PGPEState, told: Population, run: Run) -> PGPEState:
        space, centred_ranks = run.space, jnp.linspace(-0.5, 0.5, len(told), dtype=run.space.dtype)
        u = gradients.utilities(told.score, centred_ranks) / len(told)
        gradient = state.deviation * matmul(gradients.differences(told.score, u), state.z)
        plus, minus = u.reshape(2, -1)
        change = -matmul(plus + minus, state.z**2) * self.sigma_rate  # the baseline of centred ranks is 0
        change = jnp.clip(change, jnp.negative(self.max_sigma_change), self.max_sigma_change)

        if self.optimizer is None:
            unit = jnp.where(space.width > 0, space.width, 1)
            own = self._clip_up(state.optimizer_state, gradient / unit, _norm(state.deviation / unit))
            step = own * space.width
        else:
            step, own = gradients.optax_step(
                self.optimizer, state.optimizer_state, gradient, state.mean, told.score, space
            )
        mean = gradients.moved(state.mean, step, space)
        deviation = gaussian.limit_steps(state.deviation * (1 + change), mean, space)
        return replace(state, mean=mean, deviation=deviation, optimizer_state=own)

    def recommend(self, state: PGPEState, run: Run) -> Array:
        return repair.fold(state.mean, run.space)

    def traces(self, state: PGPEState, run: Run) -> dict[str, Array]:
        return gradients.traces(state.mean, state.deviation, run)

    def _clip_up(self, velocity: Array, gradient: Array, radius: Array) -> Array:
        """Algorithm 1 of Toklu et al."""
        limit = self.max_speed * radius
        velocity = self.momentum * velocity - limit / 2 * (gradient / _norm(gradient))
        return velocity * jnp.minimum(1, limit / _norm(velocity))


def _norm(vector: Array) -> Array:
    """Above 0, and free of overflow."""
    largest = jnp.maximum(abs(vector).max(), ranges.tiniest(vector.dtype, 0.9))
    return largest * jnp.maximum(jnp.linalg.norm(vector / largest), 1)
