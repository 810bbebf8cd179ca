"""The default for several objectives: NSGA-II's sorting, with even thinning and two ways of breeding.

The thinning is SPEA2's (Zitzler, Laumanns and Thiele 2001), part of the way to the shifted density of Li,
Yang and Liu (2014). The combination and its constants are this library's; docs/pareto.md measures it.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import static, tunable
from evojax_suite.core.score import Population
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels import crowding, fronts, random, ranking
from evojax_suite.operators import breeding, pareto, repair


@pytree
class NSGA2PlusState:
    members: Population
    """Sorted by front."""
    base: Array
    """The member that each child set out from."""
    differential: Array
    """Which children came from a differential step."""
    success: Array
    """Fading rates at which crossed and differential children dominate their base and survive."""


class NSGA2Plus(Optimizer[NSGA2PlusState]):
    """Crossover suits variables that act alone, and differential steps those that act together.

    Whichever succeeds more often breeds more. A generation has half as many children as there are members.
    """

    multi = True

    population: int = static(100, minimum=4)
    spread: ArrayLike = tunable(0.4, 0, 1)
    """Thinning favours even spacing at 1, and points ahead of their neighbours at 0."""

    def start(self, key: Array, run: Run) -> tuple[NSGA2PlusState, Array]:
        x = run.space.sample(key, self.population // 2)
        state = NSGA2PlusState(
            members=pareto.empty(x, self.population, run.objectives),
            base=jnp.zeros(len(x), np.int32),
            differential=jnp.zeros(len(x), bool),
            success=jnp.full(2, 0.3, x.dtype),
        )
        return state, x

    def propose(self, key: Array, state: NSGA2PlusState, run: Run) -> tuple[NSGA2PlusState, Array]:
        keys, x, rows = random.split(key, 5), state.members.x, len(state.base)
        size = jnp.maximum(state.members.score.evaluated.sum(), 1)
        parents = pareto.binary_tournament(keys[0], size, 2 * rows)
        base, (r1, r2) = parents[:rows], random.integers(keys[1], (2, rows), size)
        length, way, coin = random.uniform(keys[2], (3, rows), x.dtype)

        crossed = breeding.crossover(keys[3], x, parents, run.space, rate=1, eta=20)[:rows]
        stepped = x[base] + (0.25 + length[:, None] / 2) * (x[r1] - x[r2])
        merit = (state.success + 1e-3) ** 2
        differential = way < 0.1 + 0.8 * merit[1] / merit.sum()
        children = select(differential, repair.midpoint(stepped, x[base], run.space), crossed)
        unmutated = differential & (coin < 0.5)  # so that differential steps can home in
        children = select(unmutated, children, breeding.mutate(keys[4], children, run.space))
        return replace(state, base=base, differential=differential), children

    def update(self, key: Array, state: NSGA2PlusState, told: Population, run: Run) -> NSGA2PlusState:
        pool = told.joined(state.members)
        front = pareto.non_dominated_ranks(pool.score, self.population)
        last = fronts.last_admitted(front)
        values = pareto.normalised(pool.score, (front <= last) & pool.score.usable)
        places = self.population - jnp.sum(front < last)
        stays = (front < last) | crowding.truncate_by_nearest(values, front == last, places, self.spread)
        order = ranking.order(jnp.where(stays, front, len(pool) + 1), random.bits(key, front.shape))

        bred = jnp.stack([~state.differential, state.differential]) & (run.generation > 0)
        won = bred & stays[: len(told)] & told.score.beats(state.members.score[state.base])
        wins, tries = (rows.sum(1, dtype=run.space.dtype) for rows in (won, bred))
        faded = 0.9 * state.success + 0.1 * wins / jnp.maximum(tries, 1)
        success = jnp.where(tries > 0, faded, state.success)
        return replace(state, members=pool[order[: self.population]], success=success)

    def front(self, state: NSGA2PlusState) -> Population:
        return state.members
