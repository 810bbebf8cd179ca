"""Sorting, crowding and thinning against moocore, pymoo and slow, literal versions."""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymoo.operators.survival.rank_and_crowding.metrics import calc_crowding_distance
from pymoo.util.ref_dirs import get_reference_directions

from evojax_suite.core.score import Population, Score
from evojax_suite.kernels import contributions, crowding, fronts, minima, random, simplex
from evojax_suite.operators import grid, pareto

pytestmark = pytest.mark.usefixtures("usual_promotion")

ROWS = 37  # more than one word
seeds = st.integers(0, 2**31)
sort = jax.jit(fronts.non_dominated_sort, static_argnames=("enough", "distinct"))
distance, by_crowding, by_nearest = map(
    jax.jit, (crowding.distance, crowding.truncate_by_crowding, crowding.truncate_by_nearest)
)
FEASIBLE = np.zeros(ROWS, np.float32)


@jax.jit(static_argnums=(1, 2))
def archived(values, slots, truncation):
    """The numbers of the rows that an empty archive keeps, and -1 for each empty slot."""
    offers = Population(x=jnp.arange(len(values), dtype=np.float32)[:, None], score=Score.of(values))
    empty = pareto.empty(offers.x, slots, 2)
    if truncation == "grid":
        kept = grid.update_archive(random.as_key(0), empty, offers, 3)
    else:
        kept = pareto.update_archive(empty, offers, truncation)
    return jnp.where(kept.score.evaluated, kept.x[:, 0].astype(np.int32), -1)


def draw(seed, levels=None):
    generator = np.random.default_rng(seed)
    values = generator.random((ROWS, 3)) if levels is None else generator.integers(0, levels, (ROWS, 3))
    return values.astype(np.float32), generator


min_and_argmin = jax.jit(minima.min_and_argmin)


@given(seeds, st.sampled_from([None, 3]), st.sampled_from([0, 0.5, np.inf]))
def test_minima_equal_numpys_with_ties_signs_and_infinities(dtype, seed, levels, shift):
    values = draw(seed, levels)[0].astype(dtype) - shift
    values[0] = np.inf
    np.testing.assert_array_equal(min_and_argmin(values), [values.min(0), values.argmin(0)])


@given(seeds, st.sampled_from([None, 1, 2, 5]))
def test_fronts_equal_moocores_even_with_ties(seed, levels):
    values, _ = draw(seed, levels)
    expected = moocore.pareto_rank(values)
    np.testing.assert_array_equal(sort(values, FEASIBLE), expected - expected.min())


@given(seeds)
def test_sorting_stops_at_the_front_that_fills_the_places(seed):
    values, _ = draw(seed)
    whole, part = np.asarray(sort(values, FEASIBLE)), sort(values, FEASIBLE, enough=15)
    last = np.sort(whole)[14]
    np.testing.assert_array_equal(part, np.where(whole <= last, whole, ROWS))
    assert fronts.last_admitted(part) == last


def test_copies_violations_and_failures_fall_behind():
    values = np.array([[1, 2], [1, 2], [2, 1], [0, 0], [0, 0], [np.nan, 0], [np.inf, 0]], np.float32)
    score = jax.jit(Score.of)(values, np.array([0, 0, 0, 2, 1, 0, 0], np.float32))
    assert sort(score.value, score.penalty, distinct=True).tolist() == [0, 1, 0, 3, 2, 5, 4]


@given(seeds, st.sampled_from([None, 4]), st.booleans())
def test_crowding_equals_pymoos_within_each_front(seed, levels, flat):
    values, generator = draw(seed, levels)
    values[:, 1] *= not flat
    front = generator.permutation(ROWS).astype(np.int32) % 3
    ours = np.asarray(distance(values, front))
    for number in range(3):
        np.testing.assert_allclose(
            ours[front == number], calc_crowding_distance(values[front == number]), 1e-5
        )


@given(seeds, st.integers(8, ROWS), st.booleans())
def test_thinning_by_crowding_measures_again_after_each_removal(seed, capacity, flat):
    values, generator = draw(seed)
    values[:, 1] *= not flat
    members = generator.random(ROWS) < 0.8
    left = list(np.flatnonzero(members))
    while len(left) > capacity:
        left.pop(np.argmin(calc_crowding_distance(values[left])))
    assert np.flatnonzero(by_crowding(values, members, capacity)).tolist() == left


@given(seeds, st.integers(3, ROWS), st.sampled_from([1.0, 0.3]))
def test_thinning_by_nearest_neighbour_is_spea2s(seed, capacity, lead):
    values, generator = draw(seed)
    members = generator.random(ROWS) < 0.8
    left = list(np.flatnonzero(members))
    while len(left) > capacity:
        gaps = values[left][None] - values[left][:, None]
        lengths = np.sort(np.linalg.norm(np.where(gaps < 0, lead * gaps, gaps), axis=2))
        left.pop(np.lexsort(lengths.T[::-1])[0])
    assert np.flatnonzero(by_nearest(values, members, capacity, lead)).tolist() == left


@pytest.mark.parametrize("thin", [by_crowding, by_nearest])
@given(seed=seeds, levels=st.integers(1, 3), capacity=st.integers(1, 9), scale=st.sampled_from([1, 1.5e38]))
def test_thinning_reaches_its_capacity_among_copies_and_huge_values(thin, seed, levels, capacity, scale):
    values, generator = draw(seed, levels)
    members = generator.permutation(ROWS) < 20
    left = np.asarray(thin((values - 1) * np.float32(2 * scale), members, capacity))
    assert left.sum() == capacity and not (left & ~members).any()


@pytest.mark.parametrize("truncation", ["crowding", "nearest"])
def test_an_archive_holds_no_copy_failure_or_dominated_row(truncation):
    values = np.array([[0, 4], [0, 4], [np.nan, -1], [3, 3], [2, 2], [4, 0], [2.1, 1.9], [1, 3]], np.float32)
    assert archived(values, 4, truncation).tolist() == [0, 5, 6, 7]
    values[6:] += 9  # now dominated, which leaves a slot empty
    assert archived(values, 4, truncation).tolist() == [0, 4, 5, -1]


def test_lattice_equals_pymoos_and_gains_an_inner_layer():
    expected = get_reference_directions("das-dennis", 3, n_partitions=12)
    np.testing.assert_allclose(simplex.lattice(3, 100), expected, atol=1e-12)
    assert simplex.lattice(8, 156).shape == (156, 8)  # Deb and Jain's Table I: 120 + 36
    np.testing.assert_allclose(simplex.lattice(8, 156).sum(1), 1)


def test_a_grid_archive_takes_from_its_fullest_cells():
    f1 = np.array([0, 0.01, 0.02, 0.03, 0.04, 0.05, 0.4, 0.41, 0.42, 1], np.float32)
    kept = np.asarray(archived(np.stack([f1, 1 - f1], 1), 5, "grid"))
    assert kept.min() >= 0 and np.histogram(f1[kept], 3, (0, 1))[0].tolist() == [2, 2, 1]


def on_a_sphere(seed, objectives):
    points = abs(np.random.default_rng(seed).normal(size=(ROWS, objectives)))
    return (points / np.linalg.norm(points, axis=1, keepdims=True)).astype(np.float32)


by_hypervolume = jax.jit(contributions.truncate)


@given(seeds, st.integers(1, ROWS))
def test_thinning_by_hypervolume_in_two_objectives_equals_a_literal_one_with_moocore(seed, capacity):
    values, kept = on_a_sphere(seed, 2), list(range(ROWS))
    while len(kept) > capacity:
        del kept[np.argmin(moocore.hv_contributions(values[kept], ref=[2, 2]))]
    assert np.flatnonzero(by_hypervolume(values, np.ones(ROWS, bool), capacity, 2.0)).tolist() == kept


@given(seeds, st.integers(1, ROWS))
def test_thinning_by_hypervolume_ignores_other_rows_and_drops_copies_and_outliers_first(seed, capacity):
    values, rows = np.array(on_a_sphere(seed, 2)), np.random.default_rng(seed).permutation(ROWS)
    values[rows[:3]] /= 2  # no members, though they dominate some
    values[rows[3]], values[rows[4]] = values[rows[5]], [-1, 3]
    members, kept = ~np.isin(np.arange(ROWS), rows[:3]), list(rows[5:])
    capacity = min(capacity, len(kept))
    while len(kept) > capacity:
        del kept[np.argmin(moocore.hv_contributions(values[kept], ref=[2, 2]))]
    left = np.asarray(by_hypervolume(values, members, capacity, 2.0))
    np.testing.assert_array_equal(np.sort(values[left], 0), np.sort(values[kept], 0))


@pytest.mark.parametrize("objectives", [3, 5])
def test_many_rays_measure_moocores_contributions(objectives):
    values, everyone = on_a_sphere(0, objectives), np.ones(ROWS, bool)
    sides = jax.vmap(lambda row: contributions.exclusive(row, jnp.asarray(values.T), everyone, 1.1, 20_000))
    exact = moocore.hv_contributions(values, ref=[1.1] * objectives) ** (1 / objectives)
    np.testing.assert_allclose(sides(jnp.arange(ROWS)), exact, rtol=0.1)


@given(seeds)
def test_thinning_keeps_the_rows_that_are_spared(seed):
    values, generator = draw(seed, 3)
    spared = np.isin(np.arange(ROWS), generator.choice(ROWS, 4, replace=False))
    kept = np.asarray(by_nearest(values, np.ones(ROWS, bool), 6, 0.3, spared))
    assert kept.sum() == 6 and kept[spared].all()
