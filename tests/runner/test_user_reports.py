"""The faults that users of other libraries have reported, each as they met it.

The contract tests put every algorithm through bounds, budgets, failures and precision on accelerators.
"""

import importlib.metadata

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_suite as ejs
from evojax_suite import Status

DE = ejs.algorithms.DE(population=30)
SQUARE = ejs.Space.box(-5, 5, dim=2)


def troubled(x, trouble):
    """A value and constraint values, for each of `TROUBLES`."""
    bowl = jnp.sum((x - 1.5) ** 2)
    on_line = abs(x[0] + x[1] - 1) - 1e-3
    cases = {
        "always nan": (jnp.nan, -1),
        "inf in a region": (jnp.where(x[0] < 0, jnp.inf, bowl), -1),
        "no feasible point": (bowl, 1 + (x[0] + 2) ** 2),
        "tied violations": (bowl, jnp.ceil(x[0] + 3)),
        "equality": (bowl, on_line),
        "singular": ((x[0] + x[1] - 1) ** 2, -1),
        "corner": (x[0] - x[1], -1),
        "far below zero": (bowl - 100, -1),
    }
    value, limit = jnp.array([cases[name] for name in TROUBLES])[trouble]
    return value, {"named": limit, "slack": -jnp.ones(2)}


TROUBLES = (
    "always nan", "inf in a region", "no feasible point", "tied violations",
    "equality", "singular", "corner", "far below zero",
)  # fmt: skip


def solve_troubles():
    which = ejs.per_run(np.arange(len(TROUBLES)))
    return jax.device_get(
        ejs.minimize(
            troubled, SQUARE, "cmaes", budget=6_000, runs=len(TROUBLES), args=(which,), constraints=True
        )
    )


@pytest.fixture(scope="module")
def met():
    result = solve_troubles()
    return {name: result.run(index) for index, name in enumerate(TROUBLES)}


def test_a_function_that_is_always_nan_is_no_success(met):
    assert met["always nan"].status == Status.NO_FINITE_VALUE


def test_infinity_is_just_a_bad_value(met):
    assert met["inf in a region"].fun < 1e-9


def test_without_a_feasible_point_the_least_violating_one_comes_back(met):
    result = met["no feasible point"]
    assert result.status == Status.INFEASIBLE and result.violation == pytest.approx(1, abs=1e-4)


def test_tied_violations_are_broken_the_same_way_each_time(met):
    chex.assert_trees_all_equal(
        solve_troubles().run(TROUBLES.index("tied violations")), met["tied violations"]
    )
    assert met["tied violations"].violation == 0


def test_an_equality_is_a_narrow_band(met):
    np.testing.assert_allclose(met["equality"].x, [0.5, 0.5], atol=0.02)
    assert met["equality"].violation == 0


def test_a_covariance_driven_singular_gives_no_nan(met):
    assert met["singular"].fun < 1e-10 and np.isfinite(met["singular"].x).all()


def test_an_optimum_on_the_bounds_does_not_stop_the_search_early(met):
    assert met["corner"].fun == pytest.approx(-10, abs=1e-4)


def test_the_best_value_is_raw_and_not_a_rank(met):
    assert met["far below zero"].fun == pytest.approx(-100, abs=1e-4)


def test_bounds_are_a_pytree_of_very_different_scales_and_the_start_is_tried_first():
    lower, upper = {"mass": 1e3, "drag": 1e-9, "gears": 1}, {"mass": 1e6, "drag": 1e-1, "gears": 12}
    only = {name: {each: each == name for each in lower} for name in lower}
    start = {"mass": 5e5, "drag": 1e-2, "gears": 2}
    space = ejs.Space.box(lower, upper, log=only["drag"], integer=only["gears"], x0=start)

    def misfit(x):
        return (x["mass"] / 2e4 - 1) ** 2 + jnp.log(x["drag"] / 3e-7) ** 2 + (x["gears"] - 7.3) ** 2

    assert ejs.minimize(misfit, space, DE, budget=1).x == pytest.approx(start, rel=1e-5)
    found = ejs.minimize(misfit, space, DE, budget=3_000).x
    assert found == pytest.approx({"mass": 2e4, "drag": 3e-7, "gears": 7}, rel=1e-2)


def test_integers_are_whole_do_not_freeze_or_pile_on_the_bounds_and_the_search_ends():
    space = ejs.Space.box([1, 1, 1, 0, 1], [1000, 1000, 1000, 15, 2], integer=True)
    best = np.float32([137, 802, 555, 6, 2])
    record = ejs.Record(("batch",), at=[20, 40, 60, 80])
    result = ejs.minimize(
        lambda x: jnp.sum((x - best) ** 2), space, "cmaes", budget=10**6, runs=10, record=record
    )
    assert np.all(result.x == best[None]) and np.all(result.status == Status.CONVERGED)
    assert result.evaluations.max() < 50_000
    early = np.asarray(result.history["batch"])
    assert np.all(early % 1 == 0) and np.isin(early[..., 3], [0, 15]).mean() < 0.35


def test_a_noisy_quadratic_takes_one_call_and_each_evaluation_gets_its_own_key():
    def noisy(x, scale, key):
        return scale * jnp.sum((x - 1.5) ** 2) + 0.01 * jax.random.normal(key)

    def solve(scale, kind=True):
        return ejs.minimize(noisy, SQUARE, DE, budget=3_000, runs=16, args=(scale,), noisy=kind)

    assert abs(solve(1.0).x - 1.5).max() < 0.25
    # The lowest of 3,000 independent normal draws is near -3.55; of 100 or 30, -2.5 or -2.
    assert solve(0.0, "raw").fun.mean() == pytest.approx(-0.0355, abs=0.003)


def test_rbg_keys_give_distinct_runs_whether_batched_or_not():
    keys = jax.random.split(jax.random.key(0, impl="rbg"), 3)
    batched = jax.vmap(lambda key: DE.init(key, SQUARE, 100).x)(keys)
    np.testing.assert_allclose(batched[2], DE.init(keys[2], SQUARE, 100).x, atol=1e-6)
    assert len(np.unique(batched[:, 0, 0])) == 3


def test_no_dependency_has_an_upper_pin():
    versions = [line.partition(";")[0] for line in importlib.metadata.requires("evojax_suite")]
    assert not [line for line in versions if any(sign in line for sign in ("<", "==", "~="))]
