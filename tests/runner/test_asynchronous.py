"""Workers that never wait, tries that are repeated, and what each call leaves in its row."""

import functools
import heapq
import itertools
import os
import queue
import time
import types
from concurrent.futures import Future, ThreadPoolExecutor

import moocore
import numpy as np
import pytest

import evojax_suite as ejs
from evojax_suite import Status

BOX, DE = ejs.Space.box(-5, 5, dim=3), ejs.algorithms.DE(population=12)


def bowl(x):
    return float(np.sum((x.astype(float) - [1, -2, 3]) ** 2))


class Cluster:
    """An executor on a clock of its own, which moves only when the job has nothing to do but wait."""

    def __init__(self, monkeypatch):
        self.now, self.busy, self.most, self.calls, self._under_way = 0.0, 0.0, 0, [], []
        self._rng, self._ids, cluster = np.random.default_rng(0), itertools.count(), self

        class Finished(queue.Queue):
            def get(self, block=True, timeout=None):
                if block and self.empty() and cluster._under_way:
                    cluster.now, _, future, answer = heapq.heappop(cluster._under_way)
                    future.set_result(answer)
                return super().get(False)

        for module in ("evaluate.caller", "dispatch.asynchronous"):
            monkeypatch.setattr(
                f"evojax_suite.{module}.queue", types.SimpleNamespace(SimpleQueue=Finished, Empty=queue.Empty)
            )
        monkeypatch.setattr("evojax_suite.dispatch.asynchronous._FREE_SECONDS", np.inf)

    def submit(self, function, *args):
        future, seconds = Future(), 10 ** self._rng.uniform(-1, 0)
        future.set_running_or_notify_cancel()
        heapq.heappush(self._under_way, (self.now + seconds, next(self._ids), future, function(*args)))
        self.calls.append(args[1][0])
        self.busy, self.most = self.busy + seconds, max(self.most, len(self._under_way))
        return future

    def host(self, fun, workers=8, asynchronous=True, **options):
        return ejs.host(fun, executor=self, workers=workers, asynchronous=asynchronous, **options)


@pytest.fixture
def cluster(monkeypatch):
    return Cluster(monkeypatch)


@pytest.mark.optimised
def test_workers_stay_busy_and_get_further_in_the_same_time(monkeypatch):
    waiting = Cluster(monkeypatch)
    slow = ejs.minimize(waiting.host(bowl, 12, asynchronous=False), BOX, DE, budget=300)
    busy = Cluster(monkeypatch)
    quick = ejs.minimize(busy.host(bowl, 12), BOX, DE, budget=500, record="calls")
    assert waiting.busy / waiting.now / 12 < 0.55 and busy.busy / busy.now / 12 > 0.93 and busy.most == 12
    assert busy.now < waiting.now and quick.fun < slow.fun
    assert quick.evaluations == len({x.tobytes() for x in busy.calls}) == len(quick.calls()) == 500
    assert (
        quick.fun == min(map(bowl, busy.calls)) == bowl(np.asarray(quick.x)) and quick.status == Status.BUDGET
    )


@pytest.mark.optimised
def test_the_default_opens_with_the_model_and_then_descends(cluster):
    result = ejs.minimize(
        cluster.host(bowl, 4), BOX, budget=110, record=ejs.Record(("fun", "stage"), at=[31, 110])
    )
    assert result.history["stage"][0] == 10 and result.history["fun"][0] < 0.1 and result.fun < 1e-8


def test_a_target_ends_it_and_the_calls_under_way_are_counted(cluster):
    record = ejs.Record(("fun", "aux", "calls"), targets=[5.0, 0.5, -1.0])
    fun = cluster.host(lambda x: (bowl(x), -bowl(x)))
    result = ejs.minimize(fun, BOX, DE, budget=999, target=0.5, has_aux=True, record=record)
    values = np.array([row["fun"] for row in result.calls()])
    assert result.status == Status.TARGET and result.evaluations == len(cluster.calls) < 150
    assert result.history["hits"].tolist() == [np.argmax(values <= 5) + 1, np.argmax(values <= 0.5) + 1, -1]
    np.testing.assert_array_equal(result.history["aux"], -result.history["fun"])
    assert result.aux == -result.fun


def test_an_error_loses_no_call_and_the_job_resumes_with_a_larger_budget(cluster, tmp_path):
    def fragile(x):
        return bowl(x) if len(cluster.calls) != 40 else 1 / 0

    job = functools.partial(ejs.minimize, cluster.host(fragile), BOX, DE, checkpoint=tmp_path / "job.npz")
    with pytest.raises(ejs.ObjectiveError) as caught:
        job(budget=60)
    assert caught.value.result.evaluations == len(cluster.calls) - 1 > 40
    assert job(budget=60).evaluations == 60 and job(budget=90).evaluations == 90 == len(cluster.calls) - 1


def test_a_front_has_the_spares_too(cluster):
    def both(x):
        return np.array([bowl(x), bowl(x + 1)])

    front = ejs.minimize_pareto(cluster.host(both), BOX, ejs.algorithms.NSGA2(population=12), budget=150)
    whole, own = (
        moocore.filter_dominated(np.array([*map(both, cluster.calls)])),
        front.fun[np.asarray(front.valid)],
    )
    assert len(whole) > 12 == len(own) and {*map(tuple, own)} <= {*map(tuple, whole)}
    np.testing.assert_array_equal(own.min(0), whole.min(0))


def test_a_small_space_is_used_up(cluster):
    result = ejs.minimize(cluster.host(bowl), ejs.Space.box(0, 2, dim=3, integer=True), DE, budget=99)
    assert result.evaluations == len(cluster.calls) == 27 and result.status == Status.CONVERGED


def test_a_job_that_keep_feasible_shuts_out_ends(cluster, monkeypatch):
    monkeypatch.setattr("evojax_suite.dispatch.dispatcher._MOST_OUTSIDE", 60)
    result = ejs.minimize(
        cluster.host(bowl), BOX, DE, budget=9, constraints=lambda x: 1 + x[0] ** 2, keep_feasible=True
    )
    assert result.status == Status.INFEASIBLE and result.evaluations == 0 and not cluster.calls


def test_each_function_keeps_to_its_own_workers(monkeypatch):
    cluster, submit, most = Cluster(monkeypatch), Cluster.submit, []

    def counting(self, function, *args):
        future = submit(self, function, *args)
        most.append(sum(np.ndim(answer) for *_, (answer, _) in self._under_way))
        return future

    monkeypatch.setattr(Cluster, "submit", counting)
    result = ejs.minimize(
        cluster.host(bowl, 6), BOX, DE, budget=40, constraints=cluster.host(lambda x: x[:1], 2)
    )
    assert result.evaluations == 40 and len(cluster.calls) == 80 and max(most) == 2 and cluster.most <= 6


def test_a_callback_that_raises_loses_no_call(cluster):
    with pytest.raises(ZeroDivisionError) as caught:
        ejs.minimize(cluster.host(bowl), BOX, DE, budget=99, callback=lambda _: 1 / 0)
    assert caught.value.result.evaluations == len(cluster.calls) > 12


def test_a_call_that_outlasts_all_others_holds_nothing_up():
    calls = []

    def hanging(x):
        calls.append(x)
        if len(calls) == 1:
            while len(calls) < 200:
                time.sleep(0.01)
        return bowl(x)

    generations = []
    with ThreadPoolExecutor(3) as threads:
        fun = ejs.host(hanging, executor=threads, asynchronous=True)
        result = ejs.minimize(fun, BOX, DE, budget=200, callback=generations.append)
    assert result.evaluations == 200 and len(generations) > 5


@pytest.mark.parametrize("place", ["here", "threads", "pool", "asynchronous"])
def test_retries_are_one_evaluation_and_rows_say_how_calls_went(place, tmp_path):
    def flaky(x):
        """Fails twice, or for ever on one side, and spoils its argument when it does."""
        with open(tmp_path / x.tobytes().hex(), "a") as file:
            tries = file.tell() + file.write(".")
        time.sleep(0.003)
        if tries > 2 and x[0] < 2:
            return bowl(x)
        if place == "pool" and x[0] > 4.9 and tries == 1:
            os._exit(1)
        x[:] = 0
        raise OSError("no licence")

    with ThreadPoolExecutor(2) as threads:
        options = {"here": {}, "pool": {"workers": 1}}.get(place, {"executor": threads})
        fun = ejs.host(flaky, retries=2, on_error="nan", asynchronous=place == "asynchronous", **options)
        job = functools.partial(
            ejs.minimize, fun, ejs.Space.box(-5, 5, dim=3, x0=5), DE, budget=12, record="calls"
        )
        job(checkpoint=tmp_path / "a" / "job.npz")
    job(checkpoint=tmp_path / "a" / "job.npz").save(tmp_path / "a" / "result.npz")
    rows = ejs.Result.load(tmp_path / "a" / "result.npz").calls()
    assert [path.read_text() for path in tmp_path.iterdir() if path.is_file()] == ["..."] * 12 and len(
        rows
    ) == 12
    for row in rows:
        assert row["error"] == ("" if row["x[0]"] < 2 else "OSError: no licence") and row["seconds"] > 0.005
        assert np.isnan(row["fun"]) == bool(row["error"])


def test_a_variable_keeps_its_name_beside_the_new_columns():
    space = ejs.Space.of({"seconds": ejs.Real(5, 6), "error": ejs.Real(1, 2)})
    (row,) = ejs.minimize(ejs.host(lambda p: 0.0), space, "random-search", budget=1, record="calls").calls()
    assert row["seconds"] >= 5 > row["call.seconds"] and row["error"] >= 1 and row["call.error"] == ""


@pytest.mark.parametrize(
    ("options", "words"),
    [({"asynchronous": True, "batched": True}, "batched"), ({"retries": -1}, "retries"),
     ({"asynchronous": True, "executor": types.SimpleNamespace(submit=None)}, "workers=")],
)  # fmt: skip
def test_refusals(options, words):
    with pytest.raises(ValueError, match=words):
        ejs.host(bowl, **options)
