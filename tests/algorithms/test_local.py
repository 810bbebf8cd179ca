"""BFGS, SQP and equalities, beside SciPy and published optima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import evojax_suite as ejs
from evojax_suite import Status

pytestmark = pytest.mark.usefixtures("usual_promotion")
HS71 = 17.0140173  # Hock and Schittkowski (1981), problem 71


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def cost(x):
    return x[0] * x[3] * x[:3].sum() + x[2]


def product(x):
    return 25 - x.prod()


def sphere(x):
    return x @ x - 40


@pytest.mark.independent("bfgs")
def test_bfgs_needs_about_as_many_evaluations_as_scipys(x64):
    x0, values = np.zeros(6), []
    scipy.optimize.minimize(lambda x: values.append(rosenbrock(x)) or values[-1], x0, method="BFGS")
    result = ejs.minimize(rosenbrock, ejs.Space.around(x0), "bfgs", budget=5_000, target=1e-8)
    assert result.status == Status.TARGET and result.evaluations < 1.25 * np.argmax(np.array(values) < 1e-8)


def test_bfgs_solves_a_condition_of_a_million_in_float32():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0]
    mixing = (rotation * np.logspace(0, 3, 8)).astype("f")
    result = ejs.minimize(
        lambda x: jnp.sum(((x - 1.3) @ mixing) ** 2), ejs.Space.box(-5, 5, dim=8), "bfgs", budget=600, runs=8
    )
    assert np.median(result.fun) < 1e-5  # 1e7 at the start


def test_bfgs_finds_l_bfgs_b_s_point_on_the_bounds_and_can_stop_there(dtype):
    lower, upper = np.array([-2, -2, 0.6, -2.0]), np.array([0.7, 2, 2, 2.0])
    peer = scipy.optimize.minimize(rosenbrock, np.zeros(4), bounds=np.c_[lower, upper], tol=1e-14)
    space = ejs.Space.box(lower, upper, x0=[0, 0, 1, 0])
    result = ejs.minimize(rosenbrock, space, ejs.algorithms.BFGS(restarts=False), budget=2_000)
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.x, peer.x, atol=2e-3 if dtype == np.float32 else 1e-5)


@pytest.mark.independent("sqp")
def test_sqp_reaches_a_published_optimum_on_the_feasible_side(dtype):
    result = ejs.minimize(
        cost, ejs.Space.box(1, 5, dim=4), "sqp", budget=1_000, runs=8, constraints=product, equalities=sphere
    )
    assert np.all(result.violation == 0) and np.all(abs(jax.vmap(sphere)(result.x)) <= 1.1e-4)
    np.testing.assert_allclose(np.median(result.fun), HS71, atol=1e-3 if dtype == np.float32 else 3e-5)


def test_sqp_is_feasible_when_a_small_budget_ends():
    space = ejs.Space.box(-2, 2, dim=3, x0=[1.5, 0.2, -1])
    for budget in range(25, 45, 4):
        result = ejs.minimize(lambda x: x.sum(), space, "sqp", budget=budget, constraints=lambda x: x @ x - 3)
        assert result.violation == 0 and result.fun < -2.7


@pytest.mark.parametrize("together", [False, True])
def test_a_host_function_s_equalities_survive_an_error_in_the_first_generation(together, tmp_path):
    calls = []

    def fun(x):
        calls.append(x)
        if len(calls) in (3, 40):
            raise OSError
        return (cost(x), product(x), sphere(x)) if together else cost(x)

    def solve(**keywords):
        limits = {"constraints": together or product, "equalities": together or sphere}
        space = ejs.Space.box(1, 5, dim=4, x0=[1, 5, 5, 1], dtype=np.float64)
        return ejs.minimize(
            ejs.host(fun), space, "sqp", budget=150, equality_tolerance=1e-8, **limits, **keywords
        )

    for _ in range(2):
        with pytest.raises(ejs.ObjectiveError):
            solve(checkpoint=tmp_path / "c")
    resumed = solve(checkpoint=tmp_path / "c")
    assert len(calls) == 152 and resumed.violation == 0 and resumed.fun == pytest.approx(HS71, abs=1e-6)
    np.testing.assert_array_equal(resumed.x, solve().x)


def test_each_constraint_reaches_a_hand_written_loop_and_one_inside_jit():
    sqp, space = ejs.algorithms.SQP(), ejs.Space.box(1, 5, dim=4, x0=[1, 5, 5, 1])
    step = jax.jit(lambda state: sqp.step(state, cost, constraints=product, equalities=sphere))
    state = sqp.init(0, space, 200, constraints=3)
    while not state.done:
        state = step(state)
    inside = jax.jit(
        lambda: ejs.minimize(cost, space, sqp, budget=200, constraints=product, equalities=sphere)
    )()
    np.testing.assert_allclose([sqp.result(state).fun, inside.fun], HS71, atol=2e-3)
    with pytest.raises(ValueError, match="constraints=3, but there are 1"):
        sqp.step(state, cost, constraints=product)


def test_any_algorithm_ranks_by_an_equality_and_its_tolerance():
    space = ejs.Space.box(-2, 2, dim=2)
    result = ejs.minimize(
        lambda x: x @ x, space, "de", budget=5_000, equalities=lambda x: x[0] - 1, equality_tolerance=0.1
    )
    np.testing.assert_allclose(result.x, [0.9, 0], atol=1e-3)
    front = ejs.minimize_pareto(
        lambda x: x, space, "nsga2", budget=3_000, equalities=lambda x: x.sum(), equality_tolerance=0.1
    )
    assert front.valid.sum() > 10 and np.all(abs(front.x.sum(1)) <= 0.1 + 1e-6)
