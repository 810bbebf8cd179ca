"""Under noise a result is what the search has learnt, with an honest estimate of its value."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import evojax_suite as ejs
from evojax_suite import Status
from evojax_suite.core.score import Score
from evojax_suite.core.tally import Tally

BOX, DE, CMAES = ejs.Space.box(-5.0, 5.0, dim=3), ejs.algorithms.DE(population=20), ejs.algorithms.CMAES()


def truth(x):
    return ((x - 1.5) ** 2).sum(-1)


def bowl(x, key):
    return truth(x) + jax.random.normal(key)


def solve(algorithm, fun=bowl, **keywords):
    return jax.device_get(ejs.minimize(fun, BOX, algorithm, **{"budget": 2_000, "noisy": True} | keywords))


def assert_honest(errors, standard_errors):
    assert abs(errors.mean()) < 3 * stats.sem(errors)
    assert np.std(errors / standard_errors) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("algorithm", "most"), [("auto", 0.05), (DE, 0.1), ("random-search", 0.7)], ids=str)
def test_the_value_is_unbiased_with_its_standard_error_and_the_point_beats_the_luckiest(algorithm, most):
    for noisy in (True, "shared"):
        result = solve(algorithm, runs=200, noisy=noisy)
        assert np.all(result.evaluations == 2_000) and np.all(result.status == Status.BUDGET)
        assert_honest(result.fun - truth(result.x), result.standard_error)
        assert np.median(truth(result.x)) < most


def test_raw_returns_the_luckiest_draw():
    result = solve(DE, runs=20, noisy="raw")
    assert result.standard_error is None and np.all(result.fun < truth(result.x) - 1.5)


def test_a_front_is_measured_afresh_even_if_the_budget_pays_for_part_of_it():
    def two(x):
        return jnp.stack([truth(x), truth(x + 2)], -1)

    def fun(x, key):
        return two(x) + jax.random.normal(key, (2,))

    nsga2 = ejs.algorithms.NSGA2(population=20)
    for budget in (3_000, 30):
        result = jax.device_get(ejs.minimize_pareto(fun, BOX, nsga2, budget=budget, runs=50, noisy=True))
        errors = (result.fun - np.asarray(two(result.x)))[result.valid].ravel()
        assert np.all(result.evaluations == budget) and result.valid[:, 0].all()
        assert abs(errors.mean()) < 3 * stats.sem(errors)
        assert budget < 100 or np.mean(result.standard_error[result.valid] ** 2) == pytest.approx(
            errors.var(), rel=0.25
        )


@pytest.mark.parametrize("algorithm", [CMAES, DE], ids=["cmaes", "de"])
def test_any_budget_is_spent_exactly_by_a_host_function(algorithm):
    for budget in (1, 2, 3, 7, 20, 61, 333):
        seen = []
        fun = ejs.host(lambda x, key, seen=seen: seen.append((*x, *key)) or truth(x))
        result = solve(algorithm, fun, budget=budget)
        assert result.evaluations == budget == len(set(seen)) and result.status == Status.BUDGET
        assert result.fun == pytest.approx(truth(result.x), rel=1e-5)
        assert np.isinf(result.standard_error) == (budget < 4)


def test_a_target_and_the_history_are_not_fooled_by_lucky_draws():
    def spiky(x, key):  # its mean is the truth
        return bowl(x, key) + jnp.where(jax.random.uniform(jax.random.fold_in(key, 1)) < 0.01, -4.95, 0.05)

    record = ejs.Record(("fun", "x"), points=10, targets=[-1.0, 2.0])
    never = solve("auto", spiky, runs=100, target=-1.0, record=record)
    assert np.all(never.status == Status.BUDGET) and np.all(never.history["hits"][:, 0] == -1)
    assert np.mean(never.history["hits"][:, 1] > 0) > 0.95
    assert np.all((never.history["fun"] - truth(never.history["x"])).mean(0) > -0.15)

    reached = solve("auto", spiky, runs=100, target=2.0, record=record)
    assert np.all((reached.status == Status.TARGET) & (reached.fun <= 2) & (truth(reached.x) < 2.2))
    assert np.median(reached.evaluations) < 1_000
    assert_honest(reached.fun - truth(reached.x), reached.standard_error)


def test_an_elitist_gives_up_a_point_that_was_lucky_once():
    state = DE.init(0, BOX, 1_500, noisy=True)
    first = np.asarray(DE.ask(state)[0].x)
    state = DE.tell(state, np.where(np.arange(20) == truth(first).argmax(), -1e6, truth(first)))
    while not state.done:
        state = DE.tell(state, truth(np.asarray(DE.ask(state)[0].x)))
    assert truth(np.asarray(state.search.x)).max() < 0.01 and DE.result(state).fun < 0.01


@pytest.mark.parametrize("algorithm", [CMAES, DE, ejs.algorithms.IPOPCMAES()], ids=["cmaes", "de", "ipop"])
def test_shared_noise_that_only_shifts_the_values_does_not_disturb_the_search(algorithm):
    def shifted(x, key):
        return truth(x) + 3 * jax.random.normal(key)

    assert np.median(truth(solve(algorithm, shifted, noisy="shared", runs=9, budget=3_000).x)) < 1e-3


def test_a_generation_has_one_key_and_the_next_another():
    state = CMAES.init(0, BOX, 1_000, noisy="shared")
    first, second = (np.asarray(CMAES.ask(each)[0].keys) for each in (state, CMAES.step(state, bowl)))
    assert len(np.unique(first, axis=0)) == 1 and not (first == second).any()


@pytest.mark.usefixtures("usual_promotion")
@pytest.mark.parametrize(
    ("optimizer", "noisy"),
    [(ejs.algorithms.CMAES(population=20), "shared"), (ejs.algorithms.PSO(population=20), True)],
    ids=["cmaes", "pso"],
)
def test_a_scan_of_the_natural_length_ends_with_an_honest_estimate_whatever_its_rows_share(optimizer, noisy):
    def generation(state, minibatch):
        batch = optimizer.ask(state)[0]
        own = jax.vmap(jax.random.normal)(batch.keys)
        return optimizer.tell(state, truth(batch.x) + minibatch + 0.5 * own), None

    def run(key, minibatches):
        return optimizer.result(
            jax.lax.scan(generation, optimizer.init(key, BOX, 3_000, noisy=noisy), minibatches)[0]
        )

    minibatches = np.random.default_rng(0).normal(size=(200, 150)) * (np.arange(200) % 2)[:, None]
    result = jax.device_get(jax.jit(jax.vmap(run))(np.arange(200), minibatches))
    assert np.all(result.status == Status.BUDGET) and np.all(result.evaluations == 3_000)
    for half in (result.run(slice(0, None, 2)), result.run(slice(1, None, 2))):
        assert_honest(half.fun - truth(half.x), half.standard_error)
        assert np.median(truth(half.x)) < 0.3


def test_constraints_failures_and_maximizing():
    def fun(x, key):
        return jnp.where(jax.random.uniform(jax.random.fold_in(key, 1)) < 0.1, jnp.nan, -bowl(x, key))

    result = solve("auto", fun, runs=50, maximize=True, constraints=lambda x: x[0] - 1, budget=5_000)
    assert np.all(result.violation == 0) and np.all(result.x[:, 0] <= 1)
    assert np.median(truth(result.x)) < 0.25 + 0.25
    assert_honest(result.fun + truth(result.x), result.standard_error)
    assert solve(DE, lambda x, key: jnp.nan * x[0], budget=500).status == Status.NO_FINITE_VALUE


def test_the_default_learns_from_values_that_are_only_0_or_1():
    def coin(x, key):
        return jax.random.uniform(key) < (x[0] - 0.3) ** 2

    result = ejs.minimize(coin, ejs.Space.box(-1.0, 1.0, dim=1), budget=1_000, runs=64, noisy=True)
    assert np.median(abs(np.asarray(result.x) - 0.3)) < 0.1  # a blind guess is 0.5 away


def test_a_noisy_job_resumes_to_the_same_bits_and_saves_its_standard_error(tmp_path):
    solve(DE, checkpoint=tmp_path / "job", callback=lambda so_far: so_far.evaluations > 1_950)
    result = solve(DE, checkpoint=tmp_path / "job")
    chex.assert_trees_all_equal(result, solve(DE))
    result.save(tmp_path / "result")
    assert ejs.Result.load(tmp_path / "result").rows()[0]["standard_error"] == result.standard_error


def test_refusals():
    with pytest.raises(ValueError, match='noisy must be True, False, "shared" or "raw"'):
        solve(DE, noisy="common")
    with pytest.raises(ValueError, match="not for an objective that changes"):
        solve(DE, noisy="shared", changes=ejs.Changes(every=100))
    with pytest.raises(ValueError, match="to init"):
        DE.step(DE.init(0, BOX, 100), bowl, noisy="shared")


including = jax.jit(lambda tally, slots, values: tally.including(slots, Score.of(values)))


@pytest.mark.usefixtures("usual_promotion")
@given(st.integers(0, 2**31), st.sampled_from([0, 1e3, -3e4]))
def test_a_tally_equals_numpys_mean_and_standard_error(seed, offset):
    generator, tally = np.random.default_rng(seed), Tally.empty(Score.unknown((3,), np.float32))
    slots, values = (
        generator.permutation(np.arange(40) % 3),
        generator.normal(offset, 1, 40).astype(np.float32),
    )
    values[0] = np.nan
    for part in np.split(np.arange(40), 4):
        tally = including(tally, slots[part], values[part])
    groups = [values[1:][slots[1:] == slot].astype(float) for slot in range(3)]
    np.testing.assert_allclose(tally.score.value, list(map(np.mean, groups)), rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(tally.standard_error, list(map(stats.sem, groups)), rtol=5e-3)
