"""Whatever ends a job, its finished evaluations reach the caller."""

import functools
import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import evojax_suite as ejs
from evojax_suite.storage import files

SPACE, DE = ejs.Space.box(-5, 5, dim=3), ejs.algorithms.DE(population=10)


def solve(fun, **keywords):
    return ejs.minimize(fun, SPACE, DE, **{"budget": 47, "runs": 2} | keywords)


def faulty(fault, at=33):
    """A function that returns or raises `fault` once, and the list of its other values."""
    values, calls = [], itertools.count(1)

    def fun(x):
        if next(calls) == at:
            if isinstance(fault, BaseException):
                raise fault
            return fault
        values.append(value := float(x @ x) + 1)
        return value

    return fun, values


@pytest.mark.parametrize("workers", [0, 3])
@pytest.mark.parametrize("fault", [None, "1.0", [1.0, 2.0], 1j, SystemExit(2)], ids=repr)
def test_a_bad_answer_is_an_error_that_carries_the_result(fault, workers, tmp_path):
    fun, values = faulty(fault)
    with ThreadPoolExecutor(3) as pool:
        job = ejs.host(fun, executor=pool if workers else None)
        with pytest.raises((TypeError, ValueError, SystemExit, ejs.ObjectiveError)) as caught:
            solve(job, record="calls", checkpoint=tmp_path / "c")
        result = caught.value.result
        assert result.evaluations.sum() == len(result.calls()) == len(values) >= 32
        assert result.best().fun == min(values)
        assert solve(job, record="calls", checkpoint=tmp_path / "c").evaluations.sum() == len(values) == 94


@pytest.mark.parametrize(
    "fault", [None, np.ma.masked, np.ma.masked_equal([0.0], 0), [np.ma.masked]], ids=repr
)
def test_a_missing_value_is_a_failed_evaluation(fault):
    fun, values = faulty(fault)
    result = solve(ejs.host(fun, on_error="nan"), record="calls")
    assert result.best().fun == min(values) and np.isnan([row["fun"] for row in result.calls()]).sum() == 1


def test_masked_rows_and_constraint_values_fail_too():
    def batch(x):
        return np.ma.masked_where(x[:, 0] < 1, (x**2).sum(1))

    assert np.all(solve(ejs.host(batch, batched=True)).x[:, 0] >= 1)
    assert np.all(solve(ejs.host(np.sum), constraints=lambda x: np.ma.masked_less(x[:1], 1) - 9).x[:, 0] >= 1)
    state = DE.init(0, SPACE, 10)
    assert DE.result(DE.tell(state, batch(np.asarray(DE.ask(state)[0].x)))).x[0] >= 1


@pytest.mark.parametrize("wrap", [ejs.host, lambda fun: fun], ids=["host", "jax"])
def test_a_callback_s_exception_carries_the_result(wrap):
    with pytest.raises(ZeroDivisionError) as caught:
        solve(wrap(lambda x: x @ x), callback=lambda so_far: 1 / (30 - int(so_far.evaluations[0])))
    assert caught.value.result.evaluations.tolist() == [30, 30]
    np.testing.assert_array_equal(caught.value.result.fun, solve(wrap(lambda x: x @ x), budget=30).fun)


def test_a_full_disk_is_warned_of_once_and_the_job_goes_on(tmp_path, monkeypatch):
    (fun, values), write = faulty(None, at=None), files.write

    def full_for_a_while(*args):
        if 20 < len(values) < 80:
            raise OSError(28, "No space left on device")
        write(*args)

    monkeypatch.setattr(files, "write", full_for_a_while)
    with pytest.warns(UserWarning, match="could not be saved.*No space") as warned:
        result = solve(ejs.host(fun), checkpoint=tmp_path / "c", checkpoint_every=0, callback=lambda _: None)
    assert len(warned) == 1 and result.best().fun == min(values)
    assert solve(ejs.host(pytest.fail), checkpoint=tmp_path / "c").evaluations.sum() == 94


def test_a_failed_first_call_does_not_stop_the_objectives_being_counted():
    fun, values = faulty(ValueError("mesh"), at=1)
    three = ejs.host(lambda x: [fun(x), x[0], -x[1]], on_error="nan")
    front = ejs.minimize_pareto(three, SPACE, ejs.algorithms.NSGA2(population=8), budget=30)
    assert front.fun.shape[1] == 3 and front.evaluations == len(values) + 1 == 30


@pytest.mark.parametrize("objectives", [None, 3])
def test_a_checkpoint_from_before_the_objectives_were_counted_resumes(objectives, tmp_path):
    fun, values = faulty(ValueError("mesh"), at=1)
    job = {"budget": 30, "constraints": lambda x: x[0], "checkpoint": tmp_path / "c", "record": "calls"}
    call = functools.partial(
        ejs.minimize_pareto,
        ejs.host(lambda x: [fun(x), x[0], -x[1]]),
        SPACE,
        ejs.algorithms.NSGA2(population=8),
    )
    with pytest.raises(ejs.ObjectiveError):
        call(**job)
    assert len(call(objectives=objectives, **job).calls()) == len(values) == 30
