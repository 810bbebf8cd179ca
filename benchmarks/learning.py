"""How well networks learn under shared noise, judged on fresh data: the mean of 12 runs, and its error.

    python benchmarks/learning.py [digits] [pendulum] [large]

`digits` is the test accuracy on scikit-learn's handwritten digits (Alpaydin and Kaynak), from minibatches of
32. `pendulum` is the return of a swing-up with Gym's dynamics, beside evosax's SNES with 128 rows. `large`
has the default's low-rank rows beside its plain ones. First steps are 0.1 long.
"""

import functools
import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from common import few, machine, print_table, sized

import evojax_suite as ejs
from evojax_suite.algorithms.portfolio.auto import PlainRowsAuto

RUNS = sized(12, 2)


def perceptron(*widths):
    pairs = zip(jax.random.split(jax.random.key(1), len(widths)), itertools.pairwise(widths), strict=False)
    return [(jax.random.normal(key, shape) / shape[0] ** 0.5, jnp.zeros(shape[1])) for key, shape in pairs]


def outputs(layers, x):
    for depth, (matrix, bias) in enumerate(layers):
        x = (jnp.tanh(x) if depth else x) @ matrix + bias
    return x


def digits(*hidden):
    """The first weights, the loss and the score."""
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    is_test = np.arange(len(labels)) % 4 == 0
    (x, y), (test_x, test_y) = (map(jnp.asarray, (images[s] / 16, labels[s])) for s in (~is_test, is_test))

    def loss(layers, key):
        rows = jax.random.choice(key, len(y), (32,))
        return -jnp.sum(jax.nn.log_softmax(outputs(layers, x[rows])) * jax.nn.one_hot(y[rows], 10)) / 32

    return perceptron(64, *hidden, 10), loss, lambda w: jnp.mean(outputs(w, test_x).argmax(1) == test_y)


def pendulum(*hidden):
    def loss(layers, key):
        def step(state, _):
            angle, speed = state
            torque = 2 * jnp.tanh(outputs(layers, jnp.stack([jnp.cos(angle), jnp.sin(angle), speed]))[0])
            cost = ((angle + np.pi) % (2 * np.pi) - np.pi) ** 2 + 0.1 * speed**2 + 0.001 * torque**2
            speed = jnp.clip(speed + 0.05 * (15 * jnp.sin(angle) + 3 * torque), -8, 8)
            return (angle + 0.05 * speed, speed), cost

        angle, speed = jax.random.uniform(key, (2,), minval=-1)
        return jax.lax.scan(step, (np.pi * angle, speed), length=200)[1].sum()

    starts = jax.random.split(jax.random.key(99), 256)
    return perceptron(3, *hidden, 1), loss, lambda w: -jax.vmap(loss, (None, 0))(w, starts).mean()


def ours(algorithm, weights, loss, budget):
    space = ejs.Space.around(weights, 0.1)
    return ejs.minimize(loss, space, algorithm, budget=budget, runs=RUNS, noisy="shared").x


def snes(weights, loss, budget):
    from evosax.algorithms import SNES

    strategy = SNES(128, weights)
    params = strategy.default_params.replace(std_init=0.1)

    def generation(state, keys):
        x, state = strategy.ask(keys[0], state, params)
        return strategy.tell(keys[1], x, jax.vmap(loss, (0, None))(x, keys[2]), state, params)[0], None

    def run(key):
        keys = jax.random.split(key, (budget // 128, 3))
        return strategy.get_mean(jax.lax.scan(generation, strategy.init(key, weights, params), keys)[0])

    return jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), RUNS))


def row(solvers, task, hidden, budget=40_000):
    weights, loss, score = task(*hidden)
    scores = (jax.vmap(score)(solve(weights, loss, sized(budget, 128))) for solve in few(solvers))
    cells = (f"{each.mean():.3g} ± {each.std(ddof=1) / RUNS**0.5:.2g}" for each in scores)
    return f"{task.__name__}, {' x '.join(map(str, hidden))} units, {budget:,} evaluations", *cells


if __name__ == "__main__":
    default, plain, eggroll, openes = (
        functools.partial(ours, each) for each in ("auto", PlainRowsAuto(), "eggroll", "openes")
    )
    tables = {
        "digits": ({"`eggroll`": eggroll, "`openes`": openes, "`auto`": default}, [(digits, [32])]),
        "pendulum": ({"`auto`": default, "SNES": snes}, [(pendulum, [units]) for units in (16, 48, 64)]),
        "large": (
            {"Low-rank rows": default, "Plain rows": plain},
            [(digits, [80, 80]), (pendulum, [100, 100], 10_000)],
        ),
    }
    for part in sys.argv[1:] or few(tables):
        solvers, tasks = tables[part]
        print_table(["", *solvers], (row(solvers.values(), *task) for task in tasks))
    print(f"\n{machine()}")
