"""The state of a run, and what is read from it to ask and to tell."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core import carry as carries
from evojax_suite.core import validation
from evojax_suite.core.aliases import PyTree
from evojax_suite.core.answer import Answer, unmasked
from evojax_suite.core.elites import Elites
from evojax_suite.core.score import Population
from evojax_suite.core.space import Space
from evojax_suite.core.status import Status
from evojax_suite.core.trees import is_traced, pytree
from evojax_suite.kernels import random, ranges


@pytree
class Known:
    """Evaluations from before the run."""

    rows: Population
    """Best first; the last may be unscored padding."""
    constraints: Array | None
    seeds: Array
    """How many of them take the places of the algorithm's first rows."""
    given: Array
    """Which of the rows asked are such."""
    points: Array | None = None
    """On a log scale, their own values, which search coordinates hold only to rounding."""


@pytree
class Run:
    """What an algorithm may know about its run. In `update`, the rows just told are already counted.

    Example:
        >>> import evojax_suite as ejs
        >>> optimizer = ejs.algorithms.DE(population=20)
        >>> state = optimizer.init(0, ejs.Space.box(-5, 5, dim=2), budget=1_000)
        >>> run = optimizer.step(state, lambda x: x @ x).run
        >>> print(run.space.dim, run.evaluations, run.left)
        2 20 980
    """

    space: Space
    budget: Array
    evaluations: Array
    generation: Array
    """How many batches were told before the current one."""
    best: Population
    """The best point so far; with several objectives, the best in the first."""
    constraints: Array | None = None
    """For an algorithm that `reads_constraints`, each one's value for each row told; <= 0 when it is met.
    An equality is two of them, one for each side of its tolerance. In `start` there is one row of zeros."""
    equalities: Array | None = None
    """If it was told how many of those are equalities, each one's own value for each row."""
    known: Known | None = None
    horizon: Array | None = None
    """Under a time limit, the evaluations that the run is likely to reach."""
    skipped: Array | None = None
    """With `keep_feasible`, how many batches have cost nothing. A row outside the constraints then has the
    largest float as its value."""
    residuals: Array | None = None
    """In `least_squares`, a row of them for each row told, whose squares add up to its value. Outside
    `update` there are no rows."""
    elites: Elites | None = None
    """In `minimize_diverse`, the best point of each cell. In `update`, the rows told are already filed."""

    @property
    def map(self) -> Elites:
        """The `elites` of a run that has them."""
        assert self.elites is not None
        return self.elites

    def with_constraints(self, values: Array) -> "Run":
        """With a row of constraint values for each row told."""
        own = None if self.equalities is None else equality_values(values, self.equalities.shape[1])
        return replace(self, constraints=values, equalities=own)

    @property
    def planned(self) -> Array:
        """The evaluations to pace the search by: the budget, unless time will run out first."""
        return self.budget if self.horizon is None else jnp.minimum(self.budget, self.horizon)

    @property
    def left(self) -> Array:
        """How many of those are still to come."""
        left = self.planned - self.evaluations
        return left if self.horizon is None else jnp.maximum(left, 0)

    @property
    def progress(self) -> Array:
        """The share of them that is spent."""
        dtype = self.space.dtype
        share = self.evaluations.astype(dtype) / jnp.maximum(self.planned, 1).astype(dtype)
        return share if self.horizon is None else jnp.minimum(share, 1)

    @property
    def objectives(self) -> int:
        """How many values a point has."""
        return self.best.score.value.size // self.best.score.penalty.size


@pytree
class Batch:
    """Points to evaluate, from `Optimizer.ask`.

    Example:
        >>> import evojax_suite as ejs
        >>> optimizer = ejs.algorithms.DE(population=20)
        >>> state = optimizer.init(0, ejs.Space.box(-5, 5, dim=2), budget=1_000)
        >>> batch, state = optimizer.ask(state)
        >>> print(batch.x.shape, batch.live.sum())
        (20, 2) 20
    """

    x: PyTree
    """Shaped like the space, with a leading axis of fixed length."""
    live: Array
    """Which rows count. The others lie in the box too, but their values are ignored."""
    keys: Array | None = None
    """In a noisy run, a key for each row: two words, which `jax.random` and NumPy both accept."""
    carry: PyTree = None
    """If `init` was given one, the carry to evaluate them under."""


@pytree
class State:
    """All of a run: a pytree of finite arrays.

    `Optimizer.init` makes one. Read it through `done` and `Optimizer.result`. Its `search` and `run` are
    what an algorithm's own methods take; the other fields may change between releases.

    Example:
        >>> import evojax_suite as ejs
        >>> optimizer = ejs.algorithms.DE(population=20)
        >>> state = optimizer.init(0, ejs.Space.box(-5, 5, dim=2), budget=1_000)
        >>> print(state.done, optimizer.result(state).evaluations)
        False 0
    """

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
    """In a noisy run, an `audits.Noise`; with cells, a `reviews.Review`."""
    history: dict[str, Any] | None = None
    """What `record` has kept so far. Only the runner uses it."""
    unresolved: Array | None = None
    """Whether the values seem to have run out of digits. Only the runner uses it."""
    outputs: Any = None
    """With an aux, `outputs.Outputs`; with cells, `filing.CellOutputs`."""
    carry: Any = None
    """With a carry, `carry.Carried`."""
    fit: Any = None
    """In `least_squares`, `fitting.Fitted`."""
    answer: Any = None
    """While a batch is told, its `Answer`."""

    @property
    def done(self) -> Array:
        """Whether the run has ended."""
        return self.status != Status.RUNNING.value

    @property
    def rests(self) -> Array:
        """Whether the algorithm has nothing to learn from the rows that await values."""
        return self.done if self.fit is None else self.done | self.fit.is_surveying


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


def equality_values(constraints: Array, count: int) -> Array:
    """Those of so many equalities, whose upper and then lower sides are the last columns."""
    return (constraints[:, -2 * count : -count] - constraints[:, -count:]) / 2


def bounded_constraints(constraints: Array) -> Array:
    """Constraint values that are small enough to square and sum. NaN counts as far from met."""
    limit = ranges.largest(constraints.dtype, 0.4)
    return jnp.where(constraints < limit, jnp.maximum(constraints, -limit), limit)


def checked_answer(
    state: State, values: Any, violation: Any, aux: Any = None, carry: Any = None, measures: Any = None
) -> Answer:
    """What a user has told, in the state's width."""
    if state.x.ndim != 2:
        raise ValueError("state holds several runs; call the method under jax.vmap")
    measures = _checked_measures(state, measures)
    values, shape = jnp.asarray(unmasked(values), state.x.dtype), (len(state.x), *state.sign.shape)
    if values.shape != shape:
        raise ValueError(f"values must have shape {shape}, one for each row asked, got {values.shape}")
    if violation is not None:
        violation = jnp.asarray(unmasked(violation), state.x.dtype)
        if violation.shape[:1] != shape[:1]:
            raise ValueError(
                f"violation must have {shape[0]} rows, like the batch, got shape {violation.shape}"
            )
        violation = violation.reshape(shape[0], math.prod(violation.shape[1:]))
    if state.run.constraints is not None:
        wanted, told = state.run.constraints.shape[1], 0 if violation is None else violation.shape[1]
        if told != wanted:
            raise ValueError(f"init was given constraints={wanted}, but there are {told} values for each row")
    if violation is not None and violation.size and state.run.known and state.run.known.constraints is None:
        raise ValueError(
            "with constraints, init's known needs their values too: (points, values, constraints)"
        )
    aux, carry = _checked_aux(state, aux), _checked_carry(state, carry)
    return Answer(value=values, constraints=violation, measures=measures, aux=aux, carry=carry)


def _checked_measures(state: State, measures: Any) -> Any:
    if (state.run.elites is None) != (measures is None):
        raise ValueError("give cells to init and measures= to each tell, or neither")
    if measures is None:
        return None
    measures, shape = jnp.asarray(unmasked(measures), state.x.dtype), state.run.map.measures.shape
    wanted = (len(state.x), shape[1])
    if measures.shape != wanted and (*measures.shape, 1) != wanted:
        raise ValueError(f"measures must have shape {wanted}, a row for each row asked, got {measures.shape}")
    return measures.reshape(wanted)


def _checked_aux(state: State, aux: Any) -> Any:
    if state.outputs is None:
        if aux is not None:
            raise ValueError("there is no room for aux in this state; give init an example of it as aux=")
        return None
    kept, rows = state.outputs.aux, len(state.x)
    wanted = jax.tree.map(lambda leaf: [rows, *leaf.shape[1:]], kept)
    if (got := jax.tree.map(lambda leaf: [*np.shape(leaf)], aux)) != wanted:
        raise ValueError(f"by init's example, aux must have the shapes {wanted}, with a row each, got {got}")
    return jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), aux, kept)


def _checked_carry(state: State, carry: Any) -> Any:
    if (state.carry is None) != (carry is None):
        raise ValueError("give carry both to init and to each step or tell, or to none of them")
    return carry if carry is None else carries.like(carry, state.carry.now)
