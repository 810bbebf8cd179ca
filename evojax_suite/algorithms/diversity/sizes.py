"""What the algorithms of this family assume when they are not told: first steps, and batches."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from evojax_suite.core.space import FIRST_STEP, Space
from evojax_suite.core.task import Task
from evojax_suite.core.trees import is_traced

PUBLISHED_ROWS = 540
_USUAL_BUDGET = 100_000
_BOX_SHARE = 0.05


def share(sigma: ArrayLike | None, space: Space) -> ArrayLike:
    """Of each variable's range: `sigma`, or else the space's own `scale`, or a twentieth without one."""
    if sigma is not None:
        return sigma
    has_scale = (space.width < space.high - space.low) & (not space.is_box)
    return jnp.where(has_scale, FIRST_STEP, jnp.full_like(space.width, _BOX_SHARE))


def budget_of(task: Task) -> int:
    """That by which a job's shapes are chosen. A time limit may come first, and a traced one is not known."""
    budget = task.first_budget or task.budget
    if budget is None or is_traced(budget):
        return _USUAL_BUDGET
    return int(budget)


def rows_for(task: Task) -> int:
    """In a batch. More are faster, and fewer leave more generations in which to build on each other."""
    return min(max(round(math.sqrt(budget_of(task)) / 4), 4), PUBLISHED_ROWS)


def for_workers(rows: int, task: Task) -> int:
    """At least so many, and a multiple of a host function's workers."""
    return rows + -rows % (task.workers or 1)


def around(point: Array, noise: Array, sigma: ArrayLike | None, space: Space) -> Array:
    """Gaussian steps."""
    return point + (share(sigma, space) * space.width)[None] * noise
