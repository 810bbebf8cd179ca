import itertools
import multiprocessing
import shutil
import sys
import threading
import uuid
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import chex
import jax
import numpy as np
import pytest

import evojax_suite as ejs
from evojax_suite import Status
from evojax_suite.core import loading
from evojax_suite.evaluate import caller

SPACE, DE = ejs.Space.box(-5, 5, dim=3), ejs.algorithms.DE(population=10)


def bowl(x):
    return ((x - 1.5) ** 2).sum(-1)


def solve(fun, **keywords):
    return jax.device_get(ejs.minimize(fun, SPACE, DE, **{"budget": 47, "runs": 2} | keywords))


class Simulator:
    """Keeps the points that it answered, and raises on one call."""

    def __init__(self, fail_at=None, error=ZeroDivisionError):
        self.points, self.fail_at, self.error, self.calls = [], fail_at, error, itertools.count(1)

    def __call__(self, x):
        if next(self.calls) == self.fail_at:
            self.culprit = x.copy()
            raise self.error("mesh collapsed")
        self.points.append(x)
        return bowl(x)


@pytest.fixture(scope="module")
def serial():
    return solve(ejs.host(bowl))


@pytest.mark.parametrize("budget", [1, 10, 47])
def test_it_is_called_once_an_evaluation_with_numpy_points_in_the_box(budget):
    simulator = Simulator()
    result = solve(ejs.host(simulator), budget=budget)
    assert len(simulator.points) == 2 * budget == result.evaluations.sum()
    assert all(type(x) is np.ndarray and x.shape == (3,) and abs(x).max() <= 5 for x in simulator.points)
    assert result.fun.min() == min(map(bowl, simulator.points))


def test_it_searches_like_the_compiled_loop(serial):
    chex.assert_trees_all_close(serial, solve(bowl), rtol=1e-4)


def test_a_function_may_scribble_on_its_point(serial):
    def in_place(x):
        x -= 1.5
        return (x**2).sum()

    chex.assert_trees_all_equal(solve(ejs.host(in_place)), serial)


@pytest.mark.parametrize(("batched", "sizes"), [(True, [20] * 4 + [14]), (15, [15, 5] * 4 + [14])])
def test_batches_hold_only_live_rows(serial, batched, sizes):
    simulator = Simulator()
    chex.assert_trees_all_equal(solve(ejs.host(simulator, batched=batched)), serial)
    assert list(map(len, simulator.points)) == sizes


def test_calls_overlap_on_an_executor(serial):
    together = threading.Barrier(2, timeout=60)
    with ThreadPoolExecutor(2) as pool:
        result = solve(ejs.host(lambda x: (together.wait(), bowl(x))[1], executor=pool))
    chex.assert_trees_all_equal(result, serial)


def test_a_process_pool_makes_each_call_once_and_a_dead_worker_is_an_error(serial, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.path", list(sys.path))
    (tmp_path / "pooled_simulator.py").write_text(
        "import os, uuid\n"
        "def run(x, folder):\n"
        "    (folder / uuid.uuid4().hex).write_text(str(os.getpid()))\n"
        "    return ((x - 1.5) ** 2).sum()\n"
        "def die(x):\n"
        "    os._exit(1)\n"
    )
    run = loading.load("pooled_simulator.py:run", tmp_path)
    (calls := tmp_path / "calls").mkdir()
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        chex.assert_trees_all_equal(solve(ejs.host(run, executor=pool), args=(calls,)), serial)
        with pytest.raises(ejs.ObjectiveError) as caught:
            solve(ejs.host(run.__globals__["die"], executor=pool, on_error="nan"))
    assert isinstance(caught.value.__cause__, BrokenExecutor)
    callers = [int(path.read_text()) for path in calls.iterdir()]
    assert len(callers) == 94 and multiprocessing.current_process().pid not in callers


def test_a_dask_cluster_makes_each_call_once_even_for_equal_points(serial, tmp_path):
    distributed = pytest.importorskip("distributed")

    def run(x, folder):
        (folder / uuid.uuid4().hex).touch()
        return ((x - 1.5) ** 2).sum()

    (calls := tmp_path / "calls").mkdir()
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path / "dask")}
    quiet = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local, **quiet) as cluster,
        distributed.Client(cluster) as client,
    ):
        chex.assert_trees_all_equal(solve(ejs.host(run, executor=client), args=(calls,)), serial)
        one_point = ejs.Space.box(1, 1, dim=3)
        ejs.minimize(
            ejs.host(run, executor=client.get_executor()), one_point, DE, budget=5, runs=2, args=(calls,)
        )
    assert len(list(calls.iterdir())) == 94 + 10


@pytest.mark.parametrize("workers", [0, 3])
def test_an_exception_names_its_point_and_nothing_is_lost(serial, tmp_path, workers):
    simulator = Simulator(fail_at=33)
    with ThreadPoolExecutor(3) as pool:
        fun = ejs.host(simulator, executor=pool if workers else None)
        with pytest.raises(ejs.ObjectiveError, match="ZeroDivisionError: mesh collapsed at x =") as caught:
            solve(fun, checkpoint=tmp_path / "c")
        error = caught.value
        np.testing.assert_array_equal(error.point, simulator.culprit)
        assert error.result.evaluations.sum() == len(simulator.points) >= 32
        assert error.result.best().fun == min(map(bowl, simulator.points))
        assert np.all(error.result.status == Status.INTERRUPTED)
        chex.assert_trees_all_equal(solve(fun, checkpoint=tmp_path / "c"), serial)
    assert len(simulator.points) == 94


def test_ctrl_c_within_a_generation_counts_every_answer(serial, tmp_path):
    simulator = Simulator(fail_at=26, error=KeyboardInterrupt)
    assert solve(ejs.host(simulator), checkpoint=tmp_path / "c").evaluations.tolist() == [15, 10]
    chex.assert_trees_all_equal(solve(ejs.host(simulator), checkpoint=tmp_path / "c"), serial)
    assert len(simulator.points) == 94


def test_a_long_generation_is_saved_as_its_answers_come(serial, tmp_path, monkeypatch):
    monkeypatch.setattr(caller, "PAUSE_SECONDS", -1)
    calls = itertools.count()

    def copying(x):
        if next(calls) == 7:  # what a kill at this moment would leave
            shutil.copy(tmp_path / "c", tmp_path / "left")
        return bowl(x)

    solve(ejs.host(copying), checkpoint=tmp_path / "c", checkpoint_every=0)
    simulator = Simulator()
    chex.assert_trees_all_equal(solve(ejs.host(simulator), checkpoint=tmp_path / "left"), serial)
    assert len(simulator.points) == 94 - 7


def test_tolerated_failures_count_and_are_mentioned_once(caplog):
    def fragile(x):
        return bowl(x) if x[0] < 1 else 1 / 0

    result = solve(ejs.host(fragile, on_error="nan"), budget=300)
    assert np.all(result.evaluations == 300) and np.all(result.x[:, 0] < 1) and np.all(result.fun < 2)
    assert caplog.text.count("fragile raised ZeroDivisionError") == 1
    assert np.all(solve(ejs.host(lambda x: 1 / 0, on_error="nan")).status == Status.NO_FINITE_VALUE)


def test_constraints_may_be_hosted_apart_batched_or_returned_with_the_value():
    def limits(x):
        return x[..., :2] + 2

    apart = solve(ejs.host(bowl), constraints=limits, budget=200)
    assert np.all(apart.x[:, :2] <= -2) and np.all(apart.violation == 0)
    chex.assert_trees_all_equal(solve(bowl, constraints=ejs.host(limits, batched=True), budget=200), apart)
    for batched in (False, True):
        paired = ejs.host(lambda x: (bowl(x), limits(x)), batched=batched)
        chex.assert_trees_all_equal(solve(paired, constraints=True, budget=200), apart)


def test_noise_keys_are_fresh_and_seed_numpy():
    draws = []

    def noisy(x, key):
        draws.append(np.random.default_rng(key).normal())
        return bowl(x) + draws[-1]

    chex.assert_trees_all_equal(solve(ejs.host(noisy), noisy=True), solve(ejs.host(noisy), noisy=True))
    assert len(set(draws)) == 94


def test_counting_the_objectives_costs_no_call_even_on_resuming(tmp_path):
    simulator, nsga2 = (
        Simulator(fail_at=20, error=KeyboardInterrupt),
        ejs.algorithms.make("nsga2", population=8),
    )
    fun = ejs.host(lambda x: [simulator(x), x[0], -x[1]])
    for spent in (19, 30):
        front = ejs.minimize_pareto(fun, SPACE, nsga2, budget=30, checkpoint=tmp_path / "c")
        assert front.evaluations == len(simulator.points) == spent and front.fun.shape[1] == 3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ejs.host(3), "host needs a function"),
        (lambda: ejs.host(bowl, executor=4), "concurrent.futures executor"),
        (lambda: ejs.host(bowl, executor=ThreadPoolExecutor), "concurrent.futures executor"),
        (lambda: ejs.host(bowl, on_error="skip"), "'raise' or 'nan'"),
        (lambda: ejs.host(lambda x: None), "must return numbers, got None"),
        (lambda: ejs.host(lambda x: "1.0"), "must return real numbers"),
        (lambda: ejs.host(lambda x: x), "one number for a point"),
        (lambda: ejs.host(np.sum, batched=True), "must return 20 rows for 20 points"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(make())


class ByItsOlderHook(ejs.algorithms.DE):
    def for_workers(self, workers):
        return ejs.algorithms.DE(population=workers)


class Bound(ejs.algorithms.DE):
    def bind(self, task):
        return ejs.algorithms.DE(population=task.workers)


@pytest.mark.parametrize(
    ("algorithm", "changes"), [(ByItsOlderHook(), None), (Bound(), None), (Bound(), ejs.Changes(every=99))]
)
def test_an_algorithm_adapts_to_its_job_through_a_wrapper_too(algorithm, changes):
    counts = []
    with ThreadPoolExecutor(1) as pool:
        fun = ejs.host(lambda x, *time: bowl(x), executor=pool, workers=10)
        job = {
            "budget": 30,
            "runs": 2,
            "changes": changes,
            "callback": lambda r: counts.append(r.evaluations[0]),
        }
        ejs.minimize(fun, SPACE, algorithm, **job)
    assert counts == [10, 20, 30]
