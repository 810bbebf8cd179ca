"""The selections that are written for speed, against slow and literal versions."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import evojax_suite as ejs
from evojax_suite.algorithms.firefly import flight
from evojax_suite.algorithms.pareto import sdr
from evojax_suite.core.score import Population, Score
from evojax_suite.core.state import Run
from evojax_suite.kernels import random, simplex

pytestmark = pytest.mark.usefixtures("usual_promotion")

seeds = st.integers(0, 2**31)
KEY, SPACE, LINES = random.as_key(3), ejs.Space.box(-9.0, 9.0, dim=2), simplex.lattice(3, 10)
RUN = Run(space=SPACE, budget=4, evaluations=2, generation=1, best=Population.unscored(SPACE.centre, 3))

strengthened_fronts = jax.jit(sdr._strengthened_fronts, static_argnums=2)
one_for_each_vector = jax.jit(ejs.algorithms.DGEA(population=10)._one_for_each_vector)
holders = jax.jit(ejs.algorithms.MOEADACD(population=10, neighbours=10, replacements=10)._holders)
towards_brighter = jax.jit(flight.towards_brighter, static_argnums=6)


def angles(a, b):
    a, b = (rows / np.linalg.norm(rows, axis=1, keepdims=True) for rows in (np.float64(a), np.float64(b)))
    return 2 * np.arcsin(np.linalg.norm(a[:, None] - b, axis=2) / 2)


def to_nearest(rows):
    return np.sort(angles(rows, rows))[:, 1]


@given(seeds)
@pytest.mark.independent("nsga2-sdr")
def test_strengthened_fronts_follow_the_relation_and_copies_come_last(seed):
    values = np.random.default_rng(seed).random((40, 3), np.float32)
    nearest = np.unique(to_nearest(values))
    niche, sums = nearest[min(20, len(nearest)) - 1], values.sum(1)
    beats = sums[:, None] * np.maximum(1, angles(values, values) / niche) < sums
    expected = np.full(40, -1)
    while (left := expected < 0).any():
        expected[left & ~beats[left].any(0)] = expected.max() + 1
    found = strengthened_fronts(np.vstack([values, values[:1]]), np.zeros(41, np.float32), 41)
    assert found.tolist() == [*expected, expected.max() + 1]


@given(seeds)
@pytest.mark.independent("dgea")
def test_dgea_keeps_the_least_violation_and_penalised_distance_for_each_vector(seed):
    generator = np.random.default_rng(seed)
    values, members = generator.random((40, 3), np.float32), generator.permutation(40) < 30
    values[np.flatnonzero(members)[:3]] = np.eye(3)  # so that the ideal point is the origin
    penalty, between = np.float32(generator.random(40) < 0.5), angles(values, LINES)
    vector = between.argmin(1)
    distance = (1 + 3 * 0.5**2 * between.min(1) / to_nearest(LINES)[vector]) * np.linalg.norm(values, axis=1)
    best = {vector[row]: row for row in np.lexsort((distance, penalty))[::-1] if members[row]}
    kept = one_for_each_vector(Score(value=values, penalty=penalty), members, RUN)
    assert np.flatnonzero(kept).tolist() == sorted(best.values())


@given(seeds)
@pytest.mark.independent("moead-acd")
def test_without_a_limit_on_replacements_each_cone_goes_to_its_best_child(seed):
    cost = np.random.default_rng(seed).random((20, 10), np.float32)
    cost[:10] /= 10  # so that many children better nobody
    rivals = np.vstack([np.where(np.eye(10), cost[:10], np.inf), cost[10:]])
    found = holders(KEY, cost, np.zeros(20, np.float32), np.zeros(10, bool), RUN)
    np.testing.assert_array_equal(found, rivals.argmin(0))


@given(seeds)
@pytest.mark.independent("mofa")
def test_a_firefly_flies_to_each_that_dominates_it_in_turn(seed):
    generator = np.random.default_rng(seed)
    start, values = generator.random((2, 8, 2), np.float32)
    x, flew = start.copy(), np.zeros(8, bool)
    for j, i in np.argwhere((values[:, None] < values).all(2)):
        x[i] += 0.7 * np.exp(-2 * np.sum((start[j] - x[i]) ** 2)) * (start[j] - x[i])
        flew[i] = True
    swarm = Population(x=start, score=Score(value=values, penalty=np.zeros(8, np.float32)))
    found, found_flew = towards_brighter(KEY, swarm, 0.7, 2.0, 0.0, SPACE, False)
    np.testing.assert_allclose(found, x, atol=1e-5)
    np.testing.assert_array_equal(found_flew, flew)
