"""A canary for each reliance on JAX's insides, and what happens when it is gone."""

import sys

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_suite as ejs
from evojax_suite import jax_private

EYE = np.eye(40, dtype=np.float32)


def equations(fun, *args):
    def inside(jaxpr):
        return [*jaxpr.eqns, *(each for part in jax.extend.core.subjaxprs(jaxpr) for each in inside(part))]

    return inside(jax.make_jaxpr(fun)(*args).jaxpr)


def lowered_for(platform, fun):
    return jax.jit(fun).trace(EYE).lower(lowering_platforms=(platform,))


@pytest.mark.parametrize("is_gone", [False, True])
def test_a_trace_is_noticed(is_gone, monkeypatch):
    if is_gone:
        monkeypatch.delattr(jax.extend.core, "get_opaque_trace_state")
    seen = [jax_private.inside_a_trace()]
    for transform in (jax.jit, jax.vmap):
        transform(lambda x: seen.append(jax_private.inside_a_trace()))(jnp.ones(2))
    assert seen == [False, True, not is_gone]


def test_jaxs_primitives_are_told_from_others_of_the_same_name():
    found = equations(lambda key: jax.random.normal(key) + jax.jit(jnp.sin)(1.0), jax.random.key(0))
    assert all(jax_private.is_jaxs(equation.primitive) for equation in found)
    assert not jax_private.is_jaxs(jax.extend.core.Primitive("sin"))


def test_the_names_of_primitives_and_parameters_are_jaxs():
    linalg = [
        value for value in vars(jax.lax.linalg).values() if isinstance(value, jax.extend.core.Primitive)
    ]
    plain_code = {"cholesky_update", "lu_pivots_to_permutation", "symmetric_product"}
    assert {primitive.name for primitive in linalg} - plain_code <= jax_private.LAPACK

    through = jax.custom_vjp(lambda x: x)
    through.defvjp(lambda x: (x, None), lambda _, tangent: (tangent,))

    def fun(x):
        return jax.lax.reduce(jax.checkpoint(through)(jax.nn.relu(x)), 0.0, lambda a, b: a + b + 0, (0,))

    parameters = {equation.primitive.name: equation.params for equation in equations(fun, jnp.ones(2))}
    assert jax_private.CALLS - {"closed_call"} <= parameters.keys()
    for name, unused in jax_private.UNUSED_PARAMETERS.items():
        assert {*unused} <= parameters[name].keys()


@pytest.mark.parametrize("is_gone", [False, True])
def test_an_inner_jit_s_constants_become_arguments(is_gone, monkeypatch):
    x = np.ones(40, np.float32)
    closed = jax.make_jaxpr(jax.jit(lambda x: (3 * x) @ EYE))(x)
    with monkeypatch.context() as patch:
        if is_gone:
            patch.delattr(jax.extend.core, "Literal")
        closed = jax_private.without_inner_jits(closed, [x], lambda jaxpr: True)
    assert len(closed.consts) == (not is_gone)
    assert jax_private.run(jax_private.opened(closed), *closed.consts, x)[0].tolist() == [3] * 40


@pytest.mark.parametrize("is_gone", [False, True])
def test_a_scans_operands_are_told_apart(is_gone):
    (scan,) = jax.make_jaxpr(lambda a, b, c: jax.lax.scan(lambda x, y: (a * x + y, None), b, c))(
        *EYE[:3]
    ).eqns
    scan = scan.replace(params={}) if is_gone else scan
    assert jax_private.scan_operands(scan, [*"abc"]) == (None if is_gone else (["a"], ["b"], ["c"]))


def test_jax_keeps_a_stale_copy_of_a_64_bit_array_and_its_original_is_found():
    data, other = np.zeros(2), np.zeros(2)
    held = jax.make_jaxpr(lambda: data)()
    data += 3
    (const,) = jax.make_jaxpr(lambda: data)().consts
    assert const is held.consts[0] and const.tolist() == [0, 0]
    assert jax_private.as_it_is_now(const, [other, "text", data]).tolist() == [3, 3]


def test_an_array_in_jaxs_own_width_needs_no_search():
    (const,) = jax.make_jaxpr(lambda: EYE)().consts
    assert jax_private.as_it_is_now(const, iter(pytest.fail, None)) is const


def test_the_mark_of_a_shard_map_comes_off_or_the_way_round_is_named(monkeypatch):
    def summed():
        mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("seeds",))
        return jax.jit(
            jax.shard_map(jax_private.unmarked, mesh=mesh, in_specs=jax.P("seeds"), out_specs=jax.P())
        )

    assert summed()(jnp.ones(2)).tolist() == [1, 1]
    monkeypatch.setattr(jax_private, "_unmark", lambda: None)
    with pytest.raises(ValueError, match="check_vma=False"):
        summed()(jnp.ones(3))


@pytest.mark.parametrize(("platform", "library"), [("cpu", "lapack_"), ("cuda", "cusolver_"), ("tpu", None)])
def test_calls_that_lowering_sets_up_are_seen_on_any_platform(platform, library):
    calls = jax_private.outside_calls(lowered_for(platform, jnp.linalg.eigvalsh))
    assert [name.startswith(library) for name in calls] == [True] * bool(library)
    assert not jax_private.outside_calls(lowered_for(platform, lambda a: jnp.sort(a) @ a))


def test_a_callback_and_an_unreadable_program_count_as_outside_calls():
    assert jax_private.outside_calls(lowered_for("cpu", lambda a: jax.pure_callback(np.sin, a, a)))
    assert jax_private.outside_calls(None)


def test_xla_knows_our_options_and_one_that_it_does_not_is_dropped():
    lowered = lowered_for("cpu", jnp.trace)
    options = jax_private.FEW_BUFFERS | jax_private.QUICK_CODE | jax_private.ONE_THREAD
    assert lowered.compile(options | jax_private.FEW_PASSES | jax_private.NO_OPTIMISING)(EYE) == 40
    assert lowered.compile(jax_private.PLAIN_SUMS)(EYE) == 40
    assert jax_private.compiled(lowered, {"xla_cpu_no_longer": True})(EYE) == 40


@pytest.mark.parametrize("sorts", [False, True])
def test_a_small_loop_is_one_kernel_unless_it_sorts(sorts):
    def loop(x):
        return jax.lax.while_loop(lambda x: x[0] < 9, lambda x: 2 * (jnp.sort(x) if sorts else x), x)

    x = np.ones(3, np.float32)
    lowered = jax.jit(lambda x: jax_private.as_one_kernel(loop, 100, 0, x)).lower(x)
    compiled = lowered.compile(jax_private.QUICK_CODE | jax_private.ONE_THREAD)
    assert compiled(x).tolist() == [16] * 3
    assert sorts or "xla_cpu_small_call" in compiled.as_text()


def test_a_loop_over_large_buffers_is_one_kernel_if_it_takes_few_steps(tmp_path):
    def doubled(row, some):
        return [each.at[row].get(mode="clip") * 2 for each in some]

    def written(row, some):
        pairs = zip(some, doubled(row, some), strict=True)
        return [jax.lax.dynamic_update_index_in_dim(each, new, row, 0) for each, new in pairs]

    def turn(now):
        row, halves = now
        return row + 1, [jax_private.as_one_step(written, row, half) for half in halves]

    def loop(halves):
        end = sum(each[0, 0] for half in halves for each in half).astype(int)
        return jax.lax.while_loop(lambda now: now[0] < end, turn, (0, halves))[1]

    halves = [[np.ones((128, 300 + size), np.float32) for size in range(6)]] * 2
    lowered = jax.jit(lambda halves: jax_private.as_one_kernel(loop, 400, 128, halves)).lower(halves)
    compiled = lowered.compile(
        jax_private.QUICK_CODE | jax_private.ONE_THREAD | {"xla_dump_to": str(tmp_path)}
    )
    assert all(each[:, 0].tolist() == [2] * 12 + [1] * 116 for half in compiled(halves) for each in half)
    assert 0 < len([*tmp_path.glob("*.o")]) < 6  # one for each kernel


def test_source_lines_can_be_left_out():
    before = jax.config.jax_traceback_in_locations_limit
    jax.config.update("jax_traceback_in_locations_limit", 5)
    with jax_private.without_source_lines():
        assert jax.config.jax_traceback_in_locations_limit == 0
    jax.config.update("jax_traceback_in_locations_limit", before)


def test_a_program_survives_being_stored():
    stored = jax_private.serialized(jax.jit(jnp.trace).lower(EYE).compile())
    assert jax_private.deserialized(stored, jax.devices()[:1])(EYE) == 40


def test_there_is_a_cpu_client_of_our_own_and_a_barrier_between_hosts():
    device = jax.devices("cpu")[0]
    assert jax_private.without_hand_over(device).client is not device.client
    assert hasattr(sys.modules["jax._src.distributed"].global_state, "client")
    assert hasattr(sys.modules["jaxlib._jax"].DistributedRuntimeClient, "wait_at_barrier")


def test_a_search_runs_without_the_private_modules(monkeypatch):
    for name in ("jaxlib.xla_client", "jax._src.distributed", "jax.experimental.serialize_executable"):
        monkeypatch.setitem(sys.modules, name, None)
    device = jax.devices("cpu")[0]
    assert jax_private.without_hand_over.__wrapped__(device) is device
    jax_private.wait_for_all_hosts()
    space = ejs.Space.box(-1, 1, dim=1)
    assert ejs.minimize(lambda x: abs(x[0] - 0.321), space, "random-search", budget=500).fun < 0.02
