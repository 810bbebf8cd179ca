"""The rules of `auto`: when a stage ends, and which comes next.

They look only at the dimension, the budget, the kind of space and the scores seen, never at where
points lie in the box. docs/auto.md gives them in words, with the gain from each.
"""

import enum
import math
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.algorithms.restarts import restart as restarts
from evojax_suite.algorithms.restarts.restart import RestartState
from evojax_suite.core.score import Score
from evojax_suite.core.space import Space
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree, stored_as
from evojax_suite.kernels import random
from evojax_suite.kernels.fusion import fusion_barrier
from evojax_suite.operators import repair


class Stage(enum.IntEnum):
    """SCAN and EVOLVE have their own searches; the others are runs of CMA-ES."""

    FIRST = 0
    SCAN = 1
    EVOLVE = 2
    POLISH = 3
    LARGE = 4
    SMALL = 5
    RESUME = 6


FIRST, SCAN, EVOLVE, POLISH, LARGE, SMALL, RESUME = (np.int32(stage) for stage in Stage)

# Evaluations for each variable: a scan's trial period, and what each of its successes buys.
_SCAN_TRIAL, _SCAN_EXTENSION = 60, 200
# DE needs more than so many evaluations for each variable, unless it is CMA-ES that has the trouble.
_EVOLUTION_FROM = 2000
# The restart regime that last improved the best gets this many times the other's evaluations.
_FAVOUR = 3


@pytree
class Schedule:
    stage: Array
    began: Array
    """The evaluation count when it began."""
    deadline: Array
    """Of a scan or of DE."""
    record: Score
    """The best when it began."""
    margin: Array
    """A smaller gain only refines the record, and is no new optimum."""
    scanned: Array
    evolved: Array
    paused: Array
    """Whether an unfinished run of CMA-ES that holds the record waits to be resumed."""
    constrained_or_integer: Array = stored_as("awkward")
    """Whether there are integers, or constraints that some point has broken."""
    large_lead: Array
    """The large restarts' evaluations less the small ones', weighted by favour."""
    favours_large: Array

    @property
    def samples(self) -> Array:
        """Whether the stage is a run of CMA-ES."""
        return (self.stage != SCAN) & (self.stage != EVOLVE)

    @property
    def restarts(self) -> Array:
        """Whether it is one from a uniform point."""
        return (self.stage == LARGE) | (self.stage == SMALL)

    def progress(self, run: Run) -> Array:
        """The share of the time until the deadline that is over."""
        spent = (run.evaluations - self.began).astype(run.space.dtype)
        return spent / jnp.maximum(self.deadline - self.began, 1)


@pytree
class Verdict:
    """What a batch has shown."""

    over: Array
    """Whether the stage ends here."""
    improved: Array
    """Whether it has found a better optimum."""
    shelve: Array
    """Whether its distribution should be kept for later."""


def first(run: Run, scan: bool, evolve: bool) -> Schedule:
    """The schedule at the start; a part that is turned off counts as done."""
    zero, nothing = jnp.int32(0), jnp.zeros((), run.space.dtype)
    return Schedule(
        stage=jnp.asarray(FIRST),
        began=zero,
        deadline=zero,
        record=run.best.score,
        margin=nothing,
        scanned=jnp.bool_(not scan),
        evolved=jnp.bool_(not evolve),
        paused=jnp.bool_(False),
        constrained_or_integer=jnp.bool_(run.space.integer is not None),
        large_lead=nothing,
        favours_large=jnp.bool_(True),
    )


def may_evolve(space: Space, budget: int, constrained: bool) -> bool:
    """Whether DE can get a share of such a job."""
    return constrained or space.integer is not None or budget > _EVOLUTION_FROM * space.dim


def review(
    schedule: Schedule, restart: RestartState, told: Score, run: Run, may_pause: bool
) -> tuple[Schedule, Verdict]:
    """Take note of a batch, and judge whether the stage is over."""
    dim, best = run.space.dim, run.best.score
    improved = best.beats(schedule.record) & (
        ~schedule.record.feasible | (best.gain_over(schedule.record) > schedule.margin)
    )
    between = schedule.samples & (restart.block == 0)
    struck = (schedule.stage == SCAN) & improved & ~best.beats(told[told.best()])
    schedule = replace(
        schedule,
        deadline=jnp.where(struck, _after(run, _SCAN_EXTENSION * dim), schedule.deadline),
        paused=schedule.paused
        & ~(schedule.samples & best.beats(schedule.record))
        & (schedule.stage != RESUME),
        constrained_or_integer=schedule.constrained_or_integer | (told.usable & ~told.feasible).any(),
    )

    now = restart.distribution
    narrow = jnp.all(now.deviation <= 1e-3 * run.space.width)
    at_best = jnp.all(abs(repair.fold(now.mean, run.space) - run.best.x) <= 3 * now.deviation)
    revisits = (
        between & schedule.restarts & narrow & at_best & ~schedule.paused & ~best.beats(schedule.record)
    )
    finished = restarts.finished(restart, run.space) | revisits
    # The last digits of what may be a local optimum can wait until a large population has had its turn.
    should_pause = (
        (restart.level == 0)
        & (schedule.stage != RESUME)
        & narrow
        & (restart.spent > 0.12 * run.budget)
        & (_affordable_level(restart, run) >= 2)
    )
    shelve = may_pause & between & improved & should_pause & ~finished
    overdue = between & schedule.paused & (schedule.stage == LARGE) & (run.progress > 0.75)
    over = jnp.where(schedule.samples, finished | shelve | overdue, run.evaluations >= schedule.deadline)
    return schedule, Verdict(over=over, improved=improved, shelve=shelve)


def following(schedule: Schedule, restart: RestartState, verdict: Verdict, run: Run) -> Schedule:
    """The schedule for the next stage."""
    dim, dtype, best, improved = run.space.dim, run.space.dtype, run.best.score, verdict.improved
    spread = restart.summary[0].gain_over(restart.summary[1])
    unsettled = jnp.where(improved, 30 * spread * schedule.samples, schedule.margin)
    margin = jnp.where(best.feasible, jnp.maximum(unsettled, 1e-6 * abs(best.value)), 0)

    was_large, was_restart = schedule.stage == LARGE, schedule.restarts
    favours_large = jnp.where(was_restart & improved, was_large, schedule.favours_large)
    cost = (run.evaluations - schedule.began).astype(dtype) / jnp.where(
        was_large == favours_large, _FAVOUR, 1
    )
    large_lead = schedule.large_lead + was_restart * jnp.where(was_large, cost, -cost)
    paused = verdict.shelve | (schedule.paused & ~improved)

    share = 0.65 * jnp.clip((run.budget.astype(dtype) / dim - _EVOLUTION_FROM) / 6000, 0, 1)
    share = jnp.where(schedule.constrained_or_integer, jnp.maximum(share, 0.6), share)
    evolution = jnp.minimum(share * run.budget, 0.9 * (run.budget - run.evaluations).astype(dtype))

    large_fits = _affordable_level(restart, run) >= 1
    rules = [
        (~schedule.samples & improved, POLISH),
        (~schedule.scanned, SCAN),
        (~schedule.evolved & (evolution > 100 * dim), EVOLVE),
        (paused & (was_large | ~large_fits), RESUME),
        (large_fits & (large_lead <= 0), LARGE),
    ]
    stage = jnp.asarray(SMALL)
    for applies, chosen in reversed(rules):
        stage = jnp.where(applies, chosen, stage)
    stage = fusion_barrier(stage)  # or all that depends on it would compile these rules again
    return replace(
        schedule,
        stage=stage,
        began=run.evaluations,
        deadline=_after(run, jnp.where(stage == SCAN, _SCAN_TRIAL * dim, evolution).astype(np.int32)),
        record=best,
        margin=margin,
        scanned=schedule.scanned | (stage == SCAN),
        evolved=schedule.evolved | (stage == EVOLVE),
        paused=paused,
        large_lead=large_lead,
        favours_large=favours_large,
    )


def opening(key: Array, stage: Array, old: RestartState, run: Run) -> RestartState:
    """The CMA-ES that a stage opens with: a polish starts at the best point, and a restart anywhere."""
    draw_key, point_key = random.split(key)
    small = 0.1 * 10 ** -random.uniform(draw_key, (), run.space.dtype)
    x = jnp.where(stage == POLISH, run.best.x, run.space.sample(point_key, 1)[0])
    sigma = jnp.where(stage == POLISH, 1e-3, jnp.where(stage == SMALL, small, 0.2))
    level = jnp.where(stage == LARGE, _affordable_level(old, run), 0)
    return restarts.restarted(old, x, sigma, level, run.space)


def shrink_population(restart: RestartState, run: Run) -> RestartState:
    """As the budget runs out a large population halves, to converge while it still can."""
    late = (restart.block == 0) & (run.budget - run.evaluations < 30 * restart.population)
    return replace(restart, level=jnp.maximum(restart.level - late, 0))


def _affordable_level(restart: RestartState, run: Run) -> Array:
    """The most doublings of the population that leave enough generations to converge."""
    generations = 150 * math.sqrt(run.space.dim / 10)
    blocks = (run.budget - run.evaluations).astype(np.float32) / (restart.width * generations)
    return jnp.floor(jnp.log2(jnp.maximum(blocks, 1))).astype(np.int32)


def _after(run: Run, evaluations: Array | int) -> Array:
    return run.evaluations + jnp.minimum(evaluations, run.budget - run.evaluations)
