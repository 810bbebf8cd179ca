"""Bounds, starts and targets that differ between runs, and targets for fronts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_suite as ejs
from evojax_suite import Status

pytestmark = pytest.mark.usefixtures("usual_promotion")

DE, NSGA2 = ejs.algorithms.DE(population=12), ejs.algorithms.NSGA2(population=12)
LOWER = np.random.default_rng(0).uniform(-3, 2, (50, 2)).astype(np.float32)


def bowl(x):
    return (x**2).sum(-1)


def test_fifty_subjects_are_fitted_within_their_own_bounds_in_one_call():
    def solve(lower, algorithm):
        space = ejs.Space.box(ejs.per_run(lower), ejs.per_run(lower + 1), x0=ejs.per_run(lower + 0.5))
        return ejs.minimize(bowl, space, algorithm, budget=600, runs=50).x

    for x in (solve(LOWER, "auto"), jax.jit(solve)(LOWER, ejs.algorithms.CMAES())):
        np.testing.assert_allclose(x, np.clip(0, LOWER, LOWER + 1), atol=2e-3)
        assert np.all((x >= LOWER) & (x <= LOWER + 1))


def test_each_run_begins_at_its_own_start():
    starts = {"w": LOWER[:2], "b": [4.0, 5.0]}
    for space in (
        ejs.Space.around(ejs.per_run(starts), ejs.per_run([0.1, 1.0])),
        ejs.Space.box(-9, {"w": ejs.per_run([[9, 9], [9, np.inf]]), "b": 9}, x0=ejs.per_run(starts)),
    ):
        x = ejs.minimize(ejs.host(lambda p: p["b"]), space, DE, budget=1, runs=2).x
        assert np.array_equal(x["w"], starts["w"]) and x["b"].tolist() == starts["b"]


def test_refusals_name_the_run():
    with pytest.raises(ValueError, match="in run 1, lower must not exceed upper"):
        ejs.Space.box(ejs.per_run([0, 2]), 1, dim=2)
    with pytest.raises(ValueError, match="leading axis of runs"):
        ejs.Space.box(ejs.per_run([0, 0]), ejs.per_run([1, 1, 1]), dim=2)
    with pytest.raises(ValueError, match="could be the runs or parts of a point"):
        ejs.Space.around(ejs.per_run([*LOWER[:2]]))
    space = ejs.Space.box(ejs.per_run([0, 0.5]), 1, dim=2)
    with pytest.raises(ValueError, match="runs=3"):
        ejs.minimize(bowl, space, DE, budget=9, runs=3)
    with pytest.raises(TypeError, match=r"jax\.vmap"):
        DE.init(0, space, 9)


def test_a_front_stops_once_a_feasible_point_is_as_good_as_the_target_in_every_objective():
    def solve(target):
        return ejs.minimize_pareto(
            lambda x: jnp.stack([bowl(x), -bowl(x - 1)]),
            ejs.Space.box(-5.0, 5.0, dim=2),
            NSGA2,
            budget=1_200,
            runs=3,
            maximize=[False, True],
            constraints=lambda x: x[0] - 0.6,
            target=target,
        )

    # No point has both distances below 0.5, and only infeasible ones are within 0.1 of (1, 1).
    targets = np.array([[0.7, -0.7], [0.4, -0.4], [9, -0.1]])
    front = solve(ejs.per_run(targets))
    reached = ((front.fun * np.array([1, -1]) <= abs(targets)[:, None]).all(2) & front.valid).any(1)
    assert front.status.tolist() == [Status.TARGET, Status.BUDGET, Status.BUDGET]
    assert reached.tolist() == [True, False, False] and front.evaluations[0] < 600
    with pytest.raises(TypeError, match="one for each of 2 objectives"):
        solve([1, 2, 3])
    three = ejs.host(lambda x: x + np.arange(3))
    front = ejs.minimize_pareto(three, ejs.Space.box(0, 1, dim=1), NSGA2, budget=99, target=[0.5, 9, 9])
    assert front.status == Status.TARGET
