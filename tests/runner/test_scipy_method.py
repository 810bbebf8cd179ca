"""`scipy_method` beside SciPy's own methods."""

import itertools
import re

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
    minimize,
    rosen,
    rosen_der,
)

import evojax_suite as ejs
from evojax_suite.runner.scipy_forms import Limits, box

DE = {"algorithm": ejs.algorithms.DE(population=20), "maxfev": 2_000}
CORNER, SIGNS = Bounds([0, -0.5], [1.0, 2.0]), np.array([1, -1])
# The problems of SciPy's reference and tutorial, in each of their forms, and the method that judges them.
DOCUMENTED = {
    "free": ("Nelder-Mead", rosen, [1.3, 0.7, 0.8, 1.9, 1.2], {"tol": 1e-8}),
    "a polygon": ("SLSQP", lambda x: np.sum((x - [1, 2.5]) ** 2), (2, 0), {
        "bounds": ((0, None), (0, None)),
        "constraints": [
            {"type": "ineq", "fun": lambda x, a, b, c: a * x[0] + b * x[1] + c, "args": side}
            for side in ((1, -2, 2), (-1, -2, 6), (-1, 2, 2))
        ],
    }),
    "objects": ("trust-constr", rosen, [0.5, 0], {
        "jac": rosen_der,
        "bounds": CORNER,
        "constraints": [
            LinearConstraint([[1, 2], [2, 1]], [-np.inf, 1], [1, 1]),
            NonlinearConstraint(lambda x: [x[0] ** 2 + x[1], x[0] ** 2 - x[1]], -np.inf, 1),
        ],
    }),
    "dicts": ("SLSQP", rosen, [0.5, 0], {
        "bounds": CORNER,
        "tol": 1e-12,
        "constraints": [
            {"type": "eq", "fun": lambda x: np.array([2 * x[0] + x[1] - 1])},
            {"type": "ineq", "fun": lambda x: 1 - np.array([x @ [1, 2], *(x[0] ** 2 + x[1] * SIGNS)])},
        ],
    }),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", DOCUMENTED)
def test_scipys_documented_problems_have_the_same_optimum(name):
    method, fun, x0, keywords = DOCUMENTED[name]
    ours, theirs = (minimize(fun, x0, method=way, **keywords) for way in (ejs.scipy_method, method))
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-5)
    assert ours.fun == fun(ours.x) == pytest.approx(theirs.fun, abs=1e-6)
    assert ours.success and ours.status == 0 and ours.maxcv <= 1e-8 and ours.nfev == 1_000 * len(x0)


def test_args_a_gradient_a_start_outside_and_a_function_that_changes_its_point():
    seen = []

    def fun(x, centre):
        seen.append(x.copy())
        x -= centre
        return np.array([x @ x]), 2 * x

    found = minimize(fun, [9, 0], ([3, 0.5],), ejs.scipy_method, jac=True, bounds=[(-1, 1)], options=DE)
    np.testing.assert_allclose(found.x, [1, 0.5], atol=1e-3)
    assert seen[0].tolist() == [1, 0] and np.abs(seen).max() <= 1 and len(seen) <= found.nfev == 2_000


def test_both_kinds_of_callback_see_the_best_so_far_and_can_stop():
    points, values = [], []

    def impatient(intermediate_result):
        values.append(intermediate_result.fun)
        if intermediate_result.nit >= 3:
            raise StopIteration

    whole = minimize(
        rosen, [0, 0], method=ejs.scipy_method, callback=points.append, options=DE | {"maxiter": 4}
    )
    assert (whole.nfev, whole.nit, whole.success) == (120, 4, True) and np.array_equal(points[-1], whole.x)
    assert len(points) == whole.nit
    cut = minimize(rosen, [0, 0], method=ejs.scipy_method, callback=impatient, options=DE)
    assert (cut.nfev, cut.status, cut.success) == (100, 99, False)
    assert values == [rosen(x) for x in points[:3]] == sorted(values, reverse=True)


def test_an_impossible_constraint_is_no_success():
    beyond = LinearConstraint(scipy.sparse.csr_array([[1.0, 1.0]]), lb=5)
    found = minimize(
        rosen, [0, 0], method=ejs.scipy_method, bounds=Bounds(0, 1), constraints=beyond, options=DE
    )
    assert not found.success and found.maxcv == pytest.approx(3, abs=1e-3) and "constraints" in found.message


def test_what_is_ignored_is_named():
    with pytest.warns(OptimizeWarning, match="Unknown solver options: xatol"):
        minimize(rosen, [0, 0], method=ejs.scipy_method, options=DE | {"xatol": 1, "maxfev": 20})


@given(
    st.lists(st.tuples(*[st.sampled_from([-np.inf, -1.0, 0.5, np.inf])] * 2, st.floats(-2, 2)), min_size=1)
)
def test_the_largest_miss_is_that_of_scipys_residuals(rows):
    low, high, x = np.array([(min(a, b, 0.5), max(a, b, -1), x) for a, b, x in rows]).T
    forms = (
        Bounds(low, high),
        LinearConstraint(np.eye(len(x)), low, high),
        NonlinearConstraint(np.array, low, high),
    )
    for form in forms:
        assert Limits(form, x).largest_miss(x) == max(0, -np.min(forms[0].residual(x)))
        assert len(Limits([form, form], x)(x)[1]) == 2 * np.sum(low == high)


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (rosen, "constraint 0 must be a LinearConstraint"),
        ([Bounds(0, 1), {"type": "le", "fun": rosen}], 'constraint 1 must be .*"ineq"'),
        (NonlinearConstraint(np.array, [0, 0, 0], 1), "has 2 values"),
        (NonlinearConstraint(rosen, 1, 0), "lb <= ub"),
    ],
)
def test_a_wrong_constraint_is_named(constraints, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Limits(constraints, np.zeros(2))


def test_bounds_of_the_wrong_length_are_refused():
    with pytest.raises(ValueError, match="each of x0's 3 variables"):
        box([(0, 1), (0, None)], 3)


def ours(fun, x0, **keywords):
    return minimize(fun, x0, method=ejs.scipy_method, **{"options": DE} | keywords)


def test_trust_constr_s_callback_stops_by_returning_true():
    for method, options in (("trust-constr", {}), (ejs.scipy_method, DE)):
        found = minimize(
            rosen, [0, 0], method=method, options=options, callback=lambda x, state: state.nit >= 2
        )
        assert found.nit == 2 and not found.success


class Enough(Exception):
    def __init__(self, *, calls):
        self.calls = calls


@pytest.mark.parametrize(
    "error",
    [
        KeyboardInterrupt(),
        Enough(calls=3),
        RuntimeError("x"),
        np.exceptions.AxisError(3, 2),
        FileNotFoundError(2, "gone", "mesh"),
    ],
)
def test_an_exception_leaves_as_its_own_type_with_the_result(error):
    calls = itertools.count()

    def fun(x):
        if next(calls) == 30:
            raise error
        return rosen(x)

    with pytest.raises(type(error)) as caught:
        ours(fun, [0, 0])
    raised = caught.value
    assert raised.result.evaluations == 30 and str(raised) == str(error)
    assert isinstance(raised, ejs.ObjectiveError) == isinstance(error, Exception)
    assert all(getattr(raised, name, None) == getattr(error, name, None) for name in ("calls", "filename"))


def test_a_search_that_runs_away_is_no_success():
    found = ours(np.sum, [0.0, 0.0], options={"algorithm": "cmaes"})
    assert not found.success and "ran away" in found.message


@pytest.mark.parametrize(("x0", "maxfev", "status"), [([1, 1], 200, 0), ([0, 0], 200, 5), ([1, 1], 3, 1)])
def test_a_search_that_stays_at_x0_succeeds_only_at_a_minimum(x0, maxfev, status):
    values = []
    found = ours(
        lambda x: values.append(rosen(x)) or values[-1],
        x0,
        bounds=[(-1e14, 1e14)],
        options=DE | {"maxfev": maxfev},
    )
    assert (found.status, found.success) == (status, status == 0)
    assert found.fun == rosen(found.x) == min(values) and len(values) == found.nfev <= maxfev


def test_the_last_of_many_neighbours_of_x0_is_tried():
    """Only one short step is better than x0, so no search finds it."""
    better = np.append(np.zeros(199), -1e-4)
    found = ours(
        lambda x: -1.0 if np.array_equal(x, better) else x @ x,
        np.zeros(200),
        bounds=[(-1, 1)],
        options=DE | {"maxfev": 1_000},
    )
    assert (found.status, found.fun) == (5, -1) and np.array_equal(found.x, better)


@pytest.mark.parametrize(
    ("fun", "options"), [(lambda x: x, {}), (lambda x: None, {}), (rosen, {"seed": "a"})]
)
def test_a_refusal_advises_nothing_that_scipy_cannot_pass(fun, options):
    with pytest.raises((TypeError, ValueError), match=r"fun must return one number|seed must") as caught:
        ours(fun, [0, 0], options=DE | options)
    assert not re.search("on_error|pareto|host", str(caught.value))
