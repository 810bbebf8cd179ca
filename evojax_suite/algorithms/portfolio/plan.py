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

from evojax_suite.algorithms.restarts import episode as episodes
from evojax_suite.algorithms.restarts.episode import Episode
from evojax_suite.core.score import Score
from evojax_suite.core.space import Space
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree
from evojax_suite.kernels import random
from evojax_suite.kernels.fusion import in_memory
from evojax_suite.operators import repair


class Stage(enum.IntEnum):
    """SCAN and EVOLVE have their own searches; the others are episodes of CMA-ES."""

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
class Plan:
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
    """Whether an unfinished episode that holds the record waits to be resumed."""
    awkward: Array
    """Whether there are integers, or constraints that some point has broken."""
    large_lead: Array
    """The large restarts' evaluations less the small ones', weighted by favour."""
    favours_large: Array

    @property
    def samples(self) -> Array:
        """Whether the stage is an episode of CMA-ES."""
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
    """Whether its episode should be kept for later."""


def first(run: Run, scan: bool, evolve: bool) -> Plan:
    """The plan at the start; a part that is turned off counts as done."""
    zero, nothing = jnp.int32(0), jnp.zeros((), run.space.dtype)
    return Plan(
        stage=jnp.asarray(FIRST),
        began=zero,
        deadline=zero,
        record=run.best.score,
        margin=nothing,
        scanned=jnp.bool_(not scan),
        evolved=jnp.bool_(not evolve),
        paused=jnp.bool_(False),
        awkward=jnp.bool_(run.space.integer is not None),
        large_lead=nothing,
        favours_large=jnp.bool_(True),
    )


def may_evolve(space: Space, budget: int, constrained: bool) -> bool:
    """Whether DE can get a share of such a job."""
    return constrained or space.integer is not None or budget > _EVOLUTION_FROM * space.dim


def review(plan: Plan, episode: Episode, told: Score, run: Run, may_pause: bool) -> tuple[Plan, Verdict]:
    """Take note of a batch, and judge whether the stage is over."""
    dim, best = run.space.dim, run.best.score
    improved = best.beats(plan.record) & (~plan.record.feasible | (best.gain_over(plan.record) > plan.margin))
    between = plan.samples & (episode.block == 0)
    struck = (plan.stage == SCAN) & improved & ~best.beats(told[told.best()])
    plan = replace(
        plan,
        deadline=jnp.where(struck, _after(run, _SCAN_EXTENSION * dim), plan.deadline),
        paused=plan.paused & ~(plan.samples & best.beats(plan.record)) & (plan.stage != RESUME),
        awkward=plan.awkward | (told.usable & ~told.feasible).any(),
    )

    now = episode.distribution
    narrow = jnp.all(now.deviation <= 1e-3 * run.space.width)
    at_best = jnp.all(abs(repair.fold(now.mean, run.space) - run.best.x) <= 3 * now.deviation)
    revisits = between & plan.restarts & narrow & at_best & ~plan.paused & ~best.beats(plan.record)
    finished = episodes.finished(episode, run.space) | revisits
    # The last digits of what may be a local optimum can wait until a large population has had its turn.
    dawdling = (
        (episode.level == 0)
        & (plan.stage != RESUME)
        & narrow
        & (episode.spent > 0.12 * run.budget)
        & (_affordable_level(episode, run) >= 2)
    )
    shelve = may_pause & between & improved & dawdling & ~finished
    overdue = between & plan.paused & (plan.stage == LARGE) & (run.progress > 0.75)
    over = jnp.where(plan.samples, finished | shelve | overdue, run.evaluations >= plan.deadline)
    return plan, Verdict(over=over, improved=improved, shelve=shelve)


def following(plan: Plan, episode: Episode, verdict: Verdict, run: Run) -> Plan:
    """The plan for the next stage."""
    dim, dtype, best, improved = run.space.dim, run.space.dtype, run.best.score, verdict.improved
    spread = episode.summary[0].gain_over(episode.summary[1])
    unsettled = jnp.where(improved, 30 * spread * plan.samples, plan.margin)
    margin = jnp.where(best.feasible, jnp.maximum(unsettled, 1e-6 * abs(best.value)), 0)

    was_large, was_restart = plan.stage == LARGE, plan.restarts
    favours_large = jnp.where(was_restart & improved, was_large, plan.favours_large)
    cost = (run.evaluations - plan.began).astype(dtype) / jnp.where(was_large == favours_large, _FAVOUR, 1)
    large_lead = plan.large_lead + was_restart * jnp.where(was_large, cost, -cost)
    paused = verdict.shelve | (plan.paused & ~improved)

    share = 0.65 * jnp.clip((run.budget.astype(dtype) / dim - _EVOLUTION_FROM) / 6000, 0, 1)
    share = jnp.where(plan.awkward, jnp.maximum(share, 0.6), share)
    evolution = jnp.minimum(share * run.budget, 0.9 * (run.budget - run.evaluations).astype(dtype))

    large_fits = _affordable_level(episode, run) >= 1
    rules = [
        (~plan.samples & improved, POLISH),
        (~plan.scanned, SCAN),
        (~plan.evolved & (evolution > 100 * dim), EVOLVE),
        (paused & (was_large | ~large_fits), RESUME),
        (large_fits & (large_lead <= 0), LARGE),
    ]
    stage = jnp.asarray(SMALL)
    for applies, chosen in reversed(rules):
        stage = jnp.where(applies, chosen, stage)
    stage = in_memory(stage)  # or all that depends on it would compile these rules again
    return replace(
        plan,
        stage=stage,
        began=run.evaluations,
        deadline=_after(run, jnp.where(stage == SCAN, _SCAN_TRIAL * dim, evolution).astype(np.int32)),
        record=best,
        margin=margin,
        scanned=plan.scanned | (stage == SCAN),
        evolved=plan.evolved | (stage == EVOLVE),
        paused=paused,
        large_lead=large_lead,
        favours_large=favours_large,
    )


def opening(key: Array, stage: Array, old: Episode, run: Run) -> Episode:
    """The episode that a stage opens with: a polish starts at the best point, and a restart anywhere."""
    draw_key, point_key = random.split(key)
    small = 0.1 * 10 ** -random.uniform(draw_key, (), run.space.dtype)
    x = jnp.where(stage == POLISH, run.best.x, run.space.sample(point_key, 1)[0])
    sigma = jnp.where(stage == POLISH, 1e-3, jnp.where(stage == SMALL, small, 0.2))
    level = jnp.where(stage == LARGE, _affordable_level(old, run), 0)
    return episodes.restarted(old, x, sigma, level, run.space)


def hurried(episode: Episode, run: Run) -> Episode:
    """As the budget runs out a large population halves, to converge while it still can."""
    late = (episode.block == 0) & (run.budget - run.evaluations < 30 * episode.population)
    return replace(episode, level=jnp.maximum(episode.level - late, 0))


def _affordable_level(episode: Episode, run: Run) -> Array:
    """The most doublings of the population that leave enough generations to converge."""
    generations = 150 * math.sqrt(run.space.dim / 10)
    blocks = (run.budget - run.evaluations).astype(np.float32) / (episode.width * generations)
    return jnp.floor(jnp.log2(jnp.maximum(blocks, 1))).astype(np.int32)


def _after(run: Run, evaluations: Array | int) -> Array:
    return run.evaluations + jnp.minimum(evaluations, run.budget - run.evaluations)
