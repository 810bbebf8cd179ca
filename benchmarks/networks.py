"""The strategies for many variables beside evosax's at equal settings, and the default at a network's size.

    python benchmarks/networks.py [peers] [sizes]

`peers` minimises a shifted ellipsoid of condition 100 in 1,000 variables: 16 runs of 300 generations of 64,
in float32, from a deviation of 0.1. `sizes` runs the noisy default, each size in a new process.
"""

import multiprocessing
import resource
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import cold_and_warm, few, machine, print_table, sized

import evojax_suite as ejs

DIM, GENERATIONS, RUNS = sized((1_000, 300, 16), (10, 3, 2))
POPULATION, SIGMA = 64, 0.1
CENTRE = np.random.default_rng(0).uniform(-1, 1, DIM).astype(np.float32)
WEIGHTS = np.logspace(0, 2, DIM, dtype=np.float32)
ADAM = optax.adam(0.03)


def ellipsoid(x):
    return (WEIGHTS * (x - CENTRE) ** 2).sum(-1)


def ours(name):
    options = {"pgpe": {"optimizer": ADAM}, "ars": {"optimizer": ADAM, "decay": 1.0}}.get(name, {})
    algorithm, space = (
        ejs.algorithms.make(name, population=POPULATION, **options),
        ejs.Space.around(0 * CENTRE, SIGMA),
    )
    return lambda: ejs.minimize(ellipsoid, space, algorithm, budget=POPULATION * GENERATIONS, runs=RUNS).fun


def evosax(name):
    from evosax import algorithms

    kind, options = {
        "snes": (algorithms.SNES, {}),
        "pgpe": (algorithms.PGPE, {"optimizer": ADAM}),
        "crfmnes": (algorithms.CR_FM_NES, {}),
        "ars": (algorithms.ARS, {"optimizer": ADAM, "std_schedule": optax.constant_schedule(SIGMA)}),
    }[name]
    strategy = kind(POPULATION, jnp.zeros(DIM), **options)
    params = strategy.default_params.replace(std_init=SIGMA)

    def generation(state, key):
        x, state = strategy.ask(key, state, params)
        return strategy.tell(key, x, ellipsoid(x), state, params)[0], None

    @jax.jit
    @jax.vmap
    def run(key):
        state = strategy.init(key, jnp.zeros(DIM), params)
        return jax.lax.scan(generation, state, jax.random.split(key, GENERATIONS))[0].best_fitness

    return lambda: run(jax.random.split(jax.random.key(0), RUNS))


def beside_evosax(name):
    (values, _, seconds), (theirs, _, their_seconds) = (
        cold_and_warm(side(name), 2) for side in (ours, evosax)
    )
    rates = [RUNS * POPULATION * GENERATIONS / time / 1e3 for time in (seconds, their_seconds)]
    return name, *rates, rates[0] / rates[1], float(np.median(values)), float(np.median(theirs))


def at_size(weights):
    def fun(x, key):
        return jnp.mean((x - 0.1) ** 2) + 0.01 * jax.random.normal(key)

    space, optimizer = ejs.Space.around(np.zeros(weights, np.float32), 0.02), ejs.algorithms.Auto()
    rows = len(jax.eval_shape(lambda: optimizer.init(0, space, 10**6, noisy=True)).x)

    # A small budget would leave most rows dead, so a callback ends the run.
    def stop(so_far):
        return so_far.evaluations >= sized(20, 1) * rows

    result, _, seconds = cold_and_warm(
        lambda: ejs.minimize(fun, space, budget=10**5, noisy="shared", callback=stop), 1
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return f"{weights:,}", rows, 1e3 * seconds / int(result.evaluations), peak


if __name__ == "__main__":
    parts = sys.argv[1:] or ["peers", "sizes"]
    if "sizes" in parts:
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            columns = ["Weights", "Rows", "Milliseconds an evaluation", "Peak GB"]
            print_table(columns, pool.imap(at_size, sized([10**5, 10**6], [300])))
    if "peers" in parts:
        columns = ["", "Thousand evaluations/s", "evosax", "Ratio", "Median value", "evosax"]
        print_table(columns, map(beside_evosax, few(["snes", "pgpe", "crfmnes", "ars"])))
    print(f"\n{machine()}")
