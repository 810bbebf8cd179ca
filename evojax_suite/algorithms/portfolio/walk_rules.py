"""When the default's walk has its turns, and for how long. The schedule keeps this account for it."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core import differences
from evojax_suite.core.space import Space
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree
from evojax_suite.operators import discrete

# An integer with more values is much like a real.
_FINE = 100


@pytree
class Walks:
    rows: Array
    leads: Array
    """Whether its last turn found a better optimum, and no other search has since."""

    def after(self, has_walked: Array, spent: Array, found: Array) -> Self:
        """With a stage that has ended."""
        leads = jnp.where(has_walked, found, self.leads & ~found)
        return type(self)(rows=self.rows + has_walked * spent, leads=leads)

    def share(self, run: Run) -> Array:
        """Of all rows. Among many ordered values the other searches are most often better."""
        leading, trailing = jnp.where(goes_first(run), *np.array([[0.8, 0.5], [0.6, 0.05]], "f"))
        return jnp.where(is_alone(run.space), 1, jnp.where(self.leads, leading, trailing))

    def allowance(self, run: Run) -> Array:
        """The rows for which its next turn may anneal. The first only descends."""
        return (self.share(run) * run.left * (self.rows > 0)).astype(np.int32)


def first_allowance(run: Run) -> Array:
    """A descent among permutations is long and ends far off, so unless it has a start the walk anneals."""
    if not run.space.permutations or run.space.start is not None:
        return jnp.int32(0)
    return jnp.where(is_alone(run.space), run.budget, run.budget // 2)


def is_alone(space: Space, xp: Any = jnp) -> Any:
    """Whether there are only bits, options and permutations, in which no other search finds a direction."""
    return ~discrete.is_ordered(space, xp).any()


def goes_first(run: Run) -> Array:
    """Whether three variables in four are such, or are integers that constraints make a puzzle of.

    Also if there is a permutation, or are variables inside options: CMA-ES keeps its first order and option.
    """
    space, others = run.space, discrete.is_ordered(run.space)
    if run.constraints is not None:
        is_fine = (space.width > _FINE * space.grain(space.centre)) & (run.equalities is None)
        others &= differences.free(space) | is_fine
    return (4 * others.sum() <= jnp.sum(space.width > 0)) | bool(space.permutations or space.conditions)


def is_overdue(descended: Array, run: Run) -> Array:
    """Whether a descent of so many rows must let the others try. Along a valley it would gain for ever."""
    return ~is_alone(run.space) & (descended > jnp.maximum(run.planned // 8, 50 * run.space.dim))
