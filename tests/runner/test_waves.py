"""Runs that do not fit in memory together go through in waves, and nothing else shows it."""

import signal

import chex
import jax
import numpy as np
import pytest

import evojax_suite as ejs
from evojax_suite import Status
from evojax_suite.engine import plan
from evojax_suite.engine.search import Search

SPACE, DE = ejs.Space.box(-5, 5, dim=3), ejs.algorithms.DE(population=10)
CENTRES = ejs.per_run(np.linspace(-3, 3, 7, dtype=np.float32))


def bowl(x, centre):
    return ((x - centre) ** 2).sum()


def solve(fun=bowl, **keywords):
    return jax.device_get(ejs.minimize(fun, SPACE, DE, budget=95, runs=7, args=(CENTRES,), **keywords))


@pytest.fixture(autouse=True)
def room_for(monkeypatch):
    """Sets the memory to hold so many runs; three to begin with. Every chunk of a JAX function is one run."""
    divided = plan.Plan.divided
    monkeypatch.setattr(plan, "cores", lambda: 7)
    monkeypatch.setattr(plan, "_SMALL_BUDGET", 0)

    def room_for(runs):
        monkeypatch.setattr(
            plan.Plan, "divided", lambda self, count, kept, _: divided(self, count, kept, runs)
        )

    room_for(3)
    return room_for


@pytest.fixture
def whole(room_for):
    room_for(7)
    result = solve()
    room_for(3)
    return result


def test_waves_give_the_same_runs_and_the_callback_sees_all_that_have_begun(whole):
    begun = []
    chex.assert_trees_all_equal(solve(callback=lambda so_far: begun.append(len(so_far.fun))), whole)
    assert begun == [3] * 10 + [6] * 10 + [7] * 10


def test_traced_and_hosted_runs_go_in_waves_too(whole):
    traced = jax.jit(lambda: ejs.minimize(bowl, SPACE, DE, budget=95, runs=7, args=(CENTRES,)))()
    chex.assert_trees_all_close(traced, whole, rtol=1e-4)
    calls = []
    chex.assert_trees_all_close(
        solve(ejs.host(lambda *given: calls.append(1) or bowl(*given))), whole, rtol=1e-4
    )
    assert len(calls) == 7 * 95


def test_ctrl_c_returns_the_best_so_far_and_the_checkpoint_goes_on_from_there(whole, tmp_path):
    def press_ctrl_c(so_far):
        if len(so_far.fun) == 6 and so_far.evaluations[-1] == 40:
            signal.raise_signal(signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    try:
        cut = solve(callback=press_ctrl_c, checkpoint=tmp_path / "c")
    finally:
        signal.signal(signal.SIGINT, handler)
    assert cut.evaluations.tolist() == [95] * 3 + [40] * 3 + [0]
    assert cut.status.tolist() == [Status.BUDGET] * 3 + [Status.INTERRUPTED] * 4
    assert np.isfinite(cut.best().fun) and np.isnan(cut.fun[-1])
    generations = []
    chex.assert_trees_all_equal(solve(checkpoint=tmp_path / "c", callback=generations.append), whole)
    assert len(generations) == 6 + 10


@pytest.mark.parametrize("method", ["start", "loop", "result", "read"])
def test_ctrl_c_inside_any_step_of_a_later_wave_loses_no_run(whole, tmp_path, monkeypatch, method):
    original, calls = getattr(Search, method), iter(range(-2, 1000))

    def interrupted(*args):
        answer = original(*args)
        if next(calls) == 0:
            raise KeyboardInterrupt
        return answer

    with monkeypatch.context() as patch:
        patch.setattr(Search, method, interrupted)
        cut = solve(checkpoint=tmp_path / "c")
    assert len(cut.status) == 7 and next(calls) > 0 and np.all(cut.evaluations <= 95)
    chex.assert_trees_all_equal(solve(checkpoint=tmp_path / "c"), whole)


@pytest.mark.parametrize("rooms", [(7, 2, 3), (2, 7, 1), (3, 1, 4)])
def test_a_checkpoint_resumes_on_a_machine_with_other_memory(whole, room_for, tmp_path, rooms):
    spent = np.zeros(7)
    for room in rooms:
        room_for(room)
        calls = iter(range(100))
        cut = solve(checkpoint=tmp_path / "c", callback=lambda _, calls=calls: next(calls) == 3)
        assert np.all(cut.evaluations >= spent) and cut.evaluations.sum() > spent.sum()
        spent = cut.evaluations
    chex.assert_trees_all_equal(solve(checkpoint=tmp_path / "c"), whole)
