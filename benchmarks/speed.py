"""Evaluations a second beside evosax, pycma, pymoo, modcma and pagmo, on whatever device JAX finds.

    python benchmarks/speed.py [--runs 256] [--jax-only]

The objective is a shifted ellipsoid of condition 1e6 on [-5, 5]^D. The JAX libraries run in float32,
all runs at once, warm; ours goes through `minimize`. The other peers run in float64, a process a core,
start-up excluded. So that they never call back into Python, the C++ peers get a compiled objective:
modcma IOH's ellipsoid (BBOB f2), and pagmo its own Rosenbrock, whose errors are therefore not shown.
"""

import argparse
import functools
import multiprocessing
import time
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np
from common import cold_and_warm, machine, print_table

import evojax_suite as ejs
from evojax_suite.runner.plan import cores

jax.config.update("jax_enable_compilation_cache", False)  # and ours with it: compile times are measured too

# Algorithm, variables, population, generations: few enough that no run has converged and stopped.
ROWS = [
    ("cmaes", 10, 10, 400),
    ("cmaes", 30, 14, 400),
    ("cmaes", 30, 100, 150),
    ("cmaes", 100, 18, 100),
    ("de", 30, 100, 200),
    ("pso", 30, 100, 400),
]
SIGMA = 3.0  # ours: 0.3 of the range


def ellipsoid(dim, dtype=np.float32):
    shift = np.random.RandomState(0).uniform(-4, 4, dim).astype(dtype)
    weights = np.logspace(0, 6, dim, dtype=dtype)
    return lambda x: (weights * (x - shift) ** 2).sum(-1)


def ours(name, dim, population, generations, runs):
    # evosax's PSO: constant coefficients, and two draws a particle.
    swarm = {"draws": "particle", "inertia": 0.75, "final_inertia": None, "c1": 1.5, "c2": 2.0}
    algorithm = ejs.algorithms.make(name, population=population, **(swarm if name == "pso" else {}))
    fun, space = ellipsoid(dim), ejs.Space.box(-5.0, 5.0, dim=dim)
    result, compiling, warm = cold_and_warm(
        lambda: ejs.minimize(
            fun, space, algorithm, budget=population * generations, runs=runs, progress=False
        )
    )
    return int(result.evaluations.sum()) / warm, float(np.median(result.fun)), compiling


def evosax(name, dim, population, generations, runs):
    from evosax import algorithms

    kind = {"cmaes": algorithms.CMA_ES, "de": algorithms.DifferentialEvolution, "pso": algorithms.PSO}[name]
    strategy, fun = kind(population, jnp.zeros(dim)), ellipsoid(dim)
    settings = {
        "cmaes": {"std_init": SIGMA},
        "de": {"elitism": False, "crossover_rate": 0.9, "differential_weight": 0.5},
        "pso": {"inertia_coeff": 0.75, "cognitive_coeff": 1.5, "social_coeff": 2.0},
    }
    params = strategy.default_params.replace(**settings[name])

    def generation(state, key):
        ask_key, tell_key = jax.random.split(key)
        x, state = strategy.ask(ask_key, state, params)
        return strategy.tell(tell_key, x, fun(x), state, params)[0], None

    def run(key):
        start_key, init_key, loop_key = jax.random.split(key, 3)
        x = jax.random.uniform(start_key, (population, dim), minval=-5, maxval=5)
        state = strategy.init(init_key, *((x[0],) if name == "cmaes" else (x, fun(x))), params)
        return jax.lax.scan(generation, state, jax.random.split(loop_key, generations))[0].best_fitness

    compiled, keys = jax.jit(jax.vmap(run)), jax.random.split(jax.random.key(0), runs)
    errors, compiling, warm = cold_and_warm(lambda: compiled(keys), repeats=1)  # seconds long
    return runs * population * generations / warm, float(np.median(errors)), compiling


def pycma(name, dim, population, generations, seed):
    import cma

    fun, x0 = ellipsoid(dim, float), np.random.RandomState(seed).uniform(-5, 5, dim)
    strategy = cma.CMAEvolutionStrategy(x0, SIGMA, {"popsize": population, "seed": seed, "verbose": -9})
    for _ in range(generations):
        x = strategy.ask()
        strategy.tell(x, fun(np.array(x)).tolist())
    return population * generations, strategy.result.fbest


def pymoo(name, dim, population, generations, seed):
    from pymoo.algorithms.soo.nonconvex import de, pso
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    fun = ellipsoid(dim, float)

    class Ellipsoid(Problem):
        def _evaluate(self, x, out):
            out["F"] = fun(x)

    swarm = pso.PSO(population, w=0.75, c1=1.5, c2=2.0, adaptive=False)
    algorithm = de.DE(population, variant="DE/rand/1/bin", CR=0.9, F=0.5) if name == "de" else swarm
    result = minimize(Ellipsoid(n_var=dim, xl=-5.0, xu=5.0), algorithm, ("n_gen", generations), seed=seed)
    return result.algorithm.evaluator.n_eval, result.F[0]


def modcma(name, dim, population, generations, seed):
    import ioh
    from modcma import c_maes

    c_maes.utils.set_seed(seed)
    problem, modules = ioh.get_problem(2, 1, dim), c_maes.parameters.Modules()
    modules.active = True
    settings = c_maes.Settings(
        dim, modules, budget=population * generations, sigma0=SIGMA, lambda0=population
    )
    c_maes.ModularCMAES(c_maes.Parameters(settings)).run(problem)
    return problem.state.evaluations, problem.state.current_best.y - problem.optimum.y


def pygmo(name, dim, population, generations, seed):
    import pygmo as pg

    algorithm = {
        "cmaes": lambda: pg.cmaes(generations, sigma0=0.3, ftol=0, xtol=0, seed=seed),
        "de": lambda: pg.de(generations, F=0.5, CR=0.9, variant=7, ftol=0, xtol=0, seed=seed),
        "pso": lambda: pg.pso(generations, 0.75, 1.5, 2.0, variant=3, neighb_type=1, seed=seed),
    }[name]()
    final = pg.algorithm(algorithm).evolve(pg.population(pg.rosenbrock(dim), population, seed=seed))
    return final.problem.get_fevals(), np.nan


PEERS = {
    "cma": (pycma, {"cmaes"}),
    "pymoo": (pymoo, {"de", "pso"}),
    "modcma": (modcma, {"cmaes"}),
    "pygmo": (pygmo, {"cmaes", "de", "pso"}),
}


def for_a_second(peer, row, worker):
    """One process's evaluations a second, and its errors."""
    peer(*row[:3], 2, 1)  # imports
    began, done = time.perf_counter(), []
    while time.perf_counter() - began < 1:
        done.append(peer(*row, 1 + 1000 * worker + len(done)))
    return sum(count for count, _ in done) / (time.perf_counter() - began), [error for _, error in done]


def other_peers(rates):
    peers = {name: peer for name, peer in PEERS.items() if find_spec(name)}

    def lines(pool):
        for row in ROWS:
            cells, compiled = [], [np.nan]
            for name, (peer, algorithms) in peers.items():
                if row[0] not in algorithms:
                    cells.append("")
                    continue
                parts = pool.map(functools.partial(for_a_second, peer, row), range(cores()), chunksize=1)
                rate, error = sum(p[0] for p in parts), np.median(np.concatenate([p[1] for p in parts]))
                cells.append(f"{rate / 1e6:.3g}" + ("" if np.isnan(error) else f" ({error:.2g})"))
                compiled += [rate] if name in ("modcma", "pygmo") else []
            yield label(row), *cells, float(rates[row] / np.nanmax(compiled))

    with multiprocessing.get_context("spawn").Pool(cores()) as pool:
        print_table(["M evaluations/s (median error)", *peers, "ours / best C++"], lines(pool))


def first_call(library, runs, budget):
    """Seconds that a first call takes beyond a warm one, on the first row's problem."""
    jnp.zeros(1).block_until_ready()  # starts the backend
    if library == "evosax":
        return evosax(*ROWS[0][:3], 10, runs)[2]
    fun, space = ellipsoid(10), ejs.Space.box(-5.0, 5.0, dim=10)
    # A target ends the runs early, so that their time does not blur the difference.
    call = functools.partial(ejs.minimize, fun, space, library, budget=budget, runs=runs, target=1e7)
    return cold_and_warm(lambda: call(progress=False), repeats=1)[1]


def first_calls(most_runs):
    """Each in a new process; the median of three, taken in turn."""
    kinds = [("evosax", None), ("cmaes", 10_000), ("auto", 10_000), ("auto", 100_000)]

    def lines(pool):
        for runs in (1, most_runs):
            times = [
                [pool.apply(first_call, (name, runs, budget)) for name, budget in kinds] for _ in range(3)
            ]
            yield runs, *np.median(times, 0).tolist()

    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        columns = ["evosax's CMA-ES", "cmaes", "auto, budget 10,000", "auto, budget 100,000"]
        print_table(["Compile s, by runs", *columns], lines(pool))


def label(row):
    return f"{row[0]}, D = {row[1]}, population {row[2]}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=256)
    parser.add_argument("--jax-only", action="store_true", help="compare with evosax alone")
    arguments = parser.parse_args()
    # Before this process opens the device, since an accelerator may serve only one.
    first_calls(arguments.runs)
    print(f"\n{machine()}")
    rates, ratios = {}, []

    def lines():
        for row in ROWS:
            runs = arguments.runs // 4 if row[1] >= 100 else arguments.runs
            (rate, error, compiling), theirs = ours(*row, runs), evosax(*row, runs)
            rates[row] = rate
            ratios.extend([] if row[0] == "pso" else [rate / theirs[0]])
            yield (
                label(row),
                rate / 1e6,
                theirs[0] / 1e6,
                rate / theirs[0],
                error,
                theirs[1],
                compiling,
                theirs[2],
            )

    print_table(
        ["", "M evaluations/s", "evosax", "ratio", "median error", "evosax", "compile s", "evosax"], lines()
    )
    print(f"\nWithout PSO: geometric mean {np.exp(np.mean(np.log(ratios))):.1f}x, least {min(ratios):.1f}x")
    if not arguments.jax_only:
        other_peers(rates)


if __name__ == "__main__":
    main()
