"""`minimize_diverse` under noise: a cell goes by its point's mean value and mean measures, not by one draw.

The algorithm's rows are followed in each batch by two more kinds, all paid from the budget:

- *Contenders* seemed better than the holders of their cells, but have yet to prove it. They are drawn again
  until they do, or no longer seem so (Justesen, Risi and Mouret 2019).
- *Holders* take turns to be drawn again and filed anew, in whichever cell their means now give (Flageat,
  Huber, Helenon, Doncieux and Cully 2025).

At the end all rows go to the holders. Those values have no part in the filing, so their means are unbiased.
"""

import dataclasses
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core.elites import Elites, at
from evojax_suite.core.evidence import Evidence, blank, corners, counted, measured, standard_error
from evojax_suite.core.layers.audits import ITEMS_AHEAD, PROOF
from evojax_suite.core.layers.filing import Filing, archive_of, filed
from evojax_suite.core.score import Population, Score
from evojax_suite.core.state import Run, State, affordable, noise_keys
from evojax_suite.core.status import Status
from evojax_suite.core.trees import pytree, select, take
from evojax_suite.kernels import ranges, ranking

_RUNNING, _TIME, _DATA = map(np.int32, (Status.RUNNING, Status.TIME, Status.DATA))
# The draws after which a contender is given up, if it is better but not clearly inside the cell.
_ON_THE_EDGE = 8
# The last draws take this part of the budget, within these limits for each holder.
_LAST_PART, _FEWEST_LAST, _MOST_LAST = 8, 2, 32


@pytree
class Review:
    """What a noisy archive keeps beside its elites."""

    shared: Array
    held: Evidence
    """For each cell."""
    asked: Evidence
    measures: Array
    homes: Array
    """For each row asked: what is known of it, its mean measures, and any cell that it holds."""
    turn: Array
    """The place in `Elites.order` of the next holder to draw."""
    ends: Array
    """The evaluation count at which the last draws end; -1 until they begin."""
    ending: Array
    """The status that they lead to, short of the budget."""
    supply: Any
    item: Any
    """With `data`, as in `audits.Noise`."""


@dataclasses.dataclass(frozen=True)
class Reviewing(Filing):
    """Keeps `State.noise` too. Only `begin` reads these fields."""

    shared: Any
    supply: Any

    def begin(self, state: State) -> State:
        state = super().begin(state)
        elites, own = state.run.map, len(state.x)
        rows = own + sum(_others(own))
        noise = Review(
            shared=jnp.asarray(self.shared),
            held=counted(blank(elites, elites.cells.count), elites.rows.score, False),  # known points
            asked=blank(elites, rows),
            measures=jnp.zeros((rows, elites.cells.dim), state.x.dtype),
            homes=jnp.full(rows, elites.cells.count, np.int32),
            turn=jnp.int32(0),
            ends=jnp.int32(-1),
            ending=jnp.asarray(_RUNNING),
            supply=None if self.supply is None else jnp.asarray(self.supply),
            item=None if self.supply is None else jnp.int32(0),
        )
        spare = jnp.maximum(state.run.budget // (1 + _FEWEST_LAST), 1)
        live = jnp.pad(state.live, (0, rows - own)) & (jnp.arange(rows) < spare)
        return replace(state, x=state.x[np.arange(rows) % own], live=live, noise=noise)

    def ask(self, state: State) -> tuple[Any, Array]:
        keys = noise_keys(state)
        is_own = (jnp.arange(len(keys)) < len(state.run.map.won)) & (state.noise.ends < 0)
        return state.x, select(is_own & state.noise.shared, keys[:1], keys)

    def tell(self, state: State, score: Score) -> State:
        noise, own = state.noise, len(state.run.map.won)
        is_last = noise.ends >= 0
        evidence = counted(noise.asked, score, is_last)
        evidence, measures = measured(evidence, noise.measures, state.answer.measures, score.usable)
        elites, lead = _refiled(state, score.evaluated, evidence, measures)
        noise = replace(noise, held=elites.entered(noise.held, evidence))

        # The algorithm sees its own rows, and none of the last draws.
        is_own, after = (jnp.arange(len(state.x)) < own) & ~is_last, filed(state, elites)
        drawn_in = jnp.where(is_own, elites.places, elites.cells.count)
        run = replace(
            after.run,
            evaluations=after.run.evaluations + jnp.sum(state.live & ~is_own, dtype=np.int32),
            elites=replace(elites, places=drawn_in[:own], won=(elites.won & is_own)[:own]),
        )
        inside = replace(after, run=run, x=state.x[:own], live=(state.live & is_own)[:own], noise=None)
        after = self.inner.tell(inside, select(is_own, score, Score.unknown((1,), state.x.dtype))[:own])

        racing = ranking.order(-lead)[: _others(own)[0]]
        contenders = take((state.x, evidence, measures, lead > 0), racing)
        return _with_next_rows(replace(after, noise=noise), contenders, state.done)

    def result(self, state: State) -> Any:
        sought, last = state.run.map.rows.score.value, state.noise.held.last
        errors = jnp.where(last.usable > 1, last.standard_error, jnp.inf)
        return archive_of(state, jnp.where(last.usable > 0, last.mean.value, sought), errors)

    def paced(self, state: Any, horizon: Any) -> State:
        """A run that ended for time goes on if it has more."""
        again = (state.status == _TIME) & (horizon > state.run.evaluations + state.run.evaluations // 4)
        noise = replace(state.noise, ends=np.where(again, np.int32(-1), state.noise.ends))
        return replace(
            self.inner.paced(state, horizon), status=np.where(again, _RUNNING, state.status), noise=noise
        )

    def extended(self, state: State, budget: Array) -> State:
        """Last draws that are under way are broken off."""
        noise = replace(state.noise, ends=jnp.full_like(state.noise.ends, -1))
        return self.inner.extended(
            replace(state, live=state.live & (state.noise.ends < 0), noise=noise), budget
        )


def _others(own: int) -> tuple[int, int]:
    """How many contenders and holders follow so many of the algorithm's rows."""
    return -(-own // 2), -(-own // 4)


def _refiled(state: State, is_told: Array, evidence: Evidence, measures: Array) -> tuple[Elites, Array]:
    """The elites after a batch, and for each row that is worth another draw, how much it seems to gain."""
    noise, elites, score = state.noise, state.run.map, evidence.sought.score
    score = replace(score, penalty=jnp.maximum(score.penalty, evidence.last.mean.penalty))
    places = jnp.where(is_told, elites.places_of(score, measures), cells := elites.cells.count)
    rival, other = at(elites.rows.score, places), at(noise.held, places)

    mine, theirs = (jnp.maximum(each.sought.usable, 1).astype(measures.dtype) for each in (evidence, other))
    squares = evidence.sought.squares, other.sought.squares
    error = standard_error(squares, mine, theirs)
    doubt = PROOF * jnp.maximum(error - standard_error(squares[::-1], theirs, mine), 0)
    is_better = replace(score, value=score.value + doubt).beats(rival)
    # A few freak draws in a row must not undo what many have shown.
    is_better &= 2 ** jnp.minimum(evidence.draws, 30) > other.draws
    is_inside = (elites.cells.index(corners(measures, evidence, other)) == places[None]).all(0)
    allowed = (is_better & is_inside) | ~rival.usable | (places == noise.homes)

    # A holder is taken out, and competes for a cell like any row. Its point stays behind, as a parent.
    gone, failed = jnp.where(is_told, noise.homes, cells), Score.of(jnp.full(1, jnp.inf, measures.dtype))[0]
    left = jax.tree.map(lambda kept, none: kept.at[gone].set(none, mode="drop"), elites.rows.score, failed)
    elites = replace(elites, rows=replace(elites.rows, score=left))
    elites = elites.after(Population(x=state.x, score=score), measures, places, allowed)

    gain = score.gain_over(at(elites.rows.score, places))
    is_hopeful = (places < cells) & ~elites.won & (~is_better | (mine < _ON_THE_EDGE))
    lead = gain / jnp.maximum(error, ranges.tiniest(measures.dtype, 0.4))
    return elites, jnp.where(is_hopeful, lead, 0)


def _with_next_rows(state: State, contenders: tuple[Any, ...], was_done: Array) -> State:
    """The whole batch and the status, for a state that has the algorithm's next rows."""
    noise, run, elites, own = state.noise, state.run, state.run.map, len(state.x)
    rows, cells, filled = len(noise.homes), elites.cells.count, elites.rows.score.feasible.sum(dtype=np.int32)
    noise, reserve = _scheduled(noise, run, filled, was_done)
    is_last = noise.ends >= 0
    is_over = is_last & ((run.evaluations >= noise.ends) | (filled == 0))
    ending = noise.ending
    if noise.supply is not None:
        ending = jnp.where(noise.item >= noise.supply, _DATA, ending)
        is_over |= noise.item >= noise.supply
    status = jnp.where(is_over & ~state.done, ending, state.status)

    # No holder comes twice in a batch, whose rows may share their noise.
    first = jnp.where(is_last, 0, own + len(contenders[0]))
    turns = jnp.arange(rows, dtype=np.int32) - first
    homes = at(elites.order, (noise.turn + turns) % jnp.maximum(elites.count, 1))
    held = at(elites.rows, homes)
    is_due = (turns < elites.count) & jnp.where(is_last, held.score.feasible, held.score.usable)
    holders = held.x, at(noise.held, homes), at(elites.measures, homes), is_due

    fresh = state.x, blank(elites, own), jnp.zeros_like(noise.measures[:own]), state.live
    others = jax.tree.map(
        lambda a, b, rest: jnp.concatenate([a, b, rest[len(a) + len(b) :]]), fresh, contenders, holders
    )
    x, asked, measures, wanted = select(turns >= 0, holders, others)
    # Each row of the search may become a holder, and then needs its last draws.
    spare = jnp.maximum((run.left - reserve) // (1 + _FEWEST_LAST), 1)
    most = jnp.where(is_last, noise.ends - run.evaluations, spare)
    live = affordable(wanted & (jnp.cumsum(wanted) <= most), rows, run) & (status == _RUNNING)
    noise = replace(
        noise,
        asked=asked,
        measures=measures,
        homes=jnp.where(turns >= 0, homes, cells),
        turn=(noise.turn + jnp.minimum(rows - first, elites.count)) % jnp.maximum(elites.count, 1),
    )
    return replace(state, x=x, live=live, status=status, noise=noise)


def _scheduled(noise: Review, run: Run, filled: Array, was_done: Array) -> tuple[Review, Array]:
    """With the last draws begun if they are due; and how many evaluations they need."""
    planned, rows = run.planned, len(noise.homes)
    reserve = jnp.clip(planned // _LAST_PART, _FEWEST_LAST * filled, _MOST_LAST * filled)
    reserve = jnp.where(planned < run.budget, jnp.minimum(reserve, planned // 2), reserve)  # time is short
    reserve = jnp.minimum(reserve, run.budget - run.evaluations)
    is_due, ending = run.left <= reserve, jnp.where(planned < run.budget, _TIME, np.int32(Status.CONVERGED))
    if noise.supply is not None:
        noise = replace(noise, item=noise.item + ~was_done)
        most = jnp.clip(noise.supply // 5, jnp.minimum(noise.supply // 2, 2), ITEMS_AHEAD - 2)
        needed = -(-reserve // jnp.clip(filled, 1, rows))
        is_short = noise.supply - noise.item <= jnp.minimum(needed, most)
        is_due, ending = is_due | is_short, jnp.where(is_short & ~is_due, _DATA, ending)
    begins = is_due & (noise.ends < 0)
    ends, ending = select(begins, (run.evaluations + reserve, ending), (noise.ends, noise.ending))
    return replace(noise, ends=ends, ending=ending), reserve
