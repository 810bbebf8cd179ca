"""Noticing that a JAX objective's values have run out of float32's digits while its points still differ."""

import warnings
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core.layers.layer import Layer
from evojax_suite.core.score import Score
from evojax_suite.core.state import State

# A gain of at most so many units in the last place is rounding's doing. A plateau gives no such gains.
_FEW_UNITS = 16
# As shares of the range: a shorter move means an accurate answer, and a longer one another optimum.
_NEAR, _FAR = 1e-3, 0.3


class Watching(Layer):
    """Keeps `State.unresolved`."""

    def begin(self, state: State) -> State:
        return replace(self.inner.begin(state), unresolved=jnp.bool_(False))

    def tell(self, state: State, score: Score) -> State:
        after = self.inner.tell(state, score)
        return replace(after, unresolved=_ran_out(state, after))


def _ran_out(before: State, after: State) -> Array:
    """Whether the latest improvement took a long move to gain only the last bits of the value."""
    old, new, space = before.run.best, after.run.best, before.run.space
    limits = jnp.finfo(space.dtype)
    units = (old.score.value - new.score.value) / jnp.maximum(limits.eps * abs(new.score.value), limits.tiny)
    real = space.width > 0 if space.integer is None else (space.width > 0) & ~space.integer
    move = jnp.where(real, abs(new.x - old.x) / jnp.where(real, space.width, 1), 0).max()
    # Near a minimum, the gain grows as the square of the move.
    blurred = (units <= _FEW_UNITS) & (move**2 > _NEAR**2 * jnp.maximum(units, 1)) & (move < _FAR)
    assert before.unresolved is not None
    return jnp.where(old.score.feasible & (new.score.value < old.score.value), blurred, before.unresolved)


def warn_if_usual(unresolved: np.ndarray) -> None:
    """One run in many may end so by chance."""
    if unresolved.size and 2 * unresolved.sum() >= unresolved.size:
        warnings.warn(
            "fun's values have run out of float32's seven digits while its points still differ, so result.x "
            "is less accurate than it could be. Take any large constant out of fun and scale it to about 1, "
            "or compute in float64: jax.config.update('jax_enable_x64', True)",
            stacklevel=7,
        )
