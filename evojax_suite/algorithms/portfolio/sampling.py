"""The default's runs of CMA-ES. A batch holds a block of samples, and one more row for a model's minimum."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from evojax_suite.algorithms.portfolio import schedule as schedules
from evojax_suite.algorithms.portfolio.descent import has_matrix
from evojax_suite.algorithms.portfolio.part import MATRIX_LIMIT, Adviser, Chore, Part, Turn
from evojax_suite.algorithms.portfolio.schedule import (
    FIRST,
    LARGE,
    POLISH,
    RESUME,
    SAMPLING,
    SMALL,
    Stage,
    Verdict,
)
from evojax_suite.algorithms.restarts import restart as restarts
from evojax_suite.algorithms.restarts.restart import RestartState
from evojax_suite.algorithms.strategies.cmaes import Distribution
from evojax_suite.core.moves import Entries
from evojax_suite.core.score import Score
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels import random
from evojax_suite.kernels.fusion import fusion_barrier
from evojax_suite.operators import repair

_DOUBLINGS = 5


@pytree
class Samples:
    restart: RestartState
    unfolded: Array
    """The samples, before they are folded into the box."""
    offer: Array
    offered: Array
    """A model's minimum, and whether there is one."""
    pauses: Array
    """Whether this run has paused, and the next one is to shelve it."""
    shelved: Distribution
    options: Array | None
    """A Gaussian would give a choice's options an order, so a run keeps those of its first point."""


def first_step(key: Array, turn: Turn) -> Array:
    """The stage's, as a share of the range."""
    stage, small = turn.schedule.stage, 0.1 * 10 ** -random.uniform(key, (), turn.space.dtype)
    sigma = jnp.where(stage == POLISH, 1e-2, jnp.where(stage == SMALL, small, 0.2))
    return jnp.where(stage == FIRST, turn.sigma, sigma)


def _with_block(state: Samples, turn: Turn) -> Samples:
    restart = restarts.with_block(state.restart, turn.told.score[:-1])
    return replace(state, restart=restart, offered=jnp.bool_(False))


def _adapted(state: Samples, turn: Turn) -> Samples:
    return replace(
        state, restart=restarts.adapted(turn.key, state.restart, turn.run, turn.active, rough=True)
    )


class Sampling(Part[Samples]):
    name, stages = "sampling", SAMPLING
    chores = (
        Chore("learn", None, _with_block),
        Chore("learn", lambda state, turn: restarts.is_complete(state.restart, turn.run), _adapted),
    )

    def suits(self, run: Run) -> bool:
        return run.space.dim <= MATRIX_LIMIT

    def blank(self, turn: Turn) -> Samples:
        space, width, no = turn.space, turn.rows - 1, jnp.bool_(False)
        restart = restarts.first(turn.key, turn.sigma, space, width, _DOUBLINGS, space.dim > MATRIX_LIMIT)
        return Samples(
            restart=restart,
            unfolded=turn.told.x[:width],
            offer=space.centre,
            offered=no,
            pauses=no,
            shelved=restart.distribution,
            options=None if space.choice is None else space.centre,
        )

    def open(self, last: Samples, turn: Turn) -> Samples:
        space, stage, x = turn.space, turn.schedule.stage, turn.schedule.origin
        sigma_key, sample_key = random.split(turn.key)
        level = jnp.where(stage == LARGE, schedules.affordable_level(last.restart.width, turn.run), 0)
        restart = restarts.restarted(last.restart, x, first_step(sigma_key, turn), level, space)
        shelved = select(last.pauses, last.restart.distribution, last.shelved)
        distribution, summary = (
            select(stage == RESUME, shelved, restart.distribution),
            Score.unknown((2,), x.dtype),
        )
        return replace(
            last,
            restart=replace(restart, distribution=distribution, key=sample_key, summary=summary),
            shelved=shelved,
            pauses=jnp.bool_(False),
            options=None if last.options is None else jnp.where(stage == RESUME, turn.run.best.x, x),
        )

    def propose(self, state: Samples, turn: Turn) -> tuple[Samples, Array, Array]:
        restart, space = state.restart, turn.space
        # As the budget runs out a large population halves, to converge while it still can.
        late = (restart.block == 0) & (turn.run.left < 30 * restart.population)
        restart = replace(restart, level=jnp.maximum(restart.level - late, 0))
        unfolded = restarts.unfolded(restart, turn.run, rough=True)
        rows = repair.fold(fusion_barrier(jnp.concatenate([unfolded, state.offer[None]])), space)
        if space.choice is not None and state.options is not None:
            rows = jnp.where(space.choice, state.options, rows)
        wanted = (jnp.arange(turn.rows) < restart.width) | state.offered
        return replace(state, restart=restart, unfolded=unfolded), rows, wanted

    def learn(self, state: Samples, turn: Turn) -> tuple[Samples, Verdict]:
        verdict = _verdict(state.restart, turn)
        return replace(state, pauses=verdict.shelve), verdict


class DiagonalSampling(Sampling):
    """For many variables. It leaves the small steps to stretching.py."""

    stages = Stage.FIRST, Stage.LARGE, Stage.RESUME

    def suits(self, run: Run) -> bool:
        return not super().suits(run)


def _verdict(restart: RestartState, turn: Turn) -> Verdict:
    """A run ends only between two generations."""
    space, run, schedule, now = turn.space, turn.run, turn.schedule, restart.distribution
    stage, improved = schedule.stage, schedule.is_beaten_by(run.best.score)
    ordered = True if space.choice is None else ~space.choice
    narrow = jnp.all(now.deviation <= 1e-3 * space.width, where=ordered)
    at_best = jnp.all(abs(repair.fold(now.mean, space) - run.best.x) <= 3 * now.deviation, where=ordered)
    explores = (stage == LARGE) | (stage == SMALL) | ((stage == FIRST) & (not schedules.is_coarse(space)))
    revisits = explores & narrow & at_best & ~schedule.paused & ~run.best.score.beats(schedule.record)
    finished = restarts.finished(restart, space) | revisits
    finished |= (restart.level == 0) & schedule.headway.trails(run.best.score)

    # The last digits of what may be a local optimum can wait until a large population has had its turn.
    can_wait = (restart.level == 0) & (stage != RESUME) & (restart.spent > 0.12 * run.planned)
    has_rival = schedules.affordable_level(restart.width, run) >= 2
    crawls = schedule.headway.is_steady  # and may have left behind whatever stopped the descents
    shelve = turn.may_pause & improved & can_wait & ((narrow & has_rival) | crawls) & ~finished
    overdue = schedule.paused & (stage == LARGE) & (run.progress > 0.75)
    # A polish that holds the record runs on, since another would have to learn its shape again.
    late = (stage == POLISH) & (schedule.spent >= jnp.maximum(run.planned // 4, 100 * space.dim))
    over = (restart.block == 0) & (finished | shelve | overdue | (late & ~(improved & at_best)))
    spread = restart.summary[0].gain_over(restart.summary[1])
    return Verdict(over=over, shelve=fusion_barrier(shelve & (restart.block == 0)), spread=spread)


class HessianShape(Adviser):
    """In float32, gives a polish the shape of a descent's inverse Hessian, and a tenth of its steps."""

    name, stages, after, uses = "shape", (Stage.POLISH,), "open", ("sampling", "descent")

    def suits(self, run: Run) -> bool:
        return schedules.is_coarse(run.space) and has_matrix(run)

    def is_wanted(self, schedule: schedules.Schedule) -> Array:
        return schedule.has_hessian

    def advise(self, states: Entries, turn: Turn) -> Entries:
        state, factor = states["sampling"], states["descent"].descent.hessian.factor
        old, reach = state.restart.distribution, jnp.sqrt(jnp.sum(factor**2, 1))
        free = reach > 0
        widest = jnp.where(free, reach / old.deviation, 0).max()
        new = replace(
            old,
            factor=jnp.where(free, factor.T / reach, old.factor),
            deviation=jnp.where(free, 0.1 * reach / widest, old.deviation),
        )
        return {"sampling": replace(state, restart=replace(state.restart, distribution=new))}
