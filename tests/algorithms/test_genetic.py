"""Against the means that Tian et al. (2023) print."""

import numpy as np
import pytest

import evojax_suite as ejs
from evojax_suite.problems.classic.functions import rastrigin, sphere

RAMP = np.linspace(0, 0.2, 30, dtype=np.float32)


def table_7_f1(x):
    return sphere(x - 100 * RAMP)


def mean(fun, half_width, algorithm, **options):
    space = ejs.Space.box(-half_width, half_width, dim=30)
    return float(
        ejs.minimize(fun, space, ejs.algorithms.make(algorithm, **options), budget=10_000, runs=20).fun.mean()
    )


@pytest.mark.independent("ga")
def test_ga_matches_table_7():
    assert mean(lambda x: rastrigin(x - 5.12 * RAMP), 5.12, "ga") == pytest.approx(11.5, rel=0.25)


def test_autov_is_far_from_table_7_with_draws_for_each_offspring():
    assert mean(table_7_f1, 100, "autov", draws="offspring") > 100 * 0.837


def test_autov_refuses_other_things_as_its_operator():
    with pytest.raises(TypeError, match="operator must be an Operator"):
        ejs.algorithms.make("autov", operator=[[0.1, 0.2, 0.3, 1]])
    with pytest.raises(FileNotFoundError, match="nowhere"):
        ejs.algorithms.make("autov", operator="nowhere.json")
