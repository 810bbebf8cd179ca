"""Points that differ from a given one in a single variable."""

import jax.numpy as jnp
from jax import Array

from evojax_suite.algorithms.portfolio import zoom
from evojax_suite.core.space import Space
from evojax_suite.core.state import Run
from evojax_suite.kernels import random
from evojax_suite.operators import repair


def changed(key: Array, x: Array, variables: Array, space: Space) -> Array:
    """A row for each of `variables`, which moves by 0.3% to 100% of its range, or to another option."""
    step_key, repair_key = random.split(key)
    side, scale = random.uniform(step_key, (2, len(variables), 1), space.dtype)
    chosen = variables[:, None] == jnp.arange(space.dim)[None]
    step = jnp.maximum(space.width * 10 ** (-2.5 * scale), space.grain(x))
    moved = repair.redraw(repair_key, x + chosen * jnp.where(side < 0.5, -step, step), space)
    if space.choice is None:
        return moved
    options = jnp.maximum(space.width, 1)
    other = (jnp.floor(x + 0.5) + 1 + jnp.floor(side * (options - 1))) % options
    return jnp.where(space.choice & chosen, other, moved)


def of_best(key: Array, otherwise: Array, rows: int, clock: Array, run: Run) -> Array:
    """So many rows round the best point, if there is one. They go through the variables by the clock."""
    variables = (clock % run.space.dim + jnp.arange(rows)) % run.space.dim
    return changed(key, jnp.where(run.best.score.evaluated, run.best.x, otherwise), variables, run.space)


def kicked(key: Array, x: Array, space: Space) -> Array:
    """A point outside the basin of `x` that keeps much of it: one or two integers have moved or, where
    there are none, up to half of the variables are drawn afresh."""
    keys = random.split(key, 4)
    chances, share = random.uniform(keys[0], (space.dim,)), random.uniform(keys[1], ())
    if space.integer is None:
        drawn = zoom.near(keys[2], x, space.width, space) if space.is_box else space.sample(keys[2], 1)[0]
        return jnp.where(chances <= jnp.maximum(share / 2, chances.min()), drawn, x)
    chances = jnp.where(space.integer & (space.width > 0), chances, 2)
    chosen = (chances < 2) & (chances <= jnp.maximum(share / space.dim * 2, chances.min()))
    return jnp.where(
        chosen, jnp.diagonal(changed(keys[3], space.settled(x), jnp.arange(space.dim), space)), x
    )
