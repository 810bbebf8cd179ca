"""Low-rank rows: their distribution, the step that they lead to, and that they are never written out."""

import itertools
import sys
from concurrent.futures import Future

import chex
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import evojax_suite as ejs
from evojax_suite.algorithms import EGGROLL

pytestmark = pytest.mark.usefixtures("usual_promotion")

SHAPES = {"b": (3,), "kernel": (2, 3, 4), "w": (5, 4)}
SPACE = ejs.Space.around({name: np.zeros(shape, np.float32) for name, shape in SHAPES.items()}, 0.5)


def flat(tree, leading=1):
    return np.concatenate(
        [np.reshape(leaf, (*leaf.shape[:leading], -1)) for leaf in jax.tree.leaves(tree)], -1
    )


@pytest.mark.parametrize("rank", [1, 3])
def test_rows_are_mirrored_of_that_rank_and_white(rank):
    optimizer = EGGROLL(population=8_000, rank=rank)
    x = optimizer.ask(optimizer.init(0, SPACE, 10_000))[0].x
    z, mirrored = np.split(flat(x) / 0.5, 2)
    assert np.array_equal(z, -mirrored) and not z[0].any()
    assert np.median(ranks := np.linalg.matrix_rank(x["w"], 1e-4)) == ranks.max() == rank
    np.testing.assert_allclose(np.cov(z.T), np.eye(47), atol=0.1)
    assert rank > 1 or stats.kstest(z[:, -1], "norm").pvalue > 0.01


@pytest.mark.independent("eggroll")
@pytest.mark.parametrize("most_draws", [2**23, 200], ids=["at once", "in pieces"])
def test_a_step_is_openes_formula_on_the_written_rows(most_draws, monkeypatch):
    monkeypatch.setattr("evojax_suite.core.perturbed._MOST_DRAWS", most_draws)
    optimizer = EGGROLL(population=20, rank=2, optimizer=optax.sgd(1.0))
    state = optimizer.init(0, SPACE, 1_000)
    rows = flat(optimizer.ask(state)[0].x)
    values = np.sin(rows).sum(1)
    state = optimizer.tell(state, values)
    centred = (stats.rankdata(values) - 1) / 19 - 0.5
    mean = optimizer.traces(state.search, state.run)["mean"]
    np.testing.assert_allclose(flat(mean, 0), -centred @ (rows / 0.5) / 20, atol=1e-6)
    np.testing.assert_allclose(flat(optimizer.result(state).x, 0), rows[values.argmin()], atol=1e-6)


INPUTS = np.random.default_rng(0).normal(size=(2, 40)).astype(np.float32)
NETWORK = ejs.Space.around([np.zeros((40, 50), np.float32), np.full((50, 30), 0.1, np.float32)], 0.05)


def loss(weights, key=None):
    return jnp.mean((jnp.tanh(INPUTS @ weights[0]) @ weights[1] - 1) ** 2)


def largest_array(jaxpr):
    own = [out.aval.size for equation in jaxpr.eqns for out in equation.outvars]
    return max([0, *own, *map(largest_array, jax.extend.core.subjaxprs(jaxpr))])


@pytest.mark.parametrize("noisy", [False, "shared"])
def test_no_array_of_rows_by_weights_is_made_or_saved(noisy, tmp_path):
    optimizer = EGGROLL(population=64)

    def solve(**keywords):
        return ejs.minimize(loss, NETWORK, optimizer, budget=3_000, noisy=noisy, record=True, **keywords)

    def step():
        return optimizer.step(optimizer.init(0, NETWORK, 3_000, noisy=noisy), loss)

    assert max(largest_array(jax.make_jaxpr(each)().jaxpr) for each in (solve, step)) < 4 * NETWORK.dim
    solve(checkpoint=tmp_path / "job", callback=lambda so_far: so_far.evaluations > 1_000)
    assert (tmp_path / "job").stat().st_size < 16 * 4 * NETWORK.dim
    result = solve(checkpoint=tmp_path / "job")
    assert result.fun == pytest.approx(float(loss(result.x)), rel=1e-3) and result.fun < 0.02


def test_step_gives_what_ask_and_tell_do():
    optimizer = EGGROLL(population=8)
    state = optimizer.step(optimizer.init(0, NETWORK, 100), loss)
    told = optimizer.tell(state, jax.vmap(loss)(optimizer.ask(state)[0].x))
    chex.assert_trees_all_close(optimizer.step(state, loss), told, atol=1e-5)


def test_it_begins_at_a_known_point_follows_changes_and_returns_a_feasible_point_under_noise():
    def fun(x, time=0, key=None):
        return ((x - time) ** 2).sum()

    space, known = ejs.Space.around(np.ones((2, 2), np.float32)), (np.zeros((1, 2, 2)), [0.0])
    assert ejs.minimize(ejs.host(fun), space, "eggroll", budget=40, known=known, record="mean").fun == 0
    changes = ejs.Changes(every=2_000)
    assert ejs.minimize(fun, space, EGGROLL(decay=0.1), budget=4_000, changes=changes).fun < 0.05
    result = ejs.minimize(
        fun, space, "eggroll", budget=200, runs=30, noisy=True, constraints=lambda x: abs(x[0, 0] - 1) - 0.01
    )
    assert np.all(result.violation == 0)


LARGE = ejs.Space.around(np.zeros((100, 100), np.float32), 0.1)


def test_the_noisy_default_takes_such_rows_for_a_large_network_and_leaves_a_plateau():
    def reward(w, key):
        return (jnp.ones(100) @ w @ jnp.ones(100) / 100 - 1).clip(0, 1)

    def solve():
        return ejs.minimize(reward, LARGE, budget=6_000, noisy="shared", maximize=True)

    assert largest_array(jax.make_jaxpr(solve)().jaxpr) < 4 * LARGE.dim and solve().fun > 0.99
    flat = ejs.Space.around(np.zeros(10_000, np.float32))
    assert jax.eval_shape(lambda: ejs.algorithms.Auto().init(0, flat, 999, noisy=True)).x.shape == (
        128,
        10_000,
    )


def test_its_audits_return_a_row_that_beats_the_mean():
    """The value falls away from the start on all sides, so a mirrored pair shows no gradient."""

    def solve(**keywords):
        fun = ejs.host(
            lambda w, key=None, data=0: -(w[0] ** 2).mean() + (data if key is None else key[0] % 7)
        )
        return ejs.minimize(fun, LARGE, budget=2_000, **keywords)

    for result in (solve(noisy="shared"), solve(data=np.arange(999) % 7)):
        assert (result.x[0] ** 2).mean() > 0.005


def test_a_job_that_began_with_plain_rows_goes_on_with_them(tmp_path, monkeypatch):
    def solve(**keywords):
        fun = ejs.host(lambda w, key: w.sum())
        return ejs.minimize(fun, LARGE, budget=200, noisy=True, **keywords)

    with monkeypatch.context() as earlier:
        earlier.setattr("evojax_suite.algorithms.portfolio.noisy_large.suits", lambda space: False)
        whole = solve()
        solve(checkpoint=tmp_path / "job", callback=lambda so_far: so_far.evaluations > 50)
    chex.assert_trees_all_equal(solve(checkpoint=tmp_path / "job"), whole)


def test_ctrl_c_during_a_loop_that_overwrites_its_state_loses_nothing(monkeypatch):
    result, waits = Future.result, itertools.count()

    def interrupted(future, *args):
        if sys._getframe(1).f_code.co_filename.endswith("search.py") and not next(waits):
            raise KeyboardInterrupt
        return result(future, *args)

    monkeypatch.setattr(Future, "result", interrupted)
    found = ejs.minimize(lambda w: (jnp.ones(100) @ w).sum(), LARGE, "eggroll", budget=10**6)
    assert found.status == ejs.Status.INTERRUPTED and found.fun == pytest.approx(
        float(found.x.sum()), rel=1e-3
    )


def test_a_callback_that_fails_loses_nothing():
    calls = itertools.count()

    def checked(value):
        if next(calls) > 40:
            raise OSError("gone")
        return value

    def fun(w):
        return jax.pure_callback(checked, w[0, 0], (jnp.ones(100) @ w).sum(), vmap_method="expand_dims")

    with pytest.raises(Exception, match="gone") as caught:
        ejs.minimize(fun, LARGE, "eggroll", budget=10**5)
    assert caught.value.result.evaluations > 0


def test_it_works_under_the_callers_shard_map():
    def solve(inputs):
        def fun(w):
            return jnp.mean((inputs @ w - 1) ** 2)

        space = ejs.Space.around(np.zeros((40, 3), np.float32), 0.05)
        state = EGGROLL().step(EGGROLL().init(0, space, 999), fun)
        return jnp.stack([ejs.minimize(fun, space, "eggroll", budget=999).fun, state.run.best.score.value])

    mesh = jax.make_mesh((1,), ("data",), (jax.sharding.AxisType.Auto,))
    sharded = jax.jit(jax.shard_map(solve, mesh=mesh, in_specs=jax.P("data"), out_specs=jax.P("data")))
    np.testing.assert_allclose(sharded(INPUTS), jax.jit(solve)(INPUTS), rtol=1e-2)
