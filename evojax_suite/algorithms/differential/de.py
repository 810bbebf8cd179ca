"""Differential evolution, DE/rand/1/bin."""

from jax import Array

from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import Tunable, static, tunable
from evojax_suite.core.score import Population
from evojax_suite.core.state import Run
from evojax_suite.kernels import random
from evojax_suite.kernels.fusion import in_place
from evojax_suite.operators import differential, repair
from evojax_suite.operators.selection import distinct_others


class DE(Optimizer[Population]):
    """Each member is challenged by a cross between itself and a mutant made of three others.

    Its name is "de".

    Args:
        population: the number of members.
        f: the weight of the difference in the mutant `a + f (b - c)`, from 0 to 2. Larger values search more
            widely.
        cr: the chance that a coordinate comes from the mutant. Low values suit variables that act alone.

    References:
        Storn and Price (1997), "Differential evolution: a simple and efficient heuristic for global
        optimization over continuous spaces". Line numbers are those of Algorithm 1 (CDE) in Mittal,
        Priyadarshi and Naik (2024), "Comparing evolutionary algorithms for black-box optimization".

    Example:
        >>> import evojax_suite as ejs
        >>> space, algorithm = ejs.Space.box(-5, 5, dim=3), ejs.algorithms.DE(population=30, f=0.7)
        >>> result = ejs.minimize(lambda x: ((x - 1) ** 2).sum(), space, algorithm, budget=3_000)
        >>> print(result.x.round(1))
        [1. 1. 1.]
    """

    population: int = static(100, minimum=4)
    f: Tunable = tunable(0.5, 0, 2)
    cr: Tunable = tunable(0.9, 0, 1)

    def start(self, key: Array, run: Run) -> tuple[Population, Array]:
        x = run.space.sample(key, self.population)  # line 1
        return Population.unscored(x), x

    def propose(self, key: Array, state: Population, run: Run) -> tuple[Population, Array]:
        keys = random.split(key, 4)
        r1, r2, r3 = distinct_others(keys[:3], self.population)  # line 6
        mutant = state.x[r1] + self.f * (state.x[r2] - state.x[r3])  # line 7
        trial = differential.binomial(keys[3], state.x, mutant, self.cr)  # lines 9-15
        return state, repair.midpoint(trial, state.x, run.space)

    def update(self, key: Array, state: Population, told: Population, run: Run) -> Population:
        return in_place(state.improved_by(told))  # lines 17-19
