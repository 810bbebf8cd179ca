"""L-SHADE and jSO beside minionpy's on BBOB: the share of 51 targets, from 1e2 to 1e-8, that runs reach.

python benchmarks/quality_minionpy.py [--instances 10] [--side ours|minionpy]
"""

import argparse

import ioh
import jax
import minionpy
import numpy as np
from common import few, sized

import evojax_suite as ejs
from evojax_suite.core.trees import stack

DIM, BUDGET = 10, sized(20_000, 500)
FUNCTIONS = few(range(1, 25), 2)
TARGETS = np.logspace(2, -8, 51)
# None is each library's default. For L-SHADE ours is the paper's 18 D, and minionpy's is 5 D.
CASES = [("jso", None), ("lshade", 18 * DIM), ("lshade", 5 * DIM)]
PEERS = {"jso": minionpy.jSO, "lshade": minionpy.LSHADE}


def ours(name, population, instances):
    """Errors by function and instance, from one compiled program."""
    problems = [
        stack([ejs.problems.make(f"bbob/f{f}", DIM, instance=i) for i in instances]) for f in FUNCTIONS
    ]
    branches = [lambda x, all_, k=k: all_[k](x) - all_[k].optimum for k in range(len(problems))]

    def error(x, which, all_):
        return jax.lax.switch(which, branches, x, all_)

    space, algorithm = ejs.Space.box(-5.0, 5.0, dim=DIM), ejs.algorithms.make(name, population=population)
    settings = {"budget": BUDGET, "runs": len(instances)}
    return [
        ejs.minimize(
            error, space, algorithm, key=k, args=(np.int32(k), ejs.per_run(problems)), **settings
        ).fun
        for k in range(len(problems))
    ]


def theirs(name, population, instances):
    def error(function, instance):
        problem = ioh.get_problem(function, instance, DIM)
        options = {"population_size": population or 0, "x_tol": 0.0}
        seed = 1000 * function + instance
        peer = PEERS[name](problem, [(-5.0, 5.0)] * DIM, maxevals=BUDGET, seed=seed, options=options)
        return peer.optimize().fun - problem.optimum.y

    return [[error(function, instance) for instance in instances] for function in FUNCTIONS]


def main():
    sides = {"ours": ours, "minionpy": theirs}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, default=sized(10, 2))
    parser.add_argument("--side", choices=sides)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name, population in few(CASES):
        for side in [arguments.side] if arguments.side else sides:
            errors = np.array(sides[side](name, population, range(1, arguments.instances + 1)))
            shares = (errors[..., None] <= TARGETS).mean(2)
            standard_error = np.sqrt(shares.var(1, ddof=1).sum() / shares.shape[1]) / len(shares)
            print(f"{name}, population {population or 'default'}, {side}:", end=" ")
            print(f"{shares.mean():.3f} ± {standard_error:.3f}")
            print("   by function:", " ".join(f"{share:.2f}" for share in shares.mean(1)), flush=True)


if __name__ == "__main__":
    main()
