"""OpenAI's evolution strategy: a gradient estimate from mirrored samples, followed by an optax optimizer."""

from dataclasses import replace
from typing import Any

import optax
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

_LEARNING_RATE = 0.05


@pytree
class OpenESState:
    """x = fold(mean ± deviation * z), with z standard normal."""

    mean: Array
    optimizer_state: Any
    z: Array


class OpenES(Optimizer[OpenESState]):
    """Descends a smoothed objective, in time and memory linear in the number of variables.

    Its name is "openes". `record` can keep "mean" and "sigma".

    Args:
        population: the samples in a generation, an even number.
        sigma: their first deviation, as a share of each variable's range.
        learning_rate: the default Adam's first step, in the same unit; by default 0.05.
        decay: both fall geometrically to this share of themselves over the budget; 1 keeps them constant.
        optimizer: any optax optimizer, in place of Adam. It sees pytrees shaped like a point, and its steps
            are taken as they are.

    References:
        Salimans, Ho, Chen, Sidor and Sutskever (2017), "Evolution strategies as a scalable alternative to
        reinforcement learning".

    Example:
        >>> import evojax_suite as ejs
        >>> space, algorithm = ejs.Space.box(-5, 5, dim=3), ejs.algorithms.OpenES()
        >>> result = ejs.minimize(lambda x: ((x - 1) ** 2).sum(), space, algorithm, budget=9_000)
        >>> print(result.x.round(1))
        [1. 1. 1.]
    """

    population: int = static(32, minimum=2)
    sigma: Tunable = tunable(FIRST_STEP, positive=True)
    learning_rate: OptionalTunable = tunable(None, positive=True)
    decay: Tunable = tunable(0.01, 0, 1, positive=True)
    optimizer: optax.GradientTransformation | optax.MultiSteps | None = static(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        gradients.require_pairs("OpenES", self.population)
        gradients.require_optax("OpenES", self.optimizer, self.learning_rate)

    def start(self, key: Array, run: Run) -> tuple[OpenESState, Array]:
        mean_key, sample_key = random.split(key)
        mean = repair.unfold(run.space.first_point(mean_key), run.space)
        optimizer_state = self._optimizer().init(run.space.layout.unflatten(mean))
        state = OpenESState(mean=mean, optimizer_state=optimizer_state, z=mean[None])
        return self.propose(sample_key, state, run)

    def propose(self, key: Array, state: OpenESState, run: Run) -> tuple[OpenESState, Array]:
        z = gaussian.draw(key, self.population // 2, run)
        return replace(state, z=z), gradients.mirrored(state.mean, self._deviation(state, run), z, run.space)

    def update(self, key: Array, state: OpenESState, told: Population, run: Run) -> OpenESState:
        space, gradient = run.space, matmul(gradients.rises(told.score), state.z)
        step, own = gradients.optax_step(
            self._optimizer(), state.optimizer_state, gradient, state.mean, told.score, space
        )
        if self.optimizer is None:
            rate = _LEARNING_RATE if self.learning_rate is None else self.learning_rate
            step *= rate * self.decay**run.progress * space.width
        return replace(state, mean=gradients.moved(state.mean, step, space), optimizer_state=own)

    def recommend(self, state: OpenESState, run: Run) -> Array:
        return repair.fold(state.mean, run.space)

    def traces(self, state: OpenESState, run: Run) -> dict[str, Array]:
        return gradients.traces(state.mean, self._deviation(state, run), run)

    def _optimizer(self) -> Any:
        return self.optimizer or optax.adam(1.0)

    def _deviation(self, state: OpenESState, run: Run) -> Array:
        deviation = self.sigma * self.decay**run.progress * run.space.width
        return gaussian.limit_steps(deviation, state.mean, run.space)
