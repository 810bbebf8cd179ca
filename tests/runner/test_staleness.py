"""A result is always that of the function as it is now, and what has not changed is not compiled again."""

import dataclasses
import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import evojax_suite as ejs
from evojax_suite.extend import Population

SPACE, DE = ejs.Space.box(-5, 5, dim=2), ejs.algorithms.DE(population=20)
SHIFT = 1.0


def solve(fun, *args, algorithm=DE, **keywords):
    return jax.device_get(ejs.minimize(fun, SPACE, algorithm, **{"budget": 1_500, "args": args} | keywords))


def distance(x, centre):
    return jnp.sum((x - jnp.asarray(centre)) ** 2)


def test_a_rebound_optax_optimizer_is_noticed(either_loop):
    def train(w):
        step, _ = optimizer.update(2 * w, optimizer.init(w))
        return jnp.sum((optax.apply_updates(w, step) - 1) ** 2)

    for rate in (0.01, 0.9):
        optimizer = optax.sgd(rate)
        np.testing.assert_allclose(solve(train).x, 1 / (1 - 2 * rate), atol=1e-2)


def test_a_rebound_global_and_a_file_are_noticed(monkeypatch, tmp_path):
    def fun(x):
        return distance(x, SHIFT + float((tmp_path / "offset").read_text()))

    for shift, offset in [(1.0, 0.0), (2.0, 0.0), (2.0, 1.0)]:
        monkeypatch.setitem(globals(), "SHIFT", shift)
        (tmp_path / "offset").write_text(str(offset))
        np.testing.assert_allclose(solve(fun).x, shift + offset, atol=1e-2)


@dataclasses.dataclass
class Model:
    data: object

    def __call__(self, x):
        return distance(x, self.data)


def through_a_loop(data):
    def body(total, _):
        return total + data, None

    return lambda x: distance(x, jax.lax.scan(lambda *both: body(*both), jnp.zeros(2), length=1)[0])


READINGS = {
    "closure": lambda data: (lambda x: jnp.sum((x - data) ** 2),),
    "partial": lambda data: (functools.partial(distance, centre=data),),
    "pytree partial": lambda data: (jax.tree_util.Partial(distance, centre=data),),
    "object": lambda data: (Model(data),),
    "argument": lambda data: (distance, data),
    "object in args": lambda data: (lambda x, c: distance(x, c.data), types.SimpleNamespace(data=data)),
    "loop": lambda data: (through_a_loop(data),),
    "jit": lambda data: (jax.jit(lambda x: jnp.sum((x - data) ** 2)),),
}


@pytest.mark.parametrize("reading", READINGS)
@pytest.mark.parametrize("width", [np.float32, np.float64])
def test_data_changed_in_place_is_noticed_and_compiles_nothing(reading, width, lowered):
    data = np.zeros(2, width)
    call = READINGS[reading](data)
    # While this lives, JAX itself goes on using its first 32-bit copy of a 64-bit array.
    holds_the_old_values = jax.jit(lambda x: x + data)
    holds_the_old_values(np.zeros(2, np.float32))
    solve(*call)
    lowered.clear()
    data += 3
    np.testing.assert_allclose(solve(*call).x, 3, atol=1e-2)
    assert not lowered


def test_new_numbers_and_new_function_objects_compile_nothing(either_loop, lowered):
    def call(upper=5, f=0.5, centre=1.0, offset=0.0, budget=1_500, key=0):
        offset, space = jnp.full(2, offset, np.float32), ejs.Space.box(-5, upper, dim=2)
        algorithm = ejs.algorithms.DE(population=20, f=f)
        fun = lambda x, centre: jax.nn.relu(distance(x, centre + offset))  # noqa: E731
        return ejs.minimize(fun, space, algorithm, budget=budget, key=key, args=(centre,)).x

    np.testing.assert_allclose(call(), 1, atol=1e-2)
    lowered.clear()
    np.testing.assert_allclose(call(9, 1, 5.0, 2.0, 2_000, jax.random.key(5)), 7, atol=1e-2)
    assert not lowered


def test_another_function_of_a_small_job_compiles_only_itself(lowered):
    solve(distance, 1.0)
    lowered.clear()
    np.testing.assert_allclose(solve(lambda x: jnp.cosh(x - 0.123).sum()).x, 0.123, atol=1e-2)
    assert len(lowered) == 1
    solve(ejs.host(lambda x: 0.0), budget=5)
    lowered.clear()
    assert solve(ejs.host(lambda x: 1.0), budget=5).fun == 1 and not lowered


def test_jaxs_settings_are_part_of_the_program(either_loop):
    def fun(x, key):
        return jax.random.uniform(key, (3,))[1]

    values = []
    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            values.append(solve(fun, noisy=True, budget=1).fun)
    assert values[0] != values[1]


def test_a_callback_into_python_is_never_taken_for_another(either_loop):
    def calling(centre):
        shape = jax.ShapeDtypeStruct((), np.float32)
        outside = lambda x: ((np.asarray(x) - np.float32(centre)) ** 2).sum(-1)  # noqa: E731
        return lambda x: jax.pure_callback(outside, shape, x, vmap_method="expand_dims")

    for centre in (1.0, -2.0):
        np.testing.assert_allclose(solve(calling(centre)).x, centre, atol=1e-2)


def test_under_jit_a_function_with_a_callback_is_compiled_once(lowered):
    fun = jax.jit(lambda x: jax.debug.callback(lambda: None) or distance(x, 1.0))
    solve(fun, budget=40)
    lowered.clear()
    solve(fun, budget=40, key=1)
    assert not lowered


def test_a_mutable_ref_is_read_as_it_is_now():
    centre = jax.new_ref(jnp.zeros(2))
    for value in (1.0, 3.0):
        centre[...] = jnp.full(2, value)
        np.testing.assert_allclose(solve(lambda x: distance(x, centre[...])).x, value, atol=1e-2)


class Fixed(ejs.Optimizer):
    """Asks for `SHIFT`, and then for twice that."""

    def start(self, key, run):
        return Population.unscored(jnp.zeros((1, 2))), jnp.full((1, 2), SHIFT)

    def propose(self, key, state, run):
        return state, jnp.full((1, 2), 2 * SHIFT)

    def update(self, key, state, told, run):
        return told


def test_a_users_algorithm_and_schedule_are_never_stale_either(monkeypatch, lowered):
    scheduled, batches = ejs.algorithms.DE(population=20, f=lambda generation: SHIFT / 4), []
    for shift in (1.0, 2.0):
        monkeypatch.setitem(globals(), "SHIFT", shift)
        assert [solve(distance, 5.0, algorithm=Fixed(), budget=b).x[0] for b in (1, 2)] == [shift, 2 * shift]
        batches.append(solve(distance, 1.0, algorithm=scheduled, budget=100).x)
        plain = solve(distance, 1.0, algorithm=ejs.algorithms.DE(population=20, f=shift / 4), budget=100)
        np.testing.assert_allclose(batches[-1], plain.x, rtol=1e-5)
    lowered.clear()
    solve(distance, 1.0, algorithm=ejs.algorithms.DE(population=20, f=lambda _: 0.5), budget=100)
    assert not lowered


def with_a_callback(data):
    return (lambda x: jax.debug.callback(lambda: data) or x.sum(),)


@pytest.mark.parametrize("holding", [*READINGS.values(), with_a_callback, "schedule", "host"])
def test_no_array_of_the_callers_is_kept_alive(holding, either_loop):
    def run():
        data = jnp.full(2, 0.625)
        if holding == "schedule":
            solve(jnp.sum, algorithm=ejs.algorithms.DE(population=20, f=lambda _: data[0]), budget=20)
        else:
            solve(*((ejs.host(Model(data)),) if holding == "host" else holding(data)), budget=20)
        return weakref.ref(data)

    gc.freeze()  # spares a walk through all that earlier tests have left
    try:
        reference = run()
        gc.collect()
        gc.collect()  # a program goes when its jaxpr does
    finally:
        gc.unfreeze()
    assert reference() is None
    assert not [array for array in jax.live_arrays() if array.shape == (2,) and array.tolist() == [0.625] * 2]
