"""`eggroll` on an unchanged Flax network: beside evosax's OpenES and plain inference, and its peak memory.

    python benchmarks/large_networks.py [speed] [memory]

`speed` has 128 rows and a perceptron of 335,000 weights. Each generation draws a minibatch that its rows
share. Inference takes as many different inputs through one set of weights. Rivals take turns, and the least
of five times counts. `memory` runs ten million weights and 1,024 rows in a new process.
"""

import multiprocessing
import resource
import sys
import time

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from common import few, machine, print_table, sized

import evojax_suite as ejs

ROWS, WIDTHS = sized((128, (128, 512, 512, 10)), (4, (4, 4, 2)))
LARGE_ROWS, LARGE_WIDTHS = sized((1_024, (1_024, 2_048, 2_048, 2_048, 10)), (4, (4, 4, 2)))


def task(widths, inputs, seed=0):
    """The first weights, and the loss of some on a minibatch of so many inputs."""
    layers = [layer for width in widths[1:] for layer in (nn.Dense(width), nn.relu)]
    model = nn.Sequential(layers[:-1])
    examples = np.random.default_rng(0).normal(size=(4_096, widths[0])).astype(np.float32)

    def loss(weights, key):
        x = jnp.asarray(examples)[jax.random.randint(key, (inputs,), 0, len(examples))]
        return jnp.mean((model.apply(weights, x) - jnp.sin(x[:, : widths[-1]])) ** 2)

    return jax.jit(model.init)(jax.random.key(seed), examples[:1]), loss


def ours(weights, loss, generations, rows=ROWS, name="eggroll"):
    space, algorithm = ejs.Space.around(weights, 0.01), ejs.algorithms.make(name, population=rows)
    return lambda: ejs.minimize(loss, space, algorithm, budget=rows * generations, noisy="shared")


def evosax(weights, loss, generations):
    from evosax.algorithms import Open_ES

    strategy = Open_ES(ROWS, weights)
    params = strategy.default_params

    def generation(state, key):
        x, state = strategy.ask(key, state, params)
        return strategy.tell(key, x, jax.vmap(loss, (0, None))(x, key), state, params)[0], None

    @jax.jit
    def run(key):
        return jax.lax.scan(
            generation, strategy.init(key, weights, params), jax.random.split(key, generations)
        )[0].mean

    return lambda: run(jax.random.key(0))


def inference(weights, loss, generations):
    @jax.jit
    def run(weights, keys):
        return jax.lax.map(lambda keys: jax.vmap(loss, (None, 0))(weights, keys), keys)

    return lambda: run(weights, jax.random.split(jax.random.key(0), (generations, ROWS)))


def speed(inputs):
    """Milliseconds for a generation's evaluations. Ours include tracing the loss, and the audits."""
    weights, loss = task(WIDTHS, inputs)
    many, some = sized((400 if inputs == 1 else 100, 6), (2, 2))
    sides = [
        (side(weights, loss, count), count)
        for side, count in ((ours, many), (evosax, some), (inference, many))
    ]
    least = np.full(3, np.inf)
    for _ in range(sized(6, 1)):
        for place, (run, count) in enumerate(sides):
            began = time.perf_counter()
            jax.block_until_ready(run())
            least[place] = min(least[place], 1e3 * (time.perf_counter() - began) / count)
    return inputs, *least, least[1] / least[0], least[0] / least[2]


def memory(_):
    weights, loss = task(LARGE_WIDTHS, 1)
    result = ours(weights, loss, 10, LARGE_ROWS)()
    count = sum(leaf.size for leaf in jax.tree.leaves(result.x))
    return f"{count:,}", LARGE_ROWS, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


if __name__ == "__main__":
    parts = sys.argv[1:] or ["speed", "memory"]
    if "memory" in parts:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print_table(["Weights", "Rows", "Peak GB of the process"], pool.imap(memory, [None]))
    if "speed" in parts:
        columns = [
            "Inputs a row",
            "Milliseconds a generation",
            "evosax",
            "Inference",
            "Lead",
            "Times inference",
        ]
        print_table(columns, map(speed, few([1, 32])))
    print(f"\n{machine()}")
