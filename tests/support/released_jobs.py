"""The jobs whose files are in tests/released/stored. Never change one that a release has written; add others.

To add a release's files, run this script with that release installed:

    python tests/support/released_jobs.py tests/released/stored/<commit>
"""

import contextlib
import io
import json
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax

import evojax_suite as ejs
from evojax_suite.cli.main import main

BUDGET, CUT, CENTRE = 3_000, 700, 4.0
COMMAND = ["run", "sphere", "--dim", "2", "--algorithm", "de", "--budget", "300", "--runs", "2", "--json"]
FLOORS = {"steel": 1.0, "wood": 0.0, "clay": 2.0}


def bowl(x, centre):
    return ((x["w"] - centre) ** 2).sum() + (x["b"] + 1) ** 2


def two_bowls(x, centre):
    return jnp.stack([bowl(x, centre), bowl(x, centre) + x["b"]])


def drifting(x, time, centre):
    return bowl(x, centre - 0.25 * time.astype(np.float32))


def shaken(x, centre, key):
    return bowl(x, centre) + 0.01 * jax.random.uniform(key)


def two_shaken(x, centre, key):
    return two_bowls(x, centre) + 0.01 * jax.random.uniform(key, (2,))


def built(x, centre):
    return FLOORS[x["material"]] + np.log(x["size"] / centre) ** 2 + (x["count"] - 3) ** 2


def below_three(x):
    return x["w"][0] - 3


def on_a_circle(x):
    return (x["w"] ** 2).sum() - 16


def known_points():
    """Thirty of `bowl`, inside every space that has its variables."""
    generator = np.random.default_rng(0)
    w, b = generator.uniform(1, 6, (30, 1, 2)).astype("f"), generator.integers(-4, 7, 30).astype("f")
    return {"w": w, "b": b}, ((w - CENTRE) ** 2).sum((1, 2)) + (b + 1) ** 2


def variants():
    """The jobs beyond each algorithm's plain one: their keywords, by name."""
    box = ejs.Space.box(
        {"w": np.ones((1, 2), np.float32), "b": -4.0}, 6.0, log={"w": True}, integer={"b": True}
    )
    parts = ejs.Space.of(
        {"material": ejs.Choice([*FLOORS]), "size": ejs.Real(0.1, 100, log=True), "count": ejs.Integer(1, 9)}
    )
    hosted, make = ejs.host(bowl), ejs.algorithms.make
    remembered = {"fun": ejs.host(built, remember=True), "space": parts, "record": ("calls", "fun")}
    return {
        "auto+host": {"fun": hosted, "space": box},
        "auto+constraints": {"space": box, "constraints": below_three},
        "de+changes": {"fun": drifting, "space": box, "changes": ejs.Changes(every=650)},
        "de+host+constraints": {"fun": hosted, "constraints": below_three},
        "de+options": {
            "fun": shaken,
            "algorithm": make("de", population=20, f=optax.linear_schedule(0.9, 0.4, 99), cr=0.8),
            "args": (ejs.per_run([4.0, 2.0]),),
            "noisy": True,
            "target": -1.0,
            "key": 7,
            "record": ejs.Record(("fun", "x"), points=10, targets=[1.0, 1e-3]),
        },
        "openes+optax": {"algorithm": make("openes", optimizer=optax.adam(0.05))},
        "nsga2+host": {"fun": ejs.host(lambda x, centre: [bowl(x, centre), bowl(x, centre) + x["b"]])},
        "auto+noisy": {"fun": shaken, "noisy": True},
        "snes+noisy": {"fun": shaken, "noisy": "shared"},
        "nsga2+noisy": {"fun": two_shaken, "noisy": True},
        "auto+equalities": {"constraints": below_three, "equalities": on_a_circle},
        "auto-pareto+equalities": {"equalities": on_a_circle},
        "sqp+host+equalities": {"fun": hosted, "equalities": on_a_circle, "equality_tolerance": 1e-3},
        "auto+choices": remembered | {"budget": 150},
        "de+choices": remembered | {"algorithm": make("de", population=10), "budget": 150},
        "auto+known": {"known": known_points()},
        "de+host+known": {"fun": hosted, "constraints": below_three, "known": known_points()},
        "auto+workers+seconds": {
            "fun": ejs.host(bowl, executor=ThreadPoolExecutor(2), workers=4),
            "space": box,
            "seconds": 3_600,
        },
        "lshade+seconds": {"seconds": 3_600},
    }


def is_multi(job):
    return job.partition("+")[0] in ejs.algorithms.names(multi=True)


def arguments(job):
    return {
        "fun": two_bowls if is_multi(job) else bowl,
        "space": ejs.Space.around({"w": jnp.full((1, 2), 3.0), "b": 0.0}, scale=1.0),
        "algorithm": job.partition("+")[0],
        "budget": BUDGET,
        "runs": 2,
        "args": (CENTRE,),
        "record": 10,
    } | variants().get(job, {})


def solve(job, **keywords):
    return (ejs.minimize_pareto if is_multi(job) else ejs.minimize)(**arguments(job) | keywords)


def design(generations, checkpoint):
    problem = ejs.problems.make("sphere", dim=2, instance=1)
    sizes = {"sets": 2, "candidates": 10, "runs": 3, "population": 10, "budget": 100}
    return ejs.design.design_operator(problem, generations=generations, checkpoint=checkpoint, **sizes)


def fail_after(count, checkpoint):
    """A host job that ends in the middle of a generation. Returns the values that it was given."""
    values = []

    def fun(x, centre):
        if len(values) == count:
            raise RuntimeError("the licence server is down")
        values.append(float(bowl(x, centre)))
        return values[-1]

    space = variants()["auto+host"]["space"]
    try:
        return values, ejs.minimize(ejs.host(fun), space, budget=100, args=(CENTRE,), checkpoint=checkpoint)
    except ejs.ObjectiveError as error:
        return values, error.result


def halfway_jobs():
    """Host jobs that an exception ends within a generation: after how many calls, and their keywords."""
    limits, space = {"constraints": below_three, "equalities": on_a_circle}, variants()["auto+host"]["space"]
    de, workers = ejs.algorithms.DE(population=10), {"executor": ThreadPoolExecutor(1), "workers": 33}
    return {
        "de+calls": (53, limits | {"algorithm": de, "record": ("calls", "x")}),
        "de+equalities": (53, {"algorithm": de, "equalities": on_a_circle}),
        "de+known": (13, {"algorithm": de, "space": space, "known": known_points()}),
        "sqp": (21, limits | {"algorithm": "sqp"}),
        "sqp+changes": (21, limits | {"algorithm": "sqp", "changes": ejs.Changes(every=10**6)}),
        "auto+noisy": (75, {"noisy": True, "host": workers}),
    }


def halfway(job, checkpoint, count):
    """The points that the function answered before it failed, and the result."""
    keywords, points = halfway_jobs()[job][1], []

    def fun(x, *args, key=None):
        if len(points) == count:
            raise RuntimeError("the licence server is down")
        points.append([*x["w"][0], x["b"]])
        return float(bowl(x, CENTRE))

    given = {
        "fun": ejs.host(fun, **keywords.pop("host", {})),
        "budget": 300,
        "record": None,
        "checkpoint": checkpoint,
    }
    try:
        result = solve("auto", **given | keywords)
    except ejs.ObjectiveError as error:
        result = error.result
    return np.reshape(points, (-1, 3)), result


def store_halfway(folder):
    for job, (count, _) in halfway_jobs().items():
        halfway(job, folder / f"{job}.npz", count)[1].save(folder / f"{job}-result.npz")


def extreme_jobs():
    """Jobs in spaces that are very wide or have many variables: their keywords, by name."""
    start, many = {"w": np.ones((1, 2)), "b": 0.0}, {"w": np.full((1, 209), -5.0), "b": -5.0}
    open_above, lower = {"w": np.full((1, 2), 1e16), "b": np.inf}, {"w": np.full((1, 2), -1e9), "b": -9.0}
    return {
        "auto+vast": {"space": ejs.Space.box(jax.tree.map(lambda a: a - 1e9, start), 1e9, x0=start)},
        "de+vast": {"space": ejs.Space.box(jax.tree.map(lambda a: a - 1e16, start), 1e16)},
        "de+vast+open": {"space": ejs.Space.box(jax.tree.map(np.zeros_like, start), open_above, x0=start)},
        "bfgs+vast+integer": {
            "space": ejs.Space.box(lower, {"w": 1e9, "b": 9.0}, x0=start, integer={"b": True})
        },
        "auto+large": {"space": ejs.Space.box(many, 5.0), "budget": 5_000, "record": None},
    }


def store_extremes(folder):
    for job, keywords in extreme_jobs().items():
        stop = {"callback": lambda so_far: so_far.evaluations.max() > 40}
        solve(job, checkpoint=folder / f"{job}.npz", **stop | keywords).save(folder / f"{job}-result.npz")


def printed_json():
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main(COMMAND) == 0
    return output.getvalue()


def unfinished(job, checkpoint):
    """Stopped by a callback or, if it has a time limit, by a clock that jumps."""
    given, now = arguments(job), [0.0]
    sooner = 50 if job == "lq-cmaes" else 3 if "cmaes" in job or job == "crfmnes" else 1  # they converge
    cut = CUT * given["budget"] // BUDGET // sooner

    def stop(so_far):
        if so_far.evaluations.max() < cut:
            return False
        now[0] += 10**6
        return "seconds" not in given

    with mock.patch.object(time, "monotonic", lambda: now[0]):
        result = solve(job, checkpoint=checkpoint, callback=stop)
    assert np.all(result.status == (ejs.Status.TIME if "seconds" in given else ejs.Status.INTERRUPTED)), job
    return result


def store(folder):
    for job in [*ejs.algorithms.names(), *ejs.algorithms.names(multi=True), *variants()]:
        unfinished(job, folder / "checkpoints" / f"{job}.npz").save(folder / "results" / f"{job}.npz")
    sizes = {"dims": 2, "runs": 3, "budget": 300}
    ejs.study.compare(
        algorithms=["de", "pso"], problems=["bbob/f1", "rastrigin"], out=folder / "study", **sizes
    )
    ejs.study.compare(algorithms=["nsga2"], problems=["zdt1"], out=folder / "pareto-study", **sizes)
    for study in ("study", "pareto-study"):
        (folder / f"{study}-rows.json").write_text(json.dumps(ejs.study.Results.load(folder / study).rows()))
    designed = design(2, folder / "design.npz")
    designed.operator.save(folder / "operator.json")
    np.savez(folder / "design-facts.npz", history=designed.history, matrix=designed.operator.matrix)
    store_halfway(folder / "halfway")
    store_extremes(folder / "extremes")
    (folder / "run.json").write_text(printed_json())
    np.save(folder / "half-answered.npy", fail_after(20, folder / "half-answered.npz")[0])


if __name__ == "__main__":
    store(Path(sys.argv[1]))
