"""With `keep_feasible`, the rows that break the constraints, and so have no value.

They get the worst value that there is. So they rank by their violation, like any infeasible row, and not
among the calls that failed.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from evojax_suite.core.layers.layer import Layer
from evojax_suite.core.score import Score
from evojax_suite.core.state import State
from evojax_suite.core.trees import select
from evojax_suite.kernels import ranges


class Guarding(Layer):
    """Keeps `Run.skipped`."""

    def begin(self, state: State) -> State:
        return self.inner.begin(replace(state, run=replace(state.run, skipped=jnp.int32(0))))

    def tell(self, state: State, score: Score) -> State:
        value, violation, run = state.answer.value, state.answer.violation(jnp), state.run
        is_outside = jnp.isnan(value).reshape(len(value), -1).all(1) & (violation > 0)
        # Their equalities may not have been asked, and must not seem better met than those that were.
        best = run.best.score
        is_inside = best.usable & jnp.all(best.value < ranges.largest(value.dtype))
        violation += score.penalty.max(where=score.usable, initial=jnp.where(is_inside, best.penalty, 0))
        outside = Score.of(jnp.full_like(value, ranges.largest(value.dtype)), violation, score.evaluated)
        assert run.skipped is not None
        run = replace(run, skipped=run.skipped + (~state.live.any() & ~state.done))
        return self.inner.tell(replace(state, run=run), select(is_outside, outside, score))

    def result(self, state: State) -> Any:
        result = self.inner.result(state)
        lacks_value = abs(result.fun) > ranges.largest(result.fun.dtype) / 8
        fun = select(result.violation > 0, jnp.where(lacks_value, jnp.nan, result.fun), result.fun)
        return replace(result, fun=fun)
