"""Augmented random search, version V1-t."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import OptionalTunable, Tunable, static, tunable
from evojax_suite.core.score import Population, Score
from evojax_suite.core.space import FIRST_STEP
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree
from evojax_suite.kernels import random, ranges
from evojax_suite.kernels.linalg import matmul
from evojax_suite.operators import gaussian, gradients, repair

_LEARNING_RATE = 0.1


@pytree
class ARSState:
    """x = fold(mean ± deviation * z), with z standard normal."""

    mean: Array
    optimizer_state: Any
    z: Array


class ARS(Optimizer[ARSState]):
    """Steps along the best few of some random directions, by their differences in value over their spread.

    It reads the values themselves, and falls back on ranks in a generation with an infeasible or failed row.

    Its name is "ars". `record` can keep "mean" and "sigma".

    Args:
        population: an even number: two rows for each direction.
        elite_share: the share of the directions that count, the paper's b / N.
        sigma: the paper's ν at first, as a share of each variable's range.
        learning_rate: its α at first, in the same unit; by default 0.1.
        decay: both fall geometrically to this share of themselves over the budget. The paper's is 1.
        optimizer: any optax optimizer, in place of plain steps. It sees pytrees shaped like a point, and its
            steps are taken as they are.

    References:
        Algorithm 2 of Mania, Guy and Recht (2018), "Simple random search provides a competitive approach to
        reinforcement learning". V2's whitening of a policy's inputs belongs in the objective.

    Example:
        >>> import evojax_suite as ejs
        >>> space, algorithm = ejs.Space.box(-5, 5, dim=9), ejs.algorithms.ARS()
        >>> result = ejs.minimize(lambda x: ((x - 1) ** 2).sum(), space, algorithm, budget=9000)
        >>> bool(result.fun < 0.01)
        True
    """

    population: int = static(32, minimum=2)
    elite_share: Tunable = tunable(0.5, 0, 1, positive=True)
    sigma: Tunable = tunable(FIRST_STEP, positive=True)
    learning_rate: OptionalTunable = tunable(None, positive=True)
    decay: Tunable = tunable(0.01, 0, 1, positive=True)
    optimizer: Any = static(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        gradients.require_pairs("ARS", self.population)
        gradients.require_optax("ARS", self.optimizer, self.learning_rate, "its plain steps")

    def start(self, key: Array, run: Run) -> tuple[ARSState, Array]:
        mean_key, sample_key = random.split(key)
        mean = repair.unfold(run.space.first_point(mean_key), run.space)
        own = None if self.optimizer is None else self.optimizer.init(run.space.layout.unflatten(mean))
        return self.propose(sample_key, ARSState(mean=mean, optimizer_state=own, z=mean), run)

    def propose(self, key: Array, state: ARSState, run: Run) -> tuple[ARSState, Array]:
        z = gaussian.draw(key, self.population // 2, run)  # line 4
        return replace(state, z=z), gradients.mirrored(state.mean, self._deviation(state, run), z, run.space)

    def update(self, key: Array, state: ARSState, told: Population, run: Run) -> ARSState:
        space, score, pairs = run.space, told.score, len(state.z)
        ranks = gradients.utilities(score, jnp.arange(len(told), dtype=space.dtype))
        values = jnp.where(score.feasible.all(), score.value / 2 - score.value.min() / 2, ranks)
        values = values.reshape(2, pairs)

        count = jnp.maximum(jnp.floor(self.elite_share * pairs + 1e-3), 1)
        elite = Score.of(values.min(0)).ranks() < count  # line 6
        values = jnp.where(elite, values, 0)
        values /= jnp.maximum(values.max(), ranges.tiniest(space.dtype))  # so that squares are finite
        centred = jnp.where(elite, values - values.sum() / (2 * count), 0)
        spread = jnp.maximum(jnp.sqrt(jnp.sum(centred**2) / (2 * count)), jnp.finfo(space.dtype).eps)
        rise = gradients.differences(score, values.ravel())
        gradient = matmul(rise / (count * spread), state.z)  # line 7

        if self.optimizer is None:
            rate = _LEARNING_RATE if self.learning_rate is None else self.learning_rate
            step, own = -gradient * space.width * rate * self.decay**run.progress, None
        else:
            step, own = gradients.optax_step(
                self.optimizer, state.optimizer_state, gradient, state.mean, score, space
            )
        return replace(state, mean=gradients.moved(state.mean, step, space), optimizer_state=own)

    def recommend(self, state: ARSState, run: Run) -> Array:
        return repair.fold(state.mean, run.space)

    def traces(self, state: ARSState, run: Run) -> dict[str, Array]:
        return gradients.traces(state.mean, self._deviation(state, run), run)

    def _deviation(self, state: ARSState, run: Run) -> Array:
        deviation = self.sigma * self.decay**run.progress * run.space.width
        return gaussian.limit_steps(deviation, state.mean, run.space)
