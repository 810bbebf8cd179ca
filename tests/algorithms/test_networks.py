"""Models of Equinox and Flax as spaces, and the default on many noisy variables."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_suite as ejs

pytestmark = pytest.mark.usefixtures("usual_promotion")

INPUTS = np.random.default_rng(0).normal(size=(20, 3)).astype(np.float32)
OUTPUTS = INPUTS @ np.array([[1, -2], [0.5, 0], [2, 1]], np.float32)


def loss(model):
    return jnp.mean((jax.vmap(model)(INPUTS) - OUTPUTS) ** 2)


def plateau(x, level):
    return 0 * x[0] + level


def noisy_plateau(x, key):
    return plateau(x, jax.random.normal(key))


def test_an_equinox_model_is_split_as_the_error_says():
    model = eqx.nn.MLP(3, 2, 4, 0, key=jax.random.key(0))
    for whole in (model, {"layers": [eqx.nn.Dropout()]}):
        with pytest.raises(TypeError, match=r"is no weight.*eqx\.partition"):
            ejs.Space.around(whole)
    weights, rest = eqx.partition(model, eqx.is_inexact_array)
    result = ejs.minimize(
        lambda x: loss(eqx.combine(x, rest)), ejs.Space.around(weights), "snes", budget=4_000
    )
    assert loss(eqx.combine(result.x, rest)) < 1e-6


def test_a_flax_model_is_split_as_the_error_says():
    nnx = pytest.importorskip("flax.nnx")
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(3, 2, rngs=rngs), nnx.Dropout(0.0, rngs=rngs))
    with pytest.raises(TypeError, match=r"is no weight.*nnx\.split"):
        ejs.Space.around(model)
    graph, weights, rest = nnx.split(model, nnx.Param, ...)
    result = ejs.minimize(
        lambda x: loss(nnx.merge(graph, x, rest, copy=True)), ejs.Space.around(weights), "snes", budget=4_000
    )
    assert loss(nnx.merge(graph, result.x, rest)) < 1e-6


@pytest.mark.parametrize("budget", [5_000, 20_000])
def test_the_default_fits_500_weights_from_minibatches(budget):
    """The expected loss is about the squared distance from the true weights, and 5 at the start."""
    true = np.full(500, 0.1, np.float32)
    inputs = jax.random.normal(jax.random.key(0), (8_192, 500))

    def minibatch(weights, key):
        return jnp.mean(jax.random.choice(key, inputs @ (weights - true), (256,)) ** 2)

    result = ejs.minimize(
        minibatch, ejs.Space.around(0 * true, 0.02), budget=budget, noisy="shared", record="sigma"
    )
    assert np.sum((result.x - true) ** 2) < (2.5 if budget == 5_000 else 0.5)
    assert result.history["sigma"].max() < 0.1


@pytest.mark.newest
@pytest.mark.parametrize("budget", [3_000, 4_000, 5_000, 6_000, 8_000])
def test_the_default_lengthens_its_steps_on_a_plateau(budget):
    """Each budget has its own number of live rows, and so its own rounding."""
    space = ejs.Space.around(np.zeros(163, np.float32), 0.1)
    result = ejs.minimize(noisy_plateau, space, budget=budget, runs=4, noisy="shared", record="sigma")
    assert result.history["sigma"].max() > 1


@pytest.mark.newest
@pytest.mark.parametrize("algorithm", [ejs.algorithms.PGPE, ejs.algorithms.ARS])
def test_a_normalised_gradient_does_not_turn_rounding_into_steps_when_all_rows_tie(algorithm):
    space, levels = ejs.Space.around(np.zeros(7, np.float32), 0.1), ejs.per_run(np.array([200.3, np.nan]))
    result = ejs.minimize(
        plateau, space, algorithm(population=22), budget=440, runs=2, args=(levels,), record="mean"
    )
    assert not np.any(result.history["mean"])


def test_the_default_travels_far_on_a_slope_that_each_generation_sees_differently():
    """As with episodes from random starts, the common slope is too faint to lengthen the steps in time."""

    def episode(x, key):
        return x @ (0.1 + jax.random.normal(key, x.shape))

    space = ejs.Space.around(np.zeros(300, np.float32), 0.1)
    result = ejs.minimize(episode, space, budget=20_000, runs=4, noisy="shared")
    assert np.mean(result.x) < -0.45  # -0.3 at the usual learning rate
