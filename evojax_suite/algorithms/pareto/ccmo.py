"""CCMO."""

import jax.numpy as jnp
from jax import Array

from evojax_suite.algorithms.pareto.genetic import Genetic
from evojax_suite.core.options import Tunable, tunable
from evojax_suite.core.score import Population
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree
from evojax_suite.kernels import crowding, random
from evojax_suite.operators import pareto


@pytree
class CCMOState:
    members: Population
    helpers: Population
    """The population that ignores the constraints. Both are sorted by front."""


class CCMO(Genetic[CCMOState]):
    """Two populations, one of which ignores the constraints. They never mate, but share all their children.

    Its name is "ccmo".

    Args:
        population: the size of each. Each breeds half as many children in a generation.
        crossover_rate: the chance that a pair of parents crosses.
        mutation_rate: the chance that a variable mutates; by default 1 / dim.
        crossover_eta, mutation_eta: larger values keep children nearer to their parents.

    References:
        Tian, Zhang, Xiao, Zhang and Jin (2021), "A coevolutionary framework for constrained multiobjective
        optimization problems". Both populations survive as in its NSGA-II, with SPEA2's truncation in the
        last front.

    Example:
        >>> import evojax_suite as ejs
        >>> problem, algorithm = ejs.problems.make("deb1"), ejs.algorithms.CCMO(population=20)
        >>> result = ejs.minimize_pareto(problem, algorithm=algorithm, budget=1_000)
        >>> bool(ejs.study.indicators.igd(result.fun, problem.front) < 0.05)
        True
    """

    crossover_rate: Tunable = tunable(1.0, 0, 1)
    crossover_eta: Tunable = tunable(20.0, 0)

    def start(self, key: Array, run: Run) -> tuple[CCMOState, Array]:
        x = run.space.sample(key, self.population)
        unscored = Population.unscored(x, run.objectives)
        return CCMOState(members=unscored, helpers=unscored), x

    def propose(self, key: Array, state: CCMOState, run: Run) -> tuple[CCMOState, Array]:
        keys, size = random.split(key, 3), self.population
        # Each pair of parents comes from one population, and gives two children.
        pairs = (size + 1) // 2
        helps = jnp.arange(size) % pairs >= (pairs + 1) // 2
        parents = pareto.binary_tournament(keys[0], size, size) + size * helps
        return state, self._children(keys[1:], state.members.joined(state.helpers).x, parents, run.space)

    def update(self, key: Array, state: CCMOState, told: Population, run: Run) -> CCMOState:
        members, helpers = told.joined(state.members), told.joined(state.helpers)
        both = [members.score, pareto.unconstrained(helpers.score)]
        orders = pareto.thinned_together(key, both, self.population, crowding.truncate_by_nearest)
        return CCMOState(members=members[orders[0]], helpers=helpers[orders[1]])

    def front(self, state: CCMOState) -> Population:
        return state.members
