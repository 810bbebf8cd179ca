"""CMA-ES with a diagonal covariance, in time and memory linear in the number of variables."""

from jax import Array

from evojax_suite.algorithms.strategies import cmaes
from evojax_suite.algorithms.strategies.cmaes import CMAState
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import Tunable, static, tunable
from evojax_suite.core.score import Population
from evojax_suite.core.space import FIRST_STEP
from evojax_suite.core.state import Run
from evojax_suite.operators import repair
from evojax_suite.operators.gaussian import Rates


class SepCMAES(Optimizer[CMAState]):
    """Learns each variable's scale, faster than CMA-ES does, but no correlations.

    Its name is "sep-cmaes". `record` can keep "mean" and "sigma".

    Args:
        population: the samples in a generation; by default 4 + 3 ln D, for D variables.
        sigma: the first step size, as a share of each variable's range.

    References:
        Ros and Hansen (2008), "A simple modification in CMA-ES achieving linear time and space complexity".

    Example:
        >>> import evojax_suite as ejs
        >>> space, algorithm = ejs.Space.box(-5, 5, dim=3), ejs.algorithms.SepCMAES()
        >>> result = ejs.minimize(lambda x: ((x - 1) ** 2).sum(), space, algorithm, budget=1_000)
        >>> print(result.x.round(1))
        [1. 1. 1.]
    """

    population: int | None = static(None, minimum=2)
    sigma: Tunable = tunable(FIRST_STEP, positive=True)

    def start(self, key: Array, run: Run) -> tuple[CMAState, Array]:
        return cmaes.start(key, self.sigma, self.population, run, diagonal=True)

    def propose(self, key: Array, state: CMAState, run: Run) -> tuple[CMAState, Array]:
        return cmaes.sample(key, state.distribution, self.population, run)

    def update(self, key: Array, state: CMAState, told: Population, run: Run) -> CMAState:
        return cmaes.learn(state, told.score, Rates.diagonal(len(told), run.space.dim), run.space)

    def converged(self, state: CMAState, run: Run) -> Array:
        return cmaes.has_converged(state, run.space)

    def recommend(self, state: CMAState, run: Run) -> Array:
        return repair.fold(state.distribution.mean, run.space)

    def traces(self, state: CMAState, run: Run) -> dict[str, Array]:
        return cmaes.traces(state.distribution, run.space)
