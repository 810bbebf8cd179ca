"""Fireflies with a maximin archive and non-uniform mutation: a stand-in for HVMA-M.

Only HVMA-M's title, an outline and its alpha, beta0 and gamma were at hand. The operators are the textbook
ones and the rest is this library's choice, so these results must not be cited as HVMA-M's.
"""

import functools

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from evojax_suite.algorithms.firefly import flight
from evojax_suite.algorithms.firefly.flight import Fireflies
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import Tunable, static, tunable
from evojax_suite.core.score import Population
from evojax_suite.core.state import Run
from evojax_suite.core.trees import select
from evojax_suite.kernels import minima, random, ranking
from evojax_suite.kernels.fusion import fusion_barrier
from evojax_suite.operators import breeding, pareto


class MOFAMaximin(Optimizer[Fireflies]):
    """Fireflies follow an elite of a maximin archive and the swarm's best, then mutate by shrinking steps.

    A stand-in for HVMA-M, not that algorithm. Its name is "mofa-maximin".

    Args:
        population: the number of fireflies.
        archive: the number of rows in the result.
        alpha: the size of the noise at first.
        decay: its factor from one generation to the next.
        beta0: the attraction at no distance.
        gamma: how fast the attraction fades with the squared distance.
        b: how fast the mutation, of one variable in each firefly, shrinks as the budget is spent.
        relative: measure distances and noise in shares of the variables' ranges.

    References:
        HVMA-M is Zhao et al. (2022), "A heterogeneous variation firefly algorithm with maximin strategy". The
        fitness is as in Li (2004), "Better spread and convergence: particle swarm multiobjective optimization
        using the maximin fitness function", and the mutation as in Michalewicz (1992), "Genetic algorithms +
        data structures = evolution programs".

    Example:
        >>> import evojax_suite as ejs
        >>> result = ejs.minimize_pareto(lambda x: x, ejs.Space.box(0, 1, dim=2), "mofa-maximin", budget=900)
        >>> bool(result.fun.max() < 0.01)
        True
    """

    multi = True

    population: int = static(50, minimum=1)
    archive: int = static(100, minimum=1)
    alpha: Tunable = tunable(0.2, 0)
    decay: Tunable = tunable(0.98, 0, 1)
    beta0: Tunable = tunable(1.0, 0)
    gamma: Tunable = tunable(1.0, 0)
    b: Tunable = tunable(5.0, positive=True)
    relative: bool = static(True)

    def start(self, key: Array, run: Run) -> tuple[Fireflies, Array]:
        return flight.start(key, self.population, self.archive, run)

    def propose(self, key: Array, state: Fireflies, run: Run) -> tuple[Fireflies, Array]:
        keys, space, rows, x = random.split(key, 5), run.space, self.population, state.swarm.x
        elite = state.archive.x[pareto.binary_tournament(keys[0], state.archive.score.evaluated.sum(), rows)]
        to_elite, to_best = (
            flight.attraction(x, guide, self.beta0, self.gamma, space, self.relative)
            for guide in (elite, flight.best_by_random_weights(keys[1], state.swarm))
        )
        share = random.uniform(keys[2], (rows, 1), space.dtype)
        alpha = flight.cooled(self.alpha, self.decay, run.generation, space)
        pull = share * to_elite + (1 - share) * to_best
        x += pull + alpha * flight.noise(keys[3], rows, space, self.relative)
        return state, _mutated(keys[4], space.clip(x), self.b, run)

    def update(self, key: Array, state: Fireflies, told: Population, run: Run) -> Fireflies:
        return Fireflies(swarm=told, archive=_fittest(state.archive.joined(told), self.archive))

    def front(self, state: Fireflies) -> Population:
        return state.archive


def _fittest(pool: Population, slots: int) -> Population:
    """The non-dominated rows of least maximin fitness, in that order; slots left over are empty."""
    members = pareto.non_dominated(pool.score)
    columns = fusion_barrier(pareto.normalised(pool.score, members).T)
    # Row i's fitness is the max over j of min over k of f_k(i) - f_k(j): minus its least lead over a rival.
    leads = functools.reduce(jnp.maximum, [column[:, None] - column for column in columns])
    rivals = members[:, None] & ~jnp.eye(len(pool), dtype=bool)
    fitness = -minima.minimum(jnp.where(rivals, leads, jnp.inf))
    kept = ranking.order(jnp.where(members, fitness, jnp.inf))[:slots]
    return select(members[kept], pool[kept], pareto.empty(pool.x, slots, len(columns)))


def _mutated(key: Array, x: Array, b: ArrayLike, run: Run) -> Array:
    """One variable of each row goes a share 1 - r^((1 - t/T)^b) of the way to a random bound."""
    keys, space = random.split(key), run.space
    side, r = random.uniform(keys[0], (2, len(x), 1), x.dtype)
    # No farther than the starting region is wide, since a space may have no bounds.
    way = jnp.clip(jnp.where(side < 0.5, space.low, space.high) - x, -space.width, space.width)
    share = 1 - r ** (jnp.maximum(1 - run.progress, 0) ** b)
    return jnp.where(breeding.one_variable(keys[1], len(x), space), x + share * way, x)
