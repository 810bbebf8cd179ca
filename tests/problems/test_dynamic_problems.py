import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import evojax_suite as ejs
from evojax_suite.kernels import random
from evojax_suite.problems.dynamic.rotation import Rotation

moved = jax.jit(Rotation.moved)


@given(st.floats(0, 1), st.integers(0, 1000))
def test_a_rotation_turns_every_normalised_point_by_the_angle_and_spares_fixed_variables(rho, seed):
    space = ejs.Space.box(np.array([0, -9, 3, 2, -1.0]), np.array([1, 30, 3, 8, 0.0]))
    x = space.sample(random.as_key(seed), 6)
    y = moved(Rotation(rho=rho), random.as_key(seed), x, space)
    before, after = (
        np.delete(rows - space.centre[None], 2, 1) / np.delete(space.width, 2) for rows in (x, y)
    )
    np.testing.assert_array_equal(y[:, 2], 3)
    np.testing.assert_allclose(after @ after.T, before @ before.T, atol=1e-5)
    np.testing.assert_allclose((after * before).sum(1), np.cos(np.pi * rho) * (before**2).sum(1), atol=1e-5)


def test_tau_and_rho_differ_between_the_runs_of_one_batch():
    tau, rho = ejs.per_run([60, 60, 30]), ejs.per_run([0.0, 1.0, 0.0])
    problem = ejs.problems.make("rotating", 2, base="sphere", tau=tau, rho=rho)
    de = ejs.algorithms.make("de", population=10)
    record = ejs.Record(("time", "x", "fun"), points=122)
    history = ejs.minimize(problem, algorithm=de, budget=2 * 61 * 10, runs=3, record=record).history
    # An environment is the parents' evaluation and then tau generations.
    np.testing.assert_array_equal(history["time"], np.arange(122) // np.array([[61], [61], [31]]))
    np.testing.assert_allclose(history["x"][:2, 60], [problem.optimum_x] * 2, atol=2)
    np.testing.assert_array_equal(history["x"][0, 61], history["x"][0, 60])
    np.testing.assert_allclose(history["x"][1, 61], -problem.optimum_x, atol=4)
    assert history["fun"][1, 61] == pytest.approx(float(problem(history["x"][1, 61])), rel=1e-5)


def test_moving_peaks_has_the_standard_dynamics():
    problem = ejs.problems.make("moving-peaks", instance=3)
    peaks = jax.device_get(problem.data)
    assert peaks.position.shape == (100, 10, 5) and problem.changes.every == 5000
    assert np.all(peaks.height[0] == 50)
    for values, low, high in [(peaks.position, 0, 100), (peaks.height, 30, 70), (peaks.width, 1, 12)]:
        assert low <= values.min() and values.max() <= high
    steps = np.linalg.norm(np.diff(peaks.position, axis=0), axis=2)
    assert steps.max() < 1.001 and np.mean(steps > 0.999) > 0.9  # shorter only where a wall reflects
    assert (
        5.5 < np.diff(peaks.height, axis=0).std() < 7.2 and 0.85 < np.diff(peaks.width, axis=0).std() < 1.05
    )

    x, value = np.array([10, 80, 33, 5, 60.0]), jax.jit(problem.__call__)
    for time, row in [(0, 0), (7, 7), (99, 99), (100, 98), (199, 1)]:
        cones = peaks.height[row] - peaks.width[row] * np.linalg.norm(x - peaks.position[row], axis=1)
        assert value(x, time) == pytest.approx(peaks.height[row].max() - cones.max(), rel=1e-5)
        assert value(peaks.position[row, peaks.height[row].argmax()], time) == problem.optimum == 0


def test_fully_correlated_peaks_move_in_straight_lines():
    steps = np.diff(ejs.problems.make("mpb", correlation=1.0).data.position, axis=0)
    assert np.median((steps[1:] * steps[:-1]).sum(2)) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("mpb", {"shift": -1}),
        ("mpb", {"correlation": 2}),
        ("mpb", {"peaks": 0}),
        ("rotating", {"rho": 1.5}),
        ("rotating", {"tau": 0}),
        ("rotating", {"dim": 1}),
        ("rotating", {"base": "mpb"}),
        ("rotating", {"base": len}),
    ],
)
def test_bad_options_are_named(name, options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        ejs.problems.make(name, **options)
