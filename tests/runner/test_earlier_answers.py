"""An answer that is known, or in a checkpoint, serves only the job, run and constraints that it was for."""

import copy
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import evojax_suite as ejs
from evojax_suite.core import known as knowns
from evojax_suite.core.variables import indices_of

PLANE, DE = ejs.Space.box(-5.0, 5.0, dim=2), ejs.algorithms.DE(population=10)
POINTS = np.array([[1.0, 1.0], [0.0, 1.0], [-2.0, 1.0]])
EITHER = pytest.mark.parametrize("wrap", [ejs.host, lambda fun: fun], ids=["host", "jax"])


def bowl(x, ridge=0.0):
    return ((x - 1) ** 2).sum() + ridge * (x @ x)


def solve(fun, **keywords):
    return ejs.minimize(fun, PLANE, DE, **{"budget": 5} | keywords)


@EITHER
@pytest.mark.parametrize("then", [POINTS[:, :1] - 9, np.tile(POINTS, 2) - 9], ids=["as many", "more"])
def test_known_values_of_other_constraints_are_worked_out_again(wrap, then):
    result = solve(wrap(bowl), constraints=lambda x: x[0] + 1, known=(POINTS, [*map(bowl, POINTS)], then))
    assert result.x[0] <= -1 and result.fun <= 9 and result.violation == 0


@EITHER
def test_known_values_that_fun_returns_must_be_as_many(wrap):
    with pytest.raises(ValueError, match=r"known has 1 value.* this job has 2"):
        solve(wrap(lambda x: (bowl(x), x)), constraints=True, known=(POINTS, [0, 1, 9], POINTS[:, :1]))


def test_a_constraint_that_is_marked_as_costly_is_not_called_at_known_points():
    called = []
    limit = ejs.host(lambda x: called.append(x) or x[0])
    solve(ejs.host(bowl), constraints=limit, known=(POINTS, [0, 1, 9], POINTS[:, :1]))
    assert len(called) == 5


def test_an_own_loop_refuses_known_points_without_their_constraint_values():
    with pytest.raises(ValueError, match="known has 0 constraint values"):
        DE.init(0, PLANE, 100, constraints=1, known=(POINTS, [0, 1, 9]))
    with pytest.raises(ValueError, match="known needs their values too"):
        DE.step(DE.init(0, PLANE, 100, known=(POINTS, [0, 1, 9])), bowl, constraints=lambda x: x[0])


@pytest.mark.parametrize(
    ("known", "message"),
    [((POINTS, [0, 1, 9]), "whose values"), ([{"run": 0, "x[0]": 0, "x[1]": 0, "fun": 2}], "none for run 1")],
)
def test_runs_with_their_own_functions_need_their_own_known_points(known, message):
    with pytest.raises(ValueError, match=f"per_run, known .*{message}"):
        solve(bowl, runs=2, args=(ejs.per_run([0.0, 1.0]),), known=known)


def test_a_known_front_on_a_log_scale_comes_back_unmoved():
    x = np.float32([[1000.0], [3e-5], [7e4], [123.456]])
    values, space = np.hstack([np.log(x), -np.log(x)]), ejs.Space.box(1e-6, 1e6, log=True, dim=1)
    front = ejs.minimize_pareto(lambda x: jnp.full(2, 99.0), space, "nsga2", budget=1, known=(x, values))
    assert sorted(front.x[front.valid].ravel().tolist()) == sorted(x.ravel().tolist())


def test_a_column_of_a_table_holds_options_and_an_array_their_indices():
    space, masked = ejs.Space.of({"layers": ejs.Choice([1, 2, 3, 4])}), np.ma.masked_equal([5.0, 0.0], 0)
    for column, indices in ((pd.Series([1, 3]), [0, 2]), (np.array([1, 3]), [1, 3])):
        trials = knowns.read(({"layers": column}, masked), space, 1)
        assert trials.x.ravel().tolist() == indices and np.isnan(trials.answer.value).tolist() == [
            False,
            True,
        ]


OPTIONS = [0, 1.5, True, "a", None, (1, 2), np.sin, np.float32(7), frozenset({3})]


@given(st.permutations(OPTIONS))
def test_every_option_is_found_by_itself_or_by_its_name(options):
    values = [*OPTIONS, "sin", np.nan, 7, 0.0, 1, False, "b"]
    places = [next(i for i, each in enumerate(options) if each is option) for option in OPTIONS]
    assert indices_of(values, options) == [*places, *(places[i] for i in (6, 4, 7, 0)), None, None, None]


# Checkpoints.


@pytest.mark.parametrize("budget", [600, 5_000], ids=["finished", "unfinished"])
def test_a_small_change_of_a_jax_function_is_seen_at_the_best_point(budget, tmp_path, either_loop):
    job = {"budget": budget, "runs": 2, "checkpoint": tmp_path / "c"}
    first = solve(lambda x: bowl(x), callback=lambda so_far: so_far.evaluations >= 600, **job)
    with pytest.raises(ValueError, match=r"different objective\)"):
        solve(lambda x: bowl(x, 1e-5), **job)
    assert np.all(solve(lambda x: bowl(x) * 1.0, **job).fun <= first.fun)  # other code, but the same values


@EITHER
def test_a_checkpoint_is_refused_for_other_constraints(wrap, tmp_path):
    def near(x):
        return 0.01 - ((x - 1) ** 2).sum()

    job = {"budget": 600, "checkpoint": tmp_path / "c"}
    solve(wrap(bowl), constraints=lambda x: near(x) - 1, **job)
    for other in ({}, {"equalities": near}, {"constraints": near}):
        with pytest.raises(ValueError, match=r"different .*constraints"):
            solve(wrap(bowl), **job, **other)


def test_a_trusted_value_does_not_make_its_checkpoint_another_s(tmp_path):
    job = {"known": (POINTS, [-1, 1, 9]), "checkpoint": tmp_path / "c"}
    assert solve(bowl, **job).fun == solve(lambda x: bowl(x) * 1.0, **job).fun == -1


def test_seconds_may_be_given_or_left_out_on_resuming(tmp_path):
    def resumed(path, **keywords):
        stop = {"callback": lambda so_far: so_far.evaluations >= 10 * len(seen)}
        seen.append(solve(bowl, budget=100, record=5, checkpoint=tmp_path / path, **stop | keywords))

    for path, limits in (("a", [None, 999, None]), ("b", [999, None, 999])):
        seen = [None]
        for seconds in limits:
            resumed(path, seconds=seconds)
        assert [result.evaluations for result in seen[1:]] == [10, 20, 30]
        assert seen[-1].fun == jax.device_get(solve(bowl, budget=30).fun)


@pytest.mark.parametrize(
    "limit",
    [
        lambda x: np.nan,
        lambda x: 9 + np.random.default_rng().normal(),
        lambda x: [],
        lambda x: -1 / float(x[0]),
    ],
    ids=["failed", "random", "none", "undefined at the centre"],
)
def test_any_plain_constraint_lets_its_own_job_resume(limit, tmp_path):
    calls = []

    def fun(x):
        if len(calls) == 3:
            calls.append(x)
            raise KeyboardInterrupt
        return calls.append(x) or bowl(x)

    job = {"budget": 12, "runs": 4, "constraints": limit, "checkpoint": tmp_path / "c"}
    assert ejs.minimize(ejs.host(fun), PLANE, "sqp", **job).evaluations.sum() == 3
    assert ejs.minimize(ejs.host(fun), PLANE, "sqp", **job).evaluations.sum() == len(calls) - 1 > 3


def test_a_constraint_that_is_0_wherever_it_is_met_is_asked_again():
    known = (POINTS, [*map(bowl, POINTS)], np.maximum(POINTS[:, :1] + 1, 0))
    assert solve(ejs.host(bowl), constraints=lambda x: max(x[0] - 1, 0), known=known).fun == 0


def test_a_known_point_at_the_target_is_the_whole_history():
    result = solve(bowl, known=(POINTS[1:], [1, 9]), target=2, record=ejs.Record(points=2, targets=[5, 0]))
    assert result.history["fun"].tolist() == [1, 1] and result.history["hits"].tolist() == [0, -1]


@dataclasses.dataclass
class Settings:
    centre: float


@pytest.mark.parametrize(
    "both",
    [
        (Settings(1.0), Settings(2.0)),
        ({"centre": 1.0}, {"weight": 1.0}),
        (np.ma.masked_equal([1, 2], 1), np.ma.masked_equal([1, 2], 2)),
        (pd.Series({"a": 1}), pd.Series({"b": 1})),
        (scipy.sparse.eye_array(2), 2 * scipy.sparse.eye_array(2)),
    ],
    ids=lambda both: type(both[0]).__name__,
)
def test_a_host_job_is_known_by_the_data_in_its_args(both, tmp_path):
    job = {"fun": ejs.host(lambda x, _: bowl(x)), "checkpoint": tmp_path / "c"}
    assert solve(args=both[:1], **job).fun == solve(args=copy.deepcopy(both[:1]), **job).fun
    with pytest.raises(ValueError, match="different contents of args"):
        solve(args=both[1:], **job)


@pytest.mark.parametrize(
    "more", [{"noisy": True}, {"equalities": ejs.host(lambda x: 0.0)}], ids=["noisy", "beside host"]
)
def test_a_changed_constraint_is_seen_however_small_its_values(more, tmp_path):
    job = {"fun": ejs.host(lambda x, key=None: bowl(x)), "budget": 100, "checkpoint": tmp_path / "c"} | more
    solve(constraints=lambda x: 1e-9 * (x[0] - 4), **job)
    with pytest.raises(ValueError, match="different constraints"):
        solve(constraints=lambda x: 1e-9 * (x[0] + 4), **job)


def test_a_table_s_objectives_are_read_by_their_numbers():
    row = dict(sorted(({f"fun[{m}]": m for m in range(11)} | {"x[0]": 0, "x[1]": 0}).items()))
    assert knowns.read([row], PLANE, None).answer.value.tolist() == [[*range(11)]]
