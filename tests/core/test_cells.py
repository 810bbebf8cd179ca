"""Cells against NumPy and SciPy, and filing against a plain loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import evojax_suite as ejs
from evojax_suite.core.cells import in_width
from evojax_suite.core.elites import Elites
from evojax_suite.core.score import Population, Score

index = jax.jit(lambda cells, measures: cells.index(measures))


@given(st.integers(0, 2**32 - 1))
def test_a_measure_has_one_cell_in_either_width_and_it_is_numpys(seed):
    rng = np.random.default_rng(seed)
    lower = rng.normal(size=2) * 10.0 ** rng.integers(-3, 4)
    upper = lower + abs(lower) * rng.uniform(0.1, 9, 2)
    grid, anywhere = (
        ejs.Grid(lower, upper, (7, 49)),
        lower + (upper - lower) * rng.uniform(-0.2, 1.2, (99, 2)),
    )
    places = np.floor((anywhere - lower) / (upper - lower) * (7, 49)).astype(int)
    np.testing.assert_array_equal(grid.index(anywhere), np.ravel_multi_index(places.T, (7, 49), "clip"))
    # A search presses its elites against the cuts.
    near = np.stack([rng.choice(cuts, 100) for cuts in grid.cuts], 1).astype("f")
    near = np.vstack([near, np.nextafter(near, -np.inf), np.nextafter(near, np.inf)])
    np.testing.assert_array_equal(index(in_width(grid, np.float32), near), grid.index(near))


@pytest.mark.parametrize("dtype", ["f", "d"])
def test_fractions_on_the_edges_get_a_cell_each(dtype):
    grid, fractions = ejs.Grid(-1, 1, 200), np.arange(-100, 100, dtype=dtype)[:, None] / 100
    assert grid.index(fractions).tolist() == index(in_width(grid, "f"), fractions).tolist() == [*range(200)]


@pytest.mark.parametrize("dim", [8, 20])
def test_centres_that_lie_close_together_are_told_apart(dim):
    centres, measures = np.random.default_rng(0).random((2, 200, dim))
    found = index(ejs.Voronoi(0, 1e4, centres), measures)
    assert np.mean(found == cdist(measures, centres).argmin(1)) > 0.99


def test_whole_measures_get_a_cell_each_and_those_that_are_not_finite_none():
    grid = ejs.Grid(0, 49, 49)
    measures = np.array([*range(50), -1e30, 1e30, np.nan, np.inf], "f")[:, None]
    for found in (grid.index(measures), index(grid, measures), jax.jit(grid.index)(measures)):
        assert found.tolist() == [*range(49), 48, 0, 48, -1, -1]
    assert grid.index(grid.centres).tolist() == [*range(49)] and grid.index(3.5) == 3


@pytest.mark.parametrize(("dim", "count"), [(1, 5), (2, 300), (9, 40)])
def test_a_voronoi_cell_is_that_of_the_nearest_scaled_centre(dim, count):
    upper = 10.0 ** np.arange(dim)
    cells, shares = ejs.Voronoi(0, upper, count), np.random.default_rng(0).uniform(-0.2, 1.2, (2_000, dim))
    distances = cdist(shares.clip(0, 1), cells.centres / upper)
    for found in (cells.index(shares * upper), index(cells, (shares * upper).astype("f"))):
        np.testing.assert_allclose(distances[np.arange(2_000), found], distances.min(1), atol=1e-5)
    np.testing.assert_allclose(ejs.Voronoi(0, upper, cells.centres).shares, cells.shares)


def test_voronoi_cells_are_of_about_one_size_and_never_change():
    cells = ejs.Voronoi([0, 0], 1, 100)
    sizes = np.bincount(cells.index(np.random.default_rng(0).random((100_000, 2))))
    assert sizes.std() < 0.25 * sizes.mean()  # with random centres it is 0.53 (Gilbert 1962)
    np.testing.assert_allclose(
        cells.centres[0], [0.5892459788874945, 0.7915186449023737], rtol=1e-12
    )  # checkpoints hold them


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ejs.Grid([0, 0], [1, 1, 1], 3), "one for each measure"),
        (lambda: ejs.Grid([0, 0], 1, (3, 3, 3)), "each of 3 measure"),
        (lambda: ejs.Grid(1, 1, 3), "lower must be below"),
        (lambda: ejs.Grid(0, np.inf, 3), "upper of cells must be finite"),
        (lambda: ejs.Grid(0, 1, (3, 0)), "shape must be"),
        (lambda: ejs.Grid(0, 1, (100,) * 5), "use fewer, or Voronoi"),
        (lambda: ejs.Grid(ejs.per_run([0, 1]), 2, 3), "cannot be per_run"),
        (lambda: in_width(ejs.Grid(1.7e9, 1.7e9 + 20, 4), "f"), "float32 cannot tell"),
        (lambda: in_width(ejs.Grid(-3e38, 3e38, 4), "f"), "float32 cannot tell"),
        (lambda: ejs.Voronoi(0, 1, [[0.5, 2.0]]), "between lower and upper"),
        (lambda: ejs.Voronoi(0, 1, (10, 10)), "count must be a number"),
        (lambda: ejs.Grid(0, 1, (3, 3)).index([1, 2, 3]), "for 2 measure"),
    ],
)
def test_refusals(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@jax.jit
def filed(x, values, violations, live):
    def batch(elites, rows):
        x, values, violations, live = rows
        score = Score.of(values, violations, live)
        return elites.after(Population(x=x, score=score), x, elites.places_of(score, x)), None

    empty = Elites.empty(ejs.Grid(0, 1, 12), jnp.float32(1), ejs.Space.box(0, 1, dim=1))
    empty = jax.tree.map(lambda a: a if a.size else jnp.zeros(x.shape[1], a.dtype), empty)
    return jax.lax.scan(batch, empty, (x, values, violations, live))[0]


@pytest.mark.usefixtures("usual_promotion")
@given(st.integers(0, 2**32 - 1))
def test_batches_are_filed_as_their_rows_would_be_one_by_one(seed):
    rng, best = np.random.default_rng(seed), {}
    x, live = rng.random((3, 9, 1), "f"), rng.random((3, 9)) < 0.8
    values = rng.choice(np.array([0, 1, 2, np.nan, np.inf, -np.inf], "f"), (3, 9))
    violations = rng.choice(np.array([0, 0, 1, 2], "f"), (3, 9))
    for point, *rank, is_live in zip(*map(np.ravel, (x, violations, values, live)), strict=True):
        if is_live and rank[1] < np.inf and rank < best.get(cell := int(12 * point), [[np.inf]])[0]:
            best[cell] = rank, point
    elites = jax.device_get(filed(x, values, violations, live))
    assert sorted(elites.order[: elites.count]) == sorted(best)
    assert all(elites.rows.x[cell] == elites.measures[cell] == point for cell, (_, point) in best.items())
