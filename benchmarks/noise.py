"""The share of targets that the returned point reaches, judged without the noise.

    python benchmarks/noise.py [--dim 10] [--budget 20000] [--instance 1]

On all 24 BBOB functions, in float64, with 4 runs for each kind of noise.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from common import DEFAULT, few, print_table, sized

import evojax_suite as ejs

jax.config.update("jax_enable_x64", True)

RUNS = 4
# Each kind's name, and the exponent of its last target; there are 21, from 1e2.
KINDS = {
    "Added, deviation 1": -2,
    "Log-normal factor, 0.5": -6,
    "Log-normal factor, 0.05": -6,
    "Added, Cauchy": -3,
}


@jax.jit
def error(x, number, problems):
    return jax.lax.switch(
        number, [lambda problem=problem: problem(x) - problem.optimum for problem in problems]
    )


def noisy(x, number, problems, kind, key):
    exact, z, outlier = error(x, number, problems), jax.random.normal(key), jax.random.cauchy(key)
    return jnp.stack([exact + z, exact * jnp.exp(0.5 * z), exact * jnp.exp(0.05 * z), exact + 0.1 * outlier])[
        kind
    ]


def shares(algorithm, mode, problems, budget):
    kinds, targets = np.repeat(range(len(KINDS)), RUNS), np.logspace(2, [*KINDS.values()], 21).T
    reached = []
    for number, problem in enumerate(problems):
        args = (number, problems, ejs.per_run(kinds))
        result = ejs.minimize(
            noisy, problem.space, algorithm, budget=budget, runs=len(kinds), args=args, noisy=mode, key=number
        )
        errors = np.array([error(x, number, problems) for x in np.asarray(result.x)])
        reached.append((errors[:, None] <= targets[kinds]).reshape(len(KINDS), -1).mean(1))
    return np.mean(reached, 0).tolist()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in (("dim", 10), ("budget", sized(20_000, 100)), ("instance", 1)):
        parser.add_argument(f"--{name}", type=int, default=default)
    given = parser.parse_args()
    suite = [
        ejs.problems.make(f"bbob/f{n}", dim=given.dim, instance=given.instance) for n in few(range(1, 25))
    ]
    solvers = {
        "`auto`": (DEFAULT, True),
        "`cmaes`, population 100": (ejs.algorithms.CMAES(population=100), True),
        '`auto` with `noisy="raw"`': (DEFAULT, "raw"),
    }
    print_table(
        ["", *KINDS], ((name, *shares(*solver, suite, given.budget)) for name, solver in few(solvers.items()))
    )
