"""A descent's last steps, which seek only feasibility, since its iterates reach a boundary from outside.

They aim a little inside it. Where an equality's tolerance is finer than its rounding, there is no inside: it
is met only where the rounding errors happen to cancel. So they try the neighbouring floats one by one.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.algorithms.local.line_search import Point
from evojax_suite.core import differences
from evojax_suite.core.state import Run
from evojax_suite.kernels import random
from evojax_suite.kernels.linalg import matmul

MOST_STEPS, MOST_NEIGHBOURS = 8, 200


def inset(point: Point, slopes: Array, count: Array, run: Run) -> Array:
    """How far inside each constraint the step of this number aims. For an equality, at most at its middle."""
    growth = 2.0 ** jnp.minimum(count, MOST_STEPS).astype(slopes.dtype)
    inset = _rounding(point, slopes, run) * growth / 2 + 0.01 * jnp.maximum(point.limits, 0)
    if run.equalities is None:
        return inset
    tolerances = _tolerances(point, run)
    return jnp.minimum(
        inset,
        jnp.pad(jnp.tile(tolerances, 2), (len(inset) - 2 * len(tolerances), 0), constant_values=jnp.inf),
    )


def is_down_to_luck(point: Point, slopes: Array, count: Array, run: Run) -> Array:
    """Whether steps have brought it within the rounding of an equality that is finer than that."""
    if run.equalities is None:
        return jnp.bool_(False)
    rounding, tolerances = _rounding(point, slopes, run), _tolerances(point, run)
    return (
        (count > 1)
        & jnp.all(point.limits <= 4 * rounding)
        & jnp.any(tolerances < rounding[-len(tolerances) :])
    )


def nudge(x: Array, run: Run) -> Array:
    """A step of a few last digits, which is another in every generation."""
    key = random.fold_in(jnp.zeros(2, np.uint32), run.generation)
    shares = random.uniform(key, x.shape, x.dtype) - 0.5
    return 8 * run.space.eps * abs(x) * shares * differences.free(run.space)


def _rounding(point: Point, slopes: Array, run: Run) -> Array:
    return run.space.eps * matmul(abs(slopes[1:]), abs(point.x))


def _tolerances(point: Point, run: Run) -> Array:
    """Each equality is two of the last constraints, whose values add up to minus twice its tolerance."""
    assert run.equalities is not None
    return -point.limits[-2 * run.equalities.shape[1] :].reshape(2, -1).mean(0)
