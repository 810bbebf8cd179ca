"""NSGA-II."""

from jax import Array

from evojax_suite.algorithms.pareto.genetic import Genetic
from evojax_suite.core.score import Population
from evojax_suite.core.state import Run
from evojax_suite.kernels import random
from evojax_suite.operators import pareto


class NSGA2(Genetic[Population]):
    """Parents and children compete by front, then by crowding distance. The state is sorted best first.

    Its name is "nsga2".

    Args:
        population: how many members there are, and children in a generation.
        crossover_rate: the chance that a pair of parents crosses.
        crossover_eta: crossover's distribution index. The larger it is, the nearer children stay to their
            parents.
        mutation_eta: the same for mutation.
        mutation_rate: the chance that a variable mutates; by default 1 / D, for D variables.

    References:
        Deb, Pratap, Agarwal and Meyarivan (2002), "A fast and elitist multiobjective genetic algorithm:
        NSGA-II".

    Example:
        >>> import evojax_suite as ejs
        >>> problem, algorithm = ejs.problems.make("deb1"), ejs.algorithms.NSGA2(population=20)
        >>> front = ejs.minimize_pareto(problem, algorithm=algorithm, budget=3_000)
        >>> print(ejs.study.indicators.igd(front.fun, problem.front) < 0.05)
        True
    """

    def start(self, key: Array, run: Run) -> tuple[Population, Array]:
        x = run.space.sample(key, self.population)
        return Population.unscored(x, run.objectives), x

    def propose(self, key: Array, state: Population, run: Run) -> tuple[Population, Array]:
        keys = random.split(key, 3)
        parents = pareto.binary_tournament(keys[0], self.population, self.population)
        return state, self._children(keys[1:], state.x, parents, run.space)

    def update(self, key: Array, state: Population, told: Population, run: Run) -> Population:
        return pareto.survivors(state, told)

    def front(self, state: Population) -> Population:
        return state
