"""Any algorithm on a noisy objective: what it has learnt is returned, and not its luckiest draw.

Between the algorithm's own batches come those of three other phases, all paid from the budget:

- REFRESH evaluates an elitist's stored points again, so that a lucky value cannot hold its place for ever.
- RACE evaluates a shortlist several times, and picks the point to report.
- MEASURE evaluates that point afresh. Those draws had no part in picking it, so their mean is unbiased.

A race and its measurement are an *audit*. Small ones keep the result current, and a large one ends the run.
audits.py says how long they last. `Perturbed` rows have one centre a batch, so their race goes in turns.
"""

import dataclasses
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_suite.core.layers.audits import audits_of
from evojax_suite.core.layers.layer import Layer, found, reaches, reported
from evojax_suite.core.perturbed import is_implicit
from evojax_suite.core.populations import stored_rows, stores_points, with_rows
from evojax_suite.core.score import Population, Score, front_first
from evojax_suite.core.state import State, affordable, noise_keys
from evojax_suite.core.status import Status
from evojax_suite.core.tally import Tally
from evojax_suite.core.trees import pytree, select
from evojax_suite.core.validation import MAX_COUNT
from evojax_suite.kernels import random, ranges
from evojax_suite.kernels.batching import cond_any
from evojax_suite.kernels.linalg import matmul

SEARCH, REFRESH, RACE, MEASURE = map(np.int32, range(4))
_RUNNING, _TARGET, _TIME, _DATA = map(np.int32, (Status.RUNNING, Status.TARGET, Status.TIME, Status.DATA))

# The least batches between two audits of an algorithm that `spares_audits`.
_SPARING_GAP = 16
# How many times its stored points an elitist evaluates between two refreshes.
_REFRESH_GAP = 4
# The standard errors that count as proof.
_PROOF = 3


@pytree
class Noise:
    """What a noisy run keeps beside the algorithm's state. `run.budget` leaves out the last audit."""

    shared: Array
    budget: Array
    batches: Array
    epoch: Array
    """If the noise is shared, the search keeps its key until this changes."""
    phase: Array
    began: Array
    ends: Array
    """The evaluation counts between which a phase other than SEARCH lasts."""
    ending: Array
    """The status that this audit leads to."""
    wanted: Array
    """The mask of the algorithm's rows, which wait in `State.x`."""
    refreshed: Array
    audited: Array
    """The evaluation counts at which the last refresh and the last audit ended."""
    shortlist: Population
    """The search's belief, the answer so far, and recent batches' best. Or else the whole front."""
    tally: Tally
    anchor: Array
    """In a race, the belief's latest value, or in turns its batch's. The others count by their difference."""
    answer: Population
    standard_error: Array
    draws: Array
    """How many the answer was measured with."""
    typical: Array
    """The mean value of the last batch, which stands in for the answer's until the first audit."""
    population: Array | None = None
    """The rows that the first batch wants, if a batch's rows are not independent draws."""
    supply: Array | None = None
    """With `data`, how many items there are; the largest count until their end is in sight."""
    item: Any = None
    """Which of them the rows that await values share."""

    @property
    def bound(self) -> Array:
        """A value that the answer is all but sure to reach; infinite if it is not feasible."""
        score = self.answer.score
        return jnp.where(score.feasible, score.value + _PROOF * self.standard_error, jnp.inf)


@dataclasses.dataclass(frozen=True)
class Auditing(Layer):
    """Keeps `State.noise`."""

    shared: Any
    timed: bool
    """Whether a run ends itself, with a last audit, as it nears its horizon."""
    in_batches: bool = False
    """Whether the rows of a batch may share noise that does not come from their keys."""
    supply: Any = None
    """With `data`, the first `Noise.supply`. Only `begin` reads these two."""

    def begin(self, state: State) -> State:
        # No single draw can prove that the target is reached.
        state = replace(self.inner.begin(replace(state, target=None)), target=state.target)
        optimizer = self.algorithm.at(state.run.generation, state.x.dtype)
        run, zero = state.run, jnp.int32(0)
        slots = 6 if optimizer.recommend(state.search, run) is None else 4
        slots = (
            len(optimizer.front(state.search)) if optimizer.multi else 1 if is_implicit(state.x) else slots
        )
        wanted = jnp.broadcast_to(optimizer.wanted(state.search, run), len(state.x))
        is_fed, population = self.supply is not None, jnp.maximum(wanted.sum(dtype=np.int32), 1)
        shortlist = Population.unscored(jnp.broadcast_to(run.best.x, (slots, run.space.dim)), run.objectives)
        noise = Noise(
            shared=jnp.asarray(self.shared),
            budget=run.budget,
            batches=zero,
            epoch=zero,
            phase=jnp.asarray(SEARCH),
            began=zero,
            ends=zero,
            ending=jnp.asarray(_RUNNING),
            wanted=state.live,
            refreshed=zero,
            audited=zero,
            shortlist=shortlist,
            tally=Tally.empty(
                Score.unknown((3,), state.x.dtype) if is_implicit(state.x) else shortlist.score
            ),
            anchor=jnp.zeros(len(state.x) if is_implicit(state.x) else (), run.space.dtype),
            answer=run.best,
            standard_error=run.best.score.value,
            draws=zero,
            typical=run.best.score.value,
            population=population if self.in_batches or is_fed else None,
            supply=jnp.asarray(self.supply) if is_fed else None,
            item=zero if is_fed else None,
        )
        run = replace(run, budget=run.budget - audits_of(noise).last(noise.budget))
        return replace(state, run=run, live=affordable(state.live, len(state.x), run), noise=noise)

    def ask(self, state: State) -> tuple[Any, Array]:
        if not is_implicit(state.x):
            return _rows(state), _keys(state)
        rows, noise = self.inner.ask(state)[0], state.noise
        raced = _contender(self.algorithm, state, _slots(state)[0])
        point = jnp.where(noise.phase == RACE, raced, noise.shortlist.x[0])
        return select(noise.phase == SEARCH, rows, rows.at(point)), _keys(state)

    def tell(self, state: State, score: Score) -> State:
        optimizer, noise, dim = self.algorithm, state.noise, state.run.space.dim
        searching = (noise.phase == SEARCH) & ~state.done
        inside = replace(state, noise=None, target=None)
        own, elitist, search = self.inner.tell(inside, score), stores_points(state.search, dim), state.search
        ending, stepped, audits = own.status, searching, audits_of(noise)
        if noise.supply is not None:
            is_short = noise.item + 1 >= noise.supply - audits.reserve
            ending = jnp.where((ending == _RUNNING) & is_short, _DATA, ending)
        if self.timed:
            planned = _planned(state)
            is_late = (planned < noise.budget) & (planned - own.run.evaluations <= audits.last(planned))
            ending = jnp.where((ending == _RUNNING) & is_late, _TIME, ending)
            stepped &= state.live.any() | ~is_late  # time ran out before this batch began

        if elitist:
            search = cond_any(
                (noise.phase == REFRESH) & ~state.done, lambda: _refreshed(state, score), search
            )
        counted = replace(state.run, evaluations=own.run.evaluations)
        own = select(stepped, own, replace(inside, run=counted, search=search, live=noise.wanted))
        run, x, wanted = own.run, own.x, own.live
        # An elitist compares values across generations, so its key lasts from one refresh to the next.
        new_epoch = stepped & (not elitist) & ~jnp.asarray(optimizer.mid_generation(own.search))
        noise = replace(
            noise if optimizer.multi else _noted(noise, Population(x=state.x, score=score), searching),
            batches=noise.batches + ~state.done,
            epoch=noise.epoch + new_epoch,
            ending=jnp.where(searching, ending, noise.ending),
            wanted=wanted,
        )
        auditing = (noise.phase >= RACE) & ~state.done
        tally, anchor = cond_any(auditing, lambda: _tallied(state, score), (noise.tally, noise.anchor))
        noise = replace(noise, tally=tally, anchor=anchor)
        after = replace(own, status=state.status, target=state.target, noise=noise)

        over = run.evaluations >= noise.ends
        if noise.supply is not None:
            ends_round = auditing & (over | ((run.evaluations - noise.began) % _round(noise) == 0))
            over |= ends_round & (noise.item + 1 >= noise.supply)
        over = jnp.where(searching, _interruption(optimizer, after) != SEARCH, over)
        kept = (run.best, noise, state.status)
        best, noise, status = cond_any(
            over & ~state.done, lambda: _next_phase(optimizer, after), kept, costly=True
        )
        round_ = None
        if noise.supply is not None:
            is_new = (noise.epoch != state.noise.epoch) | ends_round | (searching & (noise.phase >= RACE))
            noise = replace(noise, item=noise.item + is_new)
            round_ = jnp.where(noise.phase >= RACE, _round(noise), MAX_COUNT)
        most = audits.most_rows(run.evaluations - noise.began, round_, len(x))
        if is_implicit(x):
            most = jnp.where(noise.phase == RACE, audits_of(noise).turn, most)
        left = jnp.arange(len(x)) < jnp.minimum(noise.ends - run.evaluations, most)
        live = jnp.where(noise.phase == SEARCH, affordable(wanted, len(x), run), left) & (status == _RUNNING)
        return replace(after, run=replace(run, best=best), live=live, status=status, noise=noise)

    def found(self, state: State) -> tuple[Population, Array | None, Array | None]:
        luckiest, valid = found(self.algorithm, state)
        return _found(state, luckiest) if valid is None else _found_front(state, luckiest, valid)

    def result(self, state: State) -> Any:
        return reported(state, *self.found(state))

    def paced(self, state: Any, horizon: Any) -> State:
        """An audit keeps the length that it began with. A run that ended for time goes on if it has more."""
        noise, run = state.noise, state.run
        has_time = (horizon >= noise.budget) | (horizon - run.evaluations > 4 * noise.tally.draws.sum(-1))
        again = (state.status == _TIME) & has_time
        live = noise.wanted & (noise.wanted.cumsum(-1) <= (run.budget - run.evaluations)[:, None])
        return replace(
            self.inner.paced(state, np.where(noise.phase >= RACE, run.horizon, horizon)),
            status=np.where(again, _RUNNING, state.status),
            live=np.where(again[:, None], live, state.live),
            noise=replace(noise, ending=np.where(again, _RUNNING, noise.ending)),
        )


def _rows(state: State) -> Array:
    """The rows that await values, in search coordinates."""
    noise, dim = state.noise, state.run.space.dim

    def repeats() -> Array:
        x = noise.shortlist.x[_slots(state)]
        if not stores_points(state.search, dim):
            return x
        stored = stored_rows(state.search, dim)
        return jnp.where(noise.phase == REFRESH, stored.x[_stale(state, stored)], x)

    return cond_any(noise.phase != SEARCH, lambda: state.run.space.clip(repeats()), state.x)


def _keys(state: State) -> Array:
    """A key for each row. Even with shared noise, each round of a race and each row measured has its own."""
    noise = state.noise
    own = noise_keys(replace(state, run=replace(state.run, generation=noise.batches)))
    epoch = random.fold_in(random.fold_in(random.fold_in(state.key, 1), MAX_COUNT), noise.epoch)
    rounds = jnp.where(noise.phase == RACE, noise.began + _places(state) // len(noise.tally.draws), 0)
    common = jax.vmap(random.fold_in, (None, 0))(epoch, rounds)
    return jnp.where(noise.shared & (noise.phase != MEASURE), common, own)


def _found(state: State, unmeasured: Population) -> tuple[Population, None, Array]:
    """What the result reports, given the luckiest point, and its standard errors."""
    noise, score = state.noise, unmeasured.score
    fallback = replace(
        unmeasured, score=replace(score, value=jnp.where(score.usable, noise.typical, score.value))
    )
    return select(noise.answer.score.evaluated, noise.answer, fallback), None, _reported(noise.standard_error)


def _found_front(state: State, unmeasured: Population, valid: Array) -> tuple[Population, Array, Array]:
    """The same for a front, with its mask. Sifting the measured one again would bias its values."""
    tally, infinite = state.noise.tally, jnp.full_like(unmeasured.score.value, jnp.inf)
    score = tally.score
    kept = score.usable & (score.feasible | ~score.feasible.any())
    order = jnp.lexsort((score.value[:, 0], ~kept))
    order, kept = jnp.where(kept[order], order, order[0]), kept[order]
    measured = (
        Population(x=state.noise.shortlist.x, score=score)[order],
        kept,
        _reported(audits_of(state.noise).standard_error[order]),
    )
    return select(state.done & (tally.draws[0] > 0), measured, (unmeasured, valid, infinite))


# How long the phases last.


def _planned(state: State) -> Array:
    """The evaluations that the run will make, with all its audits."""
    budget, horizon = state.noise.budget, state.run.horizon
    return budget if horizon is None else jnp.minimum(budget, horizon)


def _round(noise: Noise) -> Array:
    """The evaluations in which an audit's phase takes each of its points once."""
    if not noise.typical.ndim:
        return jnp.where(noise.phase == RACE, len(noise.tally.draws), np.int32(1))
    return jnp.clip(noise.ends - noise.began, 1, _front_size(noise))


def _front_size(noise: Noise) -> Array:
    return jnp.maximum(noise.shortlist.score.evaluated.sum(dtype=np.int32), 1)


def _refresh(state: State) -> Array:
    stored = stored_rows(state.search, state.run.space.dim)
    return audits_of(state.noise).refresh(stored.score.evaluated.sum(dtype=np.int32))


def _interruption(optimizer: Any, state: State) -> Array:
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
        due = audits_of(noise).is_due(_planned(state), since, left, early)
        if is_implicit(state.x) and optimizer.spares_audits:
            due &= early | (since >= _SPARING_GAP * len(state.x))
        if noise.supply is not None:  # the generation's item will be gone after an audit
            due &= ~jnp.asarray(optimizer.mid_generation(state.search))
        phase = jnp.where(due, RACE, phase)
    return jnp.where(noise.ending == _RUNNING, phase, RACE)


def _next_phase(optimizer: Any, state: State) -> tuple[Population, Noise, Array]:
    """The run's best point, the noise's state and the status, once a phase is over."""
    noise, run, was = state.noise, state.run, state.noise.phase
    now, best, audits = run.evaluations, run.best, audits_of(noise)
    if noise.supply is not None:
        is_cut = (was >= RACE) & (noise.item + 1 >= noise.supply)
        is_cut &= (now < noise.ends) | (noise.ending == _RUNNING) | (noise.ending == _TARGET)
        noise = replace(noise, ending=jnp.where(is_cut, _DATA, noise.ending))
    last = (noise.ending != _RUNNING) & (noise.ending != _TARGET)
    opened = jnp.where(was == RACE, noise.began, now)  # when this audit began
    size = audits.last(jnp.where(noise.ending == _TIME, _planned(state), noise.budget))
    size = jnp.where(last, jnp.minimum(size, noise.budget - opened), audits.interim(_planned(state)))
    if noise.supply is not None:
        size = jnp.where((was == SEARCH) & (noise.item + 1 >= noise.supply), 0, size)
    phase = jnp.select([was == SEARCH, was == RACE], [_interruption(optimizer, state), MEASURE], SEARCH)

    if optimizer.multi:
        front, valid = front_first(optimizer.at(run.generation, run.space.dtype).front(state.search))
        shortlist = select(valid, front, Population.unscored(front.x, run.objectives))
        race = jnp.int32(0)
    elif is_implicit(state.x):
        race = jnp.where(last | (not optimizer.spares_audits), audits.race_in_turns(size, len(state.x)), 0)
        x = _contender(optimizer, state, jnp.where(was == RACE, _winner(noise, _PROOF), 0))
        shortlist = Population.unscored(jnp.where(was == MEASURE, noise.shortlist.x, x))
        # The luckiest point has had its chance, and the next race gets a recent one.
        best = select((was == MEASURE) & (race > 0), Population.unscored(best.x), best)
    else:
        shortlist, trust = _shortlist(optimizer, state, raced=(race := audits.race(size)) > 0)
        shortlist = select(
            was == RACE, noise.shortlist[jnp.full(len(shortlist), _winner(noise, trust))], shortlist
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


# Which points are evaluated again.


def _places(state: State) -> Array:
    """Each row's place in its phase."""
    noise, audits, rows = state.noise, audits_of(state.noise), len(state.x)
    done = state.run.evaluations - noise.began
    if not is_implicit(state.x):
        return audits.places(done, noise.phase == RACE, rows)
    turns, slot = divmod(done // audits.turn, audits.slots)
    return (turns * audits.turn + jnp.arange(rows, dtype=np.int32)) * audits.slots + slot


def _slots(state: State) -> Array:
    """The slot of the shortlist that each row of an audit evaluates."""
    noise, places = state.noise, _places(state)
    if not noise.typical.ndim:
        return jnp.where(noise.phase == RACE, places % len(noise.tally.draws), 0)
    # If the budget cannot pay for the whole front, it pays for points spread along it.
    return places % _round(noise) * _front_size(noise) // _round(noise)


def _stale(state: State, stored: Population) -> Array:
    """The stored row that each row of a refresh evaluates."""
    return jnp.nonzero(stored.score.evaluated, size=len(stored))[0][
        jnp.minimum(_places(state), len(stored) - 1)
    ]


def _refreshed(state: State, score: Score) -> Any:
    stored = stored_rows(state.search, state.run.space.dim)
    index = jnp.where(state.live, _stale(state, stored), len(stored))
    score = jax.tree.map(lambda old, new: old.at[index].set(new, mode="drop"), stored.score, score)
    return with_rows(state.search, replace(stored, score=score))


def _tallied(state: State, score: Score) -> tuple[Tally, Array]:
    noise, slots = state.noise, _slots(state)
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


def _noted(noise: Noise, told: Population, searching: Array) -> Noise:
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


def _shortlist(optimizer: Any, state: State, raced: Array) -> tuple[Population, float]:
    """The points to race, and by how many standard errors the first must be beaten."""
    noise, run = state.noise, state.run
    recent = noise.shortlist[2:]
    luckiest = select(recent.score.evaluated.any(), recent.best(), run.best)
    belief, trust = optimizer.at(run.generation, run.space.dtype).recommend(state.search, run), float(_PROOF)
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


def _contender(optimizer: Any, state: State, slot: Array) -> Array:
    """With `Perturbed` rows, the belief, the answer so far or the luckiest point. No copy of them is kept."""
    noise, run = state.noise, state.run
    belief = run.space.clip(optimizer.at(run.generation, run.space.dtype).recommend(state.search, run))
    rival = jnp.where((slot == 1) & noise.answer.score.evaluated, noise.answer.x, run.best.x)
    return jnp.where(slot == 0, belief, rival)


def _winner(noise: Noise, trust: float) -> Array:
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


def _reported(error: Array) -> Array:
    return jnp.where(error < ranges.largest(error.dtype), error, jnp.inf)
