"""OpenAI's evolution strategy: a gradient estimate from mirrored samples, followed by an optax optimizer.

Salimans, Ho, Chen, Sidor and Sutskever (2017), "Evolution strategies as a scalable alternative to
reinforcement learning".
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import static, tunable
from evojax_suite.core.score import Population, Score
from evojax_suite.core.space import FIRST_STEP
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree
from evojax_suite.kernels import random
from evojax_suite.kernels.linalg import matmul
from evojax_suite.operators import gaussian, repair

_LEARNING_RATE = 0.05


@pytree
class OpenESState:
    """x = fold(mean ± deviation * z), with z standard normal."""

    mean: Array
    optimizer_state: Any
    z: Array


class OpenES(Optimizer[OpenESState]):
    """Descends a smoothed objective, in time and memory linear in the number of variables."""

    population: int = static(32, minimum=2)
    """An even number."""
    sigma: ArrayLike = tunable(FIRST_STEP, positive=True)
    """The samples' first deviation, as a share of each variable's range."""
    learning_rate: ArrayLike | None = tunable(None, positive=True)
    """The default Adam's first step, as a share of each variable's range; by default 0.05."""
    decay: ArrayLike = tunable(0.01, 0, 1, positive=True)
    """Both fall geometrically to this share of themselves over the budget; 1 keeps them constant."""
    optimizer: optax.GradientTransformation | optax.MultiSteps | None = static(None)
    """Replaces Adam. It sees pytrees shaped like a point, and its steps are taken as they are."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.population % 2:
            raise ValueError(
                f"OpenES's population must be even, to form mirrored pairs, got {self.population}"
            )
        if not isinstance(self.optimizer, optax.GradientTransformation | optax.MultiSteps | None):
            raise TypeError(
                f"OpenES's optimizer must be from optax, like optax.adam(0.01), got {self.optimizer!r}"
            )
        if self.optimizer is not None and self.learning_rate is not None:
            raise ValueError("OpenES's learning_rate is for the default Adam; give yours to the optimizer")

    def start(self, key: Array, run: Run) -> tuple[OpenESState, Array]:
        mean_key, sample_key = random.split(key)
        mean = repair.unfold(run.space.first_point(mean_key), run.space)
        optimizer_state = self._optimizer().init(run.space.layout.unflatten(mean))
        return self.propose(
            sample_key, OpenESState(mean=mean, optimizer_state=optimizer_state, z=mean[None]), run
        )

    def propose(self, key: Array, state: OpenESState, run: Run) -> tuple[OpenESState, Array]:
        z = gaussian.draw(key, self.population // 2, run)
        steps = self._deviation(state, run) * jnp.concatenate([z, -z])
        return replace(state, z=z), repair.fold(state.mean + steps, run.space)

    def update(self, key: Array, state: OpenESState, told: Population, run: Run) -> OpenESState:
        space, pairs = run.space, len(state.z)
        # Ranks scaled to a range of 1 stand in for the values. A pair that ties says nothing.
        ranks, plus, minus = told.score.ranks(), told.score[:pairs], told.score[pairs:]
        rise = jnp.where(plus.beats(minus) | minus.beats(plus), ranks[:pairs] - ranks[pairs:], 0)
        gradient = matmul(rise.astype(space.dtype) / (len(told) - 1) / len(told), state.z) * (space.width > 0)

        shaped_gradient, shaped_mean = map(space.layout.unflatten, (gradient, state.mean))
        steps, optimizer_state = self._optimizer().update(
            shaped_gradient, state.optimizer_state, shaped_mean, value=_typical_value(told.score)
        )
        step = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(steps)]).astype(space.dtype)
        if self.optimizer is None:
            rate = _LEARNING_RATE if self.learning_rate is None else self.learning_rate
            step *= rate * self.decay**run.progress * space.width
        mean = state.mean + step if space.bounded else space.clip(state.mean + step)
        return replace(state, mean=mean, optimizer_state=optimizer_state)

    def traces(self, state: OpenESState, run: Run) -> dict[str, Array]:
        mean = run.space.clip(repair.fold(state.mean, run.space))
        return {"mean": run.space.decode(mean), "sigma": self._deviation(state, run)}

    def _optimizer(self) -> optax.GradientTransformationExtraArgs:
        if isinstance(self.optimizer, optax.MultiSteps):
            return optax.GradientTransformationExtraArgs(self.optimizer.init, self.optimizer.update)
        return optax.with_extra_args_support(self.optimizer or optax.adam(1.0))

    def _deviation(self, state: OpenESState, run: Run) -> Array:
        deviation = self.sigma * self.decay**run.progress * run.space.width
        return gaussian.limit_steps(deviation, state.mean, run.space)


def _typical_value(score: Score) -> Array:
    """For transforms such as `reduce_on_plateau`: the mean of the usable values, to be minimised."""
    count = score.usable.sum(dtype=score.value.dtype)
    mean = jnp.where(score.usable, score.value / jnp.maximum(count, 1), 0).sum()
    return jnp.where(count > 0, mean, jnp.finfo(mean.dtype).max)
