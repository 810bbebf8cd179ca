"""The default for several objectives beside the best of three of pymoo's algorithms, on pymoo's own problems.

Usage: python benchmarks/quality_fronts.py [PROBLEM ...]

A score is the mean hypervolume of the feasible points after 15,000 evaluations, with objectives scaled to the
best front that any run found and the reference point at 1.1.
"""

import sys
import warnings

import moocore
import numpy as np
from common import few, print_table, sized
from pymoo.algorithms.moo.ctaea import CTAEA
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.sms import SMSEMOA
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions

import evojax_suite as ejs

BUDGET, RUNS, PEER_RUNS = sized((15_000, 6, 2), (200, 1, 1))
# No rule of the default was chosen on these.
PROBLEMS = ["wfg5", "wfg7", "wfg8", "mw4", "mw6", "mw8", "mw10", "mw12", "mw14", "welded_beam"]
PEERS = {"NSGA-II": lambda _: NSGA2(), "SMS-EMOA": lambda _: SMSEMOA(), "C-TAEA": CTAEA}


def ours(problem):
    def fun(x):
        values, limits = problem.evaluate(x, return_values_of=["F", "G"])
        return (values, limits) if problem.n_ieq_constr else values

    return ejs.minimize_pareto(
        ejs.host(fun, batched=True),
        ejs.Space.box(problem.xl, problem.xu, dtype=np.float64),
        sized("auto", "nsga2"),
        budget=BUDGET,
        runs=RUNS,
        objectives=problem.n_obj,
        constraints=True if problem.n_ieq_constr else None,
        progress=False,
    ).x


def theirs(problem, make):
    lines = get_reference_directions("das-dennis", problem.n_obj, n_partitions={2: 99, 3: 12}[problem.n_obj])
    stop = ("n_eval", BUDGET)
    return [minimize(problem, make(lines), stop, seed=seed).pop.get("X") for seed in range(PEER_RUNS)]


def row(name):
    problem = get_problem(name, **{"n_var": 12, "n_obj": 3} if name.startswith("wfg") else {})

    def feasible(x):
        values, limits = problem.evaluate(np.asarray(x), return_values_of=["F", "G"])
        return values[np.all(limits <= 0, 1)]

    points = {"ours": ours(problem)} | {peer: theirs(problem, make) for peer, make in PEERS.items()}
    fronts = {solver: [*map(feasible, runs)] for solver, runs in points.items()}
    best = moocore.filter_dominated(np.vstack([front for runs in fronts.values() for front in runs]))

    def volume(front):
        scaled = (front - best.min(0)) / np.ptp(best, axis=0)
        return moocore.hypervolume(scaled, ref=[1.1] * problem.n_obj) if len(front) else 0.0

    scores = {solver: np.mean([*map(volume, runs)]) for solver, runs in fronts.items()}
    peer = max(PEERS, key=scores.get)
    return name, scores["ours"], scores[peer], peer, scores["ours"] / scores[peer]


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        print_table(["problem", "ours", "best peer", "", "ratio"], map(row, sys.argv[1:] or few(PROBLEMS)))
