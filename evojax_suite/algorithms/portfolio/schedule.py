"""Which stage of `auto` comes next. A part decides for itself when its stage is over.

The rules look only at the dimension, the budget, the kind of space and the scores seen, never at where
points lie in the box. docs/auto.md gives them in words.
"""

import enum
import math
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.algorithms.portfolio import walk_rules, zoom
from evojax_suite.algorithms.portfolio.headway import Headway
from evojax_suite.algorithms.portfolio.walk_rules import Walks
from evojax_suite.core import bounds, differences
from evojax_suite.core.score import Score
from evojax_suite.core.space import Space
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree
from evojax_suite.core.validation import MAX_COUNT
from evojax_suite.kernels.fusion import fusion_barrier


class Stage(enum.IntEnum):
    """What `record="stage"` shows. FIRST, POLISH, LARGE, SMALL and RESUME are runs of CMA-ES."""

    FIRST = 0
    SCAN = 1
    EVOLVE = 2
    POLISH = 3
    LARGE = 4
    SMALL = 5
    RESUME = 6
    DESCEND = 7
    """Quasi-Newton steps from the best point."""
    DESCEND_ANEW = 8
    """The same from a uniform point, or from the best with some of its variables drawn afresh."""
    LINES = 9
    SURROGATE = 10
    PROBE = 11
    """Finds out whether LINES can work, and is shown as that."""
    WALK = 12


FIRST, SCAN, EVOLVE, POLISH, LARGE, SMALL, RESUME, DESCEND, DESCEND_ANEW, LINES, SURROGATE, PROBE, WALK = map(
    np.int32, Stage
)
SAMPLING: tuple[Stage, ...] = Stage.FIRST, Stage.POLISH, Stage.LARGE, Stage.SMALL, Stage.RESUME
DESCENDING = Stage.DESCEND, Stage.DESCEND_ANEW
EVERYWHERE = Stage.SURROGATE, Stage.PROBE, Stage.LINES, Stage.EVOLVE
"""Those that draw their points from the whole starting region."""
_RESTARTS, _NONE = np.array([DESCEND_ANEW, LARGE, SMALL]), np.int32(-1)

# Without integers or constraints, DE needs more than so many evaluations for each variable.
_EVOLUTION_FROM = 2000
# With fewer, the last digits of float32 wait until the opening is over.
_DIGITS_FROM = 1000
# The surrogate's cost is that of a cheap function's whole budget, so it is for budgets up to this.
_SURROGATE_UNTIL = 1000
# In a fit, descents have so many evaluations for each variable, and a quarter of the budget, to themselves.
_FITS_UNTIL = 1000
# The kind of restart that last improved the best gets this many times each other's evaluations.
_FAVOUR = 4


@pytree
class Verdict:
    """What a part makes of a batch. It may give plain Python values, which then become arrays."""

    over: Any
    """Whether its stage ends here."""
    rough: Any = False
    """Whether a descent ends without having shown that its point is a minimum."""
    blind: Any = False
    """Whether it has found no gradient to follow, as on a plateau or among ripples."""
    blurred: Any = False
    """Whether float32's differences may have stopped it short of what a fit to many points can find."""
    yields: Any = False
    """Whether a descent only crawls, and would go on if no other search did better."""
    shelve: Any = False
    """Whether CMA-ES only pauses."""
    separable: Any = False
    """Whether the probe found a sum of terms in one variable each."""
    spread: Any = 0.0
    """By how much the values that the search still draws differ."""


@pytree
class Schedule:
    stage: Array
    origin: Array
    """The point at which it begins."""
    width: Array
    """The ranges that its steps are relative to: see zoom.py."""
    has_zoomed: Array
    """Whether they are those for a descent that stuck."""
    waiting: Array
    """The opening's stages that are still to come, and then -1."""
    clock: Array
    """The rows that the parts have asked for. Remembered points count too, so that every stage ends."""
    began: Array
    record: Score
    """The best when the stage began."""
    margin: Array
    """A smaller gain only refines the record, and is no new optimum."""
    headway: Headway
    yielded: Array
    """0 until a descent that holds the record yields; then 1 while it waits, and 2 once it has gone on."""
    paused: Array
    """Whether an unfinished run of CMA-ES that holds the record waits to be resumed."""
    rough: Array
    """Whether the record awaits a polish: a descent stuck there or, in float32, CMA-ES did not find it."""
    has_hessian: Array
    """Whether the stage before was a descent that ended at a minimum."""
    has_structure: Array
    """Whether the function is separable, or a descent from the best point has found a gradient to follow."""
    needs_model: Array
    """Whether it has no such structure, or only a gradient that was blurred."""
    constrained_or_integer: Array
    """Whether there are integers, or constraints that some point has broken."""
    allowance: Array
    """The rows that DE or a walk may have, if this is its stage."""
    evolved: Array
    """Those that DE has had."""
    charges: Array
    """Those of each kind of restart, weighted by favour."""
    favourite: Array
    walks: Walks | None

    def is_at(self, *stages: Stage) -> Array:
        """Whether the stage is one of these."""
        return np.int32(sum(1 << stage for stage in stages)) >> self.stage & 1 == 1

    @property
    def spent(self) -> Array:
        """The rows of this stage."""
        return self.clock - self.began

    def is_beaten_by(self, best: Score) -> Array:
        """Whether this stage has found a better optimum."""
        return best.beats(self.record) & (~self.record.feasible | (best.gain_over(self.record) > self.margin))

    def after(self, told: Score, run: Run) -> Self:
        """With a batch counted."""
        rows = jnp.maximum(told.evaluated.sum(dtype=np.int32), 1)
        overtaken = self.is_at(*SAMPLING) & run.best.score.beats(self.record)
        return replace(
            self,
            headway=self.headway.after(told, self.spent, run),
            clock=self.clock + jnp.minimum(rows, MAX_COUNT - self.clock),
            paused=self.paused & ~overtaken & (self.stage != RESUME),
            constrained_or_integer=self.constrained_or_integer | (told.usable & ~told.feasible).any(),
        )


def opening(space: Space, stages: set[Stage]) -> list[Stage]:
    """The stages that each run goes through once, as far as the job has them."""
    order = [Stage.SURROGATE, Stage.PROBE, Stage.DESCEND, Stage.FIRST, Stage.SCAN]
    if space.start is not None:  # a point that the user gave is refined before anything else
        order = [Stage.SURROGATE, Stage.DESCEND, Stage.POLISH, Stage.PROBE, Stage.FIRST, Stage.SCAN]
    order = [order[0], Stage.WALK, *order[1:], Stage.WALK]  # first or last: see walk_rules.py
    # Without bounds the first CMA-ES begins at that point too, with the user's own step.
    return [stage for stage in order if stage in stages and (stage != Stage.POLISH or space.is_box)]


def possible_firsts(space: Space, stages: set[Stage]) -> set[Stage]:
    """Those that a run may begin in. The surrogate depends on the budget, and a descent on the bounds."""
    order = opening(space, stages)
    unsure = Stage.SURROGATE, Stage.WALK, Stage.DESCEND
    sure = next((place for place, stage in enumerate(order) if stage not in unsure), len(order))
    return {*order[: sure + 1]}


def first(origin: Array, stages: set[Stage], run: Run) -> Schedule:
    """The schedule at the start."""
    zero, no, space = jnp.int32(0), jnp.bool_(False), run.space
    applies = {
        Stage.DESCEND: _descends(run),
        Stage.SURROGATE: run.horizon is not None or bool(space.conditions) or may_model(run.budget),
    }
    queue, order = np.full(7, _NONE), opening(space, stages)
    for place, stage in reversed([*enumerate(order)]):
        if stage == Stage.WALK:
            applies[stage] = walk_rules.goes_first(run) == (place < len(order) - 1)
        xp = np if isinstance(queue, np.ndarray) and stage not in applies else jnp
        queue = xp.where(applies.get(stage, True), xp.append(np.int32(stage), queue[:-1]), queue)
    width = space.width
    if space.start is not None:
        width = jnp.where(
            (queue[0] == DESCEND) | (queue[0] == POLISH), bounds.ranges_at(origin, space), width
        )
    return Schedule(
        stage=jnp.asarray(queue[0]),
        origin=origin,
        width=width,
        has_zoomed=no,
        waiting=jnp.asarray(queue[1:]),
        clock=zero,
        began=zero,
        record=run.best.score,
        margin=jnp.zeros((), space.dtype),
        headway=Headway.fresh(space.dtype),
        yielded=zero,
        paused=no,
        rough=no,
        has_hessian=no,
        has_structure=no,
        needs_model=jnp.bool_(True),
        constrained_or_integer=jnp.bool_(space.integer is not None),
        allowance=walk_rules.first_allowance(run),
        evolved=zero,
        charges=jnp.zeros(len(_RESTARTS), space.dtype),
        favourite=jnp.asarray(DESCEND_ANEW),
        walks=Walks(rows=zero, leads=no) if Stage.WALK in stages else None,
    )


def following(old: Schedule, verdict: Verdict, stages: set[Stage], width: int, run: Run) -> Schedule:
    """The schedule for the next stage, but for its origin. CMA-ES's least population is `width`."""
    space, was = run.space, old.stage
    improved, sampled, descended = (
        old.is_beaten_by(run.best.score),
        old.is_at(*SAMPLING),
        old.is_at(*DESCENDING),
    )
    now = _settled(old, verdict, improved, run)
    has_reals = Stage.DESCEND in stages and _descends(run)
    large_fits, allowance = affordable_level(width, run) >= 1, _evolution(now, run)
    next_up = now.waiting[0]
    in_opening = (next_up != _NONE) & (next_up != SCAN) & (next_up != WALK)
    lacks_digits = is_coarse(space) & now.rough & now.has_hessian  # which can shape the polish
    unrefined = now.rough | (improved & ~sampled & ~descended)

    is_cramped = descended & verdict.rough & zoom.is_cramped(run.best.x, old.width, space)
    zooms = is_cramped & (improved | ((was == DESCEND) & ~old.has_zoomed))
    # A fit's descents are so much quicker than the other searches that they go on for as long as they work.
    keeps_descending = has_reals & now.has_structure & ~now.rough & (run.residuals is not None)
    keeps_descending &= old.clock - run.planned // 4 < _FITS_UNTIL * space.dim
    goes_on = (now.yielded == 1) & ~verdict.yields

    # The first rule that applies decides. If none does, the kind of restart that is owed most has a turn.
    rules: list[tuple[Any, Any]] = [
        (verdict.separable, LINES),
        (zooms | (has_reals & improved & ~descended & (next_up != DESCEND)), DESCEND),
        (goes_on & (run.progress > 0.75), DESCEND),
        (keeps_descending, DESCEND_ANEW),
        (lacks_digits & (~in_opening | (run.planned >= _DIGITS_FROM * space.dim)) & ~now.paused, POLISH),
        (unrefined & ~in_opening & ~now.paused, POLISH),
        (next_up != _NONE, next_up),
        (goes_on, DESCEND),
        (Stage.EVOLVE in stages and allowance > 100 * space.dim, EVOLVE),
        (now.paused & ((was == LARGE) | ~large_fits), RESUME),
        (now.paused, LARGE),
    ]
    if now.walks is not None:
        rules.insert(-3, (now.walks.rows <= now.walks.share(run) * now.clock, WALK))
        rules.insert(0, (walk_rules.is_alone(space), WALK))
    if Stage.SURROGATE in stages and space.integer is None:  # its best point can wait for the short probe
        rules.insert(1, ((was == SURROGATE) & (next_up == PROBE), PROBE))
    # A large restart takes most of what is left, so descents have a turn before the first.
    head_start = jnp.minimum(0.1 * run.planned.astype(space.dtype), 1000 * space.dim)
    descents, large, small = now.charges[0] - head_start, now.charges[1], now.charges[2]
    large = jnp.where(large_fits, large, jnp.inf)
    stage = jnp.where(large <= small, LARGE, SMALL)
    stage = jnp.where(has_reals & (descents <= jnp.minimum(large, small)), DESCEND_ANEW, stage)
    for applies, chosen in reversed(rules):
        stage = jnp.where(applies, chosen, stage)
    stage = fusion_barrier(stage)  # or all that depends on it would compile these rules again
    now = replace(now, yielded=now.yielded + ((now.yielded == 1) & (stage == DESCEND)))
    # A polish that follows a descent keeps its ranges.
    ranges = jnp.where((stage == POLISH) & descended, jnp.minimum(old.width, space.width), space.width)
    ranges = jnp.where(zooms, zoom.narrowed(run.best.x, old.width, space), ranges)
    waiting = _moved_up(now.waiting, stage == next_up)
    if now.walks is not None:
        allowance = jnp.where(stage == WALK, now.walks.allowance(run), allowance)
    return replace(now, stage=stage, width=ranges, has_zoomed=zooms, waiting=waiting, allowance=allowance)


def may_evolve(space: Space, budget: int, constrained: bool) -> bool:
    """Whether DE can get a share of such a job."""
    return constrained or space.integer is not None or budget > _EVOLUTION_FROM * space.dim


def may_descend(space: Space, budget: Array | int) -> Array | bool:
    """Whether a job can pay for a few gradients. With few variables, even one is no great loss."""
    return space.dim <= 200 or budget // 3 >= space.dim


def may_model(budget: Array | int) -> Array | bool:
    """Whether a job with so large a budget, and no time limit, has the surrogate."""
    return budget <= _SURROGATE_UNTIL


def is_coarse(space: Space) -> bool:
    """Whether values have so few digits that finite differences lose some that ranks would still show."""
    return space.dtype == np.float32


def affordable_level(width: int, run: Run) -> Array:
    """The most doublings of CMA-ES's population that leave enough generations to converge."""
    generations = 150 * max(math.sqrt(run.space.dim / 10), run.space.dim / 20)
    blocks = run.left.astype(np.float32) / (width * generations)
    return jnp.floor(jnp.log2(jnp.maximum(blocks, 1))).astype(np.int32)


def _descends(run: Run) -> Array:
    return differences.free(run.space).any() & may_descend(run.space, run.planned)


def _settled(old: Schedule, verdict: Verdict, improved: Array, run: Run) -> Schedule:
    """With the account of the stage that has ended."""
    best, was, descended = run.best.score, old.stage, old.is_at(*DESCENDING)
    unsettled = jnp.where(improved, 30 * verdict.spread, old.margin)
    is_rough = verdict.rough | (is_coarse(run.space) & ~old.is_at(*SAMPLING) & (run.residuals is None))
    # A stage from the best point only finishes another search's work, which has had the credit.
    found = improved & ~old.is_at(Stage.DESCEND, Stage.POLISH, Stage.PROBE, Stage.LINES)
    finder = jnp.where(descended, DESCEND_ANEW, jnp.where(was == SMALL, SMALL, LARGE))
    favourite = jnp.where(found & (was != WALK), finder, old.favourite)
    charge = old.spent.astype(best.value.dtype) / jnp.where(was == favourite, _FAVOUR, 1)
    needs_no_polish = (was == DESCEND) & ~verdict.rough & (old.waiting[0] == POLISH)
    shows_structure = verdict.separable | ((was == DESCEND) & ~verdict.blind)
    has_structure = old.has_structure | shows_structure
    # Where descents work, those that begin near the best point do the scan's job, and do it better.
    needs_no_scan = (old.waiting == SCAN) & has_structure & (run.space.integer is None)
    return replace(
        old,
        waiting=_moved_up(jnp.where(needs_no_scan, _NONE, old.waiting), needs_no_polish),
        began=old.clock,
        record=best,
        margin=jnp.where(best.feasible, jnp.maximum(unsettled, 1e-6 * abs(best.value)), 0),
        headway=Headway.fresh(best.value.dtype),
        yielded=jnp.maximum(old.yielded, verdict.yields & improved),
        paused=verdict.shelve | (old.paused & ~(improved & (was != DESCEND))),
        rough=jnp.where(improved, is_rough, old.rough & (was != POLISH)),
        has_hessian=descended & ~verdict.rough,
        has_structure=has_structure,
        needs_model=old.needs_model & ~(shows_structure & ~verdict.blurred),
        evolved=old.evolved + (was == EVOLVE) * old.spent,
        charges=old.charges + (was == _RESTARTS) * charge,
        favourite=favourite,
        walks=old.walks and old.walks.after(was == WALK, old.spent, found),
    )


def _moved_up(waiting: Array, leaves: Array) -> Array:
    return jnp.where(leaves, jnp.pad(waiting[1:], (0, 1), constant_values=_NONE), waiting)


def _evolution(schedule: Schedule, run: Run) -> Array:
    """The rows that DE is due now."""
    dim, planned, clock = run.space.dim, run.planned.astype(np.float32), schedule.clock.astype(np.float32)
    share = 0.65 * jnp.clip((planned / dim - _EVOLUTION_FROM) / 6000, 0, 1)
    share = jnp.where(schedule.constrained_or_integer, jnp.maximum(share, 0.6), share)
    # While descents are what pays, and among integers, they go first and DE has half its share.
    descending = _descends(run) & ((schedule.favourite == DESCEND_ANEW) | (run.space.integer is not None))
    share = jnp.where(descending, share / 2, share)
    due = (schedule.evolved <= share * clock / 2) & ~(
        descending & (clock < jnp.minimum(0.2 * planned, 2000 * dim))
    )
    # A vast budget is spent in runs of growing length, so that the search is good whenever it is stopped.
    length = jnp.minimum(share * planned - schedule.evolved, jnp.maximum(6500.0 * dim, clock))
    return (due * jnp.clip(length, 0, 0.9 * run.left.astype(np.float32))).astype(np.int32)
