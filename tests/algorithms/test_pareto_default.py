"""The default for several objectives, and CCMO, on fronts that are known by other means."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint

import evojax_suite as ejs
from evojax_suite.study.indicators import igd

pytestmark = pytest.mark.usefixtures("usual_promotion")


@pytest.mark.independent("auto-pareto", "ccmo")
@pytest.mark.parametrize("name", ["auto-pareto", "ccmo"])
def test_it_crosses_the_infeasible_gaps_of_mw11(name):
    problem = ejs.problems.make("mw11")  # NSGA-II mostly stays behind them, at an IGD above 0.3
    result = ejs.minimize_pareto(problem, None, name, budget=15_000, runs=4)
    assert not result.violation.any() and np.all(igd(result.fun, problem.front) < 0.1)


def test_a_frontier_of_portfolios_equals_slsqps_through_a_host_function():
    generator = np.random.default_rng(1)
    factors, returns = generator.normal(size=(12, 3)), generator.uniform(0.02, 0.15, 12)
    covariance = 0.01 * factors @ factors.T + 0.03 * np.eye(12)

    def risk_and_return(w):
        return np.stack([np.einsum("...i,ij,...j", w, covariance, w), w @ returns], -1)

    def least_risk(wanted):
        limits = [LinearConstraint(np.ones(12), 1, 1), LinearConstraint(returns, wanted)]
        start, box = np.full(12, 1 / 12), scipy.optimize.Bounds(0, 1)
        return scipy.optimize.minimize(
            lambda w: w @ covariance @ w, start, bounds=box, constraints=limits, tol=1e-12
        ).fun

    result = ejs.minimize_pareto(
        ejs.host(risk_and_return, batched=True),
        ejs.Space.box(0, 1, dim=12),
        budget=10_000,
        maximize=[False, True],
        equalities=ejs.host(lambda w: w.sum(1) - 1, batched=True),
    )
    assert result.valid.all() and np.allclose(np.sum(result.x, 1), 1, atol=1.01e-4)
    risks, gains = np.asarray(result.fun).T
    assert risks.min() < 1.02 * least_risk(0) and gains.max() > 0.995 * returns.max()
    assert np.median(risks[:90:9] / [*map(least_risk, gains[:90:9])]) < 1.02


def test_it_follows_a_curved_equality_inside_jit():
    centre = jnp.linspace(-0.5, 0.5, 5)

    @jax.jit
    def front(key):
        return ejs.minimize_pareto(
            lambda x: (x[:2] - centre[:2], ((x - centre) ** 2).sum() - 1),
            ejs.Space.box(-2, 2, dim=5),
            budget=10_000,
            equalities=True,
            key=key,
        ).fun

    angles = np.linspace(0, np.pi / 2, 200)
    assert igd(front(0), -np.stack([np.cos(angles), np.sin(angles)], 1)) < 0.01


def test_each_of_twelve_objectives_keeps_its_best_whatever_its_unit():
    places, units = np.random.default_rng(1).uniform(0, 2, (12, 5)), np.geomspace(1e-3, 1e3, 12)
    result = ejs.minimize_pareto(
        lambda x: units * jnp.linalg.norm(x - places, axis=1), ejs.Space.box(-5, 5, dim=5), budget=15_000
    )
    assert np.all(result.fun.min(0) / units < 0.01)


def test_a_small_budget_with_choices_known_points_and_workers():
    cost = {"steel": 1.0, "wood": 3.0, "carbon": 0.0, "clay": 2.0, "glass": 4.0}
    space = ejs.Space.of({"material": ejs.Choice(list(cost)), "size": ejs.Real(0, 1)})
    sizes = []

    def fun(x):
        return [x["size"] + cost[x["material"]], 1 - x["size"] + cost[x["material"]]]

    known = [{"material": "carbon", "size": 0.25, "fun[0]": 0.25, "fun[1]": 0.75}]
    with ThreadPoolExecutor(4) as pool:
        result = ejs.minimize_pareto(
            ejs.host(fun, executor=pool, workers=4),
            space,
            budget=120,
            known=known,
            callback=lambda so_far: sizes.append(int(so_far.evaluations)),
        )
    rows = result.rows()
    assert {row["material"] for row in rows} == {"carbon"} and len(rows) > 30
    assert 0.25 in [row["size"] for row in rows]
    assert len(sizes) >= 15 and np.median(np.diff(sizes)) == 8


def fronts(values, maximize=(False, False)):
    """Two runs: the values, and the same backwards with the first slot left out."""
    fun = np.stack([values, values[::-1]]).astype(np.float32)
    valid = np.arange(len(values)) >= np.array([[0], [1]])
    return ejs.ParetoResult(
        x={"first": fun[..., 0]},
        fun=fun,
        violation=np.zeros(valid.shape, np.float32),
        evaluations=np.array([9, 9]),
        status=np.array([1, 1]),
        maximize=np.array([maximize] * 2),
        valid=valid,
    )


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_the_knee_of_a_bent_front_is_its_corner_in_any_unit_or_direction(wrap):
    values = np.array([[0, 10], [1, 5], [2, 1], [6, 0.5], [10, 0], [11, -0.01]]) * [1e-3, -1e3]
    picked = wrap(lambda result: result.pick())(fronts(values, maximize=(False, True)))
    np.testing.assert_allclose(picked.fun, [values[2]] * 2)
    assert picked.rows()[1]["first"] == pytest.approx(2e-3)


def test_weights_reach_into_a_hollow_front():
    angles = np.linspace(0, np.pi / 2, 901)
    one = fronts(np.stack([np.cos(angles), np.sin(angles)], 1)).run(0)
    np.testing.assert_allclose(one.pick([4, 3]).fun, [0.6, 0.8], atol=2e-3)  # where 4 f1 = 3 f2
    np.testing.assert_allclose(one.pick([0, 1]).fun, [1, 0], atol=1e-6)
    for bad in ([1], [0, 0], [1, -1], [1, np.nan], ["a", "b"]):
        with pytest.raises(ValueError, match="weights must"):
            one.pick(bad)
