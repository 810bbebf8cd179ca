"""Costly Python functions: their digits, their kinds of variable, and no evaluation wasted."""

import fractions
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import rosen

import evojax_suite as ejs
from evojax_suite import Status
from evojax_suite.core.record import recorder
from evojax_suite.core.task import Task
from evojax_suite.engine import steps
from evojax_suite.extend import Optimizer

PLANE, DE = ejs.Space.box(-5.0, 5.0, dim=2), ejs.algorithms.DE(population=10)
FLOORS = {"poly": 0.2, "sigmoid": 0.6, "rbf": 0.0}
MODEL = ejs.Space.of(
    {"kernel": ejs.Choice(list(FLOORS)), "c": ejs.Real(1e-3, 1e3, log=True), "degree": ejs.Integer(1, 6)}
)


def bowl(x):
    return ((x - 1) ** 2).sum()


def score(p):
    sweet = {"poly": 0.1, "sigmoid": 2.0, "rbf": 30.0}[p["kernel"]]
    return FLOORS[p["kernel"]] + 0.2 * np.log10(p["c"] / sweet) ** 2 + 0.02 * (p["degree"] - 3) ** 2


class Logged:
    def __init__(self, fun):
        self.fun, self.points = fun, []

    def __call__(self, x):
        self.points.append(x)
        return self.fun(x)


# Digits.


@pytest.mark.parametrize(("offset", "factor"), [(1e6, 1), (1e8, 1), (0, 1e-60), (0, 1e100)])
def test_a_host_function_s_values_keep_their_digits(offset, factor):
    def fun(x):
        assert x.dtype == jnp.ones(1).dtype == np.float32  # JAX's mode is still the caller's
        return factor * rosen(x.astype(float)) + offset

    result = ejs.minimize(ejs.host(fun), PLANE, budget=600, runs=2)
    np.testing.assert_allclose(result.x, 1, atol=2e-3)
    assert result.fun.dtype == np.float64 and result.fun.tolist() == [fun(x) for x in np.asarray(result.x)]


def test_a_target_keeps_its_digits_too():
    result = ejs.minimize(
        ejs.host(lambda x: 1e8 + bowl(x.astype(float))), PLANE, DE, budget=2_000, target=1e8 + 0.01
    )
    assert result.status == Status.TARGET and 0 <= result.fun - 1e8 <= 0.01


def test_float64_points_need_no_global_mode_for_a_host_function():
    space, centre = ejs.Space.box(1.0, 1.0 + 1e-8, dim=2, dtype=np.float64), 1 + 3e-9
    result = ejs.minimize(ejs.host(lambda x: abs(x - centre).sum()), space, DE, budget=600)
    assert result.x.dtype == np.float64 and abs(result.x - centre).max() < 1e-11
    for refused in (lambda: ejs.minimize(bowl, space, DE, budget=10), lambda: DE.init(0, space, 10)):
        with pytest.raises(ValueError, match="jax_enable_x64"):
            refused()


@pytest.mark.parametrize("penalty", [10**20, 1e100, fractions.Fraction(10**30, 3)])
def test_any_real_number_is_a_value(penalty):
    result = ejs.minimize(ejs.host(lambda x: penalty if x[0] < 0 else bowl(x)), PLANE, budget=600, runs=2)
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


def test_an_algorithm_that_works_only_in_float32_still_runs_and_says_so():
    class Narrow(Optimizer):
        def start(self, key, run):
            return jnp.float32(0), run.space.sample(key, 4)

        def propose(self, key, state, run):
            return state, run.space.sample(key, 4)

        def update(self, key, state, told, run):
            return state + told.x.sum()

    with pytest.warns(UserWarning, match="cut to float32"):
        assert ejs.minimize(ejs.host(bowl), PLANE, Narrow(), budget=200).fun < 1


def test_a_jax_function_that_runs_out_of_digits_is_told_once():
    def solve(offset, step):
        def fun(x, offset, step):
            value = 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
            return jnp.where(step, jnp.floor(value), value) + offset

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ejs.minimize(fun, PLANE, "cmaes", budget=3_000, runs=8, args=(offset, step))
        return [str(warning.message) for warning in caught]

    (message,) = solve(1e6, False)
    assert "float32" in message and "jax_enable_x64" in message
    assert not solve(0.0, False) and not solve(1.0, False) and not solve(1.0, True)


# Kinds of variable.


def test_a_host_function_gets_python_s_own_values_and_rows_name_the_options(tmp_path):
    fun = Logged(score)
    result = ejs.minimize(ejs.host(fun), MODEL, budget=60, runs=16)
    assert {tuple(map(type, p.values())) for p in fun.points} == {(float, int, str)}
    assert np.median(result.fun) < 0.01  # random search has 0.11
    result.save(tmp_path / "r.npz")
    for row in ejs.Result.load(tmp_path / "r.npz").rows():
        assert score(row) == row["fun"] and type(row["degree"]) is int


def test_options_may_be_any_objects():
    options = [np.sin, (64, 64), None, {"depth": 2}]
    space = ejs.Space.of({"part": ejs.Choice(options), "w": ejs.Real([0, 0], 1)})
    fun = Logged(lambda p: (p["part"] is not np.sin) + p["w"].sum())
    result = ejs.minimize(ejs.host(fun), space, DE, budget=100)
    assert {id(p["part"]) for p in fun.points} == set(map(id, options)) and result.rows()[0]["part"] == "sin"


def test_a_jax_function_gets_indices(usual_promotion):
    def fun(p):
        return jnp.array([0.2, 0.6, 0.0])[p["kernel"]] + jnp.log(p["c"]) ** 2 + abs(p["degree"] - 3)

    best = ejs.minimize(fun, MODEL, "de", budget=2_000)
    assert best.x["kernel"].dtype == np.int32 and (best.rows()[0]["kernel"], best.x["degree"]) == ("rbf", 3)


def test_the_default_gives_a_choice_no_order():
    """A slope over the indices leads to the last option, and the best is far down it."""
    space = ejs.Space.of([ejs.Choice(range(12)) for _ in range(4)] + [ejs.Real(-5, 5)])
    costs = np.where(np.arange(12) == 2, -5.0, -np.arange(12.0) / 4)
    result = ejs.minimize(
        ejs.host(lambda p: costs[p[:4]].sum() + (p[4] - 1) ** 2), space, budget=1_500, runs=4
    )
    np.testing.assert_allclose(result.fun, -20, atol=1e-6)


@pytest.mark.optimised
def test_the_default_tunes_an_option_before_it_dismisses_it():
    """Each option has a best setting of its own, and the best option's is near the edge."""
    floor, setting = [0.3, 0.0, 0.15, 0.5], [0.5, 0.93, 0.3, 0.6]
    space = ejs.Space.of(  # laid out as MODEL is, so that they share a program
        {"kernel": ejs.Choice(range(4)), "c": ejs.Real(1, 10, log=True), "degree": ejs.Integer(1, 6)}
    )

    def fun(p):
        option = p["kernel"]
        return floor[option] + 8 * (np.log10(p["c"]) - setting[option]) ** 2 + 0.02 * (p["degree"] - 2) ** 2

    found = ejs.minimize(ejs.host(fun), space, budget=60, runs=8).fun < 0.05
    assert np.mean(found) > 0.8


@pytest.mark.parametrize("name", ["auto", "de", "cmaes", "pso"])
def test_variables_with_one_bound_or_none(name):
    space = ejs.Space.box([0, -np.inf, -np.inf], [np.inf, 0, np.inf])
    fun = Logged(lambda x: (x[0] ** 0.5 - 3) ** 2 + ((-3 * x[1]) ** 0.5 - 3) ** 2 + (x[2] + 6) ** 2)
    result = ejs.minimize(ejs.host(fun), space, name, budget=6_000)
    assert min(min(x[0], -x[1]) for x in fun.points) >= 0
    np.testing.assert_allclose(result.x, [9, -3, -6], atol=0.02)


# Known points and memory.


def test_the_default_fits_its_model_to_known_points(either_loop, usual_promotion):
    rng = np.random.default_rng(0)
    mixing, centre = rng.normal(size=(4, 4)).astype("f") * [1, 3, 10, 30], rng.uniform(-3, 3, 4).astype("f")
    points = rng.uniform(-5, 5, (40, 4)).astype("f")

    def fun(x):
        return (((x - centre) @ mixing.astype("f")) ** 2).sum(-1)

    result = ejs.minimize(fun, ejs.Space.box(-5, 5, dim=4), budget=3, known=(points, fun(points)))
    assert result.evaluations == 3 and result.fun < 1e-3 * fun(points).min()


@pytest.mark.parametrize("name", ["auto", "de", "lshade", "pso", "cmaes", "bfgs"])
def test_known_points_are_used_free_and_not_repeated(name):
    points = (1 + 0.01 * np.random.default_rng(0).normal(size=(60, 2))).astype("f")
    values, fun = [bowl(x) for x in points], Logged(bowl)
    result = ejs.minimize(
        ejs.host(fun), PLANE, DE if name == "de" else name, budget=40, known=(points, values)
    )
    assert len(fun.points) == result.evaluations == 40 and result.fun <= min(values)
    assert not {x.tobytes() for x in fun.points} & {x.tobytes() for x in points}
    if name in ("auto", "de", "lshade", "bfgs"):  # the others take long steps from there
        assert np.median([bowl(x) for x in fun.points[:3]]) < 0.01


def test_one_job_s_calls_feed_the_next(tmp_path):
    def fun(p):
        return score(p), [p["degree"] - 2]

    logged = Logged(fun)
    first = ejs.minimize(
        ejs.host(logged), MODEL, DE, budget=25, runs=2, constraints=True, record=("calls", "fun")
    )
    first.save(tmp_path / "r.npz")
    calls = ejs.Result.load(tmp_path / "r.npz").calls()
    assert calls == first.calls() and [row["run"] for row in calls] == [0] * 25 + [1] * 25
    assert sorted(row["c"] for row in calls) == sorted(p["c"] for p in logged.points)
    assert all((row["fun"], [row["constraints[0]"]]) == fun(row) for row in calls)
    for known in (calls, pd.DataFrame(calls)):
        second = ejs.minimize(ejs.host(fun), MODEL, DE, budget=1, constraints=True, known=known)
        assert second.violation == 0 and second.fun <= first.fun.min()


def test_known_points_may_be_a_result_s_or_named_and_those_outside_are_left_out():
    listed = [{"kernel": "rbf", "c": 30.0, "degree": 3}, {"kernel": "linear", "c": 1.0, "degree": 3}]
    named = ejs.minimize(ejs.host(score), MODEL, DE, budget=1, runs=2, known=(listed, [0.0, -1.0]))
    again = ejs.minimize(ejs.host(score), MODEL, DE, budget=1, runs=2, known=(named.x, named.fun))
    for row in (*named.rows(), *again.rows()):
        assert (row["kernel"], row["c"], row["fun"]) == ("rbf", 30, 0)


@pytest.mark.parametrize("wrap", [ejs.host, lambda fun: fun])
def test_the_constraints_are_worked_out_at_known_points_that_lack_them(wrap):
    known = (np.array([[1.0, 1.0], [0.0, 1.0]]), [0.0, 1.0])
    result = ejs.minimize(wrap(bowl), PLANE, DE, budget=5, constraints=lambda x: x[0], known=known)
    assert result.x.tolist() == [0, 1]


def test_a_known_front_is_kept():
    x = np.linspace(0, 1, 9)[:, None] * np.ones(2)
    values = np.stack([(x**2).sum(1), ((x - 1) ** 2).sum(1)], 1)
    front = ejs.minimize_pareto(
        ejs.host(lambda x: [x @ x, bowl(x)]), PLANE, "nsga2", budget=5, known=(x, values)
    )
    assert {*map(tuple, values)} <= {*map(tuple, front.fun[np.asarray(front.valid)])}


@pytest.mark.parametrize(
    ("known", "message"),
    [
        (np.zeros((3, 2)), r"\(points, values\)"),
        ((np.zeros(2), 0.0), "leading axis"),
        ((np.zeros((3, 2)), [1.0]), "3 points"),
        ((np.full((1, 2), 9), [1.0]), r"none of the known points.*x\[0\]"),
        ((np.zeros((1, 2)), [[1.0, 2.0]]), "2 value"),
        ([{"x[0]": 0, "x[1]": 0}], "no column 'fun'"),
        ((pd.DataFrame({"a": [0], "b": [1]}), [1.0]), "no column 'x"),
    ],
)
def test_bad_known_points_are_named(known, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ejs.minimize(ejs.host(bowl), PLANE, DE, budget=5, known=known)


@pytest.mark.parametrize(("top", "budget"), [(3, 10**6), (30, 150)])
def test_remember_never_calls_twice_even_across_a_checkpoint(top, budget, tmp_path):
    fun, space = Logged(bowl), ejs.Space.box(0, top, dim=2, integer=True)

    def solve(**keywords):
        return ejs.minimize(
            ejs.host(fun, remember=True), space, budget=budget, checkpoint=tmp_path / "c", **keywords
        )

    solve(callback=lambda so_far: so_far.evaluations >= 10)
    result = solve()
    assert len(fun.points) == len({*map(tuple, fun.points)}) == result.evaluations and result.fun == 0
    assert result.evaluations == min(budget, (top + 1) ** 2)


def test_runs_share_remembered_answers_and_keep_their_own_counts():
    fun, space = Logged(bowl), ejs.Space.box(0, 5, dim=2, integer=True)
    three, one = (
        ejs.minimize(ejs.host(f, remember=True), space, DE, budget=20, runs=n)
        for f, n in ((fun, 3), (bowl, 1))
    )
    assert len(fun.points) == len({*map(tuple, fun.points)}) < three.evaluations.sum()
    assert three.evaluations[0] == one.evaluations[0] and three.fun[0] == one.fun[0]


def test_a_good_first_point_is_refined_before_the_default_looks_far_away():
    x0 = np.array([0.8, 0.64, 0.41, 0.17])
    fun = Logged(lambda x: rosen(x.astype(float)))
    result = ejs.minimize(ejs.host(fun), ejs.Space.box(-5.0, 5.0, x0=x0), budget=100)
    assert result.fun < 0.1 * rosen(x0) and np.abs(np.array(fun.points) - x0).max() < 1.5


# Time, by a clock that only evaluations move.


@pytest.fixture
def timed(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])

    def slow(x):
        now[0] += 1 / 64
        return bowl(x)

    return ejs.host(slow)


def test_seconds_end_a_job_that_a_checkpoint_takes_up_again(timed, tmp_path):
    for calls in (1, 2):
        result = ejs.minimize(timed, PLANE, DE, budget=10**9, seconds=1, checkpoint=tmp_path / "c")
        assert result.status == Status.TIME and 64 * calls <= result.evaluations <= 65 * calls


def test_an_algorithm_that_paces_itself_finishes_within_its_seconds(timed):
    space = ejs.Space.box(-5.0, 5.0, dim=10)
    planned, unaware = (
        ejs.minimize(timed, space, "lshade", budget=10**9, **keywords)
        for keywords in ({"seconds": 8_000 / 64}, {"callback": lambda so_far: so_far.evaluations >= 8_000})
    )
    assert planned.fun < 1e-3 * unaware.fun


def test_seconds_end_a_compiled_job(either_loop):
    result = ejs.minimize(bowl, PLANE, DE, budget=2 * 10**9, runs=2, seconds=0.2)
    assert np.all(result.status == Status.TIME) and np.all(result.evaluations > 0)
    with pytest.raises(ValueError, match="seconds needs Python"):
        jax.jit(lambda: ejs.minimize(bowl, PLANE, DE, budget=10, seconds=1).fun)()


@pytest.mark.parametrize("seconds", [0.3, 8, 60])
def test_a_noisy_job_ends_its_seconds_with_an_audit_and_goes_on_from_there(seconds, timed, tmp_path):
    fun = ejs.host(lambda x, key: timed(x) + np.random.default_rng(key).normal())
    for calls in (1, 2):
        result = ejs.minimize(
            fun, PLANE, DE, budget=10**9, noisy=True, seconds=seconds, checkpoint=tmp_path / "c"
        )
        assert (
            result.status == Status.TIME and abs(result.fun - bowl(result.x)) < 5 * result.standard_error < 9
        )
        assert result.evaluations == pytest.approx(64 * seconds * calls, rel=0.1, abs=10 * calls)


def test_a_timed_history_spans_the_run_and_at_the_budget_s_end_is_the_usual_one(timed):
    def history(**keywords):
        return jax.device_get(ejs.minimize(timed, PLANE, DE, record=16, **keywords).history)

    short, every = history(budget=10**9, seconds=20), history(budget=1_600)
    assert len({*short["evaluations"].tolist()}) >= 8 and short["evaluations"][-1] >= 20 * 64
    assert np.all(np.diff(short["evaluations"]) < 200)
    np.testing.assert_equal(history(budget=1_600, seconds=99), every)


def test_a_compiled_search_does_not_grow_with_the_number_of_named_variables():
    def operations(space):
        task = Task(
            space=space, optimizer=DE, key=np.zeros(2, np.uint32), budget=10, record=recorder("x", 10, False)
        )

        def run():
            state = steps.init(task, np.int32(0))
            return steps.ask(task, state), steps.result(task, state)

        return len(jax.make_jaxpr(run)().eqns)

    named = ejs.Space.of({f"v{i}": ejs.Real(-5, 5) for i in range(300)})
    assert operations(named) == operations(ejs.Space.box(-5, 5, dim=300))


def test_noisy_runs_that_time_has_not_reached_make_no_call(timed):
    fun = ejs.host(lambda x, key: timed(x))
    result = ejs.minimize(fun, PLANE, DE, budget=10**9, runs=8, noisy=True, seconds=14 / 64)
    assert result.evaluations.tolist() == [
        10 + 4,
        5 + 2,
        0,
        0,
        0,
        0,
        0,
        0,
    ]  # with audits of 1.5 roots, or half
