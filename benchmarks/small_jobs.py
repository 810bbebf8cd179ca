"""What one small job costs beside SciPy and pycma: whole scripts, further calls, and each evaluation.

    python benchmarks/small_jobs.py [--repeats 5]

Every figure is a median over repeats in which we and the peer take turns.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from common import DEFAULT, few, machine, print_table, sized

import evojax_suite as ejs

# The README's example with one run. Each number on the command line makes another function.
OURS = f"""
import sys, time
import jax.numpy as jnp
import evojax_suite as ejs

for weight in map(float, sys.argv[1:]):
    def loss(x):
        return jnp.sum(weight * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)

    began = time.perf_counter()
    space = ejs.Space.box(lower=jnp.full(6, -3.0), upper=4.0)
    result = ejs.minimize(loss, space, {DEFAULT!r}, budget=5_000)
    assert float(result.fun) < {sized(5, 500)}
    print(time.perf_counter() - began)
"""
# The same first call, and then what a user of a notebook might change.
EDITS = {
    "A budget of 30,000": "budget=30_000",
    "`x0`": "space=ejs.Space.box(lower=jnp.full(6, -3.0), upper=4.0, x0=0.0)",
    "`target`": "target=1e-6",
    "`record`": "record=True",
    "`known`": "known=(points, [float(loss(x)) for x in points])",
    "32 runs": "runs=32",
}
EDITED = f"""
import numpy as np
points = np.random.default_rng(0).uniform(-3, 4, (40, 6))
for edit in [{", ".join(f"dict({edit})" for edit in few(EDITS.values()))}]:
    began = time.perf_counter()
    ejs.minimize(loss, **dict(space=space, algorithm={DEFAULT!r}, budget=5_000) | edit).fun.tolist()
    print(time.perf_counter() - began)
"""
SCIPY = """
import numpy as np
from scipy.optimize import differential_evolution

def loss(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)

assert differential_evolution(loss, [(-3, 4)] * 6, maxiter=54, tol=0, polish=False, rng=0).nfev == 4_950
"""
DIM, BUDGET = 10, sized(5_000, 100)


def script(text, *arguments, cache):
    """The seconds that a new process takes, and the numbers that it prints."""
    environment = os.environ | {"EVOJAX_SUITE_CACHE": cache}
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", text, *map(str, arguments)],
        env=environment,
        check=True,
        stdout=subprocess.PIPE,
    )
    return time.perf_counter() - began, [float(word) for word in done.stdout.split()]


def scripts():
    with tempfile.TemporaryDirectory() as cache:
        first, (call, another) = script(OURS, 100, 101, cache=cache)
        later, scipy = script(OURS, 102, cache=cache)[0], script(SCIPY, cache=cache)[0]
    return first - another, later, scipy, later / scipy, call, another, another / call


def edits():
    with tempfile.TemporaryDirectory() as cache:
        return script(OURS + EDITED, 100, cache=cache)[1][1:]


class Timed:
    """Rosenbrock's function, which keeps account of its own time."""

    seconds = calls = 0

    def __call__(self, x):
        began = time.perf_counter()
        value = float(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2))
        self.calls += 1
        self.seconds += time.perf_counter() - began
        return value


def own_cost(solve, seed):
    """Microseconds for each evaluation, outside the function."""
    fun, began = Timed(), time.perf_counter()
    solve(fun, seed)
    return 1e6 * (time.perf_counter() - began - fun.seconds) / fun.calls


def ours(name):
    space = ejs.Space.box(-5.0, 5.0, dim=DIM)
    return lambda fun, seed: ejs.minimize(ejs.host(fun), space, name, budget=BUDGET, key=seed, progress=False)


def pycma(**options):
    import cma

    def solve(fun, seed):
        x0 = np.random.default_rng(seed).uniform(-4, 4, DIM)
        settings = {"maxfevals": BUDGET, "seed": seed + 1, "verbose": -9} | options
        cma.CMAEvolutionStrategy(x0, 3.0, settings).optimize(fun)

    return solve


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=sized(5, 1))
    repeats = parser.parse_args().repeats
    columns = [
        "First script, s",
        "A later one",
        "SciPy's",
        "Ratio",
        "First call, s",
        "Another function",
        "Ratio",
    ]
    if repeats:
        print_table(columns, [np.median([scripts() for _ in range(repeats)], 0).tolist()])
        print_table([*few(EDITS)], [np.median([edits() for _ in range(repeats)], 0).tolist()])

    solvers = {name: ours(name) for name in sized(("auto", "cmaes", "de"), ["de"])}
    solvers |= {"pycma": pycma(bounds=[-5, 5]), "pycma without bounds": pycma()}
    costs = np.array(
        [[own_cost(solve, seed) for solve in solvers.values()] for seed in range(2 * repeats + 8)]
    )
    costs = costs[1:]  # the first calls compile
    shares = [np.median(costs / costs[:, [peer]], 0).tolist() for peer in (-2, -1)]
    print_table(
        ["With `host`", "Microseconds an evaluation", "Of pycma's", "Of pycma's without bounds"],
        zip(solvers, np.median(costs, 0).tolist(), *shares, strict=True),
    )
    print(f"\n{machine()}")


if __name__ == "__main__":
    main()
