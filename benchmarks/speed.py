"""Evaluations a second beside evosax, EvoX, pycma, pymoo, modcma and pagmo, on whatever device JAX finds.

    python benchmarks/speed.py [--runs 256] [--jax-only] [--skip-default]

The objective is a shifted ellipsoid of condition 1e6 on [-5, 5]^D. The batched libraries run in float32,
all runs at once, warm; ours goes through `minimize`. The other peers run in float64, a process a core,
start-up excluded. So that they never call back into Python, the C++ peers get a compiled objective:
modcma IOH's ellipsoid (BBOB f2), and pagmo its own Rosenbrock, whose errors are therefore not shown.
"""

import argparse
import functools
import multiprocessing
import os
import sys
import time
from importlib.util import find_spec
from statistics import geometric_mean

import jax
import jax.numpy as jnp
import numpy as np
from common import DEFAULT, QUICK, cold_and_warm, few, machine, print_table, seconds, sized

import evojax_suite as ejs
from evojax_suite.engine.plan import cores

# Algorithm, variables, population, generations: few enough that no run has converged and stopped.
ROWS = [
    ("cmaes", 10, 10, 400),
    ("cmaes", 30, 14, 400),
    ("cmaes", 30, 100, 150),
    ("cmaes", 100, 18, 100),
    ("de", 30, 100, 200),
    ("pso", 30, 100, 400),
]
if QUICK:
    ROWS = [("cmaes", 4, 8, 5), ("de", 4, 8, 5)]
SIGMA = 3.0  # ours: 0.3 of the range


def ellipsoid_data(dim, dtype=np.float32):
    return np.random.RandomState(0).uniform(-4, 4, dim).astype(dtype), np.logspace(0, 6, dim, dtype=dtype)


def ellipsoid(dim, dtype=np.float32):
    shift, weights = ellipsoid_data(dim, dtype)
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


def evox(name, dim, population, generations, runs):
    """The faster of its eager and compiled loops. Its own wrapper for many runs gives all the same draws."""
    import torch
    from evox import algorithms, core, workflows
    from evox.problems.hpo_wrapper import HPOFitnessMonitor

    shift, weights = map(torch.tensor, ellipsoid_data(dim))

    class Ellipsoid(core.Problem):
        def evaluate(self, x):
            return (weights * (x - shift) ** 2).sum(-1)

    def workflow():
        high = torch.full((dim,), 5.0)
        algorithm = {
            "cmaes": lambda: algorithms.CMAES(high * (2 * torch.rand(dim) - 1), SIGMA, population),
            "de": lambda: algorithms.DE(population, -high, high),
            "pso": lambda: algorithms.PSO(population, -high, high, 0.75, 1.5, 2.0),
        }[name]()
        return workflows.StdWorkflow(algorithm, Ellipsoid(), HPOFitnessMonitor())

    torch.manual_seed(0)
    each = [workflow() for _ in range(runs)]
    parameters, buffers = torch.func.stack_module_state(each)
    first, eager = (
        core.vmap(core.use_state(method), randomness="different")
        for method in (each[0].init_step, each[0].step)
    )

    @torch.no_grad()
    def run(step, generations=generations):
        state = first(parameters | buffers)
        for _ in range(generations - 1):
            state = step(state)
        return state["monitor.best_fitness"].numpy()

    found = []
    for step in (eager, core.compile(eager, fullgraph=True)):
        try:
            compiling = seconds(functools.partial(run, step, 4))[1]
        except torch._dynamo.exc.TorchDynamoException as error:
            print(f"EvoX's {name} does not compile: {type(error).__name__}", file=sys.stderr)
            continue
        errors, warm = min(
            (seconds(functools.partial(run, step)) for _ in range(2)), key=lambda timed: timed[1]
        )
        found.append((runs * population * generations / warm, float(np.median(errors)), compiling))
    return max(found)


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
    while time.perf_counter() - began < sized(1, 0.01):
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

    # With a process on every core, the peers' BLAS threads would fight, and slow pycma up to 30-fold.
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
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
    kinds = {
        "evosax's CMA-ES": ("evosax", None),
        "cmaes": ("cmaes", 10_000),
        "auto, budget 10,000": ("auto", 10_000),
        "auto, budget 100,000": ("auto", 100_000),
    }
    kinds = dict(few(kinds.items(), 2))

    def lines(pool):
        for runs in few((1, most_runs)):
            times = [
                [pool.apply(first_call, (name, runs, budget)) for name, budget in kinds.values()]
                for _ in few(range(3))
            ]
            yield runs, *np.median(times, 0).tolist()

    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        print_table(["Compile s, by runs", *kinds], lines(pool))


def label(row):
    return f"{row[0]}, D = {row[1]}, population {row[2]}"


def batched_peers(most_runs):
    """Prints their table, and returns our speed on each row."""
    peers = {name: peer for name, peer in {"evosax": evosax, "evox": evox}.items() if find_spec(name)}
    rates, leads = {}, {"evosax": [], "the fastest batched peer": []}

    def lines():
        for row in ROWS:
            runs = most_runs // 4 if row[1] >= 100 else most_runs
            first = ours(*row, runs)
            # A peer takes minutes, in which a machine's speed drifts, so ours is timed straight after each.
            theirs, beside = zip(
                *((peer(*row, runs), ours(*row, runs)[0]) for peer in peers.values()), strict=True
            )
            ratios = [rate / peer[0] for peer, rate in zip(theirs, beside, strict=True)]
            lead, rates[row] = min(zip(ratios, beside, strict=True))
            own = rates[row], *first[1:]
            if row[0] != "pso":
                leads["evosax"].append(ratios[0])
                leads["the fastest batched peer"].append(lead)
            cells = (f"{rate / 1e6:.3g} ({error:.2g}; {wait:.1f})" for rate, error, wait in (own, *theirs))
            yield label(row), *cells, lead

    print_table(["M evaluations/s (median error; compile s)", "ours", *peers, "lead"], lines())
    for peer, ratios in leads.items():
        print(
            f"Over {peer}, PSO aside: geometric mean {geometric_mean(ratios):.1f}x, least {min(ratios):.1f}x"
        )
    return rates


def the_default(runs):
    fun, space = ellipsoid(10), ejs.Space.box(-5.0, 5.0, dim=10)
    call = functools.partial(ejs.minimize, fun, space, DEFAULT, budget=20_000, runs=runs, progress=False)
    rate, theirs = runs * 20_000 / cold_and_warm(call, repeats=1)[2], evosax(*ROWS[0], runs)[0]
    print(f"\nauto, budget 20,000: {rate / 1e6:.3g} M evaluations/s, {rate / theirs:.2g}x evosax's CMA-ES")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=sized(256, 2))
    parser.add_argument("--jax-only", action="store_true", help="compare with the batched libraries alone")
    parser.add_argument("--skip-default", action="store_true", help="leave out auto and the first calls")
    arguments = parser.parse_args()
    if not arguments.skip_default:
        first_calls(arguments.runs)  # before this process opens the device: an accelerator may serve only one
    print(f"\n{machine()}")
    rates = batched_peers(arguments.runs)
    if not arguments.skip_default:
        the_default(arguments.runs)
    if not arguments.jax_only:
        other_peers(rates)


if __name__ == "__main__":
    main()
