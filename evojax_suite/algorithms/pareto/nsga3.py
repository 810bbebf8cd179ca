"""NSGA-III."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.algorithms.pareto.genetic import Genetic
from evojax_suite.core.options import Tunable, tunable
from evojax_suite.core.score import Population
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree
from evojax_suite.kernels import fronts, linalg, minima, random, ranking
from evojax_suite.kernels.fusion import fusion_barrier
from evojax_suite.operators import directions, pareto


@pytree
class NSGA3State:
    members: Population
    ideal: Array
    extremes: Array
    """For each objective, the values of the point nearest to its axis so far."""


class NSGA3(Genetic[NSGA3State]):
    """Parents and children compete by front; the last places go to the least used reference directions.

    There are as many directions as a lattice allows, up to `population`.

    Its name is "nsga3".

    Args:
        population: how many members there are, and children in a generation.
        crossover_rate: the chance that a pair of parents crosses.
        crossover_eta: crossover's distribution index. The larger it is, the nearer children stay to their
            parents.
        mutation_eta: the same for mutation.
        mutation_rate: the chance that a variable mutates; by default 1 / D, for D variables.

    References:
        Deb and Jain (2014), "An evolutionary many-objective optimization algorithm using
        reference-point-based nondominated sorting approach", parts I and II. Algorithm numbers are those of
        part I.

    Example:
        >>> import evojax_suite as ejs
        >>> problem, algorithm = ejs.problems.make("deb1"), ejs.algorithms.NSGA3(population=20)
        >>> front = ejs.minimize_pareto(problem, algorithm=algorithm, budget=3_000)
        >>> print(ejs.study.indicators.igd(front.fun, problem.front) < 0.05)
        True
    """

    crossover_rate: Tunable = tunable(1.0, 0, 1)
    crossover_eta: Tunable = tunable(30.0, 0)

    def start(self, key: Array, run: Run) -> tuple[NSGA3State, Array]:
        x, ideal = run.space.sample(key, self.population), pareto.initial_ideal(run)
        extremes = jnp.tile(ideal, (run.objectives, 1))
        return NSGA3State(members=Population.unscored(x, run.objectives), ideal=ideal, extremes=extremes), x

    def propose(self, key: Array, state: NSGA3State, run: Run) -> tuple[NSGA3State, Array]:
        keys, x, penalty = random.split(key, 3), state.members.x, state.members.score.penalty
        first, second = random.integers(keys[0], (2, len(x)), len(x))
        parents = jnp.where(penalty[second] < penalty[first], second, first)
        return state, self._children(keys[1:], x, parents, run.space)

    def update(self, key: Array, state: NSGA3State, told: Population, run: Run) -> NSGA3State:
        pool = told.joined(state.members)
        front = pareto.non_dominated_ranks(pool.score, self.population)
        last = fronts.last_admitted(front)

        values = pareto.clip_values(pool.score)
        ideal = pareto.update_ideal(state.ideal, told.score)  # algorithm 2
        leading = (front == 0) & pool.score.feasible
        worst = pareto.extent(values, leading)[1]
        worst = jnp.where(worst > ideal, worst, pareto.extent(values, (front <= last) & pool.score.usable)[1])
        candidates = jnp.concatenate([state.extremes, jnp.where(leading[:, None], values, state.extremes[0])])
        extremes = candidates[_nearest_to_axes(pareto.scaled(candidates, ideal, worst))]
        nadir = ideal + (worst - ideal) * _intercepts(pareto.scaled(extremes, ideal, worst))

        lines = directions.reference_directions(self.population, run)  # algorithm 3
        columns = fusion_barrier(pareto.scaled(values, ideal, nadir).T)
        _, across = directions.along_and_across(columns.T, lines[:, None])
        distance, niche = minima.min_and_argmin(across)

        # Algorithm 4 without its loop: a row is picked in the round when its niche has `turn` members.
        taken = jnp.zeros(len(lines), np.int32).at[niche].add((front < last).astype(np.int32))[niche]
        nearest = jnp.full(len(lines), jnp.inf, distance.dtype)
        nearest = nearest.at[niche].min(jnp.where(front == last, distance, jnp.inf))[niche]
        within, between = random.uniform(key, (2, len(pool)))
        within = jnp.where((taken == 0) & (distance == nearest), 0, within)
        turn = taken + pareto.place_in_group(niche, front == last, within)
        survivors = ranking.order(front, turn, between)[: self.population]
        return NSGA3State(members=pool[survivors], ideal=ideal, extremes=extremes)

    def front(self, state: NSGA3State) -> Population:
        return state.members


def _nearest_to_axes(values: Array) -> Array:
    """For each axis, the row with the least achievement scalarising function."""
    weights = np.where(np.eye(values.shape[1]), 1, 1e6).astype(values.dtype)
    # Rows this near an axis count as on it, so that the most converged of them wins.
    return (jnp.where(values < 1e-3, 0, values)[None] * weights[:, None]).max(2).argmin(1)


def _intercepts(extremes: Array) -> Array:
    """Where the plane through these rows cuts the axes; ones if any cut is negative or extreme."""
    cuts = 1 / linalg.solve(extremes, jnp.ones_like(extremes[:, :1]))[:, 0]
    return jnp.where(jnp.all((cuts > 1e-6) & (cuts < 1e3)), cuts, 1)
