"""A real-coded, elitist genetic algorithm."""

import jax.numpy as jnp
from jax import Array

from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import OptionalTunable, Tunable, static, tunable
from evojax_suite.core.score import Population
from evojax_suite.core.state import Run
from evojax_suite.kernels import random
from evojax_suite.kernels.fusion import fusion_barrier
from evojax_suite.operators.selection import survivors, tournament
from evojax_suite.operators.variation import polynomial_mutation, sbx


class GA(Optimizer[Population]):
    """Pairs of tournament winners have two children each, by crossover and then mutation.

    Its name is "ga".

    Args:
        population: how many members there are, and children in a generation.
        crossover_rate: the chance that a pair of parents crosses.
        variable_rate: the chance that a variable of a crossing pair crosses.
        crossover_eta: crossover's distribution index. The larger it is, the nearer children stay to their
            parents.
        mutation_eta: the same for mutation.
        mutation_rate: the chance that a variable mutates; by default 1 / D for D variables, and at most 1/2.

    References:
        The defaults are those of Table 4 in Tian et al. (2023), "Principled design of translation, scale, and
        rotation invariant variation operators for metaheuristics".

    Example:
        >>> import evojax_suite as ejs
        >>> space, algorithm = ejs.Space.box(-5, 5, dim=3), ejs.algorithms.GA(population=30)
        >>> result = ejs.minimize(lambda x: ((x - 1) ** 2).sum(), space, algorithm, budget=9_000)
        >>> print(result.x.round(1))
        [1. 1. 1.]
    """

    population: int = static(100, minimum=2)
    crossover_rate: Tunable = tunable(1.0, 0, 1)
    variable_rate: Tunable = tunable(0.5, 0, 1)
    crossover_eta: Tunable = tunable(20.0, 0)
    mutation_rate: OptionalTunable = tunable(None, 0, 1)
    mutation_eta: Tunable = tunable(20.0, 0)

    def start(self, key: Array, run: Run) -> tuple[Population, Array]:
        x = run.space.sample(key, self.population)
        return Population.unscored(x), x

    def propose(self, key: Array, state: Population, run: Run) -> tuple[Population, Array]:
        mating_key, pair_key, crossover_key, mutation_key = random.split(key, 4)
        pairs = (self.population + 1) // 2
        parents = state.x[tournament(mating_key, state.score, 2 * pairs).reshape(2, pairs)]
        rate = self.variable_rate * (random.uniform(pair_key, (pairs, 1)) < self.crossover_rate)
        a, b = fusion_barrier(parents)
        children = sbx(crossover_key, a, b, run.space, self.crossover_eta, rate, truncate=False)  # eq. 2
        x = jnp.concatenate(fusion_barrier(children))[: self.population]
        return state, polynomial_mutation(mutation_key, x, run.space, self.mutation_eta, self.mutation_rate)

    def update(self, key: Array, state: Population, told: Population, run: Run) -> Population:
        return survivors(state, told)
