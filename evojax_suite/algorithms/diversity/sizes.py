"""What the algorithms of this family assume when they are not told: first steps, and batches."""

import math

import jax.numpy as jnp
from jax.typing import ArrayLike

from evojax_suite.core.bounds import NO_BOUND
from evojax_suite.core.space import FIRST_STEP, Space
from evojax_suite.core.task import Task
from evojax_suite.core.trees import is_traced

_BOX_SHARE = 0.05
_FEWEST_ROWS, _PUBLISHED_ROWS = 4, 540
# A budget beyond the second is there only to let a time limit come first.
_USUAL_BUDGET, _ENDLESS = 100_000, 10**8


def share(sigma: ArrayLike | None, space: Space) -> ArrayLike:
    """Of each variable's range: `sigma`, or else the space's own `scale`, or without one a twentieth."""
    if sigma is not None:
        return sigma
    ranges = space.high - space.low
    has_scale = (space.width < ranges) & (not space.is_box)
    # A long one is cut to the range. Without an open side, nothing else gives a box a starting region.
    has_scale |= (space.corner is not None and space.kinds is None) & jnp.all(ranges < NO_BOUND)
    return jnp.where(has_scale, FIRST_STEP, jnp.full_like(space.width, _BOX_SHARE))


def budget_of(task: Task) -> int:
    """That by which a job's shapes are chosen. Later steps read those from the state."""
    budget = task.first_budget or task.budget
    return _USUAL_BUDGET if budget is None or is_traced(budget) or budget > _ENDLESS else int(budget)


def rows_for(task: Task) -> int:
    """In a batch. More are faster, and fewer leave more generations to build on each other."""
    rows = min(max(round(math.sqrt(budget_of(task)) / 4), _FEWEST_ROWS), _PUBLISHED_ROWS)
    return for_workers(rows, task)


def for_workers(rows: int, task: Task) -> int:
    """At least so many, and a multiple of a host function's workers."""
    return rows + -rows % (task.workers or 1)
