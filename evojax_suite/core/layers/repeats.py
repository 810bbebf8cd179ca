"""Which points a noisy run evaluates again, with which keys, and what it makes of their values."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_suite.core.layers.audits import MEASURE, PROOF, RACE, REFRESH, SEARCH, Noise, audits_of
from evojax_suite.core.perturbed import is_implicit
from evojax_suite.core.populations import stored_rows, stores_points, with_rows
from evojax_suite.core.score import Population, Score
from evojax_suite.core.state import State, noise_keys
from evojax_suite.core.tally import Tally
from evojax_suite.core.trees import select
from evojax_suite.core.validation import MAX_COUNT
from evojax_suite.kernels import random, ranges
from evojax_suite.kernels.batching import cond_any
from evojax_suite.kernels.linalg import matmul


def asked(state: State) -> Array:
    """The rows that await values, in search coordinates."""
    noise, dim = state.noise, state.run.space.dim

    def repeats() -> Array:
        x = noise.shortlist.x[slots_of(state)]
        if not stores_points(state.search, dim):
            return x
        stored = stored_rows(state.search, dim)
        return jnp.where(noise.phase == REFRESH, stored.x[_stale(state, stored)], x)

    return cond_any(noise.phase != SEARCH, lambda: state.run.space.clip(repeats()), state.x)


def keys(state: State) -> Array:
    """A key for each row. Even with shared noise, each round of a race and each row measured has its own."""
    noise = state.noise
    own = noise_keys(replace(state, run=replace(state.run, generation=noise.batches)))
    epoch = random.fold_in(random.fold_in(random.fold_in(state.key, 1), MAX_COUNT), noise.epoch)
    rounds = jnp.where(noise.phase == RACE, noise.began + _places(state) // len(noise.tally.draws), 0)
    common = jax.vmap(random.fold_in, (None, 0))(epoch, rounds)
    return jnp.where(noise.shared & (noise.phase != MEASURE), common, own)


def round_size(noise: Noise) -> Array:
    """The evaluations in which an audit's phase takes each of its points once."""
    if not noise.typical.ndim:
        return jnp.where(noise.phase == RACE, len(noise.tally.draws), np.int32(1))
    return jnp.clip(noise.ends - noise.began, 1, _front_size(noise))


def _front_size(noise: Noise) -> Array:
    return jnp.maximum(noise.shortlist.score.evaluated.sum(dtype=np.int32), 1)


def _places(state: State) -> Array:
    """Each row's place in its phase."""
    noise, audits, rows = state.noise, audits_of(state.noise), len(state.x)
    done = state.run.evaluations - noise.began
    if not is_implicit(state.x):
        return audits.places(done, noise.phase == RACE, rows)
    turns, slot = divmod(done // audits.turn, audits.slots)
    return (turns * audits.turn + jnp.arange(rows, dtype=np.int32)) * audits.slots + slot


def slots_of(state: State) -> Array:
    """The slot of the shortlist that each row of an audit evaluates."""
    noise, places = state.noise, _places(state)
    if not noise.typical.ndim:
        return jnp.where(noise.phase == RACE, places % len(noise.tally.draws), 0)
    # If the budget cannot pay for the whole front, it pays for points spread along it.
    return places % round_size(noise) * _front_size(noise) // round_size(noise)


def _stale(state: State, stored: Population) -> Array:
    """The stored row that each row of a refresh evaluates."""
    return jnp.nonzero(stored.score.evaluated, size=len(stored))[0][
        jnp.minimum(_places(state), len(stored) - 1)
    ]


def refreshed(state: State, score: Score) -> Any:
    """The algorithm's state, with a refresh's new values."""
    stored = stored_rows(state.search, state.run.space.dim)
    index = jnp.where(state.live, _stale(state, stored), len(stored))
    score = jax.tree.map(lambda old, new: old.at[index].set(new, mode="drop"), stored.score, score)
    return with_rows(state.search, replace(stored, score=score))


def tallied(state: State, score: Score) -> tuple[Tally, Array]:
    """The tally and the anchor after a batch of an audit."""
    noise, slots = state.noise, slots_of(state)
    if noise.typical.ndim:
        return audits_of(noise).counted(slots, score), noise.anchor
    latest = jnp.where((slots == 0) & score.usable, jnp.arange(len(slots)), -1)
    latest = latest if is_implicit(state.x) else lax.cummax(latest)
    anchors, largest = (
        jnp.where(latest < 0, noise.anchor, score.value[latest]),
        ranges.largest(score.value.dtype),
    )
    values = jnp.where(noise.phase == RACE, jnp.clip(score.value - anchors, -largest, largest), score.value)
    tally = audits_of(noise).counted(slots, replace(score, value=values))
    return tally, anchors if is_implicit(state.x) else anchors[-1]


def noted(noise: Noise, told: Population, searching: Array) -> Noise:
    """The batches take turns to offer their best row to one of the shortlist's last slots."""
    shortlist, usable = noise.shortlist, told.score.usable
    if not is_implicit(told.x):
        slot, rival = 2 + noise.batches % (len(shortlist) - 2), told.best()
        held = select(searching & rival.score.beats(shortlist[slot].score), rival, shortlist[slot])
        shortlist = jax.tree.map(lambda whole, one: whole.at[slot].set(one), shortlist, held)
    count, largest = usable.sum(dtype=told.x.dtype), ranges.largest(told.x.dtype)
    mean = jnp.clip(jnp.where(usable, told.score.value / jnp.maximum(count, 1), 0).sum(), -largest, largest)
    return replace(
        noise, shortlist=shortlist, typical=jnp.where(searching & (count > 0), mean, noise.typical)
    )


def shortlisted(optimizer: Any, state: State, raced: Array) -> tuple[Population, float]:
    """The points to race, and by how many standard errors the first must be beaten."""
    noise, run = state.noise, state.run
    recent = noise.shortlist[2:]
    luckiest = select(recent.score.evaluated.any(), recent.best(), run.best)
    belief, trust = optimizer.at(run.generation, run.space.dtype).recommend(state.search, run), float(PROOF)
    if belief is None:
        belief, trust = luckiest.x, 0.0
        if stores_points(state.search, run.space.dim):
            # Noise leaves a population spread round the optimum, so its centre is nearer than its members.
            stored = stored_rows(state.search, run.space.dim)
            better = 2 * stored.score.ranks() < stored.score.evaluated.sum()
            centre = matmul(
                better.astype(belief.dtype) / jnp.maximum(better.sum(dtype=belief.dtype), 1), stored.x
            )
            belief, trust = jnp.where(raced, centre, belief), 1.0
    incumbent = jnp.where(noise.answer.score.evaluated, noise.answer.x, run.best.x)
    x = jnp.concatenate(
        [jnp.stack([belief, incumbent]), select(recent.score.evaluated, recent.x, luckiest.x[None])]
    )
    x = jnp.where(noise.phase == MEASURE, noise.shortlist.x, run.space.clip(x))
    return Population.unscored(x), trust


def contender(optimizer: Any, state: State, slot: Array) -> Array:
    """With `Perturbed` rows, the belief, the answer so far or the luckiest point. No copy of them is kept."""
    noise, run = state.noise, state.run
    belief = run.space.clip(optimizer.at(run.generation, run.space.dtype).recommend(state.search, run))
    rival = jnp.where((slot == 1) & noise.answer.score.evaluated, noise.answer.x, run.best.x)
    return jnp.where(slot == 0, belief, rival)


def winner_of(noise: Noise, trust: float) -> Array:
    """The slot that a race has picked."""
    score, error = noise.tally.score, noise.tally.standard_error
    error = jnp.where(noise.tally.usable > 1, error, 0)
    # With one draw each there is no telling, and a trusted belief stands if it is feasible.
    margin = jnp.where(noise.tally.usable[0] > 1, trust * error, jnp.inf if trust > 1 else 0)
    # A belief far behind, as after a restart, may also be far noisier. The answer's own spread shows it up.
    usual = noise.standard_error * jnp.sqrt(2 * noise.draws / jnp.maximum(noise.tally.usable[0], 1)).astype(
        error.dtype
    )
    margin = margin.at[1].min(jnp.where(noise.draws > 1, trust * usual, jnp.inf))
    proven = score.beats(score[0]) & (
        (score.penalty < score.penalty[0]) | (score.gain_over(score[0]) > margin)
    )
    winner = select(proven, score, score[jnp.zeros_like(noise.tally.draws)]).best()
    return jnp.where(proven.any(), winner, 0)
