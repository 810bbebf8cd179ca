"""The defaults among integers, options and permutations, beside exact answers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, milp

import evojax_suite as ejs
from evojax_suite import Choice, Integer, Permutation, Real, Space
from evojax_suite.algorithms.portfolio.sampling import Sampling
from evojax_suite.core.score import Population, Score
from evojax_suite.core.space import own_values
from evojax_suite.core.twins import distinct, front_first
from evojax_suite.kernels import random
from evojax_suite.operators import discrete
from evojax_suite.operators.discrete import Change, Mates

pytestmark = pytest.mark.usefixtures("usual_promotion")
MIXED = Space.of([Integer([0] * 6, 9), Permutation(7), Permutation(3), Real(0, 1)])
KINDS = np.repeat(np.arange(len(Change), dtype=np.int32), 8)


@jax.jit
def family(key):
    """Own values of a parent, its mate, and children of each kind."""
    keys = random.split(key, 3)
    x = MIXED.settled(MIXED.sample(keys[0], 2))
    rows = discrete.children(
        keys[1], KINDS, random.bits(keys[2], KINDS.shape), x[:1], Mates.of(x[1:], MIXED), MIXED
    )
    return MIXED.as_points(own_values(MIXED, jnp.vstack([x, rows]))), jnp.all(rows == MIXED.settled(rows))


def changes_of(order, mate, kind):
    """All that there are of a kind, by slicing lists."""
    for i, j in itertools.combinations(range(len(order) + 1), 2):
        part = order[i:j]
        blocks = [(part[:k], part[k:]) for k in range(1, len(part))]
        for new in {
            Change.REVERSE: [part[::-1]],
            Change.SWAP: [[part[-1], *part[1:-1], part[0]]],
            Change.INSERT: [each for a, b in blocks for each in (b + a, b + a[::-1], b[::-1] + a)],
            Change.REORDER: [sorted(part, key=mate.index)],
        }[kind]:
            yield order[:i] + new + order[j:]


@given(st.integers(0, 999))
def test_each_change_is_what_its_name_says(seed):
    points, is_settled = family(random.as_key(seed))
    parent, mate, *children = zip(*(np.asarray(leaf).tolist() for leaf in points), strict=True)
    assert is_settled
    for kind, child in zip(map(Change, KINDS), children, strict=True):
        differs, steps = (
            [a != b for a, b in zip(child, parent, strict=True)],
            np.subtract(child[0], parent[0]),
        )
        if Change.REVERSE <= kind <= Change.REORDER:
            assert not differs[0] and not differs[3] and (sum(differs) == 1 or kind == Change.REORDER)
            assert all(child[k] in changes_of(parent[k], mate[k], kind) for k in (1, 2) if differs[k])
            continue
        assert differs[1:] == [False, False, kind == Change.REAL]
        assert {
            Change.SINGLE: np.count_nonzero(steps) == 1,
            Change.PAIR: (steps > 0).sum() <= 1 and (steps < 0).sum() <= 1 and steps.any(),
            Change.EXCHANGE: sorted(child[0]) == sorted(parent[0]) and np.count_nonzero(steps) == 2,
            Change.CROSS: all(own in pair for own, *pair in zip(child[0], parent[0], mate[0], strict=True)),
            Change.REAL: not steps.any(),
        }.get(kind, steps.any())


def test_a_tour_of_towns_on_a_circle_goes_round_it():
    towns = np.exp(2j * np.pi * np.random.default_rng(0).permutation(30) / 30)
    legs = jnp.asarray(abs(towns[:, None] - towns), "f")
    result = ejs.minimize(
        lambda p: legs[p, jnp.roll(p, 1)].sum(), Space.of(Permutation(30)), budget=8_000, runs=8
    )
    np.testing.assert_allclose(result.fun, 60 * np.sin(np.pi / 30), rtol=1e-5)


def test_it_crosses_the_plateaus_of_a_ring_of_spins_and_compiles_no_other_search(monkeypatch):
    monkeypatch.delattr(Sampling, "propose")
    space, ring = Space.box([0] * 40, 1, integer=True), np.random.default_rng(0).permutation(40)
    result = ejs.minimize(
        lambda x: jnp.sum(x[ring] != x[np.roll(ring, 1)]) * 1.0, space, budget=15_000, runs=16
    )
    assert np.mean(result.fun == 0) > 0.8


def test_totals_end_where_milp_does():
    """Even runs must meet theirs exactly, and odd ones may stay below it."""
    rng = np.random.default_rng(1)
    weights = rng.integers(5, 100, 12).astype("f")
    costs, total = -weights * rng.uniform(0.5, 1.5, 12).astype("f"), weights @ rng.integers(0, 9, 12)

    def fun(x, sign, least):
        return sign * x @ costs, jnp.stack([x @ weights - total, least - x @ weights])

    signs, leasts = [-1.0, 1.0] * 2, [float(total), 0.0] * 2
    args = ejs.per_run(signs), ejs.per_run(leasts)
    result = ejs.minimize(
        fun, Space.of(Integer([0] * 12, 8)), budget=1_500, runs=4, args=args, constraints=True
    )
    for found, sign, least in zip(result.fun, signs, leasts, strict=True):
        limit = LinearConstraint(weights, least, total)
        best = milp(sign * costs, constraints=limit, integrality=1, bounds=Bounds(0, 8)).fun
        assert found == pytest.approx(best, rel=0.005) and not result.violation.any()


def test_calls_that_fail_do_not_hold_up_the_model_of_a_total():
    def fun(x, sign, least):  # with the shapes of the last test, and so its programs
        return jnp.where(x[0] == 1, -sign * x.sum(), jnp.nan), jnp.stack([x.sum() - 50.0, least - x.sum()])

    args = ejs.per_run([1.0] * 4), ejs.per_run([0.0] * 4)
    result = ejs.minimize(
        fun, Space.of(Integer([0] * 12, 8)), budget=1_500, runs=4, args=args, constraints=True
    )
    assert result.fun.tolist() == [-50] * 4


def test_a_search_of_options_repeats_no_point_even_beyond_the_models_table():
    options = [{"k": Integer(1, 4)}, {"n": Integer([1, 1], 20)}, "none"]
    got = []

    def loss(p):
        got.append(repr(p))
        return 5 if p == "none" else p["k"] if "k" in p else np.abs(p["n"] - [7, 12]).sum() / 9

    result = ejs.minimize(ejs.host(loss), Space.of(Choice(options)), budget=170)
    assert len({*got}) == 170 and result.rows()[0]["x"] == {"n": [7, 12]}


def test_a_front_of_orders_and_counts_under_a_total_is_the_exact_one():
    hours, prices, weights = jnp.array([4.0, 1, 7, 2]), jnp.array([3.0, 9, 4]), jnp.array([2, 3, 5])

    def fun(p):
        waits = hours[p["jobs"]].cumsum()
        return jnp.stack([waits.sum() + p["n"] @ prices, waits @ p["jobs"] + ((p["n"] - 5) ** 2).sum()])

    counts = [n for n in itertools.product(range(9), repeat=3) if np.dot(n, [2, 3, 5]) == 41]
    jobs, n = map(jnp.array, zip(*itertools.product(itertools.permutations(range(4)), counts), strict=True))
    values = np.unique(jax.vmap(fun)({"jobs": jobs, "n": n}), axis=0)
    exact = values[values[:, 1] < np.minimum.accumulate(np.r_[np.inf, values[:-1, 1]])]
    space = Space.of({"jobs": Permutation(4), "n": Integer([0] * 3, 8)})
    result = ejs.minimize_pareto(fun, space, budget=3_000, equalities=lambda p: p["n"] @ weights - 41)
    np.testing.assert_array_equal(result.fun[result.valid], exact)


def test_a_front_drops_twins_but_not_a_chain_of_them():
    space, ulp = Space.box([0, 0], [1, 9], integer=[False, True]), 2.0**-23
    chain = [[4 + 24 * k * ulp, 1 - 6 * k * ulp] for k in range(5)]
    values = np.float32([[0, 9], [1e-9, 9 - 1e-5], [1, 7], [2, 6], [3, 5], *chain])
    x = np.float32([[0, 0], [1e-8, 0], [0.5, 2.9], [0.5, 4], [0.5, 3.2], *([k / 9, 7] for k in range(5))])
    front, valid = jax.jit(front_first)(
        Population(x=x[::-1], score=Score.of(jnp.asarray(values[::-1]))), space
    )
    np.testing.assert_array_equal(front.score.value[valid], values[[0, 2, 3, 5, 7, 9]])
    assert np.flatnonzero(~distinct(values, x, jax.device_get(space))).tolist() == [1, 6, 8]
    line, wide = np.arange(21, dtype="f")[:, None], jax.device_get(Space.box([-1e7], 1e7))
    assert distinct(np.float32(3e6 + line * [1, -1]), line, wide).all()


@pytest.mark.parametrize(
    "algorithm", [ejs.algorithms.Auto(), ejs.algorithms.AutoPareto()], ids=["one", "several"]
)
def test_a_job_of_reals_has_none_of_it(algorithm, monkeypatch):
    for name in ("children", "is_ordered", "neighbourhood", "Merits"):
        monkeypatch.delattr(discrete, name)
    objectives = 1 + algorithm.multi

    def generation():
        state = algorithm.init(0, Space.box([0, 0, 0], 7), 99, objectives, constraints=1)
        return algorithm.step(
            state, lambda x: x[:2] if algorithm.multi else x[0], constraints=lambda x: x[2:]
        )

    names = jax.tree_util.keystr(
        [key for path, _ in jax.tree.leaves_with_path(jax.eval_shape(generation)) for key in path]
    )
    assert "walk" not in names and "changes" not in names
