"""The default algorithm: a few searches that fail on different problems, each run for as long as it pays.

This file runs the searches; schedule.py decides between them. A search that no run of a batch is using
costs nothing.
"""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_suite.algorithms.portfolio import model as models
from evojax_suite.algorithms.portfolio import schedule as schedules
from evojax_suite.algorithms.portfolio.model import Model
from evojax_suite.algorithms.portfolio.noisy import NoisyES, NoisyState
from evojax_suite.algorithms.portfolio.schedule import EVOLVE, FIRST, RESUME, SCAN, Schedule, Verdict
from evojax_suite.algorithms.restarts import restart as restarts
from evojax_suite.algorithms.restarts.restart import RestartState
from evojax_suite.algorithms.strategies.cmaes import Distribution
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import static, tunable
from evojax_suite.core.score import Population, Score
from evojax_suite.core.space import FIRST_STEP, Space
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree, select, stored_as
from evojax_suite.kernels import random
from evojax_suite.kernels.batching import cond_any
from evojax_suite.kernels.fusion import fusion_barrier
from evojax_suite.operators import differential, gaussian, repair
from evojax_suite.operators.differential import DEState
from evojax_suite.operators.success_history import Memory

# Up to so many variables there is a quadratic model; up to so many, a full covariance and DE.
_MODEL_LIMIT, _FULL_LIMIT = 20, 200
_DOUBLINGS = 5
_ARCHIVE_RATE = 1.4


@pytree
class AutoState:
    schedule: Schedule = stored_as("plan")
    restart: RestartState = stored_as("episode")
    unfolded: Array
    """CMA-ES's rows. The batch has one more, for the model's minimum."""
    shelved: Distribution
    model: Model | None
    pool: DEState | None


class Auto(Optimizer[AutoState]):
    """CMA-ES sped up by a quadratic model, then coordinate search, L-SHADE and restarts of two sizes.

    The switches exist to measure each part's gain; turning one off also shortens compiling.
    """

    sigma: ArrayLike = tunable(FIRST_STEP, positive=True)
    """The first step size, as a share of each variable's range."""
    model: bool = static(True)
    scan: bool = static(True)
    evolve: bool = static(True)
    pause: bool = static(True)

    def start(self, key: Array, run: Run) -> tuple[AutoState, Array]:
        space, (restart_key, pool_key) = run.space, random.split(key)
        width, full = gaussian.default_population(space.dim), space.dim <= _FULL_LIMIT
        restart = restarts.first(restart_key, self.sigma, space, width, _DOUBLINGS, diagonal=not full)
        pool = _first_pool(pool_key, space, width + 1) if self.evolve and full else None
        state = AutoState(
            schedule=schedules.first(run, self.scan, evolve=pool is not None),
            restart=restart,
            unfolded=restarts.unfolded(restart, run),
            shelved=restart.distribution,
            model=models.empty(space, width) if self.model and space.dim <= _MODEL_LIMIT else None,
            pool=pool,
        )
        return state, _sampled(state, run)

    def propose(self, key: Array, state: AutoState, run: Run) -> tuple[AutoState, Array]:
        state = replace(state, unfolded=restarts.unfolded(state.restart, run))
        x, stage, pool = _sampled(state, run), state.schedule.stage, state.pool
        if self.scan:
            x = cond_any(stage == SCAN, lambda: _scanned(key, len(x), run), x)
        if pool is None or not self.evolve:
            return state, x
        evolved, x = cond_any(stage == EVOLVE, lambda: _evolved(key, pool, run), (pool, x))
        return replace(state, pool=evolved), x

    def wanted(self, state: AutoState, run: Run) -> Array:
        stage, width = state.schedule.stage, state.restart.width
        offered = False if state.model is None else (stage == FIRST) & (state.model.distance > 0)
        wanted = (jnp.arange(width + 1) < width) | offered | (stage == SCAN)
        return wanted if state.pool is None else jnp.where(stage == EVOLVE, state.pool.wanted, wanted)

    def update(self, key: Array, state: AutoState, told: Population, run: Run) -> AutoState:
        restart_key, pool_key, schedule_key = random.split(key, 3)
        schedule, model, pool = state.schedule, state.model, state.pool
        restart = restarts.update(restart_key, state.restart, told.score[:-1], run, active=schedule.samples)
        if model is not None:
            active = schedule.stage == FIRST
            model, advised = _modelled(model, restart.distribution, state.unfolded, told.score, active, run)
            restart = replace(restart, distribution=advised)
        if pool is not None and self.evolve:
            pool = _selected(pool_key, pool, told, schedule, run)

        schedule, verdict = schedules.review(schedule, restart, told.score, run, self.pause)
        reviewed = replace(state, schedule=schedule, restart=restart, model=model, pool=pool)
        state = cond_any(verdict.over, lambda: _next_stage(schedule_key, reviewed, verdict, run), reviewed)
        return replace(state, restart=schedules.shrink_population(state.restart, run))

    def traces(self, state: AutoState, run: Run) -> dict[str, Array]:
        if isinstance(state, NoisyState):
            return self.specialised(run.space, noisy=True).traces(state, run)
        return {"stage": state.schedule.stage}

    def specialised(self, space: Space, noisy: bool) -> Optimizer[Any]:
        return NoisyES(sigma=self.sigma) if noisy else self

    def pruned(self, space: Space, budget: int, constrained: bool) -> Self:
        return self if schedules.may_evolve(space, budget, constrained) else replace(self, evolve=False)


def _next_stage(key: Array, state: AutoState, verdict: Verdict, run: Run) -> AutoState:
    schedule = schedules.following(state.schedule, state.restart, verdict, run)
    shelved = select(verdict.shelve, state.restart.distribution, state.shelved)
    restart = schedules.opening(key, schedule.stage, state.restart, run)
    restart = replace(restart, distribution=select(schedule.stage == RESUME, shelved, restart.distribution))
    pool = state.pool and select(schedule.stage == EVOLVE, _sized(state.pool, schedule), state.pool)
    return replace(state, schedule=schedule, restart=restart, shelved=shelved, pool=pool)


# CMA-ES and its model.


def _sampled(state: AutoState, run: Run) -> Array:
    last = state.unfolded[0] if state.model is None else state.model.minimum
    return repair.fold(fusion_barrier(jnp.concatenate([state.unfolded, last[None]])), run.space)


def _modelled(
    model: Model, now: Distribution, rows: Array, score: Score, active: Array, run: Run
) -> tuple[Model, Distribution]:
    """Follow the model's last minimum if it led its batch, add the other rows, and consult it again."""
    led = active & (model.distance > 0) & (score.best() == len(rows))
    now = select(led, models.follow(model, now, run.space), now)
    model = models.added(model, rows, score[:-1])
    due = active & models.due(model, run.generation, len(rows))
    return cond_any(due, lambda: models.consult(model, now, run.space), (model, now))


# Coordinate search.


def _scanned(key: Array, rows: int, run: Run) -> Array:
    """The best point with one variable changed in each row, by 0.3% to 100% of its range."""
    space, (step_key, repair_key) = run.space, random.split(key)
    side, scale = random.uniform(step_key, (2, rows, 1), space.dtype)
    turn = (run.evaluations % space.dim + jnp.arange(rows)) % space.dim
    chosen = turn[:, None] == jnp.arange(space.dim)[None]
    step = jnp.maximum(space.width * 10 ** (-2.5 * scale), space.grain(run.best.x))
    return repair.redraw(repair_key, run.best.x + chosen * jnp.where(side < 0.5, -step, step), space)


# L-SHADE.


def _first_pool(key: Array, space: Space, width: int) -> DEState:
    memory = Memory.filled(6, 0.5, 0.5, space.dtype)
    return differential.start(key, space, width, min(18 * space.dim, 300), _ARCHIVE_RATE, memory)[0]


def _sized(pool: DEState, schedule: Schedule) -> DEState:
    """With as many members as can converge by the deadline."""
    most, dim = pool.members.x.shape
    size = jnp.clip((schedule.deadline - schedule.began) // 450, 2 * dim + 8, most).astype(np.int32)
    return replace(pool, size=size, first_size=size)


def _evolved(key: Array, pool: DEState, run: Run) -> tuple[DEState, Array]:
    draw_key, trial_key = random.split(key)
    f, cr = pool.memory.draw(draw_key, pool.width)
    return differential.current_to_pbest(trial_key, pool, run.space, f, cr, p=0.11)


def _selected(key: Array, pool: DEState, told: Population, schedule: Schedule, run: Run) -> DEState:
    size, active = pool.shrunk_size(differential.FEWEST, schedule.progress(run)), schedule.stage == EVOLVE
    return differential.update(key, pool, told, pool.memory.after, size, _ARCHIVE_RATE, active=active)
