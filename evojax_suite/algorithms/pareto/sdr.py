"""NSGA-II with the strengthened dominance relation."""

import functools

import jax.numpy as jnp
from jax import Array

from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import Tunable, static, tunable
from evojax_suite.core.score import Population
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree
from evojax_suite.kernels import fronts, minima, random, ranges, ranking
from evojax_suite.kernels.fusion import rounded_once
from evojax_suite.operators import breeding, directions, pareto


@pytree
class SDRState:
    members: Population
    """Best first."""
    ideal: Array
    nadir: Array
    """The highest values in the first front."""


class NSGA2SDR(Optimizer[SDRState]):
    """A row beats another if its objectives have a lower sum, by a margin that grows with their angle.

    Its name is "nsga2-sdr".

    Args:
        population: how many members there are, and children in a generation.
        crossover_eta: crossover's distribution index. The larger it is, the nearer children stay to their
            parents.
        mutation_eta: the same for mutation.

    References:
        Tian, Cheng, Zhang, Su and Jin (2019), "A strengthened dominance relation considering convergence and
        diversity for evolutionary many-objective optimization".

    Example:
        >>> import evojax_suite as ejs
        >>> problem, algorithm = ejs.problems.make("deb1"), ejs.algorithms.NSGA2SDR(population=40)
        >>> front = ejs.minimize_pareto(problem, algorithm=algorithm, budget=3_000)
        >>> print(ejs.study.indicators.igd(front.fun, problem.front) < 0.05)
        True
    """

    multi = True

    population: int = static(100, minimum=2)
    crossover_eta: Tunable = tunable(20.0, 0)
    mutation_eta: Tunable = tunable(20.0, 0)

    def start(self, key: Array, run: Run) -> tuple[SDRState, Array]:
        x, ideal = run.space.sample(key, self.population), pareto.initial_ideal(run)
        return SDRState(members=Population.unscored(x, run.objectives), ideal=ideal, nadir=ideal), x

    def propose(self, key: Array, state: SDRState, run: Run) -> tuple[SDRState, Array]:
        mating_key, cross_key, mutation_key = random.split(key, 3)
        parents = pareto.binary_tournament(mating_key, self.population, self.population)
        x = breeding.crossover(cross_key, state.members.x, parents, run.space, 1, self.crossover_eta)
        return state, breeding.mutate(mutation_key, x, run.space, self.mutation_eta)

    def update(self, key: Array, state: SDRState, told: Population, run: Run) -> SDRState:
        pool, ideal = state.members.joined(told), pareto.update_ideal(state.ideal, told.score)
        values, span = pareto.clip_values(pool.score), state.nadir - ideal
        comparable = (span.min() > 0.05 * span.max()) & state.members.score.feasible[0]
        shifted = jnp.where(comparable, pareto.scaled(values, ideal, state.nadir), values - ideal)
        front = _strengthened_fronts(jnp.maximum(shifted, 0), pool.score.penalty, self.population)
        members = pareto.by_crowded_comparison(pool, front, self.population)
        return SDRState(members=members, ideal=ideal, nadir=pareto.extent(values, front == 0)[1])

    def front(self, state: SDRState) -> Population:
        return state.members


def _strengthened_fronts(values: Array, penalty: Array, enough: int) -> Array:
    units, rounded = rounded_once((directions.unit(values).T, jnp.vstack([penalty, jnp.round(values, 6).T])))
    index = jnp.arange(len(values))
    alike = functools.reduce(jnp.logical_and, (column[:, None] == column for column in rounded))
    copy = jnp.any(alike & (index[:, None] < index), 0)
    niche = _niche_angle(units, ~copy & (penalty == penalty.min()))

    def beats(a: Array, b: Array, earlier: Array) -> Array:
        # sum_a * max(1, angle / niche) < sum_b, solved for the angle.
        (a_copy, a_penalty, a_sum), (b_copy, b_penalty, b_sum) = a[:3], b[:3]
        widest = niche * b_sum / jnp.maximum(a_sum, ranges.tiniest(a.dtype))
        stronger = (a_sum < b_sum) & (directions.squared_chords(a[3:], b[3:]) < directions.chord_of(widest))
        return ranking.precedes((a_copy, a_penalty), (b_copy, b_penalty), stronger)

    return fronts.peel(beats, jnp.vstack([copy, penalty, values.sum(1), units]), enough)


def _niche_angle(units: Array, counted: Array) -> Array:
    """The median of the distinct angles between nearest neighbours."""
    index = jnp.arange(len(counted))
    others = counted[:, None] & (index[:, None] != index)
    chords = directions.squared_chords(units[:, :, None], units[:, None])
    nearest, neighbour = minima.min_and_argmin(jnp.where(others, chords, 4))
    # Mutual neighbours share one angle, which rounding must not turn into two.
    repeated = (neighbour[neighbour] == index) & (neighbour < index) & counted[neighbour]
    nearest = jnp.where(counted & ~repeated, nearest, jnp.inf)
    nearest = nearest[ranking.order(nearest)]
    distinct = jnp.cumsum(jnp.diff(nearest, prepend=-1) > 0)
    median = jnp.where((distinct <= (counted.sum() + 1) // 2) & (nearest < jnp.inf), nearest, 0).max()
    return jnp.maximum(directions.angle_of(median), 1e-6)
