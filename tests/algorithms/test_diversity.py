"""MAP-Elites and CMA-MAE beside their papers, and in spaces that those do not have."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_suite as ejs
from evojax_suite.algorithms import CMAMAE, MAPElites


def in_numpy(name, x):
    """The definitions of Fontaine and Nikolaidis (2023), for rows."""
    if name == "arm":
        tip = np.exp(1j * x.cumsum(1)).sum(1)
        return 100 * (1 - x.var(1)), np.stack([tip.real, tip.imag], 1)
    g = np.square if name == "sphere" else lambda u: 10 + u**2 - 10 * np.cos(2 * np.pi * u)
    halves = np.split(np.divide(5.12, x, x.copy(), where=abs(x) > 5.12), 2, 1)
    return 100 * (1 - g(x - 2.048).mean(1) / g(-5.12 - 2.048)), np.stack([half.sum(1) for half in halves], 1)


@pytest.mark.parametrize("name", ["sphere", "rastrigin", "arm"])
def test_the_standard_problems_are_the_published_ones(name):
    problem, x = ejs.problems.make(f"qd/{name}"), np.random.default_rng(0).normal(0, 4, (9, 100)).astype("f")
    for ours, theirs in zip(jax.jit(jax.vmap(problem))(x), in_numpy(name, x.astype(float)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-3)
    assert problem.cells.shape == (100, 100) and problem.cells.upper[0] == (100 if name == "arm" else 256)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("algorithm", "least", "most"),
    [(MAPElites(line=0), 0.98 * 41.61, 1.02 * 41.61), ("cma-mae", 63.34, 75.39), ("auto", 70, 75.39)],
    ids=str,
)
def test_the_scores_on_the_sphere_are_those_of_pyribs(algorithm, least, most):
    """Its docs give 41.61 and 63.34 for these two, and 75.39 for a search that has the gradients."""
    problem = ejs.problems.make("qd/sphere")
    archive = jax.device_get(ejs.minimize_diverse(problem, algorithm=algorithm, budget=5_400_000))
    values, measures = in_numpy("sphere", archive.x[archive.filled].astype(float))
    assert least < values.sum() / 10_000 < most and archive.qd_score() == pytest.approx(values.sum() / 10_000)
    corners = np.stack(np.divmod(np.flatnonzero(archive.filled), 100), 1) * 5.12 - 256
    assert np.all(abs(measures - corners - 2.56) < 2.56 + 1e-3)


def test_children_have_the_line_operators_moments():
    ends, space = np.array([[0.0, 0, 0], [4, 2, 0]], "f"), ejs.Space.around(np.zeros(3, "f"), 0.1)
    optimizer = MAPElites(population=20_000)
    state = optimizer.init(0, space, 10**6, cells=ejs.Grid(0, 4, 2), known=(ends, [1, 1], ends[:, :1]))
    x = np.asarray(optimizer.ask(state)[0].x)
    # Two parents are the same half the time.
    expected = np.outer(ends[1], ends[1]) * (1 / 4 + 0.2**2 / 2) + 0.1**2 * np.eye(3)
    np.testing.assert_allclose(np.cov(x.T), expected, rtol=0.02, atol=0.004)


def test_thresholds_follow_the_papers_rule():
    optimizer, cells = CMAMAE(emitters=2, population=6, rate=0.3, worst=-1.0), ejs.Grid(-1, 1, 4)
    state = optimizer.init(0, ejs.Space.box(-1, 1, dim=2), 999, cells=cells, maximize=True)
    thresholds = np.full(4, -1.0)
    for _ in range(12):
        x = np.asarray(optimizer.ask(state)[0].x)
        values, places = 2 * x[:, 1], cells.index(x[:, :1])
        state = optimizer.tell(state, values, measures=x[:, 0])
        for cell, old in enumerate(thresholds):
            if len(better := values[(places == cell) & (values > old)]):
                thresholds[cell] = 0.7 ** len(better) * old + (1 - 0.7 ** len(better)) * better.mean()
    own = jax.device_get(state.search.thresholds)
    np.testing.assert_allclose(-own.share - (1 - own.share) * own.mean, thresholds, atol=1e-5)
    assert np.ptp(thresholds) > 0


def test_cma_mae_needs_no_scale_and_explores_a_constant():
    def fun(x, scale, shift):
        return scale * x @ x + shift, x[:2]

    args = ejs.per_run([1, 1e-12, 1e12, 1, 0, 0]), ejs.per_run([0, 0, -1e14, 1e3, 0, 5])
    space, cells = ejs.Space.around(np.zeros(5, "f"), 0.3), ejs.Grid(-2, 2, (8, 8))
    archive = ejs.minimize_diverse(fun, space, "cma-mae", cells=cells, budget=20_000, runs=6, args=args)
    least = (np.maximum(abs(cells.centres) - 0.25, 0) ** 2).sum(1)
    excess = ((archive.x[:4] ** 2).sum(2) - least[None]).mean(1)
    assert archive.coverage.min() == 1 and excess.max() < min(0.3, 2 * excess.min())


def test_a_network_gets_diagonal_covariances():
    space = ejs.Space.around({"w": np.zeros((100, 100), "f")}, 0.1)
    for name in ("cma-mae", "auto-diverse"):
        state = jax.eval_shape(lambda name=name: ejs.algorithms.make(name).init(0, space, 10**7, cells=CELLS))
        assert max(leaf.size for leaf in jax.tree.leaves(state)) <= 540 * space.dim


CELLS = ejs.Grid(0, 9, 9)


def test_bits_and_orders_reach_every_cells_optimum():
    """With k bits set, the best are the k heaviest. The order is best sorted, whatever its first item."""
    weights, space = np.arange(8.0, dtype="f"), {"bits": ejs.Integer([0] * 8, 1), "order": ejs.Permutation(5)}

    def fun(p):
        rest = p["order"][1:]
        value = p["bits"].astype("f") @ weights - jnp.sum(rest[:-1] > rest[1:], dtype="f")
        return value, [p["bits"].sum(), p["order"][0]]

    cells = ejs.Grid(0, [9, 5], (9, 5))
    archive = ejs.minimize_diverse(fun, ejs.Space.of(space), cells=cells, budget=15_000, maximize=True)
    best = np.cumsum([0, *weights[::-1]])
    np.testing.assert_array_equal(archive.fun.reshape(9, 5), np.repeat(best[:, None], 5, 1))


def test_the_default_outgrows_a_first_step_that_cannot_leave_its_cell():
    space = ejs.Space.around(np.full(8, 4.5, "f"), 0.01)
    archive = ejs.minimize_diverse(lambda x: (x[1:] @ x[1:], x[0]), space, cells=CELLS, budget=5_000, runs=4)
    assert archive.coverage.min() == 1


def test_penalties_in_some_cells_do_not_spoil_the_others():
    def fun(x):
        return jnp.where(x[0] > 7, 1e6, jnp.sum((x[1:] - 1) ** 2)), x[0]

    archive = ejs.minimize_diverse(fun, ejs.Space.box(0, 9, dim=6), "cma-mae", cells=CELLS, budget=9_000)
    assert np.all(archive.fun[:7] < 0.05)


def test_the_default_follows_an_equality_and_fills_coarse_cells_soon():
    space, cells = ejs.Space.box(0, 1, dim=4), ejs.Grid(0, 0.5, (5, 5))
    keywords = {"cells": cells, "budget": 9_000, "equalities": lambda x: x.sum() - 1}
    assert ejs.minimize_diverse(lambda x: (x @ x, x[:2]), space, **keywords).coverage > 0.9
    keywords = {"cells": ejs.Grid(0, 1, (4, 4)), "budget": 300, "runs": 8}
    assert ejs.minimize_diverse(lambda x: (x @ x, x[:2]), space, **keywords).coverage.mean() > 0.97


@pytest.mark.parametrize(("scale", "step"), [(None, 0.3), (0.1, 0.1), (3.0, 1.8)])
def test_the_first_step_is_the_scale_as_far_as_the_box_allows(scale, step):
    space = ejs.Space.box(-3, 3, dim=2, x0=0.0, scale=scale)
    state = jax.jit(lambda: CMAMAE().init(0, space, 99, cells=CELLS))()
    np.testing.assert_allclose(state.search.emitters.distribution.deviation, step, rtol=1e-5)
