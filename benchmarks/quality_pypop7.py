"""JADE, fast CMA-ES and IPSO beside pypop7's, at equal settings and budget, on three shifted functions.

python benchmarks/quality_pypop7.py [--runs 20] [NAME ...]
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from common import few, sized
from pypop7.optimizers.de.jade import JADE
from pypop7.optimizers.es.fcmaes import FCMAES
from pypop7.optimizers.pso.ipso import IPSO
from scipy.stats import mannwhitneyu

import evojax_suite as ejs

DIM, BUDGET, BOUND = 10, sized(5_000, 200), 5.0
SOLVED = 1e-12
"""Errors below this count as equal."""
FUNCTIONS = {
    "sphere": lambda z, xp: xp.sum(z**2),
    "rosenbrock": lambda z, xp: xp.sum(100 * ((z[:-1] + 1) ** 2 - z[1:] - 1) ** 2 + z[:-1] ** 2),
    "rastrigin": lambda z, xp: xp.sum(z**2 + 10 - 10 * xp.cos(2 * np.pi * z)),
}
# Our options, then the peer and its options: each side's defaults, except where the other's differ.
CASES = {
    "jade": ({}, JADE, {"n_individuals": 100, "is_bound": True}),
    "fcmaes": ({}, FCMAES, {"sigma": 0.3 * 2 * BOUND, "is_restart": False}),
    "ipso": ({"birth": "coordinate"}, IPSO, {}),
}


def shifted(x, which, shift):
    return jnp.stack([function(x - shift, jnp) for function in FUNCTIONS.values()])[which]


def ours(name, function, shifts):
    algorithm, space = ejs.algorithms.make(name, **CASES[name][0]), ejs.Space.box(-BOUND, BOUND, dim=DIM)
    args = (np.int32(list(FUNCTIONS).index(function)), ejs.per_run(shifts))
    return np.asarray(ejs.minimize(shifted, space, algorithm, budget=BUDGET, runs=len(shifts), args=args).fun)


def theirs(name, function, shifts):
    _, peer, options = CASES[name]

    def run(seed, shift):
        problem = {
            "fitness_function": lambda x: FUNCTIONS[function](x - shift, np),
            "ndim_problem": DIM,
            "lower_boundary": np.full(DIM, -BOUND),
            "upper_boundary": np.full(DIM, BOUND),
        }
        settings = {"max_function_evaluations": BUDGET, "seed_rng": seed, "verbose": False} | options
        return peer(problem, settings).optimize()["best_so_far_y"]

    return np.array([run(seed, shift) for seed, shift in enumerate(shifts)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=few(CASES))
    parser.add_argument("--runs", type=int, default=sized(20, 2))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    shifts = np.random.default_rng(0).uniform(-0.6 * BOUND, 0.6 * BOUND, (arguments.runs, DIM))
    print("algorithm function    our median  pypop7's    p     verdict")
    for name in arguments.names:
        for function in FUNCTIONS:
            a, b = (np.maximum(side(name, function, shifts), SOLVED) for side in (ours, theirs))
            test = mannwhitneyu(a, b)
            verdict = "better" if test.statistic < len(a) * len(b) / 2 else "WORSE"
            verdict = verdict if test.pvalue < 0.05 else "no difference"
            medians = f"{np.median(a):<11.3g} {np.median(b):<11.3g}"
            print(f"{name:9} {function:11} {medians} {test.pvalue:.3f} {verdict}", flush=True)


if __name__ == "__main__":
    main()
