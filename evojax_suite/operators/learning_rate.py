"""A learning rate that follows the signal-to-noise ratio of the updates that it scales.

Nomura, Akimoto and Ono (2023), "CMA-ES with learning rate adaptation".
"""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from evojax_suite.core.trees import pytree


@pytree
class LearningRate:
    """The paper's η, with its moving averages E and V."""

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
