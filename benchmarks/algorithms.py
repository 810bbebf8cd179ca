"""Each algorithm's speed beside the limit that its random numbers and the objective set, and growth.

    python benchmarks/algorithms.py [NAME ... | growth]

float32 and 10 variables: a shifted, rotated Rastrigin function, or ZDT1 for several objectives. The limit
is a loop, run through `minimize`, that draws one normal number a variable and evaluates 100 rows.
With 32 runs no job counts as small, so each is one fused loop.
"""

import resource
import subprocess
import sys

from common import cold_and_warm, few, machine, print_table, sized

import evojax_suite as ejs
from evojax_suite.extend import Optimizer, random


class Limit(Optimizer):
    def start(self, key, run):
        return self.propose(key, (), run)

    def propose(self, key, state, run):
        return state, random.normal(key, (100, run.space.dim), run.space.dtype)

    def update(self, key, state, told, run):
        return state


def measure(algorithm, dim=10, budget=10_000, runs=32, repeats=1):
    """Evaluations a second, compile seconds and warm seconds."""
    budget, runs = sized((budget, runs), (500, 2))
    if algorithm.multi:
        minimize, problem = ejs.minimize_pareto, ejs.problems.make("zdt1", dim=dim)
    else:
        minimize, problem = ejs.minimize, ejs.problems.make("rastrigin", dim=dim, instance=1, rotate=True)
    result, compiling, warm = cold_and_warm(
        lambda: minimize(problem, algorithm=algorithm, budget=budget, runs=runs, progress=False), repeats
    )
    return int(result.evaluations.sum()) / warm, compiling, warm


def speeds(names):
    limit = measure(Limit(), budget=100_000, repeats=3)[0]
    yield "limit", limit / 1e6, "", ""
    for name in names:
        rate, compiling, _ = measure(ejs.algorithms.make(name))
        yield name, rate / 1e6, f"{rate / limit:.1%}", round(compiling, 1)


def growth():
    """Each size in a process of its own, so that its peak memory is its own."""
    for name in few(("de", "ipop-cmaes")):
        for sizes in few(((10, 10_000, 64), (10, 10_000, 640), (100, 10_000, 64), (10, 100_000, 64))):
            command = [sys.executable, __file__, "size", name, *map(str, sizes)]
            yield (
                name,
                *sizes,
                *subprocess.run(command, capture_output=True, text=True, check=True).stdout.split(),
            )


if __name__ == "__main__":
    if sys.argv[1:2] == ["size"]:
        warm = measure(ejs.algorithms.make(sys.argv[2]), *map(int, sys.argv[3:]))[2]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // (
            2**20 if sys.platform == "darwin" else 2**10
        )
        print(f"{warm:.3g} {peak}")
    elif sys.argv[1:] == ["growth"]:
        print(machine())
        print_table(["", "variables", "budget", "runs", "seconds", "peak MB"], growth())
    else:
        print(machine())
        names = sys.argv[1:] or sized(ejs.algorithms.names() + ejs.algorithms.names(multi=True), ["de"])
        print_table(["", "M evaluations/s", "of the limit", "compile s"], speeds(names))
