"""Programs have equal digests if, and only if, they are the same."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

from evojax_suite.engine.digest import digest

LONG = np.zeros(5_000, np.float32)
STEPS = {
    "sin": jnp.sin,
    "square": lambda x: x**2,
    "cube": lambda x: x**3,
    "add zero": lambda x: x + 0.0,
    "add minus zero": lambda x: x + -0.0,
    "add a tenth": lambda x: x + np.float32(0.1),
    "add the next float": lambda x: x + np.nextafter(np.float32(0.1), np.float32(1)),
    "x - sin": lambda x: x - jnp.sin(x),
    "sin - x": lambda x: jnp.sin(x) - x,
    "relu": jax.nn.relu,
    "sort": jnp.sort,
    "twice": lambda x: lax.fori_loop(0, 2, lambda _, y: y * 2, x),
    "thrice": lambda x: lax.fori_loop(0, 3, lambda _, y: y * 2, x),
    "branch": lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.cos, x),
    "other branch": lambda x: lax.cond(x[0] > 0, jnp.cos, jnp.sin, x),
    "set": lambda x: x.at[jnp.argmax(x)].set(1.0),
    "add at": lambda x: x.at[jnp.argmax(x)].add(1.0),
    "product": lambda x: x * jnp.dot(x, x),
    "exact product": lambda x: x * jnp.dot(x, x, precision="highest"),
    "long constant": lambda x: jax.jit(lambda y: y + jnp.sum(LONG))(x),
    "differs in its middle": lambda x: jax.jit(lambda y: y + jnp.sum(np.float32(np.arange(5_000) == 99)))(x),
    "draw": lambda x: x + jax.random.normal(jax.random.key(0), (3,)),
    "other generator": lambda x: x + jax.random.normal(jax.random.key(0, impl="rbg"), (3,)),
    "solve": lambda x: jnp.linalg.solve(jnp.diag(x), x),
    "gradient": jax.grad(lambda x: jax.checkpoint(jax.nn.softplus)(x).sum()),
}


def of(names):
    def program(x):
        for name in names:
            x = STEPS[name](x)
        return x

    return digest(jax.make_jaxpr(program)(np.zeros(3, np.float32)))


def test_near_twins_differ_and_each_holds_in_any_process():
    digests = {name: of([name]) for name in STEPS}
    assert not [name for name, found in digests.items() if found.owners]
    assert not [(a, b) for a, b in itertools.combinations(STEPS, 2) if digests[a] == digests[b]]


@given(st.lists(st.sampled_from(list(STEPS)), min_size=2, max_size=4), st.data())
def test_a_program_traced_again_is_the_same_and_in_another_order_is_not(names, data):
    shuffled = data.draw(st.permutations(names))
    assert (of(names) == of(shuffled)) == (names == shuffled)


def test_what_cannot_be_read_is_like_nothing_else():
    def printing(x):
        jax.debug.callback(print, x)

    first, second = (digest(jax.make_jaxpr(lambda x: printing(x))(1.0)) for _ in range(2))
    assert first.owners and first.text != second.text


def test_a_users_primitive_is_not_known_by_its_name():
    def named_sin():
        primitive = jax.extend.core.Primitive("sin")
        primitive.def_abstract_eval(lambda x: x)
        return digest(jax.make_jaxpr(primitive.bind)(1.0))

    assert named_sin().owners and named_sin().text != named_sin().text
