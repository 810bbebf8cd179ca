"""The default for several objectives.

It sorts into fronts as NSGA-II does, and breeds as rivals.py says. Under constraints a second population, the
scouts, ignores them and so crosses infeasible gaps, as in CCMO (Tian et al. 2021). extremes.py finds the ends
of the front, equalities.py keeps children on equalities, and combinatorial.py changes integers and orders.
The combination is this library's.
"""

from dataclasses import replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.algorithms.pareto import combinatorial, equalities, extremes, rivals
from evojax_suite.algorithms.pareto.combinatorial import Tweaking
from evojax_suite.algorithms.pareto.equalities import Track
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import Tunable, static, tunable
from evojax_suite.core.score import Population, Score
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree, select, stack
from evojax_suite.kernels import contributions, crowding, random
from evojax_suite.operators import breeding, pareto

# A small budget still has so many generations, of at least so many children.
_GENERATIONS, _FEWEST = 40, 5
# The share of children that have one variable drawn afresh. It falls to 0 over the run.
_REDRAWN = 0.25
# One child in so many belongs to an end of the front, until each end has one.
_STRIDE = 5


@pytree
class Brood:
    """Where each child came from."""

    parents: Score
    differential: Array
    scouted: Array
    objective: Array
    """The one whose end it should improve, or -1."""


@pytree
class AutoParetoState:
    groups: Population
    """The members and, under constraints, the scouts, along the first axis. Each is sorted by front."""
    brood: Brood
    success: Array
    """The rates at which crossed and differential children dominate their parent and survive."""
    uptake: Array
    """The rates at which the members' and the scouts' children become members."""
    steps: Array
    """Of the search at each end."""
    track: Track | None
    changes: Tweaking | None


class AutoPareto(Optimizer[AutoParetoState]):
    """Even fronts that reach each objective's best, under constraints and equalities too.

    Its name is "auto-pareto".

    Args:
        population: the most points on the front. A generation has at most half as many children.
        batch: how many evaluations run at once; every generation is then a multiple of it. A host function's
            `workers` sets this.
        spread: with three objectives or more, thinning favours even spacing at 1, and points ahead of their
            neighbours at 0. With two it keeps the most hypervolume.

    References:
        The combination is this library's. Its parts' papers are under `NSGA2`, `SMSEMOA` and `CCMO`.

    Example:
        >>> import jax.numpy as jnp
        >>> import evojax_suite as ejs
        >>> result = ejs.minimize_pareto(
        ...     lambda x: x**2, ejs.Space.box(0, 1, dim=2), equalities=lambda x: x.sum() - 1, budget=1_000
        ... )
        >>> int(result.valid.sum()), bool(jnp.allclose(result.x.sum(1), 1, atol=2e-4))
        (100, True)
    """

    multi = True
    reads_constraints: ClassVar[bool] = True

    population: int = static(100, minimum=4)
    batch: int | None = static(None, minimum=1)
    spread: Tunable = tunable(0.3, 0, 1)

    def start(self, key: Array, run: Run) -> tuple[AutoParetoState, Array]:
        keys, at_once, count = random.split(key), self.batch or 1, 1 + (run.constraints is not None)
        x = run.space.sample(keys[0], -(-(self.population // 2) // at_once) * at_once)
        empty, no = pareto.empty(x, self.population, run.objectives), jnp.zeros(len(x), bool)
        groups = stack([empty] * count)
        orders = jnp.zeros((count, self.population), np.int32)
        if run.known is not None:
            groups, orders = self._survivors(keys[1], groups, run.known.rows)
        unknown = Score.unknown((len(x),), x.dtype, run.objectives)
        state = AutoParetoState(
            groups=groups,
            brood=Brood(
                parents=unknown, differential=no, scouted=no, objective=jnp.full(len(x), -1, np.int32)
            ),
            success=jnp.full(2, rivals.FIRST_SUCCESS, x.dtype),
            uptake=jnp.full(2, rivals.FIRST_SUCCESS, x.dtype),
            steps=jnp.full(run.objectives, extremes.FIRST_STEP, x.dtype),
            track=None if run.equalities is None else equalities.begin(x, orders, run),
            changes=None
            if run.space.integer is None
            else combinatorial.begin(random.fold_in(key, 2), len(x), orders, run),
        )
        return state, x

    def propose(self, key: Array, state: AutoParetoState, run: Run) -> tuple[AutoParetoState, Array]:
        keys, space, rows = random.split(key, 9), run.space, len(state.brood.scouted)
        members, everyone = state.groups[0], jax.tree.map(jnp.concatenate, state.groups)
        side, chance = random.uniform(keys[0], (2, rows), space.dtype)

        # A child's parents are all members or all scouts. With a small budget, only the best of them breed.
        merit = state.uptake + 1e-3
        scouted = (side < 0.15 + 0.5 * merit[1] / merit.sum()) & (len(state.groups) > 1)
        size = jnp.clip(members.score.evaluated.sum(dtype=np.int32), 1, 2 * _brood_size(run))
        parents = self.population * jnp.tile(scouted, 2) + pareto.binary_tournament(keys[1], size, 2 * rows)
        others = self.population * scouted + random.integers(keys[2], (2, rows), size)
        x, differential = rivals.children(keys[3:6], everyone.x, parents, others, state.success, space)
        redraws = chance < _REDRAWN * (1 - run.progress)
        redrawn = redraws[:, None] & breeding.one_variable(keys[6], rows, space)
        x = jnp.where(redrawn, space.sample(keys[7], rows), x)

        own = _rows_of_ends(rows, run)
        objectives = (run.generation + jnp.arange(len(own), dtype=np.int32)) % run.objectives
        leading = members.score.usable & (members.score.penalty == members.score.penalty.min())
        ends = extremes.find(pareto.normalised(members.score, leading), leading)[objectives]
        x = x.at[own].set(extremes.moved(keys[8], members.x[ends], state.steps[objectives], space))
        base = parents[:rows].at[own].set(ends)

        objective = jnp.full(rows, -1, np.int32).at[own].set(objectives)
        if state.changes is not None:
            given = x, everyone, base, parents[rows:]
            changes, x = combinatorial.children(random.fold_in(key, 9), state.changes, *given, run)
            state = replace(state, changes=changes)
        brood = Brood(
            parents=everyone.score[base], differential=differential, scouted=scouted, objective=objective
        )
        if state.track is None:
            return replace(state, brood=brood), x
        track, x = equalities.steered(state.track, x, everyone.x, base, space)
        if state.changes is not None:  # those that it is still at work on are its own
            is_busy = (track.retries > 0) | (track.probed < space.dim)
            kinds, is_useful = jnp.where(is_busy, -1, changes.kinds), changes.is_useful | is_busy
            state = replace(state, changes=replace(changes, kinds=kinds, is_useful=is_useful))
        return replace(state, brood=select(track.retries > 0, state.brood, brood), track=track), x

    def wanted(self, state: AutoParetoState, run: Run) -> Array:
        at_once = self.batch or 1
        brood = jnp.arange(len(state.brood.scouted)) < -(-_brood_size(run) // at_once) * at_once
        return brood if state.changes is None else combinatorial.wanted(state.changes, brood, at_once)

    def update(self, key: Array, state: AutoParetoState, told: Population, run: Run) -> AutoParetoState:
        brood, track, judged = state.brood, state.track, told.score.evaluated & (run.generation > 0)
        everyone, changes = jax.tree.map(jnp.concatenate, state.groups), state.changes
        rivalling = told if changes is None else combinatorial.without_copies(told, state.groups[0], run)
        groups, orders = self._survivors(key, state.groups, rivalling)
        if track is not None:
            judged &= track.probed >= run.space.dim
            track = equalities.update(track, told, groups.score[0], orders, run)
            judged &= track.retries == 0

        stays = pareto.among(orders, len(told))
        if changes is not None:
            joins = stays[0] & rivalling.score.evaluated & ~brood.parents.beats(told.score)
            changes = combinatorial.update(changes, told, everyone, orders, judged, joins, run)
            judged &= changes.kinds < 0
        bred = judged & (brood.objective < 0)
        own = _rows_of_ends(len(told), run)
        as_scout = stays[-1] & pareto.unconstrained(told.score).beats(pareto.unconstrained(brood.parents))
        won = jnp.where(brood.scouted, as_scout, stays[0] & told.score.beats(brood.parents))
        return replace(
            state,
            groups=groups,
            success=rivals.faded(state.success, brood.differential, bred, won),
            uptake=rivals.faded(state.uptake, brood.scouted, bred, stays[0]),
            steps=extremes.adapted(
                state.steps, brood.objective[own], told.score[own], brood.parents[own], judged[own]
            ),
            track=track,
            changes=changes,
        )

    def front(self, state: AutoParetoState) -> Population:
        return state.groups[0]

    def seeds(self, state: AutoParetoState, run: Run) -> int:
        """None: `start` has taken the known points."""
        return 0

    def for_workers(self, workers: int) -> Self:
        return self if self.batch or workers == 1 else replace(self, batch=workers)

    def _survivors(self, key: Array, groups: Population, rows: Population) -> tuple[Population, Array]:
        """Each group's, with their indices among the rows followed by its members."""
        pools = jax.vmap(rows.joined)(groups)
        scores = [pools.score[0], pareto.unconstrained(pools.score[-1])][: len(groups)]
        orders = pareto.thinned_together(key, scores, self.population, self._thinned)
        return jax.vmap(Population.__getitem__)(pools, orders), orders

    def _thinned(self, values: Array, last: Array, places: Array) -> Array:
        if values.shape[1] == 2:
            return contributions.truncate(values, last, places, reference=2)
        ends = pareto.among(extremes.find(values, last), len(last))
        return crowding.truncate_by_nearest(values, last, places, self.spread, spared=ends)


def _brood_size(run: Run) -> Array:
    return jnp.maximum(run.planned // _GENERATIONS, _FEWEST)


def _rows_of_ends(rows: int, run: Run) -> np.ndarray:
    return np.arange(_STRIDE - 1, rows, _STRIDE)[: run.objectives]
