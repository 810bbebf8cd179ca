"""Running many operators on the same problems at once."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from evojax_suite.algorithms.genetic.autov import AutoV
from evojax_suite.core.per_run import per_run
from evojax_suite.core.space import Space
from evojax_suite.evaluate.host import Host
from evojax_suite.kernels import random
from evojax_suite.operators.autov import Operator
from evojax_suite.problems.problem import Problem
from evojax_suite.runner.drive import uninterrupted
from evojax_suite.runner.minimize import minimize

Task = tuple[Callable[..., Any], Space | None]


@dataclasses.dataclass(frozen=True)
class Trials:
    """The problems, and how AutoV is run on them."""

    tasks: list[Task]
    population: int
    budget: int
    keywords: dict[str, Any]
    """Further arguments of `minimize`."""

    def run(self, key: Array, like: Operator, matrices: Any, runs: int) -> np.ndarray:
        """The best value and its violation, shaped (2, matrices, problems, runs).

        The matrices take the place of `like`'s. All their runs on a problem are one call of `minimize`,
        which spreads them over cores and devices.
        """
        each_run = per_run(np.repeat(matrices, runs, axis=0))
        algorithm = jax.tree.map(lambda _: each_run, AutoV(population=self.population, operator=like))
        outcomes = []
        for number, (fun, space) in enumerate(self.tasks):
            sizes = {"budget": self.budget, "runs": len(matrices) * runs, "key": random.fold_in(key, number)}
            result = uninterrupted(minimize(fun, space, algorithm, progress=False, **sizes, **self.keywords))
            outcomes.append(np.array([result.fun, result.violation]).reshape(2, len(matrices), runs))
        return np.stack(outcomes, axis=2)

    def alone(self, key: Array, operator: Operator, runs: int) -> np.ndarray:
        """The same for one operator, shaped (2, problems, runs)."""
        return self.run(key, operator, operator.matrix[None], runs)[:, 0]


def as_tasks(problems: Any, space: Space | None) -> list[Task]:
    """Pairs of a function and its space, from one or a list of problems, functions and such pairs."""

    def is_pair(item: Any) -> bool:
        return isinstance(item, list | tuple) and len(item) == 2 and isinstance(item[1], Space)

    items = problems if isinstance(problems, list | tuple) and not is_pair(problems) else [problems]
    tasks = [tuple(item) if is_pair(item) else (item, space) for item in items]
    if not tasks or not all(callable(fun) for fun, _ in tasks):
        raise TypeError(
            "problems must be a problem, a function, a (function, space) pair or a list of those, "
            f"got {problems!r}"
        )
    for fun, _ in tasks:
        problem = fun.fun if isinstance(fun, Host) else fun
        if isinstance(problem, Problem) and problem.objectives > 1:
            raise ValueError(f"problems must have one objective, but {problem.name} has {problem.objectives}")
    return tasks
