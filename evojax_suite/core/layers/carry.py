"""A `Carry` in an audited run. The evaluator works out the next one, and this layer says when it counts."""

import dataclasses
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from evojax_suite.core.layers.audits import RACE
from evojax_suite.core.layers.layer import Layer
from evojax_suite.core.score import Score
from evojax_suite.core.state import State
from evojax_suite.core.trees import pytree, select


@pytree
class Carried:
    now: Any
    """For the rows that await values."""
    measured: Any
    """What the result's value was measured under."""


@dataclasses.dataclass(frozen=True)
class Carrying(Layer):
    """Keeps `State.carry`."""

    first: Any
    """Only `begin` reads it."""

    def begin(self, state: State) -> State:
        first = jax.tree.map(jnp.asarray, self.first)
        return replace(self.inner.begin(state), carry=Carried(now=first, measured=first))

    def tell(self, state: State, score: Score) -> State:
        after, noise, carry = self.inner.tell(state, score), state.noise, state.carry
        was_used = state.live.any()
        is_news = (after.noise.audited != noise.audited) | (was_used & ~noise.answer.score.evaluated)
        return replace(
            after,
            carry=Carried(
                now=select(was_used & (noise.phase < RACE), state.answer.carry, carry.now),
                measured=select(is_news, carry.now, carry.measured),
            ),
        )

    def result(self, state: State) -> Any:
        return replace(self.inner.result(state), carry=state.carry.measured)
