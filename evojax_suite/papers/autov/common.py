"""The paper's small functions and its baselines, as they were run, and the tables' common layout."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_suite import algorithms
from evojax_suite.core.guest import standard_promotion
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.space import Space
from evojax_suite.design.trials import Task
from evojax_suite.kernels import random
from evojax_suite.kernels.linalg import matmul
from evojax_suite.kernels.sine import ripple
from evojax_suite.papers._settings import Settings
from evojax_suite.problems.classic import functions as f
from evojax_suite.runner.drive import uninterrupted
from evojax_suite.runner.minimize import minimize
from evojax_suite.study.output.text import marked

DIM, POPULATION, BUDGET, RUNS = 30, 100, 10_000, 30

# The authors' software differs from their Table 4. These options follow the software, whose results fit.
BASELINES: dict[str, dict[str, Any]] = {
    "GA": {},
    "PSO": {"inertia": 0.4, "final_inertia": None, "c1": 1, "c2": 1, "max_speed": 1e3, "draws": "particle",
            "start_at_rest": True},
    "DE": {"cr": 1},
    "CMA-ES": {"sigma": 0.1, "active": False},
    "FEP": {"sigma": 1, "random_sigma": True},
    "CSO": {"draws": "particle"},
    "SHADE": {"spread": math.sqrt(0.1)},
    "IMODE": {"spread": math.sqrt(0.1)},
    "AutoV": {},
}  # fmt: skip


def baseline(name: str, **options: Any) -> Optimizer[Any]:
    """The algorithm as the paper ran it."""
    return algorithms.make(name, population=POPULATION, **BASELINES.get(name, {}) | options)


def _authors_f12(z: Array) -> Array:
    """Yao's f12 with y = z in place of y = 1 + (z + 1) / 4."""
    inner = 10 * ripple(z[0]) + jnp.sum((z[:-1] - 1) ** 2 * (1 + 10 * ripple(z[1:]))) + (z[-1] - 1) ** 2
    return jnp.pi / len(z) * inner + 100 * jnp.sum(jnp.maximum(abs(z) - 10, 0) ** 4)


# Yao's f1 to f13, each with half its box's width. Unlike the library's f8, this one goes on beyond its box.
YAO = {
    "sphere": (f.sphere, 100),
    "Schwefel 2.22": (f.schwefel_2_22, 10),
    "Schwefel 1.2": (f.schwefel_1_2, 100),
    "Schwefel 2.21": (f.schwefel_2_21, 100),
    "Rosenbrock": (f.rosenbrock, 30),
    "step": (f.step, 100),
    "quartic": (f.quartic, 1.28),
    "Schwefel 2.26": (f.schwefel, 500),
    "Rastrigin": (f.rastrigin, 5.12),
    "Ackley": (f.ackley, 32),
    "Griewank": (f.griewank, 600),
    "penalized 1": (_authors_f12, 50),
    "penalized 2": (f.penalized_2, 50),
}


def task(name: str, half_width: float | None = None, shift: Any = 0, matrix: Any = None) -> Task:
    """The function of (x - shift) @ matrix, and its box. All tasks share one compiled program."""
    half_width = half_width or YAO[name][1]
    space = Space.box(-half_width, half_width, dim=DIM)
    data = (np.broadcast_to(shift, DIM), np.eye(DIM) if matrix is None else matrix)
    number = np.int32(list(YAO).index(name))
    return jax.tree_util.Partial(_yao, number, *(array.astype(space.dtype) for array in data)), space


@standard_promotion()
def _yao(number: Array, shift: Array, matrix: Array, x: Array, key: Array) -> Array:
    noise = jnp.where(
        number == list(YAO).index("quartic"), random.uniform(random.as_key(key), (), x.dtype), 0
    )
    return noise + lax.switch(number, [formula for formula, _ in YAO.values()], matmul(x - shift, matrix))


def results(algorithm: Optimizer[Any], tasks: Iterable[Task], settings: Settings) -> np.ndarray:
    """The best values in 30 variables, a row of runs for each task."""
    runs = settings.run_count(full=RUNS, quick=10)
    return best_values(algorithm, tasks, budget=BUDGET, runs=runs, key=settings.key, noisy="raw")


def best_values(algorithm: Optimizer[Any], tasks: Iterable[Task], **keywords: Any) -> np.ndarray:
    """A row of runs for each task. The keywords are those of `minimize`."""
    found = (minimize(fun, space, algorithm, progress=False, **keywords) for fun, space in tasks)
    return np.array([uninterrupted(result).fun for result in found], float)


def rows(
    names: Iterable[str], means: np.ndarray, published: Sequence[Sequence[Any]], signs: Any = None
) -> list[list[str]]:
    """Our mean, any sign, and the paper's mean; our lowest of each row in bold."""
    signs = np.full(means.shape, "") if signs is None else signs
    return [
        [name, *marked(map(_cell, ours, marks, theirs), ours)]
        for name, ours, marks, theirs in zip(names, means, signs, published, strict=True)
    ]


def _cell(ours: float, sign: str, theirs: float | None) -> str:
    return f"{ours:.3g} {sign}".strip() + ("" if theirs is None else f" ({theirs:.3g})")
