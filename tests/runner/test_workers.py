"""Workers that die or hang, executors that fail, and answers that come in any order."""

import importlib
import itertools
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import uuid
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import psutil
import pytest

import evojax_suite as ejs
from evojax_suite.core.trials import DONE

SPACE, DE = ejs.Space.box(-5.0, 5.0, dim=2), ejs.algorithms.DE(population=10)


def solve(fun, **keywords):
    return ejs.minimize(fun, SPACE, DE, **{"budget": 30} | keywords)


def bowl(x):
    return float(((x + 1) ** 2).sum())


def test_only_the_point_that_kills_or_hangs_its_worker_fails(tmp_path):
    def fragile(x):
        (tmp_path / uuid.uuid4().hex).write_text(str(os.getpid()))
        if x[0] > 3:
            os._exit(int(x[1] > 0))
        if x[0] < -4:
            time.sleep(600)
        return float(((x + 1) ** 2).sum())

    result = solve(ejs.host(fragile, workers=3, timeout=3, on_error="nan"), record="calls")
    calls, workers = columns(result.calls()), [int(path.read_text()) for path in tmp_path.iterdir()]
    dies, hangs = calls["x[0]"] > 3, calls["x[0]"] < -4
    assert dies.any() and hangs.any() and np.array_equal(np.isnan(calls["fun"]), dies | hangs)
    assert len(workers) == result.evaluations == 30 and not any(map(psutil.pid_exists, workers))


def columns(rows):
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def test_a_worker_that_dies_between_calls_is_nobody_s_fault(tmp_path):
    def simulate(x):
        (tmp_path / "pid").write_text(str(os.getpid()))
        return float(x @ x)

    def kill(so_far):
        if so_far.evaluations == 10:
            os.kill(int((tmp_path / "pid").read_text()), signal.SIGKILL)

    result = solve(ejs.host(simulate, workers=1), callback=kill, record="calls")
    assert np.isfinite(columns(result.calls())["fun"]).sum() == 30


def test_without_on_error_a_death_names_its_point_and_keeps_the_best():
    with pytest.raises(ejs.ObjectiveError, match=r"process died.*on_error") as caught:
        solve(ejs.host(lambda x: os._exit(9) if x[0] > 3 else float(x @ x), workers=2))
    assert caught.value.point[0] > 3 and caught.value.result.evaluations > 0


def test_a_worker_takes_a_function_of_a_module_that_it_cannot_import_and_returns_any_error():
    class Awkward(Exception):
        def __init__(self, a, b):
            super().__init__(f"{a} {b}")

    def fail(x):
        raise Awkward("mesh", "collapsed")

    assert solve(ejs.host(bowl, workers=1)).fun == solve(ejs.host(bowl)).fun
    with pytest.raises(ejs.ObjectiveError, match="Awkward: mesh collapsed"):
        solve(ejs.host(fail, workers=1))


def test_the_default_keeps_every_worker_busy():
    together = threading.Barrier(12, timeout=120)
    with ThreadPoolExecutor(20) as pool:
        fun = ejs.host(lambda x: (together.wait(), bowl(x))[1], executor=pool, workers=12)
        assert ejs.minimize(fun, SPACE, budget=1_200).fun < 1e-9


def test_a_checkpoint_resumes_with_other_workers(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        for workers, stop in ((12, lambda so_far: so_far.evaluations > 30), (3, None)):
            fun = ejs.host(bowl, executor=pool, workers=workers)
            result = ejs.minimize(fun, SPACE, budget=1_200, checkpoint=tmp_path / "c", callback=stop)
    assert result.evaluations == 1_200


def test_answers_are_saved_behind_a_slow_call(tmp_path):
    order, again = itertools.count(), []

    def simulate(x):
        if next(order) == 0:
            for _ in range(1_200):
                shutil.copy(tmp_path / "c", tmp_path / "left")
                if (np.load(tmp_path / "left")["trials.state"] == DONE).sum() == 9:
                    break
                time.sleep(0.05)
        return bowl(x)

    with ThreadPoolExecutor(2) as pool:
        solve(ejs.host(simulate, executor=pool), budget=10, checkpoint=tmp_path / "c")
    solve(ejs.host(lambda x: again.append(x) or 0.0), budget=10, checkpoint=tmp_path / "left")
    assert len(again) == 1


class Faulty:
    """Makes fourteen calls, and then fails in one of an executor's ways."""

    def __init__(self, fault):
        self.fault, self.count = fault, itertools.count()

    def submit(self, function, *args):
        future = Future()
        if next(self.count) < 14:
            future.set_result(function(*args))
        elif self.fault == "closed":
            raise RuntimeError("cannot schedule new futures after shutdown")
        elif self.fault == "cancelled":
            future.cancel()
        else:
            future.set_exception(OSError("connection lost"))
        return future


@pytest.mark.parametrize("fault", ["closed", "cancelled", "lost"])
def test_an_executor_s_own_failure_is_not_charged(fault, tmp_path):
    calls = []

    def counted(x):
        return calls.append(x) or bowl(x)

    with pytest.raises(ejs.ObjectiveError, match="the executor could not") as caught:
        solve(ejs.host(counted, executor=Faulty(fault), on_error="nan"), checkpoint=tmp_path / "c")
    assert caught.value.result.evaluations == len(calls) == 14
    assert caught.value.result.fun == min(map(bowl, calls))
    assert solve(ejs.host(counted), checkpoint=tmp_path / "c").evaluations == len(calls) == 30


def test_a_function_that_cannot_be_pickled_is_not_charged():
    lock = threading.Lock()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for options in ({"executor": pool}, {"workers": 1}):
            with pytest.raises(ejs.ObjectiveError, match="pickle") as caught:
                solve(ejs.host(lambda x: lock.locked() + 0.0, on_error="nan", **options))
            assert caught.value.result.evaluations == 0


def test_dask_s_calls_under_way_are_collected(tmp_path):
    distributed = pytest.importorskip("distributed")

    def simulate(x, folder):
        try:
            (folder / "first").mkdir()
        except FileExistsError:
            time.sleep(0.5)
            (folder / f"{uuid.uuid4().hex}.done").touch()
            return 1.0
        raise ValueError("boom")

    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path / "dask")}
    quiet = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=4, **local, **quiet) as cluster,
        distributed.Client(cluster) as client,
        pytest.raises(ejs.ObjectiveError, match="boom") as caught,
    ):
        solve(ejs.host(simulate, executor=client), budget=4, args=(tmp_path,))
    assert caught.value.result.evaluations == len([*tmp_path.glob("*.done")]) == 3


DRIVER = """
import os, pathlib, sys, time
import evojax_suite as ejs

path = sys.argv[1]
ejs.minimize(ejs.host(lambda x: pathlib.Path(path).write_text(str(os.getpid())) + time.sleep(600), workers=1),
             ejs.Space.box(-5.0, 5.0, dim=2), ejs.algorithms.DE(population=10), budget=30)
"""


def test_workers_end_with_a_driver_that_is_killed(tmp_path):
    driver, note = subprocess.Popen([sys.executable, "-c", DRIVER, tmp_path / "pid"]), tmp_path / "pid"
    while not (note.exists() and note.read_text()):
        assert driver.poll() is None
        time.sleep(0.1)
    worker = psutil.Process(int(note.read_text()))
    driver.kill()
    driver.wait()
    while worker.is_running() and worker.status() != psutil.STATUS_ZOMBIE:  # the test's timeout bounds this
        time.sleep(0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "workers must be"),
        ({"timeout": -1}, "timeout must be"),
        ({"timeout": 1, "executor": Faulty("")}, "cannot end a call on your executor"),
        ({"remember": "yes"}, "remember must be"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ejs.host(bowl, **options)


def is_alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("ending", ["crash", "overrun", "return"])
def test_what_a_call_starts_ends_with_its_worker(ending, tmp_path):
    def spawning(x):
        sleep = [sys.executable, "-c", "import time; time.sleep(600)"]
        children = [subprocess.Popen(sleep, **how) for how in ({"start_new_session": True}, {"env": {}})]
        (tmp_path / "pids").write_text(" ".join(str(child.pid) for child in children))
        return os._exit(3) if ending == "crash" else time.sleep(600 * (ending == "overrun")) or 1.0

    solve(ejs.host(spawning, timeout=1 if ending == "overrun" else 600, on_error="nan"), budget=1)
    pids = [*map(int, (tmp_path / "pids").read_text().split())]
    while any(map(is_alive, pids)):  # the test's timeout bounds this
        time.sleep(0.05)
    assert len(pids) == 2


PLANT = """
import functools, pathlib, random, tempfile, threading, types
CENTRE, MISSING, SCRATCH = 0.0, object(), tempfile.mkdtemp(dir=pathlib.Path(__file__).parent)
SETTINGS = SAME = {"gain": MISSING, "outputs": {*"abcdef"}}
class Pipe:
    width = 0.0
    def __init__(self):
        self.lock, self.generator, self.length = threading.Lock(), random.Random(), 0.0
SPARE = Pipe()
PIPE = FIRST = Pipe()
@functools.cache
def offset():
    return CENTRE + 0
def loss(x):
    import plant_settings, time
    time.sleep(0.3)
    with PIPE.lock:
        return offset() + PIPE.width + PIPE.length + FIRST.length + SAME["more"] + plant_settings.TABLE[0] + 0
def shared(x, scratch, state):
    return float(SCRATCH == scratch or PIPE.generator.getstate() == state or SETTINGS["gain"] is not MISSING)
"""


@pytest.fixture
def plant(tmp_path, monkeypatch):
    (tmp_path / "plant.py").write_text(PLANT)
    (tmp_path / "plant_settings.py").write_text("TABLE = [0.0]")
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("plant")
    for name in ("plant", "plant_settings"):
        sys.modules.pop(name, None)


def test_a_worker_sees_the_callers_modules_as_they_are(plant, tmp_path):
    plant.PIPE = plant.SPARE
    plant.CENTRE, plant.Pipe.width, plant.PIPE.length, plant.SETTINGS["more"] = 1.0, 10.0, 100.0, 1000.0
    importlib.import_module("plant_settings").TABLE[0] = 10_000.0
    (tmp_path / "plant.py").write_text(PLANT.replace("+ 0", "+ 500_000"))
    calls = solve(ejs.host(plant.loss, workers=2), budget=4, record="calls").calls()
    assert {row["fun"] for row in calls} == {plant.loss(None)} == {11_111}


def test_a_worker_keeps_its_own_scratch_folder_generator_and_sentinels(plant):
    callers = plant.SCRATCH, plant.PIPE.generator.getstate()
    assert solve(ejs.host(plant.shared, workers=1), budget=1, args=callers).fun == 0


def test_a_worker_keeps_an_exception_s_class_and_leaves_the_gpu_alone(monkeypatch):
    class Diverged(Exception):
        def __init__(self, step, setting):
            super().__init__(f"at step {step}")
            self.setting = setting

    def simulate(x):
        raise Diverged(7, os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"])

    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    with pytest.raises(ejs.ObjectiveError) as caught:
        solve(ejs.host(simulate, workers=1))
    cause = caught.value.__cause__
    assert (type(cause), str(cause), cause.setting) == (Diverged, "at step 7", "false")


def test_an_answer_that_cannot_be_unpickled_is_not_asked_for_again(tmp_path):
    class Broken:
        def __reduce__(self):
            return int, ("no number",)

    def simulate(x):
        (tmp_path / uuid.uuid4().hex).touch()
        return Broken()

    result = solve(ejs.host(simulate, workers=1, on_error="nan"), budget=2)
    assert result.evaluations == len([*tmp_path.iterdir()]) == 2 and np.isnan(result.fun)


@pytest.mark.parametrize("workers", [3, 6, 33])
def test_the_noisy_default_s_batches_are_a_multiple_of_the_workers(workers):
    search = ejs.algorithms.Auto().for_workers(workers).specialised(SPACE, noisy=True)
    state = search.init(0, SPACE, 5_000)
    assert state.live.sum() >= 8 and state.live.sum() % workers == 0
