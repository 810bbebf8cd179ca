import chex
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_suite as ejs

SPACE = ejs.Space.box(-5.0, 5.0, dim=2)
SIZE = 8


def drifting(x, time):
    """It rises with time, so that any stale value would look better than the true ones."""
    time = time.astype(x.dtype) if hasattr(time, "astype") else time
    return ((x - np.array([1.0, -2.0]) - 0.05 * time) ** 2).sum(-1) + 10 * time


def tracker(every, collapse=0.0):
    return ejs.Changes(every=every, collapse=collapse, offline=True).wrap(ejs.algorithms.DE(population=SIZE))


def play(optimizer, state, batches=10**6, fun=drifting):
    """The state afterwards, and each batch's time, live rows and values."""
    log = []
    while not state.done and len(log) < batches:
        batch, state = optimizer.ask(state)
        x, live, time = (
            np.asarray(batch.x),
            np.asarray(batch.live),
            int(*optimizer.objective_args(state.search)),
        )
        values = fun(x, time).astype(np.float32)
        state = optimizer.tell(state, np.where(live, values, np.float32(-1e9)))
        log.append((time, x[live], values[live]))
    return state, log


@pytest.mark.parametrize("every", [3, 8, 50])
def test_changes_fall_on_exact_evaluations_and_the_measures_follow_their_definitions(every):
    optimizer = tracker(every)
    state, log = play(optimizer, optimizer.init(0, SPACE, 6 * every))
    times = np.concatenate([np.full(len(values), time) for time, _, values in log])
    np.testing.assert_array_equal(times, np.arange(6 * every) // every)

    so_far = np.minimum.accumulate(np.concatenate([values for *_, values in log]).reshape(6, every), 1)
    result, traces = optimizer.result(state), optimizer.traces(state.search, state.run)
    assert result.status == ejs.Status.BUDGET and result.fun == so_far[-1, -1] and traces["time"] == 5
    assert traces["offline"] == pytest.approx(so_far.mean(), rel=1e-5)
    assert traces["before_change"] == pytest.approx(so_far[:, -1].mean(), rel=1e-5)
    # Even changes that outpace the re-evaluations leave room for new points.
    assert len(np.unique(np.concatenate([x for _, x, _ in log]), axis=0)) > every


def test_an_announced_change_re_evaluates_the_population_then_resumes():
    optimizer = tracker(10**6)
    state, _ = play(optimizer, optimizer.init(0, SPACE, 1000), batches=5)
    members, put_off = state.search.wrapped.inner.x, optimizer.ask(state)[0].x
    state = optimizer.change(state)
    assert np.isnan(optimizer.result(state).fun)

    state, [(time, x, values)] = play(optimizer, state, batches=1)
    assert time == 1 and state.run.evaluations == 6 * SIZE and optimizer.result(state).fun == values.min()
    np.testing.assert_array_equal(x, members)
    np.testing.assert_array_equal(state.search.wrapped.inner.score.value, values)
    np.testing.assert_array_equal(optimizer.ask(state)[0].x, put_off)


def test_a_collapsed_population_starts_afresh_from_its_best():
    optimizer = tracker(10**6, collapse=1e-3)
    state, _ = play(optimizer, optimizer.init(0, SPACE, 10_000), batches=150)
    x = optimizer.ask(optimizer.change(state))[0].x
    np.testing.assert_array_equal(x[0], optimizer.result(state).x)
    assert np.ptp(x, axis=0).min() > 2


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 3e38])
def test_the_state_stays_finite(value):
    optimizer = tracker(20)
    state, _ = play(optimizer, optimizer.init(0, SPACE, 90), fun=lambda x, time: np.full(len(x), value))
    chex.assert_tree_all_finite(state)
    assert state.run.evaluations == 90


def test_cmaes_outlives_its_convergence_and_follows_a_maximum_at_each_runs_own_pace():
    result = ejs.minimize(
        lambda x, time, top: top - drifting(x, time),
        SPACE,
        "cmaes",
        budget=9_000,
        runs=2,
        args=(7.0,),
        maximize=True,
        changes=ejs.Changes(every=ejs.per_run([3_000, 1_000])),
        record=ejs.Record(("time", "before_change"), points=9),
    )
    assert np.all(result.status == ejs.Status.BUDGET) and np.all(result.evaluations == 9_000)
    np.testing.assert_array_equal(result.history["time"], [np.arange(9) // 3, np.arange(9)])
    np.testing.assert_allclose(result.x, [[1.1, -1.9], [1.4, -1.6]], atol=0.01)
    np.testing.assert_allclose(result.fun, [7 - 20, 7 - 80], atol=1e-4)
    np.testing.assert_allclose(result.history["before_change"][:, -1], [7 - 10, 7 - 40], atol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"every": 0},
        {"every": 2.5},
        {"every": "often"},
        {"every": jnp.ones(2)},
        {"unit": "days"},
        {"collapse": -1},
        {"move": 3},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        ejs.Changes(**options)


def test_only_a_plain_single_objective_algorithm_is_wrapped():
    for algorithm, message in [
        ("de", "optimizer"),
        (tracker(5), "already"),
        (ejs.algorithms.make("nsga2"), "one objective"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            ejs.Changes().wrap(algorithm)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["auto", "sqp"])
def test_a_wrapped_algorithm_still_follows_an_equality(name):
    """The nearest point of the unit sphere to a centre that moves to the next axis."""
    space, changes = ejs.Space.box(-2.0, 2.0, dim=3), ejs.Changes(every=600)
    result = ejs.minimize(
        lambda x, time: ((x - 3 * jnp.eye(3)[time]) ** 2).sum(),
        space,
        name,
        budget=1_200,
        runs=4,
        changes=changes,
        equalities=lambda x: x @ x - 1,
    )
    np.testing.assert_allclose(result.fun, 4, atol=1e-2)
    assert np.all(result.x[:, 1] > 0.99) and not result.violation.any()
