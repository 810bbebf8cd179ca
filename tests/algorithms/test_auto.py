"""Each part of `auto` on the kind of problem that it is there for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_suite as ejs
from evojax_suite.algorithms.portfolio.schedule import Stage

DIM = 5
PLACED = ejs.problems.make("rastrigin", dim=DIM, instance=7, rotate=True)
QUADRATIC, SEPARABLE, ROTATED, TERRACED, VALLEY = range(5)


def landscape(x, kind):
    """One program for all."""
    rotated, straight = PLACED.data(x), x - PLACED.optimum_x
    rastrigins = [jnp.sum(z**2 + 20 * jnp.sin(jnp.pi * z) ** 2) for z in (straight, rotated)]
    quadratic = jnp.sum(np.logspace(0, 4, DIM) * rotated**2)
    valley = jnp.sum(100 * (rotated[1:] + 1 - (rotated[:-1] + 1) ** 2) ** 2 + rotated[:-1] ** 2)
    return jnp.stack([quadratic, *rastrigins, 1.1 ** jnp.ceil(jnp.log(quadratic) / np.log(1.1)), valley])[
        kind
    ]


def solve(kind, budget, target=-1.0, runs=32):
    settings = {"budget": budget, "runs": runs, "args": (kind,), "record": ("stage",), "target": target}
    return ejs.minimize(landscape, PLACED.space, **settings)


@pytest.mark.optimised
def test_a_descent_solves_a_quadratic_and_a_curved_valley_whatever_the_budget():
    assert np.median(solve(QUADRATIC, 200).fun) < 1e-6  # CMA-ES alone is still above 10
    assert np.median(solve(VALLEY, 5_000, target=1e-6).evaluations) < 800


@pytest.mark.optimised
def test_the_model_serves_where_there_is_no_gradient():
    assert np.median(solve(TERRACED, 600).fun) < 1e-2  # CMA-ES alone is near 1


@pytest.mark.optimised
def test_the_model_finds_the_digits_that_float32s_differences_lose():
    ellipsoid = ejs.problems.make("bbob/f10", dim=DIM, instance=1)  # of condition 1e6
    errors = ejs.minimize(ellipsoid, budget=1_000, runs=32).fun - ellipsoid.optimum
    assert np.quantile(errors, 0.75) < 1e-4  # 0.2 without it


@pytest.mark.optimised
def test_lines_solve_a_separable_multimodal_function_and_leave_any_other_at_once():
    assert np.mean(solve(SEPARABLE, 700).fun < 1e-4) >= 0.9
    assert np.all(solve(ROTATED, 700).history["stage"][:, 1:] != Stage.LINES)


def test_a_descent_that_sticks_at_a_kink_is_polished_before_the_scan():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(DIM, DIM)))[0] * np.logspace(0, 3, DIM)
    with jax.enable_x64():
        space = ejs.Space.box(-5, 5, dim=DIM)
        result = ejs.minimize(
            lambda x: abs((x - 1) @ rotation).sum(), space, budget=4_000, runs=16, record="stage"
        )
    stages = np.asarray(result.history["stage"])
    before_the_scan = np.cumsum(stages == Stage.SCAN, 1) == 0
    assert np.mean(np.any(before_the_scan & (stages == Stage.POLISH), 1)) >= 0.6
    assert np.median(result.fun) < 1e-4


@pytest.mark.optimised
def test_float32_does_not_polish_what_cmaes_has_settled():
    result = solve(TERRACED, 5_000)  # no descent can move here
    assert np.mean(result.history["stage"] == Stage.POLISH) < 0.03
    assert np.median(result.fun) < 1e-8


@pytest.mark.optimised
def test_only_a_large_budget_is_shared_with_de():
    small, large = solve(ROTATED, 2_000 * DIM, runs=4), solve(ROTATED, 50_000, runs=4)
    assert not np.any(small.history["stage"] == Stage.EVOLVE)
    assert 0.3 < np.mean(large.history["stage"] == Stage.EVOLVE) < 0.67
    assert np.median(large.fun) < 1e-4 and np.all(large.evaluations == 50_000)


def test_constraints_and_integers():
    problem = ejs.problems.make("pressure-vessel")
    result = ejs.minimize(problem, budget=20_000, runs=8)
    assert np.all(result.violation == 0)
    assert np.median(result.fun) == pytest.approx(float(problem.optimum), rel=0.01)


def test_a_curved_equality_with_an_integer():
    """Hock and Schittkowski's problem 71, whose first variable is whole at the optimum."""
    result = ejs.minimize(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        ejs.Space.box(1.0, 5.0, dim=4, integer=np.arange(4) == 0),
        budget=5_000,
        runs=8,
        constraints=lambda x: 25 - x.prod(),
        equalities=lambda x: x @ x - 40,
    )
    assert np.all(result.violation == 0) and np.median(result.fun) == pytest.approx(17.014, abs=0.01)


@pytest.mark.optimised
def test_thousands_of_variables_without_bounds():
    centre = np.random.RandomState(0).standard_normal(2_000).astype(np.float32)
    space = ejs.Space.around(np.zeros(2_000, np.float32), 0.3)
    result = ejs.minimize(lambda x: jnp.mean((x - centre) ** 2), space, budget=30_000)
    assert result.fun < 0.25  # 1 at the start
