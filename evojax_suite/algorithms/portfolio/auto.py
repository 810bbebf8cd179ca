"""The default algorithm: a few searches that fail on different problems, each run for as long as it pays.

`_parts` picks a job's searches before it is compiled, this file runs them, and schedule.py decides between
them. A search that no run of a batch is using costs little.
"""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.algorithms.local import quasi_newton
from evojax_suite.algorithms.local.quasi_newton import Descent
from evojax_suite.algorithms.portfolio import evolution, lines, neighbours, sampling, surrogate
from evojax_suite.algorithms.portfolio import model as models
from evojax_suite.algorithms.portfolio import schedule as schedules
from evojax_suite.algorithms.portfolio.lines import Lines
from evojax_suite.algorithms.portfolio.noisy import NoisyES, NoisyState
from evojax_suite.algorithms.portfolio.sampling import Sampling
from evojax_suite.algorithms.portfolio.schedule import Schedule, Stage, Verdict
from evojax_suite.algorithms.portfolio.surrogate import Surrogate
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import Tunable, static, tunable
from evojax_suite.core.score import Population, Score
from evojax_suite.core.space import FIRST_STEP, Space
from evojax_suite.core.state import Run
from evojax_suite.core.task import Task
from evojax_suite.core.trees import is_traced, pytree, select
from evojax_suite.kernels import random
from evojax_suite.kernels.batching import cond_any, update_if
from evojax_suite.operators import gaussian
from evojax_suite.operators.differential import DEState

# The most variables for a quadratic model, for the surrogate, and for any search that keeps a matrix.
_MODEL_LIMIT, _SURROGATE_LIMIT, _FULL_LIMIT = 20, 50, 200
# The share of new descents that begin near the best point.
_HOPS = 0.8


@pytree
class AutoState:
    """A search that the job does not have is None."""

    schedule: Schedule
    sampling: Sampling
    descent: Descent | None
    lines: Lines | None
    pool: DEState | None
    surrogate: Surrogate | None


class Auto(Optimizer[AutoState]):
    """Quasi-Newton descents, line searches, CMA-ES, L-SHADE and a surrogate, as the job calls for them.

    Its name is "auto". `record` can keep "stage".

    Args:
        sigma: CMA-ES's first step size, as a share of each variable's range.
        population: how many evaluations run at once; every batch is then a multiple of it. A host function's
            `workers` sets this.
        local, model, scan, evolve, pause, surrogate: switches that exist to measure each part's gain. Turning
            one off also shortens compiling.

    References:
        The combination is this library's. Its parts' papers are under `BFGS`, `SQP`, `CMAES`, `LQCMAES` and
        `LSHADE`.

    Example:
        >>> import evojax_suite as ejs
        >>> space = ejs.Space.box(-5, 5, dim=3)
        >>> result = ejs.minimize(lambda x: ((x - 1) ** 2).sum(), space, ejs.algorithms.Auto(), budget=50)
        >>> bool(result.fun < 1e-6)
        True
    """

    sigma: Tunable = tunable(FIRST_STEP, positive=True)
    population: int | None = static(None, minimum=1)
    local: bool = static(True)
    model: bool = static(True)
    scan: bool = static(True)
    evolve: bool = static(True)
    pause: bool = static(True)
    surrogate: bool = static(True)

    reads_constraints: ClassVar[bool] = True
    _evolves = _models = True  # see `_PrunedAuto`

    def _parts(self, run: Run) -> set[Stage]:
        """The portfolio for this kind of job."""
        space, small = run.space, run.space.dim <= _FULL_LIMIT
        along_lines = small and space.is_box and space.choice is None and run.constraints is None
        wanted = {
            Stage.FIRST: True,
            Stage.POLISH: True,
            Stage.DESCEND: self.local and small,
            Stage.LINES: self.scan and along_lines,
            Stage.SCAN: self.scan,
            Stage.EVOLVE: self.evolve and small,
            Stage.SURROGATE: self.surrogate and space.integer is not None and space.dim <= _SURROGATE_LIMIT,
        }
        return {stage for stage, is_wanted in wanted.items() if is_wanted}

    def start(self, key: Array, run: Run) -> tuple[AutoState, Array]:
        space, parts, keys, at_once = run.space, self._parts(run), random.split(key, 6), self.population or 1
        rows = -(-(gaussian.default_population(space.dim) + 1) // at_once) * at_once
        x, has_model = space.first_point(keys[0]), self.model and space.dim <= _MODEL_LIMIT
        x = jnp.where(run.evaluations > 0, run.best.x, x)  # after a change of the objective
        state = AutoState(
            schedule=schedules.first(run, schedules.opening(run, parts), surrogate.POINTS),
            sampling=sampling.first(keys[1], self.sigma, rows, has_model, space.dim > _FULL_LIMIT, run),
            descent=_first_descent(x, rows, at_once, has_model, run) if Stage.DESCEND in parts else None,
            lines=lines.begin(keys[2], rows, space) if Stage.LINES in parts else None,
            pool=evolution.empty(keys[3], space, rows) if Stage.EVOLVE in parts else None,
            surrogate=surrogate.begin(keys[4], rows, at_once, run) if Stage.SURROGATE in parts else None,
        )
        if space.start is not None:  # a run that skips the stages before it may begin with the polish
            opened = sampling.opened(
                keys[5], state.sampling, state.schedule.stage, x, jnp.bool_(False), self.sigma, run
            )
            state = replace(state, sampling=sampling.drawn(opened, run))
        return state, self._rows(keys[5], state, run)

    def propose(self, key: Array, state: AutoState, run: Run) -> tuple[AutoState, Array]:
        state = replace(state, sampling=sampling.drawn(state.sampling, run))
        x, pool = self._rows(key, state, run), state.pool
        if pool is None or not self._evolves:
            return state, x
        evolves = state.schedule.is_at(Stage.EVOLVE)
        evolved, x = cond_any(evolves, lambda: evolution.propose(key, pool, run.space), (pool, x))
        return replace(state, pool=evolved), x

    def wanted(self, state: AutoState, run: Run) -> Array:
        own = self._own(state)
        if self.population is None:
            return own
        spare = -own.sum(dtype=np.int32) % self.population
        return own | (jnp.cumsum(~own) <= spare)

    def update(self, key: Array, state: AutoState, told: Population, run: Run) -> AutoState:
        keys, schedule = random.split(key, 2), state.schedule
        if self.population is not None:  # the rows that only kept workers busy are no search's own
            unknown = Score.unknown((1,), run.space.dtype)
            told = replace(told, score=select(self._own(state), told.score, unknown))
        state = self._advanced(keys[0], state, told, run)
        ended = rough = jnp.bool_(False)
        if (descent := state.descent) is not None:
            ended = schedule.descends & (descent.finished | quasi_newton.is_outclassed(descent, run))
            rough = schedule.descends & ~quasi_newton.has_converged(descent, run.space)
        if state.lines is not None:
            ended |= schedule.is_at(Stage.LINES) & state.lines.finished

        schedule, verdict = schedules.review(
            schedule, state.sampling.restart, told.score, ended, rough, run, self.pause
        )
        reviewed = replace(state, schedule=schedule)
        small = replace(reviewed, lines=None, surrogate=None)  # a `cond` would copy their tables
        after = cond_any(verdict.over, lambda: self._next_stage(keys[1], reviewed, verdict, run), small)
        restart = schedules.shrink_population(after.sampling.restart, run)
        return replace(
            after,
            sampling=replace(after.sampling, restart=restart),
            lines=state.lines,
            surrogate=state.surrogate,
        )

    def traces(self, state: AutoState, run: Run) -> dict[str, Array]:
        if isinstance(state, NoisyState):
            return self.specialised(run.space, noisy=True).traces(state, run)
        return {"stage": state.schedule.stage}

    def bind(self, task: Task) -> Optimizer[Any]:
        bound, space = super().bind(task), task.space
        if type(bound) is not Auto or task.timed or task.budget is None or is_traced(task.budget):
            return bound
        return _PrunedAuto(
            **vars(bound),
            _evolves=bool(schedules.may_evolve(space, int(task.budget), bool(task.limits))),
            _models=space.integer is None or bool(schedules.may_model(task.budget)),
        )

    def specialised(self, space: Space, noisy: bool) -> Optimizer[Any]:
        return NoisyES(sigma=self.sigma, at_once=self.population) if noisy else self

    def for_workers(self, workers: int) -> Self:
        return self if self.population or workers == 1 else replace(self, population=workers)

    def seeds(self, state: AutoState, run: Run) -> Array:
        """Only CMA-ES asks for its first point. The other searches take what they need in `start`."""
        return state.schedule.samples.astype(np.int32)

    def _advanced(self, key: Array, old: AutoState, told: Population, run: Run) -> AutoState:
        """The search whose turn it is takes the values."""
        keys, space, schedule, at_once = random.split(key, 4), run.space, old.schedule, self.population or 1
        descent, along, modelled, pool = old.descent, old.lines, old.surrogate, old.pool
        if descent is not None:
            advance = partial(quasi_newton.advance, descent, told, at_once, run, schedule.descends)
            descent = cond_any(schedule.descends, advance, descent)
        if along is not None:
            along = update_if(
                schedule.is_at(Stage.LINES), lambda now: lines.advance(keys[1], now, told, space), along
            )
        if modelled is not None and self._models:
            refit = partial(surrogate.advance, keys[2], modelled, told, at_once, space)
            modelled = cond_any(schedule.is_at(Stage.SURROGATE), refit, modelled, costly=True)
        if pool is not None and self._evolves:
            progress = schedule.progress(space.dtype)
            pool = evolution.update(keys[3], pool, told, progress, schedule.is_at(Stage.EVOLVE))
        sampled = sampling.update(keys[0], old.sampling, told.score, schedule, run)
        return replace(old, sampling=sampled, descent=descent, lines=along, pool=pool, surrogate=modelled)

    def _searches(self, state: AutoState) -> list[tuple[Array, Any]]:
        """Those that keep their next rows, each after whether it is its turn."""
        schedule = state.schedule
        searches = [
            (schedule.descends, state.descent),
            (schedule.is_at(Stage.LINES), state.lines),
            (schedule.is_at(Stage.SURROGATE), state.surrogate),
        ]
        return [(active, search) for active, search in searches if search is not None]

    def _own(self, state: AutoState) -> Array:
        """The rows that the stage's search wants."""
        wanted = sampling.wanted(state.sampling) | state.schedule.is_at(Stage.SCAN)
        for active, search in self._searches(state):
            wanted = jnp.where(active, search.wanted, wanted)
        if state.pool is None:
            return wanted
        return jnp.where(state.schedule.is_at(Stage.EVOLVE), state.pool.wanted, wanted)

    def _rows(self, key: Array, state: AutoState, run: Run) -> Array:
        """The rows of any stage but DE's. The scan's, and idle workers', are neighbours of the best."""
        space, x = run.space, sampling.rows(state.sampling, run.space)
        for active, search in self._searches(state):
            x = jnp.where(active, search.rows, x)
        scans = state.schedule.is_at(Stage.SCAN)

        def nearby() -> Array:
            variables = (state.schedule.clock % space.dim + jnp.arange(len(x))) % space.dim
            return neighbours.changed(
                key, jnp.where(run.best.score.evaluated, run.best.x, x), variables, space
            )

        if self.population is not None:
            return select(self._own(state) & ~scans, x, nearby())
        return cond_any(scans, nearby, x) if self.scan else x

    def _next_stage(self, key: Array, state: AutoState, verdict: Verdict, run: Run) -> AutoState:
        space, (point_key, descent_key, sampling_key, pool_key) = run.space, random.split(key, 4)
        parts = self._parts(run) - (set() if self._evolves else {Stage.EVOLVE})
        schedule = schedules.following(
            state.schedule, state.sampling.restart, verdict, schedules.opening(run, parts), parts, run
        )
        stage = schedule.stage
        from_best = schedule.is_at(Stage.DESCEND, Stage.POLISH, Stage.FIRST)
        x = jnp.where(from_best & run.best.score.usable, run.best.x, space.sample(point_key, 1)[0])
        descent, pool = state.descent, state.pool
        if descent is not None:
            descent = _next_descent(descent_key, descent, stage, x, run)
        if pool is not None and self._evolves:
            fresh = evolution.begin(pool_key, pool, schedule.deadline - schedule.began, space)
            pool = select(schedule.is_at(Stage.EVOLVE), fresh, pool)
        sampled = sampling.opened(sampling_key, state.sampling, stage, x, verdict.shelve, self.sigma, run)
        if state.descent is not None and schedules.is_coarse(space):
            learnt = state.schedule.descends & schedule.is_at(Stage.POLISH) & ~verdict.rough
            sampled = select(learnt, sampling.shaped(sampled, state.descent.factor), sampled)
        return AutoState(
            schedule=schedule,
            sampling=sampled,
            descent=descent,
            lines=None,
            pool=pool,
            surrogate=None,
        )


class _PrunedAuto(Auto):
    """The same state and steps, without the code of the stages that a job's budget never reaches."""

    _evolves: bool = static(True)
    _models: bool = static(True)


def _first_descent(x: Array, rows: int, trials: int, has_model: bool, run: Run) -> Descent:
    """From the best known point, if there is one, with the gradient and Hessian that the others suggest."""
    descent, known = quasi_newton.begin(x, rows, run), run.known
    if known is None or (run.constraints is not None and known.constraints is None):
        return descent
    limits = None if run.constraints is None else known.constraints[0]  # type: ignore[index]
    descent = select(
        known.rows.score.usable[0],
        quasi_newton.from_known(descent, known.rows.score[0], limits, run.space),
        descent,
    )
    if not has_model or run.constraints is not None:
        return descent
    sound, gradient, factor, inverse = models.of_known(known.rows, run.space)
    informed = quasi_newton.from_model(descent, gradient, factor, inverse, trials, run.space)
    return select(sound, informed, descent)


def _next_descent(key: Array, last: Descent, stage: Array, x: Array, run: Run) -> Descent:
    """From `x` or, for most restarts, from near the best point (basin hopping)."""
    space, best, (coin_key, kick_key) = run.space, run.best, random.split(key)
    hops = (stage == Stage.DESCEND_ANEW.value) & best.score.usable & (random.uniform(coin_key) < _HOPS)
    descent = quasi_newton.begin(
        jnp.where(hops, neighbours.kicked(kick_key, best.x, space), x), len(last.rows), run
    )
    if space.integer is not None:  # a neighbouring integer leaves the reals' curvature much as it was
        warm = replace(descent, factor=last.factor, inverse=last.inverse, iterations=jnp.int32(1))
        descent = select(hops & (last.iterations > 1) & (last.care < 1), warm, descent)
    if run.constraints is not None:  # it needs each constraint's value at its first point
        return descent
    informed = quasi_newton.from_known(descent, best.score, None, space)
    return select((stage == Stage.DESCEND.value) & best.score.usable, informed, descent)
