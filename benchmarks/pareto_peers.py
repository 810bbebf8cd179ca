"""`sms-emoa` and `rvea` beside pymoo's at equal settings: hypervolume, and evaluations a second.

Usage: python benchmarks/pareto_peers.py
"""

import numpy as np
from common import cold_and_warm, few, machine, print_table, seconds, sized
from pymoo.algorithms.moo.rvea import RVEA
from pymoo.algorithms.moo.sms import SMSEMOA
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions

import evojax_suite as ejs
from evojax_suite.study.indicators import hypervolume

BUDGET, RUNS, PEER_RUNS = sized((15_000, 30, 5), (300, 2, 1))
PROBLEMS = {"zdt1": {"n_var": 30}, "dtlz2": {"n_var": 12, "n_obj": 3}, "wfg4": {"n_var": 12, "n_obj": 3}}


def row(name, problem_name):
    peer, problem = get_problem(problem_name, **PROBLEMS[problem_name]), PROBLEMS[problem_name]
    problem = ejs.problems.make(problem_name, dim=problem["n_var"])
    lines = get_reference_directions("das-dennis", peer.n_obj, n_partitions={2: 99, 3: 12}[peer.n_obj])
    algorithm = ejs.algorithms.make(name, population=len(lines))
    rival = RVEA(lines) if name == "rvea" else SMSEMOA(len(lines))

    def volume(fronts):
        return np.mean([hypervolume(f / problem.front.max(0), [1.1] * peer.n_obj) for f in fronts])

    ours, _, warm = cold_and_warm(
        lambda: ejs.minimize_pareto(problem, None, algorithm, budget=BUDGET, runs=RUNS, progress=False).fun, 3
    )
    stop = ("n_gen", round(BUDGET / len(lines)))
    theirs, wall = seconds(lambda: [minimize(peer, rival, stop, seed=seed).F for seed in range(PEER_RUNS)])
    speed, peer_speed = RUNS * BUDGET / warm, PEER_RUNS * BUDGET / wall
    return (
        name,
        problem_name,
        volume(ours),
        volume(theirs),
        f"{speed:,.0f}",
        f"{peer_speed:,.0f}",
        speed / peer_speed,
    )


if __name__ == "__main__":
    print(machine())
    print_table(
        ["", "problem", "hypervolume", "pymoo's", "evaluations/s", "pymoo's", "lead"],
        (row(name, problem) for name in few(("sms-emoa", "rvea")) for problem in few(PROBLEMS)),
    )
