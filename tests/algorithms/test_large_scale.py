"""The strategies whose memory is linear in the number of variables."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import evojax_suite as ejs

RNG = np.random.default_rng(0)
LAYER = {"w": np.zeros((999, 100), np.float32), "b": np.zeros(100, np.float32)}
INPUTS = RNG.normal(size=(1, 999)).astype(np.float32) / 999**0.5
OUTPUTS = RNG.normal(size=(1, 100)).astype(np.float32)


def loss(layer):
    return jnp.mean((INPUTS @ layer["w"] + layer["b"][None] - OUTPUTS) ** 2)


def largest_array(optimizer, space, fun):
    """The most elements that any value has in the program for a start and a step."""
    text = str(jax.make_jaxpr(lambda: optimizer.step(optimizer.init(0, space, 1_000), fun))())
    return max(math.prod(map(int, shape.split(","))) for shape in re.findall(r"\w\[([\d,]+)\]", text))


@pytest.mark.parametrize(
    ("optimizer", "population"),
    [(ejs.algorithms.SepCMAES(), 38), (ejs.algorithms.OpenES(optimizer=optax.sgd(0.5)), 32)],
    ids=["sep-cmaes", "openes"],
)
@pytest.mark.optimised
def test_improves_a_pytree_of_100_000_parameters_in_linear_memory(optimizer, population):
    """The luckiest of as many blind samples gains under 5%."""
    space = ejs.Space.around(LAYER, scale=0.05)
    assert largest_array(optimizer, space, loss) == population * 100_000
    result = ejs.minimize(loss, space, optimizer, budget=800)
    assert result.fun < 0.8 * loss(LAYER)
    assert result.x["w"].shape == (999, 100)


@pytest.mark.optimised
def test_fcmaes_runs_in_10_000_dimensions_without_a_matrix():
    def sphere(x):
        return jnp.sum((x - 1) ** 2)

    space = ejs.Space.around(np.zeros(10_000, np.float32), scale=0.01)
    assert largest_array(ejs.algorithms.FCMAES(), space, sphere) == 31 * 10_000
    assert ejs.minimize(sphere, space, "fcmaes", budget=3_000).fun < 9_900


@pytest.mark.parametrize(("name", "rotated"), [("sep-cmaes", False), ("fcmaes", True)])
def test_learns_the_shape_that_it_can_represent(name, rotated):
    """Isotropic steps would need hundreds of thousands of evaluations for either."""
    axis = np.full(20, 20**-0.5, np.float32)

    def fun(x):
        z = x - jnp.linspace(-2, 3, 20)
        along = jnp.sum(z * axis)
        cigar = along**2 + 1e4 * jnp.sum((z - along * axis) ** 2)
        return cigar if rotated else jnp.sum(jnp.logspace(0, 6, 20) * z**2)

    result = ejs.minimize(fun, ejs.Space.box(-5.0, 5.0, dim=20), name, budget=12_000, runs=3)
    assert np.median(result.fun) < 1e-4


@pytest.mark.usefixtures("usual_promotion")
@pytest.mark.independent("openes")
def test_openes_hands_its_optimizer_the_gradient_as_a_pytree():
    slope = np.array([3.0, -4.0], np.float32)
    only_w = optax.multi_transform(
        {"on": optax.sgd(1.0), "off": optax.set_to_zero()}, {"w": "on", "b": "off"}
    )
    optimizer = ejs.algorithms.OpenES(population=2_000, optimizer=only_w)
    state = optimizer.init(0, ejs.Space.around({"w": np.zeros(2, np.float32), "b": 1.0}), 10_000)
    batch, _ = optimizer.ask(state)
    np.testing.assert_array_equal(batch.x["w"][:1_000], -batch.x["w"][1_000:])
    state = optimizer.tell(state, batch.x["w"] @ slope)
    mean = optimizer.traces(state.search, state.run)["mean"]
    # On a slope the centred rank is Φ(z) - 1/2, and E[z Φ(z)] = 1 / (2 √π).
    np.testing.assert_allclose(mean["w"], -slope / 5 / (2 * np.sqrt(np.pi)), atol=0.025)
    assert mean["b"] == 1


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"population": 5}, ValueError, "even"),
        ({"optimizer": optax.adam}, TypeError, "optax.adam"),
        ({"optimizer": optax.adam(0.1), "learning_rate": 0.1}, ValueError, "learning_rate"),
    ],
)
def test_openes_refuses(options, error, message):
    with pytest.raises(error, match=message):
        ejs.algorithms.OpenES(**options)
