"""Median evaluations to reach 1e-8: `cmaes` beside pycma, and `tfwa`. float64, optima off-centre.

Both start from a uniform point with a step of 0.3 of the range. pycma runs with and without the bounds.
"""

import cma
import jax
import numpy as np
from common import QUICK, few, print_table, sized

import evojax_suite as ejs

TARGET, BUDGET = 1e-8, 300_000
PROBLEMS = {"sphere": False, "ellipsoid": True, "rosenbrock": False}  # name: rotated


def ours(problem, algorithm, runs):
    result = ejs.minimize(problem, algorithm=algorithm, budget=BUDGET, runs=runs, target=TARGET)
    return int(np.median(result.evaluations[result.status == ejs.Status.TARGET]))


def pycma(problem, bounded, runs):
    fun, half, counts = jax.jit(jax.vmap(problem)), float(problem.space.upper[0]), []
    for seed in range(1, runs + 1):
        options = {
            "seed": seed,
            "verbose": -9,
            "ftarget": TARGET,
            "bounds": [-half, half] if bounded else [None, None],
        }
        strategy = cma.CMAEvolutionStrategy(
            np.random.RandomState(seed).uniform(-half, half, problem.dim), 0.6 * half, options
        )
        while not strategy.stop():
            x = strategy.ask()
            strategy.tell(x, np.asarray(fun(np.array(x))).tolist())
        counts += [strategy.countevals] if strategy.result.fbest <= TARGET else []
    return int(np.median(counts))


def rows():
    for dim in sized((10, 30), (2,)):
        for name, rotate in few(PROBLEMS.items()):
            problem = ejs.problems.make(name, dim=dim, instance=2, rotate=rotate)
            count, peers = (
                ours(problem, "cmaes", sized(32, 1)),
                [pycma(problem, bounded, sized(7, 1)) for bounded in (True, False)],
            )
            tfwa = "" if name == "rosenbrock" or QUICK else ours(problem, "tfwa", 10)
            yield f"{name}, {dim}-D", count, *peers, count / peers[0], count / peers[1], tfwa


if __name__ == "__main__":
    with jax.enable_x64(True):
        print_table(["", "cmaes", "pycma", "without bounds", "ratio", "without bounds", "tfwa"], rows())
