"""The speed of AutoV's design loop, beside the same inner loop in plain jax.numpy and jax.random.

python benchmarks/design.py [--generations 160]
"""

import argparse
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from common import cold_and_warm, machine, print_table, seconds, sized

import evojax_suite as ejs
from evojax_suite.engine.plan import cores

CANDIDATES, RUNS, POPULATION, BUDGET = sized((40, 3, 100, 10_000), (4, 3, 10, 50))
DIM, EDGE = 30, 5.12
PAPER = 100 * 9 * 1000 * 10_000
PROBLEM = ejs.problems.make("rastrigin", DIM, instance=1)


def plain_run(key, matrix):
    """Algorithm 2, with the usual savings: one normal draw a variable, and tournaments by rank."""

    def rastrigin(x):
        z = x - PROBLEM.optimum_x
        return jnp.sum(z**2 - 10 * jnp.cos(2 * jnp.pi * z) + 10, axis=1)

    def generation(state, key):
        x, values = state
        mating_key, set_key, step_key = jax.random.split(key, 3)
        first, second = x[jax.random.randint(mating_key, (2, 2, POPULATION), 0, POPULATION).min(0)]
        edges = jnp.cumsum(matrix[:, 3]) / matrix[:, 3].sum()
        chosen = matrix[(jax.random.uniform(set_key, (*x.shape, 1)) > edges[:-1]).sum(-1)]
        span, mu, sigma = chosen[..., 0], chosen[..., 1], chosen[..., 2]
        deviation = jnp.sqrt((sigma * (second - first)) ** 2 + (span * 2 * EDGE) ** 2)
        children = first + mu * (second - first) + deviation * jax.random.normal(step_key, x.shape)
        children = jnp.clip(children, -EDGE, EDGE)
        return fittest(jnp.concatenate([x, children]), jnp.concatenate([values, rastrigin(children)])), None

    def fittest(x, values):
        order = jnp.argsort(values)[:POPULATION]
        return x[order], values[order]

    keys = jax.random.split(key, BUDGET // POPULATION)
    x = jax.random.uniform(keys[0], (POPULATION, DIM), minval=-EDGE, maxval=EDGE)
    return jax.lax.scan(generation, fittest(x, rastrigin(x)), keys[1:])[0][1][0]


def plain(threads):
    """One generation's runs, as one vmap or split over threads."""
    matrix = ejs.algorithms.AutoV().operator.matrix
    keys = jnp.array_split(jax.random.split(jax.random.key(0), CANDIDATES * RUNS), threads)
    run = jax.jit(jax.vmap(plain_run))
    with ThreadPoolExecutor(threads) as pool:

        def call():
            return np.concatenate(
                [*pool.map(lambda part: np.asarray(run(part, np.stack([matrix] * len(part)))), keys)]
            )

        values, _, warm = cold_and_warm(call, repeats=2)
    return CANDIDATES * RUNS * BUDGET / warm, float(np.median(values))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--generations", type=int, default=sized(160, 1))
    generations = parser.parse_args().generations
    print(machine())

    def design(generations):
        sizes = {"candidates": CANDIDATES, "runs": RUNS, "population": POPULATION, "budget": BUDGET}
        return ejs.design.design_operator(PROBLEM, generations=generations, **sizes)

    found, whole = seconds(lambda: design(generations))
    # The first generation and the two re-scorings each cost as much as any other.
    ours = (6 + 3) * CANDIDATES * RUNS * BUDGET / min(seconds(lambda: design(6))[1] for _ in range(2))
    rows = [("design_operator", ours, float(np.median(found.default_fun)))]
    rows += [("plain, one vmap", *plain(1)), ("plain, a thread a core", *plain(cores()))]
    print_table(
        ["code", "million inner evaluations a second", "design_operator's lead", "default operator's median"],
        [(name, rate / 1e6, ours / rate, median) for name, rate, median in rows],
    )
    print(f"\n{CANDIDATES} x {RUNS} x {generations}: {whole:.0f} s with compiling")
    print(f"The paper's 100 x 9 x 1000, projected: {PAPER / ours / 60:.0f} min")


if __name__ == "__main__":
    main()
