"""The order of a noisy run's phases, and what happens between two."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core.layers import repeats
from evojax_suite.core.layers.audits import MEASURE, PROOF, RACE, REFRESH, SEARCH, Noise, audits_of
from evojax_suite.core.layers.layer import reaches
from evojax_suite.core.perturbed import is_implicit
from evojax_suite.core.populations import stored_rows, stores_points
from evojax_suite.core.score import Population
from evojax_suite.core.state import State
from evojax_suite.core.status import Status
from evojax_suite.core.tally import Tally
from evojax_suite.core.trees import select
from evojax_suite.core.twins import front_first

_RUNNING, _TARGET, _TIME, _DATA = map(np.int32, (Status.RUNNING, Status.TARGET, Status.TIME, Status.DATA))

# The least batches between two audits of an algorithm that `spares_audits`.
_SPARING_GAP = 16
# How many times its stored points an elitist evaluates between two refreshes.
_REFRESH_GAP = 4


def planned_of(state: State) -> Array:
    """The evaluations that the run will make, with all its audits."""
    budget, horizon = state.noise.budget, state.run.horizon
    return budget if horizon is None else jnp.minimum(budget, horizon)


def _refresh(state: State) -> Array:
    stored = stored_rows(state.search, state.run.space.dim)
    return audits_of(state.noise).refresh(stored.score.evaluated.sum(dtype=np.int32))


def interruption(optimizer: Any, state: State) -> Array:
    """The phase that follows a batch of the search."""
    noise, run, phase = state.noise, state.run, jnp.asarray(SEARCH)
    left = run.budget - run.evaluations
    if stores_points(state.search, run.space.dim):
        count = _refresh(state)
        due = (run.evaluations - noise.refreshed >= _REFRESH_GAP * count) & (left >= 2 * count) & (count > 0)
        phase = jnp.where(due, REFRESH, phase)
    if not optimizer.multi:
        since = run.evaluations - noise.audited
        early = ~noise.answer.score.evaluated | (state.target is not None and noise.typical <= state.target)
        due = audits_of(noise).is_due(planned_of(state), since, left, early)
        if is_implicit(state.x) and optimizer.spares_audits:
            due &= early | (since >= _SPARING_GAP * len(state.x))
        if noise.supply is not None:  # the generation's item will be gone after an audit
            due &= ~jnp.asarray(optimizer.mid_generation(state.search))
        phase = jnp.where(due, RACE, phase)
    return jnp.where(noise.ending == _RUNNING, phase, RACE)


def next_phase(optimizer: Any, state: State) -> tuple[Population, Noise, Array]:
    """The run's best point, the noise's state and the status, once a phase is over."""
    noise, run, was = state.noise, state.run, state.noise.phase
    now, best, audits = run.evaluations, run.best, audits_of(noise)
    if noise.supply is not None:
        is_cut = (was >= RACE) & (noise.item + 1 >= noise.supply)
        is_cut &= (now < noise.ends) | (noise.ending == _RUNNING) | (noise.ending == _TARGET)
        noise = replace(noise, ending=jnp.where(is_cut, _DATA, noise.ending))
    last = (noise.ending != _RUNNING) & (noise.ending != _TARGET)
    opened = jnp.where(was == RACE, noise.began, now)  # when this audit began
    size = audits.last(jnp.where(noise.ending == _TIME, planned_of(state), noise.budget))
    size = jnp.where(last, jnp.minimum(size, noise.budget - opened), audits.interim(planned_of(state)))
    if noise.supply is not None:
        size = jnp.where((was == SEARCH) & (noise.item + 1 >= noise.supply), 0, size)
    phase = jnp.select([was == SEARCH, was == RACE], [interruption(optimizer, state), MEASURE], SEARCH)

    if optimizer.multi:
        front, valid = front_first(
            optimizer.at(run.generation, run.space.dtype).front(state.search), run.space
        )
        shortlist = select(valid, front, Population.unscored(front.x, run.objectives))
        race = jnp.int32(0)
    elif is_implicit(state.x):
        race = jnp.where(last | (not optimizer.spares_audits), audits.race_in_turns(size, len(state.x)), 0)
        x = repeats.contender(optimizer, state, jnp.where(was == RACE, repeats.winner_of(noise, PROOF), 0))
        shortlist = Population.unscored(jnp.where(was == MEASURE, noise.shortlist.x, x))
        # The luckiest point has had its chance, and the next race gets a recent one.
        best = select((was == MEASURE) & (race > 0), Population.unscored(best.x), best)
    else:
        shortlist, trust = repeats.shortlisted(optimizer, state, raced=(race := audits.race(size)) > 0)
        shortlist = select(
            was == RACE, noise.shortlist[jnp.full(len(shortlist), repeats.winner_of(noise, trust))], shortlist
        )
    phase = jnp.where((phase == RACE) & (race == 0), MEASURE, phase)
    length = jnp.where(phase == RACE, race, opened + size - now)

    if stores_points(state.search, run.space.dim):
        stored = stored_rows(state.search, run.space.dim)
        if noise.supply is not None:  # the item that the stored values are for is gone
            phase = jnp.where((was == MEASURE) & ~last & (run.budget - now > _refresh(state)), REFRESH, phase)
        length = jnp.where(phase == REFRESH, _refresh(state), length)
        best = best if optimizer.multi else select(was == REFRESH, stored.best(), best)

    measured, ending = was == MEASURE, noise.ending
    status = jnp.where(last & (measured | (length == 0)), ending, _RUNNING)
    if not optimizer.multi:
        newest = Population(x=noise.shortlist.x[0], score=noise.tally.score[0])
        answer = select(measured, newest, noise.answer)
        error = jnp.where(measured, audits.standard_error[0], noise.standard_error)
        noise = replace(
            noise,
            answer=answer,
            standard_error=error,
            draws=jnp.where(measured, noise.tally.draws[0], noise.draws),
        )
        shortlist = select(measured, Population.unscored(noise.shortlist.x), shortlist)
    if state.target is not None:
        # Stopping at a lucky measurement would bias it, so one that reaches the target is made again.
        proven, again = measured & (noise.bound <= state.target), jnp.minimum(4 * size, run.budget - now - 1)
        confirmed = measured & (ending == _TARGET) & reaches(answer.score, state.target)
        confirm = proven & (ending == _RUNNING) & (again >= size)
        status = jnp.where(confirmed | (proven & last), _TARGET, status)
        ending = jnp.where(confirm, _TARGET, jnp.where(last, ending, _RUNNING))
        phase, length = jnp.where(confirm, MEASURE, phase), jnp.where(confirm, again, length)

    noise = replace(
        noise,
        epoch=noise.epoch + (phase == REFRESH),
        phase=phase,
        began=now,
        ends=now + length,
        ending=ending,
        refreshed=jnp.where(was == REFRESH, now, noise.refreshed),
        audited=jnp.where(measured, now, noise.audited),
        shortlist=select((phase >= RACE) | (measured & (not optimizer.multi)), shortlist, noise.shortlist),
        tally=select(status == _RUNNING, Tally.empty(noise.tally.mean), noise.tally),
    )
    return best, noise, status
