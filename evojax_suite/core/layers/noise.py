"""Any algorithm on a noisy objective: what it has learnt is returned, and not its luckiest draw.

Between the algorithm's own batches come those of three other phases, all paid from the budget:

- REFRESH evaluates an elitist's stored points again, so that a lucky value cannot hold its place for ever.
- RACE evaluates a shortlist several times, and picks the point to report.
- MEASURE evaluates that point afresh. Those draws had no part in picking it, so their mean is unbiased.

A race and its measurement are an *audit*. Small ones keep the result current, and a large one ends the run.
audits.py says how long they last, phases.py when they come, and repeats.py which points they evaluate.
`Perturbed` rows have one centre a batch, so their race goes in turns.
"""

import dataclasses
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core.layers import phases, repeats
from evojax_suite.core.layers.audits import RACE, REFRESH, SEARCH, Noise, audits_of
from evojax_suite.core.layers.layer import Layer, found, reported
from evojax_suite.core.perturbed import is_implicit
from evojax_suite.core.populations import stores_points
from evojax_suite.core.score import Population, Score
from evojax_suite.core.state import State, affordable
from evojax_suite.core.status import Status
from evojax_suite.core.tally import Tally
from evojax_suite.core.trees import select
from evojax_suite.core.validation import MAX_COUNT
from evojax_suite.kernels import ranges
from evojax_suite.kernels.batching import cond_any

_RUNNING, _TIME, _DATA = map(np.int32, (Status.RUNNING, Status.TIME, Status.DATA))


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
        slots = len(optimizer.front(state.search)) if optimizer.multi else slots
        is_in_turns = is_implicit(state.x)  # then only a race's winner needs a slot: see `repeats.contender`
        wanted = jnp.broadcast_to(optimizer.wanted(state.search, run), len(state.x))
        is_fed, population = self.supply is not None, jnp.maximum(wanted.sum(dtype=np.int32), 1)
        shortlist = Population.unscored(
            jnp.broadcast_to(run.best.x, (1 if is_in_turns else slots, run.space.dim)), run.objectives
        )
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
            tally=Tally.empty(Score.unknown((3,), state.x.dtype) if is_in_turns else shortlist.score),
            anchor=jnp.zeros(len(state.x) if is_in_turns else (), run.space.dtype),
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
            return repeats.asked(state), repeats.keys(state)
        rows, noise = self.inner.ask(state)[0], state.noise
        raced = repeats.contender(self.algorithm, state, repeats.slots_of(state)[0])
        point = jnp.where(noise.phase == RACE, raced, noise.shortlist.x[0])
        return select(noise.phase == SEARCH, rows, rows.at(point)), repeats.keys(state)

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
            planned = phases.planned_of(state)
            is_late = (planned < noise.budget) & (planned - own.run.evaluations <= audits.last(planned))
            ending = jnp.where((ending == _RUNNING) & is_late, _TIME, ending)
            stepped &= state.live.any() | ~is_late  # time ran out before this batch began

        if elitist:
            search = cond_any(
                (noise.phase == REFRESH) & ~state.done, lambda: repeats.refreshed(state, score), search
            )
        counted = replace(state.run, evaluations=own.run.evaluations)
        own = select(stepped, own, replace(inside, run=counted, search=search, live=noise.wanted))
        run, x, wanted = own.run, own.x, own.live
        # An elitist compares values across generations, so its key lasts from one refresh to the next.
        new_epoch = stepped & (not elitist) & ~jnp.asarray(optimizer.mid_generation(own.search))
        noise = replace(
            noise if optimizer.multi else repeats.noted(noise, Population(x=state.x, score=score), searching),
            batches=noise.batches + ~state.done,
            epoch=noise.epoch + new_epoch,
            ending=jnp.where(searching, ending, noise.ending),
            wanted=wanted,
        )
        auditing = (noise.phase >= RACE) & ~state.done
        tally, anchor = cond_any(auditing, lambda: repeats.tallied(state, score), (noise.tally, noise.anchor))
        noise = replace(noise, tally=tally, anchor=anchor)
        after = replace(own, status=state.status, target=state.target, noise=noise)

        if run.skipped is not None:  # a phase's place is told by the count, which such rows leave as it was
            passed = jnp.sum(score.evaluated & ~state.live & ~searching, dtype=np.int32)
            noise = replace(noise, began=noise.began - passed, ends=noise.ends - passed)
            after = replace(after, noise=noise)
        over = run.evaluations >= noise.ends
        if noise.supply is not None:
            ends_round = auditing & (
                over | ((run.evaluations - noise.began) % repeats.round_size(noise) == 0)
            )
            over |= ends_round & (noise.item + 1 >= noise.supply)
        over = jnp.where(searching, phases.interruption(optimizer, after) != SEARCH, over)
        kept = (run.best, noise, state.status)
        best, noise, status = cond_any(
            over & ~state.done, lambda: phases.next_phase(optimizer, after), kept, costly=True
        )
        round_ = None
        if noise.supply is not None:
            is_new = (noise.epoch != state.noise.epoch) | ends_round | (searching & (noise.phase >= RACE))
            noise = replace(noise, item=noise.item + is_new)
            round_ = jnp.where(noise.phase >= RACE, repeats.round_size(noise), MAX_COUNT)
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

    def extended(self, state: State, budget: Array) -> State:
        """A last audit that is under way is dropped."""
        noise, was_ending = state.noise, state.noise.ending == Status.BUDGET.value
        ending, phase = select(was_ending, (_RUNNING, SEARCH), (noise.ending, noise.phase))
        state = replace(
            state,
            live=state.live & ~was_ending,
            noise=replace(noise, budget=budget, ending=ending, phase=phase),
        )
        state = self.inner.extended(state, budget)
        return replace(state, run=replace(state.run, budget=budget - audits_of(noise).last(budget)))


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


def _reported(error: Array) -> Array:
    return jnp.where(error < ranges.largest(error.dtype), error, jnp.inf)
