"""On low-rank rows, any function gives what it gives on those rows written out."""

import functools

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from jax import lax

import evojax_suite as ejs
from evojax_suite.core.objective import answers_at
from evojax_suite.core.task import Task
from evojax_suite.kernels import factored

try:
    from flax import nnx
except ImportError:  # it leans on JAX's insides, and may lag behind the newest
    nnx = None

pytestmark = [pytest.mark.newest, pytest.mark.usefixtures("usual_promotion")]

RANDOM, KEY, ROWS = np.random.default_rng(0), jax.random.key(0), 6


def drawn(*shape):
    return RANDOM.normal(size=shape).astype(np.float32)


SEQUENCE, IMAGE, TOKENS = drawn(5, 8), drawn(7, 6, 4), np.array([3, 0, 3, 10])


def compare(weights, apply, scale=0.2, rank=2):
    """Returns what was written out."""
    optimizer, space = ejs.algorithms.EGGROLL(population=ROWS, rank=rank), ejs.Space.around(weights, scale)

    def loss(weights):
        outputs = jnp.concatenate([jnp.ravel(each) for each in jax.tree.leaves(apply(weights))])
        return outputs @ np.cos(np.arange(len(outputs), dtype=np.float32))

    @jax.jit
    def both():
        state = optimizer.init(0, space, 100)
        rows = optimizer.rows(state.search, state.run)
        return answers_at(Task(space=space, fun=loss), rows).value, jax.vmap(loss)(optimizer.ask(state)[0].x)

    ours, plain = map(np.asarray, both())
    assert len({*plain}) == ROWS - 1  # the first pair is the start
    np.testing.assert_allclose(ours, plain, atol=2e-5 * abs(plain).max())
    return optimizer.written_out(loss, space)


def linen(model, *inputs):
    return jax.jit(model.init)(KEY, *inputs), lambda weights: model.apply(weights, *inputs)


def split_nnx(model, use):
    graph, weights, rest = nnx.split(model, nnx.Param, ...)
    return weights, lambda weights: use(nnx.merge(graph, weights, rest, copy=True))


def split_equinox(model, use):
    weights, rest = eqx.partition(model, eqx.is_inexact_array)
    return weights, lambda weights: use(eqx.combine(weights, rest))


def recurrent(cell, first):
    return lax.scan(lambda state, x: (cell(x, state), None), first, SEQUENCE)[0]


def rngs():
    return {"rngs": nnx.Rngs(0)}


MODELS = {
    "linen dense": lambda: linen(nn.Sequential([nn.Dense(9), nn.relu, nn.Dense(3)]), SEQUENCE),
    "linen convolution": lambda: linen(
        nn.Sequential([nn.Conv(5, (3, 2), 2), nn.ConvTranspose(3, (2, 3))]), IMAGE
    ),
    "linen embedding": lambda: linen(nn.Embed(11, 4), TOKENS),
    "linen attention": lambda: linen(nn.MultiHeadDotProductAttention(2), SEQUENCE),
    "linen gru": lambda: linen(nn.RNN(nn.GRUCell(4)), SEQUENCE),
    "linen lstm": lambda: linen(nn.RNN(nn.OptimizedLSTMCell(4)), SEQUENCE),
    "nnx dense": lambda: split_nnx(nnx.Linear(8, 3, **rngs()), lambda m: m(SEQUENCE)),
    "nnx convolution": lambda: split_nnx(
        nnx.Conv(4, 6, (3, 3), feature_group_count=2, **rngs()), lambda m: m(IMAGE)
    ),
    "nnx embedding": lambda: split_nnx(nnx.Embed(11, 4, **rngs()), lambda m: m.attend(m(TOKENS))),
    "nnx attention": lambda: split_nnx(
        nnx.MultiHeadAttention(2, 8, decode=False, **rngs()), lambda m: m(SEQUENCE)
    ),
    "nnx gru": lambda: split_nnx(nnx.RNN(nnx.GRUCell(8, 4, **rngs())), lambda m: m(SEQUENCE[None])),
    "nnx lstm": lambda: split_nnx(nnx.RNN(nnx.LSTMCell(8, 4, **rngs())), lambda m: m(SEQUENCE[None])),
    "equinox dense": lambda: split_equinox(eqx.nn.MLP(8, 3, 9, 1, key=KEY), lambda m: jax.vmap(m)(SEQUENCE)),
    "equinox convolution": lambda: split_equinox(
        eqx.nn.Conv2d(7, 3, (3, 2), padding=1, dilation=2, key=KEY), lambda m: m(IMAGE)
    ),
    "equinox embedding": lambda: split_equinox(
        eqx.nn.Embedding(11, 4, key=KEY), lambda m: (jax.vmap(m)(TOKENS), m(jnp.int32(2)))
    ),
    "equinox attention": lambda: split_equinox(
        eqx.nn.MultiheadAttention(2, 8, key=KEY), lambda m: m(*[SEQUENCE] * 3)
    ),
    "equinox gru": lambda: split_equinox(eqx.nn.GRUCell(8, 4, key=KEY), lambda m: recurrent(m, jnp.zeros(4))),
    "equinox lstm": lambda: split_equinox(
        eqx.nn.LSTMCell(8, 4, key=KEY), lambda m: recurrent(m, (jnp.zeros(4),) * 2)
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_unchanged_models_share_all_their_matrices(name):
    if name.startswith("nnx") and nnx is None:
        pytest.skip("Flax NNX does not import with this JAX")
    assert all(
        "bias" in leaf for leaf in compare(*MODELS[name]())
    )  # attention has a row of them for each head


def controlled(p):
    w, x = p["w"], SEQUENCE[0, :6]
    x = jax.jit(jax.checkpoint(lambda w, x: jnp.tanh(w @ x)))(w, x)
    x = lax.cond(x[0] > 0, lambda: x @ w, lambda: -w @ x)
    w, x = lax.while_loop(lambda c: c[2] < 2, lambda c: (c[0], jnp.sin(c[0] @ c[1]), c[2] + 1), (w, x, 0))[:2]
    (w, x), ys = lax.scan(
        lambda c, layer: ((c[0], jnp.sin(c[1] @ layer @ c[0])), c[1]), (w, x), p["stack"], reverse=True
    )
    return x @ w, ys


def rearranged(p):
    w, stack, x = p["w"], p["stack"], SEQUENCE[:, :6]
    joined = jnp.concatenate([w.T / 2, jnp.ones((6, 2)), 3 * stack[1, :, ::2], jnp.flip(w, 0)], 1)
    return (
        x @ joined,
        [x @ part for part in (*jnp.split(w, [2], 1), *jnp.unstack(stack), jnp.stack([w, stack[0]]))],
        stack.reshape(18, 6) @ x.T,
        jnp.einsum("ni,abi->nab", x, w.reshape(2, 3, 6)),
        jnp.einsum("li,lij->lj", x[:3], stack),
        x[:, :2] @ lax.dynamic_slice(w, (x.argmax() % 6, 1), (2, 4)),
        jnp.take(w, jnp.array([1, 9]), 1, fill_value=0),
        stack[jnp.array([2, 0]), jnp.array([1, 5]), :4],
        jnp.einsum("bi,bij->bj", x[:2], jnp.broadcast_to(w, (2, 6, 6))),
    )


WEIGHTS = {"w": drawn(6, 6) / 3, "stack": drawn(3, 6, 6) / 3, "column": drawn(6, 1)}


@pytest.mark.parametrize("apply", [controlled, rearranged])
def test_weights_stay_shared_through_control_flow_and_rearranging(apply):
    assert compare(WEIGHTS, apply, rank=1 + (apply is rearranged)) == {}


def test_any_other_use_is_right_and_is_reported():
    def apply(p):
        changed = lax.scan(lambda w, _: (w.T, None), p["carried"], length=3)[0]
        return (
            p["w"] ** 2,
            p["stack"].ravel(),
            p["column"] ** 2,
            p["small"] @ p["large"],
            changed,
            p["uneven"][0],
        )

    weights = WEIGHTS | {
        "small": drawn(2, 3),
        "large": drawn(3, 4),
        "carried": drawn(2, 2),
        "uneven": drawn(2, 3),
    }
    scale = dict.fromkeys(weights, 0.2) | {"uneven": np.array([0.0, 0.1, 1.0], np.float32)}
    assert compare(weights, apply, scale) == {
        "w": "integer_pow",
        "stack": "reshape",
        "small": "dot_general",
        "carried": "scan",
        "uneven": "a scale for each weight",
    }
    assert ejs.algorithms.EGGROLL().written_out(jnp.sum, ejs.Space.box(np.zeros((2, 2)), 1)) == {
        "x": "bounds"
    }


def test_quantised_weights_are_written_out_and_a_guard_stays_a_guard():
    def apply(p):
        x = SEQUENCE[0, :6]
        x = lax.cond(
            x[0] > 99, lambda: lax.while_loop(lambda _: True, lambda x: x @ p["w"], x), lambda: x @ p["w"]
        )
        return x @ p["stack"].astype(jnp.float8_e4m3fn).astype(np.float32)

    assert compare(WEIGHTS, apply) == {"stack": "convert_element_type"}


@given(st.lists(st.sampled_from([1, 2, 3, 4]), min_size=2, max_size=5), st.randoms())
def test_a_reshaped_weight_holds_the_same_numbers(sizes, generator):
    def shape():
        cuts = sorted(generator.sample(range(1, len(sizes)), generator.randint(1, len(sizes) - 1)))
        return tuple(int(np.prod(part)) for part in np.split(np.array(sizes), cuts))

    old, new = shape(), shape()
    factors = [drawn(2, *np.where(np.arange(len(old)) == axis, old, 1)) for axis in range(len(old))]
    weight = factored.Factored(drawn(*old), [factors], frozenset())
    assume(len(factored._blocks(old, new)) > 1)
    expected = weight.base + functools.reduce(np.multiply, factors).sum(0)
    found = jax.jit(lambda weight: factored.reshaped(weight, new).written())(weight)
    np.testing.assert_allclose(found, expected.reshape(new), atol=1e-5)
