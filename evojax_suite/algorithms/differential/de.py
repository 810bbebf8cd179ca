"""Differential evolution, DE/rand/1/bin.

Storn and Price (1997), "Differential evolution: a simple and efficient heuristic for global
optimization over continuous spaces". Line numbers are those of Algorithm 1 (CDE) in Mittal,
Priyadarshi and Naik (2024), "Comparing evolutionary algorithms for black-box optimization".
"""

from jax import Array
from jax.typing import ArrayLike

from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import static, tunable
from evojax_suite.core.score import Population
from evojax_suite.core.state import Run
from evojax_suite.kernels import random
from evojax_suite.operators import crossover, repair
from evojax_suite.operators.selection import distinct_others


class DE(Optimizer[Population]):
    """Each member is challenged by a cross between itself and a mutant made of three others."""

    population: int = static(100, minimum=4)
    f: ArrayLike = tunable(0.5, 0, 2)
    """The weight of the difference."""
    cr: ArrayLike = tunable(0.9, 0, 1)
    """The chance that a coordinate comes from the mutant."""

    def start(self, key: Array, run: Run) -> tuple[Population, Array]:
        x = run.space.sample(key, self.population)  # line 1
        return Population.unscored(x), x

    def propose(self, key: Array, state: Population, run: Run) -> tuple[Population, Array]:
        keys = random.split(key, 4)
        r1, r2, r3 = distinct_others(keys[:3], self.population)  # line 6
        mutant = state.x[r1] + self.f * (state.x[r2] - state.x[r3])  # line 7
        trial = crossover.binomial(keys[3], state.x, mutant, self.cr)  # lines 9-15
        return state, repair.midpoint(trial, state.x, run.space)

    def update(self, key: Array, state: Population, told: Population, run: Run) -> Population:
        return state.improved_by(told)  # lines 17-19
