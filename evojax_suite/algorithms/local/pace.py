"""How fast a descent gains."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from evojax_suite.core.trees import pytree

_WINDOW = 20


@pytree
class Pace:
    recent: Array
    """The largest recent gain of an iteration."""
    gains: Array
    """Those of the last two windows of iterations, and of the one under way."""
    count: Array

    @classmethod
    def fresh(cls, dtype: DTypeLike) -> Self:
        """Before the first iteration."""
        return cls(recent=jnp.zeros((), dtype), gains=jnp.zeros(3, dtype), count=jnp.int32(0))

    def after(self, gain: Array, fading: float) -> Self:
        """With one more iteration."""
        gains = jnp.where(self.count % _WINDOW == 0, jnp.append(self.gains[1:], 0), self.gains)
        gains += np.array([0, 0, 1], gains.dtype) * gain
        return type(self)(recent=jnp.maximum(gain, fading * self.recent), gains=gains, count=self.count + 1)

    @property
    def is_steady(self) -> Array:
        """Over its last two windows."""
        return is_steady(self.gains[0], self.gains[1])


def is_steady(earlier: Array, later: Array) -> Array:
    """Whether gains neither die away, as near a minimum, nor grow, as when a search leaves a saddle."""
    return (later > earlier / 4) & (later < 2 * earlier)
