"""How busy the default keeps its workers, what a job loses when they and the driver are killed, and how
long a large campaign takes to open.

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
from common import DEFAULT, machine, print_table, seconds, sized

import evojax_suite as ejs

WORKERS, SECONDS, SEEDS, CALLS, TRIALS = sized(((4, 32), 20, 3, 200, 10_000), ((2,), 0.3, 1, 16, 20))
SPACE = ejs.Space.box(-5.0, 5.0, dim=4)
KILLS = sized((40, 90, 140), (5,))  # after so many answers


def valley(x):
    return float(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))


def rough(x):
    """A bent and rippled valley, whose least value is 0."""
    u = x - 3 * np.sin(1 + np.arange(len(x)))
    return float(np.sum(10 * (u[1:] - u[:-1] ** 2) ** 2 + u[:-1] ** 2) + np.sin(3 * u.sum()) ** 2)


def uneven(x, folder):
    began = time.time()
    time.sleep(0.05 * 10 ** np.random.default_rng().random())
    (folder / uuid.uuid4().hex).write_text(f"{began} {time.time()} {rough(x)}")
    return rough(x)


def timed(workers, on_threads, asynchronous, key):
    """The workers' busy share from the first call until the last begins, and the best value in that time."""
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(workers) as threads:
        executor = threads if on_threads else None
        fun = ejs.host(uneven, workers=workers, executor=executor, asynchronous=asynchronous)
        job = {"seconds": SECONDS, "key": key, "args": (Path(folder),), "progress": False}
        ejs.minimize(fun, ejs.Space.box(-5.0, 5.0, dim=10), DEFAULT, budget=10**6, **job)
        began, ended, value = np.array([path.read_text().split() for path in Path(folder).iterdir()], float).T
    end = max(began.max(), ended.min())
    return (ended.clip(max=end) - began).sum() / (end - began.min()) / workers, value[ended <= end].min()


def busy():
    for workers in WORKERS:
        row = [workers]
        for kind in ((True, False), (True, True), (False, True)):
            shares, values = np.array([timed(workers, *kind, key) for key in range(SEEDS)]).T
            row.append(f"{shares.mean():.0%}: {', '.join(f'{value:.1g}' for value in sorted(values))}")
        yield row


def opening(folder):
    """Whole scripts, in turns, once their programs are on disk."""
    campaign = ejs.Campaign(SPACE, DEFAULT, budget=2 * TRIALS, path=folder / "large.sqlite")
    for _ in range(TRIALS // 20):
        for trial in campaign.ask(20):
            campaign.tell(trial.id, rough(trial.x))
    lead = "import sys, evojax_suite as ejs; space = ejs.Space.box(-5.0, 5.0, dim=4); "
    scripts = (
        f"c = ejs.Campaign(space, '{DEFAULT}', budget={2 * TRIALS}, path='large.sqlite'); "
        "c.tell(c.ask()[0], 1e3)",
        f"ejs.minimize(lambda x: ((x - float(sys.argv[1])) ** 4).sum(), space, '{DEFAULT}', budget=5_000)",
    )

    def script(code, turn):
        return seconds(
            lambda: (
                subprocess.run(
                    [sys.executable, "-c", lead + code, str(turn)], cwd=folder, check=True
                ).returncode
            )
        )[1]

    times = np.array([[script(code, turn) for code in scripts] for turn in range(sized(21, 2))])[1:]
    return [(np.median(times[:, 0]), times[:, 0].max(), np.median(times[:, 1]))]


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
    print_table(["Workers", "Generations", "Asynchronous", "In the library's pool"], busy())
    with tempfile.TemporaryDirectory() as scratch:
        print_table([f"{CALLS} calls, {len(KILLS)} kills", ""], killed(Path(scratch)))
        print_table(
            [f"Open {TRIALS} trials, ask and tell: s", "at most", "A later minimize"], opening(Path(scratch))
        )
