"""NSGA-II on ZDT1: evaluations a second beside pymoo and pagmo, and growth with the population.

Usage: python benchmarks/pareto.py
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import pygmo
from common import cold_and_warm, few, machine, print_table, seconds, sized
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize
from pymoo.problems import get_problem

import evojax_suite as ejs
from evojax_suite.study.metrics.indicators import igd

RUNS, PEER_RUNS, GENERATIONS, REPEATS = sized((30, 5, 250, 3), (2, 1, 5, 1))


def ours(name="nsga2", population=100, runs=RUNS, generations=GENERATIONS):
    algorithm, problem = ejs.algorithms.make(name, population=population), ejs.problems.make("zdt1")
    budget = population * generations
    return list(ejs.minimize_pareto(problem, None, algorithm, budget=budget, runs=runs, progress=False).fun)


def pymoo_runs():
    stop = ("n_gen", GENERATIONS)
    return [minimize(get_problem("zdt1"), NSGA2(100), stop, seed=seed).F for seed in range(PEER_RUNS)]


def pagmo_runs():
    def run(seed):
        algorithm = pygmo.nsga2(GENERATIONS - 1, cr=0.9, eta_c=15, m=1 / 30, eta_m=20, seed=seed)
        return pygmo.algorithm(algorithm).evolve(pygmo.population(pygmo.zdt(1, 30), 100, seed=seed)).get_f()

    return [run(seed) for seed in range(PEER_RUNS)]


def speed(call):
    """Warm evaluations a second by the clock and by CPU time, and the mean IGD."""
    call()
    began = time.process_time()
    fronts, walls = zip(*(seconds(call) for _ in range(REPEATS)), strict=True)
    cpu, evaluations = (time.process_time() - began) / REPEATS, len(fronts[0]) * 100 * GENERATIONS
    reference = ejs.problems.make("zdt1").front
    return (
        evaluations / min(walls),
        evaluations / cpu,
        sum(igd(f, reference) for f in fronts[0]) / len(fronts[0]),
    )


def growth(population):
    """Compile seconds, milliseconds for a generation of one run, and the process's peak megabytes."""
    generations = GENERATIONS // 5
    _, compiling, warm = cold_and_warm(lambda: ours("nsga2", population, RUNS, generations), REPEATS)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return population, compiling, 1e3 * warm / generations / RUNS, round(peak)


def in_a_fresh_process(function, argument):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, argument).result()


if __name__ == "__main__":
    print(machine())
    # First, since a child inherits the peak memory of its parent.
    print_table(
        ["population", "compile, s", "ms a generation and run", "peak MB"],
        (in_a_fresh_process(growth, population) for population in few((100, 1000))),
    )
    calls = {
        "nsga2": ours,
        "pymoo": pymoo_runs,
        "pagmo": pagmo_runs,
        "the default": lambda: ours(sized("auto-pareto", "nsga2")),
    }
    speeds = {name: speed(call) for name, call in calls.items()}
    print_table(
        ["", "evaluations/s", "nsga2's lead", "evaluations/CPU s", "nsga2's lead", "IGD"],
        (
            [
                name,
                f"{wall:,.0f}",
                speeds["nsga2"][0] / wall,
                f"{cpu:,.0f}",
                speeds["nsga2"][1] / cpu,
                quality,
            ]
            for name, (wall, cpu, quality) in speeds.items()
        ),
    )
