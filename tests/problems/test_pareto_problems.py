import jax
import moocore
import numpy as np
import pytest
from pymoo.problems import get_problem

import evojax_suite as ejs
from evojax_suite.study.metrics.indicators import igd, igd_plus

ZDT = ["zdt1", "zdt2", "zdt3", "zdt4", "zdt6"]
DTLZ = [f"dtlz{number}" for number in range(1, 8)]


def values(problem, x):
    return np.asarray(jax.jit(jax.vmap(problem))(x))


def sample(problem, rows):
    return np.random.default_rng(0).uniform(problem.space.lower, problem.space.upper, (rows, problem.dim))


@pytest.mark.parametrize(
    ("name", "objectives"), [(n, 2) for n in ZDT] + [(n, m) for n in DTLZ for m in (3, 5)]
)
def test_values_and_boxes_equal_pymoos(name, objectives, x64):
    ours = ejs.problems.make(name, **({"objectives": objectives} if name in DTLZ else {}))
    theirs = get_problem(name, **({"n_var": ours.dim, "n_obj": objectives} if name in DTLZ else {}))
    np.testing.assert_array_equal([ours.space.lower, ours.space.upper], theirs.bounds())
    x = sample(ours, 20)
    np.testing.assert_allclose(values(ours, x), theirs.evaluate(x), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", ZDT)
def test_shifted_zdt_keeps_the_front(name, x64):
    for problem in (ejs.problems.make(f"{name}-shifted"), ejs.problems.make(name, instance=3)):
        assert np.all((problem.data > problem.space.lower[1:]) & (problem.data < problem.space.upper[1:]))
        x = np.column_stack([np.linspace(0, 1, 4000), np.tile(problem.data, (4000, 1))])
        assert igd(moocore.filter_dominated(values(problem, x)), problem.front) < 2e-3
    assert igd(problem.front, get_problem(name).pareto_front()) < 1e-3


@pytest.mark.parametrize("objectives", [3, 4])
@pytest.mark.parametrize("name", DTLZ)
def test_dtlz_fronts_are_what_pymoo_gives_for_the_optimal_points(name, objectives):
    problem = ejs.problems.make(name, objectives=objectives)
    x = sample(problem, 6000)
    x[:, : objectives - 1] **= 0.01 if name == "dtlz4" else 1
    x[:, objectives - 1 :] = 0 if name in ("dtlz6", "dtlz7") else 0.5
    best = moocore.filter_dominated(get_problem(name, n_var=problem.dim, n_obj=objectives).evaluate(x))
    gap = {3: 0.02, 4: 0.08}[objectives]
    assert igd(best, problem.front) < gap and igd(problem.front, best) < gap


@pytest.mark.parametrize(
    ("name", "x", "expected"),
    [
        ("deb1", [0.5, 1], [0.5, 1.875]),
        ("deb2", [0.125, 0.1], [0.125, 2 - 1 / 128 + 0.125]),
        ("deb3", [0, 1], [1, 2 - 2**-9]),
        ("viennet1", [1, 2], [2, 11, 6]),
        ("viennet2", [2, -1], [3, 1 / 9 + 1 / 8 - 17, 1 / 175 + 16 / 17 - 13]),
        ("viennet3", [0, 0], [0, 17 + 1 / 27, -0.1]),
        ("viennet4", [2, 1], [3 + 4 / 13, -13, 23 + 4 / 27]),
    ],
)
def test_planar_problems_at_a_worked_point_and_against_their_fronts(name, x, expected, x64):
    problem = ejs.problems.make(name)
    x = np.vstack([x, sample(problem, 40_000)])
    found = values(problem, x)
    np.testing.assert_allclose(found[0], expected, atol=1e-12)
    if problem.constraints is not None:
        found = found[np.all(values(problem.constraints, x) <= 0, 1)]
    found = moocore.filter_dominated(found)
    assert igd_plus(problem.front, found) < 0.01  # nothing lies beyond the front, up to its grid
    assert igd_plus(found, problem.front) < 0.03  # and all of it can be reached


def test_wrong_sizes_are_refused():
    for name, options in [("deb1", {"dim": 3}), ("zdt1", {"dim": 1}), ("dtlz2", {"dim": 3, "objectives": 5})]:
        with pytest.raises(ValueError, match="dim"):
            ejs.problems.make(name, **options)
