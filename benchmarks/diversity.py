"""Quality-diversity beside pyribs and QDax.

    python benchmarks/diversity.py [growth] [published] [speed] [default] [noise]

growth: time and peak memory at ten times the cells. It comes first, since a child inherits the peak.
published: QD-scores on the standard problems, at the settings of the CMA-MAE paper, with pyribs beside them.
speed: warm evaluations a second at those settings. QDax is left out unless it is installed, and
    `pip install --no-deps qdax` is enough.
default: each algorithm at its defaults, on problems of other kinds and with smaller budgets.
noise: the true QD-score of what is returned when values and measures are noisy.
"""

import functools
import resource
import subprocess
import sys
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np
from common import few, machine, print_table, seconds, sized

import evojax_suite as ejs
from evojax_suite.problems.transforms import random_rotation

DIM, SIDE, GENERATIONS, ROWS = sized(100, 4), sized(100, 5), sized(10_000, 3), 540
PUBLISHED = {
    "map-elites": ejs.algorithms.MAPElites(population=ROWS),
    "cma-mae": ejs.algorithms.CMAMAE(emitters=15, population=36, rate=0.01, worst=0),
}
NAMES = sized(["map-elites", "cma-mae", "auto"], ["map-elites"])


def standard(name, side=SIDE):
    return ejs.problems.make(f"qd/{name}", dim=DIM, side=side)


def ours(problem, algorithm, generations=GENERATIONS, **keywords):
    return ejs.minimize_diverse(problem, algorithm=algorithm, budget=generations * ROWS, **keywords)


def pyribs(problem, name, generations=GENERATIONS, seed=0):
    """Its QD-score. It gets the compiled function, which is faster than NumPy's."""
    from ribs.archives import GridArchive
    from ribs.emitters import EvolutionStrategyEmitter, IsoLineEmitter
    from ribs.schedulers import Scheduler

    cells, x0, sigma = problem.cells, np.zeros(DIM), 0.3 * float(problem.space.width[0])
    ranges = [*zip(cells.lower, cells.upper, strict=True)]
    archive = functools.partial(GridArchive, solution_dim=DIM, dims=cells.shape, ranges=ranges, seed=seed)
    result = archive()
    if name == "map-elites":
        emitter = IsoLineEmitter(result, x0=x0, iso_sigma=sigma, line_sigma=0.2, batch_size=ROWS, seed=seed)
        scheduler = Scheduler(result, [emitter])
    else:
        soft = archive(learning_rate=0.01, threshold_min=0.0)
        rules = {"ranker": "imp", "selection_rule": "mu", "restart_rule": "basic", "batch_size": 36}
        emitters = [
            EvolutionStrategyEmitter(soft, x0=x0, sigma0=sigma, seed=15 * seed + i, **rules)
            for i in range(15)
        ]
        scheduler = Scheduler(soft, emitters, result_archive=result)
    for _ in range(generations):
        scheduler.tell(*jax.device_get(answers(problem, scheduler.ask().astype("f"))))
    return float(result.stats.norm_qd_score)


@jax.jit
def answers(problem, x):
    return jax.vmap(problem)(x)


def qdax(problem, cells, generations):
    """A compiled function that gives its QD-score. It has only nearest centres, for a grid too."""
    from qdax.core.emitters.mutation_operators import isoline_variation
    from qdax.core.emitters.standard_emitters import MixingEmitter
    from qdax.core.map_elites import MAPElites

    line = functools.partial(isoline_variation, iso_sigma=0.5, line_sigma=0.2)
    search = MAPElites(
        lambda x, key: (*answers(problem, x), {}), MixingEmitter(None, line, 1.0, ROWS), lambda _: {}
    )

    @jax.jit
    def run(key):
        first, key = jax.random.split(key)
        begun = search.init(0.5 * jax.random.normal(first, (ROWS, DIM)), jnp.asarray(cells.centres), first)
        values = jax.lax.scan(search.scan_update, (*begun[:2], key), length=generations - 1)[0][0].fitnesses
        return jnp.where(jnp.isfinite(values), values, 0).mean()

    return lambda: run(jax.random.key(0))


def published():
    def row(problem):
        runs = sized(4, None)
        scores = [ours(problem, each, runs=runs).qd_score().mean() for each in few(PUBLISHED.values())]
        scores += [ours(problem, name, runs=runs).qd_score().mean() for name in NAMES[1:]]
        scores += [pyribs(problem, name) for name in few(PUBLISHED)]
        return f"`{problem.name}`", *(f"{score:.1f}" for score in scores)

    columns = ["map-elites", "cma-mae", "cma-mae, no options", "auto", "pyribs: MAP-Elites", "CMA-MAE"]
    print_table(["QD-score", *columns], (row(standard(name)) for name in few(["sphere", "rastrigin", "arm"])))


def speed():
    problem, turns = standard("sphere"), sized(1_000, 3)

    def row(title, name, cells, theirs):
        calls = [lambda: ours(problem, PUBLISHED[name], turns, cells=cells).qd_score(), theirs]
        scores = [float(call()) for call in calls]
        times = np.median([[seconds(call)[1] for call in calls] for _ in few(range(5))], 0)
        return title, *(turns * ROWS / times / 1e6), times[1] / times[0], "{:.1f}, {:.1f}".format(*scores)

    def rows():
        for name in few(PUBLISHED):
            yield row(
                f"`{name}`, pyribs", name, problem.cells, functools.partial(pyribs, problem, name, turns)
            )
        if find_spec("qdax") and turns > 3:
            voronoi = ejs.Voronoi(problem.cells.lower, problem.cells.upper, problem.cells.count)
            for cells in (problem.cells, voronoi):
                title = f"`map-elites` in a {type(cells).__name__}, QDax"
                yield row(title, "map-elites", cells, qdax(problem, cells, turns))

    print_table(["M evaluations/s", "ours", "theirs", "ratio", "QD-scores"], rows())


def one_size(name, kind, count):
    problem = standard("sphere", round(int(count) ** 0.5))
    cells = (
        problem.cells if kind == "Grid" else ejs.Voronoi(problem.cells.lower, problem.cells.upper, int(count))
    )
    call = functools.partial(ours, problem, PUBLISHED[name], sized(1_000, 3), cells=cells)
    warm = min(seconds(call)[1] for _ in few(range(3)))
    print(f"{warm:.2f}", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 2**10)


def growth():
    def row(*job):
        command = [sys.executable, __file__, "size", *map(str, job)]
        return *job, *subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()

    jobs = [("map-elites", "Grid"), ("cma-mae", "Grid"), ("map-elites", "Voronoi")]
    rows = (row(*job, count) for job in few(jobs) for count in sized((10_000, 100_000), [25]))
    print_table(["", "", "cells", "seconds", "peak MB"], rows)


def others():
    """Each is a function to minimise, its space, its measures' reach, and a very good and a poor value."""
    rng, box = np.random.RandomState(0), ejs.Space.box
    turn, axes = random_rotation(rng, 16).astype("f"), rng.randn(2, 16).astype("f") / 4
    inputs, obstacles = rng.randn(4, 18).astype("f"), rng.uniform(-1, 1, (8, 2)).astype("f")

    def ellipsoid(x):
        return np.geomspace(1, 1e3, 16, dtype="f") @ (turn @ (x - 1)) ** 2, axes @ (x - 1)

    def rosenbrock(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2), x[::4]

    def path(moves):
        places = jnp.cumsum(moves, 0) * 1.5 / len(moves)
        touches = jnp.exp(-25 * ((places[:, None] - obstacles) ** 2).sum(-1)).sum(1).mean()
        return jnp.mean(moves**2) + jnp.mean(jnp.diff(moves, axis=0) ** 2) + 5 * touches, places[-1]

    def network(weights):
        outputs = weights[:, 5] @ jnp.tanh(weights[:, :4] @ inputs + weights[:, 4:5]) / 10
        return jnp.mean(
            (outputs[2:] - np.sin(inputs[0, 2:]) - inputs[1, 2:] * inputs[2, 2:] / 2) ** 2
        ), outputs[:2]

    yield "Rosenbrock, 3", lambda x: (rosenbrock(x)[0], x[:2]), box(-2, 2, dim=3), 2, 1, 4e3
    yield "Rosenbrock, 8", rosenbrock, box(-2, 2, dim=8), 2, 1, 4e3
    yield "Rotated ellipsoid, 16", ellipsoid, box(-5, 5, dim=16), 6, 10, 5e4
    yield "Path among obstacles, 40", path, box(-np.ones((20, 2), "f"), 1), 1.5, 0.05, 3
    yield "Network, 600", network, ejs.Space.around(0.3 * rng.randn(100, 6).astype("f"), 0.1), 3, 0.01, 5


def default():
    """A cell counts from 0 for the poor value to 100 for the very good one, on a log scale."""

    def row(budget, title, fun, space, reach, good, poor):
        cells, scores = ejs.Grid(-reach, reach, (30, 30)), []
        for name in NAMES:
            values = ejs.minimize_diverse(fun, space, name, cells=cells, budget=budget, runs=sized(8, 1)).fun
            scores.append(
                100 * np.nan_to_num(np.clip(np.log(poor / values) / np.log(poor / good), 0, 1)).mean()
            )
        return title, f"{budget:,}", *(f"{score:.1f}" for score in scores)

    rows = (row(budget, *case) for case in few(others()) for budget in sized((10_000, 200_000), [50]))
    print_table(["Variables", "budget", *NAMES], rows)


def noise():
    """On a 20-D sphere, with a deviation of 5 in the values and of a third of a cell in the measures."""
    problem = ejs.problems.make("qd/sphere", dim=20, side=20)

    def drawn(x, key):
        (value, measures), draws = problem(x), jax.random.normal(key, (3,))
        return value + 5 * draws[0], measures + 1.7 * draws[1:]

    def row(name, noisy):
        keywords = {
            "cells": problem.cells,
            "budget": sized(200_000, 50),
            "runs": 8,
            "maximize": True,
            "noisy": noisy,
        }
        archive = jax.device_get(ejs.minimize_diverse(drawn, problem.space, name, **keywords))
        values, measures = jax.device_get(jax.vmap(answers, (None, 0))(problem, archive.x))
        is_right = archive.filled & (problem.cells.index(measures) == np.arange(400))
        error = np.nanmean(archive.fun - values)
        return name, noisy, *map(float, (archive.qd_score().mean(), np.mean(values * is_right), error))

    rows = (row(name, noisy) for name in NAMES for noisy in few(("raw", True)))
    print_table(["", "noisy", "reported", "true, in the right cell", "mean error of a value"], rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["size"]:
        one_size(*sys.argv[2:])
    else:
        print(machine())
        for part in sys.argv[1:] or ("growth", "published", "speed", "default", "noise"):
            {each.__name__: each for each in (published, speed, growth, default, noise)}[part]()
