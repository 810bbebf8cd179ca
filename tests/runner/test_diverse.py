"""What `minimize_diverse` promises. test_pairs.py has it with every other feature."""

import itertools

import chex
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import evojax_suite as ejs
from evojax_suite import Status
from evojax_suite.kernels.platforms import as_accelerator

SPACE, CELLS = ejs.Space.box(-1, 1, dim=6), ejs.Grid(-0.8, 0.8, (4, 3))
SMALL = ejs.algorithms.MAPElites(population=12)


def bowl(x):
    return ((x - 0.1) ** 2).sum(), x[:2]


def solve(fun=bowl, algorithm=SMALL, budget=600, **keywords):
    return ejs.minimize_diverse(fun, SPACE, algorithm, budget=budget, **{"cells": CELLS} | keywords)


def cell_of(measures):
    return np.digitize(measures[..., 0], [-0.4, 0, 0.4]) * 3 + np.digitize(
        measures[..., 1], [-0.8 / 3, 0.8 / 3]
    )


def faulty(x, kind):
    """Sound; with holes in its values and its measures; always failing; never feasible; vast."""
    value, measures = bowl(x)
    value = jnp.select(
        [(kind == 1) & (x[0] > 0.4), kind == 2, kind == 4], [jnp.nan, jnp.inf, 3e37 * value], value
    )
    measures = jnp.where((kind == 1) & (x[1] < -0.8 / 3), jnp.where(x[2] > 0, jnp.nan, jnp.inf), measures)
    return value, jnp.where(kind == 4, 3e38 * measures, measures), jnp.where(kind == 3, 1 + x[2] ** 2, x[3])


@pytest.mark.parametrize(
    ("name", "noisy", "wide"),
    [("map-elites", False, False), ("cma-mae", False, True), ("auto-diverse", True, False)],
)
def test_the_contract_in_a_loop_of_ones_own(name, noisy, wide, usual_promotion):
    """float64 takes the paths of accelerators."""
    optimizer, budget = ejs.algorithms.make(name), 6_001

    def run(kind):
        def generation(carry):
            state, count, is_sound = carry
            batch = optimizer.ask(state)[0]
            values, measures, limits = jax.vmap(faulty, (0, None))(batch.x, kind)
            state = optimizer.tell(state, values, limits, measures=measures)
            checks = [abs(batch.x) <= 1, *map(jnp.isfinite, jax.tree.leaves(state))]
            return state, count + batch.live.sum(), is_sound & jnp.stack([*map(jnp.all, checks)]).all()

        state = optimizer.init(0, ejs.Space.box(-1, 1, dim=6), budget, cells=CELLS, noisy=noisy)
        state, *seen = jax.lax.while_loop(lambda carry: ~carry[0].done, generation, (state, 0, True))
        return optimizer.result(state), *seen

    with jax.enable_x64(wide), as_accelerator(wide):
        archive, counts, is_sound = jax.device_get(jax.jit(jax.vmap(run))(jnp.arange(5)))
    assert (
        is_sound.all() and np.array_equal(counts, archive.evaluations) and np.all(counts[[0, 1, 4]] == budget)
    )
    assert archive.status[:4].tolist() == [
        Status.BUDGET,
        Status.BUDGET,
        Status.NO_FINITE_VALUE,
        Status.INFEASIBLE,
    ]
    assert archive.filled.sum(1).tolist() == [12, 6, 0, 0, 4] and archive.fun.dtype == ("d" if wide else "f")
    assert np.array_equal(np.isnan(archive.fun), ~archive.filled) and archive.violation[3].max() < 1.01
    x, filled = archive.x[:2], archive.filled[:2]
    np.testing.assert_allclose(archive.fun[:2][filled], ((x[filled] - 0.1) ** 2).sum(1), rtol=1e-5)
    assert np.array_equal(cell_of(x[filled]), filled.nonzero()[1]) and np.all(x[..., 3] <= 0)
    least = (
        np.clip(0.1, CELLS.centres - [0.2, 0.8 / 3], CELLS.centres + np.array([0.2, 0.8 / 3])) - 0.1
    ) ** 2
    assert np.mean(archive.fun[0] - least.sum(1) - 0.01) < 0.06  # of as many random points, 0.35


def test_the_archive_is_the_best_of_all_the_calls_in_each_cell(tmp_path):
    def fun(x):
        return ((np.nan, np.nan) if x[5] > 0.8 else bowl(x)), {"text": f"{x[0]:.4f}", "last": x[5]}

    archive = solve(ejs.host(fun), "auto", 300, has_aux=True, record="calls")
    calls = [call for call in archive.calls() if not np.isnan(call["fun"])]
    places = cell_of(np.array([[call["measures[0]"], call["measures[1]"]] for call in calls]))
    best = {cell: min(c["fun"] for c in itertools.compress(calls, places == cell)) for cell in places}
    assert {row["cell"]: row["fun"] for row in archive.rows()} == best and len(archive.calls()) == 300
    assert archive.best().fun == min(best.values()) and archive.coverage == len(best) / 12
    assert archive.qd_score(worst=9) == pytest.approx(sum(9 - value for value in best.values()) / 12)
    assert archive.aux["text"].tolist() == [f"{x[0]:.4f}" for x in np.asarray(archive.x)]

    for known in (archive, archive.calls()):
        again = solve(ejs.host(lambda x: (9.0, x[:2])), budget=1, known=known)
        assert all(again.fun[cell] == value for cell, value in best.items())


def test_inside_jit_and_by_hand_it_is_the_same_search():
    def search(reach):
        return solve(cells=ejs.Grid(-reach, reach, (4, 3)), runs=2, record=["fun", "map"])

    outside, inside = search(0.8), jax.jit(search)(0.8)
    state = SMALL.init(0, SPACE, 600, cells=CELLS)
    state = jax.lax.fori_loop(0, 50, lambda _, state: SMALL.step(state, bowl), state)
    chex.assert_trees_all_close(inside.fun, outside.fun, rtol=1e-4)
    chex.assert_trees_all_close(SMALL.result(state).fun, outside.fun[0], rtol=1e-4)
    history = jax.device_get(outside.history)
    np.testing.assert_allclose(history["fun"], np.nanmin(history["map"], 2))
    np.testing.assert_allclose(history["qd_score"], -np.nansum(history["map"], 2) / 12, rtol=1e-5)
    np.testing.assert_allclose(history["coverage"], np.isfinite(history["map"]).mean(2))
    np.testing.assert_array_equal(history["map"][:, -1], outside.fun)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_for_accelerators(platform):
    search = jax.jit(lambda key: solve(algorithm="auto", budget=9_000, key=key, runs=2).fun)
    text = search.trace(0).lower(lowering_platforms=(platform,)).as_text()
    assert "callback" not in text and "f64" not in text


def test_a_checkpoint_resumes_to_the_same_bits_and_knows_its_cells(tmp_path):
    path = tmp_path / "job.npz"
    assert solve(checkpoint=path, callback=lambda so_far: so_far.coverage > 0.7).status == Status.INTERRUPTED
    chex.assert_trees_all_equal(solve(checkpoint=path), solve())
    with pytest.raises(ValueError, match="different cells"):
        solve(checkpoint=path, cells=ejs.Grid(-0.9, 0.8, (4, 3)))
    with pytest.raises(ValueError, match="different objective"):
        solve(lambda x: (bowl(x)[0], x[1:3]), checkpoint=path)
    with pytest.raises(ValueError, match="different measures"):
        solve(lambda x: (bowl(x)[0], jnp.where(bowl(x)[0] < 0.2, -x[:2], x[:2])), checkpoint=path)
    assert solve(target=0.3).status == Status.TARGET


def test_known_points_come_back_as_they_were_given_inside_jit_too():
    x, cells = np.arange(1, 100, dtype="f")[:, None], ejs.Grid(0, 100, 100)

    def search(known):
        space = ejs.Space.box(1e-3, 1e3, dim=1, log=True)
        return ejs.minimize_diverse(lambda x: (x[0] % 1, x), space, SMALL, cells=cells, budget=9, known=known)

    first = search((x, np.zeros(99), x))
    for archive in (first, jax.jit(search)(first)):
        np.testing.assert_array_equal(archive.x[1:], x)


def test_a_batched_functions_measures_are_not_transposed():
    algorithm = ejs.algorithms.MAPElites(population=2)
    for form in (lambda x: x[:, :2], lambda x: (x[:, 0], x[:, 1])):
        archive = solve(ejs.host(lambda x, form=form: (x[:, 5], form(x)), batched=True), algorithm, 30)
        assert all(row["measures[1]"] == row["x[1]"] for row in archive.rows())
    with pytest.raises(TypeError, match="got a list"):
        solve(ejs.host(lambda x: (x[:, 5], [x[:, 0], x[:, 1]]), batched=True), algorithm, 30)


def test_under_noise_luck_keeps_no_cell():
    """Points with x[5] > 0 are worse, but one draw in ten says that they are the best of all."""

    def fun(x, key):
        (value, measures), draws = bowl(x), jax.random.normal(key, (4,))
        gamble = jnp.where(x[5] > 0, jnp.where(draws[3] > 1.28, -5.0, 2.0), 0)
        return value + gamble + 0.1 * draws[0], measures + 0.05 * draws[1:3]

    archive = jax.device_get(solve(fun, budget=20_000, runs=16, noisy=True))
    x, filled = archive.x[archive.filled], archive.filled
    truth = ((x - 0.1) ** 2).sum(1)
    assert filled.mean() > 0.95 and np.mean(x[:, 5] > 0) < 0.02 and np.all(archive.evaluations == 20_000)
    assert np.mean(cell_of(x) == filled.nonzero()[1]) > 0.95 and truth.mean() < 0.4
    errors = ((archive.fun[filled] - truth) / archive.standard_error[filled])[x[:, 5] <= 0]
    assert abs(errors.mean()) < 0.25 and 0.8 < errors.std() < 1.25


def test_data_that_runs_out_ends_with_fresh_draws():
    def fun(x, data):
        return bowl(x)[0] + data, x[:2]

    archive = jax.device_get(solve(fun, budget=10**5, data=[np.float32(n >= 40) for n in range(50)]))
    assert archive.status == Status.DATA
    np.testing.assert_allclose(archive.fun, ((archive.x - 0.1) ** 2).sum(1) + 1, rtol=1e-5)
    with pytest.warns(UserWarning, match="under two fresh draws"):
        solve(fun, budget=10**5, data=[np.float32(0)] * 2)


@pytest.mark.parametrize(
    "cells",
    [CELLS, ejs.Grid(-1, 1, 5), ejs.Grid(-1, 1, (2, 3, 4)), *(ejs.Voronoi([-1] * n, 1, 9) for n in (2, 3))],
    ids=str,
)
def test_an_archive_is_stored_whole_and_drawn(cells, tmp_path):
    plt.switch_backend("Agg")
    archive = solve(ejs.host(lambda x: (x[5], x[: cells.dim])), budget=24, cells=cells, runs=2)
    archive.save(path := tmp_path / "map.npz")
    loaded = ejs.Archive.load(path)
    assert loaded.rows() == archive.rows() and np.array_equal(loaded.run(1).cells.centres, cells.centres)
    with pytest.raises(ValueError, match="archive file, not a result"):
        ejs.Result.load(path)
    drawn = loaded.plot().collections[0].get_array()
    plt.close("all")
    best = np.fmin.reduce(loaded.fun)
    assert drawn.min() == np.nanmin(best)
    if cells is CELLS:
        np.testing.assert_array_equal(drawn.filled(np.nan), best.reshape(4, 3).T)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve(lambda x: x.sum()), r"must return \(value, measures\)"),
        (lambda: solve(lambda x: (x.sum(), x)), "returns 6 measure.* for 2"),
        (lambda: solve(ejs.host(lambda x: (x.sum(), x[0]))), "returns 1 measure.* for 2"),
        (lambda: solve(lambda x: (x.sum(), {"a": x[0], "b": x[1]})), "in the cells' order"),
        (lambda: solve(cells=None), "cells must be a Grid"),
        (lambda: solve(algorithm="de"), "DE does not fill cells"),
        (lambda: solve(known=(np.zeros((1, 6)), [1.0])), "known needs 2 measure"),
        (lambda: ejs.minimize(abs, SPACE, "cma-mae", budget=9), "is for minimize_diverse"),
        (lambda: ejs.minimize(ejs.problems.make("qd/arm"), budget=9), "use minimize_diverse"),
        (lambda: SMALL.tell(SMALL.init(0, SPACE, 600, cells=CELLS), np.zeros(12)), "measures= to each tell"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
