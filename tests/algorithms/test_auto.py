"""Each part of `auto` on the kind of problem that it is there for."""

import jax.numpy as jnp
import numpy as np
import pytest

import evojax_suite as ejs
from evojax_suite.algorithms.portfolio.schedule import Stage

DIM = 5
PLACED = ejs.problems.make("rastrigin", dim=DIM, instance=7, rotate=True)


def landscape(x, kind):
    """One program for all: an ill-conditioned quadratic, and Rastrigin along the axes and rotated."""
    rotated, straight = PLACED.data(x), x - PLACED.optimum_x
    rastrigins = [jnp.sum(z**2 + 20 * jnp.sin(jnp.pi * z) ** 2) for z in (straight, rotated)]
    return jnp.stack([jnp.sum(np.logspace(0, 4, DIM) * rotated**2), *rastrigins])[kind]


def solve(kind, budget):
    return ejs.minimize(landscape, PLACED.space, budget=budget, runs=32, args=(kind,), record=("stage",))


def test_the_model_solves_a_quadratic_within_two_hundred_evaluations():
    assert np.median(solve(0, 200).fun) < 1e-3  # CMA-ES alone is still above 10


def test_the_scan_solves_a_separable_multimodal_function():
    result = solve(1, 5_000)
    assert np.mean(result.fun < 1e-4) >= 0.75
    assert np.all(np.any(result.history["stage"] == Stage.SCAN, 1))


def test_only_a_large_budget_is_shared_with_de():
    small, large = solve(2, 5_000), solve(2, 50_000)
    assert not np.any(small.history["stage"] == Stage.EVOLVE)
    assert np.mean(large.history["stage"] == Stage.EVOLVE) == pytest.approx(0.65, abs=0.02)
    assert np.median(large.fun) < 1e-4 and np.all(large.evaluations == 50_000)  # 3 runs in 4 solve it


def test_leaving_de_out_of_a_small_job_changes_nothing(monkeypatch):
    pruned = solve(2, 2_000 * DIM)
    monkeypatch.setattr(ejs.algorithms.Auto, "pruned", ejs.Optimizer.pruned)
    whole = solve(2, 2_000 * DIM)
    np.testing.assert_array_equal(pruned.history["stage"], whole.history["stage"])
    np.testing.assert_array_equal(pruned.x, whole.x)


def test_constraints_and_integers():
    problem = ejs.problems.make("pressure-vessel")
    result = ejs.minimize(problem, budget=20_000, runs=8)
    assert np.all(result.violation == 0)
    assert np.median(result.fun) == pytest.approx(float(problem.optimum), rel=0.01)


def test_thousands_of_variables_without_bounds():
    centre = np.random.RandomState(0).standard_normal(2_000).astype(np.float32)
    space = ejs.Space.around(np.zeros(2_000, np.float32), 0.3)
    result = ejs.minimize(lambda x: jnp.mean((x - centre) ** 2), space, budget=30_000)
    assert result.fun < 0.25  # 1 at the start
