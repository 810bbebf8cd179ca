"""NSGA-II.

Deb, Pratap, Agarwal and Meyarivan (2002), "A fast and elitist multiobjective genetic algorithm: NSGA-II".
"""

from jax import Array
from jax.typing import ArrayLike

from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import static, tunable
from evojax_suite.core.score import Population
from evojax_suite.core.state import Run
from evojax_suite.kernels import random
from evojax_suite.operators import breeding, pareto


class NSGA2(Optimizer[Population]):
    """Parents and children compete by front, then by crowding distance. The state is sorted best first."""

    multi = True

    population: int = static(100, minimum=2)
    crossover_rate: ArrayLike = tunable(0.9, 0, 1)
    """The chance that a pair of parents crosses."""
    crossover_eta: ArrayLike = tunable(15.0, 0)
    mutation_rate: ArrayLike | None = tunable(None, 0, 1)
    """The chance that a variable mutates; by default 1 / dim."""
    mutation_eta: ArrayLike = tunable(20.0, 0)

    def start(self, key: Array, run: Run) -> tuple[Population, Array]:
        x = run.space.sample(key, self.population)
        return Population.unscored(x, run.objectives), x

    def propose(self, key: Array, state: Population, run: Run) -> tuple[Population, Array]:
        keys = random.split(key, 3)
        parents = pareto.binary_tournament(keys[0], self.population, self.population)
        x = breeding.crossover(keys[1], state.x, parents, run.space, self.crossover_rate, self.crossover_eta)
        return state, breeding.mutate(keys[2], x, run.space, self.mutation_eta, self.mutation_rate)

    def update(self, key: Array, state: Population, told: Population, run: Run) -> Population:
        return pareto.survivors(state, told)

    def front(self, state: Population) -> Population:
        return state
