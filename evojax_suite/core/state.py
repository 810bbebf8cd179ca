"""The state of a run, and what is read from it to ask and to tell."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core import validation
from evojax_suite.core.score import Population, Score
from evojax_suite.core.space import Space
from evojax_suite.core.status import Status
from evojax_suite.core.trees import is_traced, pytree
from evojax_suite.kernels import random


@pytree
class Run:
    """What an algorithm may know about its run. In `update`, the rows just told are already counted."""

    space: Space
    budget: Array
    evaluations: Array
    generation: Array
    """How many batches were told before the current one."""
    best: Population
    """The best point so far; with several objectives, the best in the first."""

    @property
    def progress(self) -> Array:
        """The share of the budget that is spent."""
        return self.evaluations.astype(self.space.dtype) / jnp.maximum(self.budget, 1).astype(
            self.space.dtype
        )

    @property
    def objectives(self) -> int:
        """How many values a point has."""
        return self.best.score.value.size // self.best.score.penalty.size


@pytree
class Batch:
    """Points to evaluate."""

    x: Any
    """Shaped like the space, with a leading axis of fixed length."""
    live: Array
    """Which rows count. The others lie in the box too, but their values are ignored."""
    keys: Array | None = None
    """In a noisy run, a key for each row: two words, which `jax.random` and NumPy both accept."""


@pytree
class State:
    """All of a run: a pytree of finite arrays."""

    key: Array
    run: Run
    search: Any
    """The algorithm's own state."""
    x: Array
    """The rows that await values, in search coordinates."""
    live: Array
    status: Array
    sign: Array
    """-1 for an objective that is maximised, else 1."""
    target: Array | None
    noise: Any = None
    """In a noisy run, a `noise.Noise`."""
    history: dict[str, Any] | None = None
    """What `record` has kept so far. Only the runner uses it."""

    @property
    def done(self) -> Array:
        """Whether the run has ended."""
        return self.status != Status.RUNNING.value


def as_count(name: str, count: Any) -> Any:
    """A whole number as an int32. One that is traced cannot be refused, so it stops at the largest."""
    if not is_traced(count):
        return np.int32(validation.whole_number(name, count))
    if jnp.issubdtype(count.dtype, jnp.integer) and jnp.iinfo(count.dtype).max > validation.MAX_COUNT:
        count = jnp.clip(count, 0, validation.MAX_COUNT)
    return count.astype(np.int32)  # from floats, XLA saturates by itself


def affordable(wanted: Array | bool, rows: int, run: Run) -> Array:
    """The wanted rows that the budget still pays for."""
    place = jnp.arange(1, rows + 1) if wanted is True else jnp.cumsum(wanted)
    return wanted & (place <= run.budget - run.evaluations)


def noise_keys(state: State) -> Array:
    """A key for each row asked, for a noisy objective."""
    return random.split(random.fold_in(random.fold_in(state.key, 1), state.run.generation), len(state.x))


def scored(state: State, values: Any, violation: Any = None) -> Score:
    """The scores of the rows asked, from raw values."""
    values, violation = checked_values(state, values, violation)
    return Score.of(state.sign * values, total_violation(violation), state.live)


def total_violation(constraints: Array | None) -> Array | None:
    """The sum of the positive constraint values along the last axis."""
    return None if constraints is None else jnp.maximum(constraints, 0).sum(-1)


def checked_values(state: State, values: Any, violation: Any) -> tuple[Array, Array | None]:
    """Told values, and a row of constraint values for each, in the state's width."""
    if state.x.ndim != 2:
        raise ValueError("state holds several runs; call the method under jax.vmap")
    values, shape = jnp.asarray(values, state.x.dtype), (len(state.x), *state.sign.shape)
    if values.shape != shape:
        raise ValueError(f"values must have shape {shape}, one for each row asked, got {values.shape}")
    if violation is not None:
        violation = jnp.asarray(violation, state.x.dtype)
        if violation.shape[:1] != shape[:1]:
            raise ValueError(
                f"violation must have {shape[0]} rows, like the batch, got shape {violation.shape}"
            )
        violation = violation.reshape(shape[0], math.prod(violation.shape[1:]))
    return values, violation
