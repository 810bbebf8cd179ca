"""A noisy run's state; how long its audits last, and what counts as one draw in them.

Those two depend on where the noise comes from.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core.score import Population, Score
from evojax_suite.core.tally import Tally
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels import ranges

SEARCH, REFRESH, RACE, MEASURE = map(np.int32, range(4))
PROOF = 3
"""The standard errors that count as proof."""

# The least evaluations of an audit by rows, and how many times as many go by before the first and the next.
_AUDIT, _FIRST_GAP, _GAP = 24, 6, 25
# The same in rounds, of which a fifth are raced.
_ROUNDS, _FIRST_ROUNDS_GAP, _ROUNDS_GAP = 5, 4, 12
# The rounds that a last audit wants, and the most items that are held back for it.
_ENOUGH_ROUNDS, _MOST_ITEMS = 15, 25
ITEMS_AHEAD = _MOST_ITEMS + _ROUNDS + 2
"""A run must learn of its data's end so many items before it."""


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
        return jnp.where(score.feasible, score.value + PROOF * self.standard_error, jnp.inf)


def usual_size(budget: Any, xp: Any) -> Any:
    """Of a last audit: a thirtieth of the budget, or more of a small one."""
    return xp.maximum(budget // 30, (1.5 * xp.sqrt(budget.astype(np.float32))).astype(np.int32))


def audits_of(noise: Noise) -> Any:
    """Those of a run with this `Noise`: one of the classes below."""
    kind = ByRows if noise.population is None else ByBatches if noise.supply is None else ByItems
    return kind(noise)


@dataclasses.dataclass(frozen=True)
class ByRows:
    """The function takes its noise from our keys, so each row is a draw. Sizes are in evaluations."""

    noise: Any

    @property
    def slots(self) -> int:
        return len(self.noise.tally.draws)

    @property
    def is_for_a_front(self) -> bool:
        return bool(self.noise.typical.ndim)

    def last(self, budget: Array) -> Array:
        """A front has many points to measure."""
        size = usual_size(budget, jnp)
        if self.is_for_a_front:
            size = jnp.maximum(size, jnp.minimum(4 * self.slots, budget // 5))
        return jnp.minimum(size, budget // 2)

    def interim(self, budget: Array) -> Array:
        """So that a run has at most a hundred."""
        return jnp.maximum(_AUDIT, budget // (100 * _GAP))

    def is_due(self, budget: Array, since: Array, left: Array, early: Array) -> Array:
        """Whether so many evaluations have gone by since the last audit, and are left, that it is time."""
        size = self.interim(budget)
        return (since >= size * jnp.where(early, _FIRST_GAP, _GAP)) & (left >= _FIRST_GAP * size)

    def race(self, size: Array) -> Array:
        """The part of an audit that picks its point."""
        return self.slots * jnp.maximum(size // (2 * self.slots), size >= self.slots + 2)

    def race_in_turns(self, size: Array, rows: int) -> Array:
        """The same if a batch can hold only one point."""
        return jnp.minimum(self.race(size), self.slots * rows)

    @property
    def turn(self) -> Array | int:
        """The live rows of each batch in such a race."""
        return jnp.maximum((self.noise.ends - self.noise.began) // self.slots, 1)

    def refresh(self, count: Array) -> Array:
        """For so many stored points."""
        return count

    def places(self, done: Array, is_race: Array, rows: int) -> Array:
        """Each row's place in a phase that has had so many evaluations."""
        return done + jnp.arange(rows, dtype=np.int32)

    def most_rows(self, done: Array, round_: Array | None, rows: int) -> Array | int:
        """In the next batch of a phase that evaluates each of its points once in `round_` evaluations."""
        return rows

    def counted(self, slots: Array, score: Score) -> Tally:
        """The tally after a batch."""
        return self.noise.tally.including(slots, score)

    @property
    def standard_error(self) -> Array:
        """Of the tally's means."""
        return self.noise.tally.standard_error


class _ByRounds(ByRows):
    """A draw takes a whole batch, so there are few."""

    def is_due(self, budget: Array, since: Array, left: Array, early: Array) -> Array:
        population = self.noise.population
        rounds = jnp.maximum(_ROUNDS, budget // population // (100 * _ROUNDS_GAP))
        is_time = since // population >= rounds * jnp.where(early, _FIRST_ROUNDS_GAP, _ROUNDS_GAP)
        return is_time & (left // population >= _FIRST_ROUNDS_GAP * rounds)

    @property
    def standard_error(self) -> Array:
        """Widened for the few draws, about as Student's t is at three errors."""
        error, freedom = self.noise.tally.standard_error, jnp.maximum(self.noise.tally.usable - 1, 1)
        widened = (error.T * (1 + 2 / freedom.astype(error.dtype))).T
        return select(self.noise.tally.usable > 1, jnp.minimum(widened, ranges.largest(error.dtype)), error)


class ByBatches(_ByRounds):
    """In the user's own loop, a batch's rows may all see one minibatch. So their mean is one draw.

    Every batch is as full as the search's, and a run ends after budget / population of them.
    """

    def last(self, budget: Array) -> Array:
        population, usual = self.noise.population, super().last(budget)
        batches = budget // population
        rounds = jnp.maximum(-(-usual // population), jnp.clip(batches // 8, 3, _ENOUGH_ROUNDS))
        return jnp.where(batches < 2, usual, population * jnp.minimum(rounds, batches // 2))

    def interim(self, budget: Array) -> Array:
        population = self.noise.population
        return population * jnp.maximum(_ROUNDS, budget // population // (100 * _ROUNDS_GAP))

    def race(self, size: Array) -> Array:
        population = self.noise.population
        return population * (size // population // _ROUNDS)

    def race_in_turns(self, size: Array, rows: int) -> Array:
        return self.race(size) - self.race(size) % (self.slots * self.noise.population)

    @property
    def turn(self) -> Array:
        return self.noise.population

    def refresh(self, count: Array) -> Array:
        return count + -count % self.noise.population

    def places(self, done: Array, is_race: Array, rows: int) -> Array:
        """A race's batch begins a round, so that its points are compared within it."""
        population = self.noise.population
        padded = done // population * (population + -population % self.slots)
        return super().places(jnp.where(is_race & (population >= self.slots), padded, done), is_race, rows)

    def most_rows(self, done: Array, round_: Array | None, rows: int) -> Array:
        return self.noise.population

    def counted(self, slots: Array, score: Score) -> Tally:
        means = Tally.empty(self.noise.tally.mean).including(slots, score).score
        return super().counted(jnp.arange(self.slots), means)


class ByItems(_ByRounds):
    """With `data`, a round takes an item, and evaluates each of its points once."""

    def _size(self, rounds: Any) -> Array:
        return rounds + rounds // _ROUNDS * (self.slots - 1)

    def _last_rounds(self, budget: Array) -> Array:
        return jnp.clip(budget // self.noise.population // 4, _ROUNDS, _MOST_ITEMS)

    @property
    def reserve(self) -> Array:
        """The items that are held back for the last audit."""
        noise = self.noise
        share = jnp.maximum(noise.supply // 5, jnp.minimum(noise.supply // 2, 2))
        return jnp.minimum(share, self._last_rounds(noise.budget))

    def last(self, budget: Array) -> Array:
        if self.is_for_a_front:
            return super().last(budget)
        return jnp.minimum(self._size(self._last_rounds(budget)), budget // 2)

    def interim(self, budget: Array) -> Array:
        return self._size(jnp.int32(_ROUNDS))

    def is_due(self, budget: Array, since: Array, left: Array, early: Array) -> Array:
        has_items = self.noise.supply - self.noise.item > self.reserve + _ROUNDS + 1
        return super().is_due(budget, since, left, early) & has_items

    def race(self, size: Array) -> Array:
        items = self.noise.supply - self.noise.item - 1
        return self.slots * jnp.minimum(size // self._size(_ROUNDS), items // _ROUNDS)

    def race_in_turns(self, size: Array, rows: int) -> Array:
        return self.race(size)

    @property
    def turn(self) -> int:
        return 1

    def most_rows(self, done: Array, round_: Array | None, rows: int) -> Array | int:
        return rows if round_ is None else round_ - done % round_
