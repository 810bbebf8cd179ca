"""How good the default is on other people's problems, beside the best peers.

    python benchmarks/scoreboard.py [SUITE ...] [--solvers auto,bfgs,peer:cobyqa] [--each] [--nist FOLDER]

Without `--solvers`, each suite is run with `auto` and its usual peers. A score is a share of targets, judged
by evaluating the returned point again. `fits` needs a folder of NIST's non-linear regression files
(StRD), which the source distribution of `lmfit` also holds.
"""

import argparse
import contextlib
import dataclasses
import functools
import itertools
import time
import warnings

import numpy as np
import scipy.optimize
import scoreboard_suites as suites
from common import QUICK, few, sized

import evojax_suite as ejs


def ours(tasks, algorithm, dtype):
    """Each task's points. Tasks that differ only in their function are runs of one job."""

    def kind(task):
        return id(task) if task.constraints or task.equalities else repr(dataclasses.replace(task, **unnamed))

    unnamed = {"name": "", "fun": None, "targets": None}
    for _, (first, *others) in ((key, [*group]) for key, group in itertools.groupby(tasks, kind)):
        functions = [task.fun for task in (first, *others) for _ in range(first.runs)]
        if first.x0 is None:
            space = ejs.Space.box(first.lower, first.upper, integer=first.integer, dtype=dtype)
        else:
            space = ejs.Space.around(first.x0, first.scale, dtype=dtype)
        limits = {name: limit for name in ("constraints", "equalities") if (limit := getattr(first, name))}
        result = ejs.minimize(
            ejs.host(lambda x, run, functions=functions: functions[run](np.asarray(x, float))),
            space,
            algorithm,
            budget=first.budget,
            runs=len(functions),
            args=(ejs.per_run(np.arange(len(functions))),),
            progress=False,
            **limits,
        )
        yield from np.asarray(result.x).reshape(1 + len(others), first.runs, -1)


class Spent(Exception):
    pass


def restarted(search, task, seed):
    """The best point that a peer sees when it is begun again until the budget is spent."""
    rng, calls, best = np.random.default_rng(seed), itertools.count(), [(np.inf, np.inf), task.x0]

    def fun(x):
        if next(calls) >= task.budget:
            raise Spent
        x = np.array(x, float) if task.x0 is not None else np.clip(x, task.lower, task.upper)
        x = np.where(task.integer, np.round(x), x)
        value = np.nan_to_num(task.fun(x), nan=1e300, posinf=1e300)
        best[:] = min(best, [(task.violation(x), value), x], key=lambda pair: pair[0])
        return value

    with contextlib.suppress(Spent):
        search(task, fun, rng)
        while task.x0 is None:
            search(task, fun, rng)
    return best[1]


def local(method, options, task, fun, rng):
    """In variables of range 1, and for SLSQP with a value of about 1, without which it does much worse."""
    if task.x0 is not None:
        start = np.zeros_like(task.x0)
        scipy.optimize.minimize(
            lambda z: fun(task.x0 + task.scale * z), start, method=method, options=options
        )
        return

    def scaled(function, factor):
        return lambda z: factor * function(task.lower + z.clip(0, 1) * (task.upper - task.lower))

    limits = [{"type": "eq", "fun": scaled(task.equalities, 1)}] if task.equalities else []
    if task.constraints:
        limits.append({"type": "ineq", "fun": scaled(lambda x: task.constraints(x) + 1e-9, -1)})
    start = rng.random(len(task.lower))
    unit, box = max(1, abs(scaled(fun, 1)(start))), scipy.optimize.Bounds(0, 1)
    scipy.optimize.minimize(
        scaled(fun, 1 / unit), start, method=method, bounds=box, constraints=limits, options=options
    )


def pycma(lq, task, fun, rng):
    import cma

    options = {"verbose": -9, "verb_log": 0, "seed": int(rng.integers(1, 2**31))}
    options |= {"bounds": [task.lower, task.upper], "CMA_stds": task.upper - task.lower}
    options["integer_variables"] = np.flatnonzero(task.integer).tolist()
    search = cma.fmin_lq_surr2 if lq else cma.fmin2
    search(fun, lambda: rng.uniform(task.lower, task.upper), 0.2, options, restarts=9)


def biteopt(task, fun, rng):
    from fcmaes import bitecpp

    box = scipy.optimize.Bounds(task.lower, task.upper)
    bitecpp.minimize(fun, box, max_evaluations=task.budget - 1, rg=rng)
    raise Spent


PEERS = {
    "peer:slsqp": functools.partial(local, "SLSQP", {"ftol": 1e-12, "maxiter": 300}),
    "peer:cobyqa": functools.partial(local, "COBYQA", {"final_tr_radius": 1e-12}),
    "peer:pycma": functools.partial(pycma, False),
    "peer:lq-cma": functools.partial(pycma, True),
    "peer:biteopt": biteopt,
}
SUITES = {
    "rough-60": (suites.rough, "peer:cobyqa"),
    "bbob-300": (functools.partial(suites.bbob, 300), "peer:slsqp"),
    "bbob-2000": (functools.partial(suites.bbob, 2_000), "peer:slsqp"),
    "bbob-20000": (functools.partial(suites.bbob, 20_000), "peer:pycma"),
    "fits": (suites.fits, "peer:biteopt"),
    "smooth": (suites.smooth, "peer:cobyqa"),
    "constrained": (suites.constrained, "peer:slsqp"),
    "mixed": (suites.mixed, "peer:pycma"),
    "trajectories": (suites.trajectories, "peer:biteopt"),
    "coco-constrained": (suites.coco_constrained, "peer:slsqp"),
    "cec2011": (suites.cec2011, "peer:biteopt"),
}


def scores(tasks, solver, dtype):
    """By name: the mean share of targets or, where there are none, the median value."""
    if solver in PEERS:
        points = ([restarted(PEERS[solver], task, seed) for seed in range(task.runs)] for task in tasks)
    else:
        points = ours(tasks, solver, dtype)
    found = {}
    for task, own in zip(tasks, points, strict=True):
        values = np.array([task.value(x) for x in own])
        score = np.median(values) if task.targets is None else np.mean(values[:, None] <= task.targets)
        found.setdefault(task.name, []).append(score)
    return {name: np.mean(each) for name, each in found.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=", ".join(SUITES))
    parser.add_argument("--solvers", type=lambda text: text.split(","))
    parser.add_argument("--instances", type=int, nargs=2, metavar=("FIRST", "LAST"), help="of BBOB")
    parser.add_argument("--nist", metavar="FOLDER")
    parser.add_argument("--float32", action="store_true", help="give our algorithms float32 points")
    parser.add_argument("--each", action="store_true", help="print each problem's score")
    given = parser.parse_args()
    for suite in given.suites or [name for name in SUITES if name != "fits" or given.nist]:
        make, *peers = SUITES[suite]
        options = {"folder": given.nist} if suite == "fits" else {}
        if given.instances and suite.startswith("bbob"):
            options["instances"] = range(given.instances[0], given.instances[1] + 1)
        tasks = few(make(**options))
        if QUICK:
            tasks = [dataclasses.replace(task, budget=50, runs=1) for task in tasks]
        for solver in given.solvers or [sized("auto", "random-search"), *peers]:
            began = time.perf_counter()
            found = scores(tasks, solver, np.float32 if given.float32 else np.float64)
            mean = "" if tasks[0].targets is None else f"{np.mean([*found.values()]):.3f}"
            print(f"{suite} {solver}: {mean} ({time.perf_counter() - began:.0f} s)", flush=True)
            if given.each or not mean:
                digits = 2 if mean else 6
                print("   ", *(f"{name}={score:.{digits}g}" for name, score in found.items()), flush=True)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        main()
