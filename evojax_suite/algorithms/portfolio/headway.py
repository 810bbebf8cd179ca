"""How fast a stage gains on its own earlier values, so that one that crawls can give up its turn."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from evojax_suite.algorithms.local.pace import is_steady
from evojax_suite.core.score import Score
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree
from evojax_suite.kernels import ranges


@pytree
class Headway:
    marks: Array
    """Its least feasible value at the ends of its last three windows, and now. The largest float if none."""
    windows: Array

    @classmethod
    def fresh(cls, dtype: DTypeLike) -> Self:
        """For a stage that begins."""
        return cls(marks=jnp.full(4, ranges.largest(dtype), dtype), windows=jnp.int32(0))

    def after(self, told: Score, spent: Array, run: Run) -> Self:
        """With a batch, which brings the stage to so many rows."""
        # Long enough for a search that converges to gain a digit, and for CMA-ES to learn a small matrix.
        window = jnp.maximum(run.planned // 12, max(30 * run.space.dim, 2_000))
        ends = spent // window > self.windows
        least = told.value.min(where=told.feasible, initial=self.marks[3])
        marks = jnp.where(ends, jnp.append(self.marks[1:], self.marks[3:]), self.marks)
        return type(self)(
            marks=jnp.where(np.arange(4) >= 3 - ends, least, marks), windows=self.windows + ends
        )

    def trails(self, best: Score) -> Array:
        """Whether three more windows like its last would not bring it to the best value known."""
        return (
            self._has(1) & best.feasible & (self.marks[3] - best.value > 3 * (self.marks[1] - self.marks[2]))
        )

    @property
    def is_steady(self) -> Array:
        """Over its last two windows."""
        return self._has(0) & is_steady(self.marks[0] - self.marks[1], self.marks[1] - self.marks[2])

    def _has(self, mark: int) -> Array:
        return self.marks[mark] < ranges.largest(self.marks.dtype)
