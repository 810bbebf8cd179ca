"""What every layer is, and the algorithm's own steps, which the innermost one wraps."""

import dataclasses
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core import validation
from evojax_suite.core.perturbed import Perturbed, is_implicit, written
from evojax_suite.core.result import ParetoResult, Result
from evojax_suite.core.score import Population, Score
from evojax_suite.core.space import own_values
from evojax_suite.core.state import State, affordable
from evojax_suite.core.status import Status
from evojax_suite.core.trees import select
from evojax_suite.core.twins import front_first
from evojax_suite.kernels import random, ranking
from evojax_suite.kernels.batching import cond_any


@dataclasses.dataclass(frozen=True)
class Layer:
    """The steps of one run, made from those of `inner`. A layer overrides the ones that it changes.

    What it must remember goes in a field of `State`. Points are flat here: see `own_values`.
    """

    inner: Any

    @property
    def algorithm(self) -> Any:
        """The `Optimizer` beneath all the layers."""
        return self.inner.algorithm

    def begin(self, state: State) -> State:
        """The first state, from one that has no search and no rows yet."""
        return self.inner.begin(state)

    def ask(self, state: State) -> tuple[Any, Array | None]:
        """The rows that await values, in search coordinates or `Perturbed`; if audited, with keys."""
        return self.inner.ask(state)

    def tell(self, state: State, score: Score) -> State:
        """The state after those rows."""
        return self.inner.tell(state, score)

    def found(self, state: State) -> tuple[Population, Array | None, Array | None]:
        """What the result reports: a point or a front, the front's mask, and any standard errors."""
        return self.inner.found(state)

    def result(self, state: State) -> Any:
        """What the run has found so far."""
        return self.inner.result(state)

    def paced(self, state: State, horizon: Any) -> State:
        """For NumPy's states of many timed runs: those that are likely to reach so many evaluations."""
        return self.inner.paced(state, horizon)

    def extended(self, state: State, budget: Array) -> State:
        """With a larger budget. A run that had spent its own goes on, after a batch without a live row."""
        return self.inner.extended(state, budget)


class Steps(Layer):
    """Around an `Optimizer`: budget, bounds, the best point so far and the status."""

    @property
    def algorithm(self) -> Any:
        return self.inner

    def begin(self, state: State) -> State:
        run, space, algorithm = state.run, state.run.space, self.inner.at(jnp.int32(0), state.sign.dtype)
        started = algorithm.start(random.fold_in(state.key, 0), run)
        search, x = validation.state_and_rows(f"{type(algorithm).__name__}.start", started, space.dim)
        if isinstance(x, Perturbed):
            x = jnp.zeros((len(x), 0), space.dtype)
        else:
            x = space.clip(x if space.start is None or run.known is not None else x.at[0].set(space.start))
        if run.constraints is not None:
            run = run.with_constraints(jnp.repeat(run.constraints, len(x), 0))
        live = affordable(algorithm.wanted(search, run), len(x), run) & ~state.done
        search = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), search)  # no weak types
        return replace(state, run=run, search=search, x=x, live=live)

    def ask(self, state: State) -> tuple[Any, Array | None]:
        return proposed(self.inner, state), None

    def tell(self, state: State, score: Score) -> State:
        return self.inner.advance(state, score)

    def found(self, state: State) -> tuple[Population, Array | None, Array | None]:
        return *found(self.inner, state), None

    def result(self, state: State) -> Any:
        return reported(state, *self.found(state))

    def paced(self, state: State, horizon: Any) -> State:
        return replace(state, run=replace(state.run, horizon=horizon))

    def extended(self, state: State, budget: Array) -> State:
        run = replace(state.run, budget=budget, horizon=None if state.run.horizon is None else budget)
        status = jnp.where(state.status == Status.BUDGET.value, Status.RUNNING.value, state.status)
        return replace(state, run=run, status=status)


def advance(optimizer: Any, state: State, score: Score) -> State:
    """One generation: `Optimizer.advance`."""
    update_key, propose_key = random.split(random.fold_in(state.key, state.run.generation + 2))
    told = Population(x=state.x, score=score)
    run = replace(
        state.run,
        evaluations=state.run.evaluations + state.live.sum(dtype=np.int32),
        best=best_of(state.run.best, told, proposed(optimizer, state), state.run.space),
    )
    algorithm = optimizer.at(run.generation, run.space.dtype)
    search = algorithm.update(update_key, state.search, told, run)
    validation.require_like_start(f"{type(optimizer).__name__}.update", "state", search, state.search)
    status = jnp.where(algorithm.converged(search, run), Status.CONVERGED.value, Status.RUNNING.value)

    run = replace(run, generation=run.generation + ~state.done)
    # The second test bounds the loop even if an algorithm stops asking for values.
    paid = run.generation if run.known is None else run.generation - run.known.seeds
    paid = paid if run.skipped is None else paid - run.skipped
    status = jnp.where(paid >= run.budget, Status.CONVERGED.value, status)
    status = jnp.where(run.evaluations >= run.budget, Status.BUDGET.value, status)
    if state.target is not None:
        reached = reaches((algorithm.front(search) if optimizer.multi else run.best).score, state.target)
        status = jnp.where(jnp.any(reached), Status.TARGET.value, status)
    status = jnp.where(state.done, state.status, status).astype(np.int32)

    algorithm = optimizer.at(run.generation, run.space.dtype)
    method = f"{type(optimizer).__name__}.propose"
    search, x = validation.state_and_rows(method, algorithm.propose(propose_key, search, run), run.space.dim)
    x = state.x if is_implicit(state.x) else run.space.clip(written(x, run.space))
    validation.require_like_start(method, "state", search, state.search)
    validation.require_like_start(method, "rows", x, state.x)
    if optimizer.multi:  # the result is read from the algorithm's state
        search = select(state.done, state.search, search)
    live = affordable(algorithm.wanted(search, run), len(x), run) & (status == Status.RUNNING.value)
    return replace(state, run=run, search=search, x=x, live=live, status=status)


def proposed(optimizer: Any, state: State) -> Any:
    """The algorithm's rows that await values."""
    if not is_implicit(state.x):
        return state.x
    return optimizer.at(state.run.generation, state.x.dtype).rows(state.search, state.run)


def reaches(score: Score, target: Array | None) -> Array | bool:
    """Whether it is feasible and as good as the target in every objective, if there is a target."""
    if target is None:
        return False
    is_good = score.value <= target
    return score.feasible & (is_good.all(-1) if score.value.ndim > score.penalty.ndim else is_good)


def found(optimizer: Any, state: State) -> tuple[Population, Array | None]:
    """The best point as it was told, or else the front and its mask."""
    if not optimizer.multi:
        return state.run.best, None
    return front_first(optimizer.at(state.run.generation, state.x.dtype).front(state.search), state.run.space)


def reported(state: State, found: Population, valid: Array | None, error: Array | None = None) -> Any:
    """The result for one point or, with a mask, for a front."""
    leader, space = found.score if valid is None else found.score[0], state.run.space
    failure = jnp.where(leader.usable, Status.INFEASIBLE.value, Status.NO_FINITE_VALUE.value)
    value, violation = found.score.raw()
    fields: Any = {
        "x": own_values(space, space.clip(found.x)),
        "fun": state.sign * value,
        "violation": violation,
        "evaluations": state.run.evaluations,
        "status": jnp.where(state.done & ~leader.feasible, failure, state.status).astype(np.int32),
        "maximize": state.sign < 0,
        "standard_error": error,
        "labels": space.kinds and space.kinds.labels,
    }
    return Result(**fields) if valid is None else ParetoResult(**fields, valid=valid)


def best_of(best: Population, told: Population, rows: Any = None, space: Any = None) -> Population:
    """The best point so far, or the best row told; with several objectives, by the first.

    If the `rows` are `Perturbed`, only that one is written out.
    """

    def lead(score: Score) -> Score:
        return replace(score, value=score.value[..., 0]) if score.value.ndim > score.penalty.ndim else score

    penalty, value, row = ranking.least(told.score.penalty, lead(told.score).value)
    rival = told[row]
    if told.score.value.ndim == 1:  # saves a GPU two kernels
        rival = replace(rival, score=Score(value=value, penalty=penalty))
    is_better = lead(rival.score).beats(lead(best.score))
    if isinstance(rows, Perturbed):
        x = cond_any(is_better, lambda: rows.row(row, space), best.x)
        return Population(x=x, score=select(is_better, rival.score, best.score))
    return select(is_better, rival, best)
