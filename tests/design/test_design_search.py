import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import evojax_suite as ejs
from evojax_suite.design import design_operator, search

SPACE = ejs.Space.box(-1.0, 5.0, dim=8)
SMALL = {"candidates": 10, "runs": 3, "population": 10, "budget": 300}


def _bowl(centre, height, x):
    return height * jnp.sum((x - centre) ** 2)


def bowl(centre=4.0, height=1.0):
    """All of them share one compiled program."""
    return Partial(_bowl, centre, height)


def design(problems=None, generations=4, **options):
    return design_operator(problems or bowl(), SPACE, generations=generations, **SMALL | options)


def test_the_winner_is_far_better_than_random_operators_on_fresh_seeds():
    before, after = design(generations=0), design(generations=40)
    assert after.fun.shape == after.default_fun.shape == (1, 30)
    assert np.median(after.fun) < np.median(before.fun) / 5
    assert after.generations == 40
    assert (np.diff(after.history[:, 0]) <= 0).all()
    assert after.history[-1, 0] not in after.fun


def test_several_problems_count_alike_whatever_their_scales():
    even, uneven = (design([bowl(), (bowl(0.5, height), SPACE)]) for height in (1.0, 2.0**30))
    np.testing.assert_array_equal(even.operator.matrix, uneven.operator.matrix)
    assert not np.array_equal(even.operator.matrix, design().operator.matrix)


def test_maximizing_mirrors_minimizing():
    highest, lowest = design(bowl(height=-1.0), maximize=True), design()
    np.testing.assert_array_equal(highest.fun, -lowest.fun)


def test_a_median_ranks_failed_and_infeasible_runs_last():
    values, violations = [[np.nan, 1, 9], [-5, 3, 2]], [[0, 0, 0], [1, 0, 0]]
    np.testing.assert_array_equal(search._medians(np.float32([values, violations]), 1), [[9, 3], [0, 0]])


def test_an_interrupted_design_resumes_as_if_unbroken(tmp_path, monkeypatch):
    file, write = tmp_path / "design.npz", search.DesignCheckpoint.write

    def write_then_interrupt(self, pool):
        write(self, pool)
        if len(pool["history"]) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(search.DesignCheckpoint, "write", write_then_interrupt)
    assert design(checkpoint=file).generations == 2
    resumed, unbroken = design(checkpoint=file), design()
    np.testing.assert_array_equal(resumed.operator.matrix, unbroken.operator.matrix)
    np.testing.assert_array_equal(resumed.history, unbroken.history)

    with pytest.raises(ValueError, match="different problems"):
        design(bowl(3.0), checkpoint=file)
    with pytest.raises(ValueError, match="different budget, key"):
        design(checkpoint=file, budget=200, key=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"form": "h6"}, "form must be one of h1"),
        ({"draws": "row"}, "draws must be one of"),
        ({"candidates": 1}, "candidates must be"),
        ({"budget": 10}, "budget must be a whole number of at least 11"),
        ({"problems": "rastrigin"}, "problems must be"),
        ({"problems": ejs.host(ejs.problems.make("zdt1"))}, "must have one objective"),
        ({"problems": bowl(np.nan)}, "no finite value"),
        ({"checkpoint": "."}, "checkpoint must be a file"),
        ({"devices": 99}, "devices is 99"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        design(**options)
