"""How busy the default keeps 32 workers, and what a job loses when workers and the driver are killed.

    python benchmarks/workers.py

The simulators only sleep, so the machine's cores do not matter.
"""

import os
import subprocess
import sys
import tempfile
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from common import DEFAULT, machine, print_table, sized

import evojax_suite as ejs

WORKERS, BUDGET, CALLS = sized((32, 2_000, 200), (2, 6, 16))
SPACE = ejs.Space.box(-5.0, 5.0, dim=4)
KILLS = sized((40, 90, 140), (5,))  # after so many answers


def valley(x):
    return float(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))


def uneven(x, folder):
    began = time.time()
    time.sleep(np.random.default_rng().uniform(0.1, 0.3))
    (folder / uuid.uuid4().hex).write_text(f"{began} {time.time()}")
    return valley(x)


def busy(executor):
    """The workers' share of the time from the first call to the last, starting the processes included."""
    with tempfile.TemporaryDirectory() as folder:
        fun = ejs.host(uneven, workers=WORKERS, executor=executor)
        ejs.minimize(fun, SPACE, DEFAULT, budget=BUDGET, args=(Path(folder),), progress=False)
        spans = np.array([path.read_text().split() for path in Path(folder).iterdir()], float)
    return f"{np.diff(spans).sum() / np.ptp(spans) / WORKERS:.0%}"


def fragile(x, folder):
    """One point in twenty kills its worker, and one in twenty hangs."""
    fate = np.random.default_rng(x.view(np.uint32)).integers(20)
    time.sleep(600 if fate == 0 else 0.2)
    if fate == 1:
        os._exit(9)
    (folder / "answers" / f"{x.tobytes().hex()} {time.time()}").touch()
    return valley(x)


def drive(folder):
    fun = ejs.host(fragile, workers=4, timeout=1, on_error="nan", remember=True)
    options = {"args": (folder,), "checkpoint": folder / "job.npz", "record": "calls", "progress": False}
    ejs.minimize(fun, SPACE, DEFAULT, budget=CALLS, **options).save(folder / "result.npz")


def killed(folder):
    """The driver is killed a tenth of a second after some call has finished."""
    (answers := folder / "answers").mkdir()
    kills = []
    for count in (*KILLS, None):
        driver = subprocess.Popen([sys.executable, __file__, folder], stderr=subprocess.DEVNULL)
        while count and len(os.listdir(answers)) < count:
            time.sleep(0.01)
        if count:
            time.sleep(0.1)
            driver.kill()
            kills.append(time.time())
        driver.wait()
    calls, finishes = ejs.Result.load(folder / "result.npz").calls(), {}
    for point, when in sorted(name.split() for name in os.listdir(answers)):
        finishes.setdefault(point, []).append(float(when))
    yield "evaluations counted", len(calls)
    yield "of which failed", sum(np.isnan(row["fun"]) for row in calls)
    yield "points answered", len(finishes)
    # A call that ends after its driver, or within a save of it, has nobody to answer to.
    repeated = [when for times in finishes.values() for when in times[:-1]]
    yield "answers asked for again", len(repeated)
    yield (
        "of which had come 50 ms before a kill",
        sum(
            min(abs(when - np.array(kills))) > 0.05 and any(0 < k - when < 5 for k in kills)
            for when in repeated
        ),
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        drive(Path(sys.argv[1]))
        sys.exit()
    print(machine())
    with ThreadPoolExecutor(WORKERS) as threads:
        print_table(["Threads", "Own pool"], [(busy(threads), busy(None))])
    with tempfile.TemporaryDirectory() as scratch:
        print_table([f"{CALLS} calls, {len(KILLS)} kills", ""], killed(Path(scratch)))
