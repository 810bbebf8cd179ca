"""`least_squares` beside SciPy's and DFO-LS: global fits, costly ones, and many at once.

    python benchmarks/fits.py [nist] [more-wild] [many] [--nist FOLDER] [--algorithms auto,gauss-newton]

`nist` needs the folder that scoreboard.py describes. Moré and Wild's problems are optimagic's.
"""

import argparse
import contextlib
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scoreboard_suites as suites
from common import few, machine, print_table, seconds, sized

import evojax_suite as ejs

RUNS, DATA_SETS = 16, sized(256, 2)


class Spent(Exception):
    pass


def least_seen(search, residuals, budget):
    """The least sum of squares that `search(residuals)` meets within so many calls."""
    sums = []

    def counted(x):
        if len(sums) == budget:
            raise Spent
        values = np.clip(np.nan_to_num(residuals(np.array(x)), nan=1e100), -1e100, 1e100)
        sums.append(values @ values)
        return values

    with contextlib.suppress(Spent):
        search(counted)
    return min(sums)


def nist(algorithms, folder):
    """The share of runs that reach the certified sum in 1,000 D calls, and the worst of their deviations."""

    def restarted(task, rng):
        def search(residuals):
            while True:
                with contextlib.suppress(ValueError, np.linalg.LinAlgError):
                    options = {"bounds": (task.lower, task.upper), "x_scale": "jac", "ftol": 1e-10}
                    scipy.optimize.least_squares(residuals, rng.uniform(task.lower, task.upper), **options)

        return search

    def row(task, residuals, certified):
        budget, space = 1_000 * len(task.lower), ejs.Space.box(task.lower, task.upper, dtype=np.float64)
        cells = []
        for name in algorithms:
            fit = jax.device_get(
                ejs.least_squares(ejs.host(residuals), space, name, budget=budget, runs=RUNS)
            )
            solved = fit.fun <= task.targets[0]
            # Terms that can be swapped come in any order.
            ours = np.take_along_axis(fit.x_std, np.argsort(abs(fit.x)), 1)[solved]
            errors = abs(ours / certified[1, np.argsort(abs(certified[0]))] - 1)
            cells += [solved.mean(), errors.max(initial=0)]
        searches = (restarted(task, np.random.default_rng(seed)) for seed in range(RUNS))
        return (
            task.name,
            *cells,
            np.mean([least_seen(each, residuals, budget) <= task.targets[0] for each in searches]),
        )

    def rows():
        table = []
        for problem in suites.nist(folder):
            table.append(row(*problem))
            yield table[-1]
        columns = np.array([cells[1:] for cells in table])
        yield "Mean, or worst", *np.where(np.arange(columns.shape[1]) % 2, columns.max(0), columns.mean(0))

    names = [column for name in algorithms for column in (name, "its deviations' error")]
    print_table(["Data", *names, "SciPy, restarted"], rows())


def more_wild(algorithms):
    """How many are solved to 1e-5 of the first gap in 10 (D + 1) calls, from their own start."""
    import dfols
    from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS

    def ours(name, scale):
        def search(residuals, x0, budget):
            ejs.least_squares(
                ejs.host(residuals), ejs.Space.around(x0, scale(x0), dtype=np.float64), name, budget=budget
            )

        return search

    solvers = {
        "DFO-LS": lambda residuals, x0, budget: dfols.solve(residuals, x0, maxfun=budget, do_logging=False),
        "SciPy": lambda residuals, x0, budget: scipy.optimize.least_squares(residuals, x0),
    }
    for name in algorithms:
        solvers[name] = ours(name, lambda x0: 1.0)
        solvers[f"{name}, with a scale of 0.3 max(abs(x0), 1)"] = ours(
            name, lambda x0: 0.3 * np.maximum(abs(x0), 1)
        )

    def is_solved(solver, problem):
        x0, residuals, best = (
            np.array(problem["start_x"], float),
            problem["fun"],
            problem["solution_criterion"],
        )
        budget = 10 * (len(x0) + 1)
        found = least_seen(lambda counted: solver(counted, x0, budget), residuals, budget)
        return found <= best + 1e-5 * (np.sum(residuals(x0) ** 2) - best)

    problems = few(each for each in MORE_WILD_PROBLEMS.values() if len(each["start_x"]) <= 12)
    counts = ((name, sum(is_solved(solver, each) for each in problems)) for name, solver in solvers.items())
    print_table(["Solver", f"Solved of {len(problems)}"], counts)


def many(algorithms):
    """Decays with an offset, at 50 times, in float64 from one start. Each solver's best of five turns."""
    rng, times = np.random.default_rng(0), np.linspace(0, 5, 50)
    lower, upper, x0 = np.array([0, 0, -5.0]), np.array([10, 5, 5.0]), np.array([1, 1, 0.0])

    def model(xp, p):
        return p[0] * xp.exp(-p[1] * times) + p[2]

    def residuals(p, y):
        return model(jnp, p) - y

    truths = rng.uniform([1, 0.3, -1], [5, 2, 1], (DATA_SETS, 3))
    data = np.array([model(np, p) + rng.normal(0, 0.05, len(times)) for p in truths])

    def in_a_loop():
        fits = (
            scipy.optimize.least_squares(lambda p, y=y: model(np, p) - y, x0, bounds=(lower, upper))
            for y in data
        )
        return np.array([2 * fit.cost for fit in fits])

    def ours(name, budget):
        space = ejs.Space.box(lower, upper, x0=x0)
        return lambda: (
            ejs.least_squares(
                residuals, space, name, budget=budget, runs=len(data), args=(ejs.per_run(data),)
            ).fun
        )

    calls = {"SciPy in a loop": in_a_loop}
    calls |= {
        f"{name}, {budget} evaluations": ours(name, budget)
        for name in algorithms
        for budget in few((60, 100, 300))
    }
    if "gauss-newton" in algorithms:
        local = ejs.algorithms.GaussNewton(restarts=False)
        calls["gauss-newton without restarts, until it converges"] = ours(local, 300)
    with jax.enable_x64(True):
        sums = {name: np.asarray(call()) for name, call in calls.items()}
        spent = np.min([[seconds(call)[1] for call in calls.values()] for _ in few(range(5))], 0)
    rows = (
        (name, 1_000 * own, spent[0] / own, int(np.sum(sums[name] <= sums["SciPy in a loop"] * (1 + 1e-6))))
        for name, own in zip(calls, spent, strict=True)
    )
    print_table(
        [f"{len(data)} data sets", "ms, warm", "Times SciPy's speed", "Fits as good as SciPy's"], rows
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", default=["nist", "more-wild", "many"])
    parser.add_argument("--nist", metavar="FOLDER")
    parser.add_argument(
        "--algorithms", type=lambda text: text.split(","), default=sized(["auto", "gauss-newton"], ["de"])
    )
    given = parser.parse_args()
    print(machine())
    if "nist" in given.tables and given.nist:
        nist(given.algorithms, given.nist)
    if "more-wild" in given.tables:
        more_wild(given.algorithms)
    if "many" in given.tables:
        many(given.algorithms)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        main()
