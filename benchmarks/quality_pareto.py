"""Mean IGD beside pymoo's, at equal settings and 25,000 evaluations.

Usage: python benchmarks/quality_pareto.py [--runs 30] [--peer-runs 10] [--only nsga2 nsga3 moead default]
"""

import argparse
import functools

import moocore
import numpy as np
from common import few, print_table, sized
from jax import lax
from pymoo.algorithms.moo.moead import MOEAD
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.nsga3 import NSGA3
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.problems import get_problem

import evojax_suite as ejs
from evojax_suite.kernels.simplex import lattice
from evojax_suite.study.metrics.indicators import igd

BUDGET = sized(25_000, 300)
SHIFTED = [f"zdt{number}-shifted" for number in (1, 2, 3, 4, 6)]
# A problem is its name, with the number of objectives after a colon.
CASES = {
    "nsga2": ["zdt1", "zdt1-shifted", "zdt2-shifted", "zdt3-shifted", "dtlz2:3"],
    "nsga3": ["zdt1", "zdt1-shifted", "dtlz2:3"],
    "moead": ["zdt1", "zdt1-shifted", "dtlz2:3"],
    "default": [*SHIFTED, "dtlz2:3", "dtlz2:6"],
}
PEERS = {"nsga2": lambda _: NSGA2(100), "nsga3": lambda lines: NSGA3(lines, pop_size=100), "moead": MOEAD}


@functools.cache
def make(case):
    name, _, objectives = case.partition(":")
    return ejs.problems.make(name, **({"objectives": int(objectives)} if objectives else {}))


class Twin(Problem):
    """pymoo's own formula, with our problem's shift."""

    def __init__(self, problem):
        sizes = {"n_obj": problem.objectives} if problem.name.startswith("dtlz") else {}
        self.plain = get_problem(problem.name.partition("-")[0], n_var=problem.dim, **sizes)
        self.shift = None if problem.data is None else np.asarray(problem.data, float)
        super().__init__(problem.dim, problem.objectives, xl=self.plain.xl, xu=self.plain.xu)

    def _evaluate(self, x, out):
        x = x if self.shift is None else np.column_stack([x[:, 0], abs(x[:, 1:] - self.shift)])
        out["F"] = self.plain.evaluate(x)


@functools.cache
def theirs(name, case, runs):
    problem = make(case)

    def run(seed):
        algorithm = PEERS[name](lattice(problem.objectives, 100))
        population = minimize(Twin(problem), algorithm, ("n_eval", BUDGET), seed=seed).pop
        return igd(moocore.filter_dominated(population.get("F")), problem.front)

    return np.array([run(seed) for seed in range(runs)])


def one_of(x, index, family):
    return lax.switch(index, [functools.partial(member, x) for member in family])


def ours(name, case, runs):
    problem, cases = make(case), dict.fromkeys(CASES["nsga2"] + CASES["default"])
    # One compiled program serves all the problems of a size.
    family = [member for member in map(make, cases) if member.dim == problem.dim]
    args = (family.index(problem), family)
    result = ejs.minimize_pareto(
        one_of, problem.space, name, budget=BUDGET, runs=runs, args=args, progress=False
    )
    return igd(result.fun, problem.front)


def row(name, case, runs, peer_runs):
    mine = ours("auto-pareto" if name == "default" else name, case, runs)
    peer = theirs("nsga2" if name == "default" else name, case, peer_runs)
    cells = (f"{values.mean():.2e} ± {values.std(ddof=1):.0e}" for values in (mine, peer))
    return [name, case, *cells, f"{mine.mean() / peer.mean():.2f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=sized(30, 2))
    parser.add_argument("--peer-runs", type=int, default=sized(10, 2))
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    given = parser.parse_args()
    print_table(
        ["algorithm", "problem", "ours", "pymoo", "ratio"],
        (
            row(name, case, given.runs, given.peer_runs)
            for name in few(given.only)
            for case in few(CASES[name])
        ),
    )
