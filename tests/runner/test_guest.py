"""`minimize`, and ask and tell, under JAX's checking modes and the caller's meshes.

All tests run with strict promotion. Meshes need several devices, and so a process of their own.
"""

import os
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import P

import evojax_suite as ejs

DE = ejs.algorithms.DE(population=20)
CENTRES = np.float32([[1, 2], [-3, 0.5], [0, 4], [2, -2]])


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


def solve(fun=bowl, algorithm=DE, **keywords):
    keywords = {"budget": 1_500, "args": (CENTRES[0],)} | keywords
    return ejs.minimize(fun, ejs.Space.box(-5.0, 5.0, dim=2), algorithm, **keywords)


def fit(centre, algorithm=DE, **keywords):
    return solve(lambda x: bowl(x, centre), algorithm, args=(), **keywords).x


def own_loop(centre):
    state = DE.init(0, ejs.Space.box(-5.0, 5.0, dim=2), 1_500)
    state = DE.step(state, bowl, centre)
    state = jax.lax.fori_loop(0, 74, lambda _, state: DE.step(state, bowl, centre), state)
    return DE.result(state).x


def assert_near(found, expected):
    np.testing.assert_allclose(found, np.broadcast_to(expected, np.shape(found)), atol=1e-2)


@pytest.mark.parametrize("hosted", [False, True])
def test_every_transfer_is_explicit(either_loop, hosted, tmp_path):
    fun = ejs.host(lambda x, centre: ((x - centre) ** 2).sum()) if hosted else bowl
    key, centres = jax.random.key(3), ejs.per_run(jnp.asarray(CENTRES[:3]))
    keywords = {"runs": 3, "key": key, "args": (centres,), "record": 3, "target": 0.0}
    algorithm = ejs.algorithms.DE(population=20, f=optax.linear_schedule(0.7, 0.5, 10))
    with jax.transfer_guard("disallow"):
        solve(fun, algorithm, checkpoint=tmp_path / "c", callback=lambda _: True, **keywords)
        result = solve(fun, algorithm, checkpoint=tmp_path / "c", **keywords)
    assert_near(result.x, CENTRES[:3])


def test_no_tracer_leaks():
    with jax.checking_leaks():
        assert_near(jax.jit(fit)(CENTRES[0]), CENTRES[0])
        assert_near(jax.vmap(lambda centre: fit(centre, runs=2))(CENTRES)[:, 1], CENTRES)
        assert_near(fit(CENTRES[1]), CENTRES[1])


def test_debug_nans_takes_no_answer_for_a_fault(either_loop):
    def holed(x, centre):
        return bowl(x, centre) + 0 * jnp.log(x[0])

    with jax.debug_nans(True), jax.debug_infs(True):
        assert_near(solve(holed, runs=3, record=3).x, CENTRES[0])
        assert_near(own_loop(CENTRES[0]), CENTRES[0])
        assert solve(lambda x, _: x[0] * jnp.nan).status == ejs.Status.NO_FINITE_VALUE


def test_a_host_functions_key_suits_the_default_generator():
    draws = []

    def noisy(x, centre, key):
        draws.append((float(jax.random.normal(key)), np.random.default_rng(key).normal()))
        return 0.0

    with jax.default_prng_impl("rbg"):
        solve(ejs.host(noisy), budget=30, noisy=True)
    assert len(np.unique(draws)) == 60


def test_strict_promotion_still_holds_for_the_users_function():
    with pytest.raises(ValueError, match="rank_promotion"):
        solve(lambda x, centre: jnp.sum(jnp.outer(x, x) - x))


def test_a_host_function_can_be_debugged_without_jit():
    expected = solve(ejs.host(bowl), budget=40)
    with jax.disable_jit():
        chex.assert_trees_all_equal(solve(ejs.host(bowl), budget=40), expected)


def test_meshes_in_a_process_with_two_devices():
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        f"{Path(__file__)}::TestMeshes",
    ]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0 and " passed" in done.stdout and "skipped" not in done.stdout, done.stdout


class TestMeshes:
    __test__ = os.environ.get("JAX_NUM_CPU_DEVICES") == "2"

    @pytest.fixture(params=["Explicit", "Auto"])
    def mesh(self, request):
        mesh = jax.make_mesh((2,), ("d",), axis_types=(getattr(jax.sharding.AxisType, request.param),))
        with jax.set_mesh(mesh):
            yield mesh

    def test_a_mesh_that_the_function_does_not_use_changes_nothing(self, mesh, either_loop):
        found = solve(runs=4), solve(ejs.host(lambda x, c: ((x - c) ** 2).sum()), budget=50)
        with jax.set_mesh(None):
            expected = solve(runs=4), solve(ejs.host(lambda x, c: ((x - c) ** 2).sum()), budget=50)
        chex.assert_trees_all_equal(*jax.device_get((found, expected)))

    def test_data_that_is_spread_over_the_mesh_stays_there(self, mesh, either_loop, tmp_path):
        data, seen = jax.device_put(CENTRES, P("d")), set()

        def misfit(x, data):
            def own_rows(x, rows):
                seen.add(rows.shape)
                return jax.lax.psum(bowl(x[None], rows), "d")

            return jax.shard_map(own_rows, in_specs=(P(), P("d")), out_specs=P())(x, data)

        assert_near(solve(misfit, args=(data,), runs=3, checkpoint=tmp_path / "c").x, CENTRES.mean(0))
        assert_near(solve(lambda x: bowl(x[None], data), args=(), record=3).x, CENTRES.mean(0))
        assert seen == {(2, 2)}
        with jax.set_mesh(None):
            assert_near(solve(lambda x, data: bowl(x[None], data), args=(data,)).x, CENTRES.mean(0))

    def test_arrays_that_were_made_under_the_mesh(self, mesh):
        centre = jnp.asarray(CENTRES[0]) + 0
        space, own = ejs.Space.box(jnp.full(2, -5.0), 5.0), ejs.per_run(jax.device_put(CENTRES, P("d")))
        assert_near(ejs.minimize(lambda x: bowl(x, centre), space, DE, budget=1_500).x, CENTRES[0])
        assert_near(solve(args=(own,), runs=4, key=jax.random.key(1)).x, CENTRES)

    @pytest.mark.parametrize("search", [fit, own_loop])
    def test_vmap_over_a_sharded_axis(self, mesh, search):
        found = jax.jit(jax.vmap(search))(jax.device_put(CENTRES, P("d")))
        assert_near(found, CENTRES)
        assert not found.is_fully_replicated

    @pytest.mark.parametrize("search", [fit, jax.jit(fit), own_loop], ids=["plain", "jitted", "own loop"])
    def test_inside_shard_map(self, mesh, search):
        sharded = jax.shard_map(jax.vmap(search), in_specs=P("d"), out_specs=P("d"))
        assert_near(jax.jit(sharded)(jax.device_put(CENTRES, P("d"))), CENTRES)

    def test_inside_an_eager_shard_map_with_a_key_for_each_shard(self, mesh):
        def search(centre):
            return fit(centre[0], key=jax.lax.axis_index("d"), runs=2, budget=20)[None]

        found = jax.shard_map(search, in_specs=P("d"), out_specs=P("d"))(jax.device_put(CENTRES[:2], P("d")))
        with jax.set_mesh(None):
            assert_near(found, [fit(CENTRES[key], key=key, runs=2, budget=20) for key in range(2)])

    def test_shards_that_sum_their_values_have_one_result(self, mesh):
        def search(rows):
            return solve(lambda x: jax.lax.psum(bowl(x[None], rows), "d"), args=(), runs=2).x

        found = jax.jit(jax.shard_map(search, in_specs=P("d"), out_specs=P()))(
            jax.device_put(CENTRES, P("d"))
        )
        assert_near(found, CENTRES.mean(0))

    def test_a_gradient_inside_the_function_is_each_shards_own(self, mesh):
        def search(centre):
            return solve(lambda x: bowl(x - jax.grad(bowl)(x, centre) / 4, centre), args=()).x

        sharded = jax.shard_map(jax.vmap(search), in_specs=P("d"), out_specs=P("d"))
        assert_near(jax.jit(sharded)(jax.device_put(CENTRES, P("d"))), CENTRES)

    @pytest.mark.parametrize("name", ["auto", "nsga2-plus"])
    def test_algorithms_with_branches_and_inner_loops(self, mesh, name):
        def search(centre):
            if name == "auto":
                return fit(centre, name)
            both = lambda x: jnp.stack([bowl(x, centre), bowl(x, -centre)])  # noqa: E731
            return ejs.minimize_pareto(both, ejs.Space.box(-5.0, 5.0, dim=2), name, budget=500).x

        centres = jax.device_put(CENTRES, P("d"))
        spread = jax.vmap(search)
        if not mesh.explicit_axes:
            spread = jax.shard_map(spread, in_specs=P("d"), out_specs=P("d"))
        assert jax.jit(spread).lower(centres).out_info.shape[0] == 4
