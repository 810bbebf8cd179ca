"""Functions that exist only within their constraints."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import evojax_suite as ejs
from evojax_suite import Status

pytestmark = pytest.mark.usefixtures("usual_promotion")
COSTS, SPACE = np.linspace(1, 2, 6), ejs.Space.box(-2, 2, dim=6, dtype=np.float64)


def ball(x):
    return x @ x - 1


def test_a_curved_boundary_is_followed_from_outside_without_a_call_beyond_it():
    calls = []
    fun = ejs.host(lambda x: calls.append(ball(x)) or COSTS @ x)
    result = ejs.minimize(fun, SPACE, "sqp", budget=200, constraints=ball, keep_feasible=True)
    assert len(calls) == result.evaluations > 190 and max(calls) <= 0
    assert result.fun == pytest.approx(-np.linalg.norm(COSTS), abs=1e-5)


def test_a_small_budget_waits_for_a_small_region():
    job = {"budget": 5, "constraints": lambda x: ball(20 * x - 9), "keep_feasible": True}
    result = ejs.minimize(ejs.host(np.sum), SPACE, "sqp", **job)
    assert result.evaluations == 5 and result.violation == 0


def test_remembered_twins_of_a_point_outside_have_no_value_either():
    space, fun = ejs.Space.box(0, 3, dim=2, integer=True), ejs.host(lambda x: 9.0 - x.sum(), remember=True)
    result = ejs.minimize(fun, space, "de", budget=50, constraints=lambda x: x.sum() - 2, keep_feasible=True)
    assert (result.fun, result.x.sum(), result.evaluations) == (7, 2, 6)


def test_a_point_just_outside_does_not_pass_for_one_that_meets_the_equalities():
    limits = {"constraints": lambda x: x[0], "equalities": lambda x: x[0] + 5, "keep_feasible": True}
    result = ejs.minimize(ejs.host(np.sum), SPACE, "de", budget=2_000, **limits)
    assert result.status == Status.INFEASIBLE and result.x[0] < -1.9 and result.fun == result.x.sum()


def test_with_no_feasible_point_nothing_is_called_and_the_nearest_is_returned():
    job = {"budget": 5, "constraints": lambda x: x @ x + 1, "keep_feasible": True}
    result = ejs.minimize(ejs.host(lambda x: 1 / 0), SPACE, "sqp", **job)
    assert result.status == Status.INFEASIBLE and result.evaluations == 0 and np.isnan(result.fun)
    assert result.violation == pytest.approx(1, abs=1e-3)


def test_a_jax_function_s_values_outside_are_ignored():
    space = ejs.Space.box(-2, 2, dim=2)
    result = ejs.minimize(
        lambda x: jnp.log(x[0] + 1.1), space, "de", budget=3_000, constraints=ball, keep_feasible=True
    )
    assert result.fun == pytest.approx(math.log(0.1), abs=0.01)


def test_scipys_constraints_that_are_kept_guard_the_others_too():
    counts = np.array([30, 10, 60])
    constraints = [
        {"type": "ineq", "fun": lambda p: math.log(1 - p.sum()) - math.log(0.7)},
        scipy.optimize.LinearConstraint([1, 1], -np.inf, 1 - 1e-9, keep_feasible=True),
    ]
    found = scipy.optimize.minimize(
        lambda p: (
            -sum(count * math.log(share) for count, share in zip(counts, [*p, 1 - p.sum()], strict=True))
        ),
        [0.1, 0.1],
        method=ejs.scipy_method,
        bounds=[(1e-9, 1)] * 2,
        constraints=constraints,
        options={"algorithm": "sqp", "maxfev": 200},
    )
    np.testing.assert_allclose(found.x, [0.225, 0.075], atol=1e-4)


@pytest.mark.parametrize("limits", [{}, {"constraints": True}, {"equalities": ball}])
def test_it_needs_a_function_to_ask_first(limits):
    with pytest.raises(ValueError, match="keep_feasible needs a function as constraints"):
        ejs.minimize(ejs.host(np.sum), SPACE, budget=9, keep_feasible=True, **limits)
